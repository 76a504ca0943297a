//! The fleet's evidence. A gateway that adds a call record gets back those on the same subject that it has
//! not seen, so it hears only of its own callers, and each key can be on any shard.

use super::call_record::CallRecord;
use super::link::Connection;
use super::{Link, PREFIX};
use crate::model::naming::{Names, Spelling};
use crate::model::unblocks::Unblocks;
use anyhow::Result;
use futures_util::future::try_join_all;
use hashbrown::HashMap;
use redis::Script;
use spit_common::address::Address;
use spit_common::event::Event;
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_detect::{Engine, Filing, KEPT_CALLS, MEMORY, SharedEvidence, Subject};
use std::collections::VecDeque;
use std::sync::LazyLock;

/// Past this many, the oldest notes that wait for Redis are shed.
const MAX_WAITING: usize = 50_000;
/// Past this many, all places are forgotten, and call records are read once more.
const MAX_PLACES: usize = 100_000;
const BATCH: usize = 512;
const LIFETIME_SECONDS: u64 = MEMORY.as_secs();
/// An answer and an end for each call that the detectors keep.
const KEPT_RECORDS: usize = 2 * KEPT_CALLS;

static ADD: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("shared_evidence.lua")));
/// A HyperLogLog counts a call once however often it is sent, in a few bytes.
static COUNT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "redis.call('PFADD', KEYS[1], ARGV[1]) return redis.call('EXPIRE', KEYS[1], ARGV[2])",
    )
});

/// A caller at an address, or with [`Identity::NONE`] the address itself.
type Topic = (Identity, Address);

/// Something for Redis. `name` is the caller's or the callee's.
pub enum Note {
    CallRecord { topic: Topic, name: Option<Spelling>, call_record: Vec<u8>, seen: u64 },
    Received { name: Spelling, call: u64 },
}

/// How far a topic has now been read, how often its caller has been called, and the call records.
pub type News = (u64, u64, Vec<Vec<u8>>);

#[derive(Default)]
pub struct EvidenceQueue {
    waiting: VecDeque<Note>,
    places: HashMap<Topic, u64>,
    pub shed: u64,
}

impl Note {
    async fn send(&self, redis: &Connection) -> Result<News> {
        // The braces keep a caller's keys on one shard.
        let received = |name: &Spelling| format!("{PREFIX}:{{caller {name}}}:received");
        match self {
            Self::Received { name, call } => {
                redis.run::<()>(COUNT.key(received(name)).arg(call).arg(LIFETIME_SECONDS)).await?;
                Ok(News::default())
            }
            Self::CallRecord { topic: (_, source), name, call_record, seen } => {
                let mut script = ADD.prepare_invoke();
                match name {
                    Some(name) => script
                        .key(format!("{PREFIX}:{{caller {name}}}:deeds {source}"))
                        .key(received(name)),
                    None => script.key(format!("{PREFIX}:{{source {source}}}:deeds")),
                };
                redis
                    .run(script.arg(call_record).arg(seen).arg(LIFETIME_SECONDS).arg(KEPT_RECORDS))
                    .await
            }
        }
    }
}

/// Gives the news for each note.
pub async fn exchange(link: &Link, notes: &[Note]) -> Result<Vec<News>> {
    link.with(|redis| async move { try_join_all(notes.iter().map(|note| note.send(&redis))).await })
        .await
}

impl EvidenceQueue {
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    fn shed_surplus(&mut self) {
        let surplus = self.waiting.len().saturating_sub(MAX_WAITING);
        self.waiting.drain(..surplus);
        self.shed += surplus as u64;
    }

    /// Takes an event that the engine has just observed.
    pub fn note(&mut self, event: &Event, filing: Filing, engine: &Engine, names: &Names) {
        let call = &event.call;
        let Some((shared_evidence, name)) = engine
            .shared_evidence(event, filing)
            .and_then(|evidence| Some((evidence, Spelling::known(call.subject(), names)?)))
        else {
            return;
        };
        let mut add = |caller: Identity, name: Option<Spelling>, call_record: &CallRecord| {
            let note = |call_record: Vec<u8>| Note::CallRecord {
                topic: (caller, call.source()),
                name,
                call_record,
                seen: 0,
            };
            self.waiting.extend(postcard::to_stdvec(call_record).map(note));
        };
        match shared_evidence {
            SharedEvidence::Received => self
                .waiting
                .push_back(Note::Received { name, call: call.started.0 ^ call.caller.0 }),
            // With its callee's name lost, a call's end would not be known for its answer's.
            SharedEvidence::Call { .. }
                if !call.callee.is_none() && Spelling::known(call.callee, names).is_none() => {}
            SharedEvidence::Call { received, is_first } => {
                let mut call_record = CallRecord::of(event, received, names);
                add(call.caller, Some(name.clone()), &call_record);
                if is_first {
                    call_record.first_call = Some([name, Spelling::of(call.contact, names)]);
                    add(Identity::NONE, None, &call_record);
                }
            }
        }
        self.shed_surplus();
    }

    /// The notes to send next. They come back by [`Self::take_in`] or by [`Self::put_back`].
    pub fn batch(&mut self) -> Vec<Note> {
        let mut notes: Vec<Note> = self.waiting.drain(..BATCH.min(self.waiting.len())).collect();
        for note in &mut notes {
            if let Note::CallRecord { topic, seen, .. } = note {
                *seen = self.places.get(topic).copied().unwrap_or(0);
            }
        }
        notes
    }

    pub fn put_back(&mut self, notes: Vec<Note>) {
        notes.into_iter().rev().for_each(|note| self.waiting.push_front(note));
        self.shed_surplus();
    }

    /// Leaves out the calls that began before an unblock.
    pub fn take_in(
        &mut self,
        notes: &[Note],
        news: Vec<News>,
        engine: &mut Engine,
        names: &mut Names,
        secret: &Secret,
        unblocks: &Unblocks,
    ) {
        if self.places.len() >= MAX_PLACES {
            self.places.clear();
        }
        let mut events: Vec<(Event, u16)> = Vec::new();
        for (note, (place, received, call_records)) in notes.iter().zip(news) {
            let Note::CallRecord { topic: (caller, source), .. } = *note else {
                continue;
            };
            self.places.insert((caller, source), place);
            engine.note_received(caller, received as u16);
            for call_record in call_records
                .iter()
                .filter_map(|bytes| postcard::from_bytes::<CallRecord>(bytes).ok())
            {
                let event = call_record.event(caller, source, secret, names);
                let is_unblocked = |subject: Subject| {
                    unblocks.latest(subject, names.of(subject)) > event.call.started
                };
                if !event.call.caller.is_none()
                    && !Engine::subjects_of(&event.call).into_iter().any(is_unblocked)
                {
                    events.push((event, call_record.received));
                }
            }
        }
        engine.observe_shared(events);
    }
}
