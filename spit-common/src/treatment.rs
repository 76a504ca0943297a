//! What a new call gets, and why. This is the only place that decides it.
//!
//! [`Policy::decide`] is a pure function of an [`Assessment`]. The kernel, the daemon, the verdict service,
//! `explain` and replay all call it, and only carry out or show its [`Decision`].

use crate::assessment::{Assessment, Facts};
use crate::grounds::Grounds;
use crate::listing::{Effects, Listing, Role};
use crate::machine::rarely;
use crate::verdict::{Action, Reason, Verdict};
use bytemuck::{Pod, Zeroable};
use core::hint::cold_path;

named_codes! {
    /// From the mildest to the strictest.
    #[derive(PartialOrd, Ord)]
    Treatment[16] {
        PASS = 0 "pass",
        /// It rings, with a marked name.
        WARN = 1 "warn",
        /// Its first attempt is refused.
        GREYLIST = 2 "greylist",
        /// The PBX asks for a key. A recording can redial, but it cannot press one.
        CHALLENGE = 3 "challenge",
        VALIDATE = 4 "validate",
        CALL_ME_BACK = 5 "call-me-back",
        DIVERT = 6 "divert",
        REJECT = 7 "reject",
        DROP = 8 "drop",
    }
}

named_codes! {
    /// The answers that spit gives in the gateway's name. The first three reject a call by the analytics of
    /// such a network.
    Response[8] {
        TERMINATING = 0 "terminating",
        ORIGINATING = 1 "originating",
        TRANSIT = 2 "transit",
        CALLER_ID = 3 "caller-id",
        BARRED = 4 "barred",
        SUSPENDED = 5 "suspended",
        OVER_LIMIT = 6 "over-limit",
        DIVERSION = 7 "diversion",
    }
}

/// The treatment that the operator has chosen for each kind of call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Policy {
    pub blocked: Treatment,
    pub blocked_on_trunk: Treatment,
    pub suspects: Treatment,
    pub strangers: Treatment,
    pub withheld: Treatment,
    pub foreign: Treatment,
    /// The strictest of `suspects`, `withheld` and `foreign`.
    pub strictest_on_grounds: Treatment,
    /// Not zero if its callees have opted out. A customer's rules and the flood limit still hold.
    pub is_off: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Decision {
    /// The strictest that applies.
    pub treatment: Treatment,
    pub reason: Reason,
    /// A bit for each that applies. A call that gets through a stricter one still gets its warning.
    applying: u16,
    /// Why it is suspect.
    pub grounds: Grounds,
}

impl Policy {
    /// Those of [`Grounds::BY_POLICY`] that it acts on. Other treatments of strangers go by [`Facts::STRANGER`].
    #[inline(always)]
    pub fn grounds(&self) -> Grounds {
        let mut grounds = Grounds::empty();
        grounds.set(Grounds::STRANGER, self.strangers == Treatment::CHALLENGE);
        grounds.set(Grounds::WITHHELD, self.withheld != Treatment::PASS);
        grounds.set(Grounds::FOREIGN, self.foreign != Treatment::PASS);
        grounds
    }

    #[inline(always)]
    pub fn decide(&self, call: &Assessment) -> Decision {
        if let Some(reason) = call.always_passes().or(call.exemption()) {
            return Decision::pass(reason);
        }
        if let Some(reason) = call.refusal() {
            return Decision { treatment: Treatment::REJECT, ..Decision::pass(reason) };
        }
        if self.is_off != 0 && !call.facts.contains(Facts::FLOODING) {
            return Decision::pass(Reason::OPTED_OUT);
        }
        // From the weakest evidence to the strongest.
        let mut decision = Decision::pass(Reason::NEW_CALL);
        if call.facts.contains(Facts::SITE_EMERGENCY) {
            // The emergency service may have been shown any of the site's numbers.
            decision.reason = Reason::EMERGENCY_CALL_BACK;
        } else if rarely(call.is_in_doubt()) {
            decision.grounds = call.grounds;
            if call.grounds.contains(Grounds::STRANGER) {
                decision.add(self.strangers, Reason::SUSPECT);
            } else if call.facts.contains(Facts::STRANGER) {
                decision.add(call.if_answerable(self.strangers), Reason::STRANGER);
            }
            if call.facts.contains(Facts::MAY_AUTHENTICATE) {
                decision.add(Treatment::PASS, Reason::OWN_NUMBER);
            }
            if call.grounds.intersects(Grounds::WITHHELD | Grounds::FOREIGN) {
                let is_withheld = call.grounds.contains(Grounds::WITHHELD);
                let chosen = if is_withheld { self.withheld } else { self.foreign };
                decision.add(call.as_suspect(chosen), Reason::SUSPECT);
            }
            if !(call.grounds - Grounds::BY_POLICY).is_empty() {
                decision.add(call.as_suspect(self.suspects), Reason::SUSPECT);
            }
        }
        if let Some(reason) = self.block(call) {
            let treatment = self.for_blocked(call);
            if treatment >= decision.treatment {
                decision.grounds = Grounds::empty();
            }
            decision.add(treatment, reason);
            decision.reason = reason;
        }
        if call.facts.contains(Facts::FLOODING) {
            decision.add(Treatment::DROP, Reason::FLOOD);
            decision.grounds = Grounds::empty();
        }
        decision
    }

