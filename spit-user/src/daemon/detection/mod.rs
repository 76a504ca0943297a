//! From events to the detectors, and from their decisions to the kernel and the store.
//!
//! `source_blocks` deals with sources whose blocked calls the kernel cannot stop, and `storage` saves
//! and loads.

mod source_blocks;
mod storage;
mod tcp_source;

use crate::config::Config;
use crate::daemon::core::Core;
use crate::dataplane::rules::{Rules, key_kind};
use crate::model::fleet_record::Fact;
use crate::model::learned::{Learned, LearnedKey};
use crate::model::log_event::{EventKind, LogEvent, subject_text};
use crate::model::unblocks::Unblocks;
use crate::state::store::{self, baseline};
use anyhow::{Result, bail};
use ipnet::IpNet;
use source_blocks::SourceBlocks;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_detect::{Baseline, Decision, Engine, Filing, Subject};
use std::collections::{BTreeMap, BTreeSet};
use tracing::error;

pub struct Detection {
    pub engine: Engine,
    /// The learned blocks that are in force.
    pub blocks: BTreeMap<Subject, Learned>,
    pub inferred_trunks: BTreeMap<Address, Learned>,
    pub source_blocks: SourceBlocks,
    /// Whom the operators have unblocked. Kept only in a fleet.
    pub unblocks: Unblocks,
    pub calls_finished: u64,
    pub blocks_made: u64,
    /// Learned rules that found their table full.
    pub rules_refused: u64,
    /// Those who made most of the calls behind the last entropy alarm.
    pub alarm_callers: Vec<String>,
    has_unsaved_evidence: bool,
}

impl Detection {
    /// Takes up the stored evidence. Its blocks follow with [`Self::load_learned`].
    pub fn new(core: &mut Core) -> Result<Self> {
        let mut engine =
            Engine::new(core.config.detection(), baseline::configured_or_learned(&core.config)?);
        if core.config.observe {
            engine.start_training();
        }
        store::evidence::read(
            &core.config.state_dir,
            &core.store.secret,
            &mut engine,
            &mut core.names,
        )?;
        engine.regroup(|address| core.trunks.source(address));
        Ok(Self {
            engine,
            blocks: BTreeMap::new(),
            inferred_trunks: BTreeMap::new(),
            source_blocks: SourceBlocks::default(),
            unblocks: Unblocks::default(),
            calls_finished: 0,
            blocks_made: 0,
            rules_refused: 0,
            alarm_callers: Vec::new(),
            has_unsaved_evidence: false,
        })
    }

    pub fn reconfigure(&mut self, config: &Config, baseline: Baseline) {
        self.engine.reconfigure(config.detection(), baseline);
        if config.observe {
            self.engine.start_training();
        } else {
            self.engine.stop_training();
        }
    }

    pub fn observe(&mut self, core: &mut Core, event: &Event) -> Filing {
        self.has_unsaved_evidence = true;
        self.calls_finished += u64::from(event.step == Step::FINISHED);
        core.names.keep(event.call.caller);
        self.engine.observe(event)
    }

    pub fn carry_out_decisions(&mut self, core: &mut Core) {
        for (time, decision) in self.engine.decisions() {
            let mut log_event = LogEvent::of(time, &decision, &core.names, &core.trunks);
            if let Some(block) = log_event
                .as_mut()
                .filter(|log_event| core.config.observe && log_event.kind == EventKind::Block)
            {
                block.action = Some(Action::OBSERVE.name().to_owned());
            }
            let is_renewal = matches!(&decision, Decision::Trunk { source, .. } if self.inferred_trunks.contains_key(source));
            match (self.enforce(core, decision), log_event) {
                (Ok(()), Some(log_event)) if !is_renewal => core.journal.tell(log_event),
                (Ok(()), _) => {}
                (Err(error), log_event) => {
                    self.rules_refused += 1;
                    let what =
                        log_event.map(|log_event| format!(" ({log_event})")).unwrap_or_default();
                    error!("a decision has no effect{what}: {error:#}");
                }
            }
        }
    }

