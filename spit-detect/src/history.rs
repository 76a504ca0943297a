//! A subject's latest calls, and their summary.

use crate::sample::{Outcome, Sample, log_seconds};
use serde::{Deserialize, Serialize};
use spit_common::sip::Verstat;
use spit_common::time::Time;
use std::time::Duration;

/// Older calls are forgotten, so that a good past cannot cover for spam for long.
pub const KEPT_CALLS: usize = 40;
/// The published Mahalanobis test needs every call of its window, and gets this many.
const MOST_CALLS: usize = 500;
/// The threshold rises by this much each time that a record grows e-fold, from about this length.
const ALLOWANCE: f32 = 2.5;
const LONG_RECORD: f32 = 200.0;
/// A longer gap is a break between spells of calling, and says nothing more of their pace.
const LONGEST_GAP: Duration = Duration::from_hours(1);
/// Short calls end first. So a call still under way counts as lasting this much longer, with a
/// weight that grows to one over [`FULL_WEIGHT`].
const EXPECTED_REST: f32 = 60.0;
const FULL_WEIGHT: f32 = 40.0;
/// A timer shows in so many calls, whose gaps are within this factor of their mean, and of some seconds.
const FEWEST_ON_TIMER: usize = 10;
const JITTER: f32 = 1.4;
const SHORTEST_TIMER: f32 = 2.0;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    /// In the order in which the calls began.
    samples: Vec<Sample>,
    /// The calls that have made way for later ones.
    forgotten: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Mean {
    sum: f32,
    pub weight: f32,
}

impl Mean {
    pub fn add(&mut self, value: f32, weight: f32) {
        self.sum += value * weight;
        self.weight += weight;
    }

    pub fn value(self) -> Option<f32> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// All that the score needs of some calls.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary<'a> {
    pub samples: &'a [Sample],
    pub calls: usize,
    pub callees: usize,
    pub outcomes: [u8; Outcome::COUNT],
    /// The calls to the subject over the same time.
    pub calls_back: usize,
    pub log_duration: Mean,
    pub log_gap: Mean,
    /// Of the caller's last quarter of an hour.
    pub distance: Option<Distance>,
}

/// A Mahalanobis distance from ordinary calling.
#[derive(Clone, Copy, Debug)]
pub struct Distance {
    pub value: f32,
    pub threshold: f32,
}

impl Distance {
    pub fn is_abnormal(self) -> bool {
        self.value > self.threshold
    }
}

impl Summary<'_> {
    pub fn with_verstat<const N: usize>(&self, results: [Verstat; N]) -> [usize; N] {
        results.map(|result| self.samples.iter().filter(|sample| sample.verstat == result).count())
    }

    pub fn count(&self, outcomes: &[Outcome]) -> usize {
        outcomes.iter().map(|outcome| usize::from(self.outcomes[*outcome as usize])).sum()
    }

    /// Whether the calls begin as evenly as a timer starts them. People's gaps vary by half and more.
    pub fn is_on_timer(&self) -> bool {
        let Some(mean) = self.log_gap.value().filter(|_| self.calls >= FEWEST_ON_TIMER) else {
            return false;
        };
        // Call records give whole seconds, which makes the shortest gaps look alike.
        mean > SHORTEST_TIMER.ln()
            && self.samples[1..].iter().all(|sample| (sample.log_gap - mean).abs() < JITTER.ln())
    }

    pub fn ended(&self) -> usize {
        self.calls - self.count(&[Outcome::Talking])
    }

    pub fn answered(&self) -> usize {
        use Outcome::{Abandoned, Missed, NoSuchNumber, Unanswered};
        self.calls - self.count(&[Missed, Abandoned, NoSuchNumber, Unanswered])
    }
}

/// Says of each call whether it is the first of these to its callee.
pub fn first_to_callee(samples: &[Sample]) -> impl Iterator<Item = bool> {
    // Nearly every new callee finds its bit clear, and needs no search.
    let mut seen: [u64; 8] = [0; 8];
    samples.iter().enumerate().map(move |(index, sample)| {
        let hash = sample.callee.wrapping_mul(0x9e37_79b9) >> 23;
        let (word, bit) = (&mut seen[hash as usize / 64], 1 << (hash % 64));
        let is_clear = std::mem::replace(word, *word | bit) & bit == 0;
        is_clear || samples[..index].iter().rev().all(|earlier| earlier.callee != sample.callee)
    })
}

/// How many different parties these calls went to.
pub fn callees(samples: &[Sample]) -> usize {
    first_to_callee(samples).filter(|is_new| *is_new).count()
}

impl History {
    pub fn latest(&self, count: usize) -> &[Sample] {
        &self.samples[self.samples.len().saturating_sub(count)..]
    }

