//! Adds up the rules that cover an INVITE.

use super::Classifier;
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::listing::Effects;
use crate::machine::{barrier, for_each_bit, hide_from_optimiser, rarely, repeat};
use crate::sip::{Party, Span};
use crate::tables::Tables;
use crate::word::Word;
use bytemuck::Zeroable;
use core::ops::ControlFlow::{Break, Continue};

/// Past so many rules with a hit, further ones apply and are not counted.
const MOST_HITS: usize = 8;

/// The rules that have applied to the INVITE in hand, for when it is recorded.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Hits {
    rules: [(Key, Effects); MOST_HITS],
    /// How many of those are in use.
    pub used: u64,
}

impl Hits {
    #[inline(always)]
    fn add(&mut self, key: Key, effects: Effects) {
        let place = hide_from_optimiser(self.used as usize);
        if let Some(rule) = self.rules.get_mut(place) {
            (*rule, self.used) = ((key, effects), place as u64 + 1);
        }
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Adds what one rule says to the assessment.
    #[inline(always)]
    pub(super) fn consult(&mut self, key_kind: KeyKind) {
        self.consult_key(self.key(key_kind), Effects::empty());
    }

    #[inline(always)]
    pub(super) fn consult_key(&mut self, key: Key, ignored: Effects) {
        let work = &mut *self.work;
        let Some(rule) = self.tables.rule(key) else {
            return;
        };
        let listing = rule.in_force(work.now) - ignored.into();
        work.assessment.listing = work.assessment.listing | listing;
        (work.trunk, work.slot) = (work.trunk | rule.trunk, work.slot | u32::from(rule.slot));
        if listing.effects.intersects(Effects::COUNTED) {
            work.hits.add(key, listing.effects);
        }
        barrier();
    }

    #[inline(always)]
    pub(super) fn count_hits(&mut self) {
        if self.work.hits.used == 0 {
            return;
        }
        let this = self.reborrow();
        repeat(
            1,
            MOST_HITS,
            [0],
            #[inline(always)]
            move |[place]| {
                let (key, effects) = this.work.hits.rules[hide_from_optimiser(*place) % MOST_HITS];
                this.tables.count_hit(key, effects);
                *place += 1;
                if *place as u64 >= this.work.hits.used { Break(0) } else { Continue(()) }
            },
        );
        barrier();
    }

    /// Whether any rule so far blocks the INVITE in hand.
    #[inline(always)]
    pub(super) fn is_blocked(&self) -> bool {
        self.work.assessment.listing.effects.intersects(Effects::BLOCKS)
    }

    /// Of a rule that is about packets, and no part of a call's assessment.
    #[inline(always)]
    pub(super) fn is_blocked_now(&self, key_kind: KeyKind) -> bool {
        self.tables.rule(self.key(key_kind)).is_some_and(|rule| rule.blocked_until > self.work.now)
    }

    /// The entries for one of the caller's names, and for the prefixes of its number.
    #[inline(always)]
    pub(super) fn look_up_name(&mut self, name: impl Fn(&Self) -> &Party) {
        self.work.number = name(self).base();
        self.consult(KeyKind::Listed(self.work.number));
        if rarely(name(self).is_desk()) {
            self.consult(KeyKind::Listed(name(self).identity()));
        }
        barrier();
        if self.settings.patterns.has_prefixes() && self.work.number.is_number() {
            self.look_up_prefixes();
        }
        barrier();
    }

    /// Anyone can put an allowed name in Contact, so that counts only where Contact is the caller.
    #[inline(always)]
    pub(super) fn look_up_contact(&mut self) {
        let contact = self.work.contact.base();
        let ignored =
            if self.work.caller.is_withheld() { Effects::empty() } else { Effects::ALLOWS };
        if contact != self.work.caller.base() {
            self.consult_key(self.key(KeyKind::Listed(contact)), ignored);
        }
        barrier();
        if !self.work.is_from_trunk() {
            self.consult(KeyKind::Contact(self.work.contact.identity(), self.work.source));
        }
    }

    /// The caller's entries for any callee, for the call's, and for the number that was dialled. Those of
    /// a desk's number hold for the desk too.
    #[inline(always)]
    pub(super) fn look_up_for_callee(&mut self) {
        let mut this = self.reborrow();
        for_each_bit(
            0,
            if this.work.caller.is_desk() { 0b0111_0111 } else { 0b0111 },
            #[inline(always)]
            move |pair| {
                let work = &*this.work;
                let caller = if pair < 4 { work.caller.base() } else { work.caller.identity() };
                let callee = match pair % 4 {
                    0 => Identity::NONE,
                    1 => work.call.callee,
                    _ => work.target.dialled,
                };
                this.consult(KeyKind::ToCallee { caller, callee });
            },
        );
    }

    #[inline(always)]
    fn look_up_prefixes(&mut self) {
        let digits: usize = self.work.number.digits();
        let lengths = self.settings.patterns.prefix_lengths(self.work.number, digits);
        self.work.digits = digits as u64;
        let mut this = self.reborrow();
        for_each_bit(
            1,
            lengths,
            #[inline(always)]
            move |length| {
                if let Some(dropped) = this.work.digits.checked_sub(length as u64) {
                    this.consult(KeyKind::Prefix(this.work.number.without_last(dropped)));
                }
            },
        );
    }

    /// The entries for a host in the text, and for its parent domains.
    #[inline(always)]
    pub(super) fn look_up_domains(&mut self, host: Span) {
        if !self.settings.patterns.has_domains() {
            return;
        }
        self.work.uri = host;
        let last = self.work.text.word(host.end().wrapping_sub(Word::BYTES));
        let mut this = self.reborrow();
        for_each_bit(
            1,
            this.settings.patterns.domain_lengths(last, host.end().wrapping_sub(host.start())),
            #[inline(always)]
            move |length| {
                let (secret, work) = (&this.settings.secret, &*this.work);
                if let Some(domain) = work.text.domain(secret, work.uri, length) {
                    this.consult(KeyKind::Domain(domain));
                }
            },
        );
    }
}
