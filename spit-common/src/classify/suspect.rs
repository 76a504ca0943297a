//! Weighs a caller's reputation: the blocks that feeds and subscribers' reports make, and the weak
//! evidence that makes a call suspect.

use super::Classifier;
use super::lookup::Findings;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::barrier;
use crate::reputation::Reputation;
use crate::settings::Options;
use crate::sip::{Header, Verstat};
use crate::tables::{Table, Tables};
use crate::verdict::Reason;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// A feed blocks none of the site's own phones.
    #[inline(always)]
    pub(super) fn reputation_block(&mut self) -> Option<Reason> {
        let (reputation, findings) = (self.work.reputation, self.work.findings);
        let is_in_feed = reputation.contains(Reputation::FEED_BLOCKS);
        let reason = if is_in_feed && !findings.intersects(Findings::OWN_PHONE) {
            Reason::FEED
        } else if reputation.contains(Reputation::REPORTED) && self.is_reported() {
            Reason::REPORTED
        } else {
            return None;
        };
        self.work.findings |= Findings::LISTED;
        Some(reason)
    }

    #[inline(always)]
    fn is_reported(&mut self) -> bool {
        let mut by = |callee: fn(&Self) -> Identity| {
            barrier();
            let (caller, callee) = (self.work.caller.identity(), callee(self));
            self.is_blocked_now(KeyKind::Reported { caller, callee })
        };
        by(|_| Identity::NONE)
            || by(|this| this.work.call.callee)
            || by(|this| this.work.target.dialled)
    }

    /// Leaves the grounds in the workspace, and says whether there are any.
    #[inline(always)]
    pub(super) fn is_suspect(&mut self) -> bool {
        let passed =
            Findings::ADMITTED | Findings::DIVERSION | Findings::REPLACES | Findings::OWN_PHONE;
        if self.work.findings.intersects(passed)
            || self.work.reputation.contains(Reputation::PASSED_CHALLENGE)
        {
            return false;
        }
        let (work, settings) = (&mut *self.work, self.settings);
        work.suspicion = work.reputation | Reputation::STRANGER;
        if settings.number_lengths.rules_out(work.caller.identity()) {
            work.suspicion |= Reputation::IMPOSSIBLE_NUMBER;
        }
        barrier();
        let verstat = work.verstat();
        if verstat == Verstat::FAILED {
            work.suspicion |= Reputation::FAILED_VERIFICATION;
        } else if verstat == Verstat::PASSED {
            work.suspicion -= Reputation::OWN_NUMBER;
        }
        barrier();
        if !matches!(verstat, Verstat::PASSED_B | Verstat::PASSED_C) {
            work.suspicion -= Reputation::WEAK_ATTESTATION;
        }
        barrier();
        if self.is_to_trap() {
            self.work.suspicion |= Reputation::TRAP;
        }
        barrier();
        self.work.suspicion &= self.settings.suspect_on;
        if self.work.suspicion.contains(Reputation::OWN_NUMBER) && self.may_be_own_call() {
            self.work.suspicion -= Reputation::OWN_NUMBER;
        }
        barrier();
        if !self.work.suspicion.is_empty() && self.is_vouched_for() {
            self.work.suspicion &= Reputation::FIRST_HAND;
        }
        barrier();
        !self.work.suspicion.is_empty()
    }

    /// Whether a suspect waits for the daemon. A mere stranger is for the PBX to challenge, and a trap
    /// must answer so that its caller proves its address.
    #[inline(always)]
    pub(super) fn holds_suspect(&mut self) -> bool {
        self.work.mode.options.contains(Options::HOLD_SUSPECTS)
            && self.has_heartbeat()
            && self.may_answer()
            && self.work.suspicion != Reputation::STRANGER
            && !self.is_to_trap()
    }

    #[inline(always)]
    fn is_to_trap(&mut self) -> bool {
        self.settings.options.contains(Options::HAS_TRAPS)
            && self.settings.suspect_on.contains(Reputation::TRAP)
            && {
                let key = self.key(KeyKind::Trap(self.work.call.callee));
                self.tables.rule(key).is_some()
            }
    }

    /// It comes from inside, it was forwarded, or the site has itself rung this callee under this
    /// number and the carrier has sent the call back in.
    #[inline(always)]
    fn may_be_own_call(&mut self) -> bool {
        let (from, to) = (self.work.call.callee.ending(), self.work.caller.identity());
        self.has_note(KeyKind::CallBack { from, to })
            || self.work.peer.is_private()
            || self.work.headers.get(Header::Diversion).is_some()
            || self.work.headers.get(Header::HistoryInfo).is_some()
    }

    #[inline(always)]
    pub(super) fn is_vouched_for(&mut self) -> bool {
        let key = self.key(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        let now = self.work.now;
        self.tables.counters().get(key, now).is_some_and(|entry| entry.value.is_vouched_for(now))
    }
}
