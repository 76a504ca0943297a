//! Takes an incoming INVITE with no To tag, the only message that is ever stopped, from its parties
//! to its verdict: assess, decide, and only then record.

use super::path::{GeneralPath, Path};
use super::workspace::Findings;
use super::{Classifier, Next, Stage, lifetime};
use crate::listing::Effects;
use crate::machine::{barrier, rarely};
use crate::packet::Direction;
use crate::settings::Options;
use crate::sip::Header;
use crate::sip::Overrun;
use crate::tables::{Call, CallFlags, State, Table, Tables};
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
    /// It repeats a call that was stopped, or is the one that the kernel has handed to the daemon.
    Stopped,
    /// It repeats a call that waits in the daemon.
    Held,
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn admit(&mut self) -> Result<Next, Overrun> {
        if !self.read_parties()? {
            return Ok(Continue(Stage::Identify));
        }
        self.admit_call(&GeneralPath).map(Break)
    }

    /// The same as far as the decision, which it leaves in the workspace with the call.
    pub(super) fn decide_only(&mut self) -> Result<Next, Overrun> {
        if !self.read_parties()? {
            return Ok(Continue(Stage::Identify));
        }
        self.find_callee();
        let key = self.call_key(Direction::In);
        let seen: Option<Call> =
            self.tables.calls().get(key, self.work.now).map(|entry| entry.value.get());
        if let Some(call) = seen.filter(|call| call.callee == self.work.call.callee) {
            self.recall_limits(call.reason);
        }
        self.decide(&GeneralPath)?;
        self.describe_call();
        Ok(Break(self.work.verdict))
    }

    /// False if the caller's other names, and the headers among them, have to be read first.
    #[inline(always)]
    fn read_parties(&mut self) -> Result<bool, Overrun> {
        self.read_from()?;
        if self.needs_other_headers() {
            return Ok(false);
        }
        self.read_to_if_needed().map(|()| true)
    }

    /// Goes on once the parties have been read. Until it records the call it changes nothing, so an
    /// INVITE that was read in place can still be left to the general path.
    #[inline(always)]
    pub(super) fn admit_call(&mut self, path: &impl Path<N>) -> Result<Verdict, Overrun> {
        self.find_callee();
        self.work.repeats = 0;
        match self.novelty() {
            Novelty::UnderWay => self.work.findings |= Findings::UNDER_WAY,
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
        if rarely(self.work.findings.contains(Findings::UNDER_WAY)) {
            self.work.verdict = Verdict::pass(Reason::SAME_CALL);
        } else {
            self.decide(path)?;
            self.check_headers_were_read()?;
        }
        barrier();
        if rarely(self.work.repeats != 0) {
            self.count_repeat();
        } else {
            if self.work.verdict.reason != Reason::UNVERIFIED {
                self.take_effect();
            }
            self.record(path);
        }
        barrier();
        Ok(self.work.verdict)
    }

    /// Leaves the assessment, the decision and the verdict in the workspace.
    #[inline(always)]
    fn decide<P: Path<N>>(&mut self, path: &P) -> Result<(), Overrun> {
        self.assess(path)?;
        self.work.decision = self.work.policy.decide(&self.work.assessment);
        barrier();
        let is_observing = self.work.mode.options.contains(Options::OBSERVE);
        self.work.verdict = self.work.decision.on_wire(is_observing, self.has_heartbeat());
        barrier();
        if P::IN_PLACE
            && self.verifies()
            && self.work.headers.has_unscanned()
            && (self.work.verdict.lets_through() || self.work.verdict.action.detours())
        {
            // Its caller is blocked, so its signature has not been looked for.
            return Err(Overrun);
        }
        if self.work.headers.has(Header::Identity) && !self.work.has_signature() {
            self.await_verification::<P>()?;
        }
        barrier();
        let verdict = self.work.verdict;
        if self.work.findings.contains(Findings::COUNTED)
            && (verdict.reason == Reason::NEW_CALL || verdict.action.detours() && self.is_cleared())
        {
            self.work.verdict = Verdict::pass(Reason::SAME_CALL);
        }
        barrier();
        Ok(())
    }

    /// If some were not, the daemon reads the rest and counts the call. From a trunk or a withheld
    /// caller, the rest may even overturn a block.
    #[inline(always)]
    fn check_headers_were_read(&mut self) -> Result<(), Overrun> {
        let work = &mut *self.work;
        if !work.headers.is_unfinished() || work.verdict.reason == Reason::UNVERIFIED {
            Ok(())
        } else if work.verdict.lets_through() || work.verdict.action == Action::HOLD {
            work.assessment.listing.effects -= Effects::BLOCKS;
            Err(Overrun)
        } else if work.is_from_trusted_trunk() || work.caller.is_withheld() {
            Err(Overrun)
        } else {
            Ok(())
        }
    }

    /// Leaves in the workspace what a repeat of a counted call has used of its allowance.
    #[inline(always)]
    fn novelty(&mut self) -> Novelty {
        let (key, work) = (self.call_key(Direction::In), &mut *self.work);
        let Some(entry) = self.tables.calls().get(key, work.now) else {
            return Novelty::New;
        };
        work.stored = entry.value.get();
        barrier();
        let call: &Call = &work.stored;
        let same = call.callee == work.call.callee
            && (call.caller == work.caller.identity()
                || call.is(CallFlags::WITHHELD)
                    && (work.caller.is_withheld() || work.caller.is_userless()));
        match call.state {
            State::STOPPED | State::HELD if !same => return Novelty::New,
            State::HELD if work.mode.options.contains(Options::TAKES_HELD) => {
                // The kernel has not counted a call that it held for its signature.
                if call.reason == Reason::UNVERIFIED {
                    return Novelty::New;
                }
                work.findings |= Findings::IS_METERED;
                return Novelty::Stopped;
            }
            State::HELD if work.now < work.mode.heartbeat_until => return Novelty::Held,
            State::HELD | State::STOPPED => return Novelty::Stopped,
            _ => {}
        }
        let repeats = call.repeats.saturating_add(if same { 1 } else { FORK_COST });
        let open = matches!(call.state, State::TRYING | State::CHALLENGED | State::FAILED);
        let just_closed = work.now < call.settled + lifetime::CLOSED;
        if repeats > REPEAT_ALLOWANCE
            || !(open || just_closed && (same || call.state != State::ENDED))
        {
            return Novelty::New;
        }
        work.repeats = repeats;
        if work.mode.options.contains(Options::HAS_ACCOUNTS) && matches!(call.status, 401 | 407) {
            work.findings |= Findings::BRINGS_PASSWORD;
        }
        if !same || call.is(CallFlags::REINJECTED) {
            Novelty::Repeat
        } else if call.is(CallFlags::UNDER_WAY) {
            Novelty::UnderWay
        } else {
            Novelty::Admitted
        }
    }

    #[inline(always)]
    fn count_repeat(&mut self) {
        let (key, work) = (self.call_key(Direction::In), &mut *self.work);
        if let Some(entry) = self.tables.calls().get(key, work.now) {
            work.call = Call { repeats: work.repeats, ..work.stored };
            barrier();
            entry.value.store_changes(&mut work.stored, &mut work.call);
        }
    }
}
