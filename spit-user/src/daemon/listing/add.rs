//! Adds one entry or a million, all or nothing.

use super::{Daemon, PAGE, entry};
use crate::control::Addition;
use crate::control::replies::Added;
use crate::fleet::Fact;
use crate::input::table::Faults;
use crate::lists::{Draft, Entry, List, MAX_REASON, Pardons, Pattern};
use crate::naming::tidy;
use crate::notice::{Kind, Notice};
use crate::rules::{Rules, admit_shape};
use crate::store::{Change, Listed};
use crate::text::{counted, grouped, quoted, time_of};
use anyhow::{Context, Result, bail, ensure};
use spit_common::settings::Patterns;
use spit_common::time::Time;
use spit_detect::Subject;

/// Lists may not take the last of the rules, one in this many, which are for learned blocks.
const RESERVE: u64 = 32;

/// A draft that has been checked. Its text is now canonical.
struct Checked {
    draft: Draft,
    pattern: Pattern,
    until: Time,
}

impl Checked {
    fn listed<'a>(&'a self, addition: &'a Addition) -> Listed<'a> {
        let either = |own: &'a str, shared: &'a str| if own.is_empty() { shared } else { own };
        let (reason, origin) = (
            either(&self.draft.reason, &addition.reason),
            either(&self.draft.origin, &addition.origin),
        );
        Listed { identity: &self.draft.identity, until: self.until, reason, origin }
    }
}

fn may_be_national(typed: &str) -> bool {
    tidy(typed)
        .is_ok_and(|it| !it.starts_with('0') && it.bytes().all(|byte: u8| byte.is_ascii_digit()))
}

impl Daemon {
    fn check(
        &mut self,
        draft: &Draft,
        addition: &Addition,
        shapes: &mut Patterns,
    ) -> Result<Pattern> {
        let pattern: Pattern = Pattern::parse(&draft.identity, &mut self.reader)?;
        let texts: [&String; 4] =
            [&draft.reason, &draft.origin, &addition.reason, &addition.origin];
        ensure!(
            texts.iter().all(|it| it.len() <= MAX_REASON),
            "a reason or an origin is longer than {MAX_REASON} bytes"
        );
        if let Some(trunk) = self.covered_trunk(&pattern).filter(|_| !addition.force) {
            bail!(
                "{pattern} covers the trunk {}, and so all of its callers: add --force to do that",
                Pattern::Range(trunk)
            );
        }
        admit_shape(shapes, &pattern)?;
        Ok(pattern)
    }

    /// Sorted, and with the last of each set of duplicates.
    fn check_all(&mut self, addition: &mut Addition, added: &mut Added) -> Result<Vec<Checked>> {
        let (now, mut shapes): (Time, Patterns) =
            (self.kernel.now(), self.kernel.settings().patterns);
        let (mut checked, mut faults): (Vec<Checked>, Faults) = (Vec::new(), Faults::default());
        for draft in std::mem::take(&mut addition.drafts) {
            let until: Option<Time> =
                draft.expires.map(time_of).or(addition.lasting.map(|it| now + it));
            if self.config.region.is_none()
                && added.warnings.is_empty()
                && may_be_national(&draft.identity)
            {
                added.warnings.push(format!("{} has no +, and no region is set: if it is a national number, it stops matching once one is", quoted(&draft.identity)));
            }
            match (self.check(&draft, addition, &mut shapes), until.unwrap_or(Time::FOREVER)) {
                (Err(error), _) => faults.add(draft.line, &error),
                (Ok(_), until) if until <= now => added.expired += 1,
                (Ok(pattern), until) => {
                    checked.push(Checked {
                        draft: Draft { identity: pattern.to_string(), ..draft },
                        pattern,
                        until,
                    });
                }
            }
        }
        faults.check()?;
        checked.sort_unstable_by(|a, b| {
            a.draft.identity.cmp(&b.draft.identity).then(b.draft.line.cmp(&a.draft.line))
        });
        checked.dedup_by(|a, b| a.draft.identity == b.draft.identity);
        Ok(checked)
    }

    pub(in crate::daemon) fn room_for_entries(&self) -> u64 {
        let usage = self.kernel.rules.usage();
        (usage.size - usage.size / RESERVE).saturating_sub(usage.used)
    }

    /// Once they are stored. [`Time::NEVER`] takes an entry off.
    pub(in crate::daemon) fn enforce_entries<'a>(
        &mut self,
        list: List,
        entries: impl Iterator<Item = (&'a Pattern, Time)>,
    ) -> Result<()> {
        let mut allowed: Pardons = Pardons::default();
        for (pattern, until) in entries {
            self.kernel
                .list(list, pattern, until)
                .context("the entries are stored, but not all are in force")?;
            if until != Time::NEVER {
                self.upkeep.next_expiry = self.upkeep.next_expiry.min(until);
                (list == List::Allow).then(|| allowed.add(pattern.clone(), until));
            }
        }
        self.slow_path.pardon_callers(&mut self.kernel, |caller, source| {
            let subject: Subject = Subject::Caller(caller, source);
            allowed.latest(subject, self.names.of(subject)) > Time::NEVER
        })
    }

    pub fn add(&mut self, mut addition: Addition) -> Result<Added> {
        let (list, now, mut added): (List, Time, Added) =
            (addition.list, self.kernel.now(), Added::default());
        let mut checked: Vec<Checked> = self.check_all(&mut addition, &mut added)?;
        checked.retain(|it: &Checked| {
            let listed_until: Time = self.rule(list, &it.pattern).0;
            if listed_until > now {
                added.updated += 1;
            } else {
                added.added += 1;
            }
            !addition.is_import || listed_until < it.until
        });
        let room: u64 = self.room_for_entries();
        ensure!(
            added.added <= room,
            "the table of rules has room for {} more entries, and not for {}: raise tables.rules and restart",
            grouped(room),
            grouped(added.added)
        );
        if let [one] = checked.as_slice() {
            added.entry = Some(entry(one.listed(&addition), self.rule(list, &one.pattern).1));
            let allowed: Vec<Entry> = if list == List::Block {
                self.covering(List::Allow, &one.pattern)?
            } else {
                Vec::new()
            };
            added.warnings.extend(
                allowed.iter().map(|it| {
                    format!("{} is on the allowlist, which beats every block", it.identity)
                }),
            );
        }
        if addition.dry_run || checked.is_empty() {
            return Ok(added);
        }
        self.store.write(now, |change: &Change| {
            let listed = checked.iter().map(|it: &Checked| it.listed(&addition));
            change.publish(listed.clone().map(|it| Fact::entry(list, it, addition.force)))?;
            change.list(list, listed)
        })?;
        for part in checked.chunks(PAGE) {
            self.enforce_entries(list, part.iter().map(|it: &Checked| (&it.pattern, it.until)))?;
            self.read_events();
        }
        added.warnings.extend(self.sharing.warning());
        let kind: Kind = if list == List::Block { Kind::Block } else { Kind::Allow };
        self.journal.tell(match added.entry.clone() {
            Some(Entry { identity, expires, reason, origin, .. }) => Notice {
                expires,
                ..Notice::new(
                    now,
                    kind,
                    Some(identity),
                    if reason.is_empty() { origin } else { reason },
                )
            },
            None => {
                let entries: String = counted(checked.len() as u64, "entry", "entries");
                Notice::new(
                    now,
                    Kind::Import,
                    None,
                    format!("{entries} to the {}, by {}", list.name(), addition.origin),
                )
            }
        });
        Ok(added)
    }
}
