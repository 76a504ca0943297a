//! The table `[web]`, and the tables `[[webhook]]`.

use super::values::one_or_many;
use crate::model::log_event::EventKind;
use anyhow::{Context, Result, ensure};
use jiff::civil;
use serde::Deserialize;
use serde::de::IntoDeserializer;
use std::net::IpAddr;
use std::path::PathBuf;
use ureq::http::Uri;

const MAX_WEBHOOKS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Web {
    /// Whether even looking needs a token.
    pub login: bool,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

/// What a webhook can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Topic {
    Event(EventKind),
    Summary,
}

impl TryFrom<String> for Topic {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if name == "summary" {
            return Ok(Self::Summary);
        }
        EventKind::deserialize(name.into_deserializer())
            .map(Self::Event)
            .map_err(|error: serde::de::value::Error| format!("{error}, or `summary`"))
    }
}

/// Its URL may be a secret, as Slack's is, so only its host is ever shown.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Webhook {
    pub url: String,
    /// With none, it gets every event that is not about one call.
    #[serde(default, deserialize_with = "one_or_many")]
    pub kinds: Vec<Topic>,
    pub key: Option<String>,
    /// In the machine's own time zone.
    #[serde(default = "morning")]
    pub summary_at: civil::Time,
}

const fn morning() -> civil::Time {
    civil::time(8, 0, 0, 0)
}

/// The host of an HTTP or HTTPS URL.
fn host_of(url: &str) -> Option<String> {
    let uri: Uri = url.parse().ok()?;
    uri.host().filter(|_| matches!(uri.scheme_str(), Some("http" | "https"))).map(str::to_owned)
}

pub fn is_on_loopback(url: &str) -> bool {
    host_of(url).is_some_and(|host| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
    })
}

impl Webhook {
    pub fn host(&self) -> String {
        host_of(&self.url).unwrap_or_default()
    }

    pub fn wants(&self, topic: Topic) -> bool {
        let is_default: bool = matches!(topic, Topic::Event(kind) if !kind.is_call());
        self.kinds.contains(&topic) || self.kinds.is_empty() && is_default
    }

    pub fn is_unencrypted(&self) -> bool {
        self.url.starts_with("http:") && !is_on_loopback(&self.url)
    }
}

pub fn check(web: &Web, webhooks: &[Webhook]) -> Result<()> {
    ensure!(
        web.certificate.is_some() == web.key.is_some(),
        "[web] needs both certificate and key, or neither"
    );
    ensure!(webhooks.len() <= MAX_WEBHOOKS, "there are more than {MAX_WEBHOOKS} webhooks");
    for (number, webhook) in (1..).zip(webhooks) {
        host_of(&webhook.url).with_context(|| {
            format!("webhook {number}: url is no URL that begins with https:// or http://")
        })?;
        ensure!(webhook.key.as_deref() != Some(""), "webhook {number}: key is empty");
    }
    Ok(())
}
