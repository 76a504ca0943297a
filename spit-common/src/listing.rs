//! What a rule says of the caller, the source or the destination that it is about.
//!
//! The operator's entries, feeds, complaints, reports and the detectors all say it this way. The rule's
//! key is its scope, and each flag names an effect and its origin.

use crate::grounds::Grounds;
use bytemuck::{Pod, Zeroable};
use core::ops::{BitOr, Sub};

flags! {
    /// What an address or a destination is.
    Role: u16 {
        const DECLARED_TRUNK = 1 << 0;
        /// A source that behaves like a trunk.
        const INFERRED_TRUNK = 1 << 1;
        /// A trunk that the gateway itself registers to, keeps alive or sends calls to.
        const PROVIDER = 1 << 2;
        /// The operator has named it as a source that may be answered.
        const ANSWERED = 1 << 3;
        const EMERGENCY = 1 << 4;
        /// An emergency number of some region, while the site's own is not known.
        const EMERGENCY_ELSEWHERE = 1 << 5;
        /// An emergency number that only tests a line, so that nobody will ring back.
        const EMERGENCY_TEST = 1 << 6;
        const VOICEMAIL = 1 << 7;
        /// Our own redirections lead here.
        const DIVERSION = 1 << 8;
        const TRAP = 1 << 9;
        /// It carries many callers as a trunk does, but is not believed.
        const CUSTOMER = 1 << 10;
        /// A customer that may show only its own numbers. Of a prefix: it is in one of a customer's lists.
        const HAS_NUMBERS = 1 << 11;
        /// A B2BUA or a media server of the site's, whose calls were judged where they came in.
        const OWN_SERVER = 1 << 12;
        /// A trunk whose calls come from other countries.
        const ABROAD = 1 << 13;
        /// A trunk whose calls go on to other networks.
        const TRANSIT = 1 << 14;
    }
}

flags! {
    Effects: u16 {
        const ALLOWLIST = 1 << 0;
        const BLOCKLIST = 1 << 1;
        const LEARNED_BLOCK = 1 << 2;
        const REPORT_BLOCK = 1 << 3;
        const FEED_ALLOW = 1 << 4;
        const FEED_BLOCK = 1 << 5;
        const PASSED_CHALLENGE = 1 << 6;
        /// The caller has further rules, each of which holds for one callee.
        const BY_CALLEE = 1 << 7;
        /// No call may show this number.
        const DO_NOT_ORIGINATE = 1 << 8;
        /// The number or the prefix has, or has had, list entries for one callee or from one source. Of a
        /// signer: for one `origid`.
        const HAS_SCOPES = 1 << 9;
    }
}

impl Role {
    /// A trunk that the operator or the gateway has chosen is believed in what it says of its callers.
    #[inline(always)]
    pub const fn is_trusted_trunk(self) -> bool {
        self.intersects(Self::DECLARED_TRUNK.union(Self::PROVIDER))
    }

    /// Whether it carries many callers.
    #[inline(always)]
    pub const fn is_trunk(self) -> bool {
        self.is_carrier() || self.contains(Self::CUSTOMER)
    }

    #[inline(always)]
    pub const fn is_carrier(self) -> bool {
        self.intersects(Self::DECLARED_TRUNK.union(Self::PROVIDER).union(Self::INFERRED_TRUNK))
    }

    #[inline(always)]
    pub const fn is_emergency(self) -> bool {
        self.intersects(Self::EMERGENCY.union(Self::EMERGENCY_ELSEWHERE))
    }
}

impl Effects {
    /// These end at a rule's `allowed_until`, and the next at its `blocked_until`. The daemon ends the others.
    pub const TIMED_ALLOWS: Self = Self::ALLOWLIST;
    pub const TIMED_BLOCKS: Self =
        Self::BLOCKLIST.union(Self::LEARNED_BLOCK).union(Self::REPORT_BLOCK);
    pub const ALLOWS: Self = Self::ALLOWLIST.union(Self::FEED_ALLOW);
    pub const BLOCKS: Self =
        Self::TIMED_BLOCKS.union(Self::FEED_BLOCK).union(Self::DO_NOT_ORIGINATE);
    /// Those whose hits are counted.
    pub const COUNTED: Self = Self::ALLOWLIST.union(Self::BLOCKLIST).union(Self::LEARNED_BLOCK);
}

/// One word, so that the listings of all the rules that cover a call add up in one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Listing {
    pub role: Role,
    pub effects: Effects,
    pub grounds: Grounds,
}
sized!(Listing, 8);

impl Listing {
    pub const NOTHING: Self =
        Self { role: Role::empty(), effects: Effects::empty(), grounds: Grounds::empty() };

    #[inline(always)]
    pub fn intersects(self, other: Self) -> bool {
        self.word() & other.word() != 0
    }

    #[inline(always)]
    fn word(self) -> u64 {
        bytemuck::cast(self)
    }
}

impl BitOr for Listing {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        bytemuck::cast(self.word() | other.word())
    }
}

impl Sub for Listing {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        bytemuck::cast(self.word() & !other.word())
    }
}

impl From<Role> for Listing {
    #[inline(always)]
    fn from(role: Role) -> Self {
        Self { role, ..Self::NOTHING }
    }
}

impl From<Effects> for Listing {
    #[inline(always)]
    fn from(effects: Effects) -> Self {
        Self { effects, ..Self::NOTHING }
    }
}

impl From<Grounds> for Listing {
    #[inline(always)]
    fn from(grounds: Grounds) -> Self {
        Self { grounds, ..Self::NOTHING }
    }
}
