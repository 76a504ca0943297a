//! The programs' settings, rules and tables, as the daemon sees them. They can also be laid over plain
//! memory, so that the daemon's parts are tested with no kernel.

pub mod exemptions;
mod memory;
mod rule_buckets;
mod rules;
mod tables;

pub use memory::watch;
pub use rule_buckets::RuleBuckets;
pub use rules::RuleMap;
pub use tables::{SharedTables, tags_of};

use super::rules::Rules;
use crate::config::Config;
use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, Map, MapData};
use memory::{Backing, Mapped, Owned};
use rules::Overflow;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::exemption::ExemptionTable;
use spit_common::key::{Key, KeyKind, Secret};
use spit_common::settings::{PortFilter, Settings};
use spit_common::tables::{Limits, PEER_PLACES, Rule, Shared};
use spit_common::treatment::Policy;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TableUse {
    pub name: String,
    pub used: u64,
    pub size: u64,
}

pub struct Maps {
    settings: Owned<Settings>,
    port_filter: Option<Array<MapData, u64>>,
    unwatched: Mapped<Shared<u64>>,
    pub rules: RuleMap,
    pub tables: SharedTables,
}

pub fn take(ebpf: &mut Ebpf, name: &str) -> Result<Map> {
    ebpf.take_map(name).with_context(|| format!("the eBPF object has no map {name}"))
}

impl Maps {
    pub fn of_object(ebpf: &mut Ebpf, config: &Config, secret: Secret) -> Result<Self> {
        let overflow = Overflow::Map(take(ebpf, "RULES")?.try_into()?);
        let port_filter = Some(take(ebpf, ".data.port_filter")?.try_into()?);
        let slots = Some(take(ebpf, "GROWN_RULES")?.try_into()?);
        let buckets = RuleBuckets::new(Backing::Map(take(ebpf, "RULE_BUCKETS")?), slots)?;
        let backing = |name: &str| take(ebpf, name).map(Backing::Map);
        Self::new(backing, buckets, overflow, port_filter, config, secret)
    }

    pub fn in_memory(config: &Config, secret: Secret) -> Result<Self> {
        let length = |name: &str| match name {
            "SETTINGS" => 1,
            "PEERS" => PEER_PLACES,
            "FILTER" => RuleMap::filter_words(config.tables.rules),
            "EXEMPTIONS" | "EXEMPTION_TAGS" => {
                exemptions::buckets(config.tables).of(ExemptionTable::Phones).end
            }
            _ => 256,
        };
        Self::new(
            |name| Ok(Backing::Memory(length(name))),
            RuleBuckets::new(Backing::Memory(RuleBuckets::count_for(0)), None)?,
            Overflow::Memory(Default::default()),
            None,
            config,
            secret,
        )
    }

    fn new(
        mut backing: impl FnMut(&str) -> Result<Backing>,
        buckets: RuleBuckets,
        overflow: Overflow,
        port_filter: Option<Array<MapData, u64>>,
        config: &Config,
        secret: Secret,
    ) -> Result<Self> {
        let mut maps = Self {
            settings: Owned::new(backing("SETTINGS")?)?,
            unwatched: Mapped::new(backing("UNWATCHED")?)?,
            rules: RuleMap::new(
                buckets,
                overflow,
                backing("FILTER")?,
                backing("HITS")?,
                config.tables.rules,
            )?,
            tables: SharedTables::new(backing, config.tables)?,
            port_filter,
        };
        maps.settings().secret = secret;
        maps.settings().filter_mask = RuleMap::filter_words(config.tables.rules) - 1;
        maps.settings().rule_array = maps.rules.buckets.in_use();
        maps.settings().exemption_buckets = exemptions::buckets(config.tables);
        maps.configure(config, None)?;
        Ok(maps)
    }

    /// Makes room for so many more rules, a step at each call. A long list waits until this is false, so that
    /// its rules are as fast as if they had been there at the start.
    pub fn is_making_room_for(&mut self, more: usize) -> bool {
        let rules: u32 = self.rules.count_with(more);
        self.rules.buckets.is_growing_for(rules, |larger| self.settings[0].rule_array = larger)
    }

    /// All that a classifier needs, to run here on the kernel's own tables.
    pub fn classifier_parts(&mut self) -> (&Settings, &mut SharedTables, &mut RuleMap) {
        (&self.settings[0], &mut self.tables, &mut self.rules)
    }

    /// The ports that have answered SIP since this was last asked, and are not watched.
    pub fn take_unwatched_ports(&mut self) -> Vec<u16> {
        let ports = self.unwatched.iter().map(|place| place.update(std::mem::take) as u16);
        ports.filter(|port| *port != 0).collect()
    }

    pub fn key(&self, key_kind: KeyKind) -> Key {
        self.secret().key(key_kind)
    }

    pub fn policy(&self) -> Policy {
        self.settings[0].policy
    }

    pub fn secret(&self) -> &Secret {
        &self.settings[0].secret
    }
}

impl Rules for Maps {
    fn settings(&mut self) -> &mut Settings {
        &mut self.settings[0]
    }

    fn edit_limits(&mut self, slot: u32, change: impl Fn(&mut Limits)) {
        self.tables.peers[slot as usize].limits.update(change);
    }

    fn edit(&mut self, key: Key, change: impl FnOnce(&mut Rule)) -> Result<()> {
        self.rules.edit(key, change)?;
        self.settings().rule_edits += 1;
        self.is_making_room_for(0);
        Ok(())
    }

    fn ports_changed(&mut self) -> Result<()> {
        let filter: u64 = bytemuck::cast(PortFilter::of(&self.settings[0].ports));
        Ok(self.port_filter.iter_mut().try_for_each(|map| map.set(0, filter, 0))?)
    }
}
