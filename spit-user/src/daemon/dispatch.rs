//! Takes each of the loop's inputs to the parts that it concerns.

use super::Daemon;
use super::calls::Grantor;
use super::core::Core;
use super::customers::Accounts;
use super::screening::Ticket;
use super::sharing::{Adopters, Exchanged};
use super::slow_path::{Delivery, Reassembled, SlowPath};
use crate::api::verdicts::Asked;
use crate::dataplane::host::Reports;
use crate::dataplane::kernel::ClockStep;
use crate::dataplane::rules::Rules;
use crate::sources::wire::{Message, Transport};
use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use spit_common::event::{PuntHeader, Step};
use spit_common::key::KeyKind;
use spit_common::packet::Direction;
use spit_common::settings::Options;
use spit_common::time::Time;
use spit_detect::{KnownCaller, span};
use spit_screen::ScreeningResult;
use std::net::SocketAddr;
use std::time::Instant;
use tracing::{error, warn};

/// After this many events, or copies, the loop looks at its other work.
const EVENT_BATCH: usize = 4096;
const COPY_BATCH: usize = 512;
/// The most batches of either that are read before a question or a request is answered.
pub const CATCH_UP_BATCHES: usize = 16;

fn note_password(
    accounts: &mut Accounts,
    core: &Core,
    slow_path: &mut SlowPath,
    message: &Message<'_>,
    direction: Direction,
) {
    if accounts.is_wanted()
        && direction == Direction::In
        && message.bytes.starts_with(b"INVITE ")
        && let Some(call_id) = slow_path.call_id(&core.maps, message.bytes)
    {
        accounts.note_invite(
            core.maps.key(KeyKind::CallIn(call_id)),
            message.bytes,
            message.flow.source.address,
        );
    }
}

impl Daemon {
    /// Says whether more may be waiting.
    pub(super) fn read_events(&mut self) -> bool {
        let mut reports = Reports::default();
        let more = self.kernel.read_reports(EVENT_BATCH, |report| reports.add(report));
        self.observe(reports);
        more
    }

    fn observe(&mut self, Reports { events, names, grants }: Reports) {
        let (core, now) = (&mut self.core, self.kernel.now());
        names.iter().for_each(|name| core.names.learn(name));
        grants.into_iter().for_each(|grant| core.grant(grant, Grantor::Classifier, now));
        for (event, call_id) in &events {
            core.log_event(event, call_id.as_deref());
            if core.config.verdicts.is_on() {
                self.last_rung.observe(event);
            }
            if event.step == Step::PROCEEDING {
                continue;
            }
            let filing = self.detection.observe(core, event);
            self.sharing.share(core, &self.detection, event, filing);
            self.feedback.observe(core, event, now);
            self.traffic.observe(core, &self.detection, event);
            self.signatures.groups.signers.observe(event);
            self.accounts.observe(event, &core.names);
            self.watch.note_call(event);
            if let Some(grant) =
                spit_detect::talked_to(event).filter(|_| core.config.remembers_callees())
            {
                core.grant(grant, Grantor::Daemon, now);
            }
            if let Some(known) = KnownCaller::of(event) {
                self.screening.directory.meet(core, known, now);
            }
        }
        self.detection.carry_out_decisions(core);
    }

    /// Sends and reports what the slow path and screening have left for that.
    pub(super) fn drain_slow_path(&mut self) {
        self.slow_path.injector.flush(
            &self.kernel,
            &self.interfaces.links,
            &mut self.core.maps,
            self.kernel.now(),
        );
        for was_refused in self.screening.refusals.drain(..) {
            self.detection.engine.note_screened(was_refused);
        }
        let reports = std::mem::take(&mut self.slow_path.reports);
        self.observe(reports);
    }

    /// Says whether more may be waiting.
    pub(super) fn read_copies(&mut self, ring: &mut RingBuf<MapData>) -> bool {
        for _ in 0..COPY_BATCH {
            let Some(record) = ring.next() else {
                return false;
            };
            if let Some((head, payload)) = record.split_at_checked(size_of::<PuntHeader>()) {
                for whole in self.slow_path.reassemble(
                    &mut self.core.maps,
                    bytemuck::pod_read_unaligned(head),
                    payload,
                ) {
                    self.read_message(whole);
                    self.drain_slow_path();
                }
            }
        }
        true
    }

