//! Instants, which are always passed in and never read here.

use bytemuck::{Pod, Zeroable};
use core::ops::{Add, Sub};
use core::time::Duration;

/// Nanoseconds since 1970. The daemon's clock starts from the wall clock and never steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[repr(transparent)]
pub struct Time(pub u64);

impl Time {
    /// A deadline that has always passed.
    pub const NEVER: Self = Self(0);
    /// A deadline that never passes.
    pub const FOREVER: Self = Self(u64::MAX);

    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1_000_000_000))
    }

    pub const fn as_secs(self) -> u64 {
        self.0 / 1_000_000_000
    }

    /// The time from `earlier` to `self`, or zero.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline(always)]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanoseconds(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    #[inline(always)]
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanoseconds(span)))
    }
}

#[inline(always)]
fn nanoseconds(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

/// Turns the kernel's tick count into a [`Time`].
///
/// The verifier compiles `bpf_jiffies64` to one load, where every other clock is a call. A tick
/// of 1 to 10 ms is fine enough for telephone calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct TickClock {
    /// The time at tick zero.
    pub origin: u64,
    /// Nanoseconds per tick. Zero stops the clock at `origin`.
    pub tick: u64,
}

impl TickClock {
    #[inline(always)]
    pub const fn at(self, ticks: u64) -> Time {
        Time(self.origin.wrapping_add(ticks.wrapping_mul(self.tick)))
    }
}
