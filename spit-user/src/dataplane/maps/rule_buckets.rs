//! The array that holds most rules, and how it grows while packets flow.

use super::memory::{Backing, Mapped};
use crate::threads::finished;
use anyhow::{Context, Result};
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use aya_obj::generated::{BPF_F_INNER_MAP, BPF_F_MMAPABLE};
use spit_common::key::Key;
use spit_common::tables::{RuleArray, RuleBucket, WAYS};
use spit_common::time::Time;
use std::sync::atomic::{Ordering, fence};
use std::thread::{JoinHandle, spawn};
use tracing::warn;

/// With so many rules to a bucket, nine in ten need no lookup in the hash map.
const RULES_PER_BUCKET: u32 = 3;

pub type Slots = ArrayOfMaps<MapData, MapData>;

pub struct RuleBuckets {
    buckets: Mapped<RuleBucket>,
    /// Where the programs find a larger array. `None` with no kernel, while one is made, and after a failure.
    slots: Option<Slots>,
    /// Of this array.
    slot: Option<u32>,
    /// The kernel takes most of a tenth of a second to clear an array for a million rules.
    making: Option<JoinHandle<Result<Larger>>>,
}

/// An empty array, which is in its slot already.
struct Larger {
    buckets: Mapped<RuleBucket>,
    slots: Slots,
    slot: u32,
}

impl Larger {
    fn new(length: u32, mut slots: Slots, slot: u32) -> Result<Self> {
        let definition = aya_obj::Map::new_from_params(
            BPF_MAP_TYPE_ARRAY as u32,
            size_of::<u32>() as u32,
            size_of::<RuleBucket>() as u32,
            length,
            BPF_F_INNER_MAP | BPF_F_MMAPABLE,
        );
        let map = MapData::create(definition, "RULE_BUCKETS", None)
            .context("there is no memory for a larger array of rules")?;
        // This replaces an earlier array, which no program reads any more.
        slots.set(slot, &map, 0)?;
        Ok(Self { buckets: Mapped::new(Backing::Map(Map::Array(map)))?, slots, slot })
    }
}

impl RuleBuckets {
    pub fn count_for(rules: u32) -> u32 {
        (rules / RULES_PER_BUCKET).max(RuleBucket::FEWEST)
    }

    pub(super) fn new(first: Backing, slots: Option<Slots>) -> Result<Self> {
        Ok(Self { buckets: Mapped::new(first)?, slots, slot: None, making: None })
    }

    /// What the programs must be told.
    pub fn in_use(&self) -> RuleArray {
        RuleArray::new(self.buckets.len() as u32, self.slot)
    }

    pub(super) fn of(&self, key: Key) -> &RuleBucket {
        &self.buckets[key.among(self.buckets.len() as u32) as usize]
    }

    /// Works towards a larger array if this one cannot hold so many rules, and says whether to wait for it.
    /// `switch` sends the programs to it.
    pub(super) fn is_growing_for(&mut self, rules: u32, switch: impl FnOnce(RuleArray)) -> bool {
        match finished(&mut self.making) {
            Some(Ok(larger)) => self.move_to(larger, switch),
            Some(Err(error)) => warn!("long lists are slower until spit is restarted: {error:#}"),
            None => {}
        }
        if rules as usize > self.buckets.len() * WAYS
            && let Some(slots) = self.slots.take()
        {
            // With a multiple of the old length, each new bucket draws on one old one, and cannot overflow.
            let length: u32 = Self::count_for(rules).next_multiple_of(self.buckets.len() as u32);
            let slot: u32 = self.slot.map_or(0, |slot| (slot + 1) % RuleArray::SLOTS);
            self.making = Some(spawn(move || Larger::new(length, slots, slot)));
        }
        self.making.is_some()
    }

    /// Hits that the programs count between the copy and the switch are lost.
    fn move_to(&mut self, Larger { buckets, slots, slot }: Larger, switch: impl FnOnce(RuleArray)) {
        let old: Mapped<RuleBucket> = std::mem::replace(&mut self.buckets, buckets);
        (self.slots, self.slot) = (Some(slots), Some(slot));
        let old_rules = || {
            let all = old.iter().flat_map(|bucket| bucket.keys.iter().zip(&bucket.rules));
            all.map(|(key, rule)| (key.get(), rule.get())).filter(|(key, _)| *key != Key::default())
        };
        for (key, rule) in old_rules() {
            let bucket: &RuleBucket = self.of(key);
            if let Some(free) = bucket.place(Key::default()) {
                bucket.rules[free].set(rule);
                bucket.keys[free].set(key);
            }
        }
        fence(Ordering::Release);
        switch(self.in_use());
        // An emergency call may have ended its source's block in the old array meanwhile.
        for (key, _) in old_rules().filter(|(_, rule)| rule.blocked_until == Time::NEVER) {
            let bucket: &RuleBucket = self.of(key);
            if let Some(place) = bucket.place(key) {
                bucket.rules[place].update(|rule| rule.blocked_until = Time::NEVER);
            }
        }
    }
}
