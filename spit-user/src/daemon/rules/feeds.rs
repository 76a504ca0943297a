//! Keeps feeds and complaints in force. Threads fetch them and work out what has changed, so the loop
//! only writes rules, a few at a time.

use super::feed_refresh::{Summary, refresh};
use crate::api::control::replies::FeedStatus;
use crate::config::{Config, Feed, FeedKind};
use crate::daemon::core::Core;
use crate::dataplane::feeds::{self, FORGOTTEN, FeedTable};
use crate::model::feed_progress::FeedProgress;
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::sources::feed::RateLimited;
use crate::state::store::feed_copy::{self, FeedCopy};
use crate::text::{grouped, printable, timestamp};
use crate::threads::finished;
use anyhow::{Result, ensure};
use spit_common::key::{Key, Secret};
use spit_common::listing::Listing;
use spit_common::time::Time;
use std::sync::Arc;
use std::thread::{JoinHandle, spawn};
use std::time::Duration;
use tracing::{error, info, warn};

/// The rules that one turn of the loop writes.
const BATCH: usize = 2048;
/// The wait after a failure. It doubles with each, up to the feed's own period.
const RETRY: Duration = Duration::from_hours(1);
/// A server that asks for a longer wait is asked again after this.
const LONGEST_WAIT: Duration = Duration::from_hours(31 * 24);
/// Complaints fade, so the table is made anew this often.
const REBUILD: Duration = Duration::from_hours(24);
struct Subscription {
    feed: Feed,
    due: Time,
    copy: Option<Summary>,
    fault: Option<String>,
    failures: u32,
    missing: Vec<String>,
    refresh: Option<JoinHandle<Result<(Summary, FeedProgress)>>>,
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
    /// How many more rules there will be after those, until there is room for them.
    growth: usize,
    /// Why the latest table is not in force.
    fault: Option<String>,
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
    fn new(feed: Feed, config: &Config) -> Self {
        let FeedProgress { not_before, missing, fault, .. } = feed_copy::progress(config, &feed);
        Self { feed, due: not_before, copy: None, fault, failures: 0, missing, refresh: None }
    }

    fn note(&mut self, refreshed: Result<(Summary, FeedProgress)>, config: &Config, now: Time) {
        let (name, every) = (&self.feed.name, self.feed.every.0);
        let retry: Duration = RETRY * (1 << self.failures.min(9));
        match refreshed {
            Ok((summary, FeedProgress { missing, fault, .. })) => {
                info!("the feed {name} has {} entries", grouped(summary.1 as u64));
                // PhoneBlock asks its clients not to come all at one time.
                let spread =
                    (every / 20).mul_f32(getrandom::u32().unwrap_or(0) as f32 / u32::MAX as f32);
                (self.copy, self.missing, self.fault, self.due) =
                    (Some(summary), missing, fault.map(printable), now + every + spread);
                self.fault.iter().for_each(|fault| warn!("the feed {name} is not whole: {fault}"));
            }
            Err(error) => {
                let fault = printable(format!("{error:#}"));
                error!(
                    "the feed {name} was not refreshed, and its last good copy stays in force: {fault}"
                );
                if let Some(RateLimited(wait)) = error.downcast_ref() {
                    self.due = now + wait.unwrap_or(retry).min(LONGEST_WAIT);
                    self.failures += 1;
                    let stored = FeedProgress {
                        not_before: self.due,
                        fault: Some(fault.clone()),
                        ..feed_copy::progress(config, &self.feed)
                    };
                    drop(feed_copy::save_progress(config, &self.feed, &stored));
                    self.fault = Some(fault);
                    return;
                }
                self.fault = Some(fault);
            }
        }
        self.failures = if self.fault.is_some() { self.failures + 1 } else { 0 };
        if self.fault.is_some() {
            self.due = now + every.min(retry);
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
            file.note(refresh(&core.config, &file.feed, secret, room, now), &core.config, now);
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
            self.subscriptions.push(kept.unwrap_or_else(|| Subscription::new(feed, config)));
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
            self.growth = table.listings.len().saturating_sub(self.table.listings.len());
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
        if core.maps.is_making_room_for(self.growth) {
            return true;
        }
        self.growth = 0;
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
                subscription.note(refreshed, &core.config, now);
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
        let describe =
            |Subscription { feed, copy, fault, missing, .. }: &Subscription| FeedStatus {
                name: feed.name.clone(),
                kind: feed.kind,
                entries: copy.map_or(0, |copy| copy.1 as u64),
                fetched: copy.map(|copy| timestamp(copy.0)),
                missing: missing.clone(),
                fault: fault.clone().or_else(|| self.fault.clone()).or_else(|| {
                    self.table.staleness().filter(|_| feed.kind == FeedKind::DoNotOriginate)
                }),
            };
        self.subscriptions.iter().map(describe).collect()
    }
}
