//! A declared trunk or customer: its limits, and how many calls it has sent. All processors share one.

use super::{AllShared, RateLimiter, Shared};
use crate::time::Time;
use bytemuck::{Pod, Zeroable};

/// The length of the array of peers. Its first place stands for none.
pub const PEER_PLACES: u32 = 16_384;

const SECOND: u64 = 1_000_000_000;
/// A customer that is slowed gets ten calls a minute.
const SLOWED_INTERVAL: u64 = 6 * SECOND;

/// Zero is no limit.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Limits {
    /// The nanoseconds that it takes to regain one call.
    pub interval: u64,
    pub suspended_until: Time,
    pub slowed_until: Time,
    pub at_once: u32,
    /// Bit `n` is set if it has a prefix of `n` digits among its own numbers, and among those that are barred.
    pub own_lengths: u16,
    pub barred_lengths: u16,
    /// The [policies](crate::policies) that name it.
    pub policies: u32,
    pub _padding: u32,
}

impl Limits {
    #[inline(always)]
    pub fn interval_at(&self, now: Time) -> u64 {
        if self.slowed_until > now { self.interval.max(SLOWED_INTERVAL) } else { self.interval }
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Peer {
    pub limits: Shared<Limits>,
    limiter: Shared<RateLimiter>,
    /// Counted only under a limit. The daemon corrects it each second, since not every call's end is seen.
    pub under_way: Shared<i64>,
    /// New calls since the daemon last took them.
    pub passed: Shared<i64>,
    pub suspect: Shared<i64>,
    pub stopped: Shared<i64>,
}
sized!(Peer, 80);

#[expect(unsafe_code, reason = "the trait has no derive")]
// SAFETY: see the fields.
unsafe impl AllShared for Peer {}

impl Peer {
    /// It may send a second's worth of calls at once.
    #[inline(always)]
    pub fn is_within_rate(&self, interval: u64, now: Time) -> bool {
        interval == 0 || self.limiter.get().allow_within(now, interval, interval.max(SECOND))
    }

    #[inline(always)]
    pub fn take_from_rate(&self, now: Time) {
        let interval = self.limits.get().interval_at(now);
        if interval != 0 {
            self.limiter.take(now, interval);
        }
    }

    #[inline(always)]
    pub fn count_under_way(&self, change: i64) {
        if self.limits.get().at_once != 0 {
            self.under_way.increase(change);
        }
    }
}
