//! Finds the exemptions that earlier calls have granted to the INVITE in hand.

use super::Classifier;
use super::caller::KEPT_NAMES;
use super::workspace::Findings;
use crate::assessment::Facts;
use crate::exemption::Exemption;
use crate::grounds::Grounds;
use crate::identity::Identity;
use crate::machine::{barrier, hide_from_optimiser, rarely, repeat};
use crate::tables::Tables;
use core::ops::ControlFlow::{Break, Continue};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn find_exemptions(&mut self) {
        if self.is_internal() {
            self.work.assessment.facts |= Facts::INTERNAL;
            return;
        }
        barrier();
        if rarely(self.is_granted(Exemption::ANY_EMERGENCY)) {
            self.find_emergency();
        }
        barrier();
        if !self.work.assessment.facts.contains(Facts::TO_EMERGENCY_CALLER) && self.is_call_back() {
            self.work.assessment.facts |= Facts::CALL_BACK;
        }
        barrier();
    }

    /// What is open to the whole site is open only to calls from outside. Otherwise a phone or a customer
    /// could lift its own block.
    #[inline(always)]
    fn find_emergency(&mut self) {
        if self.either_callee(
            #[inline(always)]
            |this, callee| this.is_granted(Exemption::emergency_caller(callee)),
        ) {
            self.work.assessment.facts |= Facts::TO_EMERGENCY_CALLER;
        }
        barrier();
        if self.work.assessment.is_from_inside() || !self.is_granted(Exemption::SITE_EMERGENCY) {
            return;
        }
        self.work.assessment.facts |= Facts::SITE_EMERGENCY;
        barrier();
        if self.is_granted(Exemption::NUMBERLESS_EMERGENCY)
            && !self.work.assessment.listing.grounds.contains(Grounds::OWN_NUMBER)
            && !self.is_granted(Exemption::emergency_source(self.work.source))
        {
            self.work.assessment.facts |= Facts::NUMBERLESS_EMERGENCY;
        }
    }

    /// Leaves the ending of the name that was rung in the workspace.
    #[inline(always)]
    fn is_call_back(&mut self) -> bool {
        self.any_caller_name(
            #[inline(always)]
            |this, name| {
                this.work.ending = name.ending();
                if this.either_callee(
                    #[inline(always)]
                    |this, to| this.is_granted(Exemption::call_back(this.work.ending, to)),
                ) {
                    return true;
                }
                let is_open =
                    this.is_granted(Exemption::call_back(this.work.ending, Identity::NONE));
                this.work.findings.set(Findings::TAKES_OPEN_CALL_BACK, is_open);
                is_open
            },
        )
    }

    #[inline(always)]
    pub(super) fn is_granted(&mut self, exemption: Exemption) -> bool {
        self.record_of(exemption).is_some()
    }

    #[inline(always)]
    pub(super) fn record_of(&mut self, exemption: Exemption) -> Option<Identity> {
        self.tables.exemption(exemption.table(), self.key(exemption.key_kind()), self.work.now)
    }

    #[inline(always)]
    fn either_callee(&mut self, test: impl Fn(&mut Self, Identity) -> bool) -> bool {
        if test(self, self.work.target.base()) {
            return true;
        }
        barrier();
        let to = self.work.to.base();
        !to.is_none() && to != self.work.target.base() && test(self, to)
    }

    /// Tries the caller's names until one passes `test`. Nearly every caller has only one.
    #[inline(always)]
    pub(super) fn any_caller_name(
        &mut self,
        test: impl Fn(&mut Classifier<'_, T, N>, Identity) -> bool,
    ) -> bool {
        let mut this = self.reborrow();
        let found: Option<usize> = repeat(
            1,
            KEPT_NAMES,
            [0],
            #[inline(always)]
            move |[index]| {
                let name = this.work.caller_ids.names[hide_from_optimiser(*index) % KEPT_NAMES];
                if name.is_none() {
                    return Break(false.into());
                } else if test(&mut this, name) {
                    return Break(true.into());
                }
                barrier();
                *index += 1;
                let next = this.work.caller_ids.names[hide_from_optimiser(*index) % KEPT_NAMES];
                if next.is_none() { Break(false.into()) } else { Continue(()) }
            },
        );
        barrier();
        found == Some(true.into())
    }
}
