//! The state that the classifier keeps, and the traits that hide where it lives.

mod bucket;
mod counters;
mod dropped;
mod hits;
mod peer;
mod rule;
mod shared;
mod source;
mod tags;

pub use crate::call::{Call, CallFlags, State};
pub use bucket::{Bucket, Spilled, WAYS};
pub use counters::Counters;
pub use dropped::Dropped;
pub use hits::{PendingHits, ProcessorHits};
pub use peer::{Limits, PEER_PLACES, Peer};
pub use rule::{FilterBits, Rule, RuleArray, RuleBucket};
pub use shared::{AllShared, Shared};
pub use source::{RateLimiter, Source, Standing};
pub use tags::Tags;

use crate::event::Report;
use crate::exemption::{ExemptionTable, Grant};
use crate::identity::Identity;
use crate::key::Key;
use crate::listing::Effects;
use crate::time::Time;

/// A value and the time until which it is kept.
pub struct Entry<'a, T> {
    pub value: &'a Shared<T>,
    pub until: &'a Shared<Time>,
}

impl<T> Entry<'_, T> {
    /// Keeps the entry until at least `until`.
    #[inline(always)]
    pub fn keep(&self, until: Time) {
        if self.until.get() < until {
            self.until.set(until);
        }
    }
}

/// A table whose entries expire, and may be evicted before they do.
pub trait Table<T> {
    fn get(&self, key: Key, now: Time) -> Option<Entry<'_, T>>;

    /// Starts to fetch the place for `key` from memory.
    #[inline(always)]
    fn prefetch(&self, _key: Key) {}

    /// The entry for `key`, zeroed if it is new, and kept until at least `until`.
    fn claim(&mut self, key: Key, now: Time, until: Time) -> Option<Entry<'_, T>>;
}

/// Everything that outlives a packet.
pub trait Tables {
    /// Replay wants every setup. The daemon has no use for one that may be forged.
    const REPORTS_INCOMING_SETUPS: bool;

    /// Rules are never evicted.
    fn rule(&self, key: Key) -> Option<Rule>;
    /// Starts to fetch a rule from memory, and says so, unless there can be no such rule.
    #[inline(always)]
    fn prefetch_rule(&self, _key: Key) -> bool {
        false
    }
    /// Counts a call that these effects of a rule have applied to.
    fn count_hit(&mut self, key: Key, effects: Effects);
    /// Ends a rule's block at once.
    fn end_block(&mut self, key: Key);

    fn peer(&self, slot: u32) -> Option<&Peer>;
    fn calls(&mut self) -> &mut impl Table<Call>;
    fn counters(&mut self) -> &mut impl Table<Counters>;
    fn sources(&mut self) -> &mut impl Table<Source>;
    /// Who was sent to voicemail, which names are trunks' accounts, and what the daemon has let in.
    fn notes(&mut self) -> &mut impl Table<()>;
    /// The Request-URIs that came with a number in To.
    fn aliases(&mut self) -> &mut impl Table<Identity>;

    fn dropped(&mut self) -> &mut impl Table<Dropped>;
    /// The record of an exemption that is in force.
    fn exemption(&self, table: ExemptionTable, key: Key, now: Time) -> Option<Identity>;
    /// Starts to fetch what says whether there may be such an exemption.
    #[inline(always)]
    fn prefetch_exemption(&self, _table: ExemptionTable, _key: Key) {}
    /// Gives the earlier deadline. It evicts nothing: a grant that finds no room is left to the daemon.
    fn grant(&mut self, table: ExemptionTable, key: Key, grant: &Grant, now: Time) -> Option<Time>;
    /// Whether one more stopped call can be reported. One that cannot is only counted.
    #[inline(always)]
    fn has_room_for_stopped(&mut self) -> bool {
        true
    }

    fn report(&mut self, report: Report<'_>);
}
