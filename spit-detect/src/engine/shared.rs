//! Adds the calls and the decisions of other gateways. Hearing of one twice changes nothing.

use super::forks::Fork;
use super::{Engine, Filing, Subject};
use crate::sample::Sample;
use spit_common::event::Event;
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::collections::BTreeSet;

/// What an event means to other gateways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedEvidence {
    /// It is evidence on its caller, who had by then been called `received` times. A caller's first
    /// call is evidence on its address too.
    Call { received: u16, is_first: bool },
    /// Its callee was called.
    Received,
}

impl Engine {
    /// Of an event that has just been observed. A call that has got its caller blocked is left out,
    /// since the block is shared in its place.
    pub fn shared_evidence(&self, event: &Event, filing: Filing) -> Option<SharedEvidence> {
        let (call, subject) = (&event.call, Self::subject_of(&event.call));
        if !filing.is_evidence || !self.detector().shares_evidence() {
            return None;
        } else if call.is(CallFlags::OUTGOING) {
            return Some(SharedEvidence::Received);
        }
        self.callers.get(&subject).filter(|_| self.blocking(call).is_none()).map(|caller| {
            SharedEvidence::Call {
                received: self.received(subject),
                is_first: caller.first_call == call.started && !self.is_trunk(call),
            }
        })
    }

    /// Each event comes with its `received`. All are filed before anyone is judged, since a part of
    /// a long record may look worse than the whole.
    pub fn observe_shared(&mut self, events: impl IntoIterator<Item = (Event, u16)>) {
        let mut changed: BTreeSet<Subject> = BTreeSet::new();
        for (event, received) in events {
            let (call, subject) = (&event.call, Self::subject_of(&event.call));
            // A block has used up the calls that began before its end.
            let Some(sample) = Sample::of(&event, received)
                .filter(|_| self.blocking_at(call, call.started.min(self.now)).is_none())
            else {
                continue;
            };
            self.note_received(call.caller, received);
            let caller = self.caller(subject);
            if !caller.history.lacks(&sample) {
                continue;
            }
            caller.is_subscriber = call.is(CallFlags::SUBSCRIBER);
            let fork = if caller.is_subscriber { Fork::Own } else { Fork::Remote };
            let place = caller.file(sample, Time::FOREVER, Some(fork));
            changed.insert(subject);
            // The address may remember a caller that has been evicted.
            let is_news = self
                .sources
                .get(&call.source())
                .is_none_or(|source| source.first_calls.lacks(&sample));
            if is_news && self.file_at_source(call, sample, place) {
                changed.insert(Subject::Source(call.source()));
            }
        }
        for subject in changed {
            match subject {
                Subject::Source(address) => self.judge_source(address),
                _ => self.judge(subject),
            }
        }
    }

    /// Takes a count, modulo 2¹⁶, of the calls to an identity, unless ours is further on.
    pub fn note_received(&mut self, identity: Identity, count: u16) {
        if count != 0 {
            let received = &mut self.callee(identity).received;
            if *received == 0 || count.wrapping_sub(*received).cast_signed() > 0 {
                *received = count;
            }
        }
    }

    /// As if it had been decided here.
    pub fn adopt_block(&mut self, subject: Subject, until: Time, offences: u32) {
        self.restore_block(subject, until, offences);
        if until > self.now
            && let Some(caller) = self.callers.get_mut(&subject)
        {
            caller.history.clear();
        }
    }
}
