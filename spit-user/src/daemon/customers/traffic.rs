//! Counts each trunk's and customer's calls, raises alerts, and slows or suspends a customer as its config says.

use super::ledger::Ledger;
use crate::api::control::replies::TrafficTotals;
use crate::config::OnAlert;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::model::NotFound;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::traffic::{HOUR, HourOfTraffic, SourceKind, alert_text};
use crate::state::fleet::Link;
use crate::state::traffic::SourceMemory;
use crate::text::{quoted, timestamp};
use anyhow::{Context, Result, ensure};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::classify::lifetime;
use spit_common::event::{Event, Step};
use spit_common::tables::{Call, CallFlags, Shared, State};
use spit_common::time::Time;
use spit_common::verdict::Reason;
use spit_detect::traffic::{Alert, Counts, Figures, Finding, Signers, Watch};
use std::time::Duration;

/// Past so many different caller IDs in an hour, their number is an estimate.
const EXACT_CALLER_IDS: usize = 1024;
const MOST_INFERRED: usize = 1024;
/// Begins the stored name of a signer, whose provider code could also be a customer's name.
const SIGNER: &str = "signer:";
const SAVE_EVERY: Duration = Duration::from_mins(1);

pub(super) struct Source {
    pub name: String,
    pub kind: SourceKind,
    /// Zero for a trunk that is not declared.
    slot: u32,
    expects_notifications: bool,
    on_alert: OnAlert,
    watch: Watch,
    pub restricted_until: Time,
    is_resumed: bool,
    /// Of this hour, and of those before it since the start.
    figures: Figures,
    earlier: Counts,
    is_unsaved: bool,
}

pub struct TrafficWatch {
    pub(super) sources: HashMap<Address, Source>,
    /// Of the sources that have not come up since the start.
    memories: HashMap<String, SourceMemory>,
    pub(super) ledger: Ledger,
    hour: u64,
    counted: Time,
    next_save: Time,
}

/// Whether a call takes up one of its customer's lines. One whose end was not seen soon stops doing so, unless it was answered.
fn is_under_way(call: &Call, now: Time) -> bool {
    match call.state {
        State::TALKING => true,
        State::TRYING | State::CHALLENGED
            if call.is(CallFlags::UNDER_WAY)
                && !call.is(CallFlags::CANCELLED)
                && call.status == 0 =>
        {
            true
        }
        State::TRYING | State::CHALLENGED | State::ANSWERED => {
            now < call.started.max(call.settled) + lifetime::CLOSED
        }
        _ => false,
    }
}

impl Source {
    pub const fn is_declared(&self) -> bool {
        self.slot != 0
    }

    pub fn is_restricted(&self, now: Time) -> bool {
        self.restricted_until > now && self.on_alert != OnAlert::Report
    }

    /// Writes to the kernel whether it is slowed or suspended.
    fn restrict(&self, core: &Core) {
        let until =
            |what: OnAlert| if self.on_alert == what { self.restricted_until } else { Time::NEVER };
        let limits = &core.maps.tables.peers[self.slot as usize].limits;
        limits.update(|limits| {
            (limits.slowed_until, limits.suspended_until) =
                (until(OnAlert::Slow), until(OnAlert::Suspend))
        });
    }

    fn take(&mut self, core: &mut Core, finding: &Finding, now: Time) {
        let event = |kind, why: String| LogEvent::new(now, kind, Some(self.name.clone()), why);
        if finding.begins_episode {
            let reason: String = alert_text(&self.name, &self.watch.reason(finding));
            core.journal.tell(event(EventKind::Alert, reason.clone()));
            self.figures.alerts.push(Alert { time: now, reason });
            self.is_resumed = false;
        }
        if self.on_alert != OnAlert::Report && !self.is_resumed && self.restricted_until <= now {
            self.restricted_until = now + core.config.restrict_for.0;
            let action =
                Some(if self.on_alert == OnAlert::Slow { "slow" } else { "suspend" }.to_owned());
            core.journal.tell(LogEvent {
                action,
                expires: Some(timestamp(self.restricted_until)),
                ..event(EventKind::Restricted, self.watch.reason(finding))
            });
            self.watch.forget_calls();
            self.restrict(core);
        }
    }
}

impl TrafficWatch {
    pub fn load(core: &Core, link: Option<Link>, signers: &mut Signers, now: Time) -> Self {
        let (ledger, mut memories) = Ledger::open(&core.config.state_dir, link);
        signers.memories = (memories.extract_if(|_, memory| memory.reputation.is_some()))
            .filter_map(|(name, it)| {
                Some((name.strip_prefix(SIGNER)?.to_owned(), (it.watch, it.reputation?)))
            })
            .collect();
        let mut all = Self {
            sources: HashMap::new(),
            memories,
            ledger,
            hour: now.as_secs() / HOUR,
            counted: now,
            next_save: now + SAVE_EVERY,
        };
        all.configure(core, now);
        all
    }

