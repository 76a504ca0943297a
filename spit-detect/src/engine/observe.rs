//! Files each event as evidence.

use super::forks::{Fork, LONGEST_HUNT, MOST_LEGS};
use super::{Caller, Engine, Subject};
use crate::entropy::EntropyWatch;
use crate::mahalanobis::{MIN_CALLS, WINDOW};
use crate::sample::{LONG_CALL, Outcome, Sample};
use crate::signals::Signal;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::hint::black_box;

/// What the engine has made of an event.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filing {
    /// It is evidence on its caller, or speaks for its callee.
    pub is_evidence: bool,
    /// It has shown its call to be a further leg of one that one of the site's own PBXs forked.
    pub is_leg: bool,
}

/// Where a sample falls among its caller's calls.
#[derive(Clone, Copy)]
pub(super) enum Place {
    First,
    EndOfFirst,
    Second,
    Later,
    /// It is a leg of a call that is there already.
    Leg,
    /// It is the leg that was answered, and has taken the place of this one.
    AnsweredLeg(Sample),
}

impl Caller {
    /// Without `fork`, each leg is a call.
    pub(super) fn file(&mut self, sample: Sample, kept_since: Time, fork: Option<Fork>) -> Place {
        let started = sample.started.max(Time(1));
        if sample.outcome != Outcome::Talking && self.history.finish(&sample) {
            return if self.first_call == started { Place::EndOfFirst } else { Place::Later };
        }
        if let Some(place) = fork.and_then(|fork| self.join_leg(sample, fork)) {
            return place;
        }
        self.history.insert(sample, kept_since);
        if self.first_call == Time::NEVER {
            self.first_call = started;
            Place::First
        } else if self.history.samples().len() == 2 {
            Place::Second
        } else {
            Place::Later
        }
    }

    fn join_leg(&mut self, sample: Sample, fork: Fork) -> Option<Place> {
        let latest = self.history.latest(MOST_LEGS.into()).iter().rev();
        let mut latest = latest.take_while(|held| held.started + LONGEST_HUNT >= sample.started);
        let Some(&sibling) = latest.find(|held| fork.joins(held, &sample)) else {
            self.legs = 0;
            return None;
        };
        if self.legs == MOST_LEGS {
            return None;
        }
        self.legs += 1;
        if !sample.outcome.was_answered() {
            return Some(Place::Leg);
        }
        self.history.replace(&sibling, sample);
        if self.first_call == sibling.started {
            self.first_call = sample.started;
        }
        Some(Place::AnsweredLeg(sibling))
    }
}

impl Engine {
    /// Looks up what the next few events will need. Their waits for memory then overlap, where in
    /// [`Self::observe`] they would come one after another.
    pub fn prefetch(&self, events: &[Event]) {
        for call in events.iter().filter(|event| event.step == Step::SETUP).map(|event| &event.call)
        {
            black_box(self.callees.get(&call.subject()).map(|callee| callee.received));
            if !call.is(CallFlags::OUTGOING) {
                let samples = self
                    .callers
                    .get(&Self::subject_of(call))
                    .map(|caller| caller.history.samples());
                black_box(
                    samples.map(|all| {
                        all.iter().step_by(2).fold(0, |sum, sample| sum ^ sample.callee)
                    }),
                );
            }
        }
    }

    pub fn observe(&mut self, event: &Event) -> Filing {
        self.advance(event.time);
        self.began = self.began.min(event.time);
        let call = &event.call;
        self.latest_peer = (call.source(), call.peer);
        match event.step {
            _ if call.is(CallFlags::EMERGENCY) => {}
            Step::REGISTERED => self.observe_registration(call),
            Step::REGISTERING | Step::KEEP_ALIVE => self.observe_approach(event),
            _ if call.is(CallFlags::OUTGOING) => return self.observe_outgoing(event),
            Step::STOPPED => self.detector().count(self, event),
            // Only a sender that receives our packets can be held to what it sent.
            Step::ANSWERED | Step::FINISHED
                if call.is(CallFlags::PROVEN)
                    && !call.is(CallFlags::ALLOWED)
                    && !(call.is_of_customer() && self.policy.notifiers.contains(&call.trunk)) =>
            {
                return self.observe_incoming(event);
            }
            _ => {}
        }
        Filing::default()
    }

    fn observe_registration(&mut self, call: &Call) {
        let caller = self.caller(Subject::Caller(call.caller, call.source()));
        if !std::mem::replace(&mut caller.local, true) {
            self.source(call.source()).note_phone();
        }
        self.observe_registered_source(call);
    }

    /// Whether an outgoing call speaks for its callee.
    fn is_received(call: &Call) -> bool {
        !call.is(CallFlags::REFERRED) && !call.callee.is_none() && call.callee != call.caller
    }