    /// Why a call is blocked, if it is.
    #[inline(always)]
    pub fn block(&self, call: &Assessment) -> Option<Reason> {
        let effects = call.listing.effects;
        // Voicemail may be on this very gateway, where a second diversion would make a loop.
        if !effects.intersects(Effects::BLOCKS)
            || call.listing.role.contains(Role::DIVERSION)
                && self.chosen_for_blocked(call) == Treatment::DIVERT
        {
            None
        } else if effects.contains(Effects::BLOCKLIST) {
            Some(Reason::BLOCKLIST)
        } else if call.facts.contains(Facts::NUMBERLESS_EMERGENCY) {
            None
        } else if effects.contains(Effects::DO_NOT_ORIGINATE) {
            Some(Reason::DO_NOT_ORIGINATE)
        } else if effects.contains(Effects::LEARNED_BLOCK) {
            Some(Reason::LEARNED)
        } else if effects.contains(Effects::FEED_BLOCK) && !call.facts.is_own_phone() {
            Some(Reason::FEED)
        } else {
            effects.contains(Effects::REPORT_BLOCK).then_some(Reason::REPORTED)
        }
    }

    /// Whether a block keeps the call from the gateway, and no weaker evidence could do more.
    #[inline(always)]
    pub fn is_stopped_by_block(&self, call: &Assessment) -> bool {
        let treatment = self.chosen_for_blocked(call);
        treatment >= Treatment::DIVERT
            && treatment >= self.strictest_on_grounds
            && self.is_off == 0
            && self.block(call).is_some()
    }

    #[inline(always)]
    const fn chosen_for_blocked(&self, call: &Assessment) -> Treatment {
        if call.listing.role.is_trunk() { self.blocked_on_trunk } else { self.blocked }
    }

    #[inline(always)]
    fn for_blocked(&self, call: &Assessment) -> Treatment {
        match self.chosen_for_blocked(call) {
            // The site's own phones are never cut off silently.
            Treatment::DROP if call.facts.is_own_phone() => Treatment::REJECT,
            Treatment::DIVERT | Treatment::REJECT if call.facts.contains(Facts::UNANSWERABLE) => {
                Treatment::DROP
            }
            treatment => treatment,
        }
    }
}

impl Assessment {
    /// Why the call passes, whatever else is known of it. The operator's blocklist outranks a feed.
    #[inline(always)]
    pub fn always_passes(&self) -> Option<Reason> {
        const MAY_PASS: Listing = Listing {
            role: Role::EMERGENCY.union(Role::EMERGENCY_ELSEWHERE).union(Role::OWN_SERVER),
            effects: Effects::ALLOWS,
            ..Listing::NOTHING
        };
        if !self.listing.intersects(MAY_PASS) && !self.facts.contains(Facts::PSAP_CALL_BACK) {
            return None;
        }
        cold_path();
        let effects = self.listing.effects;
        if self.listing.role.is_emergency() {
            Some(Reason::EMERGENCY)
        } else if self.facts.contains(Facts::PSAP_CALL_BACK) {
            Some(Reason::EMERGENCY_CALL_BACK)
        } else if self.listing.role.contains(Role::OWN_SERVER) {
            Some(Reason::OWN_SERVER)
        } else if self.facts.intersects(Facts::REFUSALS) {
            // A customer cannot leave its rules behind by showing an allowed number.
            None
        } else if effects.contains(Effects::ALLOWLIST)
            || effects & (Effects::FEED_ALLOW | Effects::BLOCKLIST | Effects::DO_NOT_ORIGINATE)
                == Effects::FEED_ALLOW
        {
            Some(Reason::ALLOWLIST)
        } else {
            None
        }
    }

