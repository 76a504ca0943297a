//! Groups calls by their STIR/SHAKEN signer, and by `origid` where that recurs, and says which groups make
//! a call suspect.
//!
//! A carrier signs for honest callers and spammers alike. So a group's alert makes nobody suspect while a
//! good part of its calls are conversations, and never a caller ID that the group has shown before.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use lru::LruCache;
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::key::Key;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;

use super::{Alert, Counts, Figures, Memory, Watch};
use crate::sample::Outcome;

/// Past so many signers, and as many `origid`s, the one that has been quiet longest is forgotten.
const GROUPS: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(131_072).unwrap();
const EXACT_CALLER_IDS: usize = 1024;
/// An `origid` is a group from this call on, and a caller ID is familiar to a group after as many. A dialer
/// tries a number two or three times.
const RECURRING: u8 = 5;
/// Over a third of honest calls, answered or not, are conversations. So a group with less than a fifth of
/// them is not mostly honest.
const CONVERSATION: Duration = Duration::from_secs(30);
const HONEST_SHARE: f64 = 0.2;
/// The shares of a group's numbers with complaints that make it suspect: if it has few conversations, and
/// whatever its calls are like. Among honest callers it is under 2%.
const COMPLAINT_SHARES: [f64; 2] = [0.25, 0.5];
const FEWEST_COMPLAINTS: f64 = 8.0;
const HALF_LIFE: Duration = Duration::from_hours(7 * 24);

/// A callee may take a minute to hang up on a pitch.
fn was_conversation(event: &Event, outcome: Outcome) -> bool {
    let least: Duration =
        if outcome == Outcome::CalleeHungUp { 2 * CONVERSATION } else { CONVERSATION };
    outcome.was_answered()
        && outcome != Outcome::Deposit
        && event.time.since(event.call.settled) >= least
}

/// A group's calls and numbers, of which the older count for less. The JSON of this is stored.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reputation {
    time: Time,
    calls: f64,
    conversations: f64,
    numbers: f64,
    with_complaints: f64,
    /// When its complaints last raised an alert.
    told: Time,
}

impl Reputation {
    fn at(self, now: Time) -> Self {
        let left: f64 = 0.5_f64.powf(now.since(self.time).div_duration_f64(HALF_LIFE));
        Self {
            time: now.max(self.time),
            calls: self.calls * left,
            conversations: self.conversations * left,
            numbers: self.numbers * left,
            with_complaints: self.with_complaints * left,
            told: self.told,
        }
    }

    fn is_mostly_honest(&self) -> bool {
        self.calls > 0.0 && self.conversations >= HONEST_SHARE * self.calls
    }

    fn has_many_complaints(&self) -> bool {
        let share: f64 = COMPLAINT_SHARES[usize::from(self.is_mostly_honest())];
        self.with_complaints >= FEWEST_COMPLAINTS.max(share * self.numbers)
    }
}

#[derive(Default)]
pub struct Group {
    /// Since whoever stores them last took them.
    pub figures: Figures,
    pub is_unsaved: bool,
    watch: Watch,
    reputation: Reputation,
    /// The latest second, and its calls.
    second: (u64, u64),
}

impl Group {
    pub fn memory(&self) -> (Memory, Reputation) {
        (self.watch.memory(), self.reputation)
    }

    pub fn is_suspect(&self, now: Time) -> bool {
        let reputation = self.reputation.at(now);
        reputation.has_many_complaints()
            || self.watch.is_in_episode(now) && !reputation.is_mostly_honest()
    }

    /// A call counts as a conversation until it turns out shorter, since short calls end first.
    fn judge(&mut self, event: &Event, outcome: Outcome) -> Option<String> {
        let reputation: &mut Reputation = &mut self.reputation;
        *reputation = reputation.at(event.time);
        if outcome == Outcome::Talking || !outcome.was_answered() {
            reputation.calls += 1.0;
            reputation.conversations += f64::from(outcome.was_answered());
        } else if !was_conversation(event, outcome) {
            reputation.conversations = (reputation.conversations - 1.0).max(0.0);
        }
        self.watch.lacks_conversations = !reputation.is_mostly_honest();
        self.watch
            .note(event, false)
            .filter(|it| it.begins_episode)
            .map(|it| self.watch.reason(&it))
    }
}

