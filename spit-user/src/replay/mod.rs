//! Runs captures and call records through the daemon's classifier and detectors, with no kernel.

mod clerk;
mod gateway;
mod ledger;
mod report;
mod sides;

pub use ledger::{Alarm, Outcome, Row};
pub use report::report;
pub use sides::Ask;

use crate::config::{Config, Network};
use crate::dataplane::host::HostRules;
use crate::dataplane::rules::{Rules, about};
use crate::model::naming::{Names, Reader, random_secret};
use crate::model::notice::Notice;
use crate::model::trunks::Trunks;
use crate::sources::capture::inspect::Inspector;
use crate::sources::capture::{self, Place, is_capture};
use crate::sources::records::{RecordFlags, Records};
use crate::sources::wire::{Flow, Message};
use crate::text::input::{Input, progress};
use anyhow::{Result, ensure};
use clerk::{Clerk, Item};
use indicatif::ProgressBar;
use sides::{Opening, Sides};
use spit_common::event::{Event, Step};
use spit_common::tables::Marks;
use spit_common::time::Time;
use spit_detect::{Decision, Engine, EntropyReading, Training};
use std::collections::BTreeSet;
use std::io::BufRead;

/// The fewest callers that replay keeps evidence on. It has no gateway's memory to spare.
const CALLERS: u32 = 4_000_000;

const LOOK_AHEAD: usize = 128;

pub struct Replay {
    config: Config,
    trunks: Trunks,
    sides: Sides,
    host: HostRules,
    engine: Engine,
    names: Names,
    clerk: Clerk,
    last_reading: Option<(Time, EntropyReading)>,
}

impl Replay {
    /// `local` is the gateway's addresses. Without any, they are worked out from a capture.
    pub fn new(mut config: Config, local: Vec<Network>) -> Result<Self> {
        // What was stopped cannot be taken out of the input, so it is followed to its end.
        config.observe = true;
        config.tables.callers = config.tables.callers.max(CALLERS);
        Ok(Self {
            host: HostRules::new(&config, random_secret()?)?,
            engine: Engine::new(
                config.policy(),
                crate::state::store::baseline::configured(&config)?,
            ),
            names: Names::new(CALLERS as usize),
            clerk: Clerk::start(),
            last_reading: None,
            trunks: config.trunks()?,
            sides: if local.is_empty() {
                Sides::Inferred(BTreeSet::new())
            } else {
                Sides::Given(local)
            },
            config,
        })
    }

    pub fn start_training(&mut self) {
        self.engine.start_training();
    }

    pub fn training(&self) -> Option<&Training> {
        self.engine.training()
    }

    /// Files of one kind, merged by time.
    pub fn read(
        &mut self,
        mut inputs: Vec<Input>,
        flags: &RecordFlags,
        ask: Ask<'_>,
    ) -> Result<()> {
        let mut captures: usize = 0;
        for input in &mut inputs {
            captures += usize::from(is_capture(input.bytes.fill_buf()?));
        }
        if captures > 0 {
            ensure!(
                captures == inputs.len(),
                "captures and call records cannot be replayed together: a call in both would count twice"
            );
            return self.read_captures(inputs, ask);
        }
        let mut reader: Reader = Reader::new(self.host.settings.secret, self.config.plan());
        let records: Records =
            Records::read(inputs, flags, &self.config, &mut reader, &mut self.names)?;
        let bar: ProgressBar = progress(Some(records.count()), "replaying".to_owned());
        records.play(|events: &[Event]| {
            bar.inc(events.iter().filter(|it: &&Event| it.step == Step::SETUP).count() as u64 / 2);
            events.chunks(LOOK_AHEAD).try_for_each(|next: &[Event]| {
                self.engine.anticipate(next);
                next.iter().try_for_each(|event: &Event| self.event(event))
            })
        })
    }

    fn read_captures(&mut self, inputs: Vec<Input>, ask: Ask<'_>) -> Result<()> {
        let mut opening: Option<Opening> = match self.sides {
            Sides::Given(_) => None,
            Sides::Inferred(_) => Some(Opening::new(Inspector::new(self.config.plan())?)),
        };
        capture::read(inputs, |place: Place, message: Message<'_>| {
            if opening.is_none() {
                return self.message(&message, place.time);
            }
            opening
                .take_if(|it| it.take(&message, place.time))
                .map_or(Ok(()), |it| self.catch_up(it, ask))
        })?;
        opening.map_or(Ok(()), |opening| self.catch_up(opening, ask))
    }

    fn catch_up(&mut self, opening: Opening, ask: Ask<'_>) -> Result<()> {
        self.sides = opening.sides(ask)?;
        opening.messages.into_iter().try_for_each(|(time, flow, transport, bytes)| {
            self.message(&Message { flow, transport, bytes: &bytes }, time)
        })
    }

    pub fn message(&mut self, message: &Message<'_>, time: Time) -> Result<()> {
        message.as_sip(|flow: Flow, bytes: &[u8]| {
            for (direction, peer) in self.sides.ways(flow) {
                self.host.classify(bytes, direction, peer, time);
            }
        });
        self.host.tables.reports.names.drain(..).for_each(|name| self.names.learn(&name));
        std::mem::take(&mut self.host.tables.reports.events)
            .iter()
            .try_for_each(|event: &Event| self.event(event))
    }

    pub fn event(&mut self, event: &Event) -> Result<()> {
        if self.engine.observe(event).is_leg {
            self.clerk.note(Item::Leg(event.call.caller, event.call.source()));
        }
        let is_new_call: bool =
            event.step == Step::SETUP && !event.call.is(Marks::OUTGOING | Marks::EMERGENCY);
        self.clerk
            .note(Item::Event(*event, is_new_call && self.engine.blocking(&event.call).is_some()));
        self.carry_out_decisions()
    }

    fn carry_out_decisions(&mut self) -> Result<()> {
        let latest: Option<(Time, EntropyReading)> = self.engine.entropy().latest();
        if let Some((time, reading)) =
            latest.filter(|_| std::mem::replace(&mut self.last_reading, latest) != latest)
        {
            self.clerk.note(Item::Entropy(time, reading));
        }
        for (time, decision) in self.engine.decisions() {
            match &decision {
                Decision::Block { subject, until, .. } => self.host.bar(about(*subject), *until)?,
                Decision::Lift { subject, .. } => self.host.bar(about(*subject), Time::NEVER)?,
                Decision::Trunk { source, is_provider, .. } => {
                    self.host.infer_trunk(*source, Some(*is_provider))?
                }
                Decision::NotTrunk { source } => self.host.infer_trunk(*source, None)?,
                Decision::Alarm { .. } | Decision::AlarmOver => {}
            }
            let notice: Option<Notice> = Notice::of(time, &decision, &self.names, &self.trunks);
            self.clerk.note(Item::Decision(Box::new((decision, notice))));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Outcome> {
        self.engine.finish();
        self.carry_out_decisions()?;
        Ok(Outcome { gateway: self.sides.inferred(), ..self.clerk.finish()?.close(&self.names) })
    }
}
