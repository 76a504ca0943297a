//! From events to the detectors, and from their decisions to the kernel and the store.

use super::Daemon;
use crate::fleet::Fact;
use crate::kernel::Report;
use crate::naming::Names;
use crate::notice::{Kind, Notice, cause, subject_text};
use crate::rules::{Rules, about};
use crate::store::{Held, Learned, regroup};
use anyhow::Result;
use spit_common::event::{Event, Step};
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_detect::{Decision, OFFENCE_MEMORY};
use std::collections::{BTreeMap, BTreeSet};
use tracing::error;

/// After this many events the loop looks at its other work.
const BATCH: usize = 4096;

fn stopped_call(event: &Event, names: &Names, observing: bool) -> Notice {
    let (kind, action): (Kind, Option<Action>) = match event.verdict.action {
        Action::OBSERVE if observing => (Kind::Observed, None),
        Action::OBSERVE => (Kind::Unstoppable, None),
        Action::WARN => (Kind::Warned, None),
        action => (Kind::Stopped, Some(action)),
    };
    Notice {
        callee: Some(names.text(event.call.callee)),
        action: action.map(|it: Action| it.name().to_owned()),
        ..Notice::new(
            event.time,
            kind,
            Some(names.text(event.call.caller)),
            cause(event.verdict.reason),
        )
        .at(event.call.peer)
    }
}

