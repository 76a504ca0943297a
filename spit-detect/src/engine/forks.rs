//! Tells the legs that a PBX forks for one call from separate calls.
//!
//! A ring group sends an INVITE to each member under the caller's number, with nothing in them that
//! says so. But at most one leg is answered, and the others stop ringing at that moment.

use crate::sample::Sample;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::ops::Range;
use std::time::Duration;

/// Further legs count as calls, so that a dialer cannot hide a whole burst in one.
pub const MOST_LEGS: u8 = 32;
/// Legs stop ringing within this time of each other.
const TOGETHER: Duration = Duration::from_millis(100);
/// The site's own PBXs get more, and their legs may also be known by beginning together.
const TOGETHER_IF_OWN: Duration = Duration::from_millis(300);
/// A PBX that hunts for longer makes separate calls.
pub const LONGEST_HUNT: Duration = Duration::from_mins(5);

/// What makes another call of the same caller a leg of the one in hand.
#[derive(Clone, Copy)]
pub enum Fork {
    /// It stopped ringing at the same moment.
    Remote,
    /// That, or it began at the same moment.
    Own,
    /// It began since this time, at which the gateway sent the caller's call to that very source.
    Forwarded(Time),
}

impl Fork {
    pub fn joins(self, held: &Sample, sample: &Sample) -> bool {
        let within =
            |one: Time, other: Time, limit| one.since(other).max(other.since(one)) <= limit;
        let stopped_within = |limit: Duration| {
            let both = held.stopped_ringing().zip(sample.stopped_ringing());
            both.is_some_and(|(one, other)| within(one, other, limit))
        };
        !(held.outcome.was_answered() && sample.outcome.was_answered())
            && match self {
                Self::Remote => stopped_within(TOGETHER),
                Self::Own => {
                    within(held.started, sample.started, TOGETHER_IF_OWN)
                        || stopped_within(TOGETHER_IF_OWN)
                }
                Self::Forwarded(since) => held.started >= since,
            }
    }
}

/// The latest call that the gateway has sent from each caller to each source, while it may be forwarded.
#[derive(Default)]
pub struct SentCalls {
    calls: HashMap<(Identity, Address), Range<Time>>,
    next_sweep: Time,
}

impl SentCalls {
    /// Takes a step of an outgoing call. Past `limit` calls, further ones are not kept.
    pub fn note(&mut self, event: &Event, limit: usize) {
        let (call, key) = (&event.call, (event.call.caller, event.call.source()));
        if call.peer == Address::UNKNOWN {
            return;
        }
        if event.time >= self.next_sweep {
            self.next_sweep = event.time + LONGEST_HUNT;
            self.calls.retain(|_, lasts| lasts.end + LONGEST_HUNT > event.time);
        }
        if event.step == Step::SETUP && self.calls.len() < limit {
            self.calls.insert(key, call.started..call.started + LONGEST_HUNT);
        } else if event.step == Step::FINISHED
            && let Some(lasts) =
                self.calls.get_mut(&key).filter(|lasts| lasts.start == call.started)
        {
            lasts.end = lasts.end.min(event.time);
        }
    }

    /// Of an incoming call.
    pub fn fork(&self, call: &Call) -> Fork {
        match self.calls.get(&(call.caller, call.source())) {
            Some(lasts) if lasts.contains(&call.started) => Fork::Forwarded(lasts.start),
            _ if call.is(CallFlags::SUBSCRIBER) => Fork::Own,
            _ => Fork::Remote,
        }
    }
}
