//! Runs captures and call records through the daemon's classifier and detectors, with no kernel.

mod gateway;
mod record_verdicts;
mod report;
mod sides;
mod stats;
mod stats_worker;
mod traffic;

pub use report::report;
pub use sides::Ask;
pub use stats::{Alarm, ReplayResult, Row};

use crate::config::{Config, FeedKind, Network};
use crate::dataplane::feedback::{FeedbackRules, Target};
use crate::dataplane::feeds::{self, FORGOTTEN, FeedTable};
use crate::dataplane::host::{HostRules, Reports};
use crate::dataplane::policies;
use crate::dataplane::rules::{Rules, feedback_watch};
use crate::dataplane::signed::{Groups, SignedInvite, is_signed_invite};
use crate::model::entry::Lengths;
use crate::model::feedback_watch::FeedbackWatch;
use crate::model::lists::List;
use crate::model::log_event::LogEvent;
use crate::model::naming::{Names, Reader, random_secret};
use crate::model::traffic::{SourceKind, Traffic, signer_alert_text};
use crate::model::trunks::Trunks;
use crate::sources::capture::inspect::Inspector;
use crate::sources::capture::{self, Place, is_capture};
use crate::sources::feed::{self, Dated};
use crate::sources::list_file::{self, Contents};
use crate::sources::records::{Coverage, RecordFlags, Records};
use crate::sources::wire::Message;
use crate::text::input::{Input, progress};
use anyhow::{Context, Result, ensure};
use record_verdicts::RecordVerdicts;
use sides::{Opening, Sides};
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::exemption::Exemption;
use spit_common::packet::Direction;
use spit_common::time::Time;
use spit_detect::KnownCaller;
use spit_detect::{Engine, EntropyReading, Training, talked_to};
use stats_worker::{Item, StatsWorker};
use std::collections::BTreeSet;
use std::io::BufRead;
use tracing::warn;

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
    stats_worker: StatsWorker,
    last_reading: Option<(Time, EntropyReading)>,
    record_verdicts: RecordVerdicts,
    reader: Reader,
    /// Until the first call, from which their age is counted.
    feeds: Vec<(FeedKind, Vec<Dated>)>,
    feedback: FeedbackRules,
    watch: FeedbackWatch,
    coverage: Option<Coverage>,
    has_no_sip: bool,
    remembers_callees: bool,
    groups: Groups,
}

/// Replay fetches nothing, so only a trunk's passed `verstat` names a signer.
fn take_signature(
    host: &mut HostRules,
    groups: &mut Groups,
    bytes: &[u8],
    peer: Address,
    now: Time,
) -> Option<()> {
    host.work.signature = Default::default();
    host.ask(bytes, peer, now).ok()?;
    let invite = SignedInvite::read(&host.work, &host.settings.secret, bytes)?;
    let signed = invite.believed(now)?;
    host.work.signature =
        invite.signature(&Ok(signed.clone()), &groups.signers, &host.settings.secret);
    groups.take(&invite, &signed, &host.ask(bytes, peer, now).ok()?).then_some(())
}

