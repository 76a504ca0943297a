//! Counts and reports suspect calls, and keeps the site's own feedback on callers in force.

use super::core::Core;
use crate::api::control::replies::{Reported, SuspectStatus};
use crate::dataplane::feedback::{FeedbackRules, REPORTS_TO_BLOCK, Target, reporters};
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::feedback_watch;
use crate::model::feedback::{Feedback, Finding};
use crate::model::feedback_watch::FeedbackWatch;
use crate::model::fleet_record::Fact;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::canonical;
use crate::model::pattern::Pattern;
use crate::model::suspicion::{self, GROUNDS};
use crate::text::quoted;
use anyhow::{Result, ensure};
use hashbrown::HashMap;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::KeyKind;
use spit_common::reputation::Reputation;
use spit_common::tables::{Call, CallFlags, Role};
use spit_common::time::Time;
use spit_detect::Subject;
use std::collections::BTreeMap;
use std::time::Duration;
use tracing::warn;

/// Each witness tells of one call within this time of the others.
const SAME_CALL: Duration = Duration::from_secs(2);
const MAX_RECENT: usize = 4096;

/// The ways in which the daemon hears of a call. One call may come by all of them.
#[derive(Clone, Copy)]
pub enum Witness {
    /// The classifier has counted it.
    Event,
    /// It waits in the daemon.
    Hold,
    /// The PBX or proxy asks about it.
    Proxy,
}

/// The calls between two parties that each [`Witness`] has told of, and when one last did.
#[derive(Clone, Copy, Default)]
struct Told {
    calls: [u32; 3],
    last: Time,
}

impl Told {
    /// Says whether no other witness has told of this call.
    fn add(&mut self, witness: Witness, now: Time) -> bool {
        if now.since(self.last) >= SAME_CALL {
            self.calls = [0; 3];
        }
        let own = self.calls[witness as usize].saturating_add(1);
        let is_new = self.calls.iter().all(|calls| *calls < own);
        (self.calls[witness as usize], self.last) = (own, now);
        is_new
    }
}

pub struct Suspects {
    feedback: FeedbackRules,
    watch: FeedbackWatch,
    /// What calls have shown. It is stored once a second.
    unsaved: Vec<Feedback>,
    recent: HashMap<(Identity, Identity), Told>,
    calls: u64,
    by_ground: BTreeMap<&'static str, u64>,
}

/// What feeds, complaints and feedback say of a caller.
pub struct Standing {
    pub is_allowed: bool,
    /// By what.
    pub blocked_by: Option<&'static str>,
    pub suspicion: Reputation,
    /// The callees for whom it is blocked.
    pub reported_by: Vec<String>,
}

fn target(core: &mut Core) -> Target<'_, Maps> {
    Target { rules: &mut core.maps, reader: &mut core.reader, trunks: &core.trunks }
}

fn store(core: &mut Core, all: &[Feedback], now: Time) -> Result<()> {
    core.store.write(now, |change| {
        change.publish(all.iter().cloned().map(Fact::Feedback))?;
        all.iter().try_for_each(|feedback| change.set_feedback(feedback))
    })
}

fn tell(core: &mut Core, Feedback { caller, finding, until }: &Feedback, now: Time) {
    let event = |kind, why: &str| LogEvent::new(now, kind, Some(caller.clone()), why);
    core.journal.tell(match finding {
        Finding::Report { by, callee } => {
            let kind = if *until > now { EventKind::Report } else { EventKind::ReportUndone };
            LogEvent { callee: callee.clone(), ..event(kind, &format!("by {by}")) }
        }
        Finding::Trap { source } => event(EventKind::Trapped, "").at((*source).into()),
        Finding::Challenge { source, passed } => {
            event(EventKind::Challenged, if *passed { "passed" } else { "failed" })
                .at((*source).into())
        }
    });
}

