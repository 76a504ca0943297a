//! Keeps feeds and complaints in force. Threads fetch them and work out what has changed, so the loop
//! only writes rules, a few at a time.

use crate::api::control::replies::FeedStatus;
use crate::config::{Config, Feed, FeedKind};
use crate::daemon::core::Core;
use crate::dataplane::feeds::{self, FORGOTTEN, FeedTable};
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::sources::feed::download;
use crate::state::store::feed_copy::{self, FeedCopy};
use crate::text::{grouped, printable, timestamp};
use anyhow::{Result, anyhow, ensure};
use spit_common::key::{Key, Secret};
use spit_common::listing::Listing;
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::{JoinHandle, spawn};
use std::time::Duration;
use tracing::{error, info, warn};

/// The rules that one turn of the loop writes.
const BATCH: usize = 2048;
const RETRY: Duration = Duration::from_hours(1);
/// Complaints fade, so the table is made anew this often.
const REBUILD: Duration = Duration::from_hours(24);
/// A download that shrinks or grows by this factor is refused, unless the feed is small.
const WILD_CHANGE: usize = 4;
const SMALL: usize = 100;

/// When a copy was fetched, and how many entries it has.
type Summary = (Time, usize);

struct Subscription {
    feed: Feed,
    due: Time,
    copy: Option<Summary>,
    fault: Option<String>,
    refresh: Option<JoinHandle<Result<Summary>>>,
}

struct Built {
    table: FeedTable,
    changes: Vec<(Key, Listing)>,
    copies: Vec<(String, Summary)>,
}

#[derive(Default)]
pub struct Feeds {
    subscriptions: Vec<Subscription>,
    table: Arc<FeedTable>,
    building: Option<JoinHandle<Result<Built>>>,
    next_build: Time,
    changes: std::vec::IntoIter<(Key, Listing)>,
    /// Why the latest table is not in force.
    fault: Option<String>,
}

fn finished<T>(thread: &mut Option<JoinHandle<Result<T>>>) -> Option<Result<T>> {
    let thread = thread.take_if(|thread| thread.is_finished())?;
    Some(thread.join().unwrap_or_else(|_| Err(anyhow!("its thread failed"))))
}

/// Replaces a feed's copy, or leaves it as it is. It may grow by `room` entries.
fn refresh(
    config: &Config,
    feed: &Feed,
    secret: Secret,
    room: usize,
    now: Time,
) -> Result<Summary> {
    let old = FeedCopy::load(config, feed)?;
    let (last, before) =
        old.as_ref().map_or((None, 0), |old| (Some(old.fetched), old.entries.len()));
    let new = download(feed, last, &mut Reader::new(secret, config.plan()), now)?;
    let is_daily = feed.url.contains("{date}");
    let kept = old.into_iter().filter(|_| is_daily).flat_map(|old| old.entries);
    let kept = kept.filter(|(_, date)| date.is_some_and(|date| now.since(date) < FORGOTTEN));
    let mut latest: BTreeMap<String, Option<Time>> = BTreeMap::new();
    for (text, date) in
        kept.chain(new.into_iter().map(|(pattern, date)| (pattern.to_string(), date)))
    {
        let known = latest.entry(text).or_default();
        *known = date.max(*known);
    }
    let after = latest.len();
    ensure!(
        is_daily
            || feed.is_own_file()
            || before == 0
            || before.max(after) < SMALL.max(WILD_CHANGE * before.min(after)),
        "it went from {} entries to {}: if that is right, delete {}",
        grouped(before as u64),
        grouped(after as u64),
        feed_copy::path(config, feed).display()
    );
    ensure!(
        after <= before + room,
        "its {} entries do not fit: raise tables.rules",
        grouped(after as u64)
    );
    FeedCopy { fetched: now, entries: latest.into_iter().collect() }.save(config, feed)?;
    Ok((now, after))
}

fn build(config: &Config, secret: Secret, old: &FeedTable, now: Time) -> Result<Built> {
    let (mut reader, mut lists, mut copies) =
        (Reader::new(secret, config.plan()), Vec::new(), Vec::new());
    for feed in &config.feeds() {
        // The feed's own refresh reports a copy that cannot be read.
        if let Ok(Some(FeedCopy { fetched, entries })) = FeedCopy::load(config, feed) {
            copies.push((feed.name.clone(), (fetched, entries.len())));
            let read =
                |(text, date): (String, _)| Some((Pattern::parse(&text, &mut reader).ok()?, date));
            lists.push((feed.kind, entries.into_iter().filter_map(read).collect()));
        }
    }
    let table = FeedTable::new(lists, &secret, now);
    if table.faded > 0 && table.listings.is_empty() {
        warn!(
            "all complaints are over {} days old, and count for nothing",
            FORGOTTEN.as_secs() / 86_400
        );
    }
    Ok(Built { changes: table.changes_from(old), table, copies })
}

