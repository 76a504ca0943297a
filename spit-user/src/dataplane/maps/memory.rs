//! Array maps in our own memory, so that reading them takes no system call.

#![expect(unsafe_code, reason = "memory that is shared with the kernel")]

use anyhow::{Result, bail, ensure};
use aya::maps::{Map, MapData, RingBuf};
use bytemuck::Pod;
use memmap2::{MmapMut, MmapOptions, MmapRaw};
use spit_common::tables::AllShared;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd};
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

/// An array that the programs write to at any time.
pub struct Mapped<T> {
    memory: MmapRaw,
    length: usize,
    values: PhantomData<T>,
}

impl<T: AllShared> Mapped<T> {
    pub fn new(backing: Backing) -> Result<Self> {
        let (memory, length) = backing.map::<T>()?;
        Ok(Self { memory, length, values: PhantomData })
    }
}

impl<T: AllShared> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, writable, holds `length` values and lives as long as `self`.
        // They are made for others to write to.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.length) }
    }
}