    fn new_source(&mut self, name: String, kind: SourceKind) -> Source {
        let SourceMemory { watch, restricted_until, is_resumed, .. } =
            self.memories.remove(&name).unwrap_or_default();
        Source {
            name,
            kind,
            slot: 0,
            expects_notifications: false,
            on_alert: OnAlert::Report,
            watch: Watch::restore(watch),
            restricted_until,
            is_resumed,
            figures: Figures::default(),
            earlier: Counts::default(),
            is_unsaved: false,
        }
    }

    /// Takes up the config's trunks and customers. One that is no longer there keeps its figures.
    pub fn configure(&mut self, core: &Core, now: Time) {
        let customers: HashMap<&str, _> = core
            .config
            .customer
            .iter()
            .map(|customer| (customer.name.as_str(), customer))
            .collect();
        self.sources
            .values_mut()
            .for_each(|source| (source.slot, source.on_alert) = (0, OnAlert::Report));
        for (address, slot) in core.trunks.slots() {
            let Some((name, kind)) = core.trunks.describe(address) else {
                continue;
            };
            let mut source = self
                .sources
                .remove(&address)
                .unwrap_or_else(|| self.new_source(name.clone(), kind));
            let customer = customers.get(name.as_str());
            (source.slot, source.kind, source.on_alert) =
                (slot, kind, customer.map(|it| it.on_alert).unwrap_or_default());
            source.expects_notifications = customer.is_some_and(|it| it.sends_notifications());
            source.restricted_until = source.restricted_until.min(now + core.config.restrict_for.0);
            source.restrict(core);
            self.sources.insert(address, source);
        }
    }

    pub fn observe(&mut self, core: &mut Core, detection: &Detection, event: &Event) {
        let (call, address) = (&event.call, event.call.source());
        if call.is(CallFlags::OUTGOING)
            || !matches!(event.step, Step::ANSWERED | Step::FINISHED | Step::STOPPED)
        {
            return;
        }
        if !self.sources.contains_key(&address)
            && let Some(trunk) = detection.inferred_trunks.get(&address)
            && self.sources.len() < core.trunks.slots().len() + MOST_INFERRED
        {
            let source =
                self.new_source(trunk.peer.unwrap_or(address.ip()).to_string(), SourceKind::Trunk);
            self.sources.insert(address, source);
        }
        let Some(source) = self.sources.get_mut(&address) else {
            return;
        };
        source.figures.note(event, Some(EXACT_CALLER_IDS));
        // The kernel counts only the calls of a declared source. Any other's count once they are over.
        let is_stopped = event.step == Step::STOPPED && !event.verdict.goes_ahead();
        if source.slot == 0 && (event.step == Step::FINISHED || is_stopped) {
            let counts = Counts {
                calls: 1,
                stopped: is_stopped.into(),
                suspect: (call.reason == Reason::SUSPECT).into(),
                ..Counts::default()
            };
            source.figures.count(&counts, 0);
        }
        source.is_unsaved = true;
        if let Some(finding) = source.watch.note(event, source.expects_notifications) {
            let before = (source.figures.alerts.len(), source.restricted_until);
            source.take(core, &finding, event.time);
            if before != (source.figures.alerts.len(), source.restricted_until) {
                self.next_save = Time::NEVER;
            }
        }
    }

    /// Takes what the kernel has counted since the last time.
    pub fn collect(&mut self, core: &Core, now: Time) {
        let seconds = now.since(std::mem::replace(&mut self.counted, now)).as_secs_f64().max(1.0);
        let take = |count: &Shared<i64>| {
            Some(count.get())
                .filter(|seen| *seen > 0)
                .inspect(|seen| count.increase(-seen))
                .unwrap_or(0) as u64
        };
        for source in self.sources.values_mut().filter(|source| source.slot != 0) {
            let peer = &core.maps.tables.peers[source.slot as usize];
            let [passed, suspect, stopped] = [&peer.passed, &peer.suspect, &peer.stopped].map(take);
            let calls = passed + suspect + stopped;
            source.figures.count(
                &Counts { calls, suspect, stopped, ..Counts::default() },
                (calls as f64 / seconds).round() as u64,
            );
            source.is_unsaved |= calls > 0;
        }
    }

