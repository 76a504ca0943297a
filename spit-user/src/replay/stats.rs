//! Counts a whole input by identity, and keeps what was decided on the way.

use super::traffic::TrafficCount;
use crate::api::control::replies::Totals;
use crate::model::log_event::{LogEvent, source_text};
use crate::model::naming::Names;
use crate::model::traffic::Traffic;
use crate::model::trunks::Trunks;
use crate::sources::records::Coverage;
use crate::text::grouped;
use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;
use serde::Serialize;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::{Action, Reason};
use spit_detect::{BIN_SECONDS, BINS, Balance, Decision, EntropyReading};
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;
use tracing::warn;

/// Past this many identities that have only been called, further ones are not counted until they
/// call. So memory follows the callers, and not the numbers that a dialer walks through.
const MAX_CALLEES: usize = 1_000_000;
/// Past this many readings, each two are thinned to the lower.
const MAX_READINGS: usize = 2000;
const MAX_MACHINES: usize = 10;

#[derive(Debug, Serialize)]
pub struct ReplayResult {
    pub traffic: Vec<Traffic>,
    pub calls: u64,
    /// The calls that a block would have stopped.
    pub calls_stopped: u64,
    /// Those of them that the blocklist, a feed or a report would have.
    pub calls_listed: u64,
    /// And those that a customer's rules or limits would have.
    pub calls_refused: u64,
    /// The other calls that were suspect, and those by each ground.
    pub calls_suspected: u64,
    pub suspicions: BTreeMap<&'static str, u64>,
    pub identities: Vec<Row>,
    pub blocks: Vec<Block>,
    /// Callers that were blocked or suspect, but are answered day after day. The busiest come first.
    pub machines: Vec<String>,
    pub alarms: Vec<Alarm>,
    pub inferred_trunks: Vec<String>,
    /// The addresses in a capture that were taken for the gateway's.
    pub gateway: Vec<String>,
    /// What was understood of call records.
    pub records: Option<Coverage>,
    #[serde(skip)]
    pub has_no_sip: bool,
    #[serde(skip)]
    pub period: Option<Range<Time>>,
    #[serde(skip)]
    pub entropy: Vec<(Time, EntropyReading)>,
    /// Answered calls by duration, of callers who were not blocked and of those who were.
    #[serde(skip)]
    pub durations: [Vec<u64>; 2],
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub identity: String,
    pub source: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
    pub blocked: bool,
    pub calls_before_block: Option<u32>,
    pub calls_stopped: u32,
    pub calls_suspected: u32,
    /// What its last call would have got, and by which rule.
    pub treatment: Option<&'static str>,
    pub rule: Option<&'static str>,
}

#[derive(Debug, Serialize)]
pub struct Block {
    #[serde(flatten)]
    pub log_event: LogEvent,
    /// Since the start of the input.
    pub calls_before_block: u32,
    /// From one.
    pub offence: u32,
}

#[derive(Debug, Serialize)]
pub struct Alarm {
    pub kind: &'static str,
    pub time: Timestamp,
    pub until: Option<Timestamp>,
    pub reason: String,
}

#[derive(Default)]
struct Caller {
    /// The address of its first call.
    peer: Address,
    /// When that was, and its latest.
    period: Range<Time>,
    answered: u32,
    balance: Balance,
    calls_before_block: Option<u32>,
    calls_stopped: u32,
    calls_suspected: u32,
    last: Option<(Treatment, Reason)>,
}

impl Caller {
    /// A campaign is soon over, and a door phone or a clinic's reminders go on.
    fn may_be_machine(&self) -> bool {
        let calls = self.balance.setups_from;
        2 * (self.calls_stopped + self.calls_suspected) > calls
            && 2 * self.answered > calls
            && self.period.end.since(self.period.start) > Duration::from_hours(48)
    }
}

#[derive(Default)]
pub struct Stats {
    pub traffic: TrafficCount,
    calls_refused: u64,
    calls: u64,
    calls_stopped: u64,
    calls_listed: u64,
    calls_suspected: u64,
    suspicions: BTreeMap<&'static str, u64>,
    callers: HashMap<(Identity, Address), Caller>,
    /// The calls to each identity, and where the first went.
    callees: HashMap<Identity, (Balance, Address)>,
    uncounted: u64,
    /// The calls from each address.
    sources: HashMap<Address, u32>,
    blocks: Vec<Block>,
    alarms: Vec<Alarm>,
    /// An address of each source that behaves like a trunk.
    trunks: BTreeMap<Address, Address>,
    period: Option<Range<Time>>,
    entropy: Vec<(Time, EntropyReading)>,
    /// The readings that each kept one stands for, less one, and how many the last does so far.
    thinning: (u32, u32),
    durations: [Vec<u64>; 2],
}

