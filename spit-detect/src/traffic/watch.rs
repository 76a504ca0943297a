//! Watches one trunk or customer for the time when its calls turn into a dialer's.
//!
//! Honest calls may be mixed in. So beside all of its calls, it looks at those with a new caller ID, and at
//! those to each country.

use super::signs::{Ended, Past, Seen, Window};
use crate::sample::{Outcome, log_seconds};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::number::country_code;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::time::Duration;

/// The latest so many calls are judged, after every few. No call that is older than this counts.
const WINDOWS: [usize; 2] = [50, 150];
const JUDGE_EVERY: usize = 5;
const OLDEST: Duration = Duration::from_hours(24);
/// A sign of this weight comes by chance in one window in 160,000, if the source is at its very limit.
const ALERT: f32 = 12.0;
/// An episode ends when no sign has had half that weight for so long.
const QUIET: Duration = Duration::from_hours(6);
/// A caller ID is new if it is not among the last one to two thousand.
const CALLER_IDS: usize = 1024;
const MOST_GROUPS: usize = 64;
const NAMED_COUNTRIES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Group {
    All,
    NewCallerIds,
    Country(u16),
}

/// What goes with an [`Ended`].
#[derive(Clone, Copy)]
struct Context {
    time: Time,
    country: u16,
    talking: isize,
    is_in_episode: bool,
}

#[derive(Default)]
struct Calls {
    ended: Vec<Ended>,
    contexts: Vec<Context>,
    /// The calls that have been answered, less those that have ended.
    talking: isize,
    unjudged: usize,
}

/// What outlasts a restart. The JSON of this is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Memory {
    episode_until: Time,
    pasts: Vec<(Group, Past)>,
}

#[derive(Default)]
pub struct Watch {
    groups: BTreeMap<Group, (Calls, Past)>,
    /// The start and the callee of each one's first call, in two generations.
    caller_ids: [HashMap<Identity, (Time, Identity)>; 2],
    episode_until: Time,
    /// Hardly any of its calls are conversations.
    pub lacks_conversations: bool,
}

/// A sign in a group's calls, from the `first` on.
#[derive(Clone, Copy)]
struct Sign {
    weight: f32,
    seen: Seen,
    group: Group,
    first: usize,
}

/// The source's latest calls are a dialer's.
pub struct Finding {
    pub begins_episode: bool,
    sign: Sign,
}

/// Where the calls went that were no conversation.
fn destinations(ended: &[Ended], contexts: &[Context]) -> String {
    let mut counts: BTreeMap<u16, usize> = BTreeMap::new();
    let brief =
        ended.iter().zip(contexts).filter(|(call, _)| call.talk.is_none_or(|talk| talk < 60.0));
    brief.for_each(|(_, context)| *counts.entry(context.country).or_default() += 1);
    let mut counts: Vec<(u16, usize)> = counts.into_iter().collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let all: usize = counts.iter().map(|(_, count)| count).sum();
    let named =
        counts.iter().take(NAMED_COUNTRIES).filter(|(code, count)| *code != 0 && 10 * count >= all);
    let named: Vec<String> =
        named.map(|(code, count)| format!("+{code} ({}%)", 100 * count / all)).collect();
    if named.is_empty() {
        String::new()
    } else {
        format!("; its brief and unanswered calls went to {}", named.join(", "))
    }
}

impl Calls {
    fn push(&mut self, talk: Option<f32>, outcome: Outcome, context: Context, past: &mut Past) {
        let log_gap = self.contexts.last().map_or(0.0, |last| {
            log_seconds(context.time.since(last.time).min(Duration::from_hours(1)))
        });
        let is_hang_up: bool = matches!(outcome, Outcome::CallerHungUp | Outcome::CalleeHungUp);
        let ended_by_callee: Option<bool> = is_hang_up.then_some(outcome == Outcome::CalleeHungUp);
        self.ended.push(Ended { talk, ended_by_callee, log_gap });
        self.contexts.push(context);
        self.unjudged += 1;
        if self.unjudged == JUDGE_EVERY {
            let old = self.contexts.partition_point(|other| other.time + OLDEST < context.time);
            let leaving = old.max(self.ended.len().saturating_sub(WINDOWS[1]));
            let left = self.ended.drain(..leaving).zip(self.contexts.drain(..leaving));
            left.filter(|(_, context)| !context.is_in_episode)
                .for_each(|(call, _)| past.add(&call));
        }
    }

    fn judge(
        &self,
        group: Group,
        past: &Past,
        is_new: bool,
        expects_notifications: bool,
    ) -> Option<Sign> {
        let has_new_caller_ids = group == Group::NewCallerIds;
        let judge = |length: usize| {
            let first = self.ended.len().saturating_sub(length);
            let (calls, contexts) = (&self.ended[first..], &self.contexts[first..]);
            // At the very first, no call was under way.
            let before = if is_new && first == 0 { 0 } else { contexts[0].talking };
            let still_talking = (self.talking - before).max(0) as usize;
            let may_be_notifications = expects_notifications && !has_new_caller_ids;
            let window =
                Window { calls, still_talking, past, has_new_caller_ids, may_be_notifications };
            window.strongest_sign(ALERT / 2.0).map(|(weight, seen)| Sign {
                weight,
                seen,
                group,
                first,
            })
        };
        WINDOWS.into_iter().filter_map(judge).max_by(|a, b| a.weight.total_cmp(&b.weight))
    }
}

