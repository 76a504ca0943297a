//! Takes in a page of the ledger. As with the operator's changes, it is checked, stored, and only then
//! enforced.

use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::lists::{Lists, room_for_entries, rule};
use crate::daemon::screening::Directory;
use crate::daemon::sharing::Sharing;
use crate::dataplane::rules::{Rules, admit_shape};
use crate::model::fleet_record::{Bookmark, Fact, Record};
use crate::model::learned::{Held, Learned};
use crate::model::lists::{Acceptance, List, Listed};
use crate::model::notice::{Kind, Notice};
use crate::model::pardons::Pardons;
use crate::model::pattern::Pattern;
use crate::model::regroup::regroup;
use crate::state::fleet::ledger::Page;
use crate::state::store::Change;
use crate::text::{counted, quoted, timestamp};
use anyhow::{Context, Result, ensure};
use spit_common::identity::Identity;
use spit_common::key::About;
use spit_common::settings::Patterns;
use spit_common::tables::Table;
use spit_common::time::Time;
use spit_detect::Subject;
use tracing::{error, warn};

/// More entries than this in one page are reported as an import.
const TOLD_SINGLY: usize = 20;

struct Entry {
    list: List,
    pattern: Pattern,
    /// The texts under which it may be stored already.
    spellings: Vec<String>,
    until: Time,
    reason: String,
    origin: String,
}

/// What a page's records come to here.
struct Plan {
    entries: Vec<Entry>,
    pardons: Vec<(Pattern, Time)>,
    learned: Vec<(Held, Learned)>,
    accepted: Vec<(Acceptance, bool)>,
    emergencies: Vec<(About, Time)>,
    /// What the kernel's rules can still take.
    room: u64,
    shapes: Patterns,
}

/// The parts that the fleet's records bear on.
pub struct Adopters<'a> {
    pub lists: &'a mut Lists,
    pub detection: &'a mut Detection,
    pub directory: &'a Directory,
}

impl Sharing {
    pub(super) fn adopt(
        &mut self,
        core: &mut Core,
        others: &mut Adopters<'_>,
        sent: &[Record],
        page: &Page,
        now: Time,
    ) -> Result<()> {
        core.save_journal(now);
        let mut plan: Plan = Plan {
            entries: Vec::new(),
            pardons: Vec::new(),
            learned: Vec::new(),
            accepted: Vec::new(),
            emergencies: Vec::new(),
            room: room_for_entries(&core.maps),
            shapes: core.maps.settings().patterns,
        };
        let (mut records, mut refused): (Vec<&Record>, Vec<anyhow::Error>) =
            (core.store.newer(&page.records)?, Vec::new());
        records.retain(|record: &&Record| {
            let planned: Result<()> =
                record.fact().and_then(|fact: Fact| plan.add(core, others, fact, now));
            planned.map_err(|error| refused.push(error.context(quoted(&record.field)))).is_ok()
        });
        plan.learned.retain(|(held, learned)| match held {
            Held::Block(subject) => {
                others.detection.pardons.latest(*subject, &learned.name) <= learned.heeded
            }
            Held::Trunk(_) => true,
        });
        let pardons: Pardons = plan.pardons.iter().cloned().collect();
        let pardoned: Vec<Subject> = others.detection.pardoned(core, &pardons)?;
        let bookmark: Bookmark = Bookmark {
            has_gaps: page.bookmark.has_gaps || !refused.is_empty(),
            ..page.bookmark.clone()
        };
        let known_epoch: &str = &self.bookmark.epoch;
        core.store.write(now, |change: &Change| {
            if bookmark.epoch != known_epoch {
                change.unconfirm_all()?;
            }
            change.adopt(records.into_iter())?;
            change.confirm(sent.iter().chain(&page.records))?;
            pardoned.iter().try_for_each(|it: &Subject| change.learn(Held::Block(*it), None))?;
            plan.store(change)?;
            change.set_bookmark(&bookmark)
        })?;
        if bookmark.epoch != known_epoch && !known_epoch.is_empty() {
            warn!("Redis has lost records, so this gateway sends all of its own again");
        }
        self.bookmark = bookmark;
        self.refused += refused.len() as u64;
        if let Some(first) = refused.first() {
            let count: String = counted(refused.len() as u64, "change", "changes");
            error!(
                "{count} of the fleet cannot be applied here, and will be tried again at the next start: {first:#}"
            );
        }
        plan.tell_of_entries(core, now);
        others.detection.enforce_pardons(core, &pardons, &pardoned)?;
        plan.enforce(core, others, now);
        Ok(())
    }
}

