//! The tables of calls, callers and sources, which the programs and the daemon both write to.

use super::TableUse;
use super::memory::{Backing, Shared};
use anyhow::Result;
use bytemuck::Pod;
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{Bucket, Call, Counters, Entry, Source, Table, WAYS};
use spit_common::time::Time;
use std::sync::atomic::Ordering;

pub struct SharedTable<T>(Shared<Bucket<T>>);

/// Works on a copy of one bucket at a time. Changes land when it moves on, or is dropped.
pub struct OpenTable<'a, T: Pod> {
    buckets: &'a Shared<Bucket<T>>,
    /// The bucket's place, what it was, and what it is to be.
    copy: Option<(usize, Bucket<T>, Bucket<T>)>,
}

impl<T: Pod> SharedTable<T> {
    pub const fn open(&self) -> OpenTable<'_, T> {
        OpenTable { buckets: &self.0, copy: None }
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = T> {
        let is_in_use = move |index: &usize| {
            self.0.words(*index)[Bucket::<T>::DEADLINE_WORDS]
                .iter()
                .any(|until| until.load(Ordering::Relaxed) > now.0)
        };
        (0..self.0.length())
            .filter(is_in_use)
            .flat_map(move |index| self.0.read(index).into_live(now))
    }

    fn usage(&self, name: &str, now: Time) -> TableUse {
        let (used, size) = (self.live(now).count(), self.0.length() * WAYS);
        TableUse { name: name.to_owned(), used: used as u64, size: size as u64 }
    }
}

impl<T: Pod> OpenTable<'_, T> {
    fn write_back(&mut self) {
        if let Some((index, before, after)) = self.copy.take() {
            self.buckets.write_changes(index, &before, &after);
        }
    }

    fn bucket(&mut self, key: Key) -> &mut Bucket<T> {
        self.write_back();
        let index = key.among(self.buckets.length() as u32) as usize;
        let bucket = self.buckets.read(index);
        &mut self.copy.insert((index, bucket, bucket)).2
    }
}

impl<T: Pod> Drop for OpenTable<'_, T> {
    fn drop(&mut self) {
        self.write_back();
    }
}

impl<T: Pod> Table<T> for OpenTable<'_, T> {
    fn get(&mut self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        self.bucket(key).get(key, now)
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        self.bucket(key).claim(key, now, until)
    }
}

pub struct SharedTables {
    pub calls: SharedTable<Call>,
    pub counters: SharedTable<Counters>,
    pub sources: SharedTable<Source>,
    pub notes: SharedTable<()>,
    pub aliases: SharedTable<Identity>,
    pub emergencies: SharedTable<()>,
}

impl SharedTables {
    pub(super) fn new(mut backing: impl FnMut(&str) -> Result<Backing>) -> Result<Self> {
        Ok(Self {
            calls: SharedTable(Shared::new(backing("CALLS")?)?),
            counters: SharedTable(Shared::new(backing("COUNTERS")?)?),
            sources: SharedTable(Shared::new(backing("SOURCES")?)?),
            notes: SharedTable(Shared::new(backing("NOTES")?)?),
            aliases: SharedTable(Shared::new(backing("ALIASES")?)?),
            emergencies: SharedTable(Shared::new(backing("EMERGENCIES")?)?),
        })
    }

    pub fn usage(&self, now: Time) -> Vec<TableUse> {
        vec![
            self.calls.usage("calls", now),
            self.counters.usage("callers", now),
            self.sources.usage("sources", now),
            self.notes.usage("call-backs", now),
            self.aliases.usage("registrations", now),
        ]
    }
}
