//! Stores, counts and reports an INVITE that has been judged.

use super::lookup::Findings;
use super::{Classifier, lifetime};
use crate::event::Step;
use crate::identity::Identity;
use crate::key::{About, Key};
use crate::machine::{forget, increment};
use crate::packet::Direction;
use crate::settings::Options;
use crate::tables::{Call, Marks, State, Table, Tables};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};

/// A name is sent with an identity's first call and this often after, in case one was lost.
pub(super) const NAME_EVERY: u32 = 4;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Counts and reports the call, once however often its INVITE comes.
    #[inline(always)]
    pub(super) fn record(&mut self) {
        let verdict: Verdict = self.work.verdict;
        if self.work.findings.contains(Findings::COUNTED) {
            return;
        }
        if matches!(verdict.action, Action::PASS | Action::HOLD) {
            self.work.findings |= Findings::UNREPORTED;
        } else if self.work.findings.contains(Findings::REPEAT) && !verdict.goes_ahead() {
            return;
        } else if !self.is_worth_reporting() {
            // A stopped call is stored only so that it is reported once.
            if !self.work.verdict.goes_ahead() {
                return;
            }
            self.work.findings |= Findings::UNREPORTED;
        }
        forget();
        self.describe_call();
        if !self.work.findings.contains(Findings::UNREPORTED) {
            self.report_stopped();
        }
        forget();
        if self.work.verdict.goes_ahead() {
            self.work.call.marks.set(Marks::ESCORTED, self.work.verdict.action == Action::WARN);
            self.open_call(Direction::In, lifetime::RINGING);
            self.count_setup();
        } else if self.work.verdict.reason != Reason::FLOOD {
            let is_held: bool = self.work.verdict.action == Action::HOLD;
            self.work.call.state = if is_held { State::HELD } else { State::STOPPED };
            self.open_call(Direction::In, lifetime::CLOSED);
        }
    }

    /// A flood from one source is reported now and then.
    #[inline(always)]
    fn is_worth_reporting(&mut self) -> bool {
        if self.work.verdict.reason != Reason::FLOOD {
            return self.tables.has_room_for_stopped();
        }
        let (peer, now) = (self.work.peer, self.work.now);
        self.source(peer, lifetime::UNPROVEN).is_some_and(|it| it.is_report_due(now))
            && self.tables.has_room_for_stopped()
    }

    #[inline(always)]
    fn describe_call(&mut self) {
        let work = &mut *self.work;
        let (findings, reason): (Findings, Reason) = (work.findings, work.verdict.reason);
        work.call = Call {
            caller: work.caller.identity(),
            callee: work.call.callee,
            contact: work.contact.identity(),
            peer: work.peer,
            started: work.now,
            ..Call::default()
        };
        // A trunk's Contact and its own host name stand for all of its withheld callers.
        if work.caller.is_withheld() || findings.is_trunk() && work.caller.is_userless() {
            work.call.marks |= Marks::WITHHELD;
            work.call.caller = if findings.is_trunk() { Identity::NONE } else { work.call.contact };
        }
        forget();
        match reason {
            Reason::EMERGENCY | Reason::EMERGENCY_CALL_BACK => work.call.marks |= Marks::EMERGENCY,
            Reason::ALLOWLIST => work.call.marks |= Marks::ALLOWED,
            _ => {}
        }
        forget();
        if work.findings.is_declared_trunk() {
            work.call.marks |= Marks::TRUNK;
            work.read_verstat();
        }
        forget();
        if self.work.findings.contains(Findings::EMERGENCY) {
            self.note_emergency();
        }
        forget();
    }

    #[inline(always)]
    fn report_stopped(&mut self) {
        self.introduce_caller();
        self.introduce_callee();
        self.report(Step::STOPPED, self.work.verdict);
    }

    #[inline(always)]
    fn introduce_callee(&mut self) {
        for party in [&self.work.target, &self.work.to] {
            if party.identity().is_named() && party.identity() == self.work.call.callee {
                self.tables.introduce(&party.name);
            }
        }
        forget();
    }

    #[inline(always)]
    fn introduce_caller(&mut self) {
        for party in [&self.work.caller, &self.work.contact] {
            if party.identity().is_named() {
                self.tables.introduce(&party.name);
            }
        }
    }

    #[inline(always)]
    fn count_setup(&mut self) {
        if let Some(counters) = self.counters(lifetime::UNPROVEN) {
            let earlier: u32 = counters.setups_from;
            increment(&mut counters.setups_from);
            if earlier.is_multiple_of(NAME_EVERY) {
                self.introduce_caller();
            }
        }
        forget();
        if self.settings.options.contains(Options::NAME_CALLEES) {
            self.introduce_callee();
        }
        if T::REPORTS_INCOMING_SETUPS {
            self.report(Step::SETUP, self.work.verdict);
        }
    }

    /// Stores the workspace's call, in place of any other with its Call-ID.
    #[inline(always)]
    pub(super) fn open_call(&mut self, leg: Direction, lifetime: core::time::Duration) {
        let (key, now): (Key, Time) = (self.call_key(leg), self.work.now);
        if let Some(entry) = self.tables.calls().claim(key, now, now + lifetime) {
            (*entry.value, *entry.until) = (self.work.call, now + lifetime);
        }
        forget();
    }

    #[inline(always)]
    pub(super) fn note_emergency(&mut self) {
        let (key, now) = (self.key(About::InEmergency(self.work.call.caller)), self.work.now);
        if !self.work.call.caller.is_none() {
            self.tables.emergencies().claim(key, now, now + lifetime::EMERGENCY);
        }
    }
}
