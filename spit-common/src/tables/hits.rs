//! Counts the hits of a flooded rule with no write to memory that processors share.

use crate::key::Key;
use bytemuck::{Pod, Zeroable};

/// The hits of one rule on one processor, until the daemon adds them to the rule.
///
/// The processor writes `key` and `hits`, and the daemon `collected`. The key changes only while
/// nothing waits to be collected, so neither needs a lock.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct PendingHits {
    pub hits: u64,
    pub key: Key,
    pub collected: u64,
}

/// One processor's, which fill whole cache lines.
pub type ProcessorHits = [PendingHits; 8];

impl PendingHits {
    /// Counts a hit if the last one here was the same rule's. Otherwise the rule has to count it.
    #[inline(always)]
    pub fn count(all: &mut ProcessorHits, key: Key) -> bool {
        let place = &mut all[key.among(8) as usize % 8];
        if place.key == key {
            place.hits = place.hits.wrapping_add(1);
            return true;
        } else if place.hits == place.collected {
            place.key = key;
        }
        false
    }
}