impl Replay {
    /// `local` is the gateway's addresses. Without any, they are worked out from a capture.
    pub fn new(mut config: Config, local: Vec<Network>) -> Result<Self> {
        // What was stopped cannot be taken out of the input, so it is followed to its end.
        (config.observe, config.call_history) = (true, false);
        config.tables.callers = config.tables.callers.max(CALLERS);
        let secret = random_secret()?;
        let mut reader = Reader::new(secret, config.plan());
        let complaints =
            config.complaints.iter().map(|path| (FeedKind::Complaints, path.as_path()));
        let files = config.feed.iter().filter_map(|feed| match feed.path().filter(|_| !feed.url.contains('{')) {
            Some(path) => Some((feed.kind, path)),
            None => {
                warn!("the feed {} is left out, since replay fetches nothing: give its file instead", feed.name);
                None
            }
        });
        let read = |(kind, path)| Ok((kind, feed::read(Input::open(path)?, kind, &mut reader)?));
        let feeds: Vec<_> = complaints.chain(files).map(read).collect::<Result<_>>()?;
        let (mut record_verdicts, host) =
            (RecordVerdicts::default(), HostRules::new(&config, secret)?);
        record_verdicts.has_rules = !(feeds.is_empty()
            && config.trap.is_empty()
            && config.own_numbers.is_empty()
            && config.customer.is_empty()
            && config.own_servers.is_empty())
            || host.settings.home_lines.is_in_use();
        Ok(Self {
            host,
            watch: feedback_watch(&config, &mut reader)?,
            feedback: FeedbackRules::new(&config),
            record_verdicts,
            reader,
            feeds,
            engine: Engine::new(
                config.detection(),
                crate::state::store::baseline::configured(&config)?,
            ),
            names: Names::new(CALLERS as usize),
            stats_worker: StatsWorker::start(config.detection().notifiers),
            last_reading: None,
            coverage: None,
            has_no_sip: false,
            groups: Groups::default(),
            remembers_callees: config.remembers_callees(),
            trunks: config.trunks()?,
            sides: if local.is_empty() {
                Sides::Inferred(BTreeSet::new())
            } else {
                Sides::Given(local)
            },
            config,
        })
    }

    /// Puts a list file in force for the whole replay, whatever its entries' expiry. Gives the number of entries.
    pub fn add_list(&mut self, list: List, input: Input, flags: &RecordFlags) -> Result<usize> {
        let (name, mut reader) =
            (input.name.clone(), Reader::new(self.host.settings.secret, self.config.plan()));
        let Contents { drafts, mut faults, .. } =
            list_file::read(input, list, &mut flags.dates.clone())?;
        let entries =
            feed::patterns(drafts, &mut reader, Lengths::Checked, &mut faults, |_, _| Ok(()));
        entries.iter().try_for_each(|(pattern, _)| self.host.list(list, pattern, Time::FOREVER))?;
        match faults.check() {
            Err(error) if flags.skip_bad_rows => warn!("{name}: left out {error}"),
            checked => checked
                .with_context(|| format!("cannot read {name} (--skip-bad-rows reads the rest)"))?,
        }
        self.record_verdicts.has_rules = true;
        Ok(entries.len())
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
        let mut reader = Reader::new(self.host.settings.secret, self.config.plan());
        let records = Records::read(
            inputs,
            flags,
            &self.config,
            &mut reader,
            &mut self.names,
            &mut self.trunks,
        )?;
        let bar = progress(Some(records.rows()), "replaying".to_owned());
        let coverage = records.play(|events| {
            bar.inc(events.iter().filter(|event| event.step == Step::SETUP).count() as u64 / 2);
            events.chunks_mut(LOOK_AHEAD).try_for_each(|next| {
                self.engine.prefetch(next);
                next.iter_mut().try_for_each(|event| {
                    self.follow_clock(event.time)?;
                    self.record_verdicts.apply(event, &mut self.host, &self.engine, &self.names);
                    self.event(event)
                })
            })
        })?;
        self.coverage = Some(coverage);
        Ok(())
    }

