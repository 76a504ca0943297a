//! What is said of an identity, a prefix or an address, and until when.

use super::bucket::way;
use super::{AllShared, Shared, WAYS};
use crate::key::Key;
use crate::listing::{Effects, Listing};
use crate::machine::hide_from_verifier;
use crate::time::Time;
use bytemuck::{Pod, Zeroable};
use core::mem::offset_of;

/// The classifier compares the deadlines with the time itself, so a block ends even if the daemon
/// is dead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rule {
    pub listing: Listing,
    pub allowed_until: Time,
    pub blocked_until: Time,
    /// Of a range, the number of the declared trunk that it is a part of. See [`Address::source`].
    ///
    /// [`Address::source`]: crate::address::Address::source
    pub trunk: u32,
    /// The place of that trunk, or customer, among the peers.
    pub slot: u16,
    /// Of a callee, one half of a set of [policies](crate::policies).
    pub policies: u16,
    /// The new calls that each deadline has applied to.
    pub allow_hits: u32,
    pub block_hits: u32,
}
sized!(Rule, 40);

impl Rule {
    /// Its listing, less what has expired.
    #[inline(always)]
    pub fn in_force(&self, now: Time) -> Listing {
        let ended = |until: Time, effects: Effects| {
            if until > now { Listing::NOTHING } else { effects.into() }
        };
        self.listing
            - ended(self.allowed_until, Effects::TIMED_ALLOWS)
            - ended(self.blocked_until, Effects::TIMED_BLOCKS)
    }

    /// Counts a call that these of its effects have applied to.
    #[inline(always)]
    pub const fn count_hit(&mut self, effects: Effects) {
        self.allow_hits =
            self.allow_hits.wrapping_add(effects.intersects(Effects::TIMED_ALLOWS) as u32);
        self.block_hits =
            self.block_hits.wrapping_add(effects.intersects(Effects::TIMED_BLOCKS) as u32);
    }

    /// Adds to its listing until a time. [`Time::NEVER`] takes that away again, with its hits.
    pub fn enter(&mut self, listing: Listing, until: Time) {
        let is_withdrawn = until == Time::NEVER;
        self.listing = if is_withdrawn { self.listing - listing } else { self.listing | listing };
        for (timed, deadline, hits) in [
            (Effects::TIMED_ALLOWS, &mut self.allowed_until, &mut self.allow_hits),
            (Effects::TIMED_BLOCKS, &mut self.blocked_until, &mut self.block_hits),
        ] {
            if listing.effects.intersects(timed) {
                (*deadline, *hits) = (until, if is_withdrawn { 0 } else { *hits });
            }
        }
    }
}

impl Shared<Rule> {
    /// [`Rule::count_hit`] in one atomic step.
    #[inline(always)]
    pub fn count_hit(&self, effects: Effects) {
        if effects.intersects(Effects::TIMED_ALLOWS) {
            self.add::<{ offset_of!(Rule, allow_hits) }>(1);
        }
        if effects.intersects(Effects::TIMED_BLOCKS) {
            self.add::<{ offset_of!(Rule, block_hits) }>(1);
        }
    }
}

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
#[derive(Zeroable)]
#[repr(C)]
pub struct RuleBucket {
    /// Zero is a free place.
    pub keys: [Shared<Key>; WAYS],
    pub rules: [Shared<Rule>; WAYS],
}

#[expect(unsafe_code, reason = "the trait has no derive")]
// SAFETY: see the fields.
unsafe impl AllShared for RuleBucket {}

impl RuleBucket {
    /// So many fit in a processor's own cache.
    pub const FEWEST: u32 = 4096;

    #[inline(always)]
    pub fn place(&self, key: Key) -> Option<usize> {
        way(&self.keys, key).map(|way| hide_from_verifier(way) % WAYS)
    }
}

/// The array of [`RuleBucket`]s that is in use. It is one word, so that a program never takes one array's
/// length for another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct RuleArray(u64);

impl RuleArray {
    /// The slots for larger arrays, which the daemon makes when the lists grow. It uses them by turns.
    pub const SLOTS: u32 = 2;

    /// With no `slot`, it is the array that was loaded with the programs.
    pub fn new(buckets: u32, slot: Option<u32>) -> Self {
        Self(u64::from(slot.map_or(0, |slot| slot + 1)) << 32 | u64::from(buckets))
    }

    #[inline(always)]
    pub const fn buckets(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub const fn slot(self) -> Option<u32> {
        ((self.0 >> 32) as u32).checked_sub(1)
    }
}
