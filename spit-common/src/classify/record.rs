//! Stores, counts and reports an INVITE that has been judged.

use super::lookup::Findings;
use super::{Classifier, lifetime};
use crate::event::Step;
use crate::key::KeyKind;
use crate::machine::{barrier, increment};
use crate::packet::Direction;
use crate::settings::Options;
use crate::tables::{Call, CallFlags, State, Table, Tables};
use crate::verdict::{Action, Reason};

/// A name is sent with an identity's first call and this often after, in case one was lost.
pub(super) const NAME_EVERY: u32 = 4;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Counts and reports the call, once however often its INVITE comes.
    #[inline(always)]
    pub(super) fn record(&mut self) {
        let verdict = self.work.verdict;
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
        barrier();
        self.describe_call();
        if !self.work.findings.contains(Findings::UNREPORTED) {
            self.report_stopped();
        }
        barrier();
        if self.work.verdict.goes_ahead() {
            self.work
                .call
                .flags
                .set(CallFlags::REINJECTED, self.work.verdict.action == Action::WARN);
            self.open_call(Direction::In, lifetime::RINGING);
            self.count_setup();
        } else if self.work.verdict.reason != Reason::FLOOD {
            let is_held = self.work.verdict.action == Action::HOLD;
            self.work.call.state = if is_held { State::HELD } else { State::STOPPED };
            self.open_call(Direction::In, lifetime::CLOSED);
        }
    }

    /// A call that passes is written to two tables, each of which would wait for memory in turn.
    #[inline(always)]
    pub(super) fn prefetch_for_record(&mut self) {
        let call = self.call_key(Direction::In);
        self.tables.calls().prefetch(call);
        let caller = self.key(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        self.tables.counters().prefetch(caller);
        barrier();
    }

    /// A flood from one source is reported now and then.
    #[inline(always)]
    fn is_worth_reporting(&mut self) -> bool {
        if self.work.verdict.reason != Reason::FLOOD {
            return self.tables.has_room_for_stopped();
        }
        let (source, now) = (self.work.source, self.work.now);
        self.source(source, lifetime::UNPROVEN).is_some_and(|source| source.is_report_due(now))
            && self.tables.has_room_for_stopped()
    }

    #[inline(always)]
    fn describe_call(&mut self) {
        let work = &mut *self.work;
        work.call = Call { started: work.now, verstat: work.verstat(), ..work.parties() };
        barrier();
        // A trunk's own host name stands for all of its withheld callers.
        if work.caller.is_withheld() || work.findings.is_trunk() && work.caller.is_userless() {
            self.work.call.flags |= CallFlags::WITHHELD;
            self.work.call.caller = self.withheld_caller();
        }
        barrier();
        let work = &mut *self.work;
        match work.verdict.reason {
            Reason::EMERGENCY if work.findings.contains(Findings::EMERGENCY) => {
                work.call.flags |= CallFlags::EMERGENCY;
            }
            Reason::EMERGENCY_CALL_BACK => work.call.flags |= CallFlags::EMERGENCY,
            Reason::ALLOWLIST => work.call.flags |= CallFlags::ALLOWED,
            _ => {}
        }
        barrier();
        if work.findings.contains(Findings::REGISTERED) {
            let is_internal = self.is_internal() && !self.is_own_emergency_call();
            self.work.call.flags |= CallFlags::SUBSCRIBER;
            self.work.call.flags.set(CallFlags::INTERNAL, is_internal);
        }
        barrier();
        self.note_emergency_call();
    }

    /// The gateway may send an incoming emergency call on by a way that is not seen here.
    #[inline(always)]
    pub(super) fn note_emergency_call(&mut self) {
        if self.work.findings.is_emergency() {
            self.note_emergency_caller();
            if self.is_own_emergency_call() {
                self.note_emergency(KeyKind::SiteEmergency { number_unknown: false });
            }
        }
        barrier();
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
        barrier();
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
        if let Some(counters) = self.counters(self.work.call.caller, lifetime::UNPROVEN) {
            let earlier = counters.setups_from;
            increment(&mut counters.setups_from);
            if earlier.is_multiple_of(NAME_EVERY) {
                self.introduce_caller();
            }
        }
        barrier();
        if self.work.mode.options.contains(Options::NAME_CALLEES) || !self.work.suspicion.is_empty()
        {
            self.introduce_callee();
        }
        barrier();
        if T::REPORTS_INCOMING_SETUPS
            || !self.work.suspicion.is_empty() && self.tables.has_room_for_stopped()
        {
            self.report(Step::SETUP, self.work.verdict);
        }
    }

    /// Stores the workspace's call, in place of any other with its Call-ID.
    #[inline(always)]
    pub(super) fn open_call(&mut self, leg: Direction, lifetime: core::time::Duration) {
        let (key, now) = (self.call_key(leg), self.work.now);
        if let Some(entry) = self.tables.calls().claim(key, now, now + lifetime) {
            (*entry.value, *entry.until) = (self.work.call, now + lifetime);
        }
        barrier();
    }
}
