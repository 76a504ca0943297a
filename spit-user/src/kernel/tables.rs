//! The kernel's rules and tables, as the daemon sees them.

use super::shared::Shared;
use super::take;
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{
    Bucket, Call, Counters, Entry, FilterBits, Role, Rule, Shelf, Source, Table, WAYS,
};
use spit_common::time::Time;
use std::sync::atomic::{Ordering, fence};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableUse {
    pub name: String,
    pub used: u64,
    pub size: u64,
}

/// The rules, and the filter in front of them. A rule stays where it was first put.
pub struct RuleMap {
    shelves: Shared<Shelf>,
    map: HashMap<MapData, u64, [u64; 4]>,
    /// Bits are never cleared. One that is left over costs a lookup until the next start.
    filter: Shared<u64>,
    used: u64,
    size: u64,
}

impl RuleMap {
    /// Sixteen bits for each rule, so that a full table is asked needlessly one time in sixty.
    pub(super) const fn filter_words(rules: u32) -> u32 {
        (rules / 4).next_power_of_two()
    }

    pub(super) fn new(ebpf: &mut Ebpf, size: u32) -> Result<Self> {
        let (map, filter) = (take(ebpf, "RULES")?.try_into()?, Shared::new(take(ebpf, "FILTER")?)?);
        let shelves: Shared<Shelf> = Shared::new(take(ebpf, "SHELVES")?)?;
        Ok(Self { shelves, map, filter, used: 0, size: size.into() })
    }

    fn bits(&self, key: Key) -> (usize, u64) {
        let FilterBits { word, bits } = FilterBits::of(key, self.filter.len() as u32 - 1);
        (word as usize, bits)
    }

    pub fn get(&self, key: Key) -> Option<Rule> {
        let (word, bits): (usize, u64) = self.bits(key);
        if self.filter[word] & bits != bits {
            return None;
        }
        let shelf: &Shelf = &self.shelves[key.among(Shelf::COUNT) as usize];
        match shelf.place(key) {
            Some(place) => Some(shelf.rules[place]),
            None => self.map.get(&key.0, 0).ok().map(bytemuck::cast),
        }
    }

    pub fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        let old: Option<Rule> = self.get(key);
        let mut rule: Rule = old.unwrap_or_default();
        change(&mut rule);
        let is_counted = |rule: Rule| {
            rule != Rule::default()
                && !rule.role.intersects(Role::EMERGENCY | Role::EMERGENCY_ELSEWHERE)
        };
        let used: u64 =
            self.used + u64::from(is_counted(rule)) - u64::from(old.is_some_and(is_counted));
        ensure!(used <= self.size.max(self.used), "the table of rules is full: raise tables.rules");
        let (word, bits): (usize, u64) = self.bits(key);
        let shelf: &mut Shelf = &mut self.shelves[key.among(Shelf::COUNT) as usize];
        if rule != Rule::default() {
            match shelf.place(if old.is_some() { key } else { Key::default() }) {
                Some(place) => {
                    shelf.rules[place] = rule;
                    fence(Ordering::Release);
                    shelf.keys[place] = key;
                }
                None => self
                    .map
                    .insert(key.0, bytemuck::cast::<Rule, [u64; 4]>(rule), 0)
                    .context("the kernel refused a rule")?,
            }
            self.filter[word] |= bits;
        } else if old.is_some() {
            match shelf.place(key) {
                Some(place) => shelf.keys[place] = Key::default(),
                None => self.map.remove(&key.0)?,
            }
        }
        self.used = used;
        Ok(())
    }

    pub fn usage(&self) -> TableUse {
        TableUse { name: "rules".to_owned(), used: self.used, size: self.size }
    }
}

pub struct SharedTable<T>(Shared<Bucket<T>>);

impl<T: Zeroable + Copy> SharedTable<T> {
    fn bucket(&mut self, key: Key) -> &mut Bucket<T> {
        let index: u32 = key.among(self.0.len() as u32);
        &mut self.0[index as usize]
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = &T> {
        self.0.iter().flat_map(move |bucket: &Bucket<T>| bucket.live(now))
    }

    fn usage(&self, name: &str, now: Time) -> TableUse {
        let (used, size): (usize, usize) = (self.live(now).count(), self.0.len() * WAYS);
        TableUse { name: name.to_owned(), used: used as u64, size: size as u64 }
    }
}

impl<T: Zeroable + Copy> Table<T> for SharedTable<T> {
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
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            calls: SharedTable(Shared::new(take(ebpf, "CALLS")?)?),
            counters: SharedTable(Shared::new(take(ebpf, "COUNTERS")?)?),
            sources: SharedTable(Shared::new(take(ebpf, "SOURCES")?)?),
            notes: SharedTable(Shared::new(take(ebpf, "NOTES")?)?),
            aliases: SharedTable(Shared::new(take(ebpf, "ALIASES")?)?),
            emergencies: SharedTable(Shared::new(take(ebpf, "EMERGENCIES")?)?),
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
