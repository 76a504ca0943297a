//! Notes an outgoing INVITE with no To tag: a call to an identity, or on to voicemail.

use super::lookup::Findings;
use super::record::NAME_EVERY;
use super::{Classifier, lifetime};
use crate::event::Step;
use crate::key::KeyKind;
use crate::machine::{barrier, increment};
use crate::packet::Direction;
use crate::sip::{Header, Overrun};
use crate::tables::{Call, CallFlags, State, Table, Tables};
use crate::verdict::{Reason, Verdict};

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
        work.call.flags.set(CallFlags::TRUNK, work.findings.contains(Findings::DECLARED_TRUNK));
        barrier();
        self.find_dialled_callee();
        let is_own = self.work.findings.contains(Findings::REGISTERED);
        self.work.call.flags.set(CallFlags::SUBSCRIBER, is_own);
        barrier();
        self.work.call.flags.set(CallFlags::INTERNAL, !self.work.target.has_public_digits());
        barrier();
        let repeat = self.is_dialled_already();
        self.work.findings.set(Findings::REPEAT, repeat);
        barrier();
        // A phone may have an extension such as 112.
        if self.work.findings.is_emergency() && !self.work.findings.contains(Findings::REGISTERED) {
            self.note_outgoing_emergency();
        } else if self.work.findings.contains(Findings::VOICEMAIL) {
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
        self.report(Step::SETUP, Verdict::pass(Reason::NEW_CALL));
        Ok(Reason::NEW_CALL)
    }

    /// The gateway is trusted not to reuse a Call-ID, so it may fork and retry as it likes.
    #[inline(always)]
    fn is_dialled_already(&mut self) -> bool {
        let (key, now) = (self.call_key(Direction::Out), self.work.now);
        let Some(mut entry) = self.tables.calls().get(key, now) else {
            return false;
        };
        if entry.value.state == State::FAILED {
            entry.keep(now + lifetime::RINGING);
        }
        true
    }

    #[inline(always)]
    fn note_outgoing_emergency(&mut self) {
        self.note_emergency_caller();
        if self.work.findings.contains(Findings::EMERGENCY) {
            self.work.call.flags |= CallFlags::EMERGENCY;
            self.note_emergency(KeyKind::SiteEmergency { number_unknown: false });
            if !self.work.caller_ids.has_number() {
                self.note_emergency(KeyKind::SiteEmergency { number_unknown: true });
            }
        }
    }

    /// A call that a REFER brought about is not the subscriber's own wish to reach the callee.
    #[inline(always)]
    fn count_call_to(&mut self) {
        if self.work.call.is(CallFlags::REFERRED) {
            return;
        }
        if let Some(counters) = self.counters(self.work.call.callee, lifetime::PROVEN) {
            let earlier = counters.setups_to;
            increment(&mut counters.setups_to);
            if earlier.is_multiple_of(NAME_EVERY) && self.work.to.identity().is_named() {
                self.tables.introduce(&self.work.to.name);
            }
        }
        barrier();
        if let Some(counters) = self.counters(self.work.call.contact, lifetime::PROVEN) {
            increment(&mut counters.setups_to);
        }
        barrier();
        self.note_call_back();
    }

    /// A proxy keeps the Call-ID. A back-to-back agent keeps only the caller, whose next hang-up is
    /// then taken for the deposit's.
    #[inline(always)]
    fn note_deposit(&mut self) {
        let (key, now) = (self.call_key(Direction::In), self.work.now);
        if let Some(entry) = self.tables.calls().get(key, now) {
            entry.value.flags |= CallFlags::DEPOSIT;
        } else if !self.work.findings.contains(Findings::REPEAT) {
            self.note(KeyKind::Deposit(self.work.call.caller), lifetime::DEPOSIT);
        }
    }

    /// Adds [`Findings::VOICEMAIL`] if the gateway marks this message as a missed call's.
    #[inline(always)]
    pub(super) fn look_for_diversion(&mut self) {
        for header in [Header::Diversion, Header::HistoryInfo] {
            if let Some(value) = self.work.headers.get(header)
                && self.work.text.is_missed_call(value)
            {
                self.work.findings |= Findings::VOICEMAIL;
            }
            barrier();
        }
    }
}