/// Who has signed a call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed {
    pub signer: String,
    pub origid: Option<String>,
}

impl Signed {
    /// Parts a signer from an `origid` in the name of a group.
    pub const ORIGID: &str = ";origid=";

    /// The names of its signer's group, and of its `origid`'s.
    pub fn groups(&self) -> [Option<String>; 2] {
        let Self { signer, origid } = self;
        [
            Some(signer.clone()),
            origid.as_ref().map(|origid| format!("{signer}{}{origid}", Self::ORIGID)),
        ]
    }
}

struct UnderWay {
    parties: (Identity, Address),
    groups: [Option<Arc<str>>; 2],
    /// The calls of a suspect `origid` are not held against the rest of its signer's.
    spares_signer: bool,
}

pub struct Signers {
    /// Those of signers, and those of `origid`s.
    groups: [LruCache<Arc<str>, Group>; 2],
    /// Of the groups that have not come up since the start.
    pub memories: HashMap<String, (Memory, Reputation)>,
    /// The calls so far of an `origid` that is no group yet, and of a caller ID in a group, each by a hash.
    origids: LruCache<u64, u8>,
    caller_ids: LruCache<u64, u8>,
    hasher: RandomState,
    under_way: LruCache<Key, UnderWay>,
    /// Each with the name of its group, until they are taken.
    alerts: Vec<(String, Alert)>,
}

impl Default for Signers {
    fn default() -> Self {
        Self {
            groups: [LruCache::sparse(GROUPS), LruCache::sparse(GROUPS)],
            memories: HashMap::new(),
            origids: LruCache::sparse(REMEMBERED),
            caller_ids: LruCache::sparse(REMEMBERED),
            hasher: RandomState::new(),
            under_way: LruCache::sparse(REMEMBERED),
            alerts: Vec::new(),
        }
    }
}

/// Adds one, and gives the sum.
fn count(counts: &mut LruCache<u64, u8>, key: u64) -> u8 {
    let count: &mut u8 = counts.get_or_insert_mut(key, || 0);
    *count = count.saturating_add(1);
    *count
}

impl Signers {
    pub fn groups(&mut self) -> impl Iterator<Item = (&Arc<str>, &mut Group)> {
        self.groups.iter_mut().flat_map(LruCache::iter_mut)
    }

    pub fn group(&self, name: &str) -> Option<&Group> {
        self.groups.iter().find_map(|groups| groups.peek(name))
    }

    /// Whether the group of its signer is suspect, and whether that of its `origid` is.
    pub fn suspect_groups(&self, signed: &Signed, now: Time) -> [bool; 2] {
        let is_suspect =
            |name: String| self.group(&name).is_some_and(|group| group.is_suspect(now));
        signed.groups().map(|name| name.is_some_and(is_suspect))
    }

    pub fn makes_suspect(&self, signed: &Signed, caller: Identity, now: Time) -> bool {
        let is_new = |name: &String| {
            let calls = self.caller_ids.peek(&self.hasher.hash_one((name.as_str(), caller)));
            calls.is_none_or(|calls| *calls < RECURRING)
        };
        let mut groups = signed.groups().into_iter().zip(self.suspect_groups(signed, now));
        groups.any(|(name, is_suspect)| is_suspect && name.as_ref().is_some_and(is_new))
    }

    /// `None` for an `origid` that has not recurred.
    fn open(&mut self, level: usize, name: &str) -> Option<Arc<str>> {
        if let Some((name, _)) = self.groups[level].get_key_value(name) {
            return Some(name.clone());
        }
        let stored = self.memories.remove(name);
        if level > 0
            && stored.is_none()
            && count(&mut self.origids, self.hasher.hash_one(name)) < RECURRING
        {
            return None;
        }
        let ((memory, reputation), name) = (stored.unwrap_or_default(), Arc::<str>::from(name));
        self.groups[level].put(
            name.clone(),
            Group { watch: Watch::restore(memory), reputation, ..Group::default() },
        );
        Some(name)
    }