impl Plan {
    fn add(
        &mut self,
        core: &mut Core,
        others: &mut Adopters<'_>,
        fact: Fact,
        now: Time,
    ) -> Result<()> {
        let Adopters { lists, detection, .. } = others;
        match fact {
            Fact::Entry { list, identity, until, reason, origin, forced } => {
                let pattern: Pattern = Pattern::parse(&identity, &mut core.reader)?;
                let until: Time = if until > now { until } else { Time::NEVER };
                if until > now && rule(&core.maps, list, &pattern).0 <= now {
                    ensure!(
                        forced
                            || list == List::Allow
                            || detection.covered_trunk(core, &pattern).is_none(),
                        "it covers a trunk of this gateway: add it again with --force to do that"
                    );
                    admit_shape(&mut self.shapes, &pattern)?;
                    self.room = self
                        .room
                        .checked_sub(1)
                        .context("the table of rules is full: raise tables.rules and restart")?;
                }
                let spellings: Vec<String> = lists.spellings(list, &pattern);
                self.entries.push(Entry { list, pattern, spellings, until, reason, origin });
            }
            Fact::Pardon { identity, at } => {
                let pattern: Pattern = Pattern::parse(&identity, &mut core.reader)?;
                for pattern in core.trunks.widen(&pattern) {
                    detection.pardons.add(pattern.clone(), at);
                    self.pardons.push((pattern, at));
                }
            }
            Fact::Block { scope, source, learned } => {
                let (subject, name): (Subject, String) = scope.subject(source, &core.store.secret);
                let block: Learned = Learned { name, ..learned };
                let places = regroup(Held::Block(subject), block, &core.trunks, core.config.plan());
                self.learned.extend(places.into_iter().filter(|(held, _)| {
                    matches!(held, Held::Block(Subject::Caller(..)))
                        || !detection.inferred_trunks.contains_key(&held.source())
                }));
            }
            Fact::Trunk { source, until }
                if until > now && !core.trunks.contains(source.into()) =>
            {
                let (peer, source) = (Some(source), core.trunks.source(source.into()));
                let is_provider: bool =
                    detection.inferred_trunks.get(&source).is_some_and(|it| it.is_provider);
                let trunk: Learned = Learned { until, peer, is_provider, ..Learned::default() };
                self.learned.push((Held::Trunk(source), trunk));
            }
            Fact::Trunk { .. } => {}
            Fact::Accepted { acceptance, accepted } => self.accepted.push((acceptance, accepted)),
            Fact::Emergency { caller, until, ends_screening } => {
                let caller: Identity = caller.identity(&core.store.secret);
                let site = |number_unknown: bool| About::SiteEmergency { number_unknown };
                let own: About =
                    if caller.is_none() { site(true) } else { About::InEmergency(caller) };
                self.emergencies.push((own, until));
                self.emergencies.extend(ends_screening.then_some((site(false), until)));
            }
        }
        Ok(())
    }

    fn tell_of_entries(&self, core: &mut Core, now: Time) {
        let mut notices: Vec<Notice> = Vec::new();
        for Entry { list, pattern, until, reason, origin, .. } in &self.entries {
            let kind: Kind = match (list, *until) {
                (List::Block, Time::NEVER) => Kind::Unblock,
                (List::Allow, Time::NEVER) => Kind::Disallow,
                (List::Block, _) => Kind::Block,
                (List::Allow, _) => Kind::Allow,
            };
            let notice: Notice = Notice::new(
                now,
                kind,
                Some(pattern.to_string()),
                if reason.is_empty() { origin } else { reason },
            );
            let expires = (*until > now && *until != Time::FOREVER).then(|| timestamp(*until));
            notices.push(Notice { expires, ..notice });
        }
        if notices.len() > TOLD_SINGLY {
            notices = vec![Notice::new(
                now,
                Kind::Import,
                None,
                counted(notices.len() as u64, "entry", "entries"),
            )];
        }
        notices.into_iter().for_each(|it: Notice| core.journal.tell(Notice { fleet: true, ..it }));
    }

