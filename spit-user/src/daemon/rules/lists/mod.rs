//! The two lists, between the store and the kernel. A change is checked whole, then stored, and only
//! then enforced.

mod add;
mod import;
mod listing;
mod remove;
mod scan;

pub use add::try_addition;
pub use import::{Asker, Import};
pub use listing::{learned_entries, named, page, scoped};

use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::Rules;
use crate::model::lists::{Entry, List, Listed};
use crate::model::pattern::Pattern;
use crate::model::scope::Parts;
use crate::model::unblocks::Unblocks;
use crate::text::timestamp;
use anyhow::{Context, Result};
use ipnet::IpNet;
use spit_common::tables::Rule;
use spit_common::time::Time;
use spit_detect::Subject;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound::Included;
use std::ops::ControlFlow::Break;

const PAGE: usize = 5000;

fn not_stored(error: &anyhow::Error) -> String {
    format!("this is in force, but is not yet stored, so a restart would undo it: {error:#}")
}

const fn side(list: List, rule: Rule) -> (Time, u32) {
    match list {
        List::Block => (rule.blocked_until, rule.block_hits),
        List::Allow => (rule.allowed_until, rule.allow_hits),
    }
}

fn entry(listed: Listed<'_>, hits: u32) -> Entry {
    let Parts { entry, to, from } = Parts::of(listed.identity);
    Entry {
        identity: entry.to_owned(),
        to: to.map(str::to_owned),
        from: from.map(str::to_owned),
        expires: (listed.until != Time::FOREVER).then(|| timestamp(listed.until)),
        reason: listed.reason.to_owned(),
        origin: listed.origin.to_owned(),
        source: None,
        scope: None,
        hits: hits.into(),
        allowed_by: None,
    }
}

/// Until when a pattern is on a list, and its hits.
pub fn rule(maps: &Maps, list: List, pattern: &Pattern) -> (Time, u32) {
    side(list, maps.rules.get(pattern.key(maps.secret())).unwrap_or_default())
}

/// The first of the `trunks` that a range takes in, or lies in.
pub fn covered_trunk(trunks: &[IpNet], pattern: &Pattern) -> Option<IpNet> {
    let Pattern::Range(range) = pattern else {
        return None;
    };
    trunks.iter().copied().find(|trunk| range.contains(trunk) || trunk.contains(range))
}

#[derive(Default)]
pub struct Lists {
    scan: Option<scan::Scan>,
    /// Of any entry.
    pub next_expiry: Time,
    /// The stored text of each entry that today is written otherwise, by today's text.
    old_spellings: BTreeSet<(List, String, String)>,
    /// Changes that are stored, and not yet in force. [`Time::NEVER`] takes an entry off.
    unenforced: VecDeque<(List, Pattern, Time)>,
}

impl Lists {
    /// Takes changes that have been stored.
    pub fn queue(&mut self, changes: impl IntoIterator<Item = (List, Pattern, Time)>) {
        self.unenforced.extend(changes);
    }

    /// About how many rules the waiting changes add, judged by their next page.
    fn new_rules(&self, maps: &Maps) -> usize {
        let is_new = |(_, pattern, until): &&(List, Pattern, Time)| {
            *until != Time::NEVER && maps.rules.get(pattern.key(maps.secret())).is_none()
        };
        self.unenforced.iter().take(PAGE).filter(is_new).count() * self.unenforced.len() / PAGE
    }

    /// Puts a part of the queued changes in force, and says whether more are left.
    pub fn enforce_some(&mut self, core: &mut Core, detection: &mut Detection) -> Result<bool> {
        if self.unenforced.len() > PAGE && core.maps.is_making_room_for(self.new_rules(&core.maps))
        {
            return Ok(true);
        }
        let mut allowed = Unblocks::default();
        for (list, pattern, until) in self.unenforced.drain(..PAGE.min(self.unenforced.len())) {
            core.maps
                .list(list, &pattern, until)
                .context("the entries are stored, but not all are in force")?;
            if until != Time::NEVER {
                self.next_expiry = self.next_expiry.min(until);
                if list == List::Allow {
                    allowed.add(pattern, until);
                }
            }
        }
        if !allowed.is_empty() {
            detection.source_blocks.lift(&mut core.maps, |caller, source| {
                let subject = Subject::Caller(caller, source);
                allowed.latest(subject, core.names.of(subject)) > Time::NEVER
            })?;
        }
        if self.unenforced.is_empty() {
            self.unenforced.shrink_to_fit();
        }
        Ok(!self.unenforced.is_empty())
    }

