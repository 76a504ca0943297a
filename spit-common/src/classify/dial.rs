//! Notes an outgoing INVITE with no To tag: a call to an identity, or on to voicemail.

use super::record::NAME_EVERY;
use super::workspace::Findings;
use super::{Classifier, lifetime};
use crate::assessment::Facts;
use crate::event::{Report, Step};
use crate::key::KeyKind;
use crate::listing::Role;
use crate::machine::barrier;
use crate::packet::Direction;
use crate::sip::{Header, Overrun};
use crate::tables::{Call, CallFlags, Counters, State, Table, Tables};
use crate::verdict::Reason;
use core::mem::offset_of;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Expects the To party to have been read.
    #[inline(always)]
    pub(super) fn dial(&mut self) -> Result<Reason, Overrun> {
        self.read_from()?;
        let work = &mut *self.work;
        work.call = Call {
            caller: work.caller.identity(),
            peer: work.peer,
            trunk: work.trunk,
            started: work.now,
            flags: CallFlags::OUTGOING,
            ..Call::default()
        };
        work.call.flags.set(CallFlags::WITHHELD, work.caller.is_withheld());
        work.call.flags.set(CallFlags::REFERRED, work.headers.has(Header::ReferredBy));
        work.call
            .flags
            .set(CallFlags::TRUNK, work.assessment.listing.role.contains(Role::DECLARED_TRUNK));
        barrier();
        self.find_dialled_callee();
        let is_own = self.work.assessment.facts.contains(Facts::REGISTERED);
        self.work.call.flags.set(CallFlags::SUBSCRIBER, is_own);
        barrier();
        self.work.call.flags.set(CallFlags::INTERNAL, !self.work.target.has_public_digits());
        barrier();
        let repeat = self.is_dialled_already();
        self.work.findings.set(Findings::REPEAT, repeat);
        barrier();
        // A phone may have an extension such as 112.
        let role = self.work.assessment.listing.role;
        if role.is_emergency() && !self.work.assessment.facts.contains(Facts::REGISTERED) {
            self.work.call.flags.set(CallFlags::EMERGENCY, role.contains(Role::EMERGENCY));
            if self.may_be_rung_back() {
                self.grant_for_outgoing_emergency();
            }
        } else if self.work.assessment.listing.role.contains(Role::VOICEMAIL) {
            self.note_deposit();
        }
        barrier();
        if self.work.findings.contains(Findings::REPEAT) {
            return Ok(Reason::SAME_CALL);
        }
        // The rest may name another caller. An emergency has been noted all the same.
        if self.work.headers.is_unfinished() {
            return Err(Overrun);
        }
        self.open_call(Direction::Out, lifetime::RINGING);
        self.count_call_to();
        barrier();
        if self.work.is_held_to_numbers() {
            self.note(
                KeyKind::SentTo(self.work.caller.base(), self.work.source),
                lifetime::FORWARDING,
            );
        }
        barrier();
        self.report(Step::SETUP, Reason::NEW_CALL);
        Ok(Reason::NEW_CALL)
    }

    /// The gateway is trusted not to reuse a Call-ID, so it may fork and retry as it likes.
    #[inline(always)]
    fn is_dialled_already(&mut self) -> bool {
        let (key, now) = (self.call_key(Direction::Out), self.work.now);
        let Some(entry) = self.tables.calls().get(key, now) else {
            return false;
        };
        if entry.value.get().state == State::FAILED {
            entry.keep(now + lifetime::RINGING);
        }
        true
    }

    /// A call that a REFER brought about is not the subscriber's own wish to reach the callee.
    #[inline(always)]
    fn count_call_to(&mut self) {
        if self.work.call.is(CallFlags::REFERRED) {
            return;
        }
        if let Some(counters) = self.counters(self.work.call.callee, lifetime::PROVEN) {
            let earlier = counters.add::<{ offset_of!(Counters, setups_to) }>(1);
            if earlier.is_multiple_of(NAME_EVERY) && self.work.to.identity().is_named() {
                self.tables.report(Report::Name(&self.work.to.name));
            }
        }
        barrier();
        if let Some(counters) = self.counters(self.work.call.contact, lifetime::PROVEN) {
            counters.add::<{ offset_of!(Counters, setups_to) }>(1);
        }
        barrier();
        self.grant_call_back();
    }

    /// A proxy keeps the Call-ID. A back-to-back agent keeps only the caller, whose next hang-up is
    /// then taken for the deposit's.
    #[inline(always)]
    fn note_deposit(&mut self) {
        let (key, now) = (self.call_key(Direction::In), self.work.now);
        if let Some(entry) = self.tables.calls().get(key, now) {
            entry.value.update(|call| call.flags |= CallFlags::DEPOSIT);
        } else if !self.work.findings.contains(Findings::REPEAT) {
            self.note(KeyKind::Deposit(self.work.call.caller), lifetime::DEPOSIT);
        }
    }

    /// Adds [`Role::VOICEMAIL`] if the gateway marks this message as a missed call's.
    #[inline(always)]
    pub(super) fn look_for_diversion(&mut self) {
        for header in [Header::Diversion, Header::HistoryInfo] {
            if let Some(value) = self.work.headers.get(header)
                && self.work.text.is_missed_call(value)
            {
                self.work.assessment.listing.role |= Role::VOICEMAIL;
            }
            barrier();
        }
    }
}
