//! A call, and what spit did to it, in the words of the history.

use crate::model::call_history::{MARKED, OBSERVED};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::Names;
use crate::model::trunks::Trunks;
use crate::state::history::{Progress, Row};
use crate::text::time_of;
use compact_str::{CompactString, format_compact};
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::sip::Verstat;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use spit_common::verdict::Reason;
use std::net::IpAddr;
use std::time::Duration;

/// A call with no final response by then has been given up.
const RINGING: Duration = Duration::from_mins(3);

/// What spit has done to one call so far.
#[derive(Default)]
pub struct Notes {
    told: Vec<EventKind>,
    words: String,
    action: Option<&'static str>,
}

impl Notes {
    pub fn has(&self, kind: EventKind) -> bool {
        self.told.contains(&kind)
    }

    pub const fn is_empty(&self) -> bool {
        self.told.is_empty()
    }

    pub fn add(&mut self, LogEvent { kind, reason: why, action, .. }: &LogEvent) {
        let words = match kind {
            EventKind::Observed => format!("{OBSERVED}{why}"),
            EventKind::Unstoppable => format!("could not be stopped: {why}"),
            EventKind::Warned => format!("{MARKED}{why}"),
            EventKind::Screened => format!("screened: {why}"),
            EventKind::Suspect => format!("suspect: {why}"),
            EventKind::ChallengeBegun => "was asked to press a key".to_owned(),
            EventKind::Challenged => format!("{why} the challenge"),
            EventKind::Trapped => "rang a trap".to_owned(),
            _ => why.clone(),
        };
        if self.is_empty() || *kind == EventKind::Stopped {
            self.words = words;
        } else if !self.has(EventKind::Stopped) {
            self.words += &format!("; {words}");
        }
        self.action = match kind {
            EventKind::Stopped if action.as_deref() == Some("divert") => Some("diverted"),
            EventKind::Stopped => Some("stopped"),
            // The PBX answers only to ask for the key.
            EventKind::ChallengeBegun => Some("challenged"),
            EventKind::Challenged => (why != "passed").then_some("challenged"),
            _ => self.action,
        };
        self.told.push(*kind);
    }

    pub fn put_in(&self, row: Row) -> Row {
        Row { reason: self.words.as_str().into(), action: self.action, is_noted: true, ..row }
    }
}

/// A withheld caller's Contact stands for it only where a block does.
pub fn caller_text(call: &Call, names: &Names) -> String {
    let is_nobody = call.is(CallFlags::WITHHELD) && !call.reason.is_block();
    names.text(if is_nobody { Identity::NONE } else { call.caller })
}

fn passed(call: &Call) -> CompactString {
    let why = match call.reason {
        Reason::EMERGENCY | Reason::EMERGENCY_CALL_BACK => {
            "an emergency call, or the call back after one"
        }
        Reason::ALLOWLIST => "on the allowlist",
        Reason::CALL_BACK => "a call back",
        Reason::OPTED_OUT => "its callee has opted out of filtering",
        Reason::OWN_SERVER => "from one of the site's own servers",
        _ if call.is(CallFlags::SUBSCRIBER) => "from one of the site's own phones",
        _ => "spit let it through",
    };
    match call.status {
        300.. if !call.is(CallFlags::CANCELLED) => {
            format_compact!("{why}; the gateway answered {}", call.status)
        }
        _ => CompactString::const_new(why),
    }
}

/// Of a call that has reached the gateway. It has `ended` now, or is still under way.
pub fn progress(call: &Call, has_ended: bool, now: Time) -> Progress {
    let outcome = match call.status {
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
    };
    Progress {
        outcome,
        status: (call.status != 0).then_some(call.status),
        seconds: (has_ended && call.status < 300).then(|| now.since(call.settled).as_secs() as u32),
    }
}

pub fn row(id: Key, call: &Call, names: &Names, trunks: &Trunks) -> Row {
    let name = trunks
        .name(call.source())
        .or_else(|| call.is(CallFlags::TRUNK).then(|| call.peer.to_string()))
        .map(CompactString::from);
    Row {
        started: call.started,
        id,
        caller: caller_text(call, names).into(),
        callee: names.text(call.callee).into(),
        peer: call.peer,
        trunk: name.clone().filter(|_| !call.is_of_customer()),
        customer: name.filter(|_| call.is_of_customer()),
        attestation: match call.verstat {
            Verstat::PASSED if call.is(CallFlags::TRUNK) => Some("A"),
            Verstat::PASSED_B => Some("B"),
            Verstat::PASSED_C => Some("C"),
            Verstat::FAILED if call.is(CallFlags::TRUNK) => Some("failed"),
            _ => None,
        },
        reason: passed(call),
        count: 1,
        ..Row::default()
    }
}

/// The calls in log events from before there was a history. Those name no call, so an event belongs to the
/// one before it if both have the same parties, and could be of one call.
pub fn of_old_events(log_events: &[LogEvent]) -> Vec<Row> {
    const LONGEST_CHALLENGE: Duration = Duration::from_mins(1);
    let mut calls: Vec<(Row, Notes)> = Vec::new();
    for log_event in log_events.iter().filter(|log_event| log_event.kind.is_call()) {
        let (time, caller) =
            (time_of(log_event.time), log_event.identity.clone().unwrap_or_default());
        let source = log_event.source.as_ref().and_then(|source| source.parse::<IpAddr>().ok());
        let peer: Address = source.map(Address::from).unwrap_or_default();
        let is_open = |notes: &Notes| {
            notes
                .told
                .iter()
                .all(|kind| matches!(kind, EventKind::Suspect | EventKind::ChallengeBegun))
        };
        let earlier = (calls.iter_mut().rev().take(64)).find(|(row, notes)| {
            (row.caller.as_str(), row.peer) == (&caller, peer)
                && log_event.callee.as_ref().is_none_or(|callee| *callee == row.callee)
                && time.since(row.started) < LONGEST_CHALLENGE
                && is_open(notes)
                && !notes.has(log_event.kind)
        });
        match (earlier, log_event.callee.clone()) {
            (Some((_, notes)), _) => notes.add(log_event),
            (None, Some(callee)) => {
                let (id, caller, callee) = (Key(calls.len() as u64), caller.into(), callee.into());
                let row =
                    Row { started: time, id, caller, callee, peer, count: 1, ..Row::default() };
                calls.push_mut((row, Notes::default())).1.add(log_event);
            }
            (None, None) => {}
        }
    }
    calls.into_iter().map(|(row, notes)| notes.put_in(row)).collect()
}
