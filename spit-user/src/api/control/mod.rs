//! The control socket. A request is one line of JSON, and so is its reply.

pub mod client;
pub mod replies;
pub mod server;

use crate::model::lists::{Assignment, Draft, List};
use crate::model::token::Role;
use anyhow::{Context, Result};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spit_common::time::Time;
use std::time::Duration;

/// A longer request is refused. A list is sent in parts.
pub const MAX_REQUEST: u64 = 4 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Top {
        count: usize,
    },
    Overview,
    Explain(ExplainQuery),
    /// Replies with each log event since then, and with `follow` goes on until the client leaves.
    Events {
        since: Option<Time>,
        follow: bool,
    },
    Calls(CallQuery),
    /// The latest first.
    CallPage(CallQuery, Paging),
    Summary {
        since: Time,
    },
    /// What the lists say of each of these callers.
    Standings(Vec<String>),
    /// The entries that say just this.
    Entries {
        list: List,
        identity: String,
    },
    Reports(Paging),
    Tokens,
    AddToken {
        name: String,
        role: Role,
    },
    RemoveToken {
        name: String,
    },
    Traffic(TrafficQuery),
    /// Lifts what an alert has brought on a customer.
    Resume {
        name: String,
    },
    /// Reads the config again, as SIGHUP does, and replies with the status.
    Reload,
    /// Entries for the next `Add` on this connection.
    Stage(Vec<Draft>),
    Add(Addition),
    Remove {
        list: List,
        identity: String,
    },
    Report {
        caller: String,
        callee: Option<String>,
        undo: bool,
    },
    Assign(Assignment),
    /// A page of the subscribers that have been given a policy.
    Assignments(Paging),
    /// The callers that each callee has accepted for good.
    Accepted,
    Accept {
        callee: String,
        caller: String,
        accepted: bool,
    },
    List(ListQuery),
}

impl Request {
    pub const fn is_change(&self) -> bool {
        matches!(
            self,
            Self::Add(_)
                | Self::Remove { .. }
                | Self::Report { .. }
                | Self::Accept { .. }
                | Self::Assign(_)
                | Self::AddToken { .. }
                | Self::RemoveToken { .. }
                | Self::Reload
        )
    }
}

/// One part of a long answer.
#[derive(Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Paging {
    /// The `next` of the page before.
    pub after: Option<String>,
    pub limit: usize,
}

impl Default for Paging {
    fn default() -> Self {
        Self { after: None, limit: 5000 }
    }
}

impl Paging {
    pub const BAD_CURSOR: &str = "after must be the next of an earlier page";

    /// The `next` of a page that ends at this key. It can stand in a URL as it is.
    pub fn cursor(key: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(key)
    }

    /// The key at which the page before ended.
    pub fn key(&self) -> Result<Option<String>> {
        let read =
            |cursor: &String| String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(cursor).ok()?).ok();
        self.after.as_ref().map(|cursor| read(cursor).context(Self::BAD_CURSOR)).transpose()
    }

    /// Leaves this page of what is held whole anyway, and gives the `next`.
    pub fn cut<T>(&self, all: &mut Vec<T>) -> Result<Option<String>> {
        let start: usize =
            self.after.as_deref().map_or(Ok(0), str::parse).ok().context(Self::BAD_CURSOR)?;
        all.drain(..start.min(all.len()));
        let next: Option<String> =
            (all.len() > self.limit).then(|| (start + self.limit).to_string());
        all.truncate(self.limit);
        Ok(next)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListQuery {
    pub list: List,
    /// Only the entries that have this in their identity or their reason.
    #[serde(default)]
    pub search: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct CallQuery {
    pub since: Time,
    /// A caller, a prefix of callers, a callee or an address.
    pub party: Option<String>,
    pub count: usize,
    #[serde(default)]
    pub until: Option<Time>,
    #[serde(default)]
    pub to: Option<String>,
    #[serde(default)]
    pub call_id: Option<String>,
    /// A party, a part of one, or a part of a name on the allowlist.
    #[serde(default)]
    pub search: Option<String>,
    #[serde(default)]
    pub kept_away: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TrafficQuery {
    pub name: Option<String>,
    pub since: Time,
    pub paging: Option<Paging>,
}

impl CallQuery {
    /// The most calls that one answer has.
    pub const MOST: usize = 100_000;
}

#[derive(Debug, Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct ExplainQuery {
    /// A number, a prefix, a SIP address, a domain or an IP address
    #[serde(alias = "caller")]
    pub identity: String,
    /// Whom it rings [default: anyone]
    #[arg(long, value_name = "CALLEE")]
    #[serde(default)]
    pub to: Option<String>,
    /// The IP address that it rings from [default: those where it is known]
    #[arg(long, value_name = "ADDRESS")]
    #[serde(default)]
    pub from: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Addition {
    pub list: List,
    #[serde(skip)]
    pub drafts: Vec<Draft>,
    /// These three are for the drafts that have none of their own.
    pub lasting: Option<Duration>,
    pub reason: String,
    pub origin: String,
    /// An import never cuts short an entry that is already there.
    pub is_import: bool,
    pub force: bool,
    pub dry_run: bool,
    #[serde(default)]
    pub skip_bad_rows: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply<T = Value> {
    Ok(T),
    Error(String),
}