impl Stats {
    pub fn note(&mut self, event: &Event) {
        self.traffic.note(event);
        let call = &event.call;
        let period = self.period.get_or_insert(event.time..event.time);
        period.end = period.end.max(event.time);
        match (event.step, call.is(CallFlags::OUTGOING)) {
            (Step::SETUP | Step::FINISHED, true) => self.note_call_to(event),
            (Step::SETUP, false) => {
                let is_stopped = event.verdict.action == Action::OBSERVE;
                self.calls += 1;
                self.calls_stopped += u64::from(is_stopped);
                self.calls_listed += u64::from(
                    is_stopped
                        && matches!(
                            event.verdict.reason,
                            Reason::BLOCKLIST
                                | Reason::FEED
                                | Reason::REPORTED
                                | Reason::DO_NOT_ORIGINATE
                        ),
                );
                self.calls_refused += u64::from(event.verdict.reason.is_customers_rule());
                let is_suspect = !is_stopped && !event.decision.grounds.is_empty();
                if is_suspect {
                    self.calls_suspected += 1;
                    event
                        .decision
                        .grounds
                        .each()
                        .for_each(|ground| *self.suspicions.entry(ground.name).or_default() += 1);
                }
                *self.sources.entry(call.source()).or_default() += 1;
                if !call.caller.is_none() {
                    let caller =
                        self.callers.entry((call.caller, call.source())).or_insert_with(|| {
                            Caller {
                                peer: call.peer,
                                period: event.time..event.time,
                                ..Caller::default()
                            }
                        });
                    caller.period.end = event.time;
                    caller.last = Some((event.decision.treatment, event.decision.reason));
                    if is_stopped {
                        caller.calls_before_block.get_or_insert(caller.balance.setups_from);
                    }
                    caller.balance.setups_from += 1;
                    caller.calls_stopped += u32::from(is_stopped);
                    caller.calls_suspected += u32::from(is_suspect);
                }
            }
            (Step::FINISHED, false) if (200..300).contains(&call.status) => {
                let caller = self.callers.get_mut(&(call.caller, call.source()));
                let blocked = caller.is_some_and(|caller| {
                    caller.balance = caller.balance + Balance::of(event);
                    caller.answered += 1;
                    caller.calls_before_block.is_some()
                });
                let bins = &mut self.durations[usize::from(blocked)];
                bins.resize(BINS, 0);
                bins[((event.time.since(call.settled).as_secs() / BIN_SECONDS) as usize)
                    .min(BINS - 1)] += 1;
            }
            _ => {}
        }
    }

    fn note_call_to(&mut self, event: &Event) {
        let (call, share) = (&event.call, Balance::of(event));
        if call.is(CallFlags::REFERRED) || share == Balance::default() {
            return;
        }
        for callee in [call.callee, call.contact].into_iter().filter(|callee| !callee.is_none()) {
            let has_room = self.callees.len() < MAX_CALLEES + self.callers.len();
            match self.callees.get_mut(&callee) {
                Some((balance, _)) => *balance = *balance + share,
                None if has_room => drop(self.callees.insert(callee, (share, call.peer))),
                None => self.uncounted += u64::from(share.setups_to),
            }
        }
    }

    pub fn note_leg(&mut self, caller: Identity, source: Address) {
        if let Some(caller) = self.callers.get_mut(&(caller, source)) {
            caller.balance.setups_from = caller.balance.setups_from.saturating_sub(1);
            self.calls = self.calls.saturating_sub(1);
        }
    }

    pub fn note_entropy(&mut self, reading: (Time, EntropyReading)) {
        let lower = |a: (Time, EntropyReading), b: (Time, EntropyReading)| {
            if b.1.entropy < a.1.entropy { b } else { a }
        };
        match self.entropy.last_mut() {
            Some(last) if self.thinning.1 < self.thinning.0 => {
                (*last, self.thinning.1) = (lower(*last, reading), self.thinning.1 + 1)
            }
            _ => {
                self.entropy.push(reading);
                self.thinning.1 = 0;
            }
        }
        if self.entropy.len() >= MAX_READINGS {
            self.entropy = self.entropy.as_chunks().0.iter().map(|[a, b]| lower(*a, *b)).collect();
            self.thinning.0 = 2 * self.thinning.0 + 1;
        }
    }