    /// Why the call passes, although something speaks against it.
    #[inline(always)]
    fn exemption(&self) -> Option<Reason> {
        if !self.facts.intersects(Facts::EXEMPTIONS) {
            None
        } else if self.facts.contains(Facts::INTERNAL) {
            Some(Reason::INTERNAL)
        } else if self.facts.contains(Facts::TO_EMERGENCY_CALLER) {
            Some(Reason::EMERGENCY_CALL_BACK)
        } else if self.facts.intersects(Facts::REFUSALS)
            || self.listing.effects.contains(Effects::DO_NOT_ORIGINATE)
        {
            None
        } else {
            Some(Reason::CALL_BACK)
        }
    }

    /// Whether anything short of a block speaks against it.
    #[inline(always)]
    fn is_in_doubt(&self) -> bool {
        !self.grounds.is_empty() || self.facts.intersects(Facts::STRANGER | Facts::MAY_AUTHENTICATE)
    }

    /// Which of its customer's rules the call breaks.
    #[inline(always)]
    fn refusal(&self) -> Option<Reason> {
        Some(match self.facts {
            facts if !facts.intersects(Facts::REFUSALS) => return None,
            facts if facts.contains(Facts::FOREIGN_CALLER_ID) => Reason::CALLER_ID,
            facts if facts.contains(Facts::BARRED) => Reason::BARRED,
            facts if facts.contains(Facts::SUSPENDED) => Reason::SUSPENDED,
            facts if facts.contains(Facts::OVER_CALLS) => Reason::CALLS_AT_ONCE,
            _ => Reason::CALLS_PER_SECOND,
        })
    }

    /// How the call is rejected, if it is.
    #[inline(always)]
    pub fn rejection(&self, reason: Reason) -> Response {
        match reason {
            Reason::CALLER_ID | Reason::DO_NOT_ORIGINATE => Response::CALLER_ID,
            Reason::BARRED => Response::BARRED,
            Reason::SUSPENDED => Response::SUSPENDED,
            Reason::CALLS_PER_SECOND | Reason::CALLS_AT_ONCE => Response::OVER_LIMIT,
            _ if self.is_from_inside() => Response::ORIGINATING,
            _ if self.listing.role.contains(Role::TRANSIT) => Response::TRANSIT,
            _ => Response::TERMINATING,
        }
    }

    /// A trap must answer, since only an acknowledged answer proves the caller's address.
    #[inline(always)]
    fn as_suspect(&self, chosen: Treatment) -> Treatment {
        if chosen.needs_daemon() && self.listing.role.contains(Role::TRAP) {
            Treatment::PASS
        } else {
            self.if_answerable(chosen)
        }
    }

    /// XDP runs ahead of the firewall. A call that spit may not answer is left to that.
    #[inline(always)]
    fn if_answerable(&self, treatment: Treatment) -> Treatment {
        let is_out_of_reach = treatment.needs_daemon() && self.facts.contains(Facts::UNANSWERABLE);
        if is_out_of_reach { Treatment::PASS } else { treatment }
    }
}

impl Treatment {
    /// Its bit in a set of treatments.
    #[inline(always)]
    pub const fn bit(self) -> u64 {
        1 << (self.0 % 16)
    }

    /// Whether a suspect or a stranger has to wait in the daemon for it.
    #[inline(always)]
    pub const fn needs_daemon(self) -> bool {
        !matches!(self, Self::PASS | Self::CHALLENGE)
    }
}

impl Decision {
    #[inline(always)]
    pub const fn pass(reason: Reason) -> Self {
        Self { treatment: Treatment::PASS, reason, applying: 0, grounds: Grounds::empty() }
    }

    /// The strictest wins. Of two that are alike, the later gives the reason.
    #[inline(always)]
    fn add(&mut self, treatment: Treatment, reason: Reason) {
        self.applying |= 1 << treatment.place();
        if treatment >= self.treatment {
            (self.treatment, self.reason) = (treatment, reason);
        }
    }