    fn enforce(&mut self, core: &mut Core, decision: Decision) -> Result<()> {
        let (learned_key, learned) = match decision {
            Decision::Block { subject, peer, until, offence, why } => {
                self.blocks_made += 1;
                let name = subject_text(subject, &core.names);
                let last_unblock = self.unblocks.latest(subject, &name);
                let peer = Some(core.trunks.address(peer).ip());
                (
                    LearnedKey::Block(subject),
                    Learned {
                        name,
                        until,
                        offence,
                        why: *why,
                        last_unblock,
                        peer,
                        is_provider: false,
                    },
                )
            }
            Decision::Trunk { source, peer, until, is_provider } => (
                LearnedKey::Trunk(source),
                Learned { until, peer: Some(peer.ip()), is_provider, ..Learned::default() },
            ),
            Decision::NotTrunk { source } => {
                core.journal.learn(LearnedKey::Trunk(source), None);
                return self.release(core, LearnedKey::Trunk(source));
            }
            Decision::Lift { subject, .. } => {
                core.journal.learn(LearnedKey::Block(subject), None);
                if let Some(block) = self.blocks.get(&subject).cloned() {
                    publish(
                        core,
                        LearnedKey::Block(subject),
                        &Learned { until: Time::NEVER, ..block },
                    );
                }
                return self.release(core, LearnedKey::Block(subject));
            }
            // Suspicion must not use up the places that are kept for blocks.
            Decision::Suspect { .. } if core.maps.rules.room_for_entries() == 0 => {
                bail!("the table of rules is full")
            }
            Decision::Suspect { .. } | Decision::NotSuspect { .. } => {
                return core.maps.enforce(&decision);
            }
            Decision::Alarm { contributors, .. } => {
                let names = contributors.iter().map(|((caller, source), _)| {
                    if caller.is_none() {
                        core.trunks.address(*source).to_string()
                    } else {
                        core.names.text(*caller)
                    }
                });
                self.alarm_callers = names.collect();
                return Ok(());
            }
            Decision::AlarmOver => return Ok(()),
        };
        self.put_in_force(core, learned_key, learned.clone())?;
        publish(core, learned_key, &learned);
        core.journal.learn(learned_key, Some(learned));
        Ok(())
    }

    pub fn release(&mut self, core: &mut Core, learned_key: LearnedKey) -> Result<()> {
        match learned_key {
            LearnedKey::Block(subject) => {
                self.blocks.remove(&subject);
                core.maps.block_until(key_kind(subject), Time::NEVER)
            }
            LearnedKey::Trunk(source) => {
                self.inferred_trunks.remove(&source);
                core.maps.infer_trunk(source, None)
            }
        }
    }

    pub fn put_in_force(
        &mut self,
        core: &mut Core,
        learned_key: LearnedKey,
        learned: Learned,
    ) -> Result<()> {
        match learned_key {
            LearnedKey::Block(subject) => {
                core.maps.block_until(key_kind(subject), learned.until)?;
                self.blocks.insert(subject, learned);
            }
            LearnedKey::Trunk(source) => {
                self.source_blocks.lift(&mut core.maps, |_, blocked| blocked == source)?;
                core.maps.infer_trunk(source, Some(learned.is_provider))?;
                self.inferred_trunks.insert(source, learned);
            }
        }
        Ok(())
    }

    /// The kernel ends a block by itself. This frees its place.
    pub fn expire(&mut self, core: &mut Core, now: Time) -> Result<()> {
        for (subject, _) in self.blocks.extract_if(.., |_, block| block.until <= now) {
            core.maps.block_until(key_kind(subject), Time::NEVER)?;
        }
        for (source, _) in self.inferred_trunks.extract_if(.., |_, trunk| trunk.until <= now) {
            core.maps.infer_trunk(source, None)?;
        }
        self.source_blocks.expire(&mut core.maps, now)
    }

    /// The ranges of the declared trunks, and the addresses of the inferred ones.
    pub fn trunk_ranges(&self, core: &Core) -> Vec<IpNet> {
        let inferred = (self.inferred_trunks.iter())
            .map(|(source, trunk)| trunk.address(LearnedKey::Trunk(*source)).ip().into());
        core.trunks.ranges().map(|(range, _)| range).chain(inferred).collect()
    }

