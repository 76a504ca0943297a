//! Changes to the two lists. Each is checked whole, then stored, and only then enforced.

use super::Daemon;
use crate::control::Addition;
use crate::control::replies::{Added, Page, Removed};
use crate::input::table::Faults;
use crate::lists::{Draft, Entry, List, MAX_REASON, Pattern};
use crate::notice::{Kind, Notice};
use crate::rules::{Rules, about, admit_shape};
use crate::store::{Change, Held, Learned, Listed};
use crate::text::{counted, grouped, time_of, timestamp};
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use spit_common::settings::Patterns;
use spit_common::tables::Rule;
use spit_common::time::Time;
use spit_detect::Subject;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::ControlFlow::{Break, Continue};

const PAGE: usize = 5000;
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

const fn side(list: List, rule: Rule) -> (Time, u32) {
    match list {
        List::Block => (rule.blocked_until, rule.block_hits),
        List::Allow => (rule.allowed_until, rule.allow_hits),
    }
}

fn entry(listed: Listed<'_>, hits: u32) -> Entry {
    Entry {
        identity: listed.identity.to_owned(),
        expires: (listed.until != Time::FOREVER).then(|| timestamp(listed.until)),
        reason: listed.reason.to_owned(),
        origin: listed.origin.to_owned(),
        source: None,
        hits: hits.into(),
    }
}

impl Daemon {
    /// Puts the stored lists into the kernel, and drops the entries that have expired.
    pub(super) fn load_lists(&mut self) -> Result<()> {
        self.sweep_lists(true)
    }

