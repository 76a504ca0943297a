//! Turns feeds and complaints into rules.

use super::rules::{Rules, admit_shape};
use crate::config::FeedKind;
use crate::model::pattern::Pattern;
use crate::sources::feed::Dated;
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::key::{Key, Secret};
use spit_common::listing::{Effects, Listing, Role};
use spit_common::time::Time;
use std::time::Duration;

/// A complaint counts in full for so long, and then fades evenly until it is forgotten.
const FRESH: Duration = Duration::from_hours(60 * 24);
pub const FORGOTTEN: Duration = Duration::from_hours(180 * 24);
/// An exchange is in NANPA's report for longer than this before it opens.
pub const STALE_REPORT: Duration = Duration::from_hours(45 * 24);
/// A block is suspect from this weight on, which three fresh complaints have.
const BLOCK_WEIGHT: f32 = 2.5;
/// Spammers forge numbers at random, so among more complaints than this an honest block collects more too.
const USUAL_WEIGHT: f32 = 250_000.0;

/// All that only feeds say.
const FROM_FEEDS: Listing = Listing {
    role: Role::empty(),
    effects: Effects::FEED_ALLOW.union(Effects::FEED_BLOCK).union(Effects::DO_NOT_ORIGINATE),
    grounds: Grounds::COMPLAINTS
        .union(Grounds::NUMBER_BLOCK)
        .union(Grounds::WEAK_ATTESTATION)
        .union(Grounds::SUSPECT_FEED),
};

/// Puts what the feeds say of a key in the place of what they said.
pub fn enforce(rules: &mut impl Rules, key: Key, listing: Listing) -> Result<()> {
    rules.enter(key, listing, Time::FOREVER)?;
    rules.enter(key, FROM_FEEDS - listing, Time::NEVER)
}

#[derive(Default)]
pub struct FeedTable {
    /// In the order of their keys.
    pub listings: Vec<(Key, Listing)>,
    /// The prefixes, ranges and domains.
    shapes: Vec<Pattern>,
    /// The complaints that were too old to count.
    pub faded: u64,
    /// Whether a report of unallocated numbers was too old to count.
    pub has_stale_report: bool,
}

/// From one down to zero.
fn weight(complained: Option<Time>, now: Time) -> f32 {
    let age = complained.map_or(Duration::ZERO, |time| now.since(time));
    FORGOTTEN.saturating_sub(age).div_duration_f32(FORGOTTEN - FRESH).min(1.0)
}

impl FeedTable {
    pub fn staleness(&self) -> Option<String> {
        let days = STALE_REPORT.as_secs() / 86_400;
        self.has_stale_report.then(|| {
            format!("a report of unallocated numbers is over {days} days old, and blocks nobody")
        })
    }

    pub fn new(lists: Vec<(FeedKind, Vec<Dated>)>, secret: &Secret, now: Time) -> Self {
        let mut table = Self::default();
        let mut listings: HashMap<Key, Listing> = HashMap::new();
        let mut list = |pattern: Pattern, listing: Listing| {
            let known = listings.entry(pattern.key(secret)).or_default();
            *known = *known | listing;
            if !pattern.is_one_caller() {
                table.shapes.push(pattern);
            }
        };
        let mut complained: HashMap<Identity, f32> = HashMap::new();
        for (kind, entries) in lists {
            for (pattern, date) in entries {
                match (kind, pattern) {
                    (FeedKind::Allow, pattern) => list(pattern, Effects::FEED_ALLOW.into()),
                    (FeedKind::Block, pattern) => list(pattern, Effects::FEED_BLOCK.into()),
                    (FeedKind::DoNotOriginate, _)
                        if date.is_some_and(|date| now.since(date) > STALE_REPORT) =>
                    {
                        table.has_stale_report = true
                    }
                    (FeedKind::DoNotOriginate, pattern) => {
                        list(pattern, Effects::DO_NOT_ORIGINATE.into())
                    }
                    (FeedKind::Complaints, Pattern::Number(_)) if weight(date, now) == 0.0 => {
                        table.faded += 1
                    }
                    (FeedKind::Complaints, Pattern::Number(number)) => {
                        let latest = complained.entry(number).or_default();
                        *latest = latest.max(weight(date, now));
                    }
                    (_, pattern) => list(pattern, Grounds::SUSPECT_FEED.into()),
                }
            }
        }
        let (mut blocks, mut total) = (HashMap::<Identity, f32>::new(), 0.0);
        for (number, weight) in complained {
            list(Pattern::Number(number), Grounds::COMPLAINTS.into());
            total += f64::from(weight);
            if let Some(block) = number.number_block() {
                *blocks.entry(block).or_default() += weight;
            }
        }
        let threshold = BLOCK_WEIGHT * (total as f32 / USUAL_WEIGHT).max(1.0).sqrt();
        for (block, weight) in blocks {
            if weight >= threshold {
                list(Pattern::Prefix(block), Grounds::NUMBER_BLOCK.into());
            } else if weight >= threshold / 2.0 {
                list(Pattern::Prefix(block), Grounds::WEAK_ATTESTATION.into());
            }
        }
        table.listings = listings.into_iter().collect();
        table.listings.sort_unstable_by_key(|(key, _)| *key);
        table
    }

    /// Tells the classifier which shapes of entry to look for.
    pub fn admit_shapes(&self, rules: &mut impl Rules) -> Result<()> {
        self.shapes.iter().try_for_each(|shape| admit_shape(&mut rules.settings().patterns, shape))
    }

    /// What turns `old` into this. Removals come first, and make room.
    pub fn changes_from(&self, old: &Self) -> Vec<(Key, Listing)> {
        let find = |table: &Self, key: Key| {
            let place = table.listings.binary_search_by_key(&key, |(key, _)| *key).ok()?;
            Some(table.listings[place].1)
        };
        let gone = old.listings.iter().filter(|(key, _)| find(self, *key).is_none());
        let new = self.listings.iter().filter(|(key, listing)| find(old, *key) != Some(*listing));
        gone.map(|(key, _)| (*key, Listing::default())).chain(new.copied()).collect()
    }
}