    #[inline(always)]
    pub fn includes(&self, treatment: Treatment) -> bool {
        self.applying >> treatment.place() & 1 != 0
    }

    /// Whether the call never gets to its callee.
    #[inline(always)]
    pub fn is_stopped(&self) -> bool {
        self.treatment >= Treatment::DIVERT
    }

    /// What is left when its strictest treatment turns out not to apply.
    #[must_use]
    pub fn without_strictest(self) -> Self {
        let applying = self.applying & !(1 << self.treatment.place());
        let treatment = Treatment(applying.checked_ilog2().unwrap_or(0) as u8);
        Self { treatment, applying, ..self }
    }

    /// What is left for a call that screening has let through.
    #[must_use]
    pub fn after_screening(mut self) -> Self {
        while !matches!(self.treatment, Treatment::PASS | Treatment::WARN | Treatment::CHALLENGE) {
            self = self.without_strictest();
        }
        self
    }

    /// What the kernel does about it. Only the daemon can mark or screen a call, and only a PBX can challenge one.
    #[inline(always)]
    pub fn on_wire(&self, is_observing: bool, has_daemon: bool) -> Verdict {
        let (reason, is_block) = (self.reason, self.reason.is_block());
        let is_only_marked = matches!(self.treatment, Treatment::WARN | Treatment::CHALLENGE);
        let action = match self.treatment {
            _ if is_block && is_observing => Action::OBSERVE,
            Treatment::DROP => Action::DROP,
            Treatment::REJECT if is_block => Action::REJECT,
            Treatment::DIVERT if is_block => Action::DIVERT,
            _ if is_block && !has_daemon => Action::OBSERVE,
            _ if is_block && is_only_marked => Action::WARN,
            treatment
                if has_daemon
                    && !is_observing
                    && (treatment.needs_daemon() || self.includes(Treatment::WARN)) =>
            {
                Action::HOLD
            }
            _ if matches!(reason, Reason::SUSPECT | Reason::STRANGER | Reason::OWN_NUMBER) => {
                return Verdict::pass(Reason::NEW_CALL);
            }
            _ => Action::PASS,
        };
        Verdict { action, reason }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No stricter than a refusal, as the caller sees it.
    fn strictness(policy: &Policy, call: &Assessment) -> Treatment {
        policy.decide(call).treatment.min(Treatment::REJECT)
    }

    #[test]
    fn more_evidence_is_never_milder_and_an_emergency_call_always_passes() {
        let mut state = 25_u64;
        let mut random = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (state >> 32) as u32
        };
        for _ in 0..200_000 {
            let mut one = |all: &[u8]| Treatment(all[random() as usize % all.len()]);
            let (blocked, blocked_on_trunk) = (one(&[1, 6, 7, 8]), one(&[1, 6, 7, 8]));
            let (suspects, strangers) = (one(&[0, 1, 2, 3, 6, 7]), one(&[0, 2, 3, 4, 5]));
            let (withheld, foreign) = (one(&[0, 1, 2, 3, 6, 7]), one(&[0, 1, 2, 3, 6, 7]));
            let is_off = one(&[0, 0, 0, 1]).0;
            let policy = Policy {
                blocked,
                blocked_on_trunk,
                suspects,
                strangers,
                withheld,
                foreign,
                is_off,
                ..Policy::default()
            };
            let mut few = || random() & random() & random();
            let mut call = Assessment::default();
            call.listing.role = Role::from_bits_truncate(few() as u16);
            call.listing.effects = Effects::from_bits_truncate(few() as u16);
            (call.grounds, call.facts) =
                (Grounds::from_bits_truncate(few()), Facts::from_bits_truncate(few()));
            let mut worse = call;
            worse.listing.effects |= Effects::from_bits_truncate(few() as u16) & Effects::BLOCKS;
            worse.grounds |= Grounds::from_bits_truncate(few()) - Grounds::BY_POLICY;
            worse.facts |= Facts::from_bits_truncate(few())
                & (Facts::FLOODING | Facts::STRANGER | Facts::REFUSALS);
            assert!(
                strictness(&policy, &call) <= strictness(&policy, &worse),
                "{policy:?} {call:?} {worse:?}"
            );
            worse.listing.role |= Role::EMERGENCY;
            assert_eq!(policy.decide(&worse), Decision::pass(Reason::EMERGENCY));
        }
    }
}
