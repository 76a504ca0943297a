//! Counts the hits of a flooded rule with no write to memory that processors share.

use super::{AllShared, Shared};
use crate::key::Key;
use bytemuck::Zeroable;

/// The hits of one rule on one processor, until the daemon adds them to the rule.
///
/// The processor writes `key` and `hits`, and the daemon `collected`. The key changes only while
/// nothing waits to be collected, so neither needs a lock.
#[derive(Zeroable)]
#[repr(C)]
pub struct PendingHits {
    hits: Shared<u64>,
    key: Shared<Key>,
    collected: Shared<u64>,
}

#[expect(unsafe_code, reason = "the trait has no derive")]
// SAFETY: see the fields.
unsafe impl AllShared for PendingHits {}

/// One processor's, which fill whole cache lines.
pub type ProcessorHits = [PendingHits; 8];

impl PendingHits {
    /// Counts a hit if the last one here was the same rule's. Otherwise the rule has to count it.
    #[inline(always)]
    pub fn count(all: &ProcessorHits, key: Key) -> bool {
        let place = &all[key.among(8) as usize % 8];
        let hits = place.hits.get();
        if place.key.get() == key {
            place.hits.set(hits.wrapping_add(1));
            return true;
        } else if hits == place.collected.get() {
            place.key.set(key);
        }
        false
    }

    /// Takes the hits that have not been collected.
    pub fn collect(&self) -> Option<(Key, u32)> {
        let (hits, key, collected) = (self.hits.get(), self.key.get(), self.collected.get());
        self.collected.set(hits);
        (hits != collected).then_some((key, hits.wrapping_sub(collected) as u32))
    }
}
