//! What a trunk's or a customer's calls come to. Two sets of figures add up, over time and over gateways.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::number::country_code;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_common::treatment::Decision;
use spit_common::verdict::Reason;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Carriers call an answered call short if it lasts no longer.
pub const SHORT: Duration = Duration::from_secs(6);

/// The JSON of these is stored, and is part of the fleet's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Counts {
    pub calls: u64,
    pub suspect: u64,
    pub stopped: u64,
    pub answered: u64,
    /// The answered calls that are over, their milliseconds, and the short ones among them.
    pub completed: u64,
    pub talk: u64,
    pub short: u64,
    /// The caller gave up before an answer.
    pub abandoned: u64,
}

/// One count over another.
pub struct Measure {
    /// In JSON.
    pub name: &'static str,
    pub heading: &'static str,
    pub is_seconds: bool,
    parts: fn(&Counts) -> (u64, u64),
}

pub const MEASURES: [Measure; 6] = [
    Measure {
        name: "asr",
        heading: "ASR",
        is_seconds: false,
        parts: |all| (all.answered, all.calls),
    },
    Measure {
        name: "acd",
        heading: "ACD",
        is_seconds: true,
        parts: |all| (all.talk, 1000 * all.completed),
    },
    Measure {
        name: "short",
        heading: "short",
        is_seconds: false,
        parts: |all| (all.short, all.completed),
    },
    Measure {
        name: "abandoned",
        heading: "abandoned",
        is_seconds: false,
        parts: |all| (all.abandoned, all.calls),
    },
    Measure {
        name: "suspect",
        heading: "suspect",
        is_seconds: false,
        parts: |all| (all.suspect, all.calls),
    },
    Measure {
        name: "stopped",
        heading: "stopped",
        is_seconds: false,
        parts: |all| (all.stopped, all.calls),
    },
];

impl Measure {
    /// Zero if there is nothing to measure. A call may begin in one period and be answered in the next, so
    /// a share is cut at one.
    pub fn of(&self, counts: &Counts) -> f64 {
        let (part, whole) = (self.parts)(counts);
        let value = if whole == 0 { 0.0 } else { part as f64 / whole as f64 };
        if self.is_seconds { value } else { value.min(1.0) }
    }
}

impl Counts {
    /// A new call, by what it got.
    pub fn of_decision(decision: &Decision) -> Self {
        let is_stopped = decision.is_stopped();
        let suspect = u64::from(!is_stopped && !decision.grounds.is_empty());
        Self { calls: 1, stopped: is_stopped.into(), suspect, ..Self::default() }
    }

    fn of_progress(Event { step, call, time, .. }: &Event) -> Self {
        let (mut counts, talk) = (Self::default(), time.since(call.settled));
        match (*step, call.status) {
            (Step::ANSWERED, _) => counts.answered = 1,
            (Step::FINISHED, 200..300) => {
                (counts.completed, counts.talk, counts.short) =
                    (1, talk.as_millis() as u64, (talk <= SHORT).into());
            }
            (Step::FINISHED, _) => counts.abandoned = call.is(CallFlags::CANCELLED).into(),
            _ => {}
        }
        counts
    }

    pub fn add(&mut self, other: &Self) {
        macro_rules! add {
            ($($field:ident),*) => {{
                let Self { $($field),* } = *other;
                $(self.$field = self.$field.saturating_add($field);)*
            }};
        }
        add!(calls, suspect, stopped, answered, completed, talk, short, abandoned);
    }
}

/// Counts different values by keeping their smallest hashes: exactly up to a limit, and past it by how small those are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Distinct {
    hashes: BTreeSet<u64>,
    /// Every hash from this one up has been dropped.
    dropped_from: Option<u64>,
}

impl Distinct {
    const BITS: u32 = 48;

    fn insert(&mut self, identity: Identity, most: usize) {
        let once = (identity.0 ^ identity.0 >> 31).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let hash =
            (once ^ once >> 29).wrapping_mul(0x94d0_49bb_1331_11eb) >> (u64::BITS - Self::BITS);
        if self.dropped_from.is_none_or(|bound| hash < bound)
            && self.hashes.insert(hash)
            && self.hashes.len() > most
        {
            self.dropped_from = self.hashes.pop_last();
        }
    }

    fn add(&mut self, other: &Self) {
        self.dropped_from = self.dropped_from.into_iter().chain(other.dropped_from).min();
        self.hashes.extend(&other.hashes);
        self.dropped_from.into_iter().for_each(|bound| drop(self.hashes.split_off(&bound)));
    }

    pub fn count(&self) -> u64 {
        let kept = self.hashes.len() as u128;
        self.dropped_from.map_or(kept, |bound| (kept << Self::BITS) / u128::from(bound.max(1)))
            as u64
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alert {
    pub time: Time,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    pub counts: Counts,
    /// The most calls in one second.
    pub peak: u64,
    pub caller_ids: Distinct,
    /// By the callee's country code, and zero if it has none. A call counts here once it is over.
    pub countries: BTreeMap<u16, Counts>,
    pub alerts: Vec<Alert>,
}

impl Figures {
    /// Takes any step of an incoming call but for its count, which [`Self::count`] takes. Its caller ID
    /// counts if a limit is given, up to which that count is exact.
    pub fn note(&mut self, event: &Event, most_caller_ids: Option<usize>) {
        let (call, mut counts) = (&event.call, Counts::of_progress(event));
        if let Some(most) = most_caller_ids
            && !call.is(CallFlags::WITHHELD)
            && !call.caller.is_none()
        {
            self.caller_ids.insert(call.caller, most);
        }
        self.counts.add(&counts);
        let is_stopped = event.step == Step::STOPPED && !event.verdict.goes_ahead();
        if event.step == Step::FINISHED || is_stopped {
            counts.calls = 1;
            counts.stopped = (is_stopped || call.reason.is_block()).into();
            counts.suspect = (call.reason == Reason::SUSPECT).into();
            self.countries
                .entry(country_code(call.callee))
                .or_default()
                .add(&Counts { answered: counts.completed, ..counts });
        }
    }

    /// Takes new calls, and how many there have been in their second.
    pub fn count(&mut self, calls: &Counts, in_second: u64) {
        self.counts.add(calls);
        self.peak = self.peak.max(in_second);
    }

    pub fn add(&mut self, other: &Self) {
        self.count(&other.counts, other.peak);
        self.caller_ids.add(&other.caller_ids);
        other
            .countries
            .iter()
            .for_each(|(code, counts)| self.countries.entry(*code).or_default().add(counts));
        self.alerts.extend_from_slice(&other.alerts);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caller_ids_are_counted_exactly_up_to_the_limit_and_closely_past_it_however_they_are_added() {
        let of = |numbers: std::ops::Range<u64>| {
            let mut all = Distinct::default();
            numbers.for_each(|number| all.insert(Identity(number), 1024));
            all
        };
        let sum = |one: Distinct, mut other: Distinct| (other.add(&one), other.count()).1;
        assert_eq!(sum(of(0..1000), of(500..1500)), 1500);
        assert!(sum(of(0..60_000), of(40_000..100_000)).abs_diff(100_000) < 10_000);
    }
}
