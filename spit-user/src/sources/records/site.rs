//! Works out from a whole file which calls came in and which went out, and puts each as the daemon
//! would have seen it.

use super::{Record, Role, Way};
use hashbrown::{HashMap, HashSet};
use spit_common::identity::Identity;
use spit_common::number::MIN_PUBLIC_DIGITS;
use spit_common::tables::CallFlags;

/// A channel's endpoint that has brought so many different callers is a trunk.
const TRUNK_CALLERS: usize = 5;
/// Past this many, further endpoints and own numbers are not kept.
const MAX_KEPT: usize = 100_000;

#[derive(Default)]
pub struct Site {
    /// A few of the callers that each endpoint has brought.
    callers: HashMap<Identity, Vec<Identity>>,
    /// The numbers that its phones have called out under.
    own_numbers: HashSet<Identity>,
}

fn is_public(identity: Identity) -> bool {
    identity.is_number() && identity.digits() >= MIN_PUBLIC_DIGITS as usize
}

impl Site {
    pub fn note(&mut self, leg: &Record) {
        if !leg.has(Role::CALLERS) || !is_public(leg.caller) {
            return;
        }
        if leg.way() == Way::Out && is_public(leg.callee) && self.own_numbers.len() < MAX_KEPT {
            // A forwarded call goes out under its caller's number, and comes from no phone.
            self.own_numbers
                .extend((!leg.origin.is_none() && !leg.origin.is_named()).then_some(leg.caller));
        }
        if !leg.origin.is_none() && leg.origin.is_named() && self.callers.len() < MAX_KEPT {
            let known = self.callers.entry(leg.origin).or_default();
            if known.len() < TRUNK_CALLERS && !known.contains(&leg.caller) {
                known.push(leg.caller);
            }
        }
    }

    fn way(&self, call: &Record) -> Way {
        let is_from_trunk =
            self.callers.get(&call.origin).is_some_and(|known| known.len() == TRUNK_CALLERS);
        match call.way() {
            // The PBX made every leg, as for a click to call.
            Way::Unknown | Way::In
                if call.has(Role::PBXS) && is_public(call.callee) && call.rung.is_none() =>
            {
                Way::Out
            }
            Way::Unknown | Way::Out if is_from_trunk && !call.has(Role::PBXS) => Way::In,
            Way::Unknown if call.has(Role::DIALS_OUT) && call.rung.is_none() => Way::Out,
            Way::Unknown
                if call.origin.is_none() && call.rung.is_none() && is_public(call.callee) =>
            {
                Way::Either
            }
            Way::Unknown => Way::In,
            Way::Out
                if !is_public(call.callee) && call.flags & CallFlags::EMERGENCY.bits() == 0 =>
            {
                Way::Internal
            }
            way => way,
        }
    }

    /// The caller of an outgoing call is the phone that made it, and nobody if that is not known. The
    /// site's own number stands for all of its phones.
    pub fn settle(&self, mut call: Record) -> Record {
        let (way, mut flags) = (self.way(&call), CallFlags::from_bits_retain(call.flags));
        match way {
            Way::Out | Way::Internal => {
                call.caller = if call.has(Role::PBXS) { Identity::NONE } else { call.origin };
                flags |= CallFlags::SUBSCRIBER;
                flags.set(CallFlags::INTERNAL, way == Way::Internal);
                // A PBX writes the same for a call that the carrier gave up on.
                flags -= CallFlags::CANCELLED;
            }
            Way::In if call.has(Role::JOINS_BY_TIME) => {
                if self.own_numbers.contains(&call.caller) {
                    call.caller = Identity::NONE;
                }
                // Only the phones that it was sent to are known, and not what it dialled.
                if call.has(Role::PBXS) {
                    call.callee = Identity::NONE;
                }
                // Nobody has cancelled a call that never rang.
                if call.settled == call.started {
                    flags -= CallFlags::CANCELLED;
                }
                flags -= CallFlags::EMERGENCY;
            }
            _ => {}
        }
        Record { way: way as u8, flags: flags.bits(), ..call }
    }
}