    /// Corrects the kernel's counts of the calls under way.
    pub fn recount(&self, core: &Core, calls: impl Iterator<Item = Call>, now: Time) {
        if core.config.customer.iter().all(|customer| customer.calls_at_once.is_none()) {
            return;
        }
        let mut counts: HashMap<u32, i64> = HashMap::new();
        calls
            .filter(|call| call.slot != 0 && is_under_way(call, now))
            .for_each(|call| *counts.entry(call.trunk).or_default() += 1);
        for (address, source) in
            self.sources.iter().filter(|(_, source)| source.kind == SourceKind::Customer)
        {
            let count = address.trunk().and_then(|number| counts.get(&number));
            core.maps.tables.peers[source.slot as usize].under_way.set(count.copied().unwrap_or(0));
        }
    }

    /// Takes a call that the classifier has counted as passed, and whose signature has since spoken against it.
    pub fn note_suspect(&mut self, call: &Call) {
        if let Some(source) =
            self.sources.get_mut(&call.source()).filter(|_| call.reason == Reason::NEW_CALL)
        {
            source.figures.count(&Counts { suspect: 1, ..Counts::default() }, 0);
            source.is_unsaved = true;
        }
    }

    pub const fn save_soon(&mut self) {
        self.next_save = Time::NEVER;
    }

    pub fn tend(&mut self, core: &Core, signers: &mut Signers, now: Time) {
        self.collect(core, now);
        if now >= self.next_save || now.as_secs() / HOUR != self.hour {
            self.save(signers, now);
        }
    }

    /// Hands what has changed to the ledger.
    pub fn save(&mut self, signers: &mut Signers, now: Time) {
        let (hour, mut hours, mut memories) =
            (std::mem::replace(&mut self.hour, now.as_secs() / HOUR), Vec::new(), Vec::new());
        for source in self.sources.values_mut() {
            if std::mem::take(&mut source.is_unsaved) {
                let Source { name, kind, figures, watch, restricted_until, is_resumed, .. } =
                    source;
                hours.push(HourOfTraffic {
                    hour,
                    run: self.ledger.run,
                    name: name.clone(),
                    kind: *kind,
                    figures: figures.clone(),
                });
                memories.push((
                    name.clone(),
                    SourceMemory {
                        watch: watch.memory(),
                        restricted_until: *restricted_until,
                        is_resumed: *is_resumed,
                        reputation: None,
                    },
                ));
            }
            if hour != self.hour {
                source.earlier.add(&std::mem::take(&mut source.figures).counts);
            }
        }
        for (name, group) in signers.groups() {
            if std::mem::take(&mut group.is_unsaved) {
                let (run, figures, (watch, reputation)) =
                    (self.ledger.run, group.figures.clone(), group.memory());
                hours.push(HourOfTraffic {
                    hour,
                    run,
                    name: name.to_string(),
                    kind: SourceKind::Signer,
                    figures,
                });
                let memory =
                    SourceMemory { watch, reputation: Some(reputation), ..SourceMemory::default() };
                memories.push((format!("{SIGNER}{name}"), memory));
            }
            if hour != self.hour {
                group.figures = Figures::default();
            }
        }
        self.ledger.save(hours, memories, self.hour);
        self.next_save = now + SAVE_EVERY;
    }

    /// Returns once all is written.
    pub async fn stop(mut self, core: &Core, signers: &mut Signers, now: Time) {
        self.collect(core, now);
        self.save(signers, now);
        self.ledger.stop().await;
    }

    /// Lifts what an alert has brought on a customer.
    pub fn resume(&mut self, core: &mut Core, name: &str, now: Time) -> Result<()> {
        let source = self.sources.values_mut().find(|source| source.name == name);
        let source =
            source.with_context(|| NotFound(format!("there is no customer {}", quoted(name))))?;
        ensure!(source.is_restricted(now), "{name} is neither slowed nor suspended");
        (source.restricted_until, source.is_resumed, source.is_unsaved) = (Time::NEVER, true, true);
        source.restrict(core);
        core.journal.tell(LogEvent::new(
            now,
            EventKind::Resumed,
            Some(name.to_owned()),
            "operator",
        ));
        self.save_soon();
        Ok(())
    }

    /// Of the declared sources, since the start.
    pub fn totals(&self, now: Time) -> Vec<TrafficTotals> {
        let totals = |source: &Source| {
            let mut counts = source.earlier;
            counts.add(&source.figures.counts);
            let (is_alerted, is_restricted) =
                (source.watch.is_in_episode(now), source.is_restricted(now));
            TrafficTotals {
                name: source.name.clone(),
                kind: source.kind,
                counts,
                is_alerted,
                is_restricted,
            }
        };
        let mut all: Vec<TrafficTotals> =
            self.sources.values().filter(|source| source.slot != 0).map(totals).collect();
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }
}
