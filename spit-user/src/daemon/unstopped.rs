//! Blocked calls that reached the gateway. A proxy may yet ask about one and stop it, and it then
//! counts once, as the proxy's.

use super::journal::Journal;
use crate::model::log_event::{EventKind, LogEvent};
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::tables::Call;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::time::Duration;

/// A proxy asks within this time of the INVITE.
const PATIENCE: Duration = Duration::from_secs(1);
/// Past this, calls are told without waiting.
const MAX_WAITING: usize = 4096;
const MEMORY: Duration = Duration::from_hours(24);

#[derive(Default)]
pub struct Unstopped {
    waiting: VecDeque<((Identity, Address), Time, LogEvent)>,
    /// How many of a caller's calls a proxy has just asked about, and when it last did.
    asked: HashMap<(Identity, Address), (u32, Time)>,
    /// Since a proxy last asked about a blocked call: how many have passed, and when the last did.
    passed: (u64, Time),
}

impl Unstopped {
    pub fn note_seen(&mut self, call: &Call, log_event: LogEvent, now: Time) {
        self.waiting.push_back(((call.caller, call.peer), now, log_event));
    }

    pub fn note_asked(&mut self, call: &Call, is_by_hand: bool, now: Time) {
        if !is_by_hand {
            self.passed.0 = 0;
        }
        if self.asked.len() < MAX_WAITING {
            let (count, last) = self.asked.entry((call.caller, call.peer)).or_default();
            (*count, *last) = (*count + 1, now);
        }
    }

    /// Tells the calls that no proxy has asked about. Unless one `may_ask`, none is waited for.
    pub fn tell(&mut self, journal: &mut Journal, may_ask: bool, now: Time) {
        loop {
            let is_urgent = !may_ask || self.waiting.len() > MAX_WAITING;
            let Some((caller, _, log_event)) =
                self.waiting.pop_front_if(|(_, seen, _)| is_urgent || *seen + PATIENCE <= now)
            else {
                break;
            };
            match self.asked.get_mut(&caller).filter(|(count, _)| *count > 0) {
                Some((count, _)) => *count -= 1,
                None => {
                    if log_event.kind == EventKind::Unstoppable {
                        self.passed = (self.passed.0 + 1, now);
                    }
                    journal.tell(log_event);
                }
            }
        }
        self.asked.retain(|_, (_, last)| now.since(*last) < 2 * PATIENCE);
    }

    /// The blocked calls that have lately passed.
    pub fn passed(&self, now: Time) -> u64 {
        if now.since(self.passed.1) < MEMORY { self.passed.0 } else { 0 }
    }
}
