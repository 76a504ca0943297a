//! The signs of a dialer in some calls. Each is one definition.
//!
//! A sign's weight is the logarithm of a likelihood ratio, so a few calls weigh little however they look.

use super::figures::SHORT;
use crate::entropy::{BIN_SECONDS, BINS};
use crate::words::span;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A limit is at least this far above what is usual for the source, and never above this.
const ABOVE_USUAL: f32 = 0.1;
const HIGHEST_LIMIT: f32 = 0.98;
/// The past counts from so many calls on, and follows about so many.
const FEWEST_PAST: f32 = 100.0;
const MEMORY: f32 = 2000.0;
/// How much an honest source's mean logarithm of talk, and of the gap between calls, varies from hour to hour.
const DRIFT: [f32; 2] = [0.25, 1.5];
/// The same from call to call.
const SPREAD: [f32; 2] = [1.3, 1.3];
/// Conversations' lengths have an entropy of 2 or more, and even couriers' about 1.
const LOWEST_ENTROPY: f32 = 0.7;

/// A call that is over.
#[derive(Clone, Copy)]
pub struct Ended {
    /// `None` if it was not answered.
    pub talk: Option<f32>,
    /// Whether its callee hung up, if that is known.
    pub ended_by_callee: Option<bool>,
    /// The logarithm of the seconds since the call before it ended.
    pub log_gap: f32,
}

/// A share of calls that is too high.
pub struct Share {
    /// The most that an honest source has: of any of its calls, and of those with a new caller ID.
    limits: [f32; 2],
    /// Whether a call counts against the source. `None` if the share is not about such calls.
    holds: fn(&Ended) -> Option<bool>,
    /// A source that sends notifications has this share too.
    is_like_notifications: bool,
    of: &'static str,
    what: &'static str,
}

/// Carriers allow 15% to 20% of short calls, but honest offices have 16%. They take a route for a
/// dialer's if 90% last under a minute, but so do a courier's, which come from the same few numbers.
const SHARES: [Share; 5] = [
    Share {
        limits: [0.3, 0.3],
        holds: |call| call.talk.map(|talk| talk <= SHORT.as_secs_f32()),
        is_like_notifications: true,
        of: "answered calls",
        what: "lasted 6 s or less",
    },
    Share {
        limits: [0.65, 0.5],
        holds: |call| call.talk.map(|talk| talk < 20.0),
        is_like_notifications: true,
        of: "answered calls",
        what: "lasted under 20 s",
    },
    Share {
        limits: [1.0, 0.75],
        holds: |call| call.talk.map(|talk| talk < 60.0),
        is_like_notifications: true,
        of: "answered calls",
        what: "lasted under a minute",
    },
    // In conversations, each side hangs up about half of the time.
    Share {
        limits: [1.0, 0.6],
        holds: |call| Some(call.ended_by_callee? & (call.talk? < 60.0)),
        is_like_notifications: true,
        of: "answered calls",
        what: "were ended by their callee within a minute",
    },
    Share {
        limits: [0.8, 0.75],
        holds: |call| Some(call.talk.is_none()),
        is_like_notifications: false,
        of: "calls",
        what: "were not answered",
    },
];

/// A mean that follows the latest values.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Usual {
    mean: f32,
    calls: f32,
}

impl Usual {
    fn add(&mut self, value: f32) {
        self.calls = (self.calls + 1.0).min(MEMORY);
        self.mean += (value - self.mean) / self.calls;
    }

    fn known(self) -> Option<f32> {
        (self.calls >= FEWEST_PAST).then_some(self.mean)
    }
}

/// What a source's calls are usually like. The JSON of this is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Past {
    shares: [Usual; SHARES.len()],
    log_talk: Usual,
    log_gap: Usual,
}

impl Past {
    pub fn is_empty(&self) -> bool {
        self.log_gap.calls == 0.0
    }

    pub fn is_known(&self) -> bool {
        self.log_gap.known().is_some()
    }

    pub fn add(&mut self, call: &Ended) {
        for (usual, share) in self.shares.iter_mut().zip(&SHARES) {
            (share.holds)(call).into_iter().for_each(|holds| usual.add(holds.into()));
        }
        call.talk.into_iter().for_each(|talk| self.log_talk.add(talk.max(1.0).ln()));
        self.log_gap.add(call.log_gap);
    }
}

/// Some of a source's latest calls.
pub struct Window<'a> {
    pub calls: &'a [Ended],
    /// How many more calls are under way than when the first of these ended. Short calls end first, so
    /// these count as long ones.
    pub still_talking: usize,
    pub past: &'a Past,
    pub has_new_caller_ids: bool,
    pub may_be_notifications: bool,
}

/// What a sign has seen. A dialer shows signs every few calls, and only an alert puts one into words.
#[derive(Clone, Copy)]
pub enum Seen {
    Share {
        share: &'static Share,
        calls: usize,
        seen: f32,
        usual: Option<f32>,
        fixed: f32,
    },
    /// `log_talk` is now and before, and `pace` is how many times as fast the calls come.
    Distance {
        calls: f32,
        log_talk: [f32; 2],
        pace: f32,
    },
    /// `alike` of the calls lasted `from` so many seconds, or a little more.
    Entropy {
        calls: f32,
        alike: f32,
        from: u64,
    },
}

