//! The latest incoming calls. Those that reached the gateway are kept here, in memory. What spit did
//! to a call is in the store's history, and the two are joined when someone asks.

use super::core::Core;
use crate::api::control::CallQuery;
use crate::api::control::replies::RecentCall;
use crate::model::log_event::{EventKind, LogEvent, source_text};
use crate::model::pattern::Pattern;
use crate::text::{time_of, timestamp};
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::event::{Event, Step};
use spit_common::identity::{Identity, entry_covers};
use spit_common::tables::{Call, CallFlags, State};
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

/// Past this, the oldest are forgotten. One answer has no more either.
const KEPT: usize = 10_000;
/// The most by which the times of a call and of a log event about it differ, but for a challenge's result.
const SAME_CALL: Duration = Duration::from_secs(3);
const CHALLENGE: Duration = Duration::from_mins(1);
/// A call with no final response by then has been given up.
const RINGING: Duration = Duration::from_mins(3);

/// Each with its end, by its start and its parties.
type Calls = BTreeMap<(Time, Identity, Identity), (Call, Option<Time>)>;

#[derive(Default)]
pub struct RecentCalls(Calls);

fn outcome(call: &Call, now: Time) -> &'static str {
    match call.status {
        200..300 if call.is(CallFlags::DEPOSIT) => "voicemail",
        200..300 => "answered",
        _ if call.is(CallFlags::CANCELLED) => "missed",
        0 if !call.is(CallFlags::UNDER_WAY) => "no-response",
        0 if now.since(call.started) < RINGING => "ringing",
        0 | 408 | 480 | 487 => "missed",
        300..=399 => "redirected",
        401 | 407 => "unauthenticated",
        486 | 600 => "busy",
        _ => "refused",
    }
}

fn reason(call: &Call) -> String {
    let passed = match () {
        () if call.is(CallFlags::EMERGENCY) => "an emergency call, or the call back after one",
        () if call.is(CallFlags::ALLOWED) => "on the allowlist",
        () if call.is(CallFlags::SUBSCRIBER) => "from one of the site's own phones",
        () => "spit let it through",
    };
    match call.status {
        300.. if !call.is(CallFlags::CANCELLED) => {
            format!("{passed}; the gateway answered {}", call.status)
        }
        _ => passed.to_owned(),
    }
}

/// What a log event says of its call.
fn told(log_event: &LogEvent) -> String {
    let why = &log_event.reason;
    match log_event.kind {
        EventKind::Observed => format!("would have been stopped: {why}"),
        EventKind::Unstoppable => format!("could not be stopped: {why}"),
        EventKind::Warned => format!("marked as spam: {why}"),
        EventKind::Screened => format!("screened: {why}"),
        EventKind::Suspect => format!("suspect: {why}"),
        EventKind::ChallengeBegun => "was asked to press a key".to_owned(),
        EventKind::Challenged => format!("{why} the challenge"),
        EventKind::Trapped => "rang a trap".to_owned(),
        _ => why.clone(),
    }
}

/// A call of which nothing else is known.
fn call_of(log_event: &LogEvent) -> RecentCall {
    let LogEvent { time, identity, callee, source, .. } = log_event.clone();
    let (caller, callee) = (identity.unwrap_or_default(), callee.unwrap_or_default());
    let (outcome, reason) = ("passed".to_owned(), String::new());
    RecentCall { time, caller, callee, source, outcome, reason, seconds: None }
}

fn is_diversion(log_event: &LogEvent) -> bool {
    log_event.action.as_deref() == Some("divert")
}

/// Whether it says what became of a blocked call. No call has two such log events.
const fn is_fate(kind: EventKind) -> bool {
    matches!(
        kind,
        EventKind::Stopped | EventKind::Observed | EventKind::Unstoppable | EventKind::Warned
    )
}

/// The calls that the operator has asked for.
struct Filter {
    pattern: Option<Pattern>,
    /// What their caller, callee or source is. Empty for all calls.
    text: String,
}

