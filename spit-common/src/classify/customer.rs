//! Holds a customer's call to its caller IDs, its barred destinations and its limits.

use super::Classifier;
use super::caller::KEPT_NAMES;
use super::path::Path;
use super::workspace::Findings;
use crate::assessment::Facts;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::{barrier, for_each_bit, hide_from_optimiser};
use crate::sip::{Header, Wanted};
use crate::tables::{Limits, Tables};
use crate::verdict::Reason;
use bytemuck::Zeroable;

pub(super) const FORWARDING: Wanted = Wanted::of(&[Header::Diversion, Header::HistoryInfo]);

/// The caller's names, then the numbers that forwarded the call, and then its destination.
const FORWARDERS: usize = KEPT_NAMES;
const DESTINATION: usize = FORWARDERS + 2;
const PLACES: usize = 8;
const NAMES: u64 = (1 << KEPT_NAMES) - 1;

/// The numbers in a customer's INVITE.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct Numbers {
    limits: Limits,
    all: [Identity; PLACES],
    /// The one in hand.
    place: u64,
    /// A bit for each that is among the customer's own, or of the destination among those that are barred.
    listed: u64,
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn hold_to_rules<P: Path<N>>(&mut self) {
        let Some(peer) = self.tables.peer(self.work.slot) else {
            return;
        };
        let (work, limits) = (&mut *self.work, peer.limits.get());
        work.numbers.limits = limits;
        if !work.findings.intersects(Findings::COUNTED | Findings::IS_METERED) {
            let facts = &mut work.assessment.facts;
            facts.set(Facts::SUSPENDED, limits.suspended_until > work.now);
            facts.set(
                Facts::OVER_RATE,
                !peer.is_within_rate(limits.interval_at(work.now), work.now),
            );
            // With no daemon to correct it, the count could only grow.
            let is_full = limits.at_once != 0 && peer.under_way.get() >= limits.at_once.into();
            facts.set(Facts::OVER_CALLS, is_full && work.now < self.settings.heartbeat_until);
        }
        barrier();
        if self.work.numbers.limits.own_lengths | self.work.numbers.limits.barred_lengths != 0 {
            self.check_numbers::<P>();
        }
        barrier();
    }

    /// A call that a proxy asks about may have been counted on the wire. It keeps what the limits gave it then.
    pub(super) fn recall_limits(&mut self, reason: Reason) {
        self.work.findings |= Findings::IS_METERED;
        self.work.assessment.facts |= match reason {
            Reason::SUSPENDED => Facts::SUSPENDED,
            Reason::CALLS_PER_SECOND => Facts::OVER_RATE,
            Reason::CALLS_AT_ONCE => Facts::OVER_CALLS,
            _ => Facts::empty(),
        };
    }

    #[inline(always)]
    fn check_numbers<P: Path<N>>(&mut self) {
        let work = &mut *self.work;
        work.numbers.all = [Identity::NONE; PLACES];
        *work.numbers.all.first_chunk_mut().unwrap_or(&mut [Identity::NONE; KEPT_NAMES]) =
            work.caller_ids.names;
        work.numbers.all[DESTINATION] = work.target.base();
        barrier();
        if !P::IN_PLACE {
            self.read_forwarders();
        }
        let present: u64 = self.look_up_numbers();
        let listed = self.work.numbers.listed;
        self.work.assessment.facts.set(Facts::BARRED, listed >> DESTINATION != 0);
        barrier();
        // A forwarded call keeps its first caller. It names the customer too, or has come from here.
        if self.work.numbers.limits.own_lengths != 0
            && present & !listed & NAMES != 0
            && !(listed & ((1 << DESTINATION) - 1) != 0 && self.work.headers.has_any(FORWARDING))
            && !self.has_note(KeyKind::SentTo(self.work.caller.base(), self.work.source))
        {
            self.work.assessment.facts |= Facts::FOREIGN_CALLER_ID;
        }
    }

    #[inline(always)]
    fn read_forwarders(&mut self) {
        let this = self.reborrow();
        for_each_bit(
            0,
            if this.work.headers.has_any(FORWARDING) { 0b11 } else { 0 },
            #[inline(always)]
            move |which| {
                let (plan, work) = (&this.settings.plan, &mut *this.work);
                let value = if which == 0 {
                    work.headers.get(Header::Diversion)
                } else {
                    work.headers.get(Header::HistoryInfo)
                };
                let number = value.and_then(
                    #[inline(always)]
                    |value| work.text.public_number(plan, value),
                );
                work.numbers.all[hide_from_optimiser(FORWARDERS + which) % PLACES] =
                    number.unwrap_or(Identity::NONE);
            },
        );
        barrier();
    }

    /// Gives a bit for each place that holds a number.
    #[inline(always)]
    fn look_up_numbers(&mut self) -> u64 {
        let all = &self.work.numbers.all;
        let present = (0..=DESTINATION).fold(0, |bits, place| {
            bits | (all[place].0.wrapping_neg() & !all[place].0) >> 63 << place
        });
        self.work.numbers.listed = 0;
        let mut this = self.reborrow();
        for_each_bit(
            0,
            present,
            #[inline(always)]
            move |place| {
                this.work.numbers.place = place as u64;
                this.look_up_customers_prefixes();
            },
        );
        barrier();
        present
    }

    #[inline(always)]
    fn look_up_customers_prefixes(&mut self) {
        let Numbers { limits, place, .. } = &self.work.numbers;
        let lengths =
            if *place == DESTINATION as u64 { limits.barred_lengths } else { limits.own_lengths };
        let this = self.reborrow();
        for_each_bit(
            0,
            lengths.into(),
            #[inline(always)]
            move |length| {
                let place = hide_from_optimiser(this.work.numbers.place as usize) % PLACES;
                let number = this.work.numbers.all[place];
                let Some(dropped) = number.digits().checked_sub(length) else {
                    return;
                };
                let (prefix, is_barred) =
                    (number.without_last(dropped as u64), place == DESTINATION);
                let key =
                    this.key(KeyKind::OfCustomer { customer: this.work.trunk, is_barred, prefix });
                this.work.numbers.listed |= u64::from(this.tables.rule(key).is_some()) << place;
            },
        );
    }

    /// Counts a new call for its trunk or its customer.
    #[inline(always)]
    pub(super) fn count_for_peer(&mut self) {
        let (work, Some(peer)) = (&*self.work, self.tables.peer(self.work.slot)) else {
            return;
        };
        let is_stopped = work.decision.is_stopped();
        if !work.findings.contains(Findings::REPEAT) {
            let count = if is_stopped {
                &peer.stopped
            } else if work.decision.grounds.is_empty() {
                &peer.passed
            } else {
                &peer.suspect
            };
            count.increase(1);
        }
        if !is_stopped && work.is_from_customer() && !work.findings.contains(Findings::IS_METERED) {
            peer.take_from_rate(work.now);
        }
        barrier();
    }

    #[inline(always)]
    pub(super) fn count_under_way(&mut self, change: i64) {
        if self.work.call.slot != 0
            && let Some(peer) = self.tables.peer(self.work.call.slot.into())
        {
            peer.count_under_way(change);
        }
        barrier();
    }
}
