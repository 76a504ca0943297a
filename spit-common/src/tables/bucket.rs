//! The set-associative buckets that make a table out of a plain array map.
//!
//! The verifier inlines an array lookup, so these tables cost no helper call and take no lock, where
//! an LRU hash costs both. A full bucket gives up the entry that would expire first. Calls that are
//! answered and callers that are proven are kept far longer than mere INVITEs, so a flood of those
//! churns one entry in each bucket and leaves the rest alone.

use super::Entry;
use crate::key::Key;
use crate::machine::{exchange, opaque};
use crate::time::Time;
use bytemuck::Zeroable;

pub const WAYS: usize = 4;

/// Keys and deadlines come first, so that a miss reads 64 bytes.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct Bucket<T> {
    keys: [Key; WAYS],
    until: [Time; WAYS],
    values: [T; WAYS],
}

impl<T: Zeroable> Bucket<T> {
    #[inline(always)]
    fn way(&self, key: Key) -> Option<usize> {
        self.keys.iter().position(|held: &Key| *held == key).map(opaque)
    }

    #[inline(always)]
    fn entry(&mut self, way: usize) -> Entry<'_, T> {
        // The verifier cannot tell that this zero is one. Seeing four constant offsets, it would
        // walk whatever uses the entry four times.
        let zero: usize = opaque(self.keys[0].0 as usize) ^ opaque(self.keys[0].0 as usize);
        let way: usize = (way ^ zero) % WAYS;
        Entry { value: &mut self.values[way], until: &mut self.until[way] }
    }

    #[inline(always)]
    pub fn get(&mut self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        let entry: Entry<'_, T> = self.entry(self.way(key)?);
        (*entry.until > now).then_some(entry)
    }

    /// Fails only if another processor takes the same place at the same moment.
    #[inline(always)]
    pub fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        let way: usize = match self.way(key) {
            Some(way) => way,
            None => self.evict(key)?,
        };
        let mut entry: Entry<'_, T> = self.entry(way);
        if *entry.until <= now {
            *entry.value = T::zeroed();
        }
        entry.keep(until);
        Some(entry)
    }

    #[inline(always)]
    fn evict(&mut self, key: Key) -> Option<usize> {
        let (mut first, mut until): (usize, Time) = (0, self.until[0]);
        for way in 1..WAYS {
            if self.until[way] < until {
                (first, until) = (way, self.until[way]);
            }
        }
        let way: usize = opaque(first) % WAYS;
        let old: Key = self.keys[way];
        self.until[way] = Time::NEVER;
        exchange(&mut self.keys[way].0, old.0, key.0).then_some(way)
    }

    /// The entries that have not expired.
    pub fn live(&self, now: Time) -> impl Iterator<Item = &T> {
        self.values
            .iter()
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
