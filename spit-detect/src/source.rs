//! What an address has shown itself to be: one caller with many names, or a trunk.

use crate::history::History;
use crate::sample::Sample;
use serde::{Deserialize, Serialize};
use spit_common::identity::Identity;
use spit_common::time::Time;

/// With this many callers, an address is a trunk once calls go both ways.
const TRUNK_CALLERS: u32 = 5;
const TRUNK_CALLS_OUT: u32 = 2;
/// A trunk that only brings calls in shows itself by this many callers who each had a conversation,
/// if they are a fifth of all.
const TRUNK_CONVERSATIONS: u32 = 6;
/// An address that has registered this many callers is an office.
const OFFICE_PHONES: u32 = 3;
/// A Contact is blocked in place of its address once this many new callers in a row have had it.
const CONTACT_RUN: u32 = 4;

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

    pub fn behaves_like_trunk(&self) -> bool {
        self.phones >= OFFICE_PHONES
            || self.callers >= TRUNK_CALLERS && self.calls_out >= TRUNK_CALLS_OUT
            || self.conversations >= TRUNK_CONVERSATIONS.max(self.callers / 5)
    }

    /// Whether anything speaks for it, short of making it a trunk.
    pub fn has_honest_use(&self) -> bool {
        self.phones > 0
            || self.calls_out > 0
            || self.conversations.max(self.returning) >= 2.max(self.callers / 5)
    }

    pub fn callers_of_stranger(&self) -> Option<usize> {
        (self.phones == 0 && self.calls_out == 0).then_some(self.callers as usize)
    }

    /// The Contact that its latest callers share.
    pub fn shared_contact(&self) -> Option<Identity> {
        (self.contact_run >= CONTACT_RUN && !self.contact.is_none()).then_some(self.contact)
    }
}
