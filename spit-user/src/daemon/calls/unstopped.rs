//! Blocked calls that have reached the gateway, and that a proxy may yet ask about and stop.

use spit_common::key::Key;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::time::Duration;

/// A call that no proxy has asked about by then is reported as not stopped.
const PATIENCE: Duration = Duration::from_secs(1);
/// Past this, calls are reported without waiting.
const MAX_WAITING: usize = 4096;
const MEMORY: Duration = Duration::from_hours(24);

#[derive(Default)]
pub struct Unstopped {
    /// Each call's id and start, and why it is blocked.
    waiting: VecDeque<(Key, Time, String)>,
    /// Since a proxy last asked about a blocked call: how many have passed, and when the last did.
    passed: (u64, Time),
}

impl Unstopped {
    pub fn wait(&mut self, id: Key, started: Time, why: String) {
        self.waiting.push_back((id, started, why));
    }

    /// The next call that has waited long enough. Unless a proxy `may_ask`, none waits.
    pub fn next_due(&mut self, may_ask: bool, now: Time) -> Option<(Key, Time, String)> {
        let is_urgent = !may_ask || self.waiting.len() > MAX_WAITING;
        self.waiting.pop_front_if(|(_, started, _)| is_urgent || *started + PATIENCE <= now)
    }

    pub const fn count_passed(&mut self, now: Time) {
        self.passed = (self.passed.0 + 1, now);
    }

    /// A proxy has asked about a blocked call, so what let the earlier ones pass has been mended.
    pub const fn forget_passed(&mut self) {
        self.passed.0 = 0;
    }

    /// The blocked calls that have lately passed.
    pub fn passed(&self, now: Time) -> u64 {
        if now.since(self.passed.1) < MEMORY { self.passed.0 } else { 0 }
    }
}
