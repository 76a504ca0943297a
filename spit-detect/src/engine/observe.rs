//! Files each event as evidence.

use super::{Caller, Decision, Engine, MEMORY, Subject};
use crate::entropy::EntropyWatch;
use crate::mahalanobis::{MIN_CALLS, WINDOW};
use crate::policy::{Detectors, Test};
use crate::sample::{Outcome, Sample};
use crate::source::Source;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::tables::{Call, Marks};
use spit_common::time::Time;
use std::hint::black_box;
use std::time::Duration;

/// A source that goes on behaving like a trunk is reported again this long before that would lapse.
const RENEWAL: Duration = Duration::from_hours(6 * 24);

/// Where a sample falls among its caller's calls.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    First,
    EndOfFirst,
    Second,
    Later,
}

impl Caller {
    pub(super) fn file(&mut self, sample: Sample, kept_since: Time) -> Place {
        let is_new: bool = self.first_call == Time::NEVER;
        if is_new {
            self.first_call = sample.started.max(Time(1));
        }
        let ends_a_call: bool = sample.outcome != Outcome::Talking && self.history.finish(&sample);
        if !ends_a_call {
            self.history.insert(sample, kept_since);
        }
        match ends_a_call {
            _ if is_new => Place::First,
            true if self.first_call == sample.started.max(Time(1)) => Place::EndOfFirst,
            false if self.history.samples().len() == 2 => Place::Second,
            _ => Place::Later,
        }
    }
}

impl Engine {
    /// Looks up what the next few events will need. Their waits for memory then overlap, where in
    /// [`Self::observe`] they would come one after another.
    pub fn anticipate(&self, events: &[Event]) {
        for call in
            events.iter().filter(|it: &&Event| it.step == Step::SETUP).map(|it: &Event| &it.call)
        {
            black_box(self.callees.get(&call.subject()).map(|it| it.received));
            if !call.is(Marks::OUTGOING) {
                let samples = self
                    .callers
                    .get(&Self::subject_of(call))
                    .map(|it: &Caller| it.history.samples());
                black_box(samples.map(|all: &[Sample]| {
                    all.iter().step_by(2).fold(0, |sum: u32, it| sum ^ it.callee)
                }));
            }
        }
    }

    pub fn observe(&mut self, event: &Event) {
        self.advance(event.time);
        self.began = self.began.min(event.time);
        let call: &Call = &event.call;
        if call.is(Marks::EMERGENCY) {
            return;
        }
        match event.step {
            Step::REGISTERED => self.observe_registration(call),
            _ if call.is(Marks::OUTGOING) => self.observe_outgoing(event),
            Step::STOPPED if self.policy.detectors == Detectors::Paper => self.count_stopped(call),
            // Only a sender that receives our packets can be held to what it sent.
            Step::ANSWERED | Step::FINISHED
                if call.is(Marks::PROVEN) && !call.is(Marks::ALLOWED) =>
            {
                self.observe_incoming(event);
            }
            _ => {}
        }
    }

    fn observe_registration(&mut self, call: &Call) {
        let caller: &mut Caller = self.caller(Subject::Caller(call.caller, call.peer));
        if !std::mem::replace(&mut caller.local, true) {
            self.source(call.peer).note_phone();
        }
        self.look_for_trunk(call.peer);
    }

    /// Whether an outgoing call speaks for its callee.
    pub(super) fn is_received(call: &Call) -> bool {
        !call.is(Marks::REFERRED) && !call.callee.is_none() && call.callee != call.caller
    }

    fn observe_outgoing(&mut self, event: &Event) {
        let call: &Call = &event.call;
        if !Self::is_received(call) {
            return;
        }
        if event.step == Step::SETUP {
            let received: &mut u16 = &mut self.callee(call.callee).received;
            *received = received.wrapping_add(1);
        } else if event.step == Step::ANSWERED && call.peer != Address::UNKNOWN {
            self.source(call.peer).note_call_out();
            self.look_for_trunk(call.peer);
        }
        if self.policy.detectors == Detectors::Paper {
            self.count_outgoing(event);
        }
    }

