//! A call's answer or its end, as gateways tell it to each other.

use crate::model::naming::{Names, Spelling};
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_common::sip::Verstat;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::time::Duration;

/// It travels in postcard, which has no field names: a change needs a new [`super::PREFIX`]. Most take
/// under 64 bytes, up to which Redis packs a set into one allocation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallRecord {
    started: Time,
    /// These two are in milliseconds.
    ringing: u32,
    talk: u32,
    is_over: bool,
    status: u16,
    flags: u16,
    verstat: Verstat,
    pub received: u16,
    callee: Spelling,
    /// The caller and the Contact, where the key names only the address.
    pub first_call: Option<[Spelling; 2]>,
}

fn milliseconds(span: Duration) -> u32 {
    u32::try_from(span.as_millis()).unwrap_or(u32::MAX)
}

impl CallRecord {
    pub fn of(event: &Event, received: u16, names: &Names) -> Self {
        let call = &event.call;
        Self {
            started: call.started,
            ringing: milliseconds(call.settled.since(call.started)),
            talk: milliseconds(event.time.since(call.settled)),
            is_over: event.step == Step::FINISHED,
            status: call.status,
            flags: call.flags.bits(),
            verstat: call.verstat,
            received,
            callee: Spelling::of(call.callee, names),
            first_call: None,
        }
    }

    /// `caller` and `peer` are those of its key.
    pub fn event(
        &self,
        caller: Identity,
        peer: Address,
        secret: &Secret,
        names: &mut Names,
    ) -> Event {
        let [caller, contact] = self.first_call.as_ref().map_or([caller, Identity::NONE], |both| {
            both.each_ref().map(|spelling| spelling.learn(secret, names))
        });
        let settled: Time = self.started + Duration::from_millis(self.ringing.into());
        let call = Call {
            caller,
            callee: self.callee.identity(secret),
            contact,
            peer,
            started: self.started,
            settled,
            status: self.status,
            flags: CallFlags::from_bits_retain(self.flags),
            verstat: self.verstat,
            ..Call::default()
        };
        let step = if self.is_over { Step::FINISHED } else { Step::ANSWERED };
        Event::new(settled + Duration::from_millis(self.talk.into()), step, call)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_as_it_was() {
        let call_record = CallRecord {
            started: Time(1),
            ringing: 2,
            talk: 3,
            is_over: true,
            status: 200,
            flags: (CallFlags::PROVEN | CallFlags::CALLEE_HUNG_UP).bits(),
            verstat: Verstat::FAILED,
            received: 4,
            callee: Spelling::Plain(Identity(5)),
            first_call: Some([Spelling::Named("a".into()), Spelling::Plain(Identity::NONE)]),
        };
        assert_eq!(
            postcard::to_stdvec(&call_record).unwrap(),
            [1, 2, 3, 1, 200, 1, 192, 4, 2, 4, 0, 5, 1, 1, 1, b'a', 0, 0]
        );
    }
}