impl Watch {
    pub fn restore(Memory { episode_until, pasts }: Memory) -> Self {
        let groups =
            pasts.into_iter().map(|(group, past)| (group, (Calls::default(), past))).collect();
        Self { groups, episode_until, ..Self::default() }
    }

    pub fn memory(&self) -> Memory {
        let pasts = self.groups.iter().map(|(group, (_, past))| (*group, past.clone())).collect();
        Memory { episode_until: self.episode_until, pasts }
    }

    pub fn is_in_episode(&self, now: Time) -> bool {
        now < self.episode_until
    }

    /// So that the calls which a source has been stopped for are not held against its next ones.
    pub fn forget_calls(&mut self) {
        self.groups
            .values_mut()
            .for_each(|(calls, _)| *calls = Calls { talking: calls.talking, ..Calls::default() });
    }

    fn has_new_caller_id(&mut self, call: &Call) -> bool {
        if call.is(CallFlags::WITHHELD) || call.caller.is_none() {
            return false;
        }
        if self.caller_ids[0].len() >= CALLER_IDS {
            self.caller_ids = [HashMap::new(), std::mem::take(&mut self.caller_ids[0])];
        }
        let [newer, older] = &mut self.caller_ids;
        let this = (call.started, call.callee);
        *newer.entry(call.caller).or_insert_with(|| older.remove(&call.caller).unwrap_or(this))
            == this
    }

    /// Takes any step of one of the source's calls.
    pub fn note(&mut self, event: &Event, expects_notifications: bool) -> Option<Finding> {
        let (call, time) = (&event.call, event.time);
        let is_step = matches!(event.step, Step::ANSWERED | Step::FINISHED);
        // Only a sender that receives our packets can be held to what it sent.
        if !is_step
            || !call.is(CallFlags::PROVEN)
            || call.is(CallFlags::EMERGENCY | CallFlags::INTERNAL)
        {
            return None;
        }
        // A call that spit has the proxy refuse says nothing of its callee.
        let outcome = Outcome::of(event)
            .filter(|outcome| outcome.was_answered() || !call.reason.is_block())?;
        let (country, is_in_episode) = (country_code(call.callee), self.is_in_episode(time));
        let groups = [
            Some(Group::All),
            self.has_new_caller_id(call).then_some(Group::NewCallerIds),
            (country != 0).then_some(Group::Country(country)),
        ];
        let mut strongest: Option<Sign> = None;
        for group in groups.into_iter().flatten() {
            if self.groups.len() >= MOST_GROUPS
                && !self.groups.contains_key(&group)
                && group != Group::NewCallerIds
            {
                continue;
            }
            let (calls, past) = self.groups.entry(group).or_default();
            if outcome == Outcome::Talking {
                calls.talking += 1;
                continue;
            }
            calls.talking -= isize::from(outcome.was_answered());
            let talk = outcome.was_answered().then(|| time.since(call.settled).as_secs_f32());
            calls.push(
                talk,
                outcome,
                Context { time, country, talking: calls.talking, is_in_episode },
                past,
            );
            if calls.unjudged == JUDGE_EVERY {
                calls.unjudged = 0;
                let own = &self.groups[&group];
                // A source that has hardly shown new caller IDs is held to what its other calls are like.
                let whole = self.groups.get(&Group::All).filter(|_| group == Group::NewCallerIds);
                let past: &Past =
                    whole.filter(|_| !own.1.is_known()).map_or(&own.1, |(_, past)| past);
                let sign = own.0.judge(group, past, own.1.is_empty(), expects_notifications);
                // A run of new caller IDs is evidence too, for as much as their calls are: at a customer, which
                // has few numbers, and where nobody holds a conversation.
                let is_unusual = whole.is_some()
                    && (!own.1.is_known() && call.is_of_customer() || self.lacks_conversations);
                let times: f32 = if is_unusual { 2.0 } else { 1.0 };
                let sign = sign.map(|sign| Sign { weight: times * sign.weight, ..sign });
                strongest =
                    strongest.into_iter().chain(sign).max_by(|a, b| a.weight.total_cmp(&b.weight));
            }
        }
        let sign @ Sign { weight, .. } = strongest?;
        if weight >= ALERT && !is_in_episode {
            let contexts = self.groups.values_mut().flat_map(|(calls, _)| &mut calls.contexts);
            contexts.for_each(|context| context.is_in_episode = true);
        }
        if weight >= ALERT || is_in_episode {
            self.episode_until = time + QUIET;
        }
        (weight >= ALERT).then_some(Finding { begins_episode: !is_in_episode, sign })
    }

    /// What has changed, by how much, and to which destinations. The finding is of the call last noted.
    pub fn reason(&self, finding: &Finding) -> String {
        let Sign { seen, group, first, .. } = finding.sign;
        let which: String = match group {
            Group::All => String::new(),
            Group::NewCallerIds => " with a new caller ID".to_owned(),
            Group::Country(code) => format!(" to +{code}"),
        };
        let (Calls { ended, contexts, .. }, _) = &self.groups[&group];
        seen.words(&which) + &destinations(&ended[first..], &contexts[first..])
    }
}
