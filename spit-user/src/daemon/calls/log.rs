//! Joins what the kernel, the slow path, screening and proxies say of a call, by its id. Each thing is
//! logged and counted once, whoever tells of it, and each call has one row in the history.

use super::floods::Floods;
use super::rows::{self, Notes};
use super::signing::Signing;
use super::unstopped::Unstopped;
use crate::config::Config;
use crate::daemon::core::Core;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::suspicion::{sentence, why};
use crate::state::history::{self, History, Limits, Row};
use crate::state::store::Change;
use crate::text::printable;
use anyhow::Result;
use lru::LruCache;
use spit_common::event::{Event, Step};
use spit_common::grounds::Grounds;
use spit_common::key::{Key, KeyKind};
use spit_common::tables::{Call, CallFlags, State};
use spit_common::time::Time;
use spit_common::verdict::{Action, Reason};
use std::collections::BTreeMap;
use std::num::NonZeroUsize;

/// So many of the latest calls that are being set up can be joined. A proxy asks within moments.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// A question with no Call-ID is about one of so many.
const SEARCHED: usize = 512;

struct Known {
    call: Call,
    call_id: Option<String>,
    notes: Notes,
    /// A proxy has asked about it.
    is_asked: bool,
}

pub struct CallLog {
    known: LruCache<Key, Known>,
    signed: LruCache<Key, Signing>,
    pub history: Option<History>,
    floods: Floods,
    pub unstopped: Unstopped,
    pub suspect_calls: u64,
    pub by_ground: BTreeMap<&'static str, u64>,
}

impl Default for CallLog {
    fn default() -> Self {
        Self {
            known: LruCache::sparse(REMEMBERED),
            signed: LruCache::sparse(REMEMBERED),
            history: None,
            floods: Floods::default(),
            unstopped: Unstopped::default(),
            suspect_calls: 0,
            by_ground: Grounds::EACH.iter().map(|ground| (ground.name, 0)).collect(),
        }
    }
}

fn has_same_parties(one: &Call, other: &Call) -> bool {
    let is_withheld = one.is(CallFlags::WITHHELD) && other.is(CallFlags::WITHHELD);
    (one.callee, one.peer) == (other.callee, other.peer)
        && (one.caller == other.caller || is_withheld)
}

impl CallLog {
    /// Makes a call known. One that reuses an earlier call's Call-ID takes its place.
    pub fn meet(&mut self, id: Key, call: Call, call_id: Option<String>) {
        match self.known.get_mut(&id).filter(|known| known.call.started == call.started) {
            Some(known) => (known.call, known.call_id) = (call, known.call_id.take().or(call_id)),
            None => {
                self.known
                    .put(id, Known { call, call_id, notes: Notes::default(), is_asked: false });
            }
        }
    }

    /// The known call that a proxy means. One that gives no Call-ID means the latest between these parties
    /// that it has, or has not, asked about already.
    pub fn find(&self, id: Option<Key>, call: &Call, is_asked: bool) -> Option<Key> {
        let is_meant = |known: &Known| has_same_parties(&known.call, call);
        let Some(id) = id else {
            let is_open =
                |known: &Known| known.call.status == 0 && !known.notes.has(EventKind::Stopped);
            let is_next =
                |known: &Known| known.is_asked == is_asked && (is_asked || is_open(known));
            let mut latest = self.known.iter().take(SEARCHED);
            return latest.find(|(_, known)| is_meant(known) && is_next(known)).map(|(id, _)| *id);
        };
        self.known.peek(&id).filter(|known| is_meant(known)).map(|_| id)
    }

    pub fn sign(&mut self, id: Key, signing: Signing) {
        self.signed.put(id, signing);
    }

    pub fn note_asked(&mut self, id: Key) {
        self.known.peek_mut(&id).into_iter().for_each(|known| known.is_asked = true);
    }

    pub fn has_told(&self, id: Key, kind: EventKind) -> bool {
        self.known.peek(&id).is_some_and(|known| known.notes.has(kind))
    }

