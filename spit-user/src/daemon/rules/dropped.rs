//! Collects the kernel's counts of what it has dropped from each listed address, and reports them now and then.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use spit_common::address::Address;
use spit_common::time::Time;

use crate::api::control::replies::DroppedAddress;
use crate::config::ListedAddresses;
use crate::daemon::core::Core;
use crate::model::log_event::{EventKind, LogEvent};
use crate::text::counted;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// An address is reported at once, and then this often. A flood from forged ones must not fill the log.
const REPORT_EVERY: Duration = Duration::from_mins(10);
const REPORTS_PER_MINUTE: u32 = 30;
const SHOWN: usize = 10;

#[derive(Default)]
struct Count {
    packets: u64,
    reported: u64,
    next_report: Time,
}

pub struct DroppedAddresses {
    counts: LruCache<Address, Count>,
    /// The latest minute, and its reports.
    minute: (u64, u32),
}

impl Default for DroppedAddresses {
    fn default() -> Self {
        Self { counts: LruCache::sparse(REMEMBERED), minute: (0, 0) }
    }
}

impl DroppedAddresses {
    pub fn tend(&mut self, core: &mut Core, now: Time) {
        if core.config.listed_addresses != ListedAddresses::Everything {
            return;
        }
        let table = &core.maps.tables.dropped;
        for (key, dropped) in table.live(now).filter(|(_, it)| it.packets != 0) {
            table
                .get(key, now)
                .into_iter()
                .for_each(|entry| entry.value.increase(-(dropped.packets as i64)));
            self.counts.get_or_insert_mut(dropped.address, Count::default).packets +=
                dropped.packets;
        }
        if self.minute.0 != now.as_secs() / 60 {
            self.minute = (now.as_secs() / 60, 0);
        }
        let due = self
            .counts
            .iter_mut()
            .filter(|(_, it)| it.packets > it.reported && now >= it.next_report);
        for (address, count) in due.take((REPORTS_PER_MINUTE - self.minute.1) as usize) {
            let why = counted(count.packets - count.reported, "packet", "packets");
            core.journal.tell(
                LogEvent::new(now, EventKind::Dropped, Some(address.to_string()), why).at(*address),
            );
            (count.reported, count.next_report) = (count.packets, now + REPORT_EVERY);
            self.minute.1 += 1;
        }
    }

    /// Those that have sent the most since the start.
    pub fn status(&self) -> Vec<DroppedAddress> {
        let mut all: Vec<(&Address, &Count)> = self.counts.iter().collect();
        all.sort_unstable_by_key(|(_, count)| std::cmp::Reverse(count.packets));
        let shown = all.into_iter().take(SHOWN);
        shown
            .map(|(address, count)| DroppedAddress {
                address: address.to_string(),
                packets: count.packets,
            })
            .collect()
    }
}
