//! The entropy of all callers' durations, which falls under a bulk attack (Sengar, Wang and
//! Nichols).

use crate::baseline::{Baseline, Moments};
use crate::policy::{Detectors, Policy};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub const BIN_SECONDS: u64 = 15;
/// The last holds every call of 15 minutes or more.
pub const BINS: usize = 61;

const PUBLISHED_THRESHOLD: f32 = 1.75;
/// A window of a fixed number of calls has the same bias on a quiet gateway as on a busy one.
const WINDOW_CALLS: usize = 120;
const READ_EVERY: usize = 10;
const ALARM_DEVIATIONS: f32 = 4.0;
/// An alarm ends this far above its threshold.
const HYSTERESIS: f32 = 0.1;
/// The profile follows about this many readings.
const MEMORY: f32 = 300.0;
/// The baseline counts as this many.
const BASELINE_READINGS: f32 = 30.0;
const DEVIATIONS: [f32; 2] = [0.09, 0.16];
/// Only short calls have had time to end at first, so the threshold rises over this long.
const WARM_UP: f32 = 400.0;
/// An alarm that lasts longer is the site's new normal, and is learned.
const LONGEST_ATTACK: Duration = Duration::from_hours(1);
/// An alarm that no call has confirmed for this long is over.
const LAPSE: Duration = Duration::from_mins(10);
/// Half a window that takes longer to fill is no bulk attack, but a small site's own mix of calls.
const BULK: Duration = Duration::from_mins(5);
/// The same while the hour's profile is still being learned, or while lengths vary as conversations' do. A
/// large office's busy hour stays under it.
const CLEAR_BULK: Duration = Duration::from_mins(2);
const CONVERSATIONS: f32 = 2.0;
const CONTRIBUTORS: usize = 10;
/// A caller with fewer calls is not named, but its source is.
const FEWEST_NAMED: usize = 5;
/// An alarm that comes back within this time is one episode, until it has stayed away as long.
const EPISODE_GAP: Duration = Duration::from_hours(6);
/// Screening keeps an attack out of the window. So an alarm goes on while this many more strangers are
/// refused than admitted, for each call that ends.
const STILL_REFUSING: f32 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EntropyReading {
    pub entropy: f32,
    pub threshold: f32,
    pub alarm: bool,
}

#[derive(Clone, Copy, Debug)]
struct Finished {
    time: Time,
    bin: usize,
    caller: (Identity, Address),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// The baseline that it began from.
    origin: [Moments; 24],
    /// For each hour of the day, with the readings that it rests on.
    hours: [(Moments, f32); 24],
}

/// Makes a few episodes of an alarm that comes and goes.
#[derive(Debug, Default)]
pub(crate) struct Episode {
    is_on: bool,
    has_come_back: bool,
    last_alarmed: Option<Time>,
}

impl Episode {
    /// Says so when one begins or ends.
    pub fn news(&mut self, is_alarmed: bool, now: Time) -> Option<bool> {
        let is_recent = self.last_alarmed.is_some_and(|time| now.since(time) < EPISODE_GAP);
        let is_on = is_alarmed || self.is_on && self.has_come_back && is_recent;
        if is_alarmed {
            self.has_come_back = if self.is_on { self.has_come_back } else { is_recent };
            self.last_alarmed = Some(now);
        }
        (std::mem::replace(&mut self.is_on, is_on) != is_on).then_some(is_on)
    }
}

#[derive(Debug)]
pub struct EntropyWatch {
    published: bool,
    calls: VecDeque<Finished>,
    bins: [u32; BINS],
    pub(crate) profile: Profile,
    first_call: Option<Time>,
    unread: usize,
    /// The end of the published test's window.
    window_end: Time,
    alarm_since: Option<Time>,
    /// The strangers refused less those admitted, over about one window.
    refused: f32,
    latest: Option<(Time, EntropyReading)>,
    contributors: Vec<((Identity, Address), usize)>,
}

impl EntropyWatch {
    pub fn new(policy: &Policy, baseline: &Baseline) -> Self {
        Self {
            published: policy.detectors == Detectors::Paper,
            calls: VecDeque::new(),
            bins: [0; BINS],
            profile: Profile {
                origin: baseline.entropy,
                hours: baseline.entropy.map(|moments| (moments, BASELINE_READINGS)),
            },
            first_call: None,
            unread: 0,
            window_end: Time::NEVER,
            alarm_since: None,
            refused: 0.0,
            latest: None,
            contributors: Vec::new(),
        }
    }

    pub(crate) fn restore(&mut self, profile: &Profile) {
        if profile.origin == self.profile.origin {
            self.profile = *profile;
        }
    }

    /// Closes the published test's last window, at the end of an input.
    pub(crate) fn finish(&mut self) {
        self.advance(self.window_end);
    }

    #[inline]
    pub fn latest(&self) -> Option<(Time, EntropyReading)> {
        self.latest
    }

    pub fn is_alarmed(&self) -> bool {
        self.alarm_since.is_some()
    }

    /// The callers with the most calls in the two fullest bins when the alarm began.
    pub fn contributors(&self) -> &[((Identity, Address), usize)] {
        &self.contributors
    }

    /// Takes a result on a stranger.
    pub fn note_screened(&mut self, was_refused: bool) {
        let step: f32 = if was_refused { 1.0 } else { -1.0 };
        self.refused = (self.refused + step).clamp(0.0, WINDOW_CALLS as f32);
    }

    /// Of the day, in UTC.
    pub(crate) const fn hour(time: Time) -> usize {
        (time.as_secs() / 3600 % 24) as usize
    }

