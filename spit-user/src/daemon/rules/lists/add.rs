//! Checks and stores one entry or a million, all or nothing. It needs none of the daemon's state, and
//! so can run on a thread.

use super::{Lists, covered_trunk, entry};
use crate::api::control::Addition;
use crate::api::control::replies::Added;
use crate::config::Config;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::journal::Journal;
use crate::dataplane::rules::{Rules, check_shape};
use crate::model::entry::Lengths;
use crate::model::fleet_record::Fact;
use crate::model::lists::{Draft, List, Listed, MAX_REASON};
use crate::model::naming::{Reader, random_secret, tidy};
use crate::model::pattern::Pattern;
use crate::model::scope::Source;
use crate::model::trunks::Trunks;
use crate::sources::list_file::MAX_ENTRIES;
use crate::state::store::Writer;
use crate::text::table::Faults;
use crate::text::{grouped, quoted, time_of};
use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use spit_common::patterns::RangeLengths;
use spit_common::time::Time;
use std::collections::{BTreeSet, VecDeque};

/// What an addition is checked against.
pub struct Site {
    reader: Reader,
    has_region: bool,
    trunks: Vec<IpNet>,
    /// Of the declared trunks and customers.
    names: BTreeSet<String>,
    shapes: [RangeLengths; 2],
    room: u64,
    old_spellings: BTreeSet<(List, String, String)>,
}

pub struct Stored {
    pub added: Added,
    /// What is yet to be put in force.
    pub changes: VecDeque<(List, Pattern, Time)>,
}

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

fn check(site: &mut Site, draft: &Draft, addition: &Addition) -> Result<Vec<Pattern>> {
    let lengths = if addition.force { Lengths::Any } else { Lengths::Checked };
    let patterns = crate::model::entry::read(&draft.identity, &mut site.reader, lengths)?;
    let texts = [&draft.reason, &draft.origin, &addition.reason, &addition.origin];
    ensure!(
        texts.iter().all(|text| text.len() <= MAX_REASON),
        "a reason or an origin is longer than {MAX_REASON} bytes"
    );
    for pattern in &patterns {
        if let Some(trunk) = covered_trunk(&site.trunks, pattern).filter(|_| !addition.force) {
            bail!(
                "{pattern} covers the trunk {}, and so all of its callers: add --force to do that",
                Pattern::Range(trunk)
            );
        }
        if let Pattern::Scoped(scoped) = pattern
            && let Some(Source::Named(name)) = &scoped.1.from
        {
            ensure!(
                site.names.contains(name),
                "--from: no trunk or customer is named {}",
                quoted(name)
            );
        }
        check_shape(&mut site.shapes, pattern)?;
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
    site: &mut Site,
    addition: &mut Addition,
    added: &mut Added,
    now: Time,
) -> Result<Vec<Checked>> {
    let (mut checked, mut faults) = (Vec::new(), Faults::default());
    for draft in std::mem::take(&mut addition.drafts) {
        let until = draft
            .expires
            .map(time_of)
            .or(addition.lasting.map(|lasting| now + lasting))
            .unwrap_or(Time::FOREVER);
        if !site.has_region && added.warnings.is_empty() && may_be_national(&draft.identity) {
            added.warnings.push(format!(
                "{} has no +, and no region is set: if it is a national number, it stops matching once one is",
                quoted(&draft.identity)
            ));
        }
        match check(site, &draft, addition) {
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

/// Checks an addition against a config alone. It cannot tell what is on the list already.
pub fn try_addition(config: &Config, mut addition: Addition, now: Time) -> Result<Added> {
    let (trunks, mut added) = (config.trunks()?, Added::default());
    let mut site = Site {
        reader: Reader::new(random_secret()?, config.plan()),
        has_region: config.region.is_some(),
        trunks: trunks
            .ranges()
            .filter(|(_, number)| trunks.role(*number).is_carrier())
            .map(|(range, _)| range)
            .collect(),
        names: source_names(&trunks),
        shapes: bytemuck::Zeroable::zeroed(),
        room: config.tables.rules.into(),
        old_spellings: BTreeSet::new(),
    };
    added.added = check_all(&mut site, &mut addition, &mut added, now)?.len() as u64;
    Ok(added)
}

fn source_names(trunks: &Trunks) -> BTreeSet<String> {
    trunks.slots().filter_map(|(source, _)| Some(trunks.describe(source)?.0)).collect()
}

impl Site {
    pub fn of(lists: &Lists, core: &mut Core, detection: &Detection) -> Self {
        Self {
            reader: Reader::new(core.store.secret, core.config.plan()),
            has_region: core.config.region.is_some(),
            trunks: detection.trunk_ranges(core),
            names: source_names(&core.trunks),
            shapes: core.maps.settings().patterns.range_lengths,
            room: core.maps.rules.room_for_entries(),
            old_spellings: lists.old_spellings.clone(),
        }
    }

    /// Puts a few entries on the allowlist while the store cannot be written, since that lifts blocks.
    pub fn allow_unstored(
        mut self,
        journal: &mut Journal,
        mut addition: Addition,
        now: Time,
    ) -> Result<Stored> {
        let mut added = Added::default();
        let checked = check_all(&mut self, &mut addition, &mut added, now)?;
        for listed in checked.iter().map(|new| new.listed(&addition)) {
            journal.list(List::Allow, listed);
            journal.publish(Fact::entry(List::Allow, listed, addition.force));
            (added.added, added.entry) =
                (added.added + 1, (checked.len() == 1).then(|| entry(listed, 0)));
        }
        Ok(Stored {
            added,
            changes: checked.into_iter().map(|new| (List::Allow, new.pattern, new.until)).collect(),
        })
    }

    /// A dry run stores nothing, and gives the changes that it would make.
    pub fn add(mut self, writer: &mut Writer, mut addition: Addition, now: Time) -> Result<Stored> {
        let (list, mut added) = (addition.list, Added::default());
        let mut checked = check_all(&mut self, &mut addition, &mut added, now)?;
        let (expiry, mut fault) = (writer.expiries(list)?, None);
        checked.retain(|new| {
            let text = &new.draft.identity;
            let old =
                self.old_spellings.iter().filter(|(its, today, _)| (*its, today) == (list, text));
            let spellings = old.map(|(.., stored)| stored).chain([text]);
            let known =
                spellings.filter_map(|text| expiry(text).map_err(|error| fault = Some(error)).ok());
            let listed_until = known.max().unwrap_or(Time::NEVER);
            *(if listed_until > now { &mut added.updated } else { &mut added.added }) += 1;
            !addition.is_import || listed_until < new.until
        });
        drop(expiry);
        fault.map_or(Ok(()), Err)?;
        let marks = checked.iter().map(|new| new.pattern.rules() - 1).sum::<u64>().min(added.added);
        ensure!(
            added.added + marks <= self.room,
            "the table of rules has room for {} more entries, and not for {}: raise tables.rules and restart",
            grouped(self.room),
            grouped(added.added)
        );
        if let [one] = checked.as_slice() {
            added.entry = Some(entry(one.listed(&addition), 0));
        }
        if !addition.dry_run && !checked.is_empty() {
            writer.write(now, |change| {
                let listed = checked.iter().map(|new| new.listed(&addition));
                change.publish(listed.clone().map(|new| Fact::entry(list, new, addition.force)))?;
                change.list(list, listed)
            })?;
        }
        Ok(Stored {
            added,
            changes: checked.into_iter().map(|new| (list, new.pattern, new.until)).collect(),
        })
    }
}
