//! The tables of exemptions.
//!
//! The programs never evict one. An exemption that finds its bucket full is reported like any other, and
//! the daemon puts it into a hash map behind the buckets. Only when its share of that is full too does the
//! oldest in the bucket give way.

use super::TableUse;
use super::memory::{Backing, Mapped};
use crate::config::Sizes;
use anyhow::Result;
use aya::maps::MapData;
use hashbrown::{HashMap, HashSet};
use spit_common::exemption::{ExemptionBuckets, ExemptionTable, Grant};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{Bucket, Shared, Spilled, Tags};
use spit_common::time::Time;

const EMERGENCIES: u32 = 16_384;
/// Its address of record, its source, and the two user parts that it may be rung under.
const FOR_EACH_PHONE: u32 = 4;

/// What `status` calls a table, and the key of the config that sizes it.
pub const fn names(table: ExemptionTable) -> (&'static str, Option<&'static str>) {
    match table {
        ExemptionTable::CallBacks => ("call-backs", Some("tables.call-backs")),
        ExemptionTable::Emergencies => ("emergencies", None),
        ExemptionTable::KnownCallers => ("known-callers", Some("tables.callers")),
        ExemptionTable::Phones => ("registrations", Some("tables.phones")),
    }
}

/// The exemptions that a table is sure to hold.
const fn size(table: ExemptionTable, sizes: Sizes) -> u32 {
    match table {
        ExemptionTable::CallBacks => sizes.call_backs,
        ExemptionTable::Emergencies => EMERGENCIES,
        ExemptionTable::KnownCallers => sizes.callers,
        ExemptionTable::Phones => FOR_EACH_PHONE * sizes.phones,
    }
}

/// The buckets are half full at a table's size, and one exemption in 26 has then found its own full.
pub fn buckets(sizes: Sizes) -> ExemptionBuckets {
    let mut end: u32 = 0;
    ExemptionBuckets(ExemptionTable::ALL.map(|table| {
        end += size(table, sizes).div_ceil(2);
        end
    }))
}

/// A table's share of the hash map, which is three times what it needs at its size.
pub const fn most_spilled(table: ExemptionTable, sizes: Sizes) -> u32 {
    size(table, sizes) / 8 + 32
}

#[derive(Default)]
struct Overflow {
    /// The same as is in the kernel's hash map.
    spilled: HashMap<Key, Spilled>,
    lost: u64,
}

/// What became of a grant.
pub struct Kept {
    /// Its deadline until then.
    pub earlier: Time,
    /// The exemption that there was no room for. That may be this one.
    pub lost: Option<Key>,
}

pub struct ExemptionMaps {
    buckets: Mapped<Bucket<Identity>>,
    tags: Mapped<Shared<Tags>>,
    hash_map: Option<aya::maps::HashMap<MapData, u64, [u64; 2]>>,
    overflows: [Overflow; ExemptionTable::ALL.len()],
    places: ExemptionBuckets,
    sizes: Sizes,
}

impl ExemptionMaps {
    pub(super) fn new(
        mut backing: impl FnMut(&str) -> Result<Backing>,
        sizes: Sizes,
    ) -> Result<Self> {
        Ok(Self {
            buckets: Mapped::new(backing("EXEMPTIONS")?)?,
            tags: Mapped::new(backing("EXEMPTION_TAGS")?)?,
            hash_map: match backing("SPILLED")? {
                Backing::Map(map) => Some(map.try_into()?),
                Backing::Memory(_) => None,
            },
            overflows: Default::default(),
            places: buckets(sizes),
            sizes,
        })
    }

    pub fn get(&self, table: ExemptionTable, key: Key, now: Time) -> Option<Identity> {
        let held = self.buckets[self.places.index(table, key) as usize].get(key, now);
        let spilled = || self.overflows[table as usize].spilled.get(&key)?.in_force(now);
        held.map(|entry| entry.value.get()).or_else(spilled)
    }

    /// Writes to the buckets alone, as the programs do. It gives the earlier deadline, or `None` if there is no room.
    pub fn grant(&self, key: Key, grant: &Grant, now: Time) -> Option<Time> {
        let index = self.places.index(grant.exemption.table(), key) as usize;
        self.buckets[index].grant(&self.tags[index], key, grant, now, now)
    }

