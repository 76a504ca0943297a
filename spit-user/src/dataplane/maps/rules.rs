//! The rules, and the Bloom filter in front of them.

use super::TableUse;
use super::memory::{Backing, Owned, Shared};
use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, MapData};
use spit_common::key::Key;
use spit_common::tables::{FilterBits, PendingHits, ProcessorHits, Role, Rule, RuleBucket};
use std::collections::BTreeMap;

/// Where a rule goes whose bucket is full.
pub enum Overflow {
    Map(HashMap<MapData, u64, [u64; 4]>),
    Memory(BTreeMap<Key, Rule>),
}

impl Overflow {
    fn get(&self, key: Key) -> Option<Rule> {
        match self {
            Self::Map(map) => map.get(&key.0, 0).ok().map(bytemuck::cast),
            Self::Memory(map) => map.get(&key).copied(),
        }
    }

    fn set(&mut self, key: Key, rule: Option<Rule>) -> Result<()> {
        match (self, rule) {
            (Self::Map(map), Some(rule)) => {
                map.insert(key.0, bytemuck::cast::<Rule, [u64; 4]>(rule), 0)
                    .context("the kernel refused a rule")?;
            }
            (Self::Map(map), None) => map.remove(&key.0)?,
            (Self::Memory(map), Some(rule)) => _ = map.insert(key, rule),
            (Self::Memory(map), None) => _ = map.remove(&key),
        }
        Ok(())
    }
}

/// A rule stays where it was first put.
pub struct RuleMap {
    buckets: Shared<RuleBucket>,
    overflow: Overflow,
    /// Bits are never cleared. One that is left over costs a lookup until the next start.
    filter: Owned<u64>,
    pending: Shared<ProcessorHits>,
    used: u64,
    size: u64,
}

impl RuleMap {
    /// Sixteen bits for each rule, so that a full table is asked needlessly one time in sixty.
    pub const fn filter_words(rules: u32) -> u32 {
        (rules / 4).next_power_of_two()
    }

    /// Enough that nine in ten of so many rules need no lookup in the hash map.
    pub fn buckets_for(rules: u32) -> u32 {
        (rules / 3).max(RuleBucket::FEWEST)
    }

    pub fn bucket_count(&self) -> u32 {
        self.buckets.length() as u32
    }

    /// Adds to the rules the hits that each processor has counted for itself.
    pub fn collect_hits(&mut self) -> Result<()> {
        for processor in 0..self.pending.length() {
            let before = self.pending.read(processor);
            let mut after = before;
            for pending in &mut after {
                let PendingHits { hits, key, collected } = *pending;
                if hits != collected && self.get(key).is_some() {
                    let new = hits.wrapping_sub(collected) as u32;
                    self.edit(key, |rule| rule.block_hits = rule.block_hits.wrapping_add(new))?;
                }
                pending.collected = hits;
            }
            self.pending.write_changes(processor, &before, &after);
        }
        Ok(())
    }

    pub(super) fn new(
        buckets: Backing,
        overflow: Overflow,
        filter: Backing,
        pending: Backing,
        size: u32,
    ) -> Result<Self> {
        let (buckets, filter) = (Shared::new(buckets)?, Owned::new(filter)?);
        Ok(Self {
            buckets,
            overflow,
            filter,
            pending: Shared::new(pending)?,
            used: 0,
            size: size.into(),
        })
    }

    fn bits(&self, key: Key) -> FilterBits {
        FilterBits::of(key, self.filter.len() as u32 - 1)
    }

    pub fn get(&self, key: Key) -> Option<Rule> {
        let bits = self.bits(key);
        if !bits.are_in(self.filter[bits.word as usize]) {
            return None;
        }
        let bucket = self.buckets.read(key.among(self.bucket_count()) as usize);
        bucket.place(key).map(|place| bucket.rules[place]).or_else(|| self.overflow.get(key))
    }

    pub fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        let old = self.get(key);
        let mut rule = old.unwrap_or_default();
        change(&mut rule);
        let new = (rule != Rule::default()).then_some(rule);
        let is_counted =
            |rule: Rule| !rule.role.intersects(Role::EMERGENCY | Role::EMERGENCY_ELSEWHERE);
        let used = self.used + u64::from(new.is_some_and(is_counted))
            - u64::from(old.is_some_and(is_counted));
        ensure!(used <= self.size.max(self.used), "the table of rules is full: raise tables.rules");
        if new == old {
            return Ok(());
        }
        let index = key.among(self.bucket_count()) as usize;
        let before = self.buckets.read(index);
        let mut after = before;
        match (before.place(if old.is_some() { key } else { Key::default() }), new) {
            (Some(place), Some(rule)) => (after.keys[place], after.rules[place]) = (key, rule),
            (Some(place), None) => after.keys[place] = Key::default(),
            (None, _) => self.overflow.set(key, new)?,
        }
        self.buckets.write_changes(index, &before, &after);
        let bits = self.bits(key);
        bits.add_to(&mut self.filter[bits.word as usize]);
        self.used = used;
        Ok(())
    }

    pub fn usage(&self) -> TableUse {
        TableUse { name: "rules".to_owned(), used: self.used, size: self.size }
    }
}
