//! What the operator and the detectors have said about an identity, a prefix or an address.

use super::WAYS;
use crate::key::Key;
use crate::machine::hide_from_verifier;
use crate::reputation::Reputation;
use crate::time::Time;
use bytemuck::{Pod, Zeroable};

flags! {
    /// What an address or a destination is.
    Role: u16 {
        const DECLARED_TRUNK = 1;
        /// A source that behaves like a trunk.
        const INFERRED_TRUNK = 2;
        const EMERGENCY = 4;
        const VOICEMAIL = 8;
        /// Our own redirections lead here.
        const DIVERSION = 16;
        /// A trunk that the gateway itself registers to, keeps alive or sends calls to.
        const PROVIDER = 32;
        /// An emergency number of some region, while the site's own is not known.
        const EMERGENCY_ELSEWHERE = 64;
        /// A feed allows it, which counts unless the operator blocks it.
        const FEED_ALLOWS = 128;
        /// The operator has named it as a source that may be answered.
        const ANSWERED = 256;
    }
}

/// The classifier compares the deadlines with the time itself, so a block ends even if the daemon
/// is dead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    pub allowed_until: Time,
    pub blocked_until: Time,
    pub role: Role,
    pub reputation: Reputation,
    /// Of a range, the number of the declared trunk that it is a part of. See [`Address::source`].
    ///
    /// [`Address::source`]: crate::address::Address::source
    pub trunk: u32,
    /// The new calls that each deadline has applied to.
    pub allow_hits: u32,
    pub block_hits: u32,
}
sized!(Rule, 32);

/// A key's place in the Bloom filter that stands in front of the rules.
///
/// An INVITE is checked against six rules or more, and nearly all of them do not exist. The filter
/// answers those with one load in place of a call into the hash map.
#[derive(Clone, Copy, Debug)]
pub struct FilterBits {
    pub word: u32,
    places: [u64; 2],
}

impl FilterBits {
    #[inline(always)]
    pub const fn of(key: Key, mask: u32) -> Self {
        let word = (key.0 >> 32) as u32 & mask;
        Self { word, places: [key.0 >> 26 & 63, key.0 >> 20 & 63] }
    }

    #[inline(always)]
    pub const fn are_in(self, word: u64) -> bool {
        word >> self.places[0] & word >> self.places[1] & 1 != 0
    }

    pub const fn add_to(self, word: &mut u64) {
        *word |= 1 << self.places[0] | 1 << self.places[1];
    }
}

/// A few rules in an array map, which is read with no helper call. A rule that finds its bucket full
/// goes into the hash map behind.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct RuleBucket {
    /// Zero is a free place.
    pub keys: [Key; WAYS],
    pub rules: [Rule; WAYS],
}

impl RuleBucket {
    /// So many fit in a processor's own cache.
    pub const FEWEST: u32 = 4096;

    #[inline(always)]
    pub fn place(&self, key: Key) -> Option<usize> {
        self.keys.iter().position(|held| *held == key).map(|way| hide_from_verifier(way) % WAYS)
    }
}