impl Filter {
    fn new(typed: Option<&str>, core: &mut Core) -> Result<Self> {
        let withheld = core.names.text(Identity::NONE);
        let Some(party) = typed.filter(|typed| !typed.eq_ignore_ascii_case(&withheld)) else {
            return Ok(Self { pattern: None, text: typed.map(|_| withheld).unwrap_or_default() });
        };
        let pattern = Pattern::parse(party, &mut core.reader)?;
        Ok(Self { text: pattern.to_string(), pattern: Some(pattern) })
    }

    fn admits(&self, call: &RecentCall) -> bool {
        let source = || call.source.as_ref()?.parse::<IpAddr>().ok();
        self.text.is_empty()
            || [Some(&call.caller), Some(&call.callee), call.source.as_ref()]
                .contains(&Some(&self.text))
            || match &self.pattern {
                Some(Pattern::Range(range)) => source().is_some_and(|ip| range.contains(&ip)),
                Some(Pattern::Prefix(_) | Pattern::Domain(_)) => {
                    entry_covers(&self.text, &call.caller)
                }
                _ => false,
            }
    }

    /// What the stored form of each of their log events holds.
    fn stored_text(&self) -> &str {
        if self.text.contains('/') { "" } else { self.text.trim_end_matches('*') }
    }
}

/// A call in an answer.
struct Row {
    call: RecentCall,
    /// Log events have only whole seconds, so one that stands for a call has its place among them.
    order: (Time, usize),
    /// The kinds of log event that have told of it.
    kinds: Vec<EventKind>,
    /// The PBX has answered only to ask for a key, and has not had it.
    is_in_challenge: bool,
}

impl Row {
    const fn new(call: RecentCall, order: (Time, usize)) -> Self {
        Self { call, order, kinds: Vec::new(), is_in_challenge: false }
    }

    fn of(log_event: &LogEvent, place: usize) -> Self {
        let end_of_second = time_of(log_event.time) + Duration::from_millis(999);
        Self::new(call_of(log_event), (end_of_second, place))
    }

    fn is_meant_by(&self, log_event: &LogEvent) -> bool {
        let (started, time) = (time_of(self.call.time), time_of(log_event.time));
        let lag = if log_event.callee.is_some() { SAME_CALL } else { CHALLENGE };
        // A proxy that turns a call away does not answer it, unless with its own voicemail.
        let is_contradicted = log_event.kind == EventKind::Stopped
            && !is_diversion(log_event)
            && matches!(self.call.outcome.as_str(), "answered" | "voicemail" | "busy");
        let is_told = self
            .kinds
            .iter()
            .any(|kind| *kind == log_event.kind || is_fate(*kind) && is_fate(log_event.kind));
        (started - SAME_CALL..=started + lag).contains(&time)
            && !is_contradicted
            && !is_told
            && log_event.callee.as_ref().is_none_or(|callee| *callee == self.call.callee)
    }

    fn add(&mut self, log_event: &LogEvent) {
        let words = told(log_event);
        if self.kinds.is_empty() || log_event.kind == EventKind::Stopped {
            self.call.reason = words;
        } else if !self.kinds.contains(&EventKind::Stopped) {
            self.call.reason += &format!("; {words}");
        }
        match log_event.kind {
            EventKind::Stopped => {
                let outcome = if is_diversion(log_event) { "diverted" } else { "stopped" };
                outcome.clone_into(&mut self.call.outcome);
            }
            EventKind::ChallengeBegun => self.is_in_challenge = true,
            EventKind::Challenged => self.is_in_challenge = log_event.reason != "passed",
            _ => {}
        }
        self.kinds.push(log_event.kind);
    }

    fn finish(self) -> RecentCall {
        let outcome =
            if self.is_in_challenge { "challenged".to_owned() } else { self.call.outcome };
        RecentCall { outcome, ..self.call }
    }
}

impl RecentCalls {
    fn note(&mut self, call: Call, ended: Option<Time>) {
        if call.is(CallFlags::OUTGOING) || matches!(call.state, State::STOPPED | State::HELD) {
            return;
        }
        let key = (call.started, call.caller, call.callee);
        if self.0.len() < KEPT || self.0.first_key_value().is_some_and(|(oldest, _)| *oldest <= key)
        {
            let known = self.0.entry(key).or_insert((call, None));
            *known = (call, ended.or(known.1));
        }
        if self.0.len() > KEPT {
            self.0.pop_first();
        }
    }

