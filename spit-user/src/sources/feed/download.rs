//! Fetches a feed: one file, a file for each day, or page after page. It keeps what is good of a download.

use super::client::{Client, RateLimited, limited};
use super::{Dated, read};
use crate::config::Feed;
use crate::model::feed_progress::FeedProgress;
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::sources::list_file::{MAX_ENTRIES, Rated};
use crate::text::input::Input;
use crate::text::timestamp;
use anyhow::{Context, Error, Result, ensure};
use jiff::civil::{Date, Weekday};
use jiff::tz::TimeZone;
use serde::Deserialize;
use spit_common::time::Time;
use std::io::Cursor;
use std::time::Duration;

const DAY: Duration = Duration::from_hours(24);
const FIRST_DAYS: u32 = 60;
/// The FTC publishes nothing on weekends and holidays, and sometimes a day late.
const LATE_DAYS: u32 = 6;
/// The two latest days are not yet missed.
const DUE_DAYS: u32 = 2;
/// No two months have more holidays.
const HOLIDAYS: usize = 5;
/// Each download tries so many of the older days again, and ends after so many failures in a row.
const RETRIED_DAYS: usize = 10;
const MOST_FAILURES: u32 = 3;
/// APIBAN's clients begin with this id.
const FIRST_ID: &str = "100";
/// In between, PhoneBlock is asked only for what has changed.
const WHOLE_EVERY: Duration = Duration::from_hours(90 * 24);

#[derive(Default)]
pub struct Download {
    pub entries: Vec<Dated>,
    /// Whether they add to the last copy, less what is `withdrawn`. Otherwise they replace it.
    pub is_update: bool,
    pub withdrawn: Vec<Pattern>,
}

#[derive(Deserialize)]
struct PhoneBlock {
    version: u64,
    numbers: Vec<Rated>,
}

struct Fetch<'a> {
    feed: &'a Feed,
    client: Client<'a>,
    reader: &'a mut Reader,
    progress: &'a mut FeedProgress,
    got: Download,
    now: Time,
}

fn is_weekday(date: Date) -> bool {
    !matches!(date.weekday(), Weekday::Saturday | Weekday::Sunday)
}

