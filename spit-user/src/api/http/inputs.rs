//! What each operation takes, and the daemon's request that it stands for. The comments on the fields are
//! those of the API's description.

use crate::api::control::{Addition, CallQuery, ListQuery, Paging, Request, TrafficQuery};
use crate::config::{length, since};
use crate::model::lists::{Assignment, Draft, List};
use crate::model::scope::Parts;
use crate::model::token::Token;
use crate::text::dates::Dates;
use crate::text::{time_of, timestamp};
use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use spit_common::time::Time;

/// The most items on a page.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "u16")]
#[schemars(inline, extend("minimum" = 1, "maximum" = 1000, "default" = 100))]
struct Limit(u16);

impl TryFrom<u16> for Limit {
    type Error = &'static str;

    fn try_from(limit: u16) -> Result<Self, Self::Error> {
        (1..=1000).contains(&limit).then_some(Self(limit)).ok_or("limit is from 1 to 1000")
    }
}

fn paging(after: Option<String>, limit: Option<Limit>) -> Paging {
    Paging { after, limit: limit.map_or(100, |limit| limit.0.into()) }
}

fn time(key: &str, text: Option<&str>) -> Result<Option<Time>> {
    text.map(since).transpose().context(key.to_owned())
}

fn last_day_unless(text: Option<&str>) -> Result<Time> {
    since(text.unwrap_or("1d")).context("since")
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Part {
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<Limit>,
}

impl Part {
    pub fn paging(self) -> Paging {
        paging(self.after, self.limit)
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// A time ago such as `2h`, or a date. The default is `1d`.
    since: Option<String>,
}

impl Period {
    pub fn summary(self) -> Result<Request> {
        Ok(Request::Summary { since: last_day_unless(self.since.as_deref())? })
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CallSearch {
    /// From or to this number, or from this prefix, domain, signer, IP address or range.
    party: Option<String>,
    /// Where `party` is not given: a party, some of its digits, or a part of its name on the allowlist.
    search: Option<String>,
    /// To this number, prefix or SIP address.
    to: Option<String>,
    call_id: Option<String>,
    /// A time ago such as `2h`, or a date.
    since: Option<String>,
    /// A time ago such as `2h`, or a date.
    until: Option<String>,
    /// Only the calls that spit stopped, diverted or left at a challenge.
    #[serde(default)]
    kept_away: bool,
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<Limit>,
}

impl CallSearch {
    pub fn request(self) -> Result<Request> {
        let Self { party, search, to, call_id, since, until, kept_away, after, limit } = self;
        let (since, until) = (
            time("since", since.as_deref())?.unwrap_or(Time::NEVER),
            time("until", until.as_deref())?,
        );
        let query = CallQuery { since, until, party, search, to, call_id, kept_away, count: 0 };
        Ok(Request::CallPage(query, paging(after, limit)))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TrafficSearch {
    /// One customer, trunk or signer, whose calls are then given hour by hour too.
    name: Option<String>,
    /// A time ago such as `7d`, or a date. The default is `1d`.
    since: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<Limit>,
}

impl TrafficSearch {
    pub fn request(self) -> Result<Request> {
        let Self { name, since, after, limit } = self;
        Ok(Request::Traffic(TrafficQuery {
            name,
            since: last_day_unless(since.as_deref())?,
            paging: Some(paging(after, limit)),
        }))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListSearch {
    /// Only the entries that have this in their identity or their reason.
    search: Option<String>,
    /// The `next` of the page before. A page may be short and still have a `next`.
    after: Option<String>,
    limit: Option<Limit>,
}

impl ListSearch {
    pub fn request(self, list: List) -> Result<Request> {
        Ok(Request::List(ListQuery {
            list,
            search: self.search,
            paging: paging(self.after, self.limit),
        }))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewEntry {
    /// A number, a prefix such as `+1900*`, a SIP address, a domain, a signer or an address range.
    #[schemars(example = &"+13125550199")]
    identity: String,
    /// Why, or on the allowlist the caller's name.
    reason: Option<String>,
    /// A date such as `2030-01-01T00:00:00Z`, or a length such as `7d`. Without it, the entry is for good.
    expires: Option<String>,
    /// Only for calls to this number or SIP address.
    to: Option<String>,
    /// Only for calls from this trunk, customer or address range.
    from: Option<String>,
    /// Take an entry that covers a trunk, or a number that is too short or too long for its country.
    #[serde(default)]
    force: bool,
}

impl NewEntry {
    pub fn request(self, list: List, token: &Token) -> Result<Request> {
        let Self { identity, reason, expires, to, from, force } = self;
        let now: Time = time_of(Timestamp::now());
        let end = |text: String| {
            let end =
                length(&text).map(|length| now + length).or_else(|_| Dates::default().read(&text));
            let end: Time = end.ok().context(
                "expires is not a length such as 7d, or a date such as 2030-01-01T00:00:00Z",
            )?;
            ensure!(end > now, "expires is in the past");
            Ok(timestamp(end))
        };
        let identity: String = EntryName { identity, to, from }.text();
        Ok(Request::Add(Addition {
            list,
            drafts: vec![Draft {
                identity,
                expires: expires.map(end).transpose()?,
                ..Draft::default()
            }],
            lasting: None,
            reason: reason.unwrap_or_default(),
            origin: format!("token {}", token.name),
            is_import: false,
            force,
            dry_run: false,
            skip_bad_rows: false,
        }))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EntryName {
    /// As it is listed. A `+` is written `%2B`.
    #[schemars(example = &"+13125550199")]
    pub identity: String,
    /// The callee that the entry holds for, if it has one.
    pub to: Option<String>,
    /// The source that the entry holds from, if it has one.
    pub from: Option<String>,
}

impl EntryName {
    pub fn text(&self) -> String {
        Parts { entry: &self.identity, to: self.to.as_deref(), from: self.from.as_deref() }
            .to_string()
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReportName {
    /// The caller's number or SIP address.
    #[schemars(example = &"+13125550199")]
    caller: String,
    /// The subscriber who was rung. A removal without one takes back every report on the caller.
    callee: Option<String>,
}

impl ReportName {
    pub fn request(self, undo: bool) -> Result<Request> {
        Ok(Request::Report { caller: self.caller, callee: self.callee, undo })
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAssignment {
    /// The subscriber's number or SIP address, as callers dial it.
    callee: String,
    /// The name of one of the config's policies.
    policy: String,
}

impl NewAssignment {
    pub fn request(self) -> Result<Request> {
        Ok(Request::Assign(Assignment { callee: self.callee, policy: Some(self.policy) }))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Subscriber {
    /// Its number or SIP address.
    pub callee: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CustomerName {
    /// The customer's name.
    pub name: String,
}
