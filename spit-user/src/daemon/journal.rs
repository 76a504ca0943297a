//! Tells what happens to the log, to followers and to webhooks, and writes it to the store in batches.

use super::webhooks::Webhooks;
use crate::model::fleet_record::Fact;
use crate::model::learned::{Learned, LearnedKey};
use crate::model::lists::{List, Listed};
use crate::model::log_event::{EventKind, LogEvent};
use crate::state::store::{Change, Store};
use anyhow::Result;
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::sync::broadcast;
use tracing::{debug, error, info, warn};

/// Past this many unwritten log events, further calls are only counted.
const MAX_UNWRITTEN: usize = 20_000;
const FOLLOWER_BACKLOG: usize = 8192;
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Journal {
    pub unwritten: Vec<LogEvent>,
    learned: BTreeMap<LearnedKey, Option<Learned>>,
    /// Changes to the lists that lift a block, by entry: its deadline, its reason and its origin.
    entries: BTreeMap<(List, String), (Time, String, String)>,
    /// For the fleet.
    facts: BTreeMap<String, Fact>,
    /// Only while someone follows, since its backlog takes a megabyte or two.
    followers: Option<broadcast::Sender<LogEvent>>,
    pub failed_at: Option<Time>,
    pub log_events_lost: u64,
    pub webhooks: Webhooks,
    /// The name of the token whose request is being served.
    pub token: Option<String>,
}

impl Journal {
    pub fn follow(&mut self) -> broadcast::Receiver<LogEvent> {
        self.followers.get_or_insert_with(|| broadcast::Sender::new(FOLLOWER_BACKLOG)).subscribe()
    }

    /// Tells the log and the followers of an event that is not kept.
    pub fn show(&mut self, log_event: &LogEvent) {
        let (kind, identity, source) =
            (log_event.kind.name(), log_event.identity.as_deref(), log_event.source.as_deref());
        if log_event.kind.is_call() {
            debug!(kind, identity, source, "{log_event}");
        } else if log_event.kind == EventKind::Alone {
            warn!(kind, "{log_event}");
        } else {
            info!(kind, identity, source, "{log_event}");
        }
        self.webhooks.send(log_event);
        self.followers.take_if(|followers| followers.send(log_event.clone()).is_err());
    }

    pub fn tell(&mut self, mut log_event: LogEvent) {
        log_event.token = log_event.token.or_else(|| self.token.clone());
        self.show(&log_event);
        if self.unwritten.len() < MAX_UNWRITTEN * if log_event.kind.is_call() { 1 } else { 2 } {
            self.unwritten.push(log_event);
        } else {
            self.log_events_lost += 1;
        }
    }

    pub fn learn(&mut self, held: LearnedKey, learned: Option<Learned>) {
        self.learned.insert(held, learned);
    }

    /// [`Time::NEVER`] takes it off.
    pub fn list(&mut self, list: List, Listed { identity, until, reason, origin }: Listed<'_>) {
        self.entries
            .insert((list, identity.to_owned()), (until, reason.to_owned(), origin.to_owned()));
    }

    pub fn has_entries(&self) -> bool {
        !self.entries.is_empty()
    }

    pub fn has_entry(&self, list: List, identity: &str) -> bool {
        self.has_entries() && self.entries.contains_key(&(list, identity.to_owned()))
    }

    pub fn publish(&mut self, fact: Fact) {
        self.facts.insert(fact.field(), fact);
    }

    /// Another change to this has been written, and outranks ours.
    pub fn discard(&mut self, held: LearnedKey) {
        self.learned.remove(&held);
    }

    /// A block is written at once, so that a new daemon cannot come up without it.
    pub fn is_urgent(&self) -> bool {
        !self.learned.is_empty() || !self.facts.is_empty() || self.has_entries()
    }

    /// What cannot be written waits for the next attempt.
    pub fn save(&mut self, store: &mut Store, now: Time) {
        if (!self.unwritten.is_empty() || self.is_urgent())
            && self.failed_at.is_none_or(|failed| now >= failed + RETRY)
        {
            drop(self.write(store, now));
        }
    }

    /// The same at once. A failure has been logged.
    pub fn write(&mut self, store: &mut Store, now: Time) -> Result<()> {
        let written = store.write(now, |change: &Change| {
            self.learned
                .iter()
                .try_for_each(|(held, learned)| change.learn(*held, learned.as_ref()))?;
            for ((list, identity), (until, reason, origin)) in &self.entries {
                change.unlist(*list, [identity.as_str()])?;
                change.list(
                    *list,
                    (*until > now)
                        .then_some(Listed { identity, until: *until, reason, origin })
                        .into_iter(),
                )?;
            }
            change.publish(self.facts.values().cloned())?;
            change.remember(&self.unwritten)
        });
        match (&written, self.failed_at) {
            (Ok(()), failed_at) => {
                (self.unwritten, self.learned, self.failed_at) =
                    (Vec::new(), BTreeMap::new(), None);
                (self.facts, self.entries) = Default::default();
                failed_at.inspect(|_| info!("the store can be written again"));
            }
            (Err(error), failed_at) => {
                self.failed_at = Some(now);
                if failed_at.is_none() {
                    error!(
                        "{error:#}; filtering goes on, and new decisions are kept in memory until it can be"
                    );
                }
            }
        }
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::core::Core;

    #[test]
    fn a_flood_of_calls_is_counted_and_leaves_room_for_decisions() {
        let (mut core, _folder) = Core::in_memory("");
        let mut follower = core.journal.follow();
        core.journal.tell(LogEvent::new(Core::NOON, EventKind::Unblock, None, "first"));
        assert_eq!(follower.try_recv().unwrap().reason, "first");
        for _ in 0..MAX_UNWRITTEN {
            core.journal.tell(LogEvent::new(Core::NOON, EventKind::Stopped, None, ""));
        }
        core.journal.tell(LogEvent::new(Core::NOON, EventKind::Block, None, "last"));
        core.save_journal(Core::NOON);
        assert_eq!((core.journal.log_events_lost, core.journal.unwritten.len()), (1, 0));
        assert_eq!(core.store.history(Time::NEVER, "last").unwrap().len(), 1);
    }
}