    fn observe_incoming(&mut self, event: &Event) {
        let call: &Call = &event.call;
        let subject: Subject = Self::subject_of(call);
        let Some(sample) = Sample::of(event, self.received(subject)) else {
            return;
        };
        if sample.log_duration().is_some() && self.policy.runs(Test::Entropy) {
            self.observe_duration(event);
        }
        let shared: bool = call.is(Marks::WITHHELD) && self.is_trunk(call);
        if call.caller.is_none() || shared {
            return;
        }
        if let Some(block) = self.blocking(call) {
            // The calls that were under way may yet show a blocked address to be a trunk.
            if !matches!(block, Subject::Caller(..))
                && call.peer != Address::UNKNOWN
                && self.source(call.peer).first_calls.finish(&sample)
            {
                self.source(call.peer).note_end(&sample);
                self.look_for_trunk(call.peer);
            }
            return;
        }
        let kept_since: Time = if self.policy.detectors == Detectors::Paper {
            call.started - WINDOW
        } else {
            Time::FOREVER
        };
        let now: Time = self.now;
        let caller: &mut Caller = self.caller(subject);
        let place: Place = caller.file(sample, kept_since);
        let has_respite: bool = caller.respite > 0;
        caller.respite = caller.respite.saturating_sub(1);
        let fifth_last: Option<&Sample> = caller.history.samples().iter().nth_back(MIN_CALLS - 1);
        if caller.windows.is_due(now.as_secs())
            && fifth_last.is_some_and(|it: &Sample| it.started >= call.started - WINDOW)
        {
            self.judge_window(subject);
        }
        match self.policy.detectors {
            Detectors::Default if has_respite => {}
            Detectors::Default => self.judge(subject),
            Detectors::Paper => self.judge_published(subject, event),
        }
        if self.file_at_source(call, sample, place) {
            self.judge_source(call.peer);
        }
    }

    pub(super) fn subject_of(call: &Call) -> Subject {
        if call.is(Marks::WITHHELD) {
            Subject::Contact(call.caller, call.peer)
        } else {
            Subject::Caller(call.caller, call.peer)
        }
    }

    fn observe_duration(&mut self, event: &Event) {
        let (call, now): (&Call, Time) = (&event.call, self.now);
        let reading =
            self.entropy.add(now, event.time.since(call.settled), (call.caller, call.peer));
        if let (Some(reading), Some(training)) = (reading, &mut self.training) {
            training.add_entropy(EntropyWatch::hour(now), reading.entropy);
        }
        self.report_alarm();
    }

    /// Says whether the address's own evidence has changed.
    pub(super) fn file_at_source(&mut self, call: &Call, sample: Sample, place: Place) -> bool {
        if place == Place::Later || call.is(Marks::TRUNK) || call.peer == Address::UNKNOWN {
            return false;
        }
        let source: &mut Source = self.source(call.peer);
        if place == Place::Second {
            source.note_returning_caller();
            return false;
        }
        source.note_end(&sample);
        if place == Place::First {
            source.note_caller(call.contact);
            source.first_calls.insert(Sample { received: 0, ..sample }, Time::FOREVER);
        } else {
            source.first_calls.finish(&sample);
        }
        true
    }

    pub(super) fn judge_source(&mut self, address: Address) {
        if !self.look_for_trunk(address)
            && self.policy.detectors == Detectors::Default
            && self.policy.runs(Test::Rotation)
        {
            self.judge(Subject::Source(address));
        }
    }

    pub(super) fn is_trunk(&self, call: &Call) -> bool {
        call.is(Marks::TRUNK)
            || self.sources.get(&call.peer).is_some_and(|it| it.trunk_until > self.now)
    }

    /// Says whether the address counts as a trunk, and reports it when it begins to.
    fn look_for_trunk(&mut self, address: Address) -> bool {
        let (now, until): (Time, Time) = (self.now, self.now + MEMORY);
        let source: &mut Source = self.source(address);
        let known: bool = source.trunk_until > now;
        if (known || source.behaves_like_trunk()) && source.trunk_until < now + RENEWAL {
            source.trunk_until = until;
            self.decide(Decision::Trunk { source: address, until });
            if !known {
                self.lift_shared(address);
            }
            return true;
        }
        known
    }

    /// How many callers an address is known to have had, unless it has registered or been called.
    pub fn callers_of_stranger(&self, address: Address) -> Option<usize> {
        self.sources.get(&address).map_or(Some(0), Source::callers_of_stranger)
    }

    /// Takes back an address that an earlier run found to be a trunk.
    pub fn restore_trunk(&mut self, address: Address, until: Time) {
        self.source(address).trunk_until = until;
    }
}
