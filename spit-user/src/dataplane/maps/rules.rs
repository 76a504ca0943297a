//! The rules, and the Bloom filter in front of them.

use super::TableUse;
use super::memory::{Backing, Mapped};
use super::rule_buckets::RuleBuckets;
use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, MapData};
use spit_common::key::Key;
use spit_common::listing::{Effects, Role};
use spit_common::tables::{FilterBits, ProcessorHits, Rule, Shared};
use std::collections::BTreeMap;

/// Lists may not take the last of the rules, one in this many, which are for learned blocks.
const RESERVE: u64 = 32;

/// Where a rule goes whose bucket is full.
pub enum Overflow {
    Map(HashMap<MapData, u64, [u64; 5]>),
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
                map.insert(key.0, bytemuck::cast::<Rule, [u64; 5]>(rule), 0)
                    .context("the kernel refused a rule")?;
            }
            (Self::Map(map), None) => map.remove(&key.0)?,
            (Self::Memory(map), Some(rule)) => _ = map.insert(key, rule),
            (Self::Memory(map), None) => _ = map.remove(&key),
        }
        Ok(())
    }
}

/// A rule that has gone into the overflow stays there.
pub struct RuleMap {
    pub buckets: RuleBuckets,
    overflow: Overflow,
    /// Bits are never cleared. One that is left over costs a lookup until the next start.
    filter: Mapped<Shared<u64>>,
    pending: Mapped<ProcessorHits>,
    used: u64,
    size: u64,
    /// Grows with each block that is made or lengthened.
    pub blocks_made: u64,
}

impl RuleMap {
    /// Sixteen bits for each rule, so that a full table is asked needlessly one time in sixty.
    pub const fn filter_words(rules: u32) -> u32 {
        (rules / 4).next_power_of_two()
    }

    /// Adds to the rules the hits that each processor has counted for itself.
    pub fn collect_hits(&mut self) -> Result<()> {
        let pending: Vec<(Key, u32)> =
            self.pending.iter().flatten().filter_map(|hits| hits.collect()).collect();
        for (key, hits) in pending {
            if self.get(key).is_some() {
                self.edit(key, |rule| rule.block_hits = rule.block_hits.wrapping_add(hits))?;
            }
        }
        Ok(())
    }

    pub(super) fn new(
        buckets: RuleBuckets,
        overflow: Overflow,
        filter: Backing,
        pending: Backing,
        size: u32,
    ) -> Result<Self> {
        Ok(Self {
            buckets,
            overflow,
            filter: Mapped::new(filter)?,
            pending: Mapped::new(pending)?,
            used: 0,
            size: size.into(),
            blocks_made: 0,
        })
    }

    fn bits(&self, key: Key) -> FilterBits {
        FilterBits::of(key, self.filter.len() as u32 - 1)
    }

    pub fn get(&self, key: Key) -> Option<Rule> {
        let bits = self.bits(key);
        if !bits.are_in(self.filter[bits.word as usize].get()) {
            return None;
        }
        let bucket = self.buckets.of(key);
        bucket.place(key).map(|place| bucket.rules[place].get()).or_else(|| self.overflow.get(key))
    }

    pub fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        let old = self.get(key);
        let mut rule = old.unwrap_or_default();
        change(&mut rule);
        let new = (rule != Rule::default()).then_some(rule);
        let is_counted = |rule: Rule| {
            !rule
                .listing
                .role
                .intersects(Role::EMERGENCY | Role::EMERGENCY_ELSEWHERE | Role::EMERGENCY_TEST)
        };
        let used = self.used + u64::from(new.is_some_and(is_counted))
            - u64::from(old.is_some_and(is_counted));
        ensure!(used <= self.size.max(self.used), "the table of rules is full: raise tables.rules");
        if new == old {
            return Ok(());
        }
        let bucket = self.buckets.of(key);
        match (bucket.place(if old.is_some() { key } else { Key::default() }), old, new) {
            (Some(place), Some(mut old), Some(mut new)) => {
                bucket.rules[place].store_changes(&mut old, &mut new)
            }
            // A program must not see the key before its rule.
            (Some(place), None, _) => {
                bucket.rules[place].set(rule);
                bucket.keys[place].set(key);
            }
            (Some(place), _, None) => bucket.keys[place].set(Key::default()),
            (None, ..) => self.overflow.set(key, new)?,
        }
        let (bits, old) = (self.bits(key), old.unwrap_or_default());
        self.filter[bits.word as usize].update(|word| bits.add_to(word));
        let is_new_block = (rule.listing - old.listing).effects.intersects(Effects::BLOCKS);
        self.blocks_made += u64::from(is_new_block || rule.blocked_until > old.blocked_until);
        self.used = used;
        Ok(())
    }

    /// How many it would hold with so many more.
    pub(super) fn count_with(&self, more: usize) -> u32 {
        (self.used + more as u64).min(self.size) as u32
    }

    pub const fn room_for_entries(&self) -> u64 {
        (self.size - self.size / RESERVE).saturating_sub(self.used)
    }

    pub fn usage(&self) -> TableUse {
        TableUse { name: "rules".to_owned(), used: self.used, size: self.size }
    }
}
