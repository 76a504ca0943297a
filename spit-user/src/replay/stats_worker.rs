//! Keeps the statistics on a thread of its own, since it waits for memory as much as the detectors do.

use super::stats::Stats;
use crate::model::log_event::LogEvent;
use anyhow::{Result, anyhow};
use spit_common::address::Address;
use spit_common::event::Event;
use spit_common::identity::Identity;
use spit_common::time::Time;
use spit_detect::{Decision, EntropyReading};
use std::collections::HashSet;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

const BATCH: usize = 2048;

pub enum Item {
    Event(Event),
    /// What was counted as a call from this caller at this source was a leg of another.
    Leg(Identity, Address),
    Entropy(Time, EntropyReading),
    Decision(Box<(Decision, Option<LogEvent>)>),
}

pub struct StatsWorker {
    batch: Vec<Item>,
    batches: SyncSender<Vec<Item>>,
    thread: JoinHandle<Stats>,
}

impl StatsWorker {
    pub fn start(notifiers: HashSet<u32>) -> Self {
        let (batches, received) = sync_channel::<Vec<Item>>(4);
        let thread = std::thread::spawn(move || {
            let mut stats = Stats::default();
            stats.traffic.notifiers = notifiers;
            for item in received.into_iter().flatten() {
                match item {
                    Item::Event(event) => stats.note(&event),
                    Item::Leg(caller, source) => stats.note_leg(caller, source),
                    Item::Entropy(time, reading) => stats.note_entropy((time, reading)),
                    Item::Decision(both) => stats.note_decision(&both.0, both.1),
                }
            }
            stats
        });
        Self { batch: Vec::new(), batches, thread }
    }

    pub fn note(&mut self, item: Item) {
        self.batch.push(item);
        if self.batch.len() == BATCH {
            // A thread that has failed says so when it is joined.
            let _ =
                self.batches.send(std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH)));
        }
    }

    pub fn finish(self) -> Result<Stats> {
        let _ = self.batches.send(self.batch);
        drop(self.batches);
        self.thread.join().map_err(|_| anyhow!("the count of the input failed"))
    }
}
