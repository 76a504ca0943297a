//! Adds one entry or a million, all or nothing.

use super::{Lists, entry, room_for_entries, rule};
use crate::api::control::Addition;
use crate::api::control::replies::Added;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::rules::{Rules, check_shape};
use crate::model::entry::Lengths;
use crate::model::fleet_record::Fact;
use crate::model::lists::{Draft, Entry, List, Listed, MAX_REASON};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::tidy;
use crate::model::pattern::Pattern;
use crate::sources::list_file::MAX_ENTRIES;
use crate::text::table::Faults;
use crate::text::{counted, grouped, quoted, time_of};
use anyhow::{Result, bail, ensure};
use spit_common::patterns::RangeLengths;
use spit_common::time::Time;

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
        .is_ok_and(|text| !text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit()))
}

fn check(
    core: &mut Core,
    detection: &Detection,
    draft: &Draft,
    addition: &Addition,
    shapes: &mut [RangeLengths; 2],
) -> Result<Vec<Pattern>> {
    let lengths = if addition.force { Lengths::Any } else { Lengths::Checked };
    let patterns = crate::model::entry::read(&draft.identity, &mut core.reader, lengths)?;
    let texts = [&draft.reason, &draft.origin, &addition.reason, &addition.origin];
    ensure!(
        texts.iter().all(|text| text.len() <= MAX_REASON),
        "a reason or an origin is longer than {MAX_REASON} bytes"
    );
    for pattern in &patterns {
        if let Some(trunk) = detection.covered_trunk(core, pattern).filter(|_| !addition.force) {
            bail!(
                "{pattern} covers the trunk {}, and so all of its callers: add --force to do that",
                Pattern::Range(trunk)
            );
        }
        check_shape(shapes, pattern)?;
    }
    Ok(patterns)
}

/// Keeps the first few entries, and a few that were not read letter for letter.
fn note_example(examples: &mut Vec<(String, String)>, typed: &str, patterns: &[Pattern]) {
    const FIRST: usize = 3;
    const MOST: usize = 6;
    let is_wide = patterns.len() > 1 || matches!(patterns[0], Pattern::Prefix(_));
    if examples.len() < FIRST || examples.len() < MOST && is_wide {
        let shown: Vec<String> = patterns.iter().take(FIRST).map(ToString::to_string).collect();
        let more = if patterns.len() > FIRST {
            format!(" and {} more", patterns.len() - FIRST)
        } else {
            String::new()
        };
        examples.push((typed.to_owned(), shown.join(", ") + &more));
    }
}

/// Sorted, and with the last of each set of duplicates.
fn check_all(
    core: &mut Core,
    detection: &Detection,
    addition: &mut Addition,
    added: &mut Added,
    now: Time,
) -> Result<Vec<Checked>> {
    let (mut checked, mut faults, mut shapes) =
        (Vec::new(), Faults::default(), core.maps.settings().patterns.range_lengths);
    for draft in std::mem::take(&mut addition.drafts) {
        let until = draft
            .expires
            .map(time_of)
            .or(addition.lasting.map(|lasting| now + lasting))
            .unwrap_or(Time::FOREVER);
        if core.config.region.is_none()
            && added.warnings.is_empty()
            && may_be_national(&draft.identity)
        {
            added.warnings.push(format!(
                "{} has no +, and no region is set: if it is a national number, it stops matching once one is",
                quoted(&draft.identity)
            ));
        }
        match check(core, detection, &draft, addition, &mut shapes) {
            Err(_) if draft.is_optional => added.skipped += 1,
            Err(error) => faults.add(draft.line, &error),
            Ok(_) if until <= now => added.expired += 1,
            Ok(patterns) => {
                note_example(&mut added.examples, &draft.identity, &patterns);
                ensure!(
                    checked.len() + patterns.len() <= MAX_ENTRIES,
                    "it stands for more than {MAX_ENTRIES} entries"
                );
                let each = |pattern: Pattern| Checked {
                    draft: Draft { identity: pattern.to_string(), ..draft.clone() },
                    pattern,
                    until,
                };
                checked.extend(patterns.into_iter().map(each));
            }
        }
    }
    match faults.check() {
        Err(error) if addition.skip_bad_rows => added.warnings.push(format!("left out {error}")),
        checked => checked?,
    }
    added.skipped += faults.count;
    checked.sort_unstable_by(|a, b| {
        a.draft.identity.cmp(&b.draft.identity).then(b.draft.line.cmp(&a.draft.line))
    });
    checked.dedup_by(|a, b| a.draft.identity == b.draft.identity);
    Ok(checked)
}

impl Lists {
    /// Stores the entries, and queues them for [`Self::enforce_some`].
    pub fn add(
        &mut self,
        core: &mut Core,
        detection: &Detection,
        mut addition: Addition,
        now: Time,
    ) -> Result<Added> {
        let (list, mut added) = (addition.list, Added::default());
        let mut checked = check_all(core, detection, &mut addition, &mut added, now)?;
        checked.retain(|new| {
            let (listed_until, _) = rule(&core.maps, list, &new.pattern);
            *(if listed_until > now { &mut added.updated } else { &mut added.added }) += 1;
            !addition.is_import || listed_until < new.until
        });
        let room = room_for_entries(&core.maps);
        ensure!(
            added.added <= room,
            "the table of rules has room for {} more entries, and not for {}: raise tables.rules and restart",
            grouped(room),
            grouped(added.added)
        );
        if let [one] = checked.as_slice() {
            added.entry =
                Some(entry(one.listed(&addition), rule(&core.maps, list, &one.pattern).1));
            if list == List::Block {
                for allowed in self.covering(core, List::Allow, &one.pattern, now)? {
                    added.warnings.push(format!(
                        "{} is on the allowlist, which beats every block",
                        allowed.identity
                    ));
                }
            }
        }
        if addition.dry_run || checked.is_empty() {
            return Ok(added);
        }
        core.store.write(now, |change| {
            let listed = checked.iter().map(|new| new.listed(&addition));
            change.publish(listed.clone().map(|new| Fact::entry(list, new, addition.force)))?;
            change.list(list, listed)
        })?;
        core.journal.tell(match added.entry.clone() {
            Some(Entry { identity, expires, reason, origin, .. }) => {
                let (kind, why) = (
                    if list == List::Block { EventKind::Block } else { EventKind::Allow },
                    if reason.is_empty() { origin } else { reason },
                );
                LogEvent { expires, ..LogEvent::new(now, kind, Some(identity), why) }
            }
            None => {
                let entries = counted(checked.len() as u64, "entry", "entries");
                LogEvent::new(
                    now,
                    EventKind::Import,
                    None,
                    format!("{entries} to the {}, by {}", list.name(), addition.origin),
                )
            }
        });
        self.queue(checked.into_iter().map(|new| (list, new.pattern, new.until)));
        Ok(added)
    }
}
