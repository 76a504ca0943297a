//! Whom the operator has cleared, and when.

use super::pattern::Pattern;
use hashbrown::HashMap;
use spit_common::identity::Identity;
use spit_common::time::Time;
use spit_detect::Subject;

#[derive(Debug, Default)]
pub struct Unblocks {
    callers: HashMap<Identity, Time>,
    /// Prefixes, domains and ranges, which are few.
    wide: Vec<(Pattern, Time)>,
    newest: Time,
}

impl Unblocks {
    pub fn add(&mut self, pattern: Pattern, at: Time) {
        self.newest = self.newest.max(at);
        if let Pattern::Number(identity) | Pattern::Name(identity, _) = pattern {
            let known: &mut Time = self.callers.entry(identity).or_default();
            *known = at.max(*known);
        } else {
            self.wide.push((pattern, at));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.newest == Time::NEVER
    }

    /// A time for a further one, which is the latest however the gateways' clocks differ.
    pub fn next(&self, now: Time) -> Time {
        now.max(Time(self.newest.0.saturating_add(1)))
    }

    /// The latest that covers a subject, which is shown as `name`, or [`Time::NEVER`].
    pub fn latest(&self, subject: Subject, name: &str) -> Time {
        let own = subject.identity().and_then(|identity| self.callers.get(&identity));
        let wide = self.wide.iter().filter(|(pattern, _)| pattern.covers_subject(subject, name));
        wide.map(|(_, at)| at).chain(own).copied().max().unwrap_or(Time::NEVER)
    }
}

impl FromIterator<(Pattern, Time)> for Unblocks {
    fn from_iter<I: IntoIterator<Item = (Pattern, Time)>>(all: I) -> Self {
        let mut unblocks = Self::default();
        all.into_iter().for_each(|(pattern, at)| unblocks.add(pattern, at));
        unblocks
    }
}
