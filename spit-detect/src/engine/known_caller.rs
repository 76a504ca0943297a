//! Who is no stranger: whoever has registered here, or has held a conversation.

use super::{Engine, Subject};
use crate::sample::Sample;
use spit_common::address::Address;
use spit_common::classify::lifetime;
use spit_common::event::{Event, Step};
use spit_common::exemption::{Exemption, Grant};
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KnownCaller {
    pub caller: Identity,
    pub source: Address,
    pub since: Time,
    pub has_registered: bool,
}

impl KnownCaller {
    /// The one that an event makes.
    pub fn of(event: &Event) -> Option<Self> {
        let (call, has_registered) = (&event.call, event.step == Step::REGISTERED);
        let has_conversed = || {
            call.is(CallFlags::PROVEN)
                && !call.is(CallFlags::OUTGOING | CallFlags::WITHHELD)
                && Sample::of(event, 0).is_some_and(|sample| sample.was_conversation())
        };
        (has_registered || event.step == Step::FINISHED && has_conversed()).then_some(Self {
            caller: call.caller,
            source: call.source(),
            since: event.time,
            has_registered,
        })
    }
}

/// Makes a number known that the gateway has rung, and that has answered.
pub fn talked_to(Event { call, step, time, .. }: &Event) -> Option<Grant> {
    let is_outside = call.callee.is_number()
        && !call.is(CallFlags::SUBSCRIBER | CallFlags::INTERNAL | CallFlags::EMERGENCY);
    (*step == Step::FINISHED
        && call.is(CallFlags::OUTGOING)
        && is_outside
        && matches!(call.status, 200..300))
    .then(|| Exemption::known_everywhere(call.callee).until(*time + lifetime::TALKED_TO))
}

impl Engine {
    /// Those that the evidence holds.
    pub fn known_callers(&self) -> impl Iterator<Item = KnownCaller> {
        self.callers.iter().filter_map(|(subject, known)| {
            let Subject::Caller(caller, source) = *subject else {
                return None;
            };
            let talked = known
                .history
                .samples()
                .iter()
                .rfind(|sample| sample.was_conversation())
                .map(|sample| sample.started);
            let since = if known.local { known.seen } else { talked? };
            Some(KnownCaller { caller, source, since, has_registered: known.local })
        })
    }
}
