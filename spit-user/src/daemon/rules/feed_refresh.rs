//! Makes a feed's new copy from a download, unless that looks wrong.

use crate::config::{Config, Feed};
use crate::dataplane::feeds::FORGOTTEN;
use crate::model::feed_progress::FeedProgress;
use crate::model::naming::Reader;
use crate::sources::feed::{Download, download};
use crate::state::store::feed_copy::{self, FeedCopy};
use crate::text::grouped;
use anyhow::{Result, ensure};
use spit_common::key::Secret;
use spit_common::time::Time;
use std::collections::BTreeMap;

/// A download that shrinks or grows by this factor is refused, unless the feed is small.
const WILD_CHANGE: usize = 4;
const SMALL: usize = 100;

/// When a copy was fetched, and how many entries it has.
pub type Summary = (Time, usize);

/// Replaces a feed's copy, or leaves it as it is. It may grow by `room` entries.
pub fn refresh(
    config: &Config,
    feed: &Feed,
    secret: Secret,
    room: usize,
    now: Time,
) -> Result<(Summary, FeedProgress)> {
    let old = FeedCopy::load(config, feed)?;
    let (last, before) =
        old.as_ref().map_or((None, 0), |old| (Some(old.fetched), old.entries.len()));
    let mut progress: FeedProgress = feed_copy::progress(config, feed);
    let was_partial: bool = progress.next_page.is_some();
    let Download { entries: new, is_update, withdrawn } =
        download(feed, last, &mut progress, &mut Reader::new(secret, config.plan()), now)?;
    let is_daily = feed.url.contains("{date}");
    let kept = old.into_iter().filter(|_| is_update).flat_map(|old| old.entries);
    let kept =
        kept.filter(|(_, date)| !is_daily || date.is_some_and(|date| now.since(date) < FORGOTTEN));
    let mut latest: BTreeMap<String, Option<Time>> = BTreeMap::new();
    for (text, date) in
        kept.chain(new.into_iter().map(|(pattern, date)| (pattern.to_string(), date)))
    {
        let known = latest.entry(text).or_default();
        *known = date.max(*known);
    }
    for pattern in withdrawn {
        latest.remove(&pattern.to_string());
    }
    let after = latest.len();
    ensure!(
        is_daily
            || was_partial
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
    if feed.path().is_none() {
        feed_copy::save_progress(config, feed, &progress)?;
    }
    Ok(((now, after), progress))
}