    /// Takes a call that ended at `now`, and gives a reading if one is due.
    pub fn add(
        &mut self,
        now: Time,
        talk: Duration,
        caller: (Identity, Address),
    ) -> Option<EntropyReading> {
        let mut reading = self.advance(now);
        let bin = ((talk.as_secs() / BIN_SECONDS) as usize).min(BINS - 1);
        self.first_call.get_or_insert(now - talk);
        self.bins[bin] += 1;
        self.calls.push_back(Finished { time: now, bin, caller });
        if self.calls.len() > WINDOW_CALLS
            && let Some(oldest) = self.calls.pop_front()
            && !self.published
        {
            self.bins[oldest.bin] -= 1;
        }
        self.unread += 1;
        self.refused *= 1.0 - 1.0 / WINDOW_CALLS as f32;
        if !self.published && self.calls.len() == WINDOW_CALLS && self.unread >= READ_EVERY {
            reading = Some(self.read_against_profile(now));
        }
        reading
    }

    /// Lets time pass, which closes the published test's window.
    pub fn advance(&mut self, now: Time) -> Option<EntropyReading> {
        let mut reading: Option<EntropyReading> = None;
        if self.published && now >= self.window_end {
            if self.unread > 0 {
                reading = Some(self.read(self.window_end, PUBLISHED_THRESHOLD, 0.0));
            }
            let length: u64 = match Self::hour(now) {
                0..9 => 1800,
                9..18 => 60,
                _ => 900,
            };
            self.window_end = Time::from_secs((now.as_secs() / length + 1) * length);
            self.bins = [0; BINS];
            self.calls.clear();
        }
        if self.latest.is_some_and(|(time, _)| now.since(time) > LAPSE) {
            self.alarm_since = None;
        }
        reading
    }

    fn read_against_profile(&mut self, now: Time) -> EntropyReading {
        let hour = Self::hour(now);
        let (usual, readings) = self.profile.hours[hour];
        let deviation = usual.deviation.clamp(DEVIATIONS[0], DEVIATIONS[1]);
        let warmth: f32 =
            (now.since(self.first_call.unwrap_or(now)).as_secs_f32() / WARM_UP).min(1.0);
        let threshold = (usual.mean - ALARM_DEVIATIONS * deviation) * warmth.sqrt();
        let reading = self.read(now, threshold, HYSTERESIS);
        if warmth >= 1.0 && self.alarm_since.is_none_or(|since| now.since(since) > LONGEST_ATTACK) {
            // The readings on the way down to an alarm must not drag the profile after them.
            let step = (reading.entropy - usual.mean).clamp(-2.5 * deviation, 2.5 * deviation);
            let variance = usual.deviation.powi(2);
            let learned = Moments {
                mean: usual.mean + step / readings,
                deviation: (variance + (step * step - variance) / readings).sqrt(),
            };
            self.profile.hours[hour] = (learned, (readings + 1.0).min(MEMORY));
        }
        reading
    }

    fn read(&mut self, now: Time, threshold: f32, hysteresis: f32) -> EntropyReading {
        let total = self.bins.iter().sum::<u32>() as f32;
        let shares =
            self.bins.iter().filter(|count| **count > 0).map(|count| *count as f32 / total);
        let entropy: f32 = shares.map(|share| share * share.recip().ln()).sum();
        let is_hidden = self.refused > STILL_REFUSING * WINDOW_CALLS as f32
            && self.alarm_since.is_some_and(|since| now.since(since) < LONGEST_ATTACK);
        let (_, readings) = self.profile.hours[Self::hour(now)];
        let bulk = if readings < MEMORY || entropy >= CONVERSATIONS { CLEAR_BULK } else { BULK };
        let is_bulk = self.published
            || self.is_alarmed()
            || self.calls.get(WINDOW_CALLS / 2).is_some_and(|call| now.since(call.time) < bulk);
        let alarm = is_hidden
            || is_bulk && entropy < threshold + if self.is_alarmed() { hysteresis } else { 0.0 };
        if alarm && !self.is_alarmed() {
            self.name_contributors();
        }
        self.alarm_since = alarm.then(|| self.alarm_since.unwrap_or(now));
        let reading = EntropyReading { entropy, threshold, alarm };
        (self.unread, self.latest) = (0, Some((now, reading)));
        reading
    }

    fn name_contributors(&mut self) {
        let mut counts = self.bins;
        counts.sort_unstable();
        let mut calls: BTreeMap<(Identity, Address), usize> = BTreeMap::new();
        for call in self.calls.iter().filter(|call| self.bins[call.bin] >= counts[BINS - 2]) {
            *calls.entry(call.caller).or_default() += 1;
        }
        let mut named: BTreeMap<(Identity, Address), usize> = BTreeMap::new();
        for ((caller, source), count) in calls {
            let is_named = count >= FEWEST_NAMED || self.published;
            *named.entry((if is_named { caller } else { Identity::NONE }, source)).or_default() +=
                count;
        }
        self.contributors = named.into_iter().collect();
        self.contributors.sort_by_key(|(_, calls)| std::cmp::Reverse(*calls));
        self.contributors.truncate(CONTRIBUTORS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_site_needs_more_than_an_offices_busy_hour_to_raise_the_alarm() {
        let alarms = |seconds_apart: u64| {
            let mut watch = EntropyWatch::new(&Policy::default(), &Baseline::default());
            (0..600).any(|call| {
                let now = Time::from_secs(1_800_000_000 + call * seconds_apart);
                watch.add(now, Duration::from_secs(5), Default::default());
                watch.is_alarmed()
            })
        };
        assert_eq!([alarms(3), alarms(1)], [false, true]);
    }
}