    pub fn note_decision(&mut self, decision: &Decision, log_event: Option<LogEvent>) {
        match (decision, log_event) {
            (&Decision::Block { subject, offence, .. }, Some(log_event)) => {
                let caller = subject
                    .identity()
                    .and_then(|identity| self.callers.get_mut(&(identity, subject.source())));
                let own = caller.map(|caller| {
                    caller.calls_before_block.get_or_insert(caller.balance.setups_from);
                    caller.balance.setups_from
                });
                let calls_before_block =
                    own.or(self.sources.get(&subject.source()).copied()).unwrap_or(0);
                self.blocks.push(Block { log_event, calls_before_block, offence });
            }
            (Decision::Alarm { .. }, Some(log_event)) => self.alarms.push(Alarm {
                kind: "entropy",
                time: log_event.time,
                until: None,
                reason: log_event.reason,
            }),
            (Decision::AlarmOver, Some(log_event)) => self
                .alarms
                .last_mut()
                .into_iter()
                .for_each(|alarm| alarm.until = Some(log_event.time)),
            (&Decision::Trunk { source, peer, .. }, _) => {
                _ = self.trunks.entry(source).or_insert(peer)
            }
            (Decision::NotTrunk { source }, _) => _ = self.trunks.remove(source),
            _ => {}
        }
    }

    pub fn close(self, names: &Names, trunks: &Trunks) -> ReplayResult {
        if self.uncounted > 0 {
            warn!(
                "{} calls went to numbers past the first {} that were called, and are not in setups_to",
                grouped(self.uncounted),
                grouped(MAX_CALLEES as u64)
            );
        }
        let row = |identity: Identity, caller: Caller| Row {
            identity: names.text(identity),
            source: source_text(caller.peer),
            totals: caller.balance.into(),
            blocked: caller.calls_before_block.is_some(),
            calls_before_block: caller.calls_before_block,
            calls_stopped: caller.calls_stopped,
            calls_suspected: caller.calls_suspected,
            treatment: caller.last.map(|(treatment, _)| treatment.name()),
            rule: caller.last.map(|(_, reason)| reason.name()),
        };
        let mut machines: Vec<_> =
            self.callers.iter().filter(|(_, caller)| caller.may_be_machine()).collect();
        machines.sort_unstable_by_key(|(who, caller)| (std::cmp::Reverse(caller.answered), *who));
        let machines = machines
            .iter()
            .take(MAX_MACHINES)
            .map(|((identity, _), _)| names.text(*identity))
            .collect();
        let has_called: HashSet<Identity> =
            self.callers.keys().map(|(identity, _)| *identity).collect();
        let mut identities: Vec<Row> = Vec::new();
        for ((identity, _), caller) in self.callers {
            let called: Balance =
                self.callees.get(&identity).map(|(balance, _)| *balance).unwrap_or_default();
            identities.push(row(identity, Caller { balance: caller.balance + called, ..caller }));
        }
        let only_called =
            self.callees.into_iter().filter(|(identity, _)| !has_called.contains(identity));
        identities.extend(only_called.map(|(identity, (balance, peer))| {
            row(identity, Caller { peer, balance, ..Caller::default() })
        }));
        identities.sort_unstable_by(|a, b| {
            (b.blocked, b.totals.setups_from, &a.identity, &a.source).cmp(&(
                a.blocked,
                a.totals.setups_from,
                &b.identity,
                &b.source,
            ))
        });
        let Self { calls, calls_stopped, blocks, alarms, period, entropy, durations, .. } = self;
        let inferred_trunks: Vec<String> = self.trunks.values().map(ToString::to_string).collect();
        ReplayResult {
            traffic: self.traffic.close(trunks, &self.trunks),
            calls_refused: self.calls_refused,
            calls,
            calls_stopped,
            calls_listed: self.calls_listed,
            calls_suspected: self.calls_suspected,
            suspicions: self.suspicions,
            identities,
            machines,
            blocks,
            alarms,
            inferred_trunks,
            gateway: Vec::new(),
            records: None,
            has_no_sip: false,
            period,
            entropy,
            durations,
        }
    }
}
