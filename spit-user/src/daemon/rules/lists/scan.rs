//! Reads through the stored lists a page at a time, to put them in force or to drop what has expired.

use super::{Lists, PAGE, covered_trunk, entry};
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::rules::Rules;
use crate::model::lists::{Entry, List, Listed};
use crate::model::pattern::Pattern;
use crate::state::store::Change;
use anyhow::{Context, Result};
use spit_common::time::Time;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::ControlFlow::{Break, Continue};
use tracing::warn;

pub(super) struct Scan {
    list: List,
    after: Option<String>,
    /// Whether it reads each entry anew, as after a start or a change of the region or the trunks.
    reads_all: bool,
}

impl Lists {
    /// Puts the stored lists into the kernel, and drops the entries that have expired.
    pub fn load(core: &mut Core, detection: &Detection, now: Time) -> Result<Self> {
        let mut lists = Self::default();
        lists.begin_scan(true);
        while lists.scan_some(core, detection, now)? {}
        Ok(lists)
    }

    pub fn begin_scan(&mut self, reads_all: bool) {
        if reads_all || self.scan.is_none() {
            (self.scan, self.next_expiry) =
                (Some(Scan { list: List::Block, after: None, reads_all }), Time::FOREVER);
        }
    }

    /// Says whether more is left.
    pub fn scan_some(&mut self, core: &mut Core, detection: &Detection, now: Time) -> Result<bool> {
        let Some(Scan { list, after, reads_all }) = self.scan.take() else {
            return Ok(false);
        };
        // An entry's text changes when its national number comes to be understood.
        let (mut renamed, mut gone): (Vec<(String, Entry, Time)>, Vec<String>) = Default::default();
        let (trunks, mut left, mut last) = (detection.trunk_ranges(core), PAGE, None);
        core.store.scan(list, after.as_deref().map_or(Unbounded, Excluded), |listed| {
            let mut read = || Pattern::parse(listed.identity, &mut core.reader).context("in the store");
            if listed.until <= now {
                core.maps.list(list, &read()?, Time::NEVER)?;
                gone.push(listed.identity.to_owned());
            } else if reads_all {
                let pattern = read()?;
                core.maps.list(list, &pattern, listed.until)?;
                let text = pattern.to_string();
                if text != listed.identity && listed.identity.starts_with('+') {
                    self.old_spellings.insert((list, text, listed.identity.to_owned()));
                } else if text != listed.identity {
                    renamed.push((text, entry(listed, 0), listed.until));
                }
                if let Some(trunk) = covered_trunk(&trunks, &pattern).filter(|_| list == List::Block) {
                    warn!("the blocklist entry {pattern} covers the trunk {}, and so all of its callers", Pattern::Range(trunk));
                }
            }
            if listed.until > now {
                self.next_expiry = self.next_expiry.min(listed.until);
            }
            left -= 1;
            last = (left == 0).then(|| listed.identity.to_owned());
            Ok(if left == 0 { Break(()) } else { Continue(()) })
        })?;
        let tidy = |change: &Change| {
            change.unlist(
                list,
                gone.iter()
                    .chain(renamed.iter().map(|(_, old, _)| &old.identity))
                    .map(String::as_str),
            )?;
            change.list(
                list,
                renamed.iter().map(|(identity, old, until)| Listed {
                    identity,
                    until: *until,
                    reason: &old.reason,
                    origin: &old.origin,
                }),
            )
        };
        if gone.len() + renamed.len() > 0
            && let Err(error) = core.store.write(now, tidy)
        {
            warn!("expired entries and old spellings stay in the store for now: {error:#}");
        }
        self.scan = match (last, list) {
            (None, List::Allow) => None,
            (None, List::Block) => Some(Scan { list: List::Allow, after: None, reads_all }),
            (after, list) => Some(Scan { list, after, reads_all }),
        };
        Ok(self.scan.is_some())
    }
}
