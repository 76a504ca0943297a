//! The limit on a source that sends INVITEs and acknowledges nothing.
//!
//! Such a source proves nothing, so the detectors cannot judge it, and its address may be forged. It
//! is slowed and never blocked: one acknowledgement lifts the limit, and a source that has held a
//! conversation or registered a phone is exempt.

use super::Shared;
use crate::time::Time;
use bytemuck::{Pod, Zeroable};
use core::time::Duration;

/// A source may send this many INVITEs with no acknowledgement, and then one each interval.
const BURST: u32 = 500;
const BURST_INTERVAL: Duration = Duration::from_millis(10);
/// A source that ignores this many final responses in a row gets one INVITE each interval.
const IGNORED_RESPONSES: u32 = 30;
const IGNORED_INTERVAL: Duration = Duration::from_secs(10);
/// A challenge that no password follows counts as this many. Its ACK does not lift the limit.
const CHALLENGE: u32 = 3;
/// The time that the first of those responses gets to be acknowledged.
const ROUND_TRIP: Duration = Duration::from_secs(2);
/// A limited source is reported this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// A rate limit in one word: the time at which its allowance will be whole again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct RateLimiter(Time);

impl RateLimiter {
    /// Takes one from an allowance of `burst` that regains one each `interval` nanoseconds.
    #[inline(always)]
    pub fn allow(&mut self, now: Time, interval: u64, burst: u64) -> bool {
        self.allow_within(now, interval, interval.wrapping_mul(burst))
    }

    /// The same, with the allowance given as the nanoseconds that it takes to regain.
    #[inline(always)]
    pub fn allow_within(&mut self, now: Time, interval: u64, span: u64) -> bool {
        let whole_at = self.0.max(now).0.wrapping_add(interval);
        let allowed = whole_at.wrapping_sub(now.0) <= span;
        if allowed {
            self.0 = Time(whole_at);
        }
        allowed
    }
}

impl Shared<RateLimiter> {
    /// Takes one, whether it is allowed or not. Processors that do so at once all pay.
    #[inline(always)]
    pub fn take(&self, now: Time, interval: u64) {
        let old: RateLimiter = self.get();
        if old.0 >= now || !self.exchange(old, RateLimiter(Time(now.0.wrapping_add(interval)))) {
            self.increase(interval as i64);
        }
    }
}

flags! {
    /// How a source has established itself.
    Standing: u32 {
        const CONVERSED = 1;
        const AUTHENTICATED = 2;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Source {
    limiter: RateLimiter,
    reports: RateLimiter,
    first_ignored: Time,
    ignored: u32,
    standing: Standing,
}
sized!(Source, 32);

impl Source {
    /// Takes one more INVITE from its allowance, unless it is over its limit.
    #[inline(always)]
    pub fn admits(&mut self, now: Time) -> bool {
        if self.is_established() {
            true
        } else if self.ignored >= IGNORED_RESPONSES && now >= self.first_ignored + ROUND_TRIP {
            self.limiter.allow(now, IGNORED_INTERVAL.as_nanos() as u64, 1)
        } else {
            self.limiter.allow(now, BURST_INTERVAL.as_nanos() as u64, BURST.into())
        }
    }

    #[inline(always)]
    pub fn is_report_due(&mut self, now: Time) -> bool {
        self.reports.allow(now, REPORT_INTERVAL.as_nanos() as u64, 1)
    }

    /// The gateway sent it a refusal, or has had to repeat an answer.
    #[inline(always)]
    pub fn owes_acknowledgement(&mut self, now: Time, is_challenge: bool) {
        if self.ignored == 0 {
            self.first_ignored = now;
        }
        self.ignored = self.ignored.saturating_add(if is_challenge { CHALLENGE } else { 1 });
    }

    #[inline(always)]
    pub fn acknowledged(&mut self) {
        self.limiter = RateLimiter::default();
        self.ignored = 0;
    }

    #[inline(always)]
    pub const fn is_established(&self) -> bool {
        !self.standing.is_empty()
    }

    #[inline(always)]
    pub const fn has_authenticated(&self) -> bool {
        self.standing.contains(Standing::AUTHENTICATED)
    }

    #[inline(always)]
    pub fn establish(&mut self, by: Standing) {
        self.standing |= by;
    }
}
