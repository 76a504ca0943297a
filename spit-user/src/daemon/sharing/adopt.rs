//! Takes in a page of the change log. As with the operator's changes, it is checked, stored, and only then
//! enforced.

use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::rules::assignments;
use crate::daemon::rules::feedback::SiteFeedback;
use crate::daemon::rules::lists::{Lists, covered_trunk, rule};
use crate::daemon::screening::Directory;
use crate::daemon::sharing::Sharing;
use crate::dataplane::rules::{Rules, check_shape};
use crate::model::feedback::Feedback;
use crate::model::fleet_record::{Cursor, Fact, Record};
use crate::model::learned::{Learned, LearnedKey};
use crate::model::lists::{Acceptance, Assignment, List, Listed};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::pattern::Pattern;
use crate::model::regroup::regroup;
use crate::model::scope::Callee;
use crate::model::unblocks::Unblocks;
use crate::state::fleet::change_log::Page;
use crate::state::store::Change;
use crate::text::{counted, quoted, timestamp};
use anyhow::{Context, Result, ensure};
use spit_common::identity::Identity;
use spit_common::patterns::RangeLengths;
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
    unblocks: Vec<(Pattern, Time)>,
    learned: Vec<(LearnedKey, Learned)>,
    accepted: Vec<(Acceptance, bool)>,
    assignments: Vec<Assignment>,
    emergencies: Vec<(Identity, Time, bool)>,
    feedback: Vec<Feedback>,
    /// What the kernel's rules can still take.
    room: u64,
    shapes: [RangeLengths; 2],
}