    pub(super) fn read_message(&mut self, mut whole: Reassembled) {
        let source: SocketAddr = whole.flow.source.into();
        match (whole.direction, whole.delivery) {
            (Direction::In, Some(Delivery::Held)) => match self.verify_held(whole) {
                Some(verified) => whole = verified,
                None => return,
            },
            (Direction::In, Some(Delivery::Passed)) => {
                self.verify_now(&whole.bytes, source, whole.time)
            }
            (Direction::In, None) => self.verify_afterwards(&whole.bytes, source, whole.time),
            _ => {}
        }
        let (core, slow_path, message, now) =
            (&mut self.core, &mut self.slow_path, &whole.message(), self.kernel.now());
        note_password(&mut self.accounts, core, slow_path, message, whole.direction);
        if whole.delivery == Some(Delivery::Held) {
            let may_clear = self.detection.source_blocks.may_clear(whole.flow.source.address);
            self.screening.take_held(core, slow_path, message, &whole.first, may_clear, now);
            return;
        }
        if let Some(delivery) = whole.delivery {
            for passed in
                slow_path.read_passed(core, message, whole.direction, delivery, whole.time)
            {
                self.detection.source_blocks.watch(core, &self.detection.engine, &passed, now);
            }
        }
        self.screening.media.open(core, slow_path, message, whole.direction, now);
    }

    /// The messages that have waited their time by `due`.
    fn read_mirrored(&mut self, due: Time) {
        let now = self.kernel.now();
        while let Some((time, flow, bytes, directions)) = self.hep.next(due, now) {
            let message = Message { flow, transport: Transport::Hep, bytes: &bytes };
            for direction in directions {
                if *direction == Direction::In {
                    self.verify_now(&bytes, flow.source.into(), time);
                }
                note_password(
                    &mut self.accounts,
                    &self.core,
                    &mut self.slow_path,
                    &message,
                    *direction,
                );
                self.slow_path.read_passed(
                    &mut self.core,
                    &message,
                    *direction,
                    Delivery::Passed,
                    time,
                );
                self.screening.media.open(
                    &mut self.core,
                    &mut self.slow_path,
                    &message,
                    *direction,
                    now,
                );
            }
            self.drain_slow_path();
        }
    }

    /// The server has had the call that it asks about, so whatever shows that call is read first.
    pub(super) fn take_question(&mut self, asked: Asked, copies: &mut RingBuf<MapData>) {
        (0..CATCH_UP_BATCHES).all(|_| self.read_copies(copies) | self.read_events());
        self.hep.receive(self.kernel.now());
        self.read_mirrored(Time::FOREVER);
        self.verify_and_answer(asked, self.kernel.now());
        self.drain_slow_path();
    }

    pub(super) fn carry_out(&mut self, ticket: Ticket, result: ScreeningResult) {
        let (core, now) = (&mut self.core, self.kernel.now());
        match ticket {
            Ticket::Held(id) => {
                self.screening.settle_held(core, &mut self.slow_path, id, result, now)
            }
            Ticket::Asked(waiting) => self.reply(*waiting, Some(&result), now),
        }
        self.drain_slow_path();
    }

    pub(super) fn sweep_calls(&mut self, now: Time) {
        self.core.write_floods(now);
        if self.core.calls.history.is_some() {
            self.core.sweep_calls(
                self.core.maps.tables.calls.live(now).chain(self.slow_path.calls(now)),
                now,
            );
        }
    }

    pub(super) fn finish_exchange(&mut self, exchanged: Exchanged) {
        let now = self.kernel.now();
        let mut others = Adopters {
            lists: &mut self.lists,
            detection: &mut self.detection,
            directory: &self.screening.directory,
            feedback: &mut self.feedback,
        };
        self.sharing.finish_exchange(&mut self.core, &mut others, exchanged, now);
        if let Err(error) = self.enforce_lists() {
            error!("{error:#}");
        }
        self.detection.carry_out_decisions(&mut self.core);
        if self.core.journal.is_urgent() {
            self.core.save_journal(now);
        }
        self.sharing.exchange(&mut self.core, now);
    }

    /// The event ring must not fill meanwhile.
    fn enforce_lists(&mut self) -> Result<()> {
        while self.lists.enforce_some(&mut self.core, &mut self.detection)? {
            self.read_events();
        }
        Ok(())
    }

    /// Says whether more is waiting. The store must hold all that is in force, and no more.
    pub(super) fn scan_lists(&mut self) -> bool {
        !self.import.is_under_way()
            && !self.core.journal.has_entries()
            && self
                .lists
                .scan_some(&mut self.core, &self.detection, self.kernel.now())
                .inspect_err(|error| error!("{error:#}"))
                .unwrap_or(false)
    }

