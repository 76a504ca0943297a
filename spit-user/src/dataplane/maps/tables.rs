//! The tables of calls, callers and sources, which the programs and the daemon both write to.

use super::TableUse;
use super::exemptions::ExemptionMaps;
use super::memory::{Backing, Mapped};
use crate::config::Sizes;
use anyhow::Result;
use bytemuck::Pod;
use spit_common::exemption::ExemptionTable;
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{
    Bucket, Call, Counters, Dropped, Entry, Peer, Shared, Source, Table, Tags, WAYS,
};
use spit_common::time::Time;

/// The map that holds a table's [`Tags`], if it has any.
pub fn tags_of(table: &str) -> Option<&'static str> {
    (table == "CALLS").then_some("CALLS_TAGS")
}

pub struct SharedTable<T> {
    buckets: Mapped<Bucket<T>>,
    tags: Option<Mapped<Shared<Tags>>>,
}

impl<T: Pod> SharedTable<T> {
    fn new(name: &str, mut backing: impl FnMut(&str) -> Result<Backing>) -> Result<Self> {
        let tags = tags_of(name).map(|tags| Mapped::new(backing(tags)?)).transpose()?;
        Ok(Self { buckets: Mapped::new(backing(name)?)?, tags })
    }

    pub fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        self.buckets[key.among(self.buckets.len() as u32) as usize].get(key, now)
    }

    pub fn claim(&self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        let index = key.among(self.buckets.len() as u32);
        self.buckets[index as usize].claim(key, now, until, |way, _| {
            self.tags
                .iter()
                .for_each(|tags| tags[Tags::index(index) as usize].tag(index, way, key));
            true
        })
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = (Key, T)> {
        self.buckets.iter().flat_map(move |bucket| bucket.live(now))
    }

    fn usage(&self, name: &str, now: Time) -> TableUse {
        let (used, size) = (self.live(now).count(), self.buckets.len() * WAYS);
        TableUse { name: name.to_owned(), used: used as u64, size: size as u64 }
    }
}

impl<T: Pod> Table<T> for SharedTable<T> {
    fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>> {
        Self::get(self, key, now)
    }

    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>> {
        Self::claim(self, key, now, until)
    }
}

pub struct SharedTables {
    pub calls: SharedTable<Call>,
    pub counters: SharedTable<Counters>,
    pub sources: SharedTable<Source>,
    pub notes: SharedTable<()>,
    pub aliases: SharedTable<Identity>,
    pub dropped: SharedTable<Dropped>,
    pub peers: Mapped<Peer>,
    pub exemptions: ExemptionMaps,
}

impl SharedTables {
    pub(super) fn new(
        mut backing: impl FnMut(&str) -> Result<Backing>,
        sizes: Sizes,
    ) -> Result<Self> {
        Ok(Self {
            calls: SharedTable::new("CALLS", &mut backing)?,
            counters: SharedTable::new("COUNTERS", &mut backing)?,
            sources: SharedTable::new("SOURCES", &mut backing)?,
            notes: SharedTable::new("NOTES", &mut backing)?,
            aliases: SharedTable::new("ALIASES", &mut backing)?,
            dropped: SharedTable::new("DROPPED", &mut backing)?,
            peers: Mapped::new(backing("PEERS")?)?,
            exemptions: ExemptionMaps::new(backing, sizes)?,
        })
    }

    pub fn usage(&self, now: Time) -> Vec<TableUse> {
        let own = [
            self.calls.usage("calls", now),
            self.counters.usage("callers", now),
            self.sources.usage("sources", now),
        ];
        own.into_iter()
            .chain(ExemptionTable::ALL.map(|table| self.exemptions.usage(table, now)))
            .collect()
    }
}