impl Daemon {
    /// Says whether more may be waiting.
    pub(super) fn read_events(&mut self) -> bool {
        let mut events: Vec<Event> = Vec::new();
        let more: bool = self.kernel.read_reports(BATCH, |report: Report<'_>| match report {
            Report::Event(event) => events.push(*event),
            Report::Name(name) => self.names.learn(name),
        });
        self.observe(&events);
        more
    }

    pub(super) fn observe(&mut self, events: &[Event]) {
        for event in events {
            self.counts.events += 1;
            self.counts.calls_finished += u64::from(event.step == Step::FINISHED);
            self.names.keep(event.call.caller);
            let filing = self.engine.observe(event);
            self.share(event, filing);
            self.get_acquainted(event);
            if event.step == Step::STOPPED {
                self.journal.tell(stopped_call(event, &self.names, self.config.observe));
            }
        }
        self.carry_out_decisions();
    }

    pub(super) fn carry_out_decisions(&mut self) {
        for (time, decision) in self.engine.decisions() {
            let mut notice: Option<Notice> =
                Notice::of(time, &decision, &self.names, &self.declared);
            if let Some(block) =
                notice.as_mut().filter(|it| self.config.observe && it.kind == Kind::Block)
            {
                block.action = Some(Action::OBSERVE.name().to_owned());
            }
            let is_renewal: bool = matches!(&decision, Decision::Trunk { source, .. } if self.trunks.contains_key(source));
            match self.enforce(decision) {
                Ok(()) => {
                    notice.into_iter().filter(|_| !is_renewal).for_each(|it| self.journal.tell(it))
                }
                Err(error) => {
                    self.counts.rules_refused += 1;
                    let what: String = notice.map(|it| format!(" ({it})")).unwrap_or_default();
                    error!("a decision has no effect{what}: {error:#}");
                }
            }
        }
    }

    fn enforce(&mut self, decision: Decision) -> Result<()> {
        let (held, learned): (Held, Learned) = match decision {
            Decision::Block { subject, peer, until, offence, why } => {
                self.counts.blocks_made += 1;
                let name: String = subject_text(subject, &self.names);
                let heeded: Time = self.sharing.pardons.latest(subject, &name);
                let peer = Some(self.declared.address(peer).ip());
                let block =
                    Learned { name, until, offence, why: *why, heeded, peer, is_provider: false };
                (Held::Block(subject), block)
            }
            Decision::Trunk { source, peer, until, is_provider } => {
                let peer = Some(peer.ip());
                (Held::Trunk(source), Learned { until, peer, is_provider, ..Learned::default() })
            }
            Decision::NotTrunk { source } => {
                self.journal.learn(Held::Trunk(source), None);
                return self.release(Held::Trunk(source));
            }
            Decision::Lift { subject, .. } => {
                self.journal.learn(Held::Block(subject), None);
                if let Some(block) = self.blocks.get(&subject).cloned() {
                    self.publish(Held::Block(subject), &Learned { until: Time::NEVER, ..block });
                }
                return self.release(Held::Block(subject));
            }
            Decision::Alarm { .. } | Decision::AlarmOver => return Ok(()),
        };
        self.hold(held, learned.clone())?;
        self.publish(held, &learned);
        self.journal.learn(held, Some(learned));
        Ok(())
    }

    fn publish(&mut self, held: Held, learned: &Learned) {
        if self.store.is_in_fleet
            && (self.config.shares_blocks() || matches!(held, Held::Trunk(_)))
            && let Some(fact) = Fact::learned(held, learned, &self.store.secret)
        {
            self.journal.publish(fact);
        }
    }

    pub(super) fn release(&mut self, held: Held) -> Result<()> {
        match held {
            Held::Block(subject) => {
                self.blocks.remove(&subject);
                self.kernel.bar(about(subject), Time::NEVER)
            }
            Held::Trunk(source) => {
                self.trunks.remove(&source);
                self.kernel.infer_trunk(source, None)
            }
        }
    }

    pub(super) fn hold(&mut self, held: Held, learned: Learned) -> Result<()> {
        match held {
            Held::Block(subject) => {
                self.kernel.bar(about(subject), learned.until)?;
                self.blocks.insert(subject, learned);
            }
            Held::Trunk(source) => {
                self.slow_path.pardon(&mut self.kernel, |it| it == source)?;
                self.kernel.infer_trunk(source, Some(learned.is_provider))?;
                self.trunks.insert(source, learned);
            }
        }
        Ok(())
    }

    /// Puts what has been learned in force, at the sources that its addresses now belong to.
    pub(super) fn load_learned(&mut self) -> Result<()> {
        let now: Time = self.kernel.now();
        let (mut all, mut gone): (BTreeMap<Held, Learned>, Vec<Held>) = Default::default();
        let mut moved: BTreeSet<Held> = BTreeSet::new();
        self.store.each_learned(|stored: Held, learned: Learned| {
            let places: Vec<(Held, Learned)> = if learned.until + OFFENCE_MEMORY < now {
                Vec::new()
            } else {
                regroup(stored, learned, &self.declared, self.config.plan())
            };
            gone.extend(places.iter().all(|(held, _)| *held != stored).then_some(stored));
            for (held, learned) in places {
                moved.extend((held != stored).then_some(held));
                if all.get(&held).is_none_or(|other| other.until < learned.until) {
                    all.insert(held, learned);
                }
            }
            Ok(())
        })?;
        let mut current: Vec<(Held, Learned)> = Vec::new();
        for (held, learned) in all {
            match held {
                Held::Block(subject) => {
                    self.engine.restore_block(subject, learned.until, learned.offence)
                }
                Held::Trunk(source) => {
                    self.engine.restore_trunk(source, learned.until, learned.is_provider)
                }
            }
            if moved.contains(&held) {
                self.journal.learn(held, Some(learned.clone()));
            }
            current.extend((learned.until > now).then_some((held, learned)));
        }
        // Trunks are stored last, and matter most.
        let refused: Vec<anyhow::Error> = current
            .into_iter()
            .rev()
            .filter_map(|(held, learned)| self.hold(held, learned).err())
            .collect();
        self.counts.rules_refused += refused.len() as u64;
        if let Some(error) = refused.first() {
            error!("{} learned blocks are not in force: {error:#}", refused.len());
        }
        for held in gone.into_iter().filter(|held| !moved.contains(held)) {
            self.journal.learn(held, None);
            self.release(held)?;
        }
        Ok(())
    }

    /// The kernel ends a block by itself. This frees its place.
    pub(super) fn expire_learned(&mut self, now: Time) -> Result<()> {
        for (subject, _) in self.blocks.extract_if(.., |_, block: &mut Learned| block.until <= now)
        {
            self.kernel.bar(about(subject), Time::NEVER)?;
        }
        for (source, _) in self.trunks.extract_if(.., |_, trunk| trunk.until <= now) {
            self.kernel.infer_trunk(source, None)?;
        }
        Ok(())
    }
}
