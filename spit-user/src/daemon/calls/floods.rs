//! Counts a flood of stopped calls in one row, so that it cannot push other calls out of the history.

use crate::state::history::Row;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::time::Duration;

const PERIOD: Duration = Duration::from_mins(1);
/// Past so many stopped calls in a period, further ones are a flood: from one caller, and from all the
/// callers of a source that is no trunk.
const FROM_CALLER: u32 = 60;
const FROM_SOURCE: u32 = 600;
/// Past so many of those, the calls of any further one are counted together.
const MOST_SENDERS: usize = 20_000;
const MANY: &str = "many callers";

/// A source, and one caller there or all of them.
type Sender = (Address, Option<Identity>);

#[derive(Default)]
struct Count {
    since: Time,
    calls: u32,
    /// The flood's row, and whether the history lacks some of its calls.
    flood: Option<(Row, bool)>,
}

#[derive(Default)]
pub struct Floods(HashMap<Sender, Count>);

impl Floods {
    /// Says whether a stopped call is a part of a flood. `row` is asked for at the first that is.
    pub fn absorb(&mut self, call: &Call, row: impl Fn() -> Row, now: Time) -> bool {
        let by_source =
            (!call.is(CallFlags::TRUNK)).then_some(((call.source(), None), FROM_SOURCE));
        let by_caller = ((call.source(), Some(call.caller)), FROM_CALLER);
        // A source's flood takes in its new callers, which then need no count of their own.
        let is_flooding =
            |sender: &Sender| self.0.get(sender).is_some_and(|count| count.flood.is_some());
        let first = by_source.filter(|(sender, _)| is_flooding(sender)).unwrap_or(by_caller);
        for (mut sender, mut limit) in [first].into_iter().chain(by_source) {
            if self.0.len() >= MOST_SENDERS && !self.0.contains_key(&sender) {
                (sender, limit) = ((Address::UNKNOWN, None), FROM_SOURCE);
            }
            let count =
                self.0.entry(sender).or_insert_with(|| Count { since: now, ..Count::default() });
            count.calls = count.calls.saturating_add(1);
            if count.calls > limit || count.flood.is_some() {
                let first_row = || match (sender, row()) {
                    ((_, Some(_)), row) => Row { count: 0, ..row },
                    ((source, None), row) => {
                        let peer = if source == Address::UNKNOWN { source } else { row.peer };
                        Row { count: 0, caller: MANY.into(), peer, ..row }
                    }
                };
                let (row, is_unwritten) = count.flood.get_or_insert_with(|| (first_row(), true));
                (row.count, *is_unwritten) = (row.count + 1, true);
                return true;
            }
        }
        false
    }

    /// Gives the rows that have grown. A flood ends with the first period in which it is within its limit.
    pub fn tend(&mut self, now: Time) -> Vec<Row> {
        let mut rows: Vec<Row> = Vec::new();
        self.0.retain(|(_, caller), count| {
            if let Some((row, is_unwritten @ true)) = &mut count.flood {
                rows.push(row.clone());
                *is_unwritten = false;
            }
            if now.since(count.since) < PERIOD {
                return true;
            }
            count.since = now;
            std::mem::take(&mut count.calls)
                > if caller.is_some() { FROM_CALLER } else { FROM_SOURCE }
        });
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_has_a_row_of_its_own_or_is_counted_in_one() {
        for (callers, sources, most_rows) in [(1, 1, 61), (60_000, 1, 601), (1, 60_000, 11_000)] {
            let (mut floods, now) = (Floods::default(), Time::from_secs(1000));
            let has_own_row = |number: &u64| {
                let (caller, peer) =
                    (Identity(1 + number % callers), Address::v4((number % sources) as u32));
                !floods.absorb(&Call { caller, peer, ..Call::default() }, Row::default, now)
            };
            let own = (0..60_000).filter(has_own_row).count();
            let rows = floods.tend(now);
            assert_eq!(own as u64 + rows.iter().map(|row| row.count).sum::<u64>(), 60_000);
            assert!(own + rows.len() <= most_rows, "{own} and {}", rows.len());
            assert!(
                floods.tend(now + PERIOD).is_empty() && floods.tend(now + 2 * PERIOD).is_empty()
            );
            assert!(floods.0.is_empty());
        }
    }
}