    fn observe_outgoing(&mut self, event: &Event) -> Filing {
        let call = &event.call;
        self.observe_approach(event);
        self.sent_calls.note(event, self.policy.max_callers);
        if !Self::is_received(call) {
            return Filing::default();
        }
        if event.step == Step::SETUP {
            for callee in [call.callee, call.contact].into_iter().filter(|callee| !callee.is_none())
            {
                let received = &mut self.callee(callee).received;
                *received = received.wrapping_add(1);
            }
        } else if event.step == Step::ANSWERED
            && call.peer != Address::UNKNOWN
            && !call.is_of_declared_peer()
        {
            self.source(call.source()).note_call_out();
            self.look_for_trunk(call.source());
        }
        self.detector().count(self, event);
        Filing { is_evidence: event.step == Step::SETUP, is_leg: false }
    }

    fn observe_incoming(&mut self, event: &Event) -> Filing {
        let call = &event.call;
        let (subject, source) = (Self::subject_of(call), call.source());
        if event.step == Step::FINISHED
            && !(200..300).contains(&call.status)
            && !call.is(CallFlags::INTERNAL)
        {
            self.detector().judge_failure(self, call);
        }
        let Some(sample) = Sample::of(event, self.received(subject)) else {
            return Filing::default();
        };
        if sample.log_duration().is_some() && self.policy.runs(Signal::ENTROPY) {
            self.observe_duration(event);
        }
        let detector = self.detector();
        // An internal call is never stopped, so counting it could only hurt.
        let is_internal = call.is(CallFlags::INTERNAL) && !detector.counts_every_invite();
        if call.caller.is_none()
            || is_internal
            || call.is(CallFlags::WITHHELD) && self.is_trunk(call)
        {
            return Filing::default();
        }
        if let Some(block) = self.blocking(call) {
            // The calls that were under way may yet show a blocked address to be a trunk.
            if !matches!(block, Subject::Caller(..))
                && source != Address::UNKNOWN
                && self.source(source).first_calls.finish(&sample)
            {
                self.source(source).note_end(&sample);
                if !self.look_for_trunk(source) && sample.talk_until(self.now) >= Some(LONG_CALL) {
                    self.lift_shared(source);
                }
            }
            return Filing::default();
        }
        let (now, fork) =
            (self.now, (!detector.counts_every_invite()).then(|| self.sent_calls.fork(call)));
        let caller = self.caller(subject);
        caller.is_subscriber = call.is(CallFlags::SUBSCRIBER) || call.is_of_customer();
        let place = caller.file(sample, detector.keeps_calls_since(call.started), fork);
        let fifth_last = caller.history.samples().iter().nth_back(MIN_CALLS - 1);
        if caller.windows.is_due(now.as_secs())
            && fifth_last.is_some_and(|sample| sample.started >= call.started - WINDOW)
        {
            self.judge_window(subject);
        }
        detector.judge_caller(self, subject, event);
        if event.step == Step::FINISHED && !matches!(place, Place::Leg) {
            detector.suspect(self, call, sample);
        }
        if matches!(fork, Some(Fork::Forwarded(_))) && !call.is_of_declared_peer() {
            self.source(source).forwards_calls = true;
        }
        if self.file_at_source(call, sample, place) {
            self.judge_source(source);
        }
        Filing {
            is_evidence: !matches!(place, Place::Leg),
            is_leg: matches!(place, Place::Leg | Place::AnsweredLeg(_))
                && !matches!(fork, Some(Fork::Remote)),
        }
    }

    pub(super) fn subject_of(call: &Call) -> Subject {
        if call.is(CallFlags::WITHHELD) {
            Subject::Contact(call.caller, call.source())
        } else {
            Subject::Caller(call.caller, call.source())
        }
    }

    fn observe_duration(&mut self, event: &Event) {
        let (call, now) = (&event.call, self.now);
        let reading =
            self.entropy.add(now, event.time.since(call.settled), (call.caller, call.source()));
        if let (Some(reading), Some(training)) = (reading, &mut self.training) {
            training.add_entropy(EntropyWatch::hour(now), reading.entropy);
        }
        self.report_alarm();
    }

    /// Says whether the source's own evidence has changed.
    pub(super) fn file_at_source(&mut self, call: &Call, sample: Sample, place: Place) -> bool {
        if matches!(place, Place::Later | Place::Leg)
            || call.is_of_declared_peer()
            || call.peer == Address::UNKNOWN
        {
            return false;
        }
        let source = self.source(call.source());
        source.has_authenticated |= call.is(CallFlags::SUBSCRIBER);
        let first_call = sample.with_received(0);
        match place {
            Place::First => {
                source.note_caller(call.contact);
                source.first_calls.insert(first_call, Time::FOREVER);
            }
            Place::EndOfFirst => _ = source.first_calls.finish(&sample),
            Place::AnsweredLeg(other) => source.first_calls.replace(&other, first_call),
            Place::Second | Place::Later | Place::Leg => {
                source.note_returning_caller();
                return false;
            }
        }
        source.note_end(&sample);
        true
    }

    pub(super) fn judge_source(&mut self, address: Address) {
        let now = self.now;
        if !self.look_for_trunk(address) && !self.source(address).carries_conversations(now) {
            self.detector().judge_source(self, address);
        }
    }
}
