//! The tables `[[feed]]`.

use super::values::Length;
use anyhow::{Context, Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::Duration;

const MAX_FEEDS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum FeedKind {
    Block,
    Allow,
    Suspect,
    Complaints,
    DoNotOriginate,
}

/// Its URL may hold a key, so a feed is only ever shown by its name.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Feed {
    pub name: String,
    pub url: String,
    pub kind: FeedKind,
    #[serde(default = "daily")]
    pub every: Length,
    /// Takes the place of `{key}` in the URL, or else is sent as a bearer token.
    pub key: Option<String>,
}

const fn daily() -> Length {
    Length(Duration::from_hours(24))
}

impl Feed {
    pub fn of_complaints(path: &Path) -> Self {
        let url = path.to_string_lossy().into_owned();
        Self { name: url.clone(), url, kind: FeedKind::Complaints, every: daily(), key: None }
    }

    /// Whether it is one of the files of `complaints`.
    pub fn is_own_file(&self) -> bool {
        self.name == self.url
    }

    /// If it is a file.
    pub fn path(&self) -> Option<&Path> {
        let bare = (!self.url.contains("://")).then_some(self.url.as_str());
        self.url.strip_prefix("file://").or(bare).map(Path::new)
    }

    fn check(&self) -> Result<()> {
        ensure!(
            self.path().is_some()
                || self.url.starts_with("https://")
                || super::is_on_loopback(&self.url),
            "url must be a file or begin with https://, since anyone on the way could change a plain download"
        );
        ensure!(
            self.key.is_some() || !self.url.contains("{key}"),
            "url has {{key}}, and there is no key"
        );
        ensure!(
            self.kind == FeedKind::Complaints || !self.url.contains("{date}"),
            "only a feed of complaints may have {{date}} in its url"
        );
        Ok(())
    }
}

pub fn check(feeds: &[Feed]) -> Result<()> {
    ensure!(feeds.len() <= MAX_FEEDS, "there are more than {MAX_FEEDS} feeds");
    for (place, feed) in feeds.iter().enumerate() {
        let (name, is_plain) =
            (&feed.name, |mark: char| mark.is_alphanumeric() || "-_. ".contains(mark));
        ensure!(
            (1..=64).contains(&name.len()) && name.chars().all(is_plain),
            "a feed's name has 1 to 64 letters, digits, dots, dashes and spaces"
        );
        ensure!(
            feeds[..place].iter().all(|other| other.name != *name),
            "two feeds are named {name}"
        );
        feed.check().with_context(|| format!("the feed {name}"))?;
    }
    Ok(())
}
