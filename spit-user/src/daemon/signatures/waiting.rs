//! The calls that wait for a certificate to be downloaded.

use std::net::SocketAddr;
use std::time::Duration;

use spit_common::time::Time;
use spit_shaken::Url;

use crate::api::verdicts::Asked;
use crate::daemon::slow_path::Reassembled;

/// With the daemon's poll, no call then waits for 200 ms.
const PATIENCE: Duration = Duration::from_millis(150);
const LONGEST_DOWNLOAD: Duration = Duration::from_secs(10);
const MOST: usize = 1024;

pub enum Waiter {
    Held(Box<Reassembled>),
    Question(Asked),
    /// It has gone on, and its signature is checked afterwards as of the time when it came.
    Passed(Vec<u8>, SocketAddr),
}

#[derive(Default)]
pub struct Waiting {
    /// Each with its URL, and since when it waits.
    all: Vec<(Url, Time, Waiter)>,
    /// The daemon is stopping.
    pub is_closed: bool,
}

impl Waiting {
    pub const fn has_room(&self) -> bool {
        self.all.len() < MOST && !self.is_closed
    }

    /// Whether a call that came at `since` may still be kept from its callee.
    pub fn may_wait(&self, since: Time, now: Time) -> bool {
        self.has_room() && now.since(since) < PATIENCE
    }

    /// Whether one that has gone on may still be checked.
    pub fn may_follow(&self, since: Time, now: Time) -> bool {
        self.has_room() && now.since(since) < LONGEST_DOWNLOAD
    }

    pub fn add(&mut self, url: Url, since: Time, waiter: Waiter) {
        self.all.push((url, since, waiter));
    }

    /// Takes out those that have waited long enough, and those whose download has ended.
    pub fn take_due(&mut self, ended: Option<&str>, now: Time) -> Vec<(Time, Waiter)> {
        let is_due = |(url, since, waiter): &mut (Url, Time, Waiter)| {
            let most =
                if matches!(waiter, Waiter::Passed(..)) { LONGEST_DOWNLOAD } else { PATIENCE };
            ended == Some(url.as_str()) || now.since(*since) >= most
        };
        self.all.extract_if(.., is_due).map(|(_, since, waiter)| (since, waiter)).collect()
    }
}
