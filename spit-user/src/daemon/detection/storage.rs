//! Saves what the detectors know, and puts what they have learned back in force.

use super::Detection;
use crate::config::Config;
use crate::daemon::core::Core;
use crate::model::learned::{Learned, LearnedKey};
use crate::model::regroup::regroup;
use crate::model::trunks::Trunks;
use crate::state::store::{baseline, evidence};
use anyhow::{Error, Result};
use spit_common::time::Time;
use spit_detect::OFFENCE_MEMORY;
use std::collections::{BTreeMap, BTreeSet};
use tracing::{error, info, warn};

impl Detection {
    /// Puts what has been learned in force, at the sources that its addresses now belong to.
    pub fn load_learned(&mut self, core: &mut Core, now: Time) -> Result<()> {
        let (mut all, mut gone): (BTreeMap<LearnedKey, Learned>, Vec<LearnedKey>) =
            Default::default();
        let mut moved: BTreeSet<LearnedKey> = BTreeSet::new();
        core.store.each_learned(|stored, learned| {
            let places = if learned.until + OFFENCE_MEMORY < now {
                Vec::new()
            } else {
                regroup(stored, learned, &core.trunks, core.config.plan())
            };
            gone.extend(
                places.iter().all(|(learned_key, _)| *learned_key != stored).then_some(stored),
            );
            for (learned_key, learned) in places {
                moved.extend((learned_key != stored).then_some(learned_key));
                if all.get(&learned_key).is_none_or(|other| other.until < learned.until) {
                    all.insert(learned_key, learned);
                }
            }
            Ok(())
        })?;
        let mut refused: Vec<Error> = Vec::new();
        // Trunks are stored last, and matter most.
        for (learned_key, mut learned) in all.into_iter().rev() {
            // The clock may have been wrong when it was made.
            let latest: Time = now + core.config.longest_block.0;
            if matches!(learned_key, LearnedKey::Block(_)) && learned.until > latest {
                learned.until = latest;
                moved.insert(learned_key);
            }
            match learned_key {
                LearnedKey::Block(subject) => {
                    self.engine.restore_block(subject, learned.until, learned.offence)
                }
                LearnedKey::Trunk(source) => {
                    self.engine.restore_trunk(source, learned.until, learned.is_provider)
                }
            }
            if moved.contains(&learned_key) {
                core.journal.learn(learned_key, Some(learned.clone()));
            }
            if learned.until > now {
                refused.extend(self.put_in_force(core, learned_key, learned).err());
            }
        }
        self.rules_refused += refused.len() as u64;
        if let Some(error) = refused.first() {
            error!("{} learned blocks are not in force: {error:#}", refused.len());
        }
        for learned_key in gone.into_iter().filter(|learned_key| !moved.contains(learned_key)) {
            core.journal.learn(learned_key, None);
            self.release(core, learned_key)?;
        }
        Ok(())
    }

    /// Moves evidence and blocks from the sources of the `old` trunks to those of today's.
    pub fn regroup(&mut self, core: &mut Core, old: &Trunks, now: Time) -> Result<()> {
        let trunks = &core.trunks;
        self.source_blocks.lift(&mut core.maps, |_, source| trunks.contains(source))?;
        self.engine.regroup(|source| {
            trunks.source(if trunks.contains(source) { source } else { old.address(source) })
        });
        core.save_journal(now);
        self.load_learned(core, now)
    }

    pub const fn has_unsaved_evidence(&self) -> bool {
        self.has_unsaved_evidence
    }

    pub fn save_evidence(&mut self, core: &Core) {
        match evidence::write(&core.config.state_dir, &core.store.secret, &self.engine, &core.names)
        {
            Ok(()) => self.has_unsaved_evidence = false,
            Err(error) => warn!("{error:#}"),
        }
    }

    /// A baseline that rests on too little does not replace an earlier one.
    pub fn save_baseline(&self, config: &Config) {
        let Some(training) = self.engine.training().filter(|training| training.size() != (0, 0))
        else {
            return;
        };
        let path = config.learned_baseline();
        match baseline::write(&path, training.fit(baseline::read(&path).unwrap_or_default())) {
            Ok(()) => {
                info!("saved the baseline that was learned while observing to {}", path.display())
            }
            Err(error) => warn!("{error:#}"),
        }
    }
}