/// The parts that the fleet's records bear on.
pub struct Adopters<'a> {
    pub lists: &'a mut Lists,
    pub detection: &'a mut Detection,
    pub directory: &'a Directory,
    pub feedback: &'a mut SiteFeedback,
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
            unblocks: Vec::new(),
            learned: Vec::new(),
            accepted: Vec::new(),
            assignments: Vec::new(),
            emergencies: Vec::new(),
            feedback: Vec::new(),
            room: core.maps.rules.room_for_entries(),
            shapes: core.maps.settings().patterns.range_lengths,
        };
        let (mut records, mut refused): (Vec<&Record>, Vec<anyhow::Error>) =
            (core.store.newer(&page.records)?, Vec::new());
        records.retain(|record| {
            let planned = record.fact().and_then(|fact| plan.add(core, others, fact, now));
            planned.map_err(|error| refused.push(error.context(quoted(&record.field)))).is_ok()
        });
        plan.learned.retain(|(learned_key, learned)| match learned_key {
            LearnedKey::Block(subject) => {
                others.detection.unblocks.latest(*subject, &learned.name) <= learned.last_unblock
            }
            LearnedKey::Trunk(_) => true,
        });
        let unblocks: Unblocks = plan.unblocks.iter().cloned().collect();
        let unblocked = others.detection.unblocked(core, &unblocks)?;
        let cursor =
            Cursor { has_gaps: page.cursor.has_gaps || !refused.is_empty(), ..page.cursor.clone() };
        let known_epoch: &str = &self.cursor.epoch;
        core.store.write(now, |change: &Change| {
            if cursor.epoch != known_epoch {
                change.unconfirm_all()?;
            }
            change.adopt(records.into_iter())?;
            change.confirm(sent.iter().chain(&page.records))?;
            unblocked
                .iter()
                .try_for_each(|subject| change.learn(LearnedKey::Block(*subject), None))?;
            plan.store(change)?;
            change.set_cursor(&cursor)
        })?;
        if cursor.epoch != known_epoch && !known_epoch.is_empty() {
            warn!("Redis has lost records, so this gateway sends all of its own again");
        }
        self.cursor = cursor;
        self.refused += refused.len() as u64;
        if let Some(first) = refused.first() {
            let count = counted(refused.len() as u64, "change", "changes");
            error!(
                "{count} of the fleet cannot be applied here, and will be tried again at the next start: {first:#}"
            );
        }
        plan.tell_of_entries(core, now);
        others.detection.enforce_unblocks(core, &unblocks, &unblocked)?;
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
                let pattern = Pattern::parse(&identity, &mut core.reader)?;
                let until = if until > now { until } else { Time::NEVER };
                if until > now && rule(&core.maps, list, &pattern).0 <= now {
                    ensure!(
                        forced
                            || list == List::Allow
                            || !matches!(pattern, Pattern::Range(_))
                            || covered_trunk(&detection.trunk_ranges(core), &pattern).is_none(),
                        "it covers a trunk of this gateway: add it again with --force to do that"
                    );
                    check_shape(&mut self.shapes, &pattern)?;
                    self.take_room(pattern.rules())?;
                }
                let spellings = lists.spellings(list, &pattern);
                self.entries.push(Entry { list, pattern, spellings, until, reason, origin });
            }
            Fact::Unblock { identity, at } => {
                let pattern = Pattern::parse(&identity, &mut core.reader)?;
                for pattern in core.trunks.widen(&pattern) {
                    detection.unblocks.add(pattern.clone(), at);
                    self.unblocks.push((pattern, at));
                }
            }
            Fact::Block { scope, source, learned } => {
                let (subject, name) = scope.subject(source, &core.store.secret);
                let block = Learned {
                    name,
                    until: learned.until.min(now + core.config.longest_block.0),
                    ..learned
                };
                let places =
                    regroup(LearnedKey::Block(subject), block, &core.trunks, core.config.plan());
                self.learned.extend(places.into_iter().filter(|(learned_key, _)| {
                    matches!(learned_key, LearnedKey::Block(Subject::Caller(..)))
                        || !detection.inferred_trunks.contains_key(&learned_key.source())
                }));
            }
            Fact::Trunk { source, until }
                if until > now && !core.trunks.contains(source.into()) =>
            {
                let (peer, source) = (Some(source), core.trunks.source(source.into()));
                let is_provider =
                    detection.inferred_trunks.get(&source).is_some_and(|trunk| trunk.is_provider);
                let trunk = Learned { until, peer, is_provider, ..Learned::default() };
                self.learned.push((LearnedKey::Trunk(source), trunk));
            }
            Fact::Trunk { .. } => {}
            Fact::Accepted { acceptance, accepted } => self.accepted.push((acceptance, accepted)),
            Fact::Scoped(entry) => return self.add(core, others, *entry, now),
            Fact::Assignment(assignment) => {
                Callee::parse(&assignment.callee, &mut core.reader)?;
                if assignment.policy.is_some() && !core.store.has_assignment(&assignment.callee)? {
                    self.take_room(1)?;
                }
                self.assignments.push(assignment);
            }
            Fact::Feedback(feedback) => self.feedback.push(feedback),
            Fact::Emergency { caller, until, ends_screening } => {
                let caller = caller.learn(&core.store.secret, &mut core.names);
                self.emergencies.push((caller, until, ends_screening));
            }
        }
        Ok(())
    }

    fn take_room(&mut self, rules: u64) -> Result<()> {
        let left = self.room.checked_sub(rules);
        self.room = left.context("the table of rules is full: raise tables.rules and restart")?;
        Ok(())
    }

    fn tell_of_entries(&self, core: &mut Core, now: Time) {
        let mut log_events: Vec<LogEvent> = Vec::new();
        for Entry { list, pattern, until, reason, origin, .. } in &self.entries {
            let kind = match (list, *until) {
                (List::Block, Time::NEVER) => EventKind::Unblock,
                (List::Allow, Time::NEVER) => EventKind::Disallow,
                (List::Block, _) => EventKind::Block,
                (List::Allow, _) => EventKind::Allow,
            };
            let log_event = LogEvent::new(
                now,
                kind,
                Some(pattern.to_string()),
                if reason.is_empty() { origin } else { reason },
            );
            let expires = (*until > now && *until != Time::FOREVER).then(|| timestamp(*until));
            log_events.push(LogEvent { expires, ..log_event });
        }
        if log_events.len() > TOLD_SINGLY {
            log_events = vec![LogEvent::new(
                now,
                EventKind::Import,
                None,
                counted(log_events.len() as u64, "entry", "entries"),
            )];
        }
        log_events
            .into_iter()
            .for_each(|event| core.journal.tell(LogEvent { fleet: true, ..event }));
    }

    fn enforce(self, core: &mut Core, others: &mut Adopters<'_>, now: Time) {
        others
            .lists
            .queue(self.entries.into_iter().map(|entry| (entry.list, entry.pattern, entry.until)));
        self.feedback.into_iter().for_each(|feedback| others.feedback.enforce(core, feedback, now));
        for assignment in &self.assignments {
            if let Err(error) = assignments::enforce(core, assignment) {
                error!("a subscriber's policy has no effect here: {error:#}");
            }
        }
        for (acceptance, accepted) in self.accepted {
            others.directory.set(acceptance, accepted);
        }
        for (caller, until, opens_site) in self.emergencies {
            core.adopt_emergency(caller, until, opens_site, now);
        }
        for (learned_key, learned) in self.learned {
            if let Err(error) = enforce_learned(core, others.detection, learned_key, learned, now) {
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
        self.learned
            .iter()
            .try_for_each(|(learned_key, learned)| change.learn(*learned_key, Some(learned)))?;
        self.assignments.iter().try_for_each(|assignment| change.assign(assignment))?;
        self.feedback.iter().try_for_each(|feedback| change.set_feedback(feedback))?;
        self.accepted
            .iter()
            .try_for_each(|(acceptance, accepted)| change.accept(acceptance, *accepted))
    }
}

fn enforce_learned(
    core: &mut Core,
    detection: &mut Detection,
    learned_key: LearnedKey,
    learned: Learned,
    now: Time,
) -> Result<()> {
    core.journal.discard(learned_key);
    let subject = match learned_key {
        LearnedKey::Block(subject) => subject,
        LearnedKey::Trunk(source) => {
            detection.engine.adopt_trunk(source, learned.until);
            return detection.put_in_force(core, learned_key, learned);
        }
    };
    detection.engine.adopt_block(subject, learned.until, learned.offence);
    if learned.until <= now {
        return detection.release(core, learned_key);
    }
    if detection.blocks.get(&subject).is_none_or(|block| block.until <= now) {
        let log_event =
            LogEvent::new(now, EventKind::Block, Some(learned.name.clone()), &learned.why.summary);
        core.journal.tell(LogEvent {
            expires: Some(timestamp(learned.until)),
            evidence: Some(learned.why.clone().into()),
            action: core.config.observe.then(|| "observe".to_owned()),
            fleet: true,
            scope: core.trunks.scope(subject.source()),
            ..log_event.at(learned.address(learned_key))
        });
    }
    detection.put_in_force(core, learned_key, learned)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::detection::tests::{is_blocked, observe_spam};
    use crate::daemon::rules::lists::tests::{add, blocking, parts};

    /// Hands `to` all that `from` has not sent, as Redis would.
    fn deliver(
        from: &mut Core,
        to: &mut Core,
        lists: &mut Lists,
        detection: &mut Detection,
    ) -> u64 {
        let page = Page { records: from.store.unsent(100).unwrap(), cursor: Cursor::default() };
        let (mut sharing, directory) = (Sharing::default(), &Directory::new(to.store.secret));
        let feedback = &mut SiteFeedback::load(to, Core::NOON).unwrap();
        sharing
            .adopt(
                to,
                &mut Adopters { lists, detection, directory, feedback },
                &[],
                &page,
                Core::NOON,
            )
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
        add(&mut lists, &mut one, &mut detection, blocking(&["192.0.2.0/24", "+1900*"], None))
            .unwrap();
        assert_eq!(deliver(&mut one, &mut other, &mut theirs.0, &mut theirs.1), 1);
        assert!(is_blocked(&other) && other.store.length(List::Block).unwrap() == 1);

        lists.remove(&mut one, &mut detection, List::Block, "+13125550199", Core::NOON).unwrap();
        deliver(&mut one, &mut other, &mut theirs.0, &mut theirs.1);
        assert!(!is_blocked(&other));
    }
}