impl Subscription {
    fn note(&mut self, refreshed: Result<Summary>, now: Time) {
        let (name, every) = (&self.feed.name, self.feed.every.0);
        match refreshed {
            Ok(summary) => {
                info!("the feed {name} has {} entries", grouped(summary.1 as u64));
                // PhoneBlock asks its clients not to come all at one time.
                let spread =
                    (every / 20).mul_f32(getrandom::u32().unwrap_or(0) as f32 / u32::MAX as f32);
                (self.copy, self.fault, self.due) = (Some(summary), None, now + every + spread);
            }
            Err(error) => {
                let fault = printable(format!("{error:#}"));
                error!(
                    "the feed {name} was not refreshed, and its last good copy stays in force: {fault}"
                );
                (self.fault, self.due) = (Some(fault), now + every.min(RETRY));
            }
        }
    }
}

impl Feeds {
    /// Files and stored copies are in force when it returns.
    pub fn load(core: &mut Core, now: Time) -> Self {
        let mut feeds = Self::default();
        feeds.reconfigure(&core.config);
        let (secret, room) = (core.store.secret, core.maps.rules.room_for_entries() as usize);
        for file in
            feeds.subscriptions.iter_mut().filter(|subscription| subscription.feed.path().is_some())
        {
            file.note(refresh(&core.config, &file.feed, secret, room, now), now);
        }
        feeds.adopt(core, build(&core.config, secret, &feeds.table, now));
        feeds.next_build = now + REBUILD;
        while feeds.enforce_some(core) {}
        feeds
    }

    /// A feed that has not changed keeps its turn. The files of `complaints` are read again.
    pub fn reconfigure(&mut self, config: &Config) {
        let mut old = std::mem::take(&mut self.subscriptions);
        for feed in config.feeds() {
            let kept = old.extract_if(.., |subscription| subscription.feed == feed).next();
            let kept = kept.map(|kept| Subscription {
                due: if feed.is_own_file() { Time::NEVER } else { kept.due },
                ..kept
            });
            self.subscriptions.push(kept.unwrap_or(Subscription {
                feed,
                due: Time::NEVER,
                copy: None,
                fault: None,
                refresh: None,
            }));
        }
        self.next_build = Time::NEVER;
    }

    fn adopt(&mut self, core: &mut Core, built: Result<Built>) {
        let adopt = |Built { table, changes, copies }| {
            for (name, copy) in copies {
                let Some(subscription) =
                    self.subscriptions.iter_mut().find(|known| known.feed.name == name)
                else {
                    continue;
                };
                if subscription.copy.is_none() {
                    subscription.copy = Some(copy);
                    subscription.due = subscription.due.max(copy.0 + subscription.feed.every.0);
                }
            }
            ensure!(
                table.listings.len()
                    <= self.table.listings.len() + core.maps.rules.room_for_entries() as usize,
                "they need {} rules: raise tables.rules",
                grouped(table.listings.len() as u64)
            );
            table.admit_shapes(&mut core.maps)?;
            // Freeing the old one is quick, since it is one allocation.
            (self.table, self.changes) = (Arc::new(table), changes.into_iter());
            Ok(())
        };
        self.fault = built.and_then(adopt).err().map(|error| printable(format!("{error:#}")));
        self.fault
            .iter()
            .for_each(|fault| error!("feeds and complaints stay as they were: {fault}"));
    }

    /// Says whether more is waiting.
    fn enforce_some(&mut self, core: &mut Core) -> bool {
        for (key, listing) in self.changes.by_ref().take(BATCH) {
            if let Err(error) = feeds::enforce(&mut core.maps, key, listing) {
                self.fault = Some(format!("{error:#}"));
            }
        }
        self.changes.len() > 0
    }

    /// Does a little of what is due, and says whether more is.
    pub fn tend(&mut self, core: &mut Core, now: Time) -> bool {
        let secret = core.store.secret;
        for subscription in &mut self.subscriptions {
            if let Some(refreshed) = finished(&mut subscription.refresh) {
                if refreshed.is_ok() {
                    self.next_build = Time::NEVER;
                }
                subscription.note(refreshed, now);
            } else if subscription.refresh.is_none() && now >= subscription.due {
                let (config, feed) = (core.config.clone(), subscription.feed.clone());
                let room = core.maps.rules.room_for_entries() as usize;
                subscription.refresh =
                    Some(spawn(move || refresh(&config, &feed, secret, room, now)));
            }
        }
        if let Some(built) = finished(&mut self.building) {
            self.adopt(core, built);
        } else if self.building.is_none() && self.changes.len() == 0 && now >= self.next_build {
            let (config, old) = (core.config.clone(), self.table.clone());
            self.building = Some(spawn(move || build(&config, secret, &old, now)));
            self.next_build = now + REBUILD;
        }
        self.enforce_some(core)
    }

    pub fn is_alarmed(&self) -> bool {
        self.fault.is_some()
            || self.table.has_stale_report
            || self.subscriptions.iter().any(|subscription| subscription.fault.is_some())
    }

    pub fn status(&self) -> Vec<FeedStatus> {
        let describe = |Subscription { feed, copy, fault, .. }: &Subscription| FeedStatus {
            name: feed.name.clone(),
            kind: feed.kind,
            entries: copy.map_or(0, |copy| copy.1 as u64),
            fetched: copy.map(|copy| timestamp(copy.0)),
            missing: Vec::new(),
            fault: fault.clone().or_else(|| self.fault.clone()).or_else(|| {
                self.table.staleness().filter(|_| feed.kind == FeedKind::DoNotOriginate)
            }),
        };
        self.subscriptions.iter().map(describe).collect()
    }
}
