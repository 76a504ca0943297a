//! Reads the lists for whoever asks, and changes nothing.

use super::{Lists, entry, rule};
use crate::api::control::replies::{Page, Standing};
use crate::api::control::{ListQuery, Paging};
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::rules::key_kind;
use crate::model::entry::{self, Lengths};
use crate::model::learned::LearnedKey;
use crate::model::lists::{Entry, List, Listed};
use crate::model::pattern::Pattern;
use anyhow::Result;
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::ControlFlow::{Break, Continue};

/// One request reads no more entries than this, so that the daemon's loop is not away for long.
const MOST_SCANNED: usize = 50_000;
/// It begins the cursor of a page among the blocks that are not in the store.
const UNSTORED: &str = "learned:";

/// The first few entries for this very pattern that hold only for one callee, or from one source.
pub fn scoped(core: &mut Core, list: List, pattern: &Pattern, now: Time) -> Result<Vec<Entry>> {
    const MOST: usize = 20;
    let (start, mut entries) = (format!("{pattern} "), Vec::new());
    core.store.scan(list, Included(&start), |listed| {
        if !listed.identity.starts_with(&start) || entries.len() == MOST {
            return Ok(Break(()));
        }
        let (until, hits) =
            rule(&core.maps, list, &Pattern::parse(listed.identity, &mut core.reader)?);
        entries.extend((until > now).then(|| entry(listed, hits)));
        Ok(Continue(()))
    })?;
    Ok(entries)
}

pub fn learned_entries(core: &Core, detection: &Detection, now: Time) -> Vec<Entry> {
    let in_force = detection.blocks.iter().filter(|(_, block)| block.until > now);
    in_force
        .map(|(subject, block)| {
            let hits = core
                .maps
                .rules
                .get(core.maps.key(key_kind(*subject)))
                .map_or(0, |rule| rule.block_hits);
            let listed = Listed {
                identity: &block.name,
                until: block.until,
                reason: &block.why.summary,
                origin: "learned",
            };
            let source = Some(block.address(LearnedKey::Block(*subject)).to_string());
            Entry { source, scope: core.trunks.scope(subject.source()), ..entry(listed, hits) }
        })
        .collect()
}

/// A number is found however it is spaced.
fn has_text(identity: &str, reason: &str, search: &str) -> bool {
    let digits: String = search.chars().filter(|mark| !" -()/".contains(*mark)).collect();
    let digits: &str = digits.trim_start_matches('0');
    !digits.is_empty() && identity.contains(digits)
        || [identity, reason].iter().any(|text| text.to_lowercase().contains(search))
}

/// The blocklist begins with the `unstored` blocks. A page may be short, and still have a next.
pub fn page(
    core: &mut Core,
    query: &ListQuery,
    unstored: impl FnOnce(&Core) -> Vec<Entry>,
    now: Time,
) -> Result<Page> {
    let (list, Paging { after, limit }) = (query.list, &query.paging);
    let search: Option<String> = query.search.as_ref().map(|text| text.trim().to_lowercase());
    let is_wanted = |identity: &str, reason: &str| {
        search.as_ref().is_none_or(|text| has_text(identity, reason, text))
    };
    let mut page = Page { entries: Vec::new(), next: None };
    let skipped: Option<&str> =
        after.as_deref().map_or(Some("0"), |after| after.strip_prefix(UNSTORED));
    if let Some(skipped) = skipped.filter(|_| list == List::Block) {
        page.entries = unstored(core);
        page.entries.retain(|entry| is_wanted(&entry.identity, &entry.reason));
        let next =
            Paging { after: Some(skipped.to_owned()), limit: *limit }.cut(&mut page.entries)?;
        if next.is_some() || page.entries.len() == *limit {
            let end: usize = skipped.parse::<usize>()? + limit;
            return Ok(Page { next: Some(format!("{UNSTORED}{end}")), ..page });
        }
    }
    let start: Option<String> = if skipped.is_some() { None } else { query.paging.key()? };
    let may_be_allowed = list == List::Block && core.store.length(List::Allow)? > 0;
    let (mut scanned, mut last): (usize, String) = (0, String::new());
    core.store.scan(list, start.as_deref().map_or(Unbounded, Excluded), |listed| {
        if page.entries.len() >= *limit || scanned == MOST_SCANNED {
            page.next = Some(Paging::cursor(&last));
            return Ok(Break(()));
        }
        if listed.until > now
            && is_wanted(listed.identity, listed.reason)
            && !core.journal.has_entry(list, listed.identity)
        {
            let pattern = Pattern::parse(listed.identity, &mut core.reader)?;
            let is_allowed = |wider: &Pattern| rule(&core.maps, List::Allow, wider).0 > now;
            let wider = if may_be_allowed { pattern.and_wider() } else { Vec::new() };
            page.entries.push(Entry {
                allowed_by: wider.into_iter().find(is_allowed).map(|wider| wider.to_string()),
                ..entry(listed, rule(&core.maps, list, &pattern).1)
            });
        }
        listed.identity.clone_into(&mut last);
        scanned += 1;
        Ok(Continue(()))
    })?;
    Ok(page)
}

/// The first callers on the allowlist that have this text in their names.
pub fn named(core: &mut Core, text: &str, now: Time) -> Result<Vec<String>> {
    let query = ListQuery {
        list: List::Allow,
        search: Some(text.to_owned()),
        paging: Paging { after: None, limit: 100 },
    };
    Ok(page(core, &query, |_| Vec::new(), now)?
        .entries
        .into_iter()
        .map(|entry| entry.identity)
        .collect())
}

impl Lists {
    /// The entries in force that say just what was typed.
    pub fn entries_for(
        &self,
        core: &mut Core,
        list: List,
        typed: &str,
        now: Time,
    ) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for pattern in entry::read(typed, &mut core.reader, Lengths::Any)? {
            let spellings: Vec<String> = self.spellings(list, &pattern);
            let covering = self.covering(core, list, &pattern, now)?.into_iter();
            entries.extend(covering.filter(|entry| spellings.contains(&entry.text())));
        }
        Ok(entries)
    }

    /// It leaves out whatever is not one caller, since an entry for that would cover others.
    pub fn standings(
        &self,
        core: &mut Core,
        callers: Vec<String>,
        now: Time,
    ) -> Result<BTreeMap<String, Standing>> {
        let mut all: BTreeMap<String, Standing> = BTreeMap::new();
        for caller in callers {
            let read = entry::read(&caller, &mut core.reader, Lengths::Any);
            let Ok([pattern]) = read.as_deref() else { continue };
            if pattern.is_one_caller() {
                let own: Option<Entry> = self.entries_for(core, List::Allow, &caller, now)?.pop();
                let is_on = |list: List| {
                    pattern.and_wider().iter().any(|wider| rule(&core.maps, list, wider).0 > now)
                };
                let name: String = own.map(|entry| entry.reason).unwrap_or_default();
                all.insert(
                    caller,
                    Standing {
                        name,
                        is_allowed: is_on(List::Allow),
                        is_blocked: is_on(List::Block),
                    },
                );
            }
        }
        Ok(all)
    }
}
