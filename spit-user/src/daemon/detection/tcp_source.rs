//! What a source has done over TCP, and whether that makes it nothing but a spammer.

use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use spit_detect::{Engine, Subject};

/// It takes this many blocked calls in a row. One alone may be a quiet trunk's first.
const BLOCKED_IN_A_ROW: u32 = 3;
/// A source with more callers is only a spammer if its address or their Contact is blocked.
const FEW_CALLERS: usize = 4;

#[derive(Default)]
pub struct TcpSourceStats {
    pub seen: Time,
    callers: Vec<Identity>,
    first_contact: Option<Identity>,
    has_other_contacts: bool,
    /// It is on the site's own network, the gateway has dealings with it, or it has made a call that
    /// always passes. So it may rely on this gateway in an emergency.
    is_subscriber: bool,
    /// Since when all of its calls have been blocked, and how many of those it has proved to be its
    /// own. A segment can be forged like anything else.
    run: Option<(Time, u32)>,
}

impl TcpSourceStats {
    /// `blocked` is of a setup. Says whether this event makes its run long enough.
    pub fn note(&mut self, event: &Event, blocked: bool) -> bool {
        let call = &event.call;
        self.seen = event.time;
        self.is_subscriber |=
            matches!(event.step, Step::REGISTERED | Step::REGISTERING | Step::KEEP_ALIVE)
                || call.is(CallFlags::OUTGOING
                    | CallFlags::SUBSCRIBER
                    | CallFlags::EMERGENCY
                    | CallFlags::ALLOWED)
                || call.peer.is_private();
        if event.step == Step::SETUP {
            if self.callers.len() <= FEW_CALLERS && !self.callers.contains(&call.caller) {
                self.callers.push(call.caller);
            }
            self.has_other_contacts |=
                !blocked && *self.first_contact.get_or_insert(call.contact) != call.contact;
            self.run = blocked.then(|| self.run.unwrap_or((event.time, 0)));
        }
        let is_proof =
            call.is(CallFlags::PROVEN) && (event.step == Step::ANSWERED || call.status >= 300);
        self.run.as_mut().filter(|(since, _)| is_proof && call.started >= *since).is_some_and(
            |(_, proven)| {
                *proven += 1;
                *proven >= BLOCKED_IN_A_ROW
            },
        )
    }

    pub fn unblock(&mut self) {
        self.run = None;
    }

    /// `call` is blocked. The detectors know, too, what came by UDP or before a restart.
    pub fn is_only_spam(&self, call: &Call, engine: &Engine) -> bool {
        let Some(known) = engine.callers_of_stranger(call.source()).filter(|_| !self.is_subscriber)
        else {
            return false;
        };
        let is_blocked = |caller: &Identity| {
            *caller == call.caller
                || engine
                    .blocking(&Call { caller: *caller, contact: Identity::NONE, ..*call })
                    .is_some()
        };
        match engine.blocking(&Call { contact: self.first_contact.unwrap_or_default(), ..*call }) {
            Some(Subject::Source(_)) => true,
            Some(Subject::Contact(..)) if !self.has_other_contacts => true,
            _ => {
                (known..=FEW_CALLERS).contains(&self.callers.len())
                    && self.callers.iter().all(is_blocked)
            }
        }
    }
}