impl Fetch<'_> {
    /// `day` is for the entries that have no date of their own.
    fn add(&mut self, bytes: Vec<u8>, day: Option<Time>) -> Result<()> {
        let name: &str = &self.feed.name;
        // It may have been compressed.
        let unpacked: Vec<u8> = limited(Input::new(name, Cursor::new(bytes))?.bytes)?;
        let entries: Vec<Dated> =
            read(Input::new(name, Cursor::new(unpacked))?, self.feed.kind, self.reader)?;
        ensure!(
            self.got.entries.len() + entries.len() <= MAX_ENTRIES,
            "it has more than {MAX_ENTRIES} entries"
        );
        self.got.entries.extend(entries.into_iter().map(|(pattern, date)| (pattern, date.or(day))));
        Ok(())
    }

    /// The FTC names a file that it has published again `…_0`.
    fn day(&mut self, date: Date) -> Result<Option<Vec<u8>>> {
        match self.client.get_part("{date}", &date.to_string())? {
            None if is_weekday(date) => self.client.get_part("{date}", &format!("{date}_0")),
            file => Ok(file),
        }
    }

    /// `last` is when the copy was fetched, if there is one.
    fn days(&mut self, last: Option<Time>) -> Result<()> {
        let now: Time = self.now;
        let date = |ago: u32| TimeZone::UTC.to_datetime(timestamp(now - DAY * ago)).date();
        let FeedProgress { days, tries, .. } = &mut *self.progress;
        days.retain(|day| *day > date(FIRST_DAYS));
        tries.retain(|day, _| *day > date(FIRST_DAYS));
        let lacking = (0..FIRST_DAYS).filter(|ago| !days.contains(&date(*ago)));
        let (mut wanted, mut again): (Vec<u32>, Vec<u32>) =
            lacking.partition(|ago| *ago < LATE_DAYS || !tries.contains_key(&date(*ago)));
        again.retain(|ago| is_weekday(date(*ago)));
        again.sort_by_key(|ago| tries[&date(*ago)]);
        wanted.extend(again.into_iter().take(RETRIED_DAYS));
        let (mut fault, mut failures): (Option<Error>, u32) = (None, 0);
        for ago in wanted {
            let file = self.day(date(ago));
            failures = if file.is_ok() { 0 } else { failures + 1 };
            *self.progress.tries.entry(date(ago)).or_default() += 1;
            match file.and_then(|file| {
                file.map(|bytes| self.add(bytes, Some(now - DAY * ago))).transpose()
            }) {
                Ok(found) => self.progress.days.extend(found.map(|()| date(ago))),
                Err(error) => fault = Some(error.context(format!("the file of {}", date(ago)))),
            }
            if failures == MOST_FAILURES || fault.as_ref().is_some_and(Error::is::<RateLimited>) {
                break;
            }
        }
        if self.got.entries.is_empty()
            && let Some(fault) = fault.take_if(|_| last.is_none() || failures > 0)
        {
            return Err(fault);
        }
        let is_missing = |day: &Date| {
            is_weekday(*day) && !self.progress.days.contains(day) && self.feed.path().is_none()
        };
        let missing: Vec<String> = (DUE_DAYS..FIRST_DAYS)
            .map(date)
            .filter(is_missing)
            .map(|day| day.to_string())
            .collect();
        let too_many = (missing.len() > HOLIDAYS)
            .then(|| format!("its server has no file for {} weekdays", missing.len()));
        (self.progress.missing, self.progress.fault) =
            (missing, fault.map(|error| format!("{error:#}")).or(too_many));
        self.got.is_update = last.is_some();
        Ok(())
    }

    /// Gives the id of the next page, if this one was there.
    fn page(&mut self, id: &str) -> Result<Option<String>> {
        let Some(bytes) = self.client.get_part("{id}", id)? else { return Ok(None) };
        let page: serde_json::Value =
            serde_json::from_slice(&bytes).context("a page is not JSON")?;
        let is_next = |next: &&str| *next != id && next.bytes().all(|byte| byte.is_ascii_digit());
        let next: String =
            page["ID"].as_str().filter(is_next).context("a page names no next ID")?.to_owned();
        self.add(bytes, None).map(|()| Some(next))
    }

    /// A download that broke off is taken up where it did.
    fn pages(&mut self) -> Result<()> {
        let resumed: Option<String> = self.progress.next_page.take();
        self.got.is_update = resumed.is_some();
        let mut next: Option<String> = resumed.or(Some(FIRST_ID.to_owned()));
        while let Some(id) = next.take() {
            match self.page(&id) {
                Ok(following) => next = following,
                Err(error) if self.got.entries.is_empty() => return Err(error),
                Err(error) => {
                    self.progress.missing = vec![format!("the pages from {id} on")];
                    (self.progress.fault, self.progress.next_page) =
                        (Some(format!("{error:#}")), Some(id));
                    self.got.is_update = true;
                }
            }
        }
        Ok(())
    }

    fn file(&mut self) -> Result<()> {
        let can_ask = self.feed.path().is_none() && !self.feed.url.contains("since=");
        let known = self
            .progress
            .version
            .filter(|(_, whole)| can_ask && self.now.since(*whole) < WHOLE_EVERY);
        let fill = |url: &str| match known {
            Some((version, _)) => {
                format!("{url}{}since={version}", if url.contains('?') { '&' } else { '?' })
            }
            None => url.to_owned(),
        };
        let bytes: Vec<u8> = self.client.get(fill)?.context("there is no such file")?;
        let reply: Option<PhoneBlock> = serde_json::from_slice(&bytes).ok();
        self.progress.version =
            reply.as_ref().map(|reply| (reply.version, known.map_or(self.now, |(_, whole)| whole)));
        if let Some(PhoneBlock { numbers, .. }) = reply.filter(|_| known.is_some()) {
            let gone = numbers.iter().filter(|number| !number.is_spam());
            self.got.withdrawn =
                gone.filter_map(|number| Pattern::parse(&number.phone, self.reader).ok()).collect();
            self.got.is_update = true;
        }
        self.add(bytes, None)
    }
}

/// `last` is when the copy was fetched, if there is one. `progress` holds only once the download is stored.
pub fn download(
    feed: &Feed,
    last: Option<Time>,
    progress: &mut FeedProgress,
    reader: &mut Reader,
    now: Time,
) -> Result<Download> {
    if last.is_none() {
        *progress = FeedProgress::default();
    }
    (progress.missing, progress.fault) = (Vec::new(), None);
    let mut fetch =
        Fetch { feed, client: Client::new(feed), reader, progress, got: Download::default(), now };
    if feed.url.contains("{date}") {
        fetch.days(last)?;
    } else if feed.url.contains("{id}") {
        fetch.pages()?;
    } else {
        fetch.file()?;
    }
    ensure!(
        !fetch.got.entries.is_empty() || fetch.got.is_update || feed.is_own_file(),
        "it has no entries"
    );
    Ok(fetch.got)
}
