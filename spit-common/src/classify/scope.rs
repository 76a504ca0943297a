//! Finds the caller's list entries that hold only for one callee, or only from one source.

use super::Classifier;
use super::workspace::Findings;
use crate::address::Address;
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::machine::{barrier, for_each_bit, hide_from_optimiser};
use crate::patterns::MAX_RANGE_LENGTHS;
use crate::tables::Tables;

/// After the lengths of a prefix: the caller itself, and its desk.
const WHOLE: usize = 16;
const DESK: usize = 17;
/// Those are tried for any callee, for the Request-URI and for To.
const ENTRIES: usize = 18;
/// After the places of the ranges: any source, and the declared trunk or customer.
const ANY_SOURCE: usize = MAX_RANGE_LENGTHS;
const TRUNK: usize = ANY_SOURCE + 1;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Only the name that is taken for the caller counts, so that no other header can borrow an entry.
    #[inline(always)]
    pub(super) fn look_up_scoped_entries(&mut self) {
        let (caller, patterns) = (self.work.caller.base(), &self.settings.patterns);
        let prefixes =
            if caller.is_number() { patterns.prefix_lengths(caller, caller.digits()) } else { 0 };
        let entries: u64 = prefixes & ((1 << WHOLE) - 1)
            | 1 << WHOLE
            | u64::from(self.work.caller.is_desk()) << DESK;
        let for_to = if self.work.findings.contains(Findings::IS_RETARGETED) { entries } else { 0 };
        let mut this = self.reborrow();
        for_each_bit(
            0,
            entries | entries << ENTRIES | for_to << (2 * ENTRIES),
            #[inline(always)]
            move |bit| {
                let (work, caller) = (&*this.work, this.work.caller.base());
                let entry = match bit % ENTRIES {
                    WHOLE => KeyKind::Listed(caller),
                    DESK => KeyKind::Listed(work.caller.identity()),
                    length => match caller.digits().checked_sub(length) {
                        Some(dropped) => KeyKind::Prefix(caller.without_last(dropped as u64)),
                        None => return,
                    },
                };
                let callee = match bit / ENTRIES {
                    0 => Identity::NONE,
                    1 => work.target.base(),
                    _ => work.to.base(),
                };
                this.work.scoped = (this.key(entry), callee);
                barrier();
                this.look_up_for_each_source();
            },
        );
        barrier();
    }

    #[inline(always)]
    fn look_up_for_each_source(&mut self) {
        let mut this = self.reborrow();
        for_each_bit(
            0,
            this.settings.patterns.range_places(this.work.peer) | 1 << ANY_SOURCE | 1 << TRUNK,
            #[inline(always)]
            move |place| {
                let (peer, place) = (this.work.peer, hide_from_optimiser(place));
                let in_use = &this.settings.patterns.range_lengths[usize::from(peer.is_v4())];
                let source = match (in_use.masks.get(place), in_use.lengths.get(place)) {
                    (Some(mask), Some(&length)) => {
                        this.key(KeyKind::Range { network: peer.masked(*mask), length })
                    }
                    _ if place == TRUNK => {
                        this.key(KeyKind::Source(Address::UNKNOWN.source(this.work.trunk)))
                    }
                    _ => Key::default(),
                };
                let (entry, callee) = this.work.scoped;
                this.consult(KeyKind::Scoped { entry, callee, source });
            },
        );
    }
}

const _: () = assert!(TRUNK < u64::BITS as usize);
