//! A byte of each key in a table, in an array that is small enough to stay in the processor's cache.
//!
//! Each INVITE of a flood has a new Call-ID, and so asks a new bucket whether it knows the call. The
//! tags say no in 97 cases of 100, where the bucket would have to come from memory.

use super::{Shared, WAYS};
use crate::key::Key;
use crate::word::Word;
use bytemuck::{Pod, Zeroable};

/// The tags of two buckets, since a map's values take at least eight bytes.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Tags([u8; 2 * WAYS]);

impl Tags {
    /// Where in the array a bucket's tags are.
    #[inline(always)]
    pub const fn index(bucket: u32) -> u32 {
        bucket / 2
    }

    /// The array's length.
    pub const fn count(buckets: u32) -> u32 {
        buckets.div_ceil(2)
    }

    /// A bucket of exemptions has a whole word, whose second half says whether the hash map holds any of its keys.
    #[inline(always)]
    pub const fn has_spilled(self) -> bool {
        self.0[WAYS] != 0
    }

    /// False if neither bucket has this key.
    #[inline(always)]
    pub const fn may_hold(self, key: Key) -> bool {
        Word(u64::from_le_bytes(self.0)).equal(key.0 as u8).first().is_some()
    }
}

impl Shared<Tags> {
    pub fn mark_spilled(&self, has_spilled: bool) {
        self.set_byte(WAYS, has_spilled.into());
    }

    /// Notes that a key has taken a way of a bucket. It writes one byte, and so needs no lock.
    #[inline(always)]
    pub fn tag(&self, bucket: u32, way: usize, key: Key) {
        self.set_byte(bucket as usize % 2 * WAYS + way % WAYS, key.0 as u8);
    }
}
