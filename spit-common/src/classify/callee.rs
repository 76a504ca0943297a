//! Decides whom an INVITE is for.

use super::lookup::Findings;
use super::{Classifier, lifetime};
use crate::identity::Identity;
use crate::key::KeyKind;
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
            work.findings |= Findings::EMERGENCY;
        }
        self.look_up_target();
        Ok(())
    }

    #[inline(always)]
    pub(super) fn look_up_target(&mut self) {
        let destination = KeyKind::Destination(self.work.target.dialled);
        self.consult(destination, Findings::empty(), Findings::empty());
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
        !self.work.target.identity().is_number() || self.work.findings.is_trunk()
    }

    #[inline(always)]
    pub(super) fn read_to_if_needed(&mut self) -> Result<(), Overrun> {
        self.work.to.clear();
        if self.needs_to() { self.read_to() } else { Ok(()) }
    }

    /// Of an incoming call.
    #[inline(always)]
    pub(super) fn find_callee(&mut self) {
        self.work.call.callee = self.work.target.identity();
        if !self.needs_to() {
            return;
        }
        let (target, to) = (self.work.target.identity(), self.work.to.identity());
        let is_for_account = self.work.findings.is_trusted_trunk()
            && !self.work.target.dialled.is_number()
            && !self.work.to.is_withheld();
        if to != target && (to.is_number() || is_for_account) {
            if self.is_to_credible() {
                self.work.call.callee = self.work.to.identity();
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
        let key = self.key(KeyKind::Retargeted(self.work.to.identity(), self.work.source));
        let (now, target) = (self.work.now, self.work.target.user(&self.settings.secret));
        self.tables.aliases().claim(key, now, now + lifetime::RETARGETED).is_none_or(|entry| {
            if entry.value.is_none() {
                *entry.value = Identity(target);
            }
            entry.value.0 == target
        })
    }

    /// Of an outgoing call, whose To has been read. A Request-URI that is no public number is some
    /// phone's Contact, and servers put that in To as well. The phone's own calls come under its
    /// address of record, so that is who is called.
    #[inline(always)]
    pub(super) fn find_dialled_callee(&mut self) {
        let (target, to) = (self.work.target.identity(), self.work.to.identity());
        self.work.call.callee = if target.is_number() { target } else { to };
        barrier();
        if self.work.target.identity().is_number() {
            return;
        }
        let user = self.work.target.user(&self.settings.secret);
        if let Some(record) = self.alias(KeyKind::Binding(user, self.work.source)) {
            self.work.findings |= Findings::REGISTERED;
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
        self.alias(KeyKind::Registered(self.work.target.identity())).is_some()
    }

    /// Whether one of the site's own phones is ringing a short number, voicemail or another of them.
    #[inline(always)]
    pub(super) fn is_internal(&mut self) -> bool {
        self.work.findings.contains(Findings::REGISTERED)
            && (self.work.target.traits.contains(Traits::SHORT)
                || self.work.findings.contains(Findings::VOICEMAIL)
                || self.is_target_registered())
    }
}
