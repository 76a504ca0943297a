//! The last good copy of each feed, so that a restart needs no network, and how far its downloads have come.

use super::replace;
use crate::config::{Config, Feed};
use crate::model::feed_progress::FeedProgress;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use spit_common::time::Time;
use std::io::ErrorKind;
use std::path::PathBuf;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct FeedCopy {
    pub fetched: Time,
    /// Each as it is shown, with when it was complained of.
    pub entries: Vec<(String, Option<Time>)>,
}

/// A copy belongs to one URL and one kind. The name holds only a checksum of them.
pub fn path(config: &Config, feed: &Feed) -> PathBuf {
    let mut sum = flate2::Crc::new();
    sum.update(format!("{:?} {}", feed.kind, feed.url).as_bytes());
    let name: &str = if feed.is_own_file() { "complaints" } else { &feed.name };
    config.state_dir.join(format!("feed-{name}-{:08x}", sum.sum()))
}

impl FeedCopy {
    pub fn load(config: &Config, feed: &Feed) -> Result<Option<Self>> {
        let path = path(config, feed);
        let read = || {
            let bytes = match std::fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                bytes => bytes?,
            };
            let (format, rest) = postcard::take_from_bytes::<u32>(&bytes)?;
            ensure!(
                format == FORMAT,
                "it has format {format}, and this spit reads format {FORMAT}"
            );
            Ok(Some(postcard::from_bytes(rest)?))
        };
        read().with_context(|| {
            format!("cannot read {}: delete it to fetch the feed anew", path.display())
        })
    }

    pub fn save(&self, config: &Config, feed: &Feed) -> Result<()> {
        replace(&path(config, feed), |file| {
            Ok(file.write_all(&postcard::to_stdvec(&(FORMAT, self))?)?)
        })
    }
}

fn progress_path(config: &Config, feed: &Feed) -> PathBuf {
    path(config, feed).with_added_extension("progress")
}

/// One that is missing or cannot be read costs only a whole download.
pub fn progress(config: &Config, feed: &Feed) -> FeedProgress {
    let read = || {
        serde_json::from_slice::<(u32, FeedProgress)>(
            &std::fs::read(progress_path(config, feed)).ok()?,
        )
        .ok()
    };
    read().filter(|(format, _)| *format == FORMAT).unwrap_or_default().1
}

pub fn save_progress(config: &Config, feed: &Feed, progress: &FeedProgress) -> Result<()> {
    replace(&progress_path(config, feed), |file| {
        Ok(serde_json::to_writer(file, &(FORMAT, progress))?)
    })
}
