//! Chooses the policy of a new call.

use super::Classifier;
use super::path::Path;
use super::workspace::Findings;
use crate::machine::{barrier, for_each_bit, hide_from_optimiser};
use crate::policies::{CalleeLookup, HALF, MOST_POLICIES};
use crate::tables::Tables;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// A policy that its callee was given comes first, then the first in the config that fits, and then the site's.
    #[inline(always)]
    pub(super) fn choose_policy<P: Path<N>>(&mut self) {
        let policies = &self.settings.policies;
        self.work.policy = self.settings.policy;
        if policies.open == 0 {
            return;
        }
        self.look_up_callees_policies::<P>();
        let of_trunk =
            self.tables.peer(self.work.slot).map_or(0, |peer| peer.limits.get().policies);
        let fitting: u32 = policies.open & (policies.for_any_trunk | of_trunk);
        let [named, assigned, target_named, target_assigned] =
            self.work.callees_policies.map(|set| set & fitting);
        let either = |first: u32, second: u32| if first != 0 { first } else { second };
        let configured = either(named, target_named) | policies.for_any_callee & fitting;
        let all = either(either(assigned, target_assigned), configured);
        barrier();
        if all != 0 {
            let first = hide_from_optimiser(u64::from(all).trailing_zeros() as usize);
            self.work.policy = policies.each[first % MOST_POLICIES];
        }
        barrier();
    }

    /// Where To names the callee, the Request-URI may too, as when an outside number forwards to a subscriber.
    #[inline(always)]
    fn look_up_callees_policies<P: Path<N>>(&mut self) {
        let lookups: u64 = self.settings.policies.lookups.into();
        let is_retargeted = self.work.findings.contains(Findings::IS_RETARGETED);
        self.work.callees_policies = [0; 4];
        let this = self.reborrow();
        for_each_bit(
            // The general path has no room for these in the verifier.
            if P::IN_PLACE { 2 } else { 0 },
            lookups << u32::BITS | if is_retargeted { lookups } else { 0 },
            #[inline(always)]
            move |bit| {
                let (lookup, is_target) = (CalleeLookup::at(bit), bit >= u32::BITS as usize);
                let mut callee =
                    if is_target { this.work.target.base() } else { this.work.to.base() };
                let is_assigned = lookup.digits == CalleeLookup::ASSIGNED;
                if !is_assigned && callee.is_number() {
                    let Some(dropped) = callee.digits().checked_sub(lookup.digits) else {
                        return;
                    };
                    callee = callee.without_last(dropped as u64);
                }
                if let Some(rule) = this.tables.rule(this.key(lookup.key_kind(callee))) {
                    let place =
                        hide_from_optimiser(2 * usize::from(is_target) + usize::from(is_assigned));
                    this.work.callees_policies[place % 4] |=
                        u32::from(rule.policies) << (HALF * lookup.half);
                }
            },
        );
        barrier();
    }
}