    pub(super) fn sweep_lists(&mut self, load: bool) -> Result<()> {
        let now: Time = self.kernel.now();
        self.upkeep.next_expiry = Time::FOREVER;
        for list in [List::Block, List::Allow] {
            // An entry's text changes when its national number comes to be understood.
            let (mut gone, mut renamed): (Vec<String>, Vec<(Entry, Time)>) =
                (Vec::new(), Vec::new());
            self.store.scan(list, Unbounded, |listed: Listed<'_>| {
                let mut pattern =
                    || Pattern::parse(listed.identity, &mut self.reader).context("in the store");
                if listed.until <= now {
                    self.kernel.list(list, &pattern()?, Time::NEVER)?;
                    gone.push(listed.identity.to_owned());
                    return Ok(Continue(()));
                }
                self.upkeep.next_expiry = self.upkeep.next_expiry.min(listed.until);
                if load {
                    let pattern: Pattern = pattern()?;
                    self.kernel.list(list, &pattern, listed.until)?;
                    if !listed.identity.starts_with('+') && pattern.to_string() != listed.identity {
                        gone.push(listed.identity.to_owned());
                        renamed.push((
                            Entry { identity: pattern.to_string(), ..entry(listed, 0) },
                            listed.until,
                        ));
                    }
                }
                Ok(Continue(()))
            })?;
            let tidy = |change: &Change| {
                change.unlist(list, gone.iter().map(String::as_str))?;
                let each = renamed.iter().map(|(it, until)| Listed {
                    identity: &it.identity,
                    until: *until,
                    reason: &it.reason,
                    origin: &it.origin,
                });
                change.list(list, each)
            };
            if !gone.is_empty()
                && let Err(error) = self.store.write(now, tidy)
            {
                tracing::warn!("expired entries stay in the store for now: {error:#}");
            }
        }
        Ok(())
    }

    fn rule(&self, list: List, pattern: &Pattern) -> (Time, u32) {
        side(list, self.kernel.rules.get(pattern.key(self.kernel.secret())).unwrap_or_default())
    }

    fn covered_trunk(&self, pattern: &Pattern) -> Option<IpNet> {
        let Pattern::Range(range) = pattern else {
            return None;
        };
        let mut trunks = self
            .config
            .trunk
            .iter()
            .map(|it| it.0)
            .chain(self.trunks.keys().map(|it| it.ip().into()));
        trunks.find(|trunk: &IpNet| range.contains(trunk) || trunk.contains(range))
    }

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

    pub(super) fn add(&mut self, mut addition: Addition) -> Result<Added> {
        let (list, now, mut added): (List, Time, Added) =
            (addition.list, self.kernel.now(), Added::default());
        let checked: Vec<Checked> = self.check_all(&mut addition, &mut added)?;
        added.updated =
            checked.iter().filter(|it: &&Checked| self.rule(list, &it.pattern).0 > now).count()
                as u64;
        added.added = checked.len() as u64 - added.updated;
        let usage = self.kernel.rules.usage();
        let room: u64 = (usage.size - usage.size / RESERVE).saturating_sub(usage.used);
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
            change.list(list, checked.iter().map(|it| it.listed(&addition)))
        })?;
        for part in checked.chunks(PAGE) {
            for Checked { pattern, until, .. } in part {
                self.kernel
                    .list(list, pattern, *until)
                    .context("the entries are stored, but not all are in force")?;
                self.upkeep.next_expiry = self.upkeep.next_expiry.min(*until);
            }
            self.read_events();
        }
        if list == List::Allow {
            let ranges: Vec<&Checked> =
                checked.iter().filter(|it| matches!(it.pattern, Pattern::Range(_))).collect();
            self.slow_path.pardon_callers(&mut self.kernel, |caller, source| {
                let text: String = self.names.text(caller);
                checked.binary_search_by(|it: &Checked| it.draft.identity.cmp(&text)).is_ok()
                    || ranges
                        .iter()
                        .copied()
                        .chain(checked.first())
                        .any(|it| it.pattern.covers(caller, &text, source))
            })?;
        }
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

    /// Taking a caller off the blocklist also ends its learned blocks and clears its evidence.
    pub(super) fn remove(&mut self, list: List, typed: &str) -> Result<Removed> {
        let (pattern, now): (Pattern, Time) =
            (Pattern::parse(typed, &mut self.reader)?, self.kernel.now());
        let identity: String = pattern.to_string();
        let is_pardoned = |subject: Subject, name: &str| {
            list == List::Block && pattern.covers_subject(subject, name)
        };
        let mut pardoned: Vec<Subject> = self
            .blocks
            .iter()
            .filter(|(it, block)| is_pardoned(**it, &block.name))
            .map(|(it, _)| *it)
            .collect();
        let removed: u64 = pardoned.len() as u64 + u64::from(self.rule(list, &pattern).0 > now);
        let wider: Vec<Entry> = self
            .covering(list, &pattern)?
            .into_iter()
            .filter(|it: &Entry| it.identity != identity)
            .collect();
        let warnings: Vec<String> = wider
            .iter()
            .map(|it: &Entry| format!("the entry {} covers {identity}", it.identity))
            .collect();
        if removed == 0 {
            bail!(
                "{identity} is not on the {}{}",
                list.name(),
                warnings.first().map(|it| format!(", but {it}")).unwrap_or_default()
            );
        }
        self.store.each_learned(|held: Held, learned: Learned| {
            if let Held::Block(subject) = held
                && is_pardoned(subject, &learned.name)
            {
                pardoned.push(subject);
            }
            Ok(())
        })?;
        self.store.write(now, |change: &Change| {
            pardoned
                .iter()
                .try_for_each(|subject: &Subject| change.learn(Held::Block(*subject), None))?;
            change.unlist(list, [identity.as_str()])
        })?;
        self.kernel.list(list, &pattern, Time::NEVER)?;
        for subject in &pardoned {
            self.journal.forget(Held::Block(*subject));
            self.blocks.remove(subject);
            self.kernel.bar(about(*subject), Time::NEVER)?;
        }
        if list == List::Block {
            let name = |identity| self.names.get(identity).unwrap_or_default();
            self.engine.pardon(|it: Subject| {
                pardoned.contains(&it) || is_pardoned(it, it.identity().map_or("", name))
            });
            self.slow_path.pardon_callers(&mut self.kernel, |caller, source| {
                pattern.covers(caller, name(caller), source)
                    || pardoned.iter().any(|it: &Subject| it.source() == source)
            })?;
            self.counts.events += 1;
        }
        let kind: Kind = if list == List::Block { Kind::Unblock } else { Kind::Disallow };
        self.journal.tell(Notice::new(now, kind, Some(identity.clone()), "operator"));
        Ok(Removed { identity, removed, warnings })
    }

    /// The entries in force that cover all that `pattern` does.
    pub(super) fn covering(&mut self, list: List, pattern: &Pattern) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for wider in pattern.and_wider() {
            let ((until, hits), text): ((Time, u32), String) =
                (self.rule(list, &wider), wider.to_string());
            if until > self.kernel.now() {
                self.store.scan(list, Included(&text), |listed: Listed<'_>| {
                    entries.extend((listed.identity == text).then(|| entry(listed, hits)));
                    Ok(Break(()))
                })?;
            }
        }
        Ok(entries)
    }

    pub(super) fn learned_entries(&self) -> impl Iterator<Item = Entry> {
        let now: Time = self.kernel.now();
        self.blocks.iter().filter(move |(_, block)| block.until > now).map(|(subject, block)| {
            let hits: u32 = self
                .kernel
                .rules
                .get(self.kernel.key(about(*subject)))
                .map_or(0, |it: Rule| it.block_hits);
            let listed = Listed {
                identity: &block.name,
                until: block.until,
                reason: &block.why.summary,
                origin: "learned",
            };
            Entry { source: Some(subject.source().to_string()), ..entry(listed, hits) }
        })
    }

    /// The blocklist begins with the learned blocks.
    pub(super) fn page(&mut self, list: List, after: Option<&str>) -> Result<Page> {
        let learned: bool = list == List::Block && after.is_none();
        let mut page: Page =
            Page { entries: self.learned_entries().take_while(|_| learned).collect(), next: None };
        let now: Time = self.kernel.now();
        self.store.scan(list, after.map_or(Unbounded, Excluded), |listed: Listed<'_>| {
            if listed.until > now {
                let key =
                    Pattern::parse(listed.identity, &mut self.reader)?.key(self.kernel.secret());
                page.entries.push(entry(
                    listed,
                    side(list, self.kernel.rules.get(key).unwrap_or_default()).1,
                ));
            }
            page.next = (page.entries.len() >= PAGE).then(|| listed.identity.to_owned());
            Ok(if page.next.is_some() { Break(()) } else { Continue(()) })
        })?;
        Ok(page)
    }
}