impl Suspects {
    pub fn load(core: &mut Core, now: Time) -> Result<Self> {
        let mut suspects = Self {
            feedback: FeedbackRules::default(),
            watch: feedback_watch(&core.config, &mut core.reader)?,
            unsaved: Vec::new(),
            recent: HashMap::new(),
            calls: 0,
            by_ground: GROUNDS.iter().map(|ground| (ground.name, 0)).collect(),
        };
        let (live, ended): (Vec<_>, Vec<_>) =
            core.store.feedback()?.into_iter().partition(|feedback| feedback.until > now);
        if !ended.is_empty() {
            core.store.write(now, |change| {
                ended.iter().try_for_each(|feedback| change.set_feedback(feedback))
            })?;
        }
        live.into_iter().for_each(|feedback| suspects.enforce(core, feedback, now));
        Ok(suspects)
    }

    pub fn reconfigure(&mut self, core: &mut Core, now: Time) -> Result<()> {
        self.watch = feedback_watch(&core.config, &mut core.reader)?;
        self.feedback.refresh(&mut target(core), true, now)
    }

    pub fn expire(&mut self, core: &mut Core, now: Time) -> Result<()> {
        self.feedback.refresh(&mut target(core), false, now)
    }

    /// Of feedback that is stored already.
    pub fn enforce(&mut self, core: &mut Core, feedback: Feedback, now: Time) {
        let caller = quoted(&feedback.caller);
        if let Err(error) = self.feedback.set(feedback, &mut target(core), now) {
            warn!("what is known of {caller} has no effect: {error:#}");
        }
    }

    pub fn add(&mut self, core: &mut Core, feedback: Feedback, now: Time) {
        if self.feedback.check_room(&feedback).is_ok() {
            tell(core, &feedback, now);
            self.unsaved.push(feedback.clone());
            self.enforce(core, feedback, now);
        }
    }

    /// What cannot be written waits.
    pub fn save(&mut self, core: &mut Core, now: Time) -> Result<()> {
        if !self.unsaved.is_empty() {
            self.unsaved.drain(..self.unsaved.len().saturating_sub(MAX_RECENT));
            store(core, &self.unsaved, now)?;
            self.unsaved.clear();
        }
        Ok(())
    }

    pub fn observe(&mut self, core: &mut Core, event: &Event, now: Time) {
        if event.step == Step::SETUP && !event.call.is(CallFlags::OUTGOING) {
            self.note_call(core, Witness::Event, &event.call, event.suspicion, now);
        } else if let Some(feedback) = self.watch.note(event, &core.names) {
            self.add(core, feedback, now);
        }
    }

    pub fn note_call(
        &mut self,
        core: &mut Core,
        witness: Witness,
        call: &Call,
        suspicion: Reputation,
        now: Time,
    ) {
        if suspicion.is_empty() {
            return;
        } else if self.recent.len() >= MAX_RECENT {
            self.recent.clear();
        }
        if !self.recent.entry((call.caller, call.callee)).or_default().add(witness, now) {
            return;
        }
        self.calls += 1;
        suspicion::grounds(suspicion)
            .for_each(|ground| *self.by_ground.entry(ground.name).or_default() += 1);
        let event = LogEvent::new(
            now,
            EventKind::Suspect,
            Some(core.names.text(call.caller)),
            suspicion::sentence(suspicion),
        );
        core.journal
            .tell(LogEvent { callee: Some(core.names.text(call.callee)), ..event.at(call.peer) });
    }

    /// As the operator has typed them. With no callee, `undo` takes back every report.
    pub fn report(
        &mut self,
        core: &mut Core,
        caller: &str,
        callee: Option<&str>,
        undo: bool,
        now: Time,
    ) -> Result<Reported> {
        let pattern = Pattern::parse(caller, &mut core.reader)?;
        ensure!(
            matches!(pattern, Pattern::Number(_) | Pattern::Name(..)),
            "{pattern} is not one caller: use spit block add"
        );
        let caller = pattern.to_string();
        let mut read = |typed: &str| {
            let party = core.reader.party(typed)?;
            ensure!(
                party.identity().is_number() || typed.contains('@'),
                "{} is not a callee's number or SIP address",
                quoted(typed)
            );
            Ok(canonical(&party.name))
        };
        let callee = callee.map(&mut read).transpose()?;
        let changes: Vec<Feedback> = if undo {
            let is_meant = |feedback: &&Feedback| matches!(&feedback.finding, Finding::Report { callee: own, .. } if callee.is_none() || *own == callee);
            let meant = self.feedback.about(&caller).iter().filter(is_meant);
            meant.map(|feedback| Feedback { until: Time::NEVER, ..feedback.clone() }).collect()
        } else {
            let by = callee.clone().unwrap_or_else(|| "the operator".to_owned());
            vec![Feedback::new(caller.clone(), Finding::Report { by, callee }, now)]
        };
        ensure!(!changes.is_empty(), "there is no such report on {caller}");
        changes.iter().try_for_each(|feedback| self.feedback.check_room(feedback))?;
        self.save(core, now)?;
        store(core, &changes, now)?;
        for feedback in changes {
            tell(core, &feedback, now);
            self.feedback.set(feedback, &mut target(core), now)?;
        }
        let reports = reporters(self.feedback.about(&caller)).len();
        Ok(Reported {
            identity: caller,
            reports: reports as u64,
            blocked: reports >= REPORTS_TO_BLOCK,
        })
    }

