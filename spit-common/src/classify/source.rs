//! Decides which source a message's far end belongs to, and what that source is to the site.

use super::Classifier;
use super::workspace::Findings;
use crate::assessment::Facts;
use crate::exemption::Exemption;
use crate::grounds::Grounds;
use crate::key::KeyKind;
use crate::listing::{Effects, Role};
use crate::machine::{barrier, for_each_bit, hide_from_optimiser};
use crate::packet::Direction;
use crate::tables::{Table, Tables};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Looks up the ranges that hold the peer, and what has been learned of its source.
    #[inline(always)]
    pub(super) fn find_source(&mut self, direction: Direction) {
        (self.work.trunk, self.work.slot) = (0, 0);
        self.work.findings |= Findings::SOURCE_FOUND;
        let mut this = self.reborrow();
        for_each_bit(
            if direction == Direction::In { 3 } else { 0 },
            this.settings.patterns.range_places(this.work.peer),
            #[inline(always)]
            move |place| {
                let peer = this.work.peer;
                let in_use = &this.settings.patterns.range_lengths[usize::from(peer.is_v4())];
                let place = hide_from_optimiser(place);
                if let (Some(mask), Some(&length)) =
                    (in_use.masks.get(place), in_use.lengths.get(place))
                {
                    this.consult(KeyKind::Range { network: peer.masked(*mask), length });
                }
            },
        );
        barrier();
        self.work.source = self.work.peer.source(self.work.trunk);
        barrier();
        if !self.work.assessment.listing.role.intersects(Role::DECLARED_TRUNK | Role::CUSTOMER) {
            self.consult(KeyKind::Source(self.work.source));
        }
        // What others say of a trunk's address is not held against its callers.
        if self.work.is_from_trunk() {
            let listing = &mut self.work.assessment.listing;
            (listing.effects, listing.grounds) =
                (listing.effects - Effects::FEED_BLOCK, Grounds::empty());
        }
    }

    /// Finds whether the caller is one of the site's own. Everyone is at a source that has
    /// registered, but of a trunk's many callers only those that registered through it.
    #[inline(always)]
    pub(super) fn find_subscriber(&mut self) {
        if self.work.is_from_trusted_trunk() {
            let user = self.work.caller.user(&self.settings.secret);
            if self.is_granted(Exemption::binding(user, self.work.source)) {
                self.work.assessment.facts |= Facts::REGISTERED;
            }
        } else {
            self.find_standing();
        }
        barrier();
    }

    /// Finds whether anyone at the source has registered or authenticated, and whether it floods.
    #[inline(always)]
    pub(super) fn find_standing(&mut self) {
        if self.is_granted(Exemption::phone_source(self.work.source)) {
            self.work.assessment.facts |= Facts::REGISTERED;
            self.work.findings |= Findings::ESTABLISHED;
        }
        barrier();
        let (key, work) = (self.key(KeyKind::Source(self.work.source)), &mut *self.work);
        if let Some(entry) = self.tables.sources().get(key, work.now) {
            let mut source = entry.value.get();
            work.assessment.facts.set(Facts::AUTHENTICATED, source.has_authenticated());
            if source.is_established() {
                work.findings |= Findings::ESTABLISHED;
            } else if !source.admits(work.now) {
                work.findings |= Findings::OVER_LIMIT;
            }
        }
        barrier();
    }
}
