//! Makes the assessment of a new call from its parties. Nothing here writes to a table.

use super::Classifier;
use super::customer::FORWARDING;
use super::path::Path;
use super::workspace::Findings;
use crate::assessment::Facts;
use crate::exemption::Exemption;
use crate::grounds::{Grounds, Signs};
use crate::key::KeyKind;
use crate::listing::{Effects, Role};
use crate::machine::{barrier, rarely};
use crate::number::is_foreign;
use crate::settings::Options;
use crate::sip::{Header, Overrun};
use crate::tables::{Counters, Table, Tables};
use crate::treatment::Treatment;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn assess<P: Path<N>>(&mut self, path: &P) -> Result<(), Overrun> {
        self.choose_policy::<P>();
        self.look_up_caller(path)?;
        self.look_up_signer();
        self.find_what_source_may_do();
        if self.work.is_from_customer() {
            self.hold_to_rules::<P>();
        }
        if self.work.assessment.always_passes().is_some() {
            return Ok(());
        }
        barrier();
        let call = &self.work.assessment;
        if !call.facts.intersects(Facts::REFUSALS) && !self.work.policy.is_stopped_by_block(call) {
            self.find_flood();
            self.find_grounds::<P>()?;
            self.find_stranger();
            let call = &self.work.assessment;
            if call.grounds.is_empty()
                && !call.facts.intersects(Facts::FLOODING | Facts::STRANGER)
                && self.work.policy.block(call).is_none()
            {
                return Ok(());
            }
        }
        barrier();
        self.find_exemptions();
        Ok(())
    }

    #[inline(always)]
    fn look_up_caller(&mut self, path: &impl Path<N>) -> Result<(), Overrun> {
        self.work.contact.clear();
        self.look_up_from();
        if !self.is_blocked() {
            self.prefetch_for_record();
        }
        self.find_subscriber();
        if self.work.caller.is_withheld() || !self.is_settled() {
            self.look_up_at_source(path)?;
        }
        barrier();
        if rarely(self.work.assessment.listing.effects.contains(Effects::BY_CALLEE)) {
            self.look_up_for_callee();
        }
        barrier();
        if rarely(self.work.assessment.listing.effects.contains(Effects::HAS_SCOPES)) {
            self.look_up_scoped_entries();
        }
        barrier();
        Ok(())
    }

    /// What has been learned of the caller, and of its Contact, at this source.
    #[inline(always)]
    fn look_up_at_source(&mut self, path: &impl Path<N>) -> Result<(), Overrun> {
        if !self.work.caller.is_withheld() {
            self.consult(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        }
        barrier();
        // A trunk's Contact stands for all of its callers.
        if !self.work.is_from_trusted_trunk()
            && (!self.is_settled() || self.work.caller.is_withheld())
        {
            path.fetch_contact(self.work)?;
            self.read_contact()?;
            self.look_up_contact();
        }
        Ok(())
    }

    /// Whether a block stops the call, so that no further rule against it can matter.
    #[inline(always)]
    fn is_settled(&self) -> bool {
        let (call, policy) = (&self.work.assessment, &self.work.policy);
        call.listing.effects.intersects(Effects::BLOCKLIST | Effects::LEARNED_BLOCK)
            && call.always_passes().is_none()
            && policy.is_stopped_by_block(call)
    }

    #[inline(always)]
    fn find_what_source_may_do(&mut self) {
        let work = &mut *self.work;
        if work.is_from_trusted_trunk() {
            let priority = work.headers.get(Header::Priority);
            if priority.is_some_and(|value| work.text.is_psap_callback(value)) {
                work.assessment.facts |= Facts::PSAP_CALL_BACK;
            }
        } else if work.mode.options.contains(Options::ANSWER_NAMED_ONLY)
            && !work.assessment.listing.role.contains(Role::ANSWERED)
            && !work.assessment.is_from_inside()
        {
            work.assessment.facts |= Facts::UNANSWERABLE;
        }
        barrier();
    }

    /// A source that is over its limit still carries the callers who have proved themselves there.
    #[inline(always)]
    fn find_flood(&mut self) {
        // The INVITE that brings a password belongs to a call that was within the limit.
        if self.work.is_from_trunk()
            || self.work.findings.intersects(Findings::REPEAT | Findings::ESTABLISHED)
            || !self.work.mode.options.contains(Options::LIMIT_FLOODS)
        {
            return;
        }
        self.work.findings |= Findings::IS_LIMITED;
        if self.work.findings.contains(Findings::OVER_LIMIT)
            && self.own_counters().is_none_or(|counters| counters.proven == 0)
        {
            self.work.assessment.facts |= Facts::FLOODING;
        }
        barrier();
    }

    /// Whether it is a part of a call that has been let in: a repeat, a transfer, or our own diversion.
    #[inline(always)]
    fn is_let_in_already(&self) -> bool {
        self.work.findings.intersects(Findings::ADMITTED | Findings::REPLACES)
            || self.work.assessment.listing.role.contains(Role::DIVERSION)
    }

    #[inline(always)]
    fn find_grounds<P: Path<N>>(&mut self) -> Result<(), Overrun> {
        let settings = self.settings;
        if self.work.assessment.facts.is_own_phone()
            || self.work.assessment.listing.effects.contains(Effects::PASSED_CHALLENGE)
        {
            return Ok(());
        }
        if settings.options.contains(Options::HAS_TRAPS) {
            self.consult(KeyKind::Trap(self.work.call.callee));
        }
        barrier();
        if let Some(block) = self.work.caller.identity().number_block() {
            self.consult(KeyKind::NumberBlock(block, self.work.source));
        }
        barrier();
        let work = &mut *self.work;
        let signs = Signs {
            is_national_from_abroad: work.assessment.listing.role.contains(Role::ABROAD)
                && settings.home_lines.contains(work.caller.base(), settings.plan.country_code),
            listed: work.assessment.listing.grounds,
            verstat: work.verstat(),
            is_impossible_number: !work.caller.is_withheld()
                && settings.number_lengths.rules_out(work.caller.base()),
            is_withheld: work.caller.is_withheld(),
            is_foreign: work.policy.foreign != Treatment::PASS
                && !work.caller.is_withheld()
                && is_foreign(work.caller.base(), settings.plan.country_code),
            is_to_trap: work.assessment.listing.role.contains(Role::TRAP),
        };
        work.assessment.grounds =
            Grounds::of(signs) & (settings.suspect_on | work.policy.grounds());
        if work.is_from_customer() {
            work.assessment.grounds -= Grounds::OWN_NUMBER | Grounds::BY_POLICY;
        } else if work.headers.has_any(FORWARDING) {
            work.assessment.grounds -= Grounds::FROM_ABROAD;
        }
        barrier();
        if self.work.assessment.grounds.is_empty() {
            return Ok(());
        }
        // The scan may have stopped short of a header that speaks for the call.
        if !self.work.findings.contains(Findings::IDENTIFIED) {
            if !P::IN_PLACE {
                self.look_for_replaces()?;
            } else if self.work.headers.has_unscanned() {
                return Err(Overrun);
            }
        }
        barrier();
        if self.is_let_in_already() {
            self.work.assessment.grounds = Grounds::empty();
        } else if self.work.assessment.grounds.contains(Grounds::OWN_NUMBER) {
            if self.may_be_own_call() {
                self.work.assessment.grounds -= Grounds::OWN_NUMBER;
            } else if !self.work.is_from_trunk() && !self.has_note(KeyKind::TakesGuests) {
                // It may be a subscriber whose registration has not been seen yet.
                self.work.assessment.grounds -= Grounds::OWN_NUMBER;
                self.work.assessment.facts |= Facts::MAY_AUTHENTICATE;
            }
        }
        barrier();
        if self.is_known() {
            self.work.assessment.grounds &= Grounds::FIRST_HAND;
        }
        barrier();
        Ok(())
    }

    /// It comes from inside, it was forwarded, or the site has itself rung this callee under this
    /// number and the carrier has sent the call back in.
    #[inline(always)]
    fn may_be_own_call(&mut self) -> bool {
        self.is_granted(Exemption::call_back(
            self.work.call.callee.ending(),
            self.work.caller.base(),
        )) || self.work.peer.is_private()
            || self.work.headers.has_any(FORWARDING)
    }

    /// Call-me-back asks the callee even about a caller who is known.
    #[inline(always)]
    fn find_stranger(&mut self) {
        let strangers = self.work.policy.strangers;
        if strangers.needs_daemon()
            && !self.is_let_in_already()
            && !self.work.assessment.facts.contains(Facts::REGISTERED)
            && !self.work.is_from_customer()
            && (strangers == Treatment::CALL_ME_BACK || !self.is_known())
        {
            self.work.assessment.facts |= Facts::STRANGER;
        }
        barrier();
    }

    #[inline(always)]
    fn is_known(&mut self) -> bool {
        if self.is_granted(Exemption::known_caller(self.work.caller.identity(), self.work.source)) {
            return true;
        }
        barrier();
        // The site may well have rung its own number, which makes nobody who forges it known.
        !self.work.assessment.grounds.contains(Grounds::OWN_NUMBER)
            && self.is_granted(Exemption::known_everywhere(self.work.caller.base()))
    }

    #[inline(always)]
    fn own_counters(&mut self) -> Option<Counters> {
        let key = self.key(KeyKind::Caller(self.work.caller.identity(), self.work.source));
        self.tables.counters().get(key, self.work.now).map(|entry| entry.value.get())
    }
}
