//! Fetches a feed: one file, a file for each day, or page after page.

use super::{Dated, read};
use crate::config::Feed;
use crate::model::naming::Reader;
use crate::sources::https;
use crate::sources::list_file::MAX_ENTRIES;
use crate::text::input::Input;
use crate::text::timestamp;
use anyhow::{Context, Result, anyhow, bail, ensure};
use spit_common::time::Time;
use std::io::{Cursor, ErrorKind, Read};
use std::time::{Duration, Instant};
use ureq::Agent;

const MAX_BYTES: u64 = 128 << 20;
const ONE_REQUEST: Duration = Duration::from_mins(2);
/// APIBAN gives five pages in two minutes.
const WHOLE_FEED: Duration = Duration::from_mins(30);
const RATE_LIMIT: Duration = Duration::from_mins(2);
const DAY: Duration = Duration::from_hours(24);
const FIRST_DAYS: u32 = 60;
/// The FTC publishes nothing on weekends and holidays, and sometimes a day late.
const LATE_DAYS: u32 = 6;
/// APIBAN's clients begin with this id.
const FIRST_ID: &str = "100";

struct Client<'a> {
    feed: &'a Feed,
    agent: Option<Agent>,
    deadline: Instant,
}

fn agent(is_tls: bool) -> Agent {
    https::client(https::authorities(&[]), ONE_REQUEST).https_only(is_tls).build().into()
}

fn limited(source: impl Read) -> Result<Vec<u8>> {
    https::limited(source, MAX_BYTES)
}

/// Lines end in a line feed. Gzip, JSON and XML have ends of their own, which their readers check.
fn shows_its_end(body: &[u8]) -> bool {
    let is_closed = body.starts_with(&[0x1f, 0x8b])
        || matches!(body.trim_ascii_start().first(), Some(b'{' | b'[' | b'<'));
    is_closed || body.ends_with(b"\n") || body.ends_with(b"\n\0")
}

impl Client<'_> {
    /// `None` if there is no such file, or no further page. `part` is a placeholder and its value.
    fn get(&mut self, part: Option<(&str, &str)>) -> Result<Option<Vec<u8>>> {
        let feed = self.feed;
        let filled = |text: &str| {
            part.map_or_else(
                || text.to_owned(),
                |(placeholder, value)| text.replace(placeholder, value),
            )
        };
        if let Some(path) = feed.path() {
            return match std::fs::File::open(filled(&path.to_string_lossy())) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                file => limited(file?).map(Some),
            };
        }
        let url = filled(&feed.url).replace("{key}", feed.key.as_deref().unwrap_or_default());
        let agent = self.agent.get_or_insert_with(|| agent(url.starts_with("https:")));
        loop {
            ensure!(
                Instant::now() < self.deadline,
                "it took longer than {} minutes",
                WHOLE_FEED.as_secs() / 60
            );
            let mut request = agent.get(&url);
            if let Some(key) = feed.key.as_ref().filter(|_| !feed.url.contains("{key}")) {
                request = request.header("Authorization", format!("Bearer {key}"));
            }
            // Other errors may quote the URL, and with it the key.
            let response = request.call().map_err(|error| match error {
                ureq::Error::Io(_)
                | ureq::Error::Timeout(_)
                | ureq::Error::HostNotFound
                | ureq::Error::Rustls(_) => anyhow!("{error}"),
                _ => anyhow!("its URL, its server's reply or a redirection is not valid"),
            })?;
            let status = response.status();
            let wait = response
                .headers()
                .get("Retry-After")
                .and_then(|seconds| seconds.to_str().ok()?.parse().ok());
            let has_length = ["Content-Length", "Transfer-Encoding"]
                .iter()
                .any(|name| response.headers().contains_key(*name));
            let body = limited(response.into_body().into_reader())?;
            match status.as_u16() {
                200 | 400
                    if body.len() < 200
                        && memchr::memmem::find(&body, b"no new bans").is_some() =>
                {
                    return Ok(None);
                }
                200 if !has_length && !shows_its_end(&body) => {
                    bail!(
                        "it was cut short: it came with no length, and ends in the middle of a line"
                    )
                }
                200 => return Ok(Some(body)),
                404 => return Ok(None),
                429 if part.is_some() => {
                    std::thread::sleep(
                        wait.map_or(RATE_LIMIT, Duration::from_secs)
                            .clamp(Duration::from_secs(1), RATE_LIMIT),
                    );
                }
                _ => bail!("its server said {status}"),
            }
        }
    }

    fn entries(&self, bytes: Vec<u8>, reader: &mut Reader) -> Result<Vec<Dated>> {
        let mut input = Input::new(&self.feed.name, Cursor::new(bytes))?;
        // It may have been compressed.
        input = Input::new(&self.feed.name, Cursor::new(limited(input.bytes)?))?;
        read(input, self.feed.kind, reader)
    }
}

/// Of a feed with a file for each day, it gives only the days since about `last`.
pub fn download(
    feed: &Feed,
    last: Option<Time>,
    reader: &mut Reader,
    now: Time,
) -> Result<Vec<Dated>> {
    let mut client = Client { feed, agent: None, deadline: Instant::now() + WHOLE_FEED };
    let mut all: Vec<Dated> = Vec::new();
    let mut add = |more: Vec<Dated>| {
        all.extend(more);
        ensure!(all.len() <= MAX_ENTRIES, "it has more than {MAX_ENTRIES} entries");
        Ok(())
    };
    if feed.url.contains("{date}") {
        let missed = |last: Time| now.since(last).div_duration_f32(DAY) as u32 + LATE_DAYS;
        for day in (0..last.map_or(FIRST_DAYS, missed).min(FIRST_DAYS)).map(|ago| now - DAY * ago) {
            if let Some(bytes) =
                client.get(Some(("{date}", &timestamp(day).strftime("%F").to_string())))?
            {
                let entries = client.entries(bytes, reader)?.into_iter();
                add(entries.map(|(pattern, date)| (pattern, date.or(Some(day)))).collect())?;
            }
        }
    } else if feed.url.contains("{id}") {
        let mut id = FIRST_ID.to_owned();
        while let Some(bytes) = client.get(Some(("{id}", &id)))? {
            let page: serde_json::Value =
                serde_json::from_slice(&bytes).context("a page is not JSON")?;
            let is_next =
                |next: &&str| *next != id && next.bytes().all(|byte| byte.is_ascii_digit());
            id = page["ID"].as_str().filter(is_next).context("a page names no next ID")?.to_owned();
            add(client.entries(bytes, reader)?)?;
        }
    } else {
        let bytes = client.get(None)?.context("there is no such file")?;
        add(client.entries(bytes, reader)?)?;
    }
    ensure!(!all.is_empty() || feed.is_own_file(), "it has no entries");
    Ok(all)
}
