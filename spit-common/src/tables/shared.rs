//! A value that other processors, and the daemon, may write to at any time.

#![expect(unsafe_code, reason = "a value is read and written as atomic words")]

use crate::machine::{add, exchange, load, store, store_byte};
use bytemuck::{Pod, Zeroable};
use core::cell::UnsafeCell;
use core::sync::atomic::AtomicU64;

/// No reference to the value is ever made: it is copied out and back a word at a time. A torn copy
/// gives a wrong count, and never an invalid value.
#[repr(C, align(8))]
pub struct Shared<T>(UnsafeCell<T>);

/// A type that can lie in memory which others write to.
///
/// # Safety
///
/// Every field of it is a [`Shared`].
pub unsafe trait AllShared: Zeroable + Sync {}

// SAFETY: every access is atomic.
unsafe impl<T: Pod> Sync for Shared<T> {}
// SAFETY: it holds only a plain value.
unsafe impl<T: Pod> Zeroable for Shared<T> {}
// SAFETY: it is one itself.
unsafe impl<T: Pod> AllShared for Shared<T> {}
// SAFETY: so is each element.
unsafe impl<T: AllShared, const N: usize> AllShared for [T; N] {}

#[inline(always)]
fn words<T: Pod>(value: &mut T) -> &mut [[u8; 8]] {
    const { assert!(size_of::<T>().is_multiple_of(8)) };
    bytemuck::bytes_of_mut(value).as_chunks_mut().0
}

impl<T: Pod> Shared<T> {
    #[inline(always)]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the value is aligned, holds so many words, and may change behind a shared reference.
        unsafe { core::slice::from_raw_parts(self.0.get().cast(), size_of::<T>() / 8) }
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        let mut value = T::zeroed();
        for (bytes, word) in words(&mut value).iter_mut().zip(self.words()) {
            *bytes = load(word).to_ne_bytes();
        }
        value
    }

    #[inline(always)]
    pub fn set(&self, mut value: T) {
        for (bytes, word) in words(&mut value).iter().zip(self.words()) {
            store(word, u64::from_ne_bytes(*bytes));
        }
    }

    /// Writes its first words, and leaves the rest.
    #[inline(always)]
    pub(super) fn set_start<const N: usize>(&self, start: [u64; N]) {
        for (value, word) in start.into_iter().zip(self.words()) {
            store(word, value);
        }
    }

    /// Stores only the words that `change` alters, so that what others write meanwhile stays.
    #[inline(always)]
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut before = self.get();
        let mut after = before;
        let result = change(&mut after);
        self.store_changes(&mut before, &mut after);
        result
    }

    /// The second half of [`Self::update`], for a copy that is kept elsewhere.
    #[inline(always)]
    pub fn store_changes(&self, before: &mut T, after: &mut T) {
        for ((old, new), word) in words(before).iter().zip(words(after)).zip(self.words()) {
            if old != new {
                store(word, u64::from_ne_bytes(*new));
            }
        }
    }

    /// Adds to the `u32` at this offset, and gives what it was just before.
    #[inline(always)]
    pub fn add<const AT: usize>(&self, count: u32) -> u32 {
        const { assert!(AT.is_multiple_of(4) && AT < size_of::<T>() && cfg!(target_endian = "little")) };
        let (word, shift) = (&self.words()[AT / 8], 8 * (AT % 8));
        let earlier = (load(word) >> shift) as u32;
        add(word, u64::from(count) << shift);
        earlier
    }

    /// Adds to its first word in one atomic step.
    #[inline(always)]
    pub fn increase(&self, by: i64) {
        add(&self.words()[0], by as u64);
    }

    /// Of a value of one word: replaces `old`, unless another processor got there first.
    #[inline(always)]
    pub fn exchange(&self, old: T, new: T) -> bool {
        exchange(&self.words()[0], bytemuck::cast(old), bytemuck::cast(new))
    }

    /// Writes one byte of the first word.
    #[inline(always)]
    pub fn set_byte(&self, at: usize, byte: u8) {
        store_byte(&self.words()[0], at, byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_leaves_what_another_processor_wrote_meanwhile() {
        let shared = Shared::<[u32; 4]>::zeroed();
        shared.update(|copy| {
            assert_eq!([shared.add::<4>(7), shared.add::<4>(1)], [0, 7]);
            copy[2] = 9;
        });
        assert_eq!(shared.get(), [0, 8, 9, 0]);
    }
}
