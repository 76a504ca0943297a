//! The policies that take the site's place for some callees, trunks and hours. A set of them is a word
//! with a bit for each, in the order of the config.

use crate::identity::Identity;
use crate::key::KeyKind;
use crate::treatment::Policy;
use bytemuck::{Pod, Zeroable};

pub const MOST_POLICIES: usize = 32;
/// A rule has room for this many bits of a set, so a set is kept in two rules.
pub const HALF: usize = 16;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Policies {
    /// Those whose hours hold now. The daemon keeps this up.
    pub open: u32,
    /// Those that name no callees, and those that name no trunks.
    pub for_any_callee: u32,
    pub for_any_trunk: u32,
    /// A bit for each [`CalleeLookup`] that may find something.
    pub lookups: u32,
    /// A bit for each treatment that one of them gives strangers.
    pub strangers: u64,
    pub each: [Policy; MOST_POLICIES],
}

/// One way to look for a callee's policies, in one half of the set.
#[derive(Clone, Copy)]
pub struct CalleeLookup {
    pub half: usize,
    /// The length of a prefix, or else one of the two constants.
    pub digits: usize,
}

impl CalleeLookup {
    /// The policy that `spit policy set` has given this very callee.
    pub const ASSIGNED: usize = 0;
    /// A whole SIP address.
    pub const NAMED: usize = Identity::MAX_DIGITS;

    #[inline(always)]
    pub const fn at(bit: usize) -> Self {
        Self { half: bit / HALF % 2, digits: bit % HALF }
    }

    pub const fn bit(self) -> u32 {
        1 << (self.half * HALF + self.digits)
    }

    /// Of a callee that has been cut to its digits.
    #[inline(always)]
    pub const fn key_kind(self, callee: Identity) -> KeyKind {
        KeyKind::PoliciesOf {
            callee,
            half: self.half as u64,
            is_assigned: self.digits == Self::ASSIGNED,
        }
    }
}

const _: () = assert!(CalleeLookup::NAMED < HALF && MOST_POLICIES == 2 * HALF);
