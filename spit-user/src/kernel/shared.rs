//! Maps in our own memory, so that reading them takes no system call.

#![expect(unsafe_code, reason = "memory that is shared with the kernel")]

use anyhow::{Result, bail, ensure};
use aya::maps::{Map, MapData, MapInfo, RingBuf};
use bytemuck::Zeroable;
use memmap2::{MmapOptions, MmapRaw};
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

/// The programs write to it at any time. It holds only integers, so a torn read gives a wrong count
/// and never an invalid value.
pub struct Shared<T> {
    memory: MmapRaw,
    length: usize,
    values: PhantomData<T>,
}

impl<T: Zeroable + Copy> Shared<T> {
    pub fn new(map: Map) -> Result<Self> {
        let Map::Array(map) = map else {
            bail!("only an array can be mapped");
        };
        let info: MapInfo = map.info()?;
        let size: usize = info.value_size() as usize;
        ensure!(
            size == size_of::<T>() && size.is_multiple_of(8),
            "the eBPF object is of another build"
        );
        let length: usize = info.max_entries() as usize;
        let memory: MmapRaw =
            MmapOptions::new().len(length * size).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Self { memory, length, values: PhantomData })
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, holds `length` values and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.length) }
    }
}

impl<T> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and the mapping is writable.
        unsafe { std::slice::from_raw_parts_mut(self.memory.as_mut_ptr().cast(), self.length) }
    }
}