    /// Brings back the stored groups of a call, before that is judged.
    pub fn recall(&mut self, signed: &Signed) {
        for (level, name) in signed.groups().into_iter().enumerate() {
            if let Some(name) = name.filter(|name| self.memories.contains_key(name)) {
                self.open(level, &name);
            }
        }
    }

    /// Takes a new call whose signer is certain, with what it has got and whether its number has complaints.
    pub fn begin(
        &mut self,
        id: Key,
        call: &Call,
        signed: &Signed,
        got: Counts,
        has_complaints: bool,
    ) {
        let (now, [signer, origid]) = (call.started, signed.groups());
        let groups =
            [signer.and_then(|it| self.open(0, &it)), origid.and_then(|it| self.open(1, &it))];
        let spares_signer: bool = self.suspect_groups(signed, now)[1];
        for (level, name) in groups.iter().enumerate() {
            let Some((name, group)) =
                name.as_ref().and_then(|it| Some((it, self.groups[level].get_mut(it)?)))
            else {
                continue;
            };
            group.second = (
                now.as_secs(),
                if group.second.0 == now.as_secs() { group.second.1 + 1 } else { 1 },
            );
            group.figures.count(&got, group.second.1);
            group.figures.note(&Event::new(now, Step::SETUP, *call), Some(EXACT_CALLER_IDS));
            group.is_unsaved = true;
            let is_first =
                count(&mut self.caller_ids, self.hasher.hash_one((&**name, call.caller))) == 1;
            if !is_first || level == 0 && spares_signer {
                continue;
            }
            let before: Reputation = group.reputation.at(now);
            let with_complaints: f64 = before.with_complaints + f64::from(has_complaints);
            group.reputation =
                Reputation { numbers: before.numbers + 1.0, with_complaints, ..before };
            if group.reputation.has_many_complaints() && now > before.told + HALF_LIFE {
                group.reputation.told = now;
                let reason = format!(
                    "{with_complaints:.0} of its last {:.0} numbers have complaints",
                    before.numbers + 1.0
                );
                self.alerts.push((name.to_string(), Alert { time: now, reason }));
            }
        }
        self.under_way
            .put(id, UnderWay { parties: (call.caller, call.peer), groups, spares_signer });
    }

    /// Takes any step of any call.
    pub fn observe(&mut self, event: &Event) {
        let (call, is_over) = (&event.call, event.step == Step::FINISHED);
        if self.under_way.is_empty() || !is_over && event.step != Step::ANSWERED {
            return;
        }
        let Some(known) =
            self.under_way.peek(&event.id).filter(|it| it.parties == (call.caller, call.peer))
        else {
            return;
        };
        // A call that spit has the proxy refuse says nothing of its callee.
        let outcome = Outcome::of(event).filter(|it| it.was_answered() || !call.reason.is_block());
        let outcome =
            outcome.filter(|_| call.is(CallFlags::PROVEN) && !call.is(CallFlags::EMERGENCY));
        for (level, name) in known.groups.iter().enumerate() {
            let Some((name, group)) =
                name.as_ref().and_then(|it| Some((it, self.groups[level].peek_mut(it)?)))
            else {
                continue;
            };
            group.figures.note(event, None);
            group.is_unsaved = true;
            let Some(outcome) = outcome.filter(|_| level > 0 || !known.spares_signer) else {
                continue;
            };
            if let Some(reason) = group.judge(event, outcome) {
                self.alerts.push((name.to_string(), Alert { time: event.time, reason }));
            }
            if is_over && was_conversation(event, outcome) {
                self.caller_ids.put(self.hasher.hash_one((&**name, call.caller)), RECURRING);
            }
        }
        if is_over {
            self.under_way.pop(&event.id);
        }
    }

    /// Gives the alerts since the last time, in the words that `say` makes of a group's name and a reason.
    pub fn take_alerts(&mut self, say: impl Fn(&str, &str) -> String) -> Vec<(String, Alert)> {
        let mut all = std::mem::take(&mut self.alerts);
        for (name, alert) in &mut all {
            alert.reason = say(name, &alert.reason);
            let group = self.groups.iter_mut().find_map(|groups| groups.peek_mut(name.as_str()));
            group.into_iter().for_each(|group| group.figures.alerts.push(alert.clone()));
        }
        all
    }
}
