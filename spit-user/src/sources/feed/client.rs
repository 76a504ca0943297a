//! Asks a feed's server for one file, and no faster than is polite.

use crate::config::Feed;
use crate::sources::https;
use anyhow::{Result, bail, ensure};
use std::io::{ErrorKind, Read};
use std::time::{Duration, Instant};
use ureq::Agent;

const MAX_BYTES: u64 = 128 << 20;
const ONE_REQUEST: Duration = Duration::from_mins(2);
const WHOLE_FEED: Duration = Duration::from_mins(30);
/// The least time between two requests.
const PACE: Duration = Duration::from_millis(250);
/// The wait at a rate limit doubles from the first to the second. APIBAN gives five pages in two minutes.
const WAITS: [Duration; 2] = [Duration::from_secs(5), Duration::from_mins(2)];

/// The server has said that it is asked too often, and perhaps how long to stay away.
#[derive(Debug)]
pub struct RateLimited(pub Option<Duration>);

impl std::fmt::Display for RateLimited {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("its server has been asked too often (429 Too Many Requests)")
    }
}

impl std::error::Error for RateLimited {}

pub struct Client<'a> {
    feed: &'a Feed,
    agent: Option<Agent>,
    deadline: Instant,
    next_request: Instant,
}

pub fn limited(source: impl Read) -> Result<Vec<u8>> {
    https::limited(source, MAX_BYTES)
}

/// Lines end in a line feed. Gzip, JSON and XML have ends of their own, which their readers check.
fn shows_its_end(body: &[u8]) -> bool {
    let is_closed = body.starts_with(&[0x1f, 0x8b])
        || matches!(body.trim_ascii_start().first(), Some(b'{' | b'[' | b'<'));
    is_closed || body.ends_with(b"\n") || body.ends_with(b"\n\0")
}

impl<'a> Client<'a> {
    pub fn new(feed: &'a Feed) -> Self {
        Self {
            feed,
            agent: None,
            deadline: Instant::now() + WHOLE_FEED,
            next_request: Instant::now(),
        }
    }

    /// `None` if there is no such file, or no further page. `fill` completes the feed's URL.
    pub fn get(&mut self, fill: impl Fn(&str) -> String) -> Result<Option<Vec<u8>>> {
        let feed: &Feed = self.feed;
        if let Some(path) = feed.path() {
            return match std::fs::File::open(fill(&path.to_string_lossy())) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                file => limited(file?).map(Some),
            };
        }
        ensure!(
            self.next_request.max(Instant::now()) < self.deadline,
            "it took longer than {} minutes",
            WHOLE_FEED.as_secs() / 60
        );
        std::thread::sleep(self.next_request.saturating_duration_since(Instant::now()));
        self.next_request = Instant::now() + PACE;
        let url: String = fill(&feed.url).replace("{key}", feed.key.as_deref().unwrap_or_default());
        let mut request = self
            .agent
            .get_or_insert_with(|| https::client_for(&url, ONE_REQUEST).build().into())
            .get(&url);
        if let Some(key) = feed.key.as_ref().filter(|_| !feed.url.contains("{key}")) {
            request = request.header("Authorization", format!("Bearer {key}"));
        }
        let response = request.call().map_err(https::without_url)?;
        let (status, wait) = (response.status(), https::retry_after(&response));
        let has_length = ["Content-Length", "Transfer-Encoding"]
            .iter()
            .any(|name| response.headers().contains_key(*name));
        let body: Vec<u8> = limited(response.into_body().into_reader())?;
        let says = |words: &str| {
            body.len() < 200 && String::from_utf8_lossy(&body).to_lowercase().contains(words)
        };
        match status.as_u16() {
            200 | 400 if says("no new bans") => Ok(None),
            // APIBAN says so with several statuses.
            status if status == 429 || says("rate limit exceeded") => bail!(RateLimited(wait)),
            200 if !has_length && !shows_its_end(&body) => {
                bail!("it was cut short: it came with no length, and ends in the middle of a line")
            }
            200 => Ok(Some(body)),
            404 => Ok(None),
            _ => bail!("its server said {status}"),
        }
    }

    /// The same for one of many files. It waits out a short rate limit.
    pub fn get_part(&mut self, placeholder: &str, value: &str) -> Result<Option<Vec<u8>>> {
        let mut pause: Duration = WAITS[0];
        loop {
            let got = self.get(|url| url.replace(placeholder, value));
            let limit = got.as_ref().err().and_then(anyhow::Error::downcast_ref::<RateLimited>);
            match limit.map(|RateLimited(wait)| wait.unwrap_or(pause)) {
                Some(wait) if wait < WHOLE_FEED => {
                    self.next_request = Instant::now() + wait.max(PACE)
                }
                _ => return got,
            }
            pause = WAITS[1].min(2 * pause);
        }
    }
}
