//! The set-associative buckets that make a table out of a plain array map.
//!
//! The verifier inlines an array lookup, so these tables cost no helper call and take no lock, where
//! an LRU hash costs both. A full bucket gives up the entry that would expire first. Calls that are
//! answered and callers that are proven are kept far longer than mere INVITEs, so a flood of those
//! churns one entry in each bucket and leaves the rest alone.

use super::{AllShared, Entry, Shared, Tags};
use crate::exemption::Grant;
use crate::identity::Identity;
use crate::key::Key;
use crate::machine::{hide_from_optimiser, hide_from_verifier};
use crate::time::Time;
use bytemuck::{Pod, Zeroable};

pub const WAYS: usize = 4;

/// Keys and deadlines come first, so that a miss reads 64 bytes.
#[derive(Zeroable)]
#[zeroable(bound = "T: Pod")]
#[repr(C)]
pub struct Bucket<T> {
    keys: [Shared<Key>; WAYS],
    until: [Shared<Time>; WAYS],
    values: [Shared<T>; WAYS],
}

#[expect(unsafe_code, reason = "the trait has no derive")]
// SAFETY: see the fields.
unsafe impl<T: Pod> AllShared for Bucket<T> {}

/// The place of `key` among some.
#[inline(always)]
pub(super) fn way(keys: &[Shared<Key>; WAYS], key: Key) -> Option<usize> {
    keys.iter().position(|held| held.get() == key)
}

impl<T: Pod> Bucket<T> {
    #[inline(always)]
    fn entry(&self, way: usize) -> Entry<'_, T> {
        let way = hide_from_verifier(way) % WAYS;
        Entry { value: &self.values[way], until: &self.until[way] }
    }

    #[inline(always)]
    pub fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        let entry = self.entry(way(&self.keys, key)?);
        (entry.until.get() > now).then_some(entry)
    }

    /// `take` is told the way that a new key would take and the deadline of what is there, and may
    /// refuse it. Otherwise this fails only if another processor takes the same place at the same moment.
    #[inline(always)]
    pub fn claim(
        &self,
        key: Key,
        now: Time,
        until: Time,
        take: impl FnOnce(usize, Time) -> bool,
    ) -> Option<Entry<'_, T>> {
        let way: usize = match way(&self.keys, key) {
            Some(way) => way,
            None => self.evict(key, take)?,
        };
        let entry = self.entry(way);
        if entry.until.get() <= now {
            entry.value.set(T::zeroed());
        }
        entry.keep(until);
        Some(entry)
    }

    #[inline(always)]
    fn evict(&self, key: Key, take: impl FnOnce(usize, Time) -> bool) -> Option<usize> {
        // Each deadline carries its way in its lowest bits, and the least is taken with no branch.
        let mut least = u64::MAX >> 1;
        for (way, until) in self.until.iter().enumerate() {
            let excess = (until.get().0 >> 3 << 2 | way as u64).wrapping_sub(least);
            least = least.wrapping_add(
                excess & hide_from_optimiser(((excess as i64) >> 63) as usize) as u64,
            );
        }
        let way = hide_from_verifier(least as usize) % WAYS;
        let old = self.keys[way].get();
        take(way, self.until[way].get()).then_some(())?;
        self.until[way].set(Time::NEVER);
        self.keys[way].exchange(old, key).then_some(way)
    }

    /// The entries that have not expired.
    pub fn live(&self, now: Time) -> impl Iterator<Item = (Key, T)> {
        let is_live = move |way: &usize| self.until[*way].get() > now;
        (0..WAYS).filter(is_live).map(|way| (self.keys[way].get(), self.values[way].get()))
    }
}

impl Bucket<Identity> {
    /// Writes an exemption, in the place of one that ends by `evictable` if it needs a place. It gives the
    /// earlier deadline, or `None` if there is no room.
    #[inline(always)]
    pub fn grant(
        &self,
        tags: &Shared<Tags>,
        key: Key,
        grant: &Grant,
        now: Time,
        evictable: Time,
    ) -> Option<Time> {
        if grant.until == Time::NEVER {
            self.get(key, now).into_iter().for_each(|entry| entry.until.set(Time::NEVER));
            return Some(Time::NEVER);
        }
        let entry = self.claim(
            key,
            now,
            Time::NEVER,
            #[inline(always)]
            |way, until| {
                if until <= evictable {
                    tags.tag(0, way, key);
                }
                until <= evictable
            },
        )?;
        let earlier =
            if entry.value.get() == grant.record { entry.until.get() } else { Time::NEVER };
        entry.value.set(grant.record);
        entry.keep(grant.until);
        Some(earlier)
    }
}

/// An exemption that found its bucket full.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Spilled {
    pub until: Time,
    pub record: Identity,
}

impl Spilled {
    #[inline(always)]
    pub fn in_force(self, now: Time) -> Option<Identity> {
        (self.until > now).then_some(self.record)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(bucket: &Bucket<u64>, key: u64, now: u64, until: u64) -> &Shared<u64> {
        bucket.claim(Key(key), Time(now), Time(until), |_, _| true).unwrap().value
    }

    #[test]
    fn a_flood_of_short_lived_entries_takes_one_place() {
        let bucket = Bucket::<u64>::zeroed();
        (1..=3).for_each(|key| claim(&bucket, key, 1, 1000).set(key));
        for key in 10..100 {
            assert_eq!(claim(&bucket, key, 2, 50).get(), 0);
        }
        for key in 1..=3 {
            assert_eq!(bucket.get(Key(key), Time(3)).unwrap().value.get(), key);
        }
    }

    #[test]
    fn an_expired_entry_is_gone_and_starts_afresh() {
        let bucket = Bucket::<u64>::zeroed();
        claim(&bucket, 1, 1, 10).set(7);
        assert!(bucket.get(Key(1), Time(10)).is_none());
        assert_eq!(claim(&bucket, 1, 10, 20).get(), 0);
    }
}
