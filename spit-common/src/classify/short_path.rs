//! Judges an ordinary INVITE with no copy of it.
//!
//! Only the reading differs from the general path: the rules and the verdict are the same code.
//! Nothing is written before the verdict, so the general path can take over until then.

use super::attestation::ATTESTING;
use super::customer::FORWARDING;
use super::general_path::DIALOG;
use super::path::Path;
use super::workspace::Findings;
use super::{Classifier, Stage, Workspace};
use crate::exemption::{Exemption, ExemptionTable};
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::listing::Effects;
use crate::machine::{Steps, barrier};
use crate::packet::{Direction, Frame};
use crate::sip::{Header, InPlace, Method, PlainNumber, Span, Wanted};
use crate::tables::{Rule, RuleBucket, Tables};
use crate::verdict::Verdict;
use bytemuck::Zeroable;

const UNUSUAL: Wanted = Wanted::of(&[Header::Priority, Header::Replaces, Header::CalledParty]);

/// The parties that have been read in place.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct PlainParties {
    /// The Request-URI, and later To.
    pub callee: PlainNumber,
    /// From, and P-Asserted-Identity if that counts.
    callers: [PlainNumber; 2],
    count: u64,
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Goes on with an incoming frame after [`Self::open`]. `None` leaves it to [`Self::read_frame`], and
    /// otherwise [`Self::judge_in_place`] follows.
    #[inline(always)]
    pub fn read_in_place(&mut self, frame: &(impl Frame + ?Sized)) -> Option<()> {
        let work = &mut *self.work;
        if work.listening == 0
            || work.cut_off | work.partial != 0
            || work.findings.contains(Findings::IS_LISTED)
        {
            return None;
        }
        let invite =
            InPlace::invite(frame, work.message, &self.settings.plan, &mut work.plain.callee)?;
        work.target.set_number(&work.plain.callee);
        barrier();
        if !self.work.findings.contains(Findings::SOURCE_FOUND) {
            self.find_source(Direction::In);
        }
        barrier();
        self.read_headers_in_place(&invite)
    }

    /// In the kernel this is a program of its own, since both halves together are too much for the
    /// verifier of Linux 6.1. `None` leaves the frame to [`Self::read_frame`] after all.
    #[inline(always)]
    pub fn judge_in_place(&mut self, frame: &(impl Frame + ?Sized)) -> Option<Verdict> {
        if self.settings.rule_array.buckets() > RuleBucket::FEWEST {
            self.prefetch_for_block();
        }
        self.look_up_target();
        let invite = InPlace { frame };
        self.take_callers(&invite);
        if self.admit_call(&invite).map(|verdict| self.work.verdict = verdict).is_err() {
            self.forget_findings();
            return None;
        }
        barrier();
        if self.work.verdict.action.answers() {
            self.copy_message(frame);
        }
        barrier();
        Some(self.work.verdict)
    }

    /// With long lists, the filter, the rule and the call-backs would each wait for memory in
    /// turn. In a flood the processor guesses the filter's answer, and so asks for all three at once.
    #[inline(always)]
    fn prefetch_for_block(&mut self) {
        let caller = self.work.plain.callers[0].identity;
        if self.tables.prefetch_rule(self.key(KeyKind::Listed(caller))) {
            for to in [self.work.target.identity(), Identity::NONE] {
                let key = self.key(Exemption::call_back(caller.ending(), to).key_kind());
                self.tables.prefetch_exemption(ExemptionTable::CallBacks, key);
            }
        }
        barrier();
    }

    #[inline(always)]
    fn read_headers_in_place(&mut self, invite: &InPlace<'_, impl Frame + ?Sized>) -> Option<()> {
        (self.work.line.method, self.work.line.rest) = (Method::INVITE, "INVITE".len() as u64);
        let reads_all = self.first_stage(Direction::In) == Stage::Identify;
        let wanted = if reads_all { Wanted::ALL } else { self.wanted(Direction::In) };
        let (settings, work) = (self.settings, &mut *self.work);
        invite.scan(&work.plain.callee, &work.message.end, wanted, &mut work.headers)?;
        barrier();
        if !work.headers.has_all(const { Wanted::of(&DIALOG) })
            || work.headers.has_any(UNUSUAL)
            || work.is_held_to_numbers()
                && (work.headers.has_assertions() || work.headers.has_any(FORWARDING))
            || !invite.ends_in_bracket(work.headers.value(Header::To))
        {
            return None;
        }
        work.call_id = invite.call_id(&settings.secret, work.headers.value(Header::CallId))?;
        barrier();
        work.to.clear();
        if work.is_from_carrier() {
            invite.addressee(
                work.headers.value(Header::To),
                &settings.plan,
                &mut work.plain.callee,
            )?;
            work.to.set_number(&work.plain.callee);
        }
        barrier();
        work.plain.count = 0;
        self.read_caller_in_place(invite, self.work.headers.value(Header::From), 0)?;
        self.look_for_signature(invite)?;
        let work = &mut *self.work;
        if !work.is_from_trusted_trunk() {
            return Some(());
        }
        let Some((header, value)) = work.headers.assertion(0) else {
            return Some(());
        };
        if header != Header::AssertedIdentity as u64 || work.headers.has_several_assertions() {
            return None;
        }
        self.read_caller_in_place(invite, value, 1)?;
        invite.is_last_value(&self.work.plain.callers[1]).then_some(())
    }

    /// A caller that is blocked is most likely stopped, whatever its signature says.
    #[inline(always)]
    fn look_for_signature(&mut self, invite: &InPlace<'_, impl Frame + ?Sized>) -> Option<()> {
        let caller = self.work.plain.callers[0].identity;
        let blocks = |rule: Rule| rule.in_force(self.work.now).effects.intersects(Effects::BLOCKS);
        if self.verifies()
            && self.work.headers.has_unscanned()
            && !self.tables.rule(self.key(KeyKind::Listed(caller))).is_some_and(blocks)
        {
            invite.scan_rest(&self.work.message.end, &mut self.work.headers)?;
            barrier();
            return (!self.work.headers.has_any(UNUSUAL)).then_some(());
        }
        barrier();
        Some(())
    }

    #[inline(always)]
    fn read_caller_in_place(
        &mut self,
        invite: &InPlace<'_, impl Frame + ?Sized>,
        value: Span,
        place: usize,
    ) -> Option<()> {
        let (settings, work) = (self.settings, &mut *self.work);
        let caller = &mut work.plain.callers[place];
        invite.addressee(value, &settings.plan, caller)?;
        barrier();
        if settings.patterns.has_domains() {
            invite.host(caller, &mut work.text)?;
        }
        barrier();
        if work.assessment.listing.role.is_trusted_trunk() {
            invite.verstat(caller)?;
        }
        work.plain.count = place as u64 + 1;
        barrier();
        Some(())
    }

    /// Decides who is calling, as the stages would.
    #[inline(always)]
    fn take_callers(&mut self, invite: &InPlace<'_, impl Frame + ?Sized>) {
        if self.first_stage(Direction::In) == Stage::Conclude {
            self.work.caller.set_number(&self.work.plain.callers[0]);
            self.name_caller_by_from();
        } else {
            self.begin_caller_ids();
            let mut place: usize = 0;
            for () in Steps(2) {
                barrier();
                let header = if place == 0 { Header::From } else { Header::AssertedIdentity };
                let number = self.work.plain.callers[place % 2];
                self.consider_number(header as u64, &number);
                place += 1;
                if place as u64 >= self.work.plain.count {
                    break;
                }
            }
            barrier();
            if self.work.headers.has_any(ATTESTING) {
                invite.fetch(self.work, Header::AttestationIndicator);
                invite.fetch(self.work, Header::AttestationInfo);
                invite.fetch(self.work, Header::TwilioVerstat);
            }
            barrier();
            self.end_caller_ids(|work: &mut Workspace<N>| {
                let message = work.message;
                let copy = |buffer: &mut [u8]| invite.frame.copy(message.start(), buffer);
                work.text.load(message.end().wrapping_sub(message.start()), false, copy);
            });
        }
        barrier();
    }
}
