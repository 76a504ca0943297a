//! MacIntosh and Vinokurov's S and T, as published.

use serde::{Deserialize, Serialize};
use spit_common::event::{Event, Step};
use spit_common::tables::{CallFlags, Counters};
use spit_common::time::Time;
use statrs::distribution::{ContinuousCDF, Normal};
use std::ops::Add;
use std::sync::LazyLock;

/// The normal approximation needs ten expected events on each side.
const MIN_EVENTS: u32 = 20;
/// The short and the long window, in seconds. Each slides in two halves.
const WINDOWS: [u64; 2] = [3600, 7 * 86_400];

/// What S and |T| must pass, for a reliability of 0.9999 at one look.
pub static LIMITS: LazyLock<[f64; 2]> =
    LazyLock::new(|| [0.99, 0.995].map(|level| Normal::standard().inverse_cdf(level)));

/// An identity's counters. `from` is what it sent, and `to` what was sent to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Balance {
    pub setups_from: u32,
    pub setups_to: u32,
    pub hangups_from: u32,
    pub hangups_to: u32,
    /// Voicemail deposits and REFERs, which equation 7 takes from `hangups_from`.
    pub corrections: u32,
}

fn imbalance(from: u32, to: u32) -> f64 {
    let (from, to): (f64, f64) = (from.into(), to.into());
    (from - to) / (from + to).max(1.0).sqrt()
}

impl Balance {
    /// What an event adds to the counters of its call's subject.
    pub fn of(event: &Event) -> Self {
        let call = &event.call;
        let outgoing = call.is(CallFlags::OUTGOING);
        let ended = event.step == Step::FINISHED;
        let [by_caller, by_callee] = [CallFlags::CALLER_HUNG_UP, CallFlags::CALLEE_HUNG_UP]
            .map(|flag| ended && call.is(flag));
        let (own, other) = if outgoing { (by_callee, by_caller) } else { (by_caller, by_callee) };
        Self {
            setups_from: (!outgoing && (!ended || !(200..300).contains(&call.status))).into(),
            setups_to: (outgoing && event.step == Step::SETUP).into(),
            hangups_from: own.into(),
            hangups_to: other.into(),
            corrections: (!outgoing && ended && call.is(CallFlags::DEPOSIT | CallFlags::REFERRED))
                .into(),
        }
    }

    fn own_hangups(&self) -> u32 {
        self.hangups_from.saturating_sub(self.corrections)
    }

    /// Equation 3.
    pub fn s(&self) -> f64 {
        imbalance(self.setups_from, self.setups_to)
    }

    /// Equation 7.
    pub fn t(&self) -> f64 {
        imbalance(self.own_hangups(), self.hangups_to)
    }

    pub fn is_s_high(&self) -> bool {
        self.setups_from + self.setups_to >= MIN_EVENTS && self.s() > LIMITS[0]
    }

    pub fn is_alarming(&self) -> bool {
        self.is_s_high()
            && self.own_hangups() + self.hangups_to >= MIN_EVENTS
            && self.t().abs() > LIMITS[1]
    }
}

impl From<&Counters> for Balance {
    fn from(counters: &Counters) -> Self {
        let Counters { setups_from, setups_to, hangups_from, hangups_to, .. } = *counters;
        let corrections = counters.deposits.saturating_add(counters.refers);
        Self { setups_from, setups_to, hangups_from, hangups_to, corrections }
    }
}

impl Add for Balance {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            setups_from: self.setups_from.saturating_add(other.setups_from),
            setups_to: self.setups_to.saturating_add(other.setups_to),
            hangups_from: self.hangups_from.saturating_add(other.hangups_from),
            hangups_to: self.hangups_to.saturating_add(other.hangups_to),
            corrections: self.corrections.saturating_add(other.corrections),
        }
    }
}

/// The counters over the short and the long window.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Windows {
    updated: Time,
    /// For each window, the half before and the present one.
    halves: [[Balance; 2]; 2],
}

impl Windows {
    fn halves_at(&self, now: Time) -> [[Balance; 2]; 2] {
        [0, 1].map(|window| {
            let half = |time: Time| time.as_secs() / (WINDOWS[window] / 2);
            match half(now).saturating_sub(half(self.updated)) {
                0 => self.halves[window],
                1 => [self.halves[window][1], Balance::default()],
                _ => [Balance::default(); 2],
            }
        })
    }

    pub fn add(&mut self, now: Time, more: Balance) {
        self.halves = self.halves_at(now).map(|[before, present]| [before, present + more]);
        self.updated = self.updated.max(now);
    }

    pub fn at(&self, now: Time) -> [Balance; 2] {
        self.halves_at(now).map(|[before, present]| before + present)
    }
}
