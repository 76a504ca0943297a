//! Makes the changes that follow from a decision: hits, notes, counters, the call itself and its events.

use super::path::Path;
use super::workspace::Findings;
use super::{Classifier, lifetime};
use crate::assessment::Facts;
use crate::event::{Report, Step};
use crate::key::KeyKind;
use crate::listing::Role;
use crate::machine::{barrier, rarely};
use crate::packet::Direction;
use crate::settings::Options;
use crate::sip::Header;
use crate::tables::{Call, CallFlags, Counters, State, Table, Tables};
use crate::treatment::Decision;
use crate::verdict::{Action, Reason, Verdict};
use core::mem::offset_of;

/// A name is sent with an identity's first call and this often after, in case one was lost.
pub(super) const NAME_EVERY: u32 = 4;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Counts the hits of the call that has been decided, and writes and uses up its notes.
    #[inline(always)]
    pub fn take_effect(&mut self) {
        const RARE: Findings = Findings::IS_LIMITED
            .union(Findings::SHOWS_ACCOUNT)
            .union(Findings::IS_RETARGETED)
            .union(Findings::TAKES_OPEN_CALL_BACK);
        if !self.work.findings.contains(Findings::REPEAT) {
            self.count_hits();
        }
        if self.work.slot != 0 {
            self.count_for_peer();
        }
        if self.work.findings.intersects(RARE) {
            self.write_notes();
        }
        barrier();
        if rarely(self.work.assessment.listing.role.is_emergency()) {
            if self.work.mode.options.contains(Options::DROPS_LISTED) {
                self.note_emergency_dialog();
            }
            if self.may_be_rung_back() {
                self.grant_for_incoming_emergency();
            }
        }
        barrier();
    }

    #[inline(always)]
    fn write_notes(&mut self) {
        let now = self.work.now;
        if self.work.findings.contains(Findings::IS_LIMITED)
            && let Some(source) = self.source(self.work.source, lifetime::UNPROVEN)
        {
            source.update(|source| source.admits(now));
        }
        barrier();
        if self.work.findings.contains(Findings::SHOWS_ACCOUNT) {
            self.note(
                KeyKind::Account(self.work.caller_ids.account, self.work.source),
                lifetime::PROVEN,
            );
        }
        barrier();
        if self.work.findings.contains(Findings::IS_RETARGETED) {
            self.note_retargeting();
        }
        barrier();
        if self.work.findings.contains(Findings::TAKES_OPEN_CALL_BACK) {
            self.take_open_call_back();
        }
    }

    /// Counts and reports the call, once however often its INVITE comes.
    #[inline(always)]
    pub(super) fn record(&mut self, path: &impl Path<N>) {
        let verdict = self.work.verdict;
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
        if !self.work.findings.contains(Findings::UNREPORTED)
            || !self.work.decision.grounds.is_empty()
        {
            path.fetch(self.work, Header::CallId);
        }
        barrier();
        if !self.work.findings.contains(Findings::UNREPORTED) {
            self.introduce_caller();
            self.introduce_callee();
            self.report_first(Step::STOPPED);
        }
        barrier();
        if self.work.verdict.goes_ahead() {
            self.work
                .call
                .flags
                .set(CallFlags::REINJECTED, self.work.verdict.action == Action::WARN);
            self.let_in();
        } else if self.work.verdict.reason != Reason::FLOOD {
            let is_held = self.work.verdict.action == Action::HOLD;
            self.work.call.state = if is_held { State::HELD } else { State::STOPPED };
            self.open_call(Direction::In, lifetime::CLOSED);
        }
    }

    /// Counts a call that has waited in the daemon, as it was read and decided then.
    pub fn release(&mut self, call_id: u64, call: Call, decision: Decision) {
        let work = &mut *self.work;
        for party in [&mut work.caller, &mut work.contact, &mut work.target, &mut work.to] {
            party.clear();
        }
        work.text.set(&[]);
        work.headers = Default::default();
        (work.call_id, work.decision) = (call_id, decision);
        work.verdict = Verdict::pass(decision.reason);
        work.call =
            Call { state: State::TRYING, flags: call.flags | CallFlags::REINJECTED, ..call };
        self.let_in();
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
        self.source(source, lifetime::UNPROVEN)
            .is_some_and(|source| source.update(|source| source.is_report_due(now)))
            && self.tables.has_room_for_stopped()
    }

    /// Fills in the workspace's call.
    #[inline(always)]
    pub(super) fn describe_call(&mut self) {
        let work = &mut *self.work;
        work.call = Call {
            caller: work.caller.identity(),
            callee: work.call.callee,
            contact: work.contact.identity(),
            peer: work.peer,
            trunk: work.trunk,
            slot: work.slot as u16,
            started: work.now,
            verstat: work.verstat(),
            reason: work.decision.reason,
            ..Call::default()
        };
        work.call.flags.set(CallFlags::TRUNK, work.is_from_trusted_trunk());
        barrier();
        // A trunk's own host name stands for all of its withheld callers.
        if work.caller.is_withheld() || work.is_from_trunk() && work.caller.is_userless() {
            self.work.call.flags |= CallFlags::WITHHELD;
            self.work.call.caller = self.withheld_caller();
        }
        barrier();
        // A call that passes only because an emergency window is open stays evidence.
        let work = &mut *self.work;
        let is_emergency = work.assessment.listing.role.contains(Role::EMERGENCY);
        if is_emergency || work.assessment.facts.contains(Facts::PSAP_CALL_BACK) {
            work.call.flags |= CallFlags::EMERGENCY;
        } else if matches!(work.decision.reason, Reason::ALLOWLIST | Reason::OWN_SERVER) {
            work.call.flags |= CallFlags::ALLOWED;
        }
        barrier();
        if work.assessment.facts.contains(Facts::REGISTERED) {
            // An emergency number is short too, and internal only where a phone has it for its extension.
            let is_internal =
                if is_emergency { self.is_target_registered() } else { self.is_internal() };
            self.work.call.flags |= CallFlags::SUBSCRIBER;
            self.work.call.flags.set(CallFlags::INTERNAL, is_internal);
        }
        barrier();
    }

    #[inline(always)]
    fn introduce_callee(&mut self) {
        for party in [&self.work.target, &self.work.to] {
            if party.identity().is_named() && party.identity() == self.work.call.callee {
                self.tables.report(Report::Name(&party.name));
            }
        }
        barrier();
    }

    #[inline(always)]
    fn introduce_caller(&mut self) {
        for party in [&self.work.caller, &self.work.contact] {
            if party.identity().is_named() {
                self.tables.report(Report::Name(&party.name));
            }
        }
    }

    #[inline(always)]
    fn let_in(&mut self) {
        self.open_call(Direction::In, lifetime::RINGING);
        self.count_under_way(1);
        if let Some(counters) = self.counters(self.work.call.caller, lifetime::UNPROVEN)
            && counters.add::<{ offset_of!(Counters, setups_from) }>(1).is_multiple_of(NAME_EVERY)
        {
            self.introduce_caller();
        }
        barrier();
        if self.work.mode.options.contains(Options::NAME_CALLEES)
            || !self.work.decision.grounds.is_empty()
        {
            self.introduce_callee();
        }
        barrier();
        if T::REPORTS_INCOMING_SETUPS
            || !self.work.decision.grounds.is_empty() && self.tables.has_room_for_stopped()
        {
            self.report_first(Step::SETUP);
        }
    }

    /// Stores the workspace's call, in place of any other with its Call-ID.
    #[inline(always)]
    pub(super) fn open_call(&mut self, leg: Direction, lifetime: core::time::Duration) {
        let (key, now) = (self.call_key(leg), self.work.now);
        if let Some(entry) = self.tables.calls().claim(key, now, now + lifetime) {
            entry.value.set(self.work.call);
            entry.until.set(now + lifetime);
        }
        barrier();
    }
}
