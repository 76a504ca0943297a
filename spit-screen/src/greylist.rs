//! Refuses a stranger's first attempt, and admits a second to the same callee.

use crate::limits::REMEMBERED;
use crate::{CallInfo, Refusal, ScreeningAction, ScreeningResult};
use lru::LruCache;
use spit_common::address::Address;
use spit_common::time::Time;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::Duration;

pub struct Greylist {
    /// By caller, source and callee: when the first attempt was, and its Call-ID.
    attempts: LruCache<u64, (Time, u64)>,
    hasher: RandomState,
}

impl Default for Greylist {
    fn default() -> Self {
        Self { attempts: LruCache::sparse(REMEMBERED), hasher: RandomState::new() }
    }
}

impl Greylist {
    fn keys(&self, call_info: &CallInfo, source: Address) -> (u64, u64) {
        let parties = self.hasher.hash_one((&call_info.caller, source, &call_info.callee));
        (parties, self.hasher.hash_one(&call_info.call_id))
    }

    /// What an attempt would get. A second one has another Call-ID, and comes within `window` of the
    /// first. One that comes sooner is a trunk failing over.
    pub fn preview(
        &self,
        call_info: &CallInfo,
        source: Address,
        window: Range<Duration>,
        now: Time,
    ) -> ScreeningResult {
        let (parties, call) = self.keys(call_info, source);
        let first = self.attempts.peek(&parties);
        if first.is_some_and(|(time, other)| *other != call && window.contains(&now.since(*time))) {
            let passed = ScreeningResult::new(ScreeningAction::Pass, "it tried again");
            return ScreeningResult { vouches: true, ..passed };
        }
        ScreeningResult::refuse(Refusal::Greylisted(window.start), "a stranger's first attempt")
    }

    /// The same, and remembers the attempt.
    pub fn rule(
        &mut self,
        call_info: &CallInfo,
        source: Address,
        window: Range<Duration>,
        now: Time,
    ) -> ScreeningResult {
        let (result, (parties, call)) =
            (self.preview(call_info, source, window.clone(), now), self.keys(call_info, source));
        if result.vouches {
            self.attempts.pop(&parties);
        } else if self.attempts.get(&parties).is_none_or(|(time, _)| now.since(*time) >= window.end)
        {
            self.attempts.put(parties, (now, call));
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_call_to_the_same_callee_within_the_window_passes() {
        let (mut list, start) = (Greylist::default(), Time::from_secs(1000));
        let mut passes = |id: &str, callee: &str, second: u64| {
            let call_info = CallInfo {
                call_id: id.into(),
                callee: [callee.into(), callee.into()],
                ..CallInfo::example()
            };
            let window = Duration::from_secs(3)..Duration::from_secs(60);
            list.rule(&call_info, Address::v4(7), window, start + Duration::from_secs(second))
                .action
                == ScreeningAction::Pass
        };
        assert!(!passes("1", "bob", 0));
        assert!(!passes("2", "bob", 1), "too soon");
        assert!(!passes("1", "bob", 8), "a retransmission");
        assert!(!passes("3", "carol", 9), "another callee");
        assert!(passes("4", "bob", 10));
        assert!(!passes("5", "carol", 70), "too late");
        assert!(passes("6", "carol", 75));
    }
}
