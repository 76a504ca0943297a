//! Judges an incoming INVITE with no To tag: the only message that is ever stopped.

use super::lookup::Findings;
use super::{Classifier, Next, Stage, lifetime};
use crate::key::KeyKind;
use crate::machine::barrier;
use crate::packet::Direction;
use crate::reputation::Reputation;
use crate::settings::Options;
use crate::sip::{Header, Overrun};
use crate::tables::{CallFlags, Entry, State, Table, Tables};
use crate::verdict::{Action, Reason, Verdict};
use core::ops::ControlFlow::{Break, Continue};

/// What further INVITEs under one Call-ID may use up before one counts as a new call. A
/// retransmission costs one, so this covers two transactions on two hops.
const REPEAT_ALLOWANCE: u16 = 32;
/// What an INVITE to another callee costs.
const FORK_COST: u16 = 4;

/// How an INVITE stands to the calls that are known.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Novelty {
    New,
    /// It repeats or forks a call that is already counted.
    Repeat,
    /// It repeats a call that the kernel let through.
    Admitted,
    /// It repeats a call that the gateway is already handling.
    UnderWay,
    /// It repeats a call that was stopped.
    Stopped,
    /// It repeats a call that waits in the daemon.
    Held,
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn admit(&mut self) -> Result<Next, Overrun> {
        self.read_from()?;
        if self.may_have_better_name() {
            return Ok(Continue(Stage::Identify));
        }
        self.read_to_if_needed()?;
        self.admit_caller().map(Break)
    }

    /// The same, but it counts and stores no call.
    pub(super) fn weigh_only(&mut self) -> Result<Next, Overrun> {
        self.read_from()?;
        if self.may_have_better_name() {
            return Ok(Continue(Stage::Identify));
        }
        self.read_to_if_needed()?;
        self.find_callee();
        self.weigh()?;
        self.note_emergency_call();
        Ok(Break(self.work.verdict))
    }

    /// Goes on once the caller, the Request-URI and To have been read.
    #[inline(always)]
    pub(super) fn admit_caller(&mut self) -> Result<Verdict, Overrun> {
        self.find_callee();
        match self.novelty() {
            Novelty::UnderWay => return Ok(Verdict::pass(Reason::SAME_CALL)),
            Novelty::Held => {
                return Ok(Verdict { action: Action::HOLD, reason: Reason::SAME_CALL });
            }
            Novelty::Admitted => {
                self.work.findings |= Findings::REPEAT | Findings::COUNTED | Findings::ADMITTED;
            }
            Novelty::Repeat => self.work.findings |= Findings::REPEAT | Findings::COUNTED,
            Novelty::Stopped => self.work.findings |= Findings::REPEAT,
            Novelty::New => {}
        }
        barrier();
        self.weigh()?;
        if self.work.verdict.action.detours()
            && self.work.findings.contains(Findings::COUNTED)
            && self.is_cleared()
        {
            return Ok(Verdict::pass(Reason::SAME_CALL));
        }
        barrier();
        let verdict = self.work.verdict;
        // The daemon reads the rest and counts the call. From a trunk or a withheld caller,
        // the rest may overturn a block.
        if self.work.headers.is_unfinished() {
            if verdict.lets_through() || verdict.action == Action::HOLD {
                self.work.findings -= Findings::LISTED | Findings::LEARNED;
                return Err(Overrun);
            } else if self.work.findings.is_trusted_trunk() || self.work.caller.is_withheld() {
                return Err(Overrun);
            }
        }
        self.record();
        barrier();
        Ok(self.work.verdict)
    }

    /// Gives the INVITE in hand its verdict, and stores nothing.
    #[inline(always)]
    fn weigh(&mut self) -> Result<(), Overrun> {
        self.gather_findings()?;
        self.work.verdict = self.judge();
        barrier();
        Ok(())
    }

    #[inline(always)]
    fn novelty(&mut self) -> Novelty {
        let (key, work) = (self.call_key(Direction::In), &*self.work);
        let heartbeat_until = &work.mode.heartbeat_until;
        let Some(Entry { value: call, .. }) = self.tables.calls().get(key, work.now) else {
            return Novelty::New;
        };
        let same = call.callee == work.call.callee
            && (call.caller == work.caller.identity()
                || call.is(CallFlags::WITHHELD)
                    && (work.caller.is_withheld() || work.caller.is_userless()));
        if call.state == State::STOPPED {
            return if same { Novelty::Stopped } else { Novelty::New };
        }
        if call.state == State::HELD {
            return if same && work.now < *heartbeat_until { Novelty::Held } else { Novelty::New };
        }
        call.repeats = call.repeats.saturating_add(if same { 1 } else { FORK_COST });
        let open = matches!(call.state, State::TRYING | State::CHALLENGED | State::FAILED);
        let just_closed = work.now < call.settled + lifetime::CLOSED;
        if call.repeats > REPEAT_ALLOWANCE
            || !(open || just_closed && (same || call.state != State::ENDED))
        {
            Novelty::New
        } else if !same || call.is(CallFlags::REINJECTED) {
            Novelty::Repeat
        } else if call.is(CallFlags::UNDER_WAY) {
            Novelty::UnderWay
        } else {
            Novelty::Admitted
        }
    }

    #[inline(always)]
    fn gather_findings(&mut self) -> Result<(), Overrun> {
        self.work.contact.clear();
        self.look_up_from();
        if !self.work.findings.is_blocked() {
            self.prefetch_for_record();
        }
        self.find_subscriber();
        if !self.work.caller.is_withheld() && !self.work.findings.is_blocked() {
            self.consult_learned(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        }
        barrier();
        let findings = self.work.findings;
        let settled = findings.is_blocked() && !findings.is_exempt();
        // A trunk's Contact stands for all of its callers.
        if !findings.is_trusted_trunk() && (!settled || self.work.caller.is_withheld()) {
            self.read_contact()?;
            self.look_up_contact();
        }
        barrier();
        Ok(())
    }

    /// The policy, in order of precedence.
    #[inline(always)]
    fn judge(&mut self) -> Verdict {
        let findings = self.work.findings;
        if findings.is_emergency() {
            return Verdict::pass(Reason::EMERGENCY);
        }
        if findings.is_trusted_trunk()
            && let Some(priority) = self.work.headers.get(Header::Priority)
            && self.work.text.is_psap_callback(priority)
        {
            return Verdict::pass(Reason::EMERGENCY_CALL_BACK);
        }
        barrier();
        let rule = self.work.findings.deciding_rule();
        self.work.verdict = if rule == Some(Reason::ALLOWLIST) {
            return Verdict::pass(Reason::ALLOWLIST);
        } else if let Some(reason) = rule.or_else(
            #[inline(always)]
            || self.reputation_block(),
        ) && !self.follows_diversion()
        {
            self.block(reason)
        } else if self.is_flooding() {
            self.stop(Action::DROP, Reason::FLOOD)
        } else if let Some(verdict) = self.precaution() {
            verdict
        } else {
            return self.ordinary_pass();
        };
        barrier();
        if let Some(reason) = self.exemption() {
            self.work.suspicion = Reputation::empty();
            return Verdict::pass(reason);
        }
        barrier();
        if self.work.verdict.action == Action::PASS {
            self.ordinary_pass()
        } else {
            self.work.verdict
        }
    }

    /// What a suspect or a stranger gets.
    #[inline(always)]
    fn precaution(&mut self) -> Option<Verdict> {
        if self.is_stranger() {
            self.work.findings |= Findings::STRANGER;
        }
        barrier();
        if self.is_suspect() && self.holds_suspect() {
            return Some(Verdict { action: Action::HOLD, reason: Reason::SUSPECT });
        }
        barrier();
        if self.work.findings.contains(Findings::STRANGER) {
            return Some(Verdict { action: Action::HOLD, reason: Reason::STRANGER });
        }
        (!self.work.suspicion.is_empty()).then_some(Verdict::pass(Reason::SUSPECT))
    }

    #[inline(always)]
    fn ordinary_pass(&self) -> Verdict {
        let is_counted = self.work.findings.contains(Findings::COUNTED);
        Verdict::pass(if is_counted { Reason::SAME_CALL } else { Reason::NEW_CALL })
    }

    /// The site's own phones are never cut off silently.
    #[inline(always)]
    fn action(&self) -> Action {
        let findings = self.work.findings;
        let action =
            if findings.is_trunk() { self.settings.trunk_action } else { self.settings.action };
        let is_own = findings.intersects(Findings::OWN_PHONE);
        if is_own && action == Action::DROP { Action::REJECT } else { action }
    }

    /// Voicemail may be on this very gateway, where a second diversion would make a loop.
    #[inline(always)]
    fn follows_diversion(&self) -> bool {
        self.work.findings.contains(Findings::DIVERSION) && self.action() == Action::DIVERT
    }

    #[inline(always)]
    fn block(&self, reason: Reason) -> Verdict {
        let action = self.action();
        let is_unmarked = action == Action::WARN && !self.has_heartbeat();
        let action = match action {
            _ if is_unmarked => Action::OBSERVE,
            _ if action.answers() && !self.may_answer() => Action::DROP,
            _ => action,
        };
        self.stop(action, reason)
    }

    /// Whether the source is over its limit, and this caller has never proved itself there.
    #[inline(always)]
    fn is_flooding(&mut self) -> bool {
        // The INVITE that brings a password belongs to a call that was within the limit.
        if self.work.findings.is_trunk()
            || self.work.findings.contains(Findings::COUNTED)
            || !self.work.mode.options.contains(Options::LIMIT_FLOODS)
        {
            return false;
        }
        let (source, now) = (self.work.source, self.work.now);
        if self.source(source, lifetime::UNPROVEN).is_none_or(|source| source.admits(now)) {
            return false;
        }
        barrier();
        let key = self.key(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        self.tables.counters().get(key, self.work.now).is_none_or(|entry| entry.value.proven == 0)
    }
}