    /// The subjects of the learned blocks, in force or past, that `unblocks` void. In order.
    pub fn unblocked(&self, core: &mut Core, unblocks: &Unblocks) -> Result<Vec<Subject>> {
        let is_void = |subject: Subject, block: &Learned| {
            unblocks.latest(subject, &block.name) > block.last_unblock
        };
        let mut subjects: BTreeSet<Subject> = BTreeSet::new();
        if !unblocks.is_empty() {
            subjects.extend(
                self.blocks
                    .iter()
                    .filter(|(subject, block)| is_void(**subject, block))
                    .map(|(subject, _)| *subject),
            );
            // A block that is in force can be lifted even if the store cannot be read.
            let read = core.store.each_learned(|learned_key, learned| {
                if let LearnedKey::Block(subject) = learned_key
                    && is_void(subject, &learned)
                {
                    subjects.insert(subject);
                }
                Ok(())
            });
            read.or_else(
                |error| if core.journal.failed_at.is_some() { Ok(()) } else { Err(error) },
            )?;
        }
        Ok(subjects.into_iter().collect())
    }

    /// Once the store has forgotten `unblocked`.
    pub fn enforce_unblocks(
        &mut self,
        core: &mut Core,
        unblocks: &Unblocks,
        unblocked: &[Subject],
    ) -> Result<()> {
        if unblocks.is_empty() {
            return Ok(());
        }
        for subject in unblocked {
            core.journal.discard(LearnedKey::Block(*subject));
            self.release(core, LearnedKey::Block(*subject))?;
        }
        let covers =
            |subject: Subject| unblocks.latest(subject, core.names.of(subject)) > Time::NEVER;
        self.engine.unblock(|subject| {
            unblocked.binary_search(&subject).is_ok()
                || covers(subject) && !self.blocks.contains_key(&subject)
        });
        self.has_unsaved_evidence = true;
        self.source_blocks.lift(&mut core.maps, |caller, source| {
            covers(Subject::Caller(caller, source))
                || unblocked.iter().any(|subject| subject.source() == source)
        })
    }
}

fn publish(core: &mut Core, learned_key: LearnedKey, learned: &Learned) {
    if core.store.is_in_fleet
        && (core.config.shares_blocks() || matches!(learned_key, LearnedKey::Trunk(_)))
        && let Some(fact) = Fact::learned(learned_key, learned, &core.store.secret)
    {
        core.journal.publish(fact);
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dataplane::maps::Maps;
    use spit_common::identity::Identity;
    use spit_common::tables::{Call, CallFlags};
    use std::time::Duration;

    pub const SPAMMER: Identity = Identity::international(0x13125550199, 11);
    pub const SOURCE: Address = Address::v4(0xc633_6407);

    /// Ten calls of a recording, which end by noon.
    pub fn observe_spam(detection: &mut Detection, core: &mut Core) {
        for number in 0..10 {
            let started = Core::NOON - Duration::from_secs(200 - 20 * number);
            let (callee, flags) =
                (Identity::named(number << 8), CallFlags::PROVEN | CallFlags::CALLEE_HUNG_UP);
            let call = Call {
                caller: SPAMMER,
                callee,
                peer: SOURCE,
                started,
                settled: started,
                status: 200,
                flags,
                ..Call::default()
            };
            detection
                .observe(core, &Event::new(started + Duration::from_secs(8), Step::FINISHED, call));
            detection.carry_out_decisions(core);
        }
        core.save_journal(Core::NOON);
    }

    pub fn is_blocked(core: &Core) -> bool {
        core.maps
            .rules
            .get(core.maps.key(key_kind(Subject::Caller(SPAMMER, SOURCE))))
            .is_some_and(|rule| rule.blocked_until != Time::NEVER)
    }

    #[test]
    fn a_block_goes_into_the_rules_comes_back_from_the_store_and_frees_its_place() {
        let (mut core, _folder) = Core::in_memory("");
        observe_spam(&mut Detection::new(&mut core).unwrap(), &mut core);
        assert!(is_blocked(&core));

        core.maps = Maps::in_memory(&core.config, core.store.secret).unwrap();
        let mut detection = Detection::new(&mut core).unwrap();
        detection.load_learned(&mut core, Core::NOON).unwrap();
        assert!(is_blocked(&core));
        detection.expire(&mut core, Core::NOON + Duration::from_hours(1)).unwrap();
        assert!(!is_blocked(&core) && detection.blocks.is_empty());
    }
}