    /// The texts under which an entry may be stored.
    pub fn spellings(&self, list: List, pattern: &Pattern) -> Vec<String> {
        let text = pattern.to_string();
        let old =
            self.old_spellings.iter().filter(|(its, today, _)| (*its, today) == (list, &text));
        old.map(|(.., stored)| stored.clone()).chain([text.clone()]).collect()
    }

    /// The entries in force that cover all that `pattern` does.
    pub fn covering(
        &self,
        core: &mut Core,
        list: List,
        pattern: &Pattern,
        now: Time,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for wider in pattern.and_wider() {
            let (until, hits) = rule(&core.maps, list, &wider);
            for text in self.spellings(list, &wider).into_iter().filter(|_| until > now) {
                core.store.scan(list, Included(&text), |listed| {
                    entries.extend((listed.identity == text).then(|| entry(listed, hits)));
                    Ok(Break(()))
                })?;
            }
        }
        Ok(entries)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::api::control::Addition;
    use crate::daemon::detection::tests::{is_blocked, observe_spam};
    use crate::model::lists::Draft;
    use std::time::Duration;

    pub fn parts(core: &mut Core) -> (Lists, Detection) {
        let detection = Detection::new(core).unwrap();
        (Lists::load(core, &detection, Core::NOON).unwrap(), detection)
    }

    pub fn add(
        lists: &mut Lists,
        core: &mut Core,
        detection: &mut Detection,
        addition: Addition,
    ) -> Result<()> {
        let (mut import, (outcome, mut reply)) =
            (Import::default(), tokio::sync::oneshot::channel());
        import.begin(lists, core, detection, addition, Asker { token: None, outcome }, Core::NOON);
        while import.is_under_way() {
            import.advance(lists, core, detection, None, Core::NOON);
        }
        reply.try_recv().unwrap().map(drop)
    }

    pub fn blocking(identities: &[&str], lasting: Option<Duration>) -> Addition {
        let drafts = identities
            .iter()
            .map(|text| Draft { identity: text.to_string(), ..Draft::default() })
            .collect();
        let (reason, origin) = Default::default();
        Addition {
            list: List::Block,
            drafts,
            lasting,
            reason,
            origin,
            is_import: false,
            force: false,
            dry_run: false,
            skip_bad_rows: false,
        }
    }

    #[test]
    fn one_bad_entry_or_one_that_covers_a_trunk_changes_nothing() {
        let (mut core, _folder) = Core::in_memory("trunk = '192.0.2.0/28'");
        let (mut lists, mut detection) = parts(&mut core);
        for (bad, cause) in [("1001", "too short"), ("192.0.2.0/24", "covers the trunk")] {
            let refusal =
                add(&mut lists, &mut core, &mut detection, blocking(&["+1900*", bad], None))
                    .unwrap_err();
            assert!(refusal.to_string().contains(cause), "{refusal}");
        }
        assert_eq!(core.store.length(List::Block).unwrap(), 0);
    }

    #[test]
    fn an_entry_is_in_force_until_it_expires_and_is_then_swept() {
        let (mut core, _folder) = Core::in_memory("");
        let ((mut lists, mut detection), hour) = (parts(&mut core), Duration::from_hours(1));
        let rules = core.maps.rules.usage().used;
        add(&mut lists, &mut core, &mut detection, blocking(&["+1900*"], Some(hour))).unwrap();
        assert!(!lists.enforce_some(&mut core, &mut detection).unwrap());
        let number = Pattern::parse("+19005550100", &mut core.reader).unwrap();
        assert_eq!(
            lists.covering(&mut core, List::Block, &number, Core::NOON).unwrap()[0].identity,
            "+1900*"
        );
        assert_eq!(lists.next_expiry, Core::NOON + hour);
        lists.begin_scan(false);
        while lists.scan_some(&mut core, &detection, Core::NOON + hour).unwrap() {}
        assert_eq!(
            (core.store.length(List::Block).unwrap(), core.maps.rules.usage().used),
            (0, rules)
        );
    }

    #[test]
    fn removing_a_prefix_ends_the_learned_blocks_under_it() {
        let (mut core, _folder) = Core::in_memory("");
        let (lists, mut detection) = parts(&mut core);
        observe_spam(&mut detection, &mut core);
        assert_eq!(
            lists
                .remove(&mut core, &mut detection, List::Block, "+1312*", Core::NOON)
                .unwrap()
                .removed,
            1
        );
        assert!(!is_blocked(&core));
    }
}