    fn write(&self, row: impl FnOnce() -> Row) {
        let Some(history) = &self.history else {
            return;
        };
        history.write(|| {
            let mut row: Row = row();
            if let Some(signing) =
                self.signed.peek(&row.id).filter(|it| it.is_of(row.peer, row.started))
            {
                (row.signed, row.attestation) =
                    (signing.signed.clone(), signing.attestation.or(row.attestation));
            }
            row
        });
    }
}

impl Core {
    /// Starts, changes or removes the history, as the config has it.
    pub fn apply_call_history(&mut self, now: Time) -> Result<()> {
        let Config { call_history, keep_calls, history_megabytes, state_dir, .. } = &self.config;
        let limits = Limits { age: keep_calls.0, bytes: u64::from(*history_megabytes) << 20 };
        if !call_history {
            self.calls.history.take().into_iter().for_each(History::stop);
            History::remove(state_dir)?;
            return self.store.write(now, Change::forget_calls);
        } else if self.calls.history.is_none() {
            let is_first = !state_dir.join(history::FILE).exists();
            let old = if is_first { self.store.history(Time::NEVER, "")? } else { Vec::new() };
            let history = self.calls.history.insert(History::start(state_dir, limits));
            rows::of_old_events(&old).into_iter().for_each(|row| history.write(|| row));
        }
        self.calls.history.iter().for_each(|history| history.limit(limits));
        Ok(())
    }

    /// Takes an event of the classifier's, with its Call-ID if it is a call's first.
    pub fn log_event(&mut self, event: &Event, call_id: Option<&[u8]>) {
        let (Event { id, call, .. }, now) = (*event, event.time);
        let is_call = matches!(
            event.step,
            Step::SETUP | Step::STOPPED | Step::PROCEEDING | Step::ANSWERED | Step::FINISHED
        );
        if call.is(CallFlags::OUTGOING) || !is_call {
            return;
        }
        let call_id = call_id.filter(|id| !id.is_empty()).map(printable);
        if event.step == Step::STOPPED {
            return self.log_blocked(event, call_id);
        }
        self.calls.write(|| Row {
            call_id: call_id.clone(),
            progress: Some(rows::progress(&call, event.step == Step::FINISHED, now)),
            ..rows::row(id, &call, &self.names, &self.trunks)
        });
        let known = self.calls.known.peek(&id).filter(|known| known.call.started == call.started);
        if matches!(event.step, Step::SETUP | Step::PROCEEDING)
            || known.is_some_and(|known| !known.notes.is_empty())
        {
            self.calls.meet(id, call, call_id);
        } else if known.is_some() {
            self.calls.known.pop(&id);
        }
        self.tell_suspect(id, event.decision.grounds, now);
    }

    fn log_blocked(&mut self, event: &Event, call_id: Option<String>) {
        let (Event { id, call, .. }, mut why) = (*event, why(&event.decision));
        let is_listed = |rule: spit_common::tables::Rule| rule.blocked_until > event.time;
        if call.reason == Reason::BLOCKLIST
            && call.contact != call.caller
            && self
                .maps
                .rules
                .get(self.maps.key(KeyKind::Listed(call.contact)))
                .is_some_and(is_listed)
        {
            why += &format!(", by its Contact {}", self.names.text(call.contact));
        }
        let flood = || Row {
            reason: why.as_str().into(),
            is_noted: true,
            action: Some("stopped"),
            call_id: call_id.clone(),
            ..rows::row(id, &call, &self.names, &self.trunks)
        };
        let action = event.verdict.action;
        if !event.verdict.goes_ahead() && self.calls.floods.absorb(&call, flood, event.time) {
            let log_event = self.describe(&call, call_id, EventKind::Stopped, &why, event.time);
            return self
                .journal
                .show(&LogEvent { action: Some(action.name().to_owned()), ..log_event });
        }
        self.calls.meet(id, call, call_id);
        let (kind, done): (EventKind, Option<&str>) = match action {
            Action::OBSERVE if self.config.observe => (EventKind::Observed, None),
            Action::OBSERVE => {
                self.calls.unstopped.wait(id, call.started, why);
                return self.tell_unstopped(event.time);
            }
            Action::WARN => (EventKind::Warned, None),
            _ => (EventKind::Stopped, Some(action.name())),
        };
        self.tell(id, kind, done, &why, event.time);
    }