    /// The calls to the subject over its `latest` calls. It has by now been called `received` times.
    pub fn calls_back(&self, latest: usize, received: u16) -> usize {
        // Until the window is full, calls received before the first call made count too.
        let before = if self.samples.len() < latest { 0 } else { self.latest(latest)[0].received };
        usize::from(received.wrapping_sub(before)).min(KEPT_CALLS)
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    /// How far the last dozen or so calls are from being to `count` different numbers.
    pub fn callees_wanted(&self, count: usize) -> usize {
        count.saturating_sub(callees(self.latest(2 * count + 2)))
    }

    /// What a long record adds to the threshold. A busy caller is looked at through ever-new windows,
    /// and one in so many of them will look odd by chance.
    pub fn allowance(&self) -> f32 {
        ALLOWANCE * (self.forgotten as f32 / LONG_RECORD).ln_1p()
    }

    /// Whether as many calls have made way as are kept.
    pub const fn is_long(&self) -> bool {
        self.forgotten as usize >= KEPT_CALLS
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Whether `sample` tells of a call, or of a call's end, that belongs here and is not here yet.
    pub fn lacks(&self, sample: &Sample) -> bool {
        match self.samples.iter().find(|held| held.is_same_call(sample)) {
            Some(held) => held.outcome == Outcome::Talking && sample.outcome != Outcome::Talking,
            None => self.samples.len() < KEPT_CALLS || self.samples[0].started < sample.started,
        }
    }

    /// Completes the call that `sample` ends, and says whether it was here.
    pub fn finish(&mut self, sample: &Sample) -> bool {
        let is_its_start =
            |held: &&mut Sample| held.outcome == Outcome::Talking && held.is_same_call(sample);
        let held = self.samples.iter_mut().rev().find(is_its_start);
        held.map(|held| held.end_as(sample)).is_some()
    }

    /// Puts `sample` in the place of another call, if that is here.
    pub fn replace(&mut self, other: &Sample, sample: Sample) {
        if let Some(at) = self.samples.iter().position(|held| held.is_same_call(other)) {
            self.samples.remove(at);
            self.insert(sample, Time::FOREVER);
        }
    }

    /// Adds the calls that were made from another address of the same source.
    pub fn merge(&mut self, other: Self) {
        self.forgotten = self.forgotten.saturating_add(other.forgotten);
        for sample in other.samples {
            if self.lacks(&sample) {
                self.insert(sample, Time::FOREVER);
            }
        }
    }

    /// Past [`KEPT_CALLS`], only calls from `since` on are kept.
    pub fn insert(&mut self, sample: Sample, since: Time) {
        let over = |limit: usize| (self.samples.len() + 1).saturating_sub(limit);
        let old =
            self.samples.iter().take(over(KEPT_CALLS)).take_while(|held| held.started < since);
        let surplus = old.count().max(over(MOST_CALLS));
        self.samples.drain(..surplus);
        self.forgotten = self.forgotten.saturating_add(surplus as u32);
        if self.samples.len() == self.samples.capacity() {
            // Most callers call once or twice.
            self.samples.reserve_exact(self.samples.len().clamp(1, 8));
        }
        let earlier = self.samples.iter().rposition(|held| held.started <= sample.started);
        let place = earlier.map_or(0, |at| at + 1);
        self.samples.insert(place, sample);
        for index in place.max(1)..self.samples.len().min(place + 2) {
            let gap = self.samples[index].started.since(self.samples[index - 1].started);
            self.samples[index].log_gap = log_seconds(gap.min(LONGEST_GAP));
        }
    }

    /// Summarises the `latest` calls. The subject has by now been called `received` times.
    pub fn summary(&self, latest: usize, received: u16, now: Time) -> Summary<'_> {
        let samples = self.latest(latest);
        let (callees, calls_back) = (callees(samples), self.calls_back(latest, received));
        let mut summary =
            Summary { samples, calls: samples.len(), callees, calls_back, ..Summary::default() };
        for (index, sample) in samples.iter().enumerate() {
            summary.outcomes[sample.outcome as usize] += 1;
            if index > 0 {
                summary.log_gap.add(sample.log_gap, 1.0);
            }
            if let Some(log_duration) = sample.log_duration() {
                // Anyone's message is short, and a deposit already counts as one.
                summary
                    .log_duration
                    .add(log_duration, f32::from(sample.outcome != Outcome::Deposit));
            } else if let Some(so_far) = sample.seconds_so_far(now) {
                // A call whose end was missed must not count as endless.
                let expected: f32 = (so_far + EXPECTED_REST).min(600.0);
                summary.log_duration.add(expected.ln(), (so_far / FULL_WEIGHT).min(1.0));
            }
        }
        summary
    }
}
