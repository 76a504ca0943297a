//! The array that holds most rules, and how it grows while packets flow.

use super::memory::{Backing, Mapped};
use anyhow::{Context, Result, anyhow};
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use aya_obj::generated::{BPF_F_INNER_MAP, BPF_F_MMAPABLE};
use spit_common::key::Key;
use spit_common::tables::{RuleArray, RuleBucket, WAYS};
use std::thread::{JoinHandle, spawn};
use tracing::warn;

/// With so many rules to a bucket, nine in ten need no lookup in the hash map.
const RULES_PER_BUCKET: u32 = 3;

pub type Places = ArrayOfMaps<MapData, MapData>;

pub struct RuleBuckets {
    buckets: Mapped<RuleBucket>,
    /// Where the programs find a larger array, and the place of this one. Without them it does not grow.
    places: Option<Places>,
    place: Option<u32>,
    /// The kernel takes most of a tenth of a second to clear an array for a million rules.
    making: Option<JoinHandle<Result<Larger>>>,
}

/// An empty array, which is in its place already.
struct Larger {
    buckets: Mapped<RuleBucket>,
    places: Places,
    place: u32,
}

impl Larger {
    fn new(length: u32, mut places: Places, place: u32) -> Result<Self> {
        let definition = aya_obj::Map::new_from_params(
            BPF_MAP_TYPE_ARRAY as u32,
            size_of::<u32>() as u32,
            size_of::<RuleBucket>() as u32,
            length,
            BPF_F_INNER_MAP | BPF_F_MMAPABLE,
        );
        let map = MapData::create(definition, "RULE_BUCKETS", None)
            .context("there is no memory for a larger array of rules")?;
        // This frees the array before the one in use, which no program can still be about to read.
        places.set(place, &map, 0)?;
        Ok(Self { buckets: Mapped::new(Backing::Map(Map::Array(map)))?, places, place })
    }
}

impl RuleBuckets {
    pub fn count_for(rules: u32) -> u32 {
        (rules / RULES_PER_BUCKET).max(RuleBucket::FEWEST)
    }

    pub(super) fn new(first: Backing, places: Option<Places>) -> Result<Self> {
        Ok(Self { buckets: Mapped::new(first)?, places, place: None, making: None })
    }

    /// What the programs must be told.
    pub fn in_use(&self) -> RuleArray {
        RuleArray::new(self.buckets.len() as u32, self.place)
    }

    pub(super) fn of(&self, key: Key) -> &RuleBucket {
        &self.buckets[key.among(self.buckets.len() as u32) as usize]
    }

    /// Works towards a larger array if this one cannot hold so many rules, and says whether to wait for it.
    pub(super) fn grow_for(&mut self, rules: u32) -> bool {
        if let Some(thread) = self.making.take_if(|thread| thread.is_finished()) {
            match thread.join().unwrap_or_else(|_| Err(anyhow!("its thread failed"))) {
                Ok(larger) => self.move_to(larger),
                Err(error) => warn!("long lists are slower until spit is restarted: {error:#}"),
            }
        }
        if rules as usize > self.buckets.len() * WAYS
            && let Some(places) = self.places.take()
        {
            // In a multiple of the length, each bucket gets the rules of only one, so all of them fit.
            let length: u32 = Self::count_for(rules).next_multiple_of(self.buckets.len() as u32);
            let place: u32 = self.place.map_or(0, |place| (place + 1) % RuleArray::PLACES);
            self.making = Some(spawn(move || Larger::new(length, places, place)));
        }
        self.making.is_some()
    }

    /// A call that the programs count on an allowlist entry before they are told is not among its hits.
    fn move_to(&mut self, Larger { buckets, places, place }: Larger) {
        let old: Mapped<RuleBucket> = std::mem::replace(&mut self.buckets, buckets);
        (self.places, self.place) = (Some(places), Some(place));
        for (key, rule) in old.iter().flat_map(|bucket| bucket.keys.iter().zip(&bucket.rules)) {
            let (key, bucket) = (key.get(), self.of(key.get()));
            if key != Key::default()
                && let Some(free) = bucket.place(Key::default())
            {
                bucket.rules[free].set(rule.get());
                bucket.keys[free].set(key);
            }
        }
    }
}
