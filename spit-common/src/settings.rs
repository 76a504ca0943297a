//! What the daemon tells the classifier. It changes in place while packets flow.

use crate::address::Address;
use crate::key::Secret;
use crate::machine::hide_from_optimiser;
use crate::number::DialPlan;
use crate::reputation::{NumberLengths, Reputation};
use crate::sip::Template;
use crate::time::{TickClock, Time};
use crate::verdict::Action;
use bytemuck::{Pod, Zeroable};
use core::ops::RangeInclusive;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub clock: TickClock,
    /// The daemon keeps moving this on. Past it, nothing is held back for the daemon.
    pub heartbeat_until: Time,
    pub screening_scope: ScreeningScope,
    pub options: Options,
    /// What a blocked INVITE gets.
    pub action: Action,
    /// What it gets on a trunk.
    pub trunk_action: Action,
    /// The words of the rule filter that are in use, less one.
    pub filter_mask: u32,
    /// The least time between answers on one processor, in nanoseconds.
    pub answer_interval: u64,
    /// The grounds that make a call suspect.
    pub suspect_on: Reputation,
    _padding: [u16; 3],
    /// For a rejection, then for a diversion.
    pub templates: [Template; 2],
    pub plan: DialPlan,
    pub patterns: Patterns,
    pub secret: Secret,
    pub ports: Ports,
    pub number_lengths: NumberLengths,
}
sized!(Settings, 28_016);

flags! {
    Options: u16 {
        /// Decide and report, but stop nothing.
        const OBSERVE = 1;
        const LIMIT_FLOODS = 2;
        /// Give the names of callees too. Their hashes mean nothing to another gateway.
        const NAME_CALLEES = 4;
        /// A suspect's call waits for the daemon.
        const HOLD_SUSPECTS = 8;
    }
}

codes! {
    /// Whose new calls are held for the daemon.
    ScreeningScope: u64 {
        NOBODY = 0,
        STRANGERS = 1,
        /// Also the callers that the daemon has vouched for.
        OUTSIDERS = 2,
    }
}

/// The SIP ports, and the media ports that are guarded.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ports {
    first_media: u32,
    media_count: u32,
    set: [u8; 8192],
}

impl Ports {
    #[inline(always)]
    pub fn contains(&self, port: u16) -> bool {
        // The verifier of 6.1 knows no bounds for a value whose bytes were swapped.
        self.set[hide_from_optimiser(usize::from(port) / 8) % self.set.len()] >> (port % 8) & 1 != 0
    }

    #[inline(always)]
    pub const fn guards_media(&self) -> bool {
        self.media_count != 0
    }

    #[inline(always)]
    pub const fn is_media(&self, port: u16) -> bool {
        (port as u32).wrapping_sub(self.first_media) < self.media_count
    }

    #[must_use]
    pub fn with_media(self, ports: RangeInclusive<u16>) -> Self {
        let (first_media, media_count): (u32, u32) = ((*ports.start()).into(), ports.len() as u32);
        Self { first_media, media_count, ..self }
    }
}

impl FromIterator<u16> for Ports {
    fn from_iter<I: IntoIterator<Item = u16>>(ports: I) -> Self {
        let mut all: Self = Self::zeroed();
        for port in ports {
            all.set[usize::from(port / 8)] |= 1 << (port % 8);
        }
        all
    }
}

/// Rules out most traffic by its ports. It stands apart from the [`Settings`], where a program reads
/// it with no lookup. Zero rules out nothing.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PortFilter {
    /// The bits on which all SIP ports agree, and what those are: twice over, in network order.
    agreed: u32,
    pattern: u32,
}

impl PortFilter {
    pub const NOTHING: Self = Self { agreed: 0, pattern: 0 };

    pub fn of(ports: &Ports) -> Self {
        if ports.guards_media() {
            return Self::NOTHING;
        }
        let (ones, zeros): (u16, u16) = (0..=u16::MAX)
            .filter(|port| ports.contains(*port))
            .fold((!0, !0), |(ones, zeros), port: u16| (ones & port, zeros & !port));
        let twice = |bits: u16| u32::from(bits.to_be()) * 0x1_0001;
        Self { agreed: twice(ones | zeros), pattern: twice(ones) }
    }

    /// True only if neither of two ports, as they are in a packet, is a SIP port. With a single SIP
    /// port it is true of all others.
    #[inline(always)]
    pub const fn rules_out(self, both: [u8; 4]) -> bool {
        let differences = (u32::from_ne_bytes(both) ^ self.pattern) & self.agreed;
        differences & 0xffff != 0 && differences >> 16 != 0
    }
}

/// The shapes of list entry that exist. The classifier looks for no other, so an operator pays only
/// for the kinds of entry in use.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Patterns {
    /// Bit `n` is set if a number prefix of `n` digits is listed.
    pub prefix_lengths: u32,
    /// Non-zero if a domain is listed.
    pub domains: u32,
    /// For IPv6, then for IPv4.
    pub ranges: [RangeLengths; 2],
}

/// Every IPv4 prefix length, and as many for IPv6. An entry with one more is refused.
pub const MAX_RANGE_LENGTHS: usize = 33;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct RangeLengths {
    pub count: u64,
    pub masks: [Address; MAX_RANGE_LENGTHS],
    pub lengths: [u8; MAX_RANGE_LENGTHS],
    _padding: [u8; 7],
}

impl RangeLengths {
    /// Adds a prefix length of 0 to 128, and says whether there was room.
    pub fn add(&mut self, length: u8) -> bool {
        let count = self.count as usize;
        if self.lengths[..count].contains(&length) {
            return true;
        }
        if count == MAX_RANGE_LENGTHS {
            return false;
        }
        self.masks[count] = Address::mask(length);
        self.lengths[count] = length;
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::Release);
        self.count += 1;
        true
    }
}
