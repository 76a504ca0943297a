//! One call, as evidence.

use serde::{Deserialize, Serialize};
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::sip::Verstat;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::time::Duration;

/// A caller who gives up sooner never meant to be answered. One ring takes about six seconds.
const ONE_RING: Duration = Duration::from_secs(7);
/// A call of this many seconds was a conversation.
const CONVERSATION: f32 = 60.0;
/// A desk's callees stay on the line for so many seconds.
pub const LONG_CALL: f32 = 150.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// Answered, and not yet over.
    Talking,
    CallerHungUp,
    CalleeHungUp,
    /// Answered, in a record that does not say who hung up.
    Talked,
    Deposit,
    Referred,
    /// Busy, declined, or left to ring.
    Missed,
    /// Cancelled within one ring.
    Abandoned,
    NoSuchNumber,
    /// In a record that does not say why.
    Unanswered,
}

impl Outcome {
    pub const COUNT: usize = 10;

    /// `None` for a failure that says nothing of the caller, such as the gateway's own.
    pub fn of(event: &Event) -> Option<Self> {
        let call = &event.call;
        Some(match call.status {
            200..=299 if event.step == Step::ANSWERED => Self::Talking,
            200..=299 if call.is(CallFlags::REFERRED) => Self::Referred,
            200..=299 if call.is(CallFlags::DEPOSIT) => Self::Deposit,
            200..=299 if call.is(CallFlags::CALLER_HUNG_UP) => Self::CallerHungUp,
            200..=299 if call.is(CallFlags::CALLEE_HUNG_UP) => Self::CalleeHungUp,
            200..=299 => Self::Talked,
            _ if call.is(CallFlags::CANCELLED) && call.settled.since(call.started) < ONE_RING => {
                Self::Abandoned
            }
            0 | 403 | 434 => Self::Unanswered,
            404 | 410 | 484 | 485 | 604 => Self::NoSuchNumber,
            408 | 480 | 486 | 487 | 600 | 603 | 607 => Self::Missed,
            _ => return None,
        })
    }

    pub const fn was_answered(self) -> bool {
        !matches!(self, Self::Missed | Self::Abandoned | Self::NoSuchNumber | Self::Unanswered)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub started: Time,
    /// Enough of the callee's identity to tell it from the others in one history.
    pub callee: u32,
    /// The stored format has one field for [`Self::log_duration`] and, until that is known, the
    /// seconds that it rang. So only this file reads it.
    talk: f32,
    /// The logarithm of the seconds since the call before.
    pub log_gap: f32,
    /// How many calls the caller had received by then, modulo 2¹⁶.
    pub received: u16,
    pub outcome: Outcome,
    pub verstat: Verstat,
}

/// The low bits of a number are its last digits, and those of a name are random.
pub const fn fingerprint(identity: Identity) -> u32 {
    (identity.0 ^ (identity.0 >> 32).wrapping_mul(0x9e37_79b9)) as u32
}

/// Times under a second are all alike, and would otherwise weigh without bound.
pub fn log_seconds(span: Duration) -> f32 {
    span.as_secs_f32().max(1.0).ln()
}

impl Sample {
    pub fn of(event: &Event, received: u16) -> Option<Self> {
        let (call, outcome) = (&event.call, Outcome::of(event)?);
        let talk = match outcome {
            ended if ended.was_answered() && ended != Outcome::Talking => {
                log_seconds(event.time.since(call.settled))
            }
            _ => call.settled.since(call.started).as_secs_f32(),
        };
        let (started, callee, verstat) = (call.started, fingerprint(call.callee), call.verstat);
        Some(Self { started, callee, talk, log_gap: f32::NAN, received, outcome, verstat })
    }

    /// When it was answered or given up, if it rang until then and that is still known.
    pub fn stopped_ringing(&self) -> Option<Time> {
        matches!(self.outcome, Outcome::Talking | Outcome::Missed | Outcome::Abandoned)
            .then(|| Time(self.started.0.saturating_add((self.talk * 1e9) as u64)))
    }

    pub const fn end_as(&mut self, ended: &Self) {
        (self.outcome, self.talk) = (ended.outcome, ended.talk);
    }

    /// How long a call that is under way has been so.
    pub fn seconds_so_far(&self, now: Time) -> Option<f32> {
        (self.outcome == Outcome::Talking)
            .then(|| (now.since(self.started).as_secs_f32() - self.talk).max(0.0))
    }

    #[must_use]
    pub const fn with_received(self, received: u16) -> Self {
        Self { received, ..self }
    }

    pub fn is_same_call(&self, other: &Self) -> bool {
        (self.started, self.callee) == (other.started, other.callee)
    }

    pub fn was_conversation(&self) -> bool {
        self.outcome != Outcome::Deposit
            && self.log_duration().is_some_and(|talk| talk >= CONVERSATION.ln())
    }

    /// Its seconds of talk until now, if it was answered.
    pub fn talk_until(&self, now: Time) -> Option<f32> {
        self.log_duration().map(f32::exp).or(self.seconds_so_far(now))
    }

    /// The logarithm of the seconds of talk, once that is known.
    pub fn log_duration(&self) -> Option<f32> {
        (self.outcome.was_answered() && self.outcome != Outcome::Talking).then_some(self.talk)
    }
}
