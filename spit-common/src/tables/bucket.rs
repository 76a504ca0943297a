//! The set-associative buckets that make a table out of a plain array map.
//!
//! The verifier inlines an array lookup, so these tables cost no helper call and take no lock, where
//! an LRU hash costs both. A full bucket gives up the entry that would expire first. Calls that are
//! answered and callers that are proven are kept far longer than mere INVITEs, so a flood of those
//! churns one entry in each bucket and leaves the rest alone.

use super::Entry;
use crate::key::Key;
use crate::machine::{exchange, hide_from_optimiser, hide_from_verifier};
use crate::time::Time;
use bytemuck::{Pod, Zeroable};

pub const WAYS: usize = 4;

/// Keys and deadlines come first, so that a miss reads 64 bytes.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct Bucket<T> {
    keys: [Key; WAYS],
    until: [Time; WAYS],
    values: [T; WAYS],
}

#[expect(unsafe_code, reason = "the derive takes no generic type that is not packed")]
// SAFETY: the fields are plain. The first two fill 64 bytes, and `DEADLINE_WORDS` checks that no
// padding follows the third.
unsafe impl<T: Pod> Pod for Bucket<T> {}

impl<T: Zeroable> Bucket<T> {
    /// Where the deadlines stand, among a bucket's words.
    pub const DEADLINE_WORDS: core::ops::Range<usize> = {
        assert!(size_of::<Self>() == 16 * WAYS + size_of::<[T; WAYS]>());
        WAYS..2 * WAYS
    };

    #[inline(always)]
    fn way(&self, key: Key) -> Option<usize> {
        self.keys.iter().position(|held| *held == key)
    }

    #[inline(always)]
    fn entry(&mut self, way: usize) -> Entry<'_, T> {
        let way = hide_from_verifier(way) % WAYS;
        Entry { value: &mut self.values[way], until: &mut self.until[way] }
    }

    #[inline(always)]
    pub fn get(&mut self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        let entry = self.entry(self.way(key)?);
        (*entry.until > now).then_some(entry)
    }

    /// Fails only if another processor takes the same place at the same moment.
    #[inline(always)]
    pub fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        self.claim_and_tag(key, now, until, |_| {})
    }

    /// The same, and tells `tag` the way that a new key takes.
    #[inline(always)]
    pub fn claim_and_tag(
        &mut self,
        key: Key,
        now: Time,
        until: Time,
        tag: impl FnOnce(usize),
    ) -> Option<Entry<'_, T>> {
        let way: usize = match self.way(key) {
            Some(way) => way,
            None => self.evict(key).inspect(
                #[inline(always)]
                |way| tag(*way),
            )?,
        };
        let mut entry = self.entry(way);
        if *entry.until <= now {
            *entry.value = T::zeroed();
        }
        entry.keep(until);
        Some(entry)
    }

    #[inline(always)]
    fn evict(&mut self, key: Key) -> Option<usize> {
        // Each deadline carries its way in its lowest bits, and the least is taken with no branch.
        let mut least = u64::MAX >> 1;
        for (way, until) in self.until.iter().enumerate() {
            let excess = (until.0 >> 3 << 2 | way as u64).wrapping_sub(least);
            least = least.wrapping_add(
                excess & hide_from_optimiser(((excess as i64) >> 63) as usize) as u64,
            );
        }
        let way = hide_from_verifier(least as usize) % WAYS;
        let old = self.keys[way];
        self.until[way] = Time::NEVER;
        exchange(&mut self.keys[way].0, old.0, key.0).then_some(way)
    }

    /// The entries that have not expired.
    pub fn into_live(self, now: Time) -> impl Iterator<Item = T> {
        self.values
            .into_iter()
            .zip(self.until)
            .filter_map(move |(value, until)| (until > now).then_some(value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_short_lived_entries_takes_one_place() {
        let mut bucket = Bucket::<u64>::zeroed();
        for key in 1..=3 {
            *bucket.claim(Key(key), Time(1), Time(1000)).unwrap().value = key;
        }
        for key in 10..100 {
            assert_eq!(*bucket.claim(Key(key), Time(2), Time(50)).unwrap().value, 0);
        }
        for key in 1..=3 {
            assert_eq!(*bucket.get(Key(key), Time(3)).unwrap().value, key);
        }
    }

    #[test]
    fn an_expired_entry_is_gone_and_starts_afresh() {
        let mut bucket = Bucket::<u64>::zeroed();
        *bucket.claim(Key(1), Time(1), Time(10)).unwrap().value = 7;
        assert!(bucket.get(Key(1), Time(10)).is_none());
        assert_eq!(*bucket.claim(Key(1), Time(10), Time(20)).unwrap().value, 0);
    }
}
