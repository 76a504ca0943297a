//! Array maps in our own memory, so that reading them takes no system call.

#![expect(unsafe_code, reason = "memory that is shared with the kernel")]

use anyhow::{Result, bail, ensure};
use aya::maps::{Map, MapData, RingBuf};
use bytemuck::Pod;
use memmap2::{MmapMut, MmapOptions, MmapRaw};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Lets the daemon's loop wait for a ring.
pub fn watch(ring: RingBuf<MapData>) -> std::io::Result<AsyncFd<RingBuf<MapData>>> {
    // SAFETY: the ring owns its descriptor, and keeps it open for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?)
}

/// What an array is laid over.
pub enum Backing {
    Map(Map),
    /// So many values that no kernel sees.
    Memory(u32),
}

impl Backing {
    /// Also gives the number of values.
    fn map<T>(self) -> Result<(MmapRaw, usize)> {
        const { assert!(size_of::<T>().is_multiple_of(8) && align_of::<T>() <= 8) };
        let map = match self {
            Self::Map(Map::Array(map)) => map,
            Self::Map(_) => bail!("only an array can be mapped"),
            Self::Memory(length) => {
                return Ok((
                    MmapMut::map_anon(length as usize * size_of::<T>())?.into(),
                    length as usize,
                ));
            }
        };
        let info = map.info()?;
        ensure!(
            info.value_size() as usize == size_of::<T>(),
            "the eBPF object is of another build"
        );
        let length = info.max_entries() as usize;
        Ok((
            MmapOptions::new()
                .len(length * size_of::<T>())
                .map_raw(map.fd().as_fd().as_raw_fd())?,
            length,
        ))
    }
}

/// An array that only the daemon writes to: `spit-ebpf` hands out no mutable reference into it.
/// `BPF_F_RDONLY_PROG` cannot enforce that, since the kernel then refuses a writable mapping.
pub struct Owned<T> {
    memory: MmapRaw,
    length: usize,
    values: PhantomData<T>,
}

impl<T: Pod> Owned<T> {
    pub fn new(backing: Backing) -> Result<Self> {
        let (memory, length) = backing.map::<T>()?;
        Ok(Self { memory, length, values: PhantomData })
    }
}

impl<T> Deref for Owned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, holds `length` plain values and lives as long as
        // `self`. Nothing else writes to it.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.length) }
    }
}

impl<T> DerefMut for Owned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and the mapping is writable.
        unsafe { std::slice::from_raw_parts_mut(self.memory.as_mut_ptr().cast(), self.length) }
    }
}

/// An array that the programs write to at any time. So no reference to a value is ever made: it is
/// copied out and back in atomic words. A torn copy gives a wrong count, and never an invalid value.
pub struct Shared<T> {
    memory: MmapRaw,
    length: usize,
    values: PhantomData<T>,
}

impl<T: Pod> Shared<T> {
    pub fn new(backing: Backing) -> Result<Self> {
        let (memory, length) = backing.map::<T>()?;
        Ok(Self { memory, length, values: PhantomData })
    }

    pub const fn length(&self) -> usize {
        self.length
    }

    pub fn words(&self, index: usize) -> &[AtomicU64] {
        let width = size_of::<T>() / 8;
        // SAFETY: the mapping is page-aligned, writable, holds so many words and lives as long as `self`.
        let all =
            unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.length * width) };
        &all[index * width..][..width]
    }

    pub fn read(&self, index: usize) -> T {
        let mut value = T::zeroed();
        let copy = bytemuck::bytes_of_mut(&mut value).as_chunks_mut().0;
        for (bytes, word) in copy.iter_mut().zip(self.words(index)) {
            *bytes = word.load(Ordering::Acquire).to_ne_bytes();
        }
        value
    }

    /// Changes a value of one word, and loses nothing that a program writes to it meanwhile.
    pub fn update(&self, index: usize, change: impl Fn(&mut T)) {
        self.words(index)[0].update(Ordering::Release, Ordering::Relaxed, |word| {
            let mut value: T = bytemuck::cast(word);
            change(&mut value);
            bytemuck::cast(value)
        });
    }

    /// Stores only the words that differ, so that what a program has written meanwhile stays. It
    /// goes backwards, since a key stands before its value and must not be seen before it.
    pub fn write_changes(&self, index: usize, before: &T, after: &T) {
        let [before, after] =
            [before, after].map(|value| bytemuck::bytes_of(value).as_chunks::<8>().0);
        for ((word, old), new) in self.words(index).iter().zip(before).zip(after).rev() {
            if old != new {
                word.store(u64::from_ne_bytes(*new), Ordering::Release);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_leaves_what_a_program_wrote_meanwhile() {
        let array = Shared::<[u64; 2]>::new(Backing::Memory(3)).unwrap();
        let before = array.read(1);
        array.words(1)[0].store(7, Ordering::Relaxed);
        array.write_changes(1, &before, &[0, 9]);
        assert_eq!([array.read(1), array.read(2)], [[7, 9], [0, 0]]);
    }
}
