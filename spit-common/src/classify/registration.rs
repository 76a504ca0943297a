//! Notes who registers with the gateway, and whom the gateway registers to or keeps alive.

use super::{Classifier, lifetime};
use crate::assessment::Facts;
use crate::event::{Report, Step};
use crate::exemption::Exemption;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::listing::Role;
use crate::machine::barrier;
use crate::packet::Direction;
use crate::sip::{Method, Overrun};
use crate::tables::{Call, CallFlags, Tables};
use crate::verdict::Reason;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Whether this is the gateway's acceptance of a REGISTER.
    #[inline(always)]
    pub(super) fn is_registration(&self, direction: Direction) -> bool {
        direction == Direction::Out
            && self.work.responds_to == Method::REGISTER
            && (200..300).contains(&self.work.line.status)
    }

    /// Takes such an acceptance, whose To has been read. A phone is rung under the user part of its
    /// Contact, which is most often that of its address of record.
    #[inline(always)]
    pub(super) fn note_registration(&mut self) -> Result<(), Overrun> {
        self.work.contact.clear();
        self.read_contact()?;
        if self.work.to.identity().is_named() {
            self.tables.report(Report::Name(&self.work.to.name));
        }
        let (record, source) = (self.work.to.identity(), self.work.source);
        self.grant(Exemption::phone_source(source));
        self.grant(Exemption::registered(record));
        self.bind(self.work.to.user(&self.settings.secret));
        if self.work.contact.identity().is_named() {
            self.bind(self.work.contact.user(&self.settings.secret));
        }
        self.report_peer(Step::REGISTERED, self.work.to.identity(), Identity::NONE);
        Ok(())
    }

    #[inline(always)]
    fn bind(&mut self, user: u64) {
        self.grant_with(Exemption::binding(user, self.work.source), self.work.to.identity());
    }

    /// Takes the gateway's own REGISTER or OPTIONS, whose To has been read.
    #[inline(always)]
    pub(super) fn note_upstream(&mut self) {
        if self.work.line.method == Method::REGISTER {
            let account = self.work.to.user(&self.settings.secret);
            self.note(KeyKind::Account(account, self.work.source), lifetime::PROVEN);
            return self.report_peer(Step::REGISTERING, Identity::NONE, Identity::NONE);
        }
        self.find_standing();
        if !self.work.assessment.facts.contains(Facts::REGISTERED) {
            let user =
                if self.work.to.is_userless() { Identity::NONE } else { self.work.to.identity() };
            self.report_peer(Step::KEEP_ALIVE, Identity::NONE, user);
        }
    }

    #[inline(always)]
    fn report_peer(&mut self, step: Step, caller: Identity, callee: Identity) {
        let (peer, trunk) = (self.work.peer, self.work.trunk);
        self.work.call = Call { caller, callee, peer, trunk, ..Call::default() };
        let is_declared = self.work.assessment.listing.role.contains(Role::DECLARED_TRUNK);
        self.work.call.flags.set(CallFlags::TRUNK, is_declared);
        barrier();
        self.report(step, Reason::OTHER_MESSAGE);
    }
}