    fn enforce(self, core: &mut Core, others: &mut Adopters<'_>, now: Time) {
        others
            .lists
            .queue(self.entries.into_iter().map(|entry| (entry.list, entry.pattern, entry.until)));
        for (acceptance, accepted) in self.accepted {
            others.directory.set(acceptance, accepted);
        }
        for (about, until) in self.emergencies.into_iter().filter(|(_, until)| *until > now) {
            let key = core.maps.key(about);
            core.maps.tables.emergencies.open().claim(key, now, until);
        }
        for (held, learned) in self.learned {
            if let Err(error) = enforce_learned(core, others.detection, held, learned, now) {
                others.detection.rules_refused += 1;
                error!("a decision of the fleet has no effect here: {error:#}");
            }
        }
    }

    fn store(&self, change: &Change) -> Result<()> {
        for Entry { list, pattern, spellings, until, reason, origin } in &self.entries {
            let identity: &str = &pattern.to_string();
            if *until == Time::NEVER {
                change.unlist(*list, spellings.iter().map(String::as_str))?;
            } else {
                change.list(
                    *list,
                    [Listed { identity, until: *until, reason, origin }].into_iter(),
                )?;
            }
        }
        self.learned.iter().try_for_each(|(held, learned)| change.learn(*held, Some(learned)))?;
        self.accepted.iter().try_for_each(|(it, accepted)| change.accept(it, *accepted))
    }
}

fn enforce_learned(
    core: &mut Core,
    detection: &mut Detection,
    held: Held,
    learned: Learned,
    now: Time,
) -> Result<()> {
    core.journal.discard(held);
    let subject: Subject = match held {
        Held::Block(subject) => subject,
        Held::Trunk(source) => {
            detection.engine.adopt_trunk(source, learned.until);
            return detection.put_in_force(core, held, learned);
        }
    };
    detection.engine.adopt_block(subject, learned.until, learned.offence);
    if learned.until <= now {
        return detection.release(core, held);
    }
    if detection.blocks.get(&subject).is_none_or(|it: &Learned| it.until <= now) {
        let notice: Notice =
            Notice::new(now, Kind::Block, Some(learned.name.clone()), &learned.why.summary);
        core.journal.tell(Notice {
            expires: Some(timestamp(learned.until)),
            evidence: Some(learned.why.clone().into()),
            action: core.config.observe.then(|| "observe".to_owned()),
            fleet: true,
            scope: core.trunks.scope(subject.source()),
            ..notice.at(learned.address(held))
        });
    }
    detection.put_in_force(core, held, learned)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::detection::tests::{is_blocked, observe_spam};
    use crate::daemon::lists::tests::{blocking, parts};

    /// Hands `to` all that `from` has not sent, as Redis would.
    fn deliver(
        from: &mut Core,
        to: &mut Core,
        lists: &mut Lists,
        detection: &mut Detection,
    ) -> u64 {
        let page = Page { records: from.store.unsent(100).unwrap(), bookmark: Bookmark::default() };
        let (mut sharing, directory) = (Sharing::default(), &Directory::new(to.store.secret));
        sharing
            .adopt(to, &mut Adopters { lists, detection, directory }, &[], &page, Core::NOON)
            .unwrap();
        lists.enforce_some(to, detection).unwrap();
        sharing.refused
    }

    #[test]
    fn a_block_and_its_removal_arrive_and_a_range_that_covers_our_trunk_is_refused() {
        let [(mut one, _a), (mut other, _b)] = ["", "trunk = '192.0.2.1'"].map(Core::in_memory);
        one.store.join_fleet(Core::NOON, true).unwrap();
        let ((mut lists, mut detection), mut theirs) = (parts(&mut one), parts(&mut other));
        observe_spam(&mut detection, &mut one);
        lists
            .add(&mut one, &detection, blocking(&["192.0.2.0/24", "+1900*"], None), Core::NOON)
            .unwrap();
        assert_eq!(deliver(&mut one, &mut other, &mut theirs.0, &mut theirs.1), 1);
        assert!(is_blocked(&other) && other.store.length(List::Block).unwrap() == 1);

        lists.remove(&mut one, &mut detection, List::Block, "+13125550199", Core::NOON).unwrap();
        deliver(&mut one, &mut other, &mut theirs.0, &mut theirs.1);
        assert!(!is_blocked(&other));
    }
}
