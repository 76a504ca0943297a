//! Reacts early and mildly: what an honest machine or desk might also do makes a caller suspect, and
//! never blocks it. So does whatever a group of numbers does.

use super::{Decision, Engine, MEMORY, Subject};
use crate::assessment::describe;
use crate::eviction::make_room;
use crate::history::{History, KEPT_CALLS, Summary, callees};
use crate::sample::{LONG_CALL, Sample};
use spit_common::address::Address;
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::time::Duration;

/// Calls that are like a machine's, whoever they go to: the fewest, the most that are looked at, and
/// how far the score may fall short of the threshold for a block.
const FEWEST_SHORT_CALLS: usize = 5;
const SHORT_CALLS: usize = 12;
const MARGIN: f32 = 2.5;
/// Calls that are like cold calling, however long: the fewest, and what they must be like.
const FEWEST_COLD_CALLS: usize = 14;
const NEW_CALLER: ColdCalls = ColdCalls { new_callees: 0.8, returned: 0.1, long: 0.2 };
/// Most spammers give up a number sooner than this, so an older one must show more.
const ESTABLISHED: Duration = Duration::from_hours(60 * 24);
const ESTABLISHED_CALLER: ColdCalls = ColdCalls { new_callees: 0.9, returned: 0.0, long: 0.1 };
/// A caller who was found suspect so lately is looked at again only after a conversation.
const RENEWAL: Duration = Duration::from_hours(6);
/// A caller counts towards its group for so many calls, and a group takes so many.
const NEWCOMER: usize = 5;
const FEWEST_IN_GROUP: usize = 8;
/// Until then, the calls that have ended are mostly the failed ones, while the others go on.
const GROUP_YOUTH: Duration = Duration::from_secs(75);
const GROUP_MEMORY: Duration = Duration::from_hours(12);

/// The least share of calls that go to someone new, and the most that are returned or that are long.
struct ColdCalls {
    new_callees: f32,
    returned: f32,
    long: f32,
}

/// Who can be suspect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Suspect {
    Caller(Identity, Address),
    /// The numbers that begin so, as they come through one trunk.
    NumberBlock(Identity, Address),
    /// An address that keeps changing its name.
    Source(Address),
}

impl Suspect {
    pub const fn ground(self) -> Grounds {
        if matches!(self, Self::Caller(..)) { Grounds::BEHAVIOUR } else { Grounds::GROUP }
    }
}

fn is_cold_calling(history: &History, received: u16, limits: &ColdCalls) -> bool {
    let samples = history.latest(KEPT_CALLS);
    let count =
        |test: fn(&Sample) -> bool| samples.iter().filter(|sample| test(sample)).count() as f32;
    let is_long =
        |sample: &Sample| sample.log_duration().is_some_and(|talk| talk >= LONG_CALL.ln());
    let calls = samples.len() as f32;
    history.calls_back(KEPT_CALLS, received) as f32 <= limits.returned * calls
        && count(is_long) <= limits.long * count(|sample| sample.outcome.was_answered())
        && callees(samples) as f32 >= limits.new_callees * calls
}

impl Engine {
    /// The grounds on which a new call is suspect.
    pub fn suspicion(&self, call: &Call) -> Grounds {
        if self.suspects.is_empty() || call.is(CallFlags::SUBSCRIBER | CallFlags::INTERNAL) {
            return Grounds::empty();
        }
        let has_conversed = || {
            let caller = self.callers.get(&Self::subject_of(call));
            caller
                .is_some_and(|caller| caller.history.samples().iter().any(Sample::was_conversation))
        };
        let all = [Suspect::Caller(call.caller, call.source()), Suspect::Source(call.source())];
        (all.into_iter().chain(
            call.caller.number_block().map(|block| Suspect::NumberBlock(block, call.source())),
        ))
        .filter(|suspect| self.suspects.get(suspect).is_some_and(|until| *until > self.now))
        .map(Suspect::ground)
        .filter(|ground| *ground == Grounds::BEHAVIOUR || !has_conversed())
        .collect()
    }

