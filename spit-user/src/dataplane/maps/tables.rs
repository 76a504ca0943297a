//! The tables of calls, callers and sources, which the programs and the daemon both write to.

use super::TableUse;
use super::memory::{Backing, Shared};
use anyhow::Result;
use bytemuck::Pod;
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{Bucket, Call, Counters, Entry, Source, Table, Tags, WAYS};
use spit_common::time::Time;
use std::sync::atomic::Ordering;

/// The map that holds a table's [`Tags`], if it has any.
pub fn tags_of(table: &str) -> Option<&'static str> {
    match table {
        "CALLS" => Some("CALLS_TAGS"),
        "NOTES" => Some("NOTES_TAGS"),
        _ => None,
    }
}

pub struct SharedTable<T> {
    buckets: Shared<Bucket<T>>,
    tags: Option<Shared<Tags>>,
}

/// Works on a copy of one bucket at a time. Changes land when it moves on, or is dropped.
pub struct OpenTable<'a, T: Pod> {
    table: &'a SharedTable<T>,
    /// The bucket's place, what it was, and what it is to be.
    copy: Option<(usize, Bucket<T>, Bucket<T>)>,
}

impl<T: Pod> SharedTable<T> {
    fn new(name: &str, mut backing: impl FnMut(&str) -> Result<Backing>) -> Result<Self> {
        let tags = tags_of(name).map(|tags| Shared::new(backing(tags)?)).transpose()?;
        Ok(Self { buckets: Shared::new(backing(name)?)?, tags })
    }

    pub const fn open(&self) -> OpenTable<'_, T> {
        OpenTable { table: self, copy: None }
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = T> {
        let is_in_use = move |index: &usize| {
            self.buckets.words(*index)[Bucket::<T>::DEADLINE_WORDS]
                .iter()
                .any(|until| until.load(Ordering::Relaxed) > now.0)
        };
        (0..self.buckets.length())
            .filter(is_in_use)
            .flat_map(move |index| self.buckets.read(index).into_live(now))
    }

    fn usage(&self, name: &str, now: Time) -> TableUse {
        let (used, size) = (self.live(now).count(), self.buckets.length() * WAYS);
        TableUse { name: name.to_owned(), used: used as u64, size: size as u64 }
    }
}

impl<T: Pod> OpenTable<'_, T> {
    fn write_back(&mut self) {
        if let Some((index, before, after)) = self.copy.take() {
            self.table.buckets.write_changes(index, &before, &after);
        }
    }

    fn bucket(&mut self, key: Key) -> &mut Bucket<T> {
        self.write_back();
        let index = key.among(self.table.buckets.length() as u32) as usize;
        let bucket = self.table.buckets.read(index);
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
        let (tags, index) = (&self.table.tags, key.among(self.table.buckets.length() as u32));
        self.bucket(key).claim_and_tag(key, now, until, |way| {
            if let Some(tags) = tags {
                tags.update(Tags::index(index) as usize, |tags| tags.set(index, way, key));
            }
        })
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
            calls: SharedTable::new("CALLS", &mut backing)?,
            counters: SharedTable::new("COUNTERS", &mut backing)?,
            sources: SharedTable::new("SOURCES", &mut backing)?,
            notes: SharedTable::new("NOTES", &mut backing)?,
            aliases: SharedTable::new("ALIASES", &mut backing)?,
            emergencies: SharedTable::new("EMERGENCIES", &mut backing)?,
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