    pub(super) fn heartbeat(&mut self) {
        self.screening.heartbeat(
            &mut self.core,
            self.detection.engine.entropy().is_alarmed(),
            self.kernel.now(),
        );
    }

    pub(super) fn tick(&mut self) {
        let now = self.kernel.now();
        self.read_mirrored(now);
        self.heartbeat();
        self.screening.tend_held(&self.core, &mut self.slow_path, now);
        self.tend_signatures(now);
        self.drain_slow_path();
        self.core.tell_unstopped(now);
        // All that follows may write to the store, and would wait for an import.
        if self.import.is_writing() {
            return;
        }
        let is_new_second = self.housekeeping.second.has_come(now);
        if is_new_second || self.core.journal.is_urgent() {
            self.core.save_journal(now);
        }
        self.sharing.exchange(&mut self.core, now);
        if is_new_second && let Err(error) = self.each_second(now) {
            error!("{error:#}");
        }
    }

    fn each_second(&mut self, now: Time) -> Result<()> {
        let Self { core, kernel, detection, slow_path, screening, housekeeping, .. } = self;
        match kernel.set_clock(&mut core.maps)? {
            Some(ClockStep::Forward(by)) => {
                warn!("the clock stepped forward by {}: blocks end that much sooner", span(by))
            }
            Some(ClockStep::Leap(by)) => warn!(
                "the clock leapt forward by {}: spit keeps its own time, unless that holds for a quarter of an hour",
                span(by)
            ),
            Some(ClockStep::Back(by)) => warn!(
                "the clock stepped back by {}: spit keeps its own time until it is restarted",
                span(by)
            ),
            None => {}
        }
        core.maps.rules.collect_hits()?;
        self.dropped.tend(core, now);
        core.write_floods(now);
        self.traffic.tend(core, &mut self.signatures.groups.signers, now);
        self.traffic.recount(
            core,
            core.maps.tables.calls.live(now).chain(slow_path.calls(now)).map(|(_, call)| call),
            now,
        );
        detection.engine.advance(now);
        detection.carry_out_decisions(core);
        self.trunk_dns.refresh(&core.config, Instant::now());
        if let Err(error) = self.interfaces.watch(kernel, &core.config.interface, now) {
            error!("cannot look at the interfaces: {error:#}");
        }
        core.maps.settings().options.set(Options::DAEMON_ANSWERS, self.interfaces.has_vlans());
        self.watch.note(&mut core.maps, &core.config, kernel.stats()?, now);
        screening.media.close_ended(&core.maps, slow_path, now);
        screening.directory.save_accepted(core, now);
        if detection.has_unsaved_evidence() && housekeeping.evidence.has_come(now) {
            detection.save_evidence(core);
            housekeeping.note_evidence_saved(kernel.now().since(now), now);
        }
        if housekeeping.baseline.has_come(now) {
            detection.save_baseline(&core.config);
        }
        if housekeeping.moment.has_come(now) {
            let entropy = detection.engine.entropy().latest().map(|(_, reading)| reading);
            housekeeping.note_moment([kernel.stats()?, *slow_path.stats], entropy, now);
            detection.expire(core, now)?;
            slow_path.expire(now);
            self.accounts.expire(now);
            self.feedback.expire(core, now)?;
            core.exemptions.emergencies.expire(now);
            core.maps.tables.exemptions.expire(now);
        }
        if now >= self.lists.next_expiry && housekeeping.sweep.has_come(now) {
            self.lists.begin_scan(false);
        }
        self.sharing.sweep(core, detection, now)?;
        self.feedback.save(core, now)?;
        self.send_daily_summaries(now);
        self.survey_host(now);
        if let Some(resolved) = self.accounts.changes(&self.core.config.resolved) {
            self.apply_addresses(resolved)?;
        }
        if self.housekeeping.checks.has_come(now) {
            self.sweep_calls(now);
            let status = self.queries().status()?;
            self.watch.log(&status.findings);
        }
        Ok(())
    }

    fn survey_host(&mut self, now: Time) {
        if self.watch.survey.is_due(now) {
            let coverage = self.queries().coverage();
            self.watch.survey.begin(coverage, now);
        }
        // A SIP server that starts again may have another config.
        if self.watch.survey.finds_server_stopped(now) {
            (self.screening.is_asked, self.hep.is_mirrored) = (false, false);
        }
    }
}