    /// `subjects` are the caller at each source where it is known.
    pub fn standing(&self, core: &mut Core, pattern: &Pattern, subjects: &[Subject]) -> Standing {
        let feedback = self.feedback.about(&pattern.to_string());
        let (maps, mut reputation, mut is_allowed) = (&core.maps, Reputation::empty(), false);
        let mut keys: Vec<_> =
            pattern.and_wider().iter().map(|pattern| pattern.key(maps.secret())).collect();
        if let Pattern::Number(caller) | Pattern::Name(caller, _) = *pattern {
            let sources = feedback.iter().filter_map(|feedback| match feedback.finding {
                Finding::Trap { source } | Finding::Challenge { source, .. } => {
                    Some(core.trunks.source(source.into()))
                }
                Finding::Report { .. } => None,
            });
            let sources = sources.chain(subjects.iter().map(|subject| subject.source()));
            keys.extend(sources.map(|source| maps.key(KeyKind::Caller(caller, source))));
        }
        for rule in keys.into_iter().filter_map(|key| maps.rules.get(key)) {
            (reputation, is_allowed) =
                (reputation | rule.reputation, is_allowed || rule.role.contains(Role::FEED_ALLOWS));
        }
        let (settings, ..) = core.maps.classifier_parts();
        if matches!(pattern, Pattern::Number(number) if settings.number_lengths.rules_out(*number))
        {
            reputation |= Reputation::IMPOSSIBLE_NUMBER;
        }
        let is_in_feed = reputation.contains(Reputation::FEED_BLOCKS);
        let is_reported = reporters(feedback).len() >= REPORTS_TO_BLOCK;
        let is_cleared = is_allowed || reputation.contains(Reputation::PASSED_CHALLENGE);
        let callee = |feedback: &Feedback| match &feedback.finding {
            Finding::Report { callee, .. } => callee.clone(),
            _ => None,
        };
        Standing {
            is_allowed,
            blocked_by: is_in_feed
                .then_some("a feed")
                .or(is_reported.then_some("subscribers' reports")),
            suspicion: if is_cleared {
                Reputation::empty()
            } else {
                (reputation & settings.suspect_on) - Reputation::WEAK_ATTESTATION
            },
            reported_by: feedback.iter().filter_map(callee).collect(),
        }
    }

    pub fn status(&self, core: &Core) -> SuspectStatus {
        SuspectStatus {
            action: core.config.suspects,
            calls: self.calls,
            grounds: self
                .by_ground
                .iter()
                .map(|(name, count)| ((*name).to_owned(), *count))
                .collect(),
            callers_with_feedback: self.feedback.callers() as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_a_run_of_calls_counts_once_whoever_tells_of_it_first() {
        use Witness::{Event, Proxy};
        let mut told = Told::default();
        let witnesses = [Event, Proxy, Proxy, Event, Event, Event, Proxy, Proxy];
        let are_new = witnesses.map(|witness| told.add(witness, Core::NOON));
        assert_eq!(are_new, [true, false, true, false, true, true, false, false]);
        assert!(told.add(Event, Core::NOON) && told.add(Proxy, Core::NOON + SAME_CALL));
    }
}
