//! What a source has shown itself to be: one caller with many names, or a trunk.

use crate::history::History;
use crate::sample::{LONG_CALL, Sample};
use serde::{Deserialize, Serialize};
use spit_common::identity::Identity;
use spit_common::time::Time;

/// With this many callers, an address is a trunk once calls go both ways.
const TRUNK_CALLERS: u32 = 5;
const TRUNK_CALLS_OUT: u32 = 2;
/// A trunk that only brings calls in shows itself by this many callers who each had a conversation,
/// if they are a fifth of all.
const TRUNK_CONVERSATIONS: u32 = 6;
/// So does one with this many long calls among its latest callers' first, whatever else it carries.
const TRUNK_LONG_CALLS: usize = 3;
/// A recording seldom holds anyone for so many times its usual length, and for so many seconds.
const FAR_LONGER: f32 = 15.0;
const SHORTEST_CONVERSATION: f32 = 30.0;
/// So many callers make a trunk of a source that the gateway deals with, or that is next to one.
const CALLERS_IN_DOUBT: u32 = 2;
/// An address that has registered this many callers is an office.
const OFFICE_PHONES: u32 = 3;
/// A Contact is blocked in place of its address once this many new callers in a row have had it.
const CONTACT_RUN: u32 = 4;

/// What the gateway has sent to a source of its own accord.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Approach {
    #[default]
    None,
    /// A call or a keep-alive for one user. It may be a phone whose registration has not been seen yet.
    ToUser,
    /// A call to a public number, or a keep-alive for the server itself.
    ToServer,
    Register,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Source {
    /// The first call of each caller. One who keeps a name is judged under that name.
    pub first_calls: History,
    pub seen: Time,
    pub trunk_until: Time,
    callers: u32,
    /// The callers that have called again.
    returning: u32,
    conversations: u32,
    calls_out: u32,
    phones: u32,
    contact: Identity,
    contact_run: u32,
    /// The most telling so far. The gateway soon repeats it, so it is not stored.
    #[serde(skip)]
    pub approach: Approach,
    #[serde(skip)]
    pub has_authenticated: bool,
    /// It has sent a call back out under its caller's number, as only a PBX does.
    #[serde(skip)]
    pub forwards_calls: bool,
}

impl Source {
    pub fn note_caller(&mut self, contact: Identity) {
        self.callers = self.callers.saturating_add(1);
        self.contact_run =
            if contact == self.contact { self.contact_run.saturating_add(1) } else { 1 };
        self.contact = contact;
    }

    /// Takes the end of a caller's first call.
    pub fn note_end(&mut self, sample: &Sample) {
        if sample.was_conversation() {
            self.conversations = self.conversations.saturating_add(1);
        }
    }

    pub fn note_returning_caller(&mut self) {
        self.returning = self.returning.saturating_add(1);
    }

    pub fn note_call_out(&mut self) {
        self.calls_out = self.calls_out.saturating_add(1);
    }

    pub fn note_phone(&mut self) {
        self.phones = self.phones.saturating_add(1);
    }

    pub const fn has_registered(&self) -> bool {
        self.phones > 0
    }

    pub fn is_provider(&self) -> bool {
        self.approach >= Approach::ToServer
    }

    /// Whether it may well be a trunk, whatever its calls look like.
    pub fn is_in_doubt(&self, is_neighbour: bool) -> bool {
        !self.has_registered()
            && (is_neighbour || self.approach != Approach::None || self.calls_out > 0)
    }

    /// Whether one of its latest callers has talked far longer than the others, as nobody does to a recording.
    pub fn carries_conversations(&self, now: Time) -> bool {
        let samples: &[Sample] = self.first_calls.samples();
        let ended = || samples.iter().filter_map(Sample::log_duration);
        let usual = (ended().sum::<f32>() / ended().count() as f32).exp();
        let long: f32 = match ended().next() {
            Some(_) => (FAR_LONGER * usual).clamp(SHORTEST_CONVERSATION, LONG_CALL),
            None => LONG_CALL,
        };
        samples.iter().any(|sample| sample.talk_until(now) >= Some(long))
    }

    fn long_calls(&self) -> usize {
        let talks = self.first_calls.samples().iter().filter_map(Sample::log_duration);
        talks.filter(|talk| *talk >= LONG_CALL.ln()).count()
    }

    pub fn behaves_like_trunk(&self, is_neighbour: bool) -> bool {
        self.is_provider()
            || self.forwards_calls
            || self.is_in_doubt(is_neighbour) && self.callers >= CALLERS_IN_DOUBT
            || self.phones >= OFFICE_PHONES
            || self.callers >= TRUNK_CALLERS && self.calls_out >= TRUNK_CALLS_OUT
            || self.conversations >= TRUNK_CONVERSATIONS.max(self.callers / 5)
            || self.conversations as usize >= TRUNK_LONG_CALLS
                && self.long_calls() >= TRUNK_LONG_CALLS
    }

    /// Whether anything speaks for it, short of making it a trunk.
    pub fn has_honest_use(&self) -> bool {
        self.phones > 0
            || self.calls_out > 0
            || self.conversations.max(self.returning) >= 2.max(self.callers / 5)
    }

    pub fn callers_of_stranger(&self) -> Option<usize> {
        (!self.has_registered() && !self.has_authenticated && !self.is_in_doubt(false))
            .then_some(self.callers as usize)
    }

    /// The Contact that its latest callers share.
    pub fn shared_contact(&self) -> Option<Identity> {
        (self.contact_run >= CONTACT_RUN && !self.contact.is_none()).then_some(self.contact)
    }
}