    fn describe(
        &self,
        call: &Call,
        call_id: Option<String>,
        kind: EventKind,
        why: &str,
        now: Time,
    ) -> LogEvent {
        let log_event = LogEvent::new(now, kind, Some(rows::caller_text(call, &self.names)), why);
        LogEvent { callee: Some(self.names.text(call.callee)), call_id, ..log_event.at(call.peer) }
    }

    /// Logs something about a known call, and says so, unless that has been done already.
    pub fn tell(
        &mut self,
        id: Key,
        kind: EventKind,
        action: Option<&str>,
        why: &str,
        now: Time,
    ) -> bool {
        let Some(known) = self.calls.known.peek(&id).filter(|known| !known.notes.has(kind)) else {
            return false;
        };
        let log_event = self.describe(&known.call, known.call_id.clone(), kind, why, now);
        self.tell_event(id, LogEvent { action: action.map(str::to_owned), ..log_event });
        true
    }

    /// Logs an event, and adds it to the row of its call if that is known.
    pub fn tell_event(&mut self, id: Key, mut log_event: LogEvent) {
        if let Some(known) = self.calls.known.peek_mut(&id) {
            known.notes.add(&log_event);
            log_event.call_id.clone_from(&known.call_id);
            self.write_known(id);
        }
        self.journal.tell(log_event);
    }

    /// Gives a known call its row, with all that has been told of it.
    pub fn write_known(&self, id: Key) {
        if let Some(Known { call, call_id, notes, .. }) = self.calls.known.peek(&id) {
            self.calls.write(|| {
                let row = Row {
                    call_id: call_id.clone(),
                    ..rows::row(id, call, &self.names, &self.trunks)
                };
                if notes.is_empty() { row } else { notes.put_in(row) }
            });
        }
    }

    pub fn tell_suspect(&mut self, id: Key, grounds: Grounds, now: Time) {
        if grounds.is_empty() {
            return;
        }
        let signing =
            self.calls.signed.peek(&id).filter(|_| grounds.contains(Grounds::FAILED_VERIFICATION));
        let failure = signing.and_then(|it| it.failure.as_ref()).map(|why| format!(" ({why})"));
        if self.tell(
            id,
            EventKind::Suspect,
            None,
            &(sentence(grounds) + &failure.unwrap_or_default()),
            now,
        ) {
            self.calls.suspect_calls += 1;
            grounds
                .each()
                .for_each(|ground| *self.calls.by_ground.entry(ground.name).or_default() += 1);
        }
    }

    /// Logs the blocked calls that have reached the gateway, and that no proxy has asked about.
    pub fn tell_unstopped(&mut self, now: Time) {
        while let Some((id, started, why)) =
            self.calls.unstopped.next_due(self.config.verdicts.is_on(), now)
        {
            if self
                .calls
                .known
                .peek(&id)
                .is_some_and(|known| known.call.started == started && !known.is_asked)
            {
                self.tell(id, EventKind::Unstoppable, None, &why, started);
                self.calls.unstopped.count_passed(started);
            }
        }
    }

    pub fn write_floods(&mut self, now: Time) {
        self.calls.floods.tend(now).into_iter().for_each(|row| self.calls.write(|| row));
    }

    /// Takes the calls in the tables whose state no event has told, since some never come to an end that
    /// spit sees.
    pub fn sweep_calls(&self, calls: impl Iterator<Item = (Key, Call)>, now: Time) {
        let is_untold = |call: &Call| {
            matches!(
                call.state,
                State::TRYING | State::CHALLENGED | State::FAILED | State::ANSWERED
            ) && !call.is(CallFlags::OUTGOING)
                && call.started != Time::NEVER
        };
        for (id, call) in calls.filter(|(_, call)| is_untold(call)) {
            let progress = Some(rows::progress(&call, false, now));
            self.calls
                .write(|| Row { progress, ..rows::row(id, &call, &self.names, &self.trunks) });
        }
    }
}
