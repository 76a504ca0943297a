//! What the check of a call's signature adds to its row and its log events.

use spit_common::address::Address;
use spit_common::classify::lifetime;
use spit_common::event::FirstEvent;
use spit_common::key::Key;
use spit_common::time::Time;
use spit_detect::traffic::Signed;
use spit_shaken::Attestation;

use crate::dataplane::signed::{Outcome, SignedInvite};
use crate::text::printable;

#[derive(Clone)]
pub struct Signing {
    pub id: Key,
    pub call_id: String,
    pub time: Time,
    peer: Address,
    pub signed: Option<Signed>,
    pub attestation: Option<&'static str>,
    /// Why it has failed.
    pub failure: Option<String>,
}

impl Signing {
    pub fn new(invite: &SignedInvite, outcome: &Outcome, time: Time) -> Self {
        let (call_id, failure) =
            (invite.text.0.as_bytes(), outcome.as_ref().err().filter(|it| it.is_failure()));
        let attestation = invite.attestation().filter(|_| outcome.is_ok()).map(Attestation::name);
        Self {
            id: invite.id,
            call_id: printable(&call_id[..call_id.len().min(FirstEvent::LONGEST_CALL_ID)]),
            time,
            peer: invite.call.peer,
            signed: outcome.clone().ok(),
            attestation: attestation.or(failure.map(|_| "failed")),
            failure: failure.map(ToString::to_string),
        }
    }

    /// Anyone can use a Call-ID again.
    pub fn is_of(&self, peer: Address, started: Time) -> bool {
        peer == self.peer
            && self.time.since(started).max(started.since(self.time)) < lifetime::CLOSED
    }
}
