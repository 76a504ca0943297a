//! Grants the exemptions that a call brings about, and tells the daemon of each.

use super::{Classifier, lifetime};
use crate::assessment::Facts;
use crate::event::Report;
use crate::exemption::{Exemption, ExemptionTable, Grant};
use crate::identity::Identity;
use crate::listing::Role;
use crate::machine::barrier;
use crate::settings::Options;
use crate::tables::Tables;
use crate::time::Time;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn grant(&mut self, exemption: Exemption) {
        self.grant_with(exemption, Identity::NONE);
    }

    #[inline(always)]
    pub(super) fn grant_with(&mut self, exemption: Exemption, record: Identity) {
        self.write_grant(Grant {
            exemption,
            record,
            until: self.work.now + lifetime::of(exemption.table()),
        });
    }

    #[inline(always)]
    fn write_grant(&mut self, grant: Grant) {
        let (key, table) = (self.key(grant.exemption.key_kind()), grant.exemption.table());
        self.work.grant = grant;
        let earlier = self.tables.grant(table, key, &self.work.grant, self.work.now);
        if table != ExemptionTable::Phones
            || earlier.is_none_or(|earlier| self.work.grant.is_news(earlier))
        {
            barrier();
            self.tables.report(Report::Grant(&self.work.grant));
        }
        barrier();
    }

    /// Lets whoever the gateway is ringing ring back any of the caller's names.
    #[inline(always)]
    pub(super) fn grant_call_back(&mut self) {
        // Behind a prefix that makes it too long for a number, the dialled digits still end as it does.
        let target = &self.work.target;
        let callee =
            if target.has_public_digits() { target.dialled } else { self.work.call.callee };
        self.work.ending = callee.ending();
        barrier();
        self.any_caller_name(
            #[inline(always)]
            |this, to| {
                this.grant(Exemption::call_back(this.work.ending, to));
                false
            },
        );
        if self.work.ending.is_number() && !self.work.caller_ids.has_number() {
            self.grant(Exemption::call_back(self.work.ending, Identity::NONE));
        }
    }

    /// Somebody rang this caller under no number of the site's, as an extension behind a proxy does.
    /// The first number that it rings back is taken for the one that it was shown.
    #[inline(always)]
    pub(super) fn take_open_call_back(&mut self) {
        self.write_grant(Exemption::call_back(self.work.ending, Identity::NONE).until(Time::NEVER));
        let to = if self.work.to.identity().is_none() { &self.work.target } else { &self.work.to };
        self.grant(Exemption::call_back(self.work.ending, to.base()));
    }

    /// Whether an emergency service may ring back after the INVITE in hand.
    #[inline(always)]
    pub(super) fn may_be_rung_back(&self) -> bool {
        let role = self.work.assessment.listing.role;
        role.is_emergency() && !role.contains(Role::EMERGENCY_TEST)
    }

    /// The gateway is sending an emergency call.
    #[inline(always)]
    pub(super) fn grant_for_outgoing_emergency(&mut self) {
        self.grant_emergency_caller();
        if self.work.assessment.listing.role.contains(Role::EMERGENCY) {
            self.grant_site_emergency(true);
            if !self.work.caller_ids.has_number() {
                self.grant(Exemption::NUMBERLESS_EMERGENCY);
            }
        }
    }

    /// The gateway may send an incoming emergency call on by a way that is not seen here. But anyone can
    /// write anyone's number in From, so this counts only from the site's own phones, customers and network, and
    /// from a trusted trunk.
    #[inline(always)]
    pub(super) fn grant_for_incoming_emergency(&mut self) {
        let is_believed = self.work.assessment.is_from_inside()
            || self.work.is_from_trusted_trunk()
            || self.work.peer.is_private() && !self.is_blocked();
        // A phone may have an extension such as 112.
        if !is_believed || self.is_target_registered() {
            return;
        }
        barrier();
        self.grant_emergency_caller();
        self.grant(Exemption::emergency_source(self.work.source));
        if self.work.assessment.listing.role.contains(Role::EMERGENCY) {
            self.grant_site_emergency(self.work.assessment.facts.contains(Facts::REGISTERED));
        }
    }

    #[inline(always)]
    fn grant_emergency_caller(&mut self) {
        self.grant(Exemption::ANY_EMERGENCY);
        if self.work.caller.identity().is_named() {
            self.tables.report(Report::Name(&self.work.caller.name));
        }
        self.any_caller_name(
            #[inline(always)]
            |this, name| {
                this.grant(Exemption::emergency_caller(name));
                false
            },
        );
    }

    /// With no number to open, even the narrow window has to take in the whole site.
    #[inline(always)]
    fn grant_site_emergency(&mut self, is_own: bool) {
        if is_own && self.work.mode.options.contains(Options::SITE_WINDOW)
            || !self.work.caller_ids.has_number()
        {
            self.grant(Exemption::SITE_EMERGENCY);
        }
    }
}