    /// The calls since the last conversation, if they are like a machine's.
    fn short_calls<'a>(
        &self,
        history: &'a History,
        suspect: Suspect,
        received: u16,
    ) -> Option<Summary<'a>> {
        let (fewest, scorer) = match suspect {
            Suspect::Caller(..) => (FEWEST_SHORT_CALLS, &self.scorers.any_callees),
            Suspect::NumberBlock(..) => (FEWEST_IN_GROUP, &self.scorers.any_callees),
            Suspect::Source(_) => (FEWEST_IN_GROUP, &self.scorers.sources_to_any_callees),
        };
        let latest = history.samples().iter().rev().take(SHORT_CALLS);
        let count = latest.take_while(|sample| !sample.was_conversation()).count();
        // Use the full window, so that earlier call-backs count.
        let asked = if count == history.samples().len() { KEPT_CALLS } else { count };
        let seen = (count >= fewest).then(|| history.summary(asked, received, self.now))?;
        // Whoever rings a few numbers in vain is redialling.
        let is_redialling = seen.callees < 4 && 4 * seen.answered() < 3 * seen.calls;
        let threshold = self.policy.sensitivity.threshold() - MARGIN;
        (!is_redialling && seen.ended() >= fewest && scorer.score(&seen) >= threshold)
            .then_some(seen)
    }

    /// Takes a call that has ended and has been filed.
    pub(super) fn look_for_suspects(&mut self, call: &Call, sample: Sample) {
        let subject = Self::subject_of(call);
        let is_outsider = |caller: &&super::Caller| {
            !caller.local && (!caller.is_subscriber || call.is_of_customer())
        };
        let Some(caller) = self.callers.get(&subject).filter(is_outsider) else {
            return;
        };
        let calls = caller.history.samples().len();
        if calls >= FEWEST_SHORT_CALLS
            && !call.is_of_customer()
            && matches!(subject, Subject::Caller(..))
        {
            let (suspect, received) =
                (Suspect::Caller(call.caller, call.source()), self.received(subject));
            let limits = if self.now.since(caller.first_call) < ESTABLISHED {
                NEW_CALLER
            } else {
                ESTABLISHED_CALLER
            };
            let is_cold = || {
                calls >= FEWEST_COLD_CALLS && is_cold_calling(&caller.history, received, &limits)
            };
            let is_fresh = |until: &Time| *until + RENEWAL > self.now + MEMORY;
            if !sample.was_conversation() && self.suspects.get(&suspect).is_some_and(is_fresh) {
                return;
            }
            let cold_calls =
                is_cold().then(|| caller.history.summary(KEPT_CALLS, received, self.now));
            match cold_calls.or_else(|| self.short_calls(&caller.history, suspect, received)) {
                Some(seen) => {
                    let why = self.news(suspect, &seen);
                    self.suspect(suspect, MEMORY, why);
                }
                None if sample.was_conversation() => self.clear(suspect),
                None => {}
            }
        }
        // A caller whose block has cleared its history is no newcomer.
        if (1..=NEWCOMER).contains(&calls)
            && !self.suspects.contains_key(&Suspect::Caller(call.caller, call.source()))
        {
            self.file_in_group(call, sample, calls == 1);
        }
    }

    /// Anyone can forge a number, so only a trunk's calls count against a block of them.
    fn file_in_group(&mut self, call: &Call, sample: Sample, is_first: bool) {
        let suspect = match call.caller.number_block() {
            Some(block) if call.peer == Address::UNKNOWN || self.is_trunk(call) => {
                Suspect::NumberBlock(block, call.source())
            }
            _ if is_first && call.peer != Address::UNKNOWN && !self.is_trunk(call) => {
                Suspect::Source(call.source())
            }
            _ => return,
        };
        if sample.was_conversation() {
            self.groups.remove(&suspect);
            return self.clear(suspect);
        }
        make_room(&mut self.groups, self.policy.max_callers / 4, |group| group.seen);
        let group = self.groups.entry(suspect).or_default();
        group.history.insert(sample, Time::FOREVER);
        (group.seen, group.callers) = (self.now, group.callers + u32::from(is_first));
        let group = &self.groups[&suspect];
        if group.callers >= 3
            && let Some(seen) = self.short_calls(&group.history, suspect, 0)
            && (2 * seen.answered() >= seen.calls
                || self.now.since(group.history.samples()[0].started) > GROUP_YOUTH)
        {
            let why = self.news(suspect, &seen);
            self.suspect(suspect, GROUP_MEMORY, why);
        }
    }

    /// `None` if it is suspect already.
    fn news(&self, suspect: Suspect, seen: &Summary<'_>) -> Option<String> {
        (!self.suspects.contains_key(&suspect))
            .then(|| describe(seen, matches!(suspect, Suspect::Source(_))))
    }

    fn suspect(&mut self, suspect: Suspect, lasting: Duration, news: Option<String>) {
        if news.is_some() && self.suspects.len() >= self.policy.max_callers / 4 {
            return;
        }
        self.suspects.insert(suspect, self.now + lasting);
        if let Some(why) = news {
            self.decide(Decision::Suspect { suspect, why });
        }
    }

    pub(super) fn clear(&mut self, suspect: Suspect) {
        if !self.suspects.is_empty() && self.suspects.remove(&suspect).is_some() {
            self.decide(Decision::NotSuspect { suspect });
        }
    }

    pub(super) fn sweep_suspects(&mut self) {
        let now = self.now;
        self.groups.retain(|_, group| now.since(group.seen) < GROUP_MEMORY);
        let ended: Vec<_> = self.suspects.extract_if(|_, until| *until <= now).collect();
        ended.into_iter().for_each(|(suspect, _)| self.decide(Decision::NotSuspect { suspect }));
    }
}

/// The first calls of the newcomers in a block of numbers, or at an address, since its last conversation.
#[derive(Default)]
pub(super) struct Group {
    history: History,
    callers: u32,
    seen: Time,
}
