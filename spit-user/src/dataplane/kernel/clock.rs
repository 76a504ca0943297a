//! A clock that starts from the wall clock and never runs backwards.
//!
//! A step back would lengthen every block and rate limit, so it is reported and not followed. A step
//! forward only ends things early, and is what a machine with no battery does soon after booting. But a
//! leap would end every call-back for good, so that is followed only once it has held for a while.

use crate::text::time_of;
use anyhow::Result;
use jiff::Timestamp;
use nix::time::{ClockId, clock_getres};
use spit_common::time::{TickClock, Time};
use std::time::{Duration, Instant};

/// A smaller difference is not a step.
const STEP: Duration = Duration::from_secs(2);
const LEAP: Duration = Duration::from_hours(1);
const LEAP_HOLDS: Duration = Duration::from_mins(15);
/// A clock that stands before 2026 has never been set.
const EARLIEST: Time = Time::from_secs(1_767_225_600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It has not been followed yet.
    Leap(Duration),
    Forward(Duration),
    Back(Duration),
}

pub struct Clock {
    began: Instant,
    origin: Time,
    /// How far the wall clock was behind when that was last reported.
    lead: Duration,
    /// Since when the wall clock has been a leap ahead.
    leapt: Option<Time>,
    tick: Duration,
}

impl Clock {
    pub fn start() -> Result<Self> {
        // The coarse clocks move once a tick.
        let tick: Duration = clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?.into();
        Ok(Self {
            began: Instant::now(),
            origin: time_of(Timestamp::now()),
            lead: Duration::ZERO,
            leapt: None,
            tick,
        })
    }

    pub fn now(&self) -> Time {
        self.origin + self.began.elapsed()
    }

    pub fn follow_wall(&mut self) -> Option<Step> {
        self.follow(time_of(Timestamp::now()))
    }

    fn follow(&mut self, wall: Time) -> Option<Step> {
        let (lag, lead) = (wall.since(self.now()), self.now().since(wall));
        let leapt: Option<Time> = self.leapt.take();
        if lag > LEAP
            && self.now() >= EARLIEST
            && leapt.is_none_or(|since| self.now() < since + LEAP_HOLDS)
        {
            self.leapt = leapt.or(Some(self.now()));
            leapt.is_none().then_some(Step::Leap(lag))
        } else if lag > STEP {
            (self.origin, self.lead) = (self.origin + lag, Duration::ZERO);
            Some(Step::Forward(lag))
        } else if lead > self.lead + STEP {
            Some(Step::Back(lead - std::mem::replace(&mut self.lead, lead)))
        } else {
            None
        }
    }

    /// Corrects the programs' clock once it is off by more than reading it can explain.
    pub fn adjust(&self, clock: &mut TickClock, ticks: u64) {
        let (now, tick) = (self.now(), self.tick.as_nanos() as u64);
        if clock.at(ticks).0.abs_diff(now.0) > 8 * tick {
            *clock = TickClock { origin: now.0.wrapping_sub(ticks.wrapping_mul(tick)), tick };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_forward_is_followed_and_a_step_back_is_reported_once() {
        let (mut clock, hour) = (Clock::start().unwrap(), Duration::from_hours(1));
        let start = clock.now();
        assert!(matches!(clock.follow(start + hour), Some(Step::Forward(_))));
        assert!(matches!(clock.follow(start), Some(Step::Back(by)) if by >= hour));
        assert_eq!(clock.follow(start + Duration::from_mins(1)), None);
        assert!(clock.now() >= start + hour);
    }

    #[test]
    fn a_leap_is_followed_only_if_it_holds() {
        let (mut clock, year) = (Clock::start().unwrap(), Duration::from_hours(365 * 24));
        clock.origin = EARLIEST;
        assert!(matches!(clock.follow(EARLIEST + year), Some(Step::Leap(_))));
        assert_eq!([clock.follow(EARLIEST + year), clock.follow(EARLIEST)], [None; 2]);
        assert!(matches!(clock.follow(EARLIEST + year), Some(Step::Leap(_))));
        clock.origin = clock.origin + LEAP_HOLDS;
        assert!(matches!(clock.follow(EARLIEST + year), Some(Step::Forward(_))));
    }
}