    fn read_captures(&mut self, inputs: Vec<Input>, ask: Ask<'_>) -> Result<()> {
        let mut opening: Option<Opening> = match self.sides {
            Sides::Given(_) => None,
            Sides::Inferred(_) => Some(Opening::new(Inspector::new(self.config.plan())?)),
        };
        let messages = capture::read(inputs, |place: Place, message: Message<'_>| {
            if opening.is_none() {
                return self.message(&message, place.time);
            }
            opening
                .take_if(|opening| opening.take(&message, place.time))
                .map_or(Ok(()), |opening| self.catch_up(opening, ask))
        })?;
        self.has_no_sip = messages == 0;
        opening.map_or(Ok(()), |opening| self.catch_up(opening, ask))
    }

    fn catch_up(&mut self, opening: Opening, ask: Ask<'_>) -> Result<()> {
        self.sides = opening.sides(ask)?;
        opening.messages.into_iter().try_for_each(|(time, flow, transport, bytes)| {
            self.message(&Message { flow, transport, bytes: &bytes }, time)
        })
    }

    /// Opens the policies whose hours hold, and at the first call puts the feeds in force.
    fn follow_clock(&mut self, now: Time) -> Result<()> {
        policies::open(&self.config, &mut self.host.settings, Some(now));
        if self.feeds.is_empty() {
            return Ok(());
        }
        let table = FeedTable::new(std::mem::take(&mut self.feeds), &self.reader.secret, now);
        if table.faded > 0 {
            let days = FORGOTTEN.as_secs() / 86_400;
            warn!(
                "{} complaints were over {days} days old at the first call, and count for nothing",
                table.faded
            );
        }
        table.staleness().into_iter().for_each(|words| warn!("at the first call, {words}"));
        table.admit_shapes(&mut self.host)?;
        table
            .listings
            .iter()
            .try_for_each(|(key, listing)| feeds::enforce(&mut self.host, *key, *listing))
    }

    /// Learns who is known, and who has been reported or trapped.
    fn note_feedback(&mut self, event: &Event) -> Result<()> {
        if event.step == Step::FINISHED
            && let Some(KnownCaller { caller, source, since, .. }) = KnownCaller::of(event)
        {
            let until = since + self.config.screening.remember.0;
            self.host.grant(Exemption::known_caller(caller, source).until(until), event.time);
        }
        if let Some(grant) = talked_to(event).filter(|_| self.remembers_callees) {
            self.host.grant(grant, event.time);
        }
        match self.watch.note(event, &self.names) {
            Some(feedback) => {
                self.record_verdicts.has_rules = true;
                let mut target = Target {
                    rules: &mut self.host,
                    reader: &mut self.reader,
                    trunks: &self.trunks,
                };
                self.feedback.set(feedback, &mut target, event.time).map(drop)
            }
            _ => Ok(()),
        }
    }

    pub fn message(&mut self, message: &Message<'_>, time: Time) -> Result<()> {
        self.follow_clock(time)?;
        message.as_sip(|flow, bytes| {
            for (direction, peer) in self.sides.ways(flow) {
                if direction == Direction::In && is_signed_invite(bytes) {
                    take_signature(&mut self.host, &mut self.groups, bytes, peer, time);
                }
                self.host.classify(bytes, direction, peer, time);
            }
        });
        let Reports { events, names, .. } = std::mem::take(&mut self.host.tables.reports);
        names.iter().for_each(|name| self.names.learn(name));
        events.iter().try_for_each(|(event, _)| self.event(event))
    }

    /// What the latest INVITE has got.
    pub fn last_decision(&self) -> spit_common::treatment::Decision {
        self.host.work.decision
    }

    fn event(&mut self, event: &Event) -> Result<()> {
        if self.engine.observe(event).is_leg {
            self.stats_worker.note(Item::Leg(event.call.caller, event.call.source()));
        }
        self.note_feedback(event)?;
        self.groups.signers.observe(event);
        self.stats_worker.note(Item::Event(*event));
        self.carry_out_decisions()
    }

    fn carry_out_decisions(&mut self) -> Result<()> {
        let latest = self.engine.entropy().latest();
        if let Some((time, reading)) =
            latest.filter(|_| std::mem::replace(&mut self.last_reading, latest) != latest)
        {
            self.stats_worker.note(Item::Entropy(time, reading));
        }
        for (time, decision) in self.engine.decisions() {
            self.host.enforce(&decision)?;
            let log_event = LogEvent::of(time, &decision, &self.names, &self.trunks);
            self.stats_worker.note(Item::Decision(Box::new((decision, log_event))));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<ReplayResult> {
        self.engine.finish();
        self.carry_out_decisions()?;
        let mut result = self.stats_worker.finish()?.close(&self.names, &self.trunks);
        self.groups.signers.take_alerts(signer_alert_text);
        let signers = self.groups.signers.groups();
        result.traffic.extend(
            signers
                .map(|(name, it)| Traffic::new(name.to_string(), SourceKind::Signer, &it.figures)),
        );
        Traffic::sort(&mut result.traffic);
        Ok(ReplayResult {
            gateway: self.sides.inferred(),
            records: self.coverage,
            has_no_sip: self.has_no_sip,
            ..result
        })
    }
}