    pub fn observe(&mut self, core: &Core, event: &Event) {
        if core.config.call_history && event.step == Step::FINISHED {
            self.note(event.call, Some(event.time));
        }
    }

    /// Takes the calls in the tables, since some never come to an end that spit sees.
    pub fn sweep(&mut self, core: &Core, calls: impl Iterator<Item = Call>) {
        if core.config.call_history {
            calls
                .filter(|call| !call.caller.is_none() || !call.callee.is_none())
                .for_each(|call| self.note(call, None));
        } else {
            self.0.clear();
        }
    }

    /// The oldest first.
    pub fn list(&self, core: &mut Core, query: &CallQuery, now: Time) -> Result<Vec<RecentCall>> {
        let (filter, count) = (Filter::new(query.party.as_deref(), core)?, query.count.min(KEPT));
        let describe = |(call, ended): &(Call, Option<Time>)| RecentCall {
            time: timestamp(call.started),
            caller: core.names.text(if call.is(CallFlags::WITHHELD) {
                Identity::NONE
            } else {
                call.caller
            }),
            callee: core.names.text(call.callee),
            source: source_text(call.peer),
            outcome: outcome(call, now).to_owned(),
            reason: reason(call),
            seconds: ended
                .filter(|_| call.status < 300)
                .map(|ended| ended.since(call.settled).as_secs()),
        };
        let latest = self.0.range((query.since, Identity::NONE, Identity::NONE)..).rev();
        let mut rows: HashMap<(String, Option<String>), Vec<Row>> = HashMap::new();
        let latest = latest.map(|((started, ..), call)| Row::new(describe(call), (*started, 0)));
        for row in latest.filter(|row| filter.admits(&row.call)).take(count) {
            rows.entry((row.call.caller.clone(), row.call.source.clone())).or_default().push(row);
        }
        rows.values_mut().for_each(|rows| rows.reverse());
        // A challenge's result names no callee.
        let is_wanted =
            |log_event: &LogEvent| log_event.callee.is_none() || filter.admits(&call_of(log_event));
        // A call may have a log event for its suspicion, and two for what it got.
        let mut log_events =
            core.store.latest_calls(query.since, filter.stored_text(), is_wanted, 3 * count)?;
        log_events.reverse();
        log_events
            .extend(core.journal.unwritten.iter().filter(|event| event.kind.is_call()).cloned());
        // A call that reached the gateway is more likely meant by any other than by one that was stopped.
        let mut log_events: Vec<(usize, &LogEvent)> = log_events.iter().enumerate().collect();
        log_events.sort_by_key(|(_, log_event)| log_event.kind == EventKind::Stopped);
        for (number, log_event) in log_events {
            let own = rows
                .entry((log_event.identity.clone().unwrap_or_default(), log_event.source.clone()))
                .or_default();
            let place = own.partition_point(|row| row.call.time <= log_event.time);
            let nearest = [1, 0, 2, 3].into_iter().filter_map(|back| place.checked_sub(back));
            match nearest
                .into_iter()
                .find(|at| own.get(*at).is_some_and(|row| row.is_meant_by(log_event)))
            {
                Some(at) => own[at].add(log_event),
                None if log_event.callee.is_some() => {
                    own.insert_mut(place, Row::of(log_event, number)).add(log_event)
                }
                None => {}
            }
        }
        let mut rows: Vec<Row> = rows.into_values().flatten().collect();
        rows.sort_by(|a, b| (a.order, &a.call.caller).cmp(&(b.order, &b.call.caller)));
        let mut calls: Vec<RecentCall> =
            rows.into_iter().map(Row::finish).filter(|call| filter.admits(call)).collect();
        calls.retain(|call| time_of(call.time) >= Time::from_secs(query.since.as_secs()));
        calls.drain(..calls.len().saturating_sub(count));
        Ok(calls)
    }
}
