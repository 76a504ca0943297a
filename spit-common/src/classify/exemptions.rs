//! The calls that pass although their caller is blocked or a stranger, and the notes that say so.

use super::caller::KEPT_NAMES;
use super::lookup::Findings;
use super::{Classifier, lifetime};
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::{barrier, hide_from_optimiser, repeat};
use crate::tables::{Table, Tables};
use crate::time::Time;
use crate::verdict::Reason;
use core::ops::ControlFlow::{Break, Continue};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Why the INVITE in hand passes, although the workspace's verdict would stop or hold it.
    #[inline(always)]
    pub(super) fn exemption(&mut self) -> Option<Reason> {
        if self.is_internal() {
            return Some(Reason::INTERNAL);
        }
        barrier();
        if self.is_emergency_call_back() {
            return Some(Reason::EMERGENCY_CALL_BACK);
        }
        barrier();
        self.is_call_back().then_some(Reason::CALL_BACK)
    }

    /// An emergency service rings the number that it was shown. A provider may have put in another,
    /// so screening ends for the whole site. If the number could not be read at all, only the
    /// operator's own blocklist holds. None of that frees one of the site's own phones, which could
    /// otherwise lift its own block.
    #[inline(always)]
    fn is_emergency_call_back(&mut self) -> bool {
        let is_to_caller = self.either_callee(
            #[inline(always)]
            |this, callee| this.is_in_emergency(KeyKind::InEmergency(callee)),
        );
        barrier();
        let reason = self.work.verdict.reason;
        is_to_caller
            || !matches!(reason, Reason::BLOCKLIST | Reason::FLOOD)
                && !self.work.findings.contains(Findings::REGISTERED)
                && self.is_in_emergency(KeyKind::SiteEmergency {
                    number_unknown: !matches!(reason, Reason::STRANGER | Reason::SUSPECT),
                })
    }

    #[inline(always)]
    fn is_call_back(&mut self) -> bool {
        self.any_caller_name(
            #[inline(always)]
            |this, name| {
                this.work.caller_ids.looked_up = name.ending();
                this.either_callee(
                    #[inline(always)]
                    |this, to| {
                        this.has_note(KeyKind::CallBack {
                            from: this.work.caller_ids.looked_up,
                            to,
                        })
                    },
                ) || this.take_open_call_back()
            },
        )
    }

    /// Somebody rang this caller under no number of the site's, as an extension behind a proxy does.
    /// The first number that it rings back is taken for the one that it was shown.
    #[inline(always)]
    fn take_open_call_back(&mut self) -> bool {
        let from = self.work.caller_ids.looked_up;
        let key = self.key(KeyKind::CallBack { from, to: Identity::NONE });
        let Some(open) = self.tables.notes().get(key, self.work.now) else {
            return false;
        };
        *open.until = Time::NEVER;
        barrier();
        let (from, to) = (self.work.caller_ids.looked_up, self.work.call.callee);
        self.note(KeyKind::CallBack { from, to }, lifetime::CALL_BACK);
        true
    }

    /// Lets whoever the gateway is ringing ring back any of the caller's names.
    #[inline(always)]
    pub(super) fn note_call_back(&mut self) {
        // Behind a prefix that makes it too long for a number, the dialled digits still end as it does.
        let target = &self.work.target;
        let callee =
            if target.has_public_digits() { target.dialled } else { self.work.call.callee };
        self.work.caller_ids.looked_up = callee.ending();
        barrier();
        self.any_caller_name(
            #[inline(always)]
            |this, to| {
                let from = this.work.caller_ids.looked_up;
                this.note(KeyKind::CallBack { from, to }, lifetime::CALL_BACK);
                false
            },
        );
        let from = self.work.caller_ids.looked_up;
        if from.is_number() && !self.work.caller_ids.has_number() {
            self.note(KeyKind::CallBack { from, to: Identity::NONE }, lifetime::CALL_BACK);
        }
    }

    /// Lets anyone ring each of the caller's names.
    #[inline(always)]
    pub(super) fn note_emergency_caller(&mut self) {
        self.any_caller_name(
            #[inline(always)]
            |this, name| {
                this.note_emergency(KeyKind::InEmergency(name));
                false
            },
        );
    }

    #[inline(always)]
    pub(super) fn note_emergency(&mut self, key_kind: KeyKind) {
        let (key, now) = (self.key(key_kind), self.work.now);
        self.tables.emergencies().claim(key, now, now + lifetime::EMERGENCY);
        barrier();
    }

    #[inline(always)]
    fn is_in_emergency(&mut self, key_kind: KeyKind) -> bool {
        let key = self.key(key_kind);
        self.tables.emergencies().get(key, self.work.now).is_some()
    }

    #[inline(always)]
    fn either_callee(&mut self, test: impl Fn(&mut Self, Identity) -> bool) -> bool {
        if test(self, self.work.target.identity()) {
            return true;
        }
        barrier();
        let to = self.work.to.identity();
        !to.is_none() && to != self.work.target.identity() && test(self, to)
    }

    /// Tries the caller's names until one passes `test`. Nearly every caller has only one.
    #[inline(always)]
    fn any_caller_name(
        &mut self,
        test: impl Fn(&mut Classifier<'_, T, N>, Identity) -> bool,
    ) -> bool {
        let mut this = self.reborrow();
        let found: Option<usize> = repeat(
            1,
            KEPT_NAMES,
            [0],
            #[inline(always)]
            move |[index]| {
                let name = this.work.caller_ids.names[hide_from_optimiser(*index) % KEPT_NAMES];
                if name.is_none() {
                    return Break(false.into());
                } else if test(&mut this, name) {
                    return Break(true.into());
                }
                barrier();
                *index += 1;
                let next = this.work.caller_ids.names[hide_from_optimiser(*index) % KEPT_NAMES];
                if next.is_none() { Break(false.into()) } else { Continue(()) }
            },
        );
        barrier();
        found == Some(true.into())
    }

    /// Whether the INVITE in hand is a real emergency call from one of the site's own phones, and not
    /// a call to an extension that has such a number.
    #[inline(always)]
    pub(super) fn is_own_emergency_call(&mut self) -> bool {
        self.work.findings.contains(Findings::EMERGENCY | Findings::REGISTERED)
            && !self.is_target_registered()
    }
}
