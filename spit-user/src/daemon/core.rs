//! What every part of the daemon works on.

use super::calls::{CallLog, Exemptions};
use super::journal::Journal;
use crate::config::Config;
use crate::dataplane::maps::Maps;
use crate::model::naming::{Names, Reader};
use crate::model::trunks::Trunks;
use crate::state::store::Store;
use anyhow::Result;
use spit_common::time::Time;

pub struct Core {
    pub config: Config,
    /// Those that the config declares.
    pub trunks: Trunks,
    pub maps: Maps,
    pub store: Store,
    pub journal: Journal,
    pub calls: CallLog,
    pub exemptions: Exemptions,
    pub reader: Reader,
    pub names: Names,
}

impl Core {
    pub fn new(config: Config, store: Store, maps: Maps) -> Result<Self> {
        Ok(Self {
            trunks: config.trunks()?,
            journal: Journal::default(),
            calls: CallLog::default(),
            exemptions: Exemptions::default(),
            reader: Reader::new(store.secret, config.plan()),
            names: Names::new(config.tables.callers as usize),
            config,
            maps,
            store,
        })
    }

    pub fn save_journal(&mut self, now: Time) {
        if !self.config.call_history {
            self.journal.unwritten.retain(|log_event| !log_event.kind.is_call());
        }
        self.journal.save(&mut self.store, now);
    }
}

#[cfg(test)]
impl Core {
    pub const NOON: Time = Time::from_secs(1_772_452_800);

    /// With no kernel, and a store that lasts as long as the folder.
    pub fn in_memory(config: &str) -> (Self, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        let config = Config { state_dir: folder.path().into(), ..toml::from_str(config).unwrap() };
        let store = Store::open(&config.state_dir).unwrap();
        let maps = Maps::in_memory(&config, store.secret).unwrap();
        (Self::new(config, store, maps).unwrap(), folder)
    }
}
