//! Decides whom an INVITE is for.

use super::workspace::Findings;
use super::{Classifier, lifetime};
use crate::assessment::Facts;
use crate::exemption::Exemption;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::listing::Role;
use crate::machine::barrier;
use crate::sip::{Header, Overrun, Span, Traits};
use crate::tables::{Table, Tables};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Reads the Request-URI. Only it can make an emergency call, since To routes nothing.
    #[inline(always)]
    pub(super) fn read_target(&mut self) -> Result<(), Overrun> {
        let line = self.work.headers.get(Header::Start).ok_or(Overrun)?;
        let start = self.work.text.skip_blanks(line.start(), line.end())?;
        self.work.uri = Span::new(start, line.end());
        barrier();
        let (settings, work) = (self.settings, &mut *self.work);
        work.text.party(&settings.secret, &settings.plan, work.uri, &mut work.target)?;
        if work.target.is_sos() {
            work.assessment.listing.role |= Role::EMERGENCY;
        }
        self.look_up_target();
        Ok(())
    }

    #[inline(always)]
    pub(super) fn look_up_target(&mut self) {
        self.consult(KeyKind::Destination(self.work.target.dialled));
    }

    #[inline(always)]
    pub(super) fn read_to(&mut self) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        work.uri = work.headers.value(Header::To);
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, &mut work.to)
    }

    /// A trunk may send every call to an account, to a pilot number or to `s`, and name the number
    /// that was dialled only in To.
    #[inline(always)]
    pub(super) const fn needs_to(&self) -> bool {
        !self.work.target.base().is_number() || self.work.is_from_carrier()
    }

    #[inline(always)]
    pub(super) fn read_to_if_needed(&mut self) -> Result<(), Overrun> {
        self.work.to.clear();
        if self.needs_to() {
            self.read_to()?;
            barrier();
            self.read_called_party();
        }
        Ok(())
    }

    /// Takes the number in P-Called-Party-ID (RFC 7315) for To, where To has no number of its own to give.
    #[inline(always)]
    fn read_called_party(&mut self) {
        let work = &mut *self.work;
        if let Some(value) = work.headers.get(Header::CalledParty)
            && work.findings.contains(Findings::IDENTIFIED)
            && (!work.to.base().is_number() || work.to.identity() == work.target.identity())
            && let Some(number) = work.text.public_number(&self.settings.plan, value)
            && number != work.target.base()
        {
            (work.to.name.identity, work.to.dialled, work.to.traits) =
                (number, number, Traits::empty());
        }
        barrier();
    }

    /// Of an incoming call.
    #[inline(always)]
    pub(super) fn find_callee(&mut self) {
        self.work.call.callee = self.work.target.identity();
        if !self.needs_to() {
            return;
        }
        let (target, to) = (self.work.target.identity(), self.work.to.identity());
        let is_for_account = self.work.is_from_trusted_trunk()
            && !self.work.target.dialled.is_number()
            && !self.work.to.is_withheld();
        if to != target && (self.work.to.base().is_number() || is_for_account) {
            if self.is_to_credible() {
                self.work.call.callee = self.work.to.identity();
                self.work.findings |= Findings::IS_RETARGETED;
            } else {
                self.work.to.clear();
            }
        }
        barrier();
    }

    /// One number is delivered to one Request-URI. A dialer that keeps To and changes the
    /// Request-URI would otherwise seem to ring one callee.
    #[inline(always)]
    fn is_to_credible(&mut self) -> bool {
        let earlier = self.alias(KeyKind::Retargeted(self.work.to.identity(), self.work.source));
        earlier.is_none_or(|target| target.0 == self.work.target.user(&self.settings.secret))
    }

    #[inline(always)]
    pub(super) fn note_retargeting(&mut self) {
        let key = self.key(KeyKind::Retargeted(self.work.to.identity(), self.work.source));
        let (now, target) = (self.work.now, self.work.target.user(&self.settings.secret));
        if let Some(entry) = self.tables.aliases().claim(key, now, now + lifetime::RETARGETED) {
            entry.value.set(Identity(target));
        }
    }

    /// Of an outgoing call, whose To has been read. A Request-URI that is no public number is some
    /// phone's Contact, and servers put that in To as well. The phone's own calls come under its
    /// address of record, so that is who is called.
    #[inline(always)]
    pub(super) fn find_dialled_callee(&mut self) {
        let (target, to) = (self.work.target.identity(), self.work.to.identity());
        self.work.call.callee = if self.work.target.base().is_number() { target } else { to };
        barrier();
        if self.work.target.base().is_number() {
            return;
        }
        let user = self.work.target.user(&self.settings.secret);
        if let Some(record) = self.record_of(Exemption::binding(user, self.work.source)) {
            self.work.assessment.facts |= Facts::REGISTERED;
            if !self.work.call.callee.is_number() {
                self.work.call.callee = record;
            } else if self.work.call.callee != record {
                self.work.call.contact = record;
            }
        }
        barrier();
    }

    /// Whether the Request-URI is an address of record that has registered here.
    #[inline(always)]
    pub(super) fn is_target_registered(&mut self) -> bool {
        self.is_granted(Exemption::registered(self.work.target.identity()))
    }

    /// Whether one of the site's own phones is ringing a short number, voicemail or another of them.
    #[inline(always)]
    pub(super) fn is_internal(&mut self) -> bool {
        self.work.assessment.facts.contains(Facts::REGISTERED)
            && (self.work.target.traits.contains(Traits::SHORT)
                || self.work.assessment.listing.role.contains(Role::VOICEMAIL)
                || self.is_target_registered())
    }
}