    pub fn keep(&mut self, key: Key, grant: &Grant, now: Time) -> Kept {
        let table = grant.exemption.table();
        let index = self.places.index(table, key) as usize;
        let spilled: Option<Spilled> = self.overflows[table as usize].spilled.get(&key).copied();
        if (spilled.is_none() || self.buckets[index].get(key, now).is_some())
            && let Some(earlier) = self.grant(key, grant, now)
            && spilled.is_none()
        {
            return Kept { earlier, lost: None };
        }
        let (overflow, earlier) =
            (&mut self.overflows[table as usize], spilled.unwrap_or_default().until);
        let until = if grant.until == Time::NEVER { Time::NEVER } else { grant.until.max(earlier) };
        let entry = Spilled { until, record: grant.record };
        let has_room =
            spilled.is_some() || overflow.spilled.len() < most_spilled(table, self.sizes) as usize;
        let write = |map: &mut aya::maps::HashMap<_, _, [u64; 2]>| {
            map.insert(key.0, bytemuck::cast::<_, [u64; 2]>(entry), 0).is_ok()
        };
        if has_room && self.hash_map.as_mut().is_none_or(write) {
            overflow.spilled.insert(key, entry);
            self.tags[index].mark_spilled(true);
            return Kept { earlier, lost: None };
        }
        overflow.lost += 1;
        let (bucket, tags) = (&self.buckets[index], &self.tags[index]);
        let before: Vec<Key> = bucket.live(now).map(|(key, _)| key).collect();
        bucket.grant(tags, key, grant, now, grant.until);
        Kept {
            earlier,
            lost: before.into_iter().find(|old| bucket.get(*old, now).is_none()).or(Some(key)),
        }
    }

    /// Frees the places in the hash map. Those in the buckets free themselves.
    pub fn expire(&mut self, now: Time) {
        for (table, Overflow { spilled, .. }) in
            ExemptionTable::ALL.into_iter().zip(&mut self.overflows)
        {
            let mut emptied: HashSet<u32> = HashSet::new();
            for (key, _) in spilled.extract_if(|_, entry| entry.until <= now) {
                self.hash_map.iter_mut().for_each(|map| drop(map.remove(&key.0)));
                emptied.insert(self.places.index(table, key));
            }
            if !emptied.is_empty() {
                spilled.keys().for_each(|key| _ = emptied.remove(&self.places.index(table, *key)));
            }
            emptied.into_iter().for_each(|index| self.tags[index as usize].mark_spilled(false));
        }
    }

    pub const fn lost(&self, table: ExemptionTable) -> u64 {
        self.overflows[table as usize].lost
    }

    pub fn usage(&self, table: ExemptionTable, now: Time) -> TableUse {
        let held: usize =
            self.places.of(table).map(|index| self.buckets[index as usize].live(now).count()).sum();
        let used = (held + self.overflows[table as usize].spilled.len()) as u64;
        TableUse { name: names(table).0.to_owned(), used, size: size(table, self.sizes).into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::dataplane::maps::Maps;
    use crate::model::naming::random_secret;
    use spit_common::exemption::Exemption;

    #[test]
    fn none_is_lost_within_the_size_and_past_it_the_oldest_give_way_and_are_counted() {
        let config: Config = toml::from_str("[tables]\ncall-backs = 20000").unwrap();
        let mut all = Maps::in_memory(&config, random_secret().unwrap()).unwrap();
        let (table, now) = (ExemptionTable::CallBacks, Time(1));
        let grant = |number: u64| {
            Exemption::call_back(Identity(number), Identity::NONE).until(Time(1000 * (number + 1)))
        };
        let keys: Vec<Key> =
            (0..60_000).map(|it| all.key(grant(it).exemption.key_kind())).collect();
        let maps = &mut all.tables.exemptions;
        let held = |maps: &ExemptionMaps, keys: &[Key]| {
            keys.iter().filter(|it| maps.get(table, **it, now).is_some()).count()
        };
        (0..20_000)
            .for_each(|it| assert!(maps.keep(keys[it], &grant(it as u64), now).lost.is_none()));
        assert_eq!((held(maps, &keys), maps.usage(table, now).used), (20_000, 20_000));
        (20_000..60_000).for_each(|it| _ = maps.keep(keys[it], &grant(it as u64), now));
        assert_eq!(held(maps, &keys) as u64 + maps.lost(table), 60_000);
        assert!(maps.lost(table) > 0 && held(maps, &keys[59_000..]) == 1000);
        maps.expire(Time::FOREVER);
        assert_eq!(maps.usage(table, Time::FOREVER).used, 0);
    }
}
