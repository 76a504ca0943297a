//! What the daemon tells the classifier. It changes in place while packets flow.

use crate::exemption::ExemptionBuckets;
use crate::grounds::Grounds;
use crate::key::Secret;
use crate::machine::hide_from_optimiser;
use crate::number::{DialPlan, HomeLines, NumberLengths};
use crate::patterns::Patterns;
use crate::policies::Policies;
use crate::sip::Template;
use crate::tables::RuleArray;
use crate::time::{TickClock, Time};
use crate::treatment::{Policy, Response, Treatment};
use bytemuck::{Pod, Zeroable};
use core::ops::RangeInclusive;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub clock: TickClock,
    /// The daemon keeps moving this on. Past it, nothing is held back for the daemon.
    pub heartbeat_until: Time,
    /// The site's own.
    pub policy: Policy,
    /// The least time between answers on one processor, in nanoseconds.
    pub answer_interval: u64,
    /// Grows with each change to a rule.
    pub rule_edits: u64,
    pub rule_array: RuleArray,
    /// The grounds that make a call suspect.
    pub suspect_on: Grounds,
    /// The words of the rule filter that are in use, less one.
    pub filter_mask: u32,
    pub options: Options,
    _padding: u32,
    pub exemption_buckets: ExemptionBuckets,
    pub policies: Policies,
    pub templates: [Template; Response::SLOTS],
    pub plan: DialPlan,
    pub secret: Secret,
    pub ports: Ports,
    pub number_lengths: NumberLengths,
    pub home_lines: HomeLines,
    pub patterns: Patterns,
}

impl Settings {
    /// Whether any policy gives strangers a treatment that is not among these.
    #[inline(always)]
    const fn strangers_get_other_than(&self, treatments: u64) -> bool {
        (self.policy.strangers.bit() | self.policies.strangers) & !treatments != 0
    }

    #[inline(always)]
    pub const fn treats_strangers(&self) -> bool {
        self.strangers_get_other_than(Treatment::PASS.bit())
    }

    /// Whether some strangers wait in the daemon.
    #[inline(always)]
    pub const fn screens_strangers(&self) -> bool {
        self.strangers_get_other_than(Treatment::PASS.bit() | Treatment::CHALLENGE.bit())
    }

    #[inline(always)]
    pub const fn validates_strangers(&self) -> bool {
        self.strangers_get_other_than(!(Treatment::VALIDATE.bit() | Treatment::CALL_ME_BACK.bit()))
    }
}

flags! {
    Options: u32 {
        /// Decide and report, but stop nothing.
        const OBSERVE = 1;
        const LIMIT_FLOODS = 2;
        /// Give the names of callees too. Their hashes mean nothing to another gateway.
        const NAME_CALLEES = 4;
        /// An emergency call opens the whole site, and not only its caller's numbers.
        const SITE_WINDOW = 8;
        const HAS_TRAPS = 16;
        /// Only trunks, the site's own phones and the sources that the operator names get an answer.
        const ANSWER_NAMED_ONLY = 32;
        /// The NIC may have taken a VLAN tag off the request, which only the daemon can put back.
        const DAEMON_ANSWERS = 64;
        /// The daemon is judging a call that the kernel has handed over.
        const TAKES_HELD = 128;
        /// Some customer is known by its account, so the daemon wants to see who gives a password.
        const HAS_ACCOUNTS = 256;
        /// The daemon verifies signatures, whoever sends them.
        const VERIFIES = 512;
        /// The blocklist has, or has had, a signer.
        const LISTS_SIGNERS = 1024;
        /// All that a listed address sends to a SIP port is dropped.
        const DROPS_LISTED = 2048;
    }
}

/// The places in which the kernel notes ports that answer SIP and are not among the [`Ports`].
pub const UNWATCHED_PORTS: u32 = 64;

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