impl Seen {
    /// `which` says which calls they are, such as " to +291".
    pub fn words(self, which: &str) -> String {
        match self {
            Self::Share { share: Share { of, what, .. }, calls, seen, usual, fixed } => {
                let against = match usual {
                    Some(usual) => format!("against {:.0}% before", 100.0 * usual),
                    None => format!("where at most {:.0}% is usual", 100.0 * fixed),
                };
                format!("{:.0}% of the last {calls} {of}{which} {what}, {against}", 100.0 * seen)
            }
            Self::Distance { calls, log_talk, pace } => {
                let [now, before] = log_talk.map(|log| span(Duration::from_secs_f32(log.exp())));
                let faster = if pace >= 2.0 {
                    format!(", and came {pace:.0} times as fast")
                } else {
                    String::new()
                };
                format!(
                    "the last {calls} answered calls{which} typically lasted {now}, against {before} before{faster}"
                )
            }
            Self::Entropy { calls, alike, from } => {
                let (share, to) = (100.0 * alike / calls, from + BIN_SECONDS);
                format!(
                    "{share:.0}% of the last {calls} answered calls{which} lasted from {from} to {to} s, as one recording would"
                )
            }
        }
    }
}

/// The weight of a sign, and what it has seen. One that weighs less than `least` is not given.
type Weighed = (f32, Seen);

fn divergence(share: f32, limit: f32) -> f32 {
    let part =
        |seen: f32, allowed: f32| if seen > 0.0 { seen * (seen / allowed).ln() } else { 0.0 };
    part(share, limit) + part(1.0 - share, 1.0 - limit)
}

impl Window<'_> {
    fn share(&self, share: &'static Share, usual: Option<f32>, least: f32) -> Option<Weighed> {
        let fixed: f32 = share.limits[usize::from(self.has_new_caller_ids)];
        if fixed >= 1.0 || self.may_be_notifications && share.is_like_notifications {
            return None;
        }
        let limit = usual.map_or(fixed, |usual| (usual + ABOVE_USUAL).clamp(fixed, HIGHEST_LIMIT));
        let counted = self.calls.iter().filter_map(share.holds);
        let (held, all) = counted.fold((0, self.still_talking), |(held, all), holds| {
            (held + usize::from(holds), all + 1)
        });
        let seen = held as f32 / all.max(1) as f32;
        let weight = all as f32 * divergence(seen, limit);
        (seen > limit && weight >= least)
            .then_some((weight, Seen::Share { share, calls: all, seen, usual, fixed }))
    }

    /// The Mahalanobis distance from the source's own past, counting only what is shorter and faster.
    fn distance(&self, least: f32) -> Option<Weighed> {
        let usual = [self.past.log_talk.known()?, self.past.log_gap.known()?];
        let talks = self.calls.iter().filter_map(|call| Some(call.talk?.max(1.0).ln()));
        let talks = talks.chain(std::iter::repeat_n(usual[0] + SPREAD[0], self.still_talking));
        let sum = |(sum, count): (f32, f32), value: f32| (sum + value, count + 1.0);
        let sums = [
            talks.fold((0.0, 0.0), sum),
            self.calls.iter().map(|call| call.log_gap).fold((0.0, 0.0), sum),
        ];
        let means = sums.map(|(sum, count)| sum / count.max(1.0));
        let [talk, gap] = [0, 1].map(|at| {
            let variance = DRIFT[at].powi(2) + SPREAD[at].powi(2) / sums[at].1;
            (usual[at] - means[at]).max(0.0).powi(2) / variance / 2.0
        });
        // A busy hour is only faster, and a shift to shorter conversations leaves them over half a minute.
        let weight = talk + gap.min(talk / 2.0);
        (weight >= least && means[0].exp() < 30.0).then(|| {
            let pace: f32 = (usual[1] - means[1]).exp();
            (weight, Seen::Distance { calls: sums[0].1, log_talk: [means[0], usual[0]], pace })
        })
    }

    /// Recordings that are heard out all last equally long.
    fn entropy(&self, least: f32) -> Option<Weighed> {
        let mut bins: [f32; BINS] = [0.0; BINS];
        for talk in self.calls.iter().filter_map(|call| call.talk) {
            bins[((talk as u64 / BIN_SECONDS) as usize).min(BINS - 2)] += 1.0;
        }
        bins[BINS - 1] = self.still_talking as f32;
        let all: f32 = bins.iter().sum();
        let entropy: f32 = bins
            .iter()
            .filter(|count| **count > 0.0)
            .map(|count| count / all * (all / count).ln())
            .sum();
        let (bin, most) =
            bins[..BINS - 1].iter().copied().enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let from: u64 = bin as u64 * BIN_SECONDS;
        let is_usual = self
            .past
            .log_talk
            .known()
            .is_some_and(|usual| (usual.exp() - from as f32).abs() < 2.0 * BIN_SECONDS as f32);
        let weight = all * (LOWEST_ENTROPY - entropy) / 2.0;
        (weight >= least && !is_usual && most > all / 2.0)
            .then_some((weight, Seen::Entropy { calls: all, alike: most, from }))
    }

    /// The weightiest sign, if any weighs `least`.
    pub fn strongest_sign(&self, least: f32) -> Option<Weighed> {
        let shares = SHARES
            .iter()
            .zip(self.past.shares)
            .map(|(share, usual)| self.share(share, usual.known(), least));
        let others =
            (!self.may_be_notifications).then(|| [self.distance(least), self.entropy(least)]);
        shares.chain(others.into_iter().flatten()).flatten().max_by(|a, b| a.0.total_cmp(&b.0))
    }
}
