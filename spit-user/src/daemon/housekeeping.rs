//! Which of the daemon's periodic jobs are due, and the last hour's rates for the web page.

use crate::api::control::replies::Moment;
use crate::text::timestamp;
use spit_common::packet::Direction;
use spit_common::time::Time;
use spit_common::verdict::{PacketStats, Reason, Verdict};
use spit_detect::EntropyReading;
use std::collections::VecDeque;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
/// The web page shows an hour, in stretches of this length.
const MOMENT: Duration = Duration::from_secs(10);
const MOMENTS: usize = 360;
/// Evidence is saved this often, or less if that would take over half a percent of the time.
const EVIDENCE_EVERY: Duration = Duration::from_secs(10);
const BASELINE_EVERY: Duration = Duration::from_hours(1);
/// Finding expired entries reads both lists.
const SWEEP_EVERY: Duration = Duration::from_mins(5);

/// These read the whole table of calls, and must come before a ringing call has left it.
const CHECKS_EVERY: Duration = Duration::from_mins(2);

/// When a job is next due.
pub struct Due {
    time: Time,
    period: Duration,
}

impl Due {
    pub fn has_come(&mut self, now: Time) -> bool {
        let come = now >= self.time;
        if come {
            self.time = now + self.period;
        }
        come
    }
}

pub struct Housekeeping {
    pub started: Time,
    pub moments: VecDeque<Moment>,
    pub second: Due,
    pub moment: Due,
    pub evidence: Due,
    pub baseline: Due,
    pub sweep: Due,
    pub checks: Due,
    /// The time, the calls admitted and the INVITEs stopped, at the last moment.
    last_counts: Option<(Time, [u64; 2])>,
}

fn admitted_and_stopped(stats: &mut PacketStats) -> [u64; 2] {
    let admitting = [
        Reason::NEW_CALL,
        Reason::EMERGENCY,
        Reason::EMERGENCY_CALL_BACK,
        Reason::CALL_BACK,
        Reason::ALLOWLIST,
        Reason::INTERNAL,
    ];
    let mut sum = |counts: &dyn Fn(Reason) -> bool| {
        let verdicts = Verdict::all().filter(|verdict| counts(verdict.reason));
        verdicts.map(|verdict| *stats.packets(Direction::In, verdict)).sum()
    };
    [sum(&|reason| admitting.contains(&reason)), sum(&Reason::is_block)]
}

impl Housekeeping {
    pub fn new(now: Time) -> Self {
        let at_once = |period: Duration| Due { time: now, period };
        let later = |period: Duration| Due { time: now + period, period };
        Self {
            started: now,
            moments: VecDeque::new(),
            second: at_once(SECOND),
            moment: at_once(MOMENT),
            evidence: later(EVIDENCE_EVERY),
            baseline: later(BASELINE_EVERY),
            sweep: at_once(SWEEP_EVERY),
            checks: at_once(CHECKS_EVERY),
            last_counts: None,
        }
    }

    pub fn note_evidence_saved(&mut self, took: Duration, now: Time) {
        self.evidence.time = now + EVIDENCE_EVERY.max(200 * took);
    }

    /// `all_stats` are the kernel's and the slow path's.
    pub fn note_moment(
        &mut self,
        mut all_stats: [PacketStats; 2],
        entropy: Option<EntropyReading>,
        now: Time,
    ) {
        let [kernel, daemon] = all_stats.each_mut().map(admitted_and_stopped);
        let counts = [kernel[0] + daemon[0], kernel[1] + daemon[1]];
        if let Some((then, before)) = self.last_counts.replace((now, counts)) {
            let rate = |at: usize| {
                counts[at].saturating_sub(before[at]) as f64 * 60.0 / now.since(then).as_secs_f64()
            };
            if self.moments.len() == MOMENTS {
                self.moments.pop_front();
            }
            self.moments.push_back(Moment {
                time: timestamp(now),
                calls_per_minute: rate(0),
                stopped_per_minute: rate(1),
                entropy,
            });
        }
    }
}
