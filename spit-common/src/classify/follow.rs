//! Finds the call that a message belongs to, and counts and reports its progress. Every message
//! here passes.

use super::dialog::{Message, Progress, hang_up, request, response};
use super::{Classifier, lifetime};
use crate::event::Step;
use crate::key::KeyKind;
use crate::listing::Role;
use crate::machine::barrier;
use crate::packet::Direction;
use crate::settings::Options;
use crate::sip::{Header, Method, Overrun};
use crate::tables::{Call, CallFlags, Counters, Standing, State, Table, Tables};
use crate::time::Time;
use crate::verdict::Reason;
use core::mem::offset_of;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn read_cseq(&mut self) -> Result<(), Overrun> {
        self.work.responds_to = match self.work.headers.get(Header::CSeq) {
            Some(value) => self.work.text.cseq_method(value)?,
            None if self.work.headers.is_unfinished() => return Err(Overrun),
            None => Method::OTHER,
        };
        Ok(())
    }

    #[inline(always)]
    pub(super) fn follow(&mut self, direction: Direction) -> Result<Reason, Overrun> {
        self.work.progress = Progress::empty();
        if self.work.line.method != Method::RESPONSE {
            self.advance(direction, request);
        } else if self.work.responds_to == Method::INVITE {
            let voicemail = self.work.assessment.listing.role.contains(Role::VOICEMAIL);
            self.advance(
                direction.reverse(),
                #[inline(always)]
                |call, until, message| response(call, until, message, voicemail),
            );
        } else {
            return Ok(Reason::OTHER_MESSAGE);
        }
        barrier();
        // A callee's BYE travels against its call, and has the callee's tag in From.
        if self.work.line.method == Method::BYE && !self.work.progress.contains(Progress::FINISHED)
        {
            let from = self.work.headers.value(Header::From);
            self.work.to_tag = self.work.text.tag(&self.settings.secret, from)?;
            barrier();
            self.advance(
                direction.reverse(),
                #[inline(always)]
                |call, until, message| hang_up(call, until, message, CallFlags::CALLEE_HUNG_UP),
            );
        }
        barrier();
        if self.work.progress.is_empty() {
            return Ok(Reason::UNKNOWN_CALL);
        }
        self.draw_consequences();
        Ok(Reason::IN_CALL)
    }

    /// Applies `step` to this message's call in the direction `leg`, if there is one.
    #[inline(always)]
    fn advance(
        &mut self,
        leg: Direction,
        step: impl Fn(&mut Call, &mut Time, &Message) -> Progress,
    ) {
        let (key, work) = (self.call_key(leg), &mut *self.work);
        if let Some(entry) = self.tables.calls().get(key, work.now) {
            let (method, status) = (work.line.method, work.line.status);
            let message =
                Message { method, status, peer: work.peer, to_tag: work.to_tag, now: work.now };
            work.progress |= Progress::KNOWN;
            work.stored = entry.value.get();
            barrier();
            if !matches!(work.stored.state, State::STOPPED | State::HELD) {
                work.call = work.stored;
                work.progress |= entry.until.update(
                    #[inline(always)]
                    |until| step(&mut work.call, until, &message),
                );
                barrier();
                entry.value.store_changes(&mut work.stored, &mut work.call);
            }
        }
    }

    #[inline(always)]
    fn draw_consequences(&mut self) {
        let hung_up = CallFlags::CALLER_HUNG_UP | CallFlags::CALLEE_HUNG_UP;
        if self.work.progress.intersects(
            Progress::ACK_DUE
                | Progress::ACKNOWLEDGED
                | Progress::ANSWERED
                | Progress::AUTHENTICATED,
        ) {
            self.credit_source();
        }
        barrier();
        if self.work.progress.contains(Progress::FINISHED) && self.work.call.is(hung_up) {
            self.claim_deposit();
        }
        barrier();
        if self.work.progress.intersects(Progress::PROVED | Progress::FINISHED | Progress::REFERRED)
        {
            self.count();
        }
        barrier();
        if self.work.progress.contains(Progress::FINISHED) {
            self.count_under_way(-1);
        } else if self.work.progress.contains(Progress::ANSWERED)
            && self.work.call.reason == Reason::OWN_NUMBER
            && !self.work.call.is(CallFlags::SUBSCRIBER)
        {
            self.note(KeyKind::TakesGuests, lifetime::PROVEN);
        }
        barrier();
        if self.work.progress.intersects(Progress::ANSWERED | Progress::FINISHED) {
            let finished = self.work.progress.contains(Progress::FINISHED);
            let step = if finished { Step::FINISHED } else { Step::ANSWERED };
            self.report(step, Reason::IN_CALL);
        } else if self.work.progress.contains(Progress::PROCEEDING)
            && self.work.mode.options.contains(Options::NAME_CALLEES)
        {
            self.take_for_pass(Reason::IN_CALL);
            self.report_first(Step::PROCEEDING);
        }
    }

    #[inline(always)]
    fn credit_source(&mut self) {
        let (progress, now) = (self.work.progress, self.work.now);
        let conversed = progress.contains(Progress::ANSWERED);
        let lifetime = if conversed { lifetime::PROVEN } else { lifetime::UNPROVEN };
        let is_authenticated = self.work.call.is(CallFlags::SUBSCRIBER);
        let Some(source) = self.source(self.work.call.source(), lifetime) else {
            return;
        };
        source.update(
            #[inline(always)]
            |source| {
                if progress.contains(Progress::ACK_DUE) {
                    source.owes_acknowledgement(now, progress.contains(Progress::CHALLENGED));
                } else {
                    source.acknowledged();
                    if is_authenticated {
                        source.establish(Standing::AUTHENTICATED);
                    }
                }
                if conversed {
                    source.establish(Standing::CONVERSED);
                }
            },
        );
    }

    #[inline(always)]
    fn claim_deposit(&mut self) {
        let key = self.key(KeyKind::Deposit(self.work.call.caller));
        if !self.work.call.is(CallFlags::OUTGOING)
            && let Some(note) = self.tables.notes().get(key, self.work.now)
        {
            note.until.set(Time::NEVER);
            self.work.call.flags |= CallFlags::DEPOSIT;
        }
    }

    #[inline(always)]
    fn count(&mut self) {
        let (progress, flags) = (self.work.progress, self.work.call.flags);
        let proven = flags.intersects(CallFlags::PROVEN | CallFlags::OUTGOING);
        let lifetime = if proven { lifetime::PROVEN } else { lifetime::UNPROVEN };
        let Some(counters) = self.counters(self.work.call.subject(), lifetime) else {
            return;
        };
        if progress.contains(Progress::PROVED) {
            counters.add::<{ offset_of!(Counters, proven) }>(1);
        }
        if progress.contains(Progress::REFERRED) {
            counters.add::<{ offset_of!(Counters, refers) }>(1);
        }
        if progress.contains(Progress::FINISHED)
            && flags.intersects(CallFlags::CALLER_HUNG_UP | CallFlags::CALLEE_HUNG_UP)
        {
            if flags.contains(CallFlags::CALLER_HUNG_UP) != flags.contains(CallFlags::OUTGOING) {
                counters.add::<{ offset_of!(Counters, hangups_from) }>(1);
            } else {
                counters.add::<{ offset_of!(Counters, hangups_to) }>(1);
            }
            if flags.contains(CallFlags::DEPOSIT) {
                counters.add::<{ offset_of!(Counters, deposits) }>(1);
            }
        }
    }
}
