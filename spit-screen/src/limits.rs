//! A rate limit for each of many keys, in bounded memory.

use lru::LruCache;
use spit_common::tables::RateLimiter;
use spit_common::time::Time;
use std::hash::Hash;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

/// Past this many keys, the one that was used longest ago starts afresh.
pub const REMEMBERED: NonZeroUsize = NonZeroUsize::new(65_536).expect("it is not zero");

pub struct Limits<K> {
    paces: LruCache<K, RateLimiter>,
    began: Instant,
}

impl<K: Hash + Eq> Default for Limits<K> {
    fn default() -> Self {
        Self { paces: LruCache::sparse(REMEMBERED), began: Instant::now() }
    }
}

impl<K: Hash + Eq> Limits<K> {
    /// Takes one from an allowance of `count`, which is regained evenly over `period`.
    pub fn allow(&mut self, key: K, count: u32, period: Duration) -> bool {
        let now = Time::NEVER + self.began.elapsed();
        let interval: u64 = (period / count.max(1)).as_nanos() as u64;
        self.paces.get_or_insert_mut(key, RateLimiter::default).allow(now, interval, count.into())
    }
}
