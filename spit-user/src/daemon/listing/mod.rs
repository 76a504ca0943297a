//! The two lists, between the store and the kernel. A change is checked whole, then stored, and only
//! then enforced.

mod add;
mod remove;

use super::Daemon;
use crate::control::replies::Page;
use crate::lists::{Entry, List, Pattern};
use crate::rules::{Rules, about};
use crate::store::{Change, Held, Listed};
use crate::text::timestamp;
use anyhow::{Context, Result};
use ipnet::IpNet;
use spit_common::tables::Rule;
use spit_common::time::Time;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::ControlFlow::{Break, Continue};

const PAGE: usize = 5000;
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
        scope: None,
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
        let mut ranges: Vec<Pattern> = Vec::new();
        self.upkeep.next_expiry = Time::FOREVER;
        self.old_spellings.retain(|_| !load);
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
                    ranges.extend(
                        (list == List::Block && matches!(pattern, Pattern::Range(_)))
                            .then(|| pattern.clone()),
                    );
                    let text: String = pattern.to_string();
                    if text != listed.identity && listed.identity.starts_with('+') {
                        self.old_spellings.push((list, text, listed.identity.to_owned()));
                    } else if text != listed.identity {
                        gone.push(listed.identity.to_owned());
                        renamed.push((Entry { identity: text, ..entry(listed, 0) }, listed.until));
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
        for (range, trunk) in
            ranges.iter().filter_map(|it: &Pattern| Some((it, self.covered_trunk(it)?)))
        {
            tracing::warn!(
                "the blocklist entry {range} covers the trunk {}, and so all of its callers",
                Pattern::Range(trunk)
            );
        }
        Ok(())
    }

    pub(super) fn rule(&self, list: List, pattern: &Pattern) -> (Time, u32) {
        side(list, self.kernel.rules.get(pattern.key(self.kernel.secret())).unwrap_or_default())
    }

    pub(super) fn covered_trunk(&self, pattern: &Pattern) -> Option<IpNet> {
        let Pattern::Range(range) = pattern else {
            return None;
        };
        let inferred = self.trunks.iter().map(|(source, it)| it.address(Held::Trunk(*source)).ip());
        let mut inferred = inferred.filter(|address| range.contains(address)).map(IpNet::from);
        self.declared.overlapping(range).map(|(trunk, _)| trunk).next().or_else(|| inferred.next())
    }

    /// The texts under which an entry may be stored.
    pub(super) fn spellings(&self, list: List, pattern: &Pattern) -> Vec<String> {
        let text: String = pattern.to_string();
        let old =
            self.old_spellings.iter().filter(|(its, today, _)| (*its, today) == (list, &text));
        old.map(|(.., stored)| stored.clone()).chain([text.clone()]).collect()
    }

    /// The entries in force that cover all that `pattern` does.
    pub(super) fn covering(&mut self, list: List, pattern: &Pattern) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        for wider in pattern.and_wider() {
            let (until, hits): (Time, u32) = self.rule(list, &wider);
            let is_in_force: bool = until > self.kernel.now();
            for text in self.spellings(list, &wider).into_iter().filter(|_| is_in_force) {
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
            let source: Option<String> = Some(block.address(Held::Block(*subject)).to_string());
            Entry { source, scope: self.declared.scope(subject.source()), ..entry(listed, hits) }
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
