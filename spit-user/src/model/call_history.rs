//! A call as the history keeps it, and what the history can be asked.

use crate::text::dates::Rfc3339;
use ipnet::IpNet;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;

/// These stand before the reason of a call that would have been stopped, and of one that was marked.
pub const OBSERVED: &str = "would have been stopped: ";
pub const MARKED: &str = "marked as spam: ";

/// Where a call is in the history: its start in nanoseconds, and its row.
pub type Place = (i64, i64);

/// An incoming call, as it is listed.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PastCall {
    #[schemars(with = "Rfc3339")]
    pub time: Timestamp,
    pub caller: String,
    pub callee: String,
    pub source: Option<String>,
    /// `stopped`, `diverted` or `challenged` if spit took it, and otherwise what the gateway made of it.
    pub outcome: String,
    pub reason: String,
    /// How long it lasted once it was answered.
    pub seconds: Option<u64>,
    pub call_id: Option<String>,
    pub trunk: Option<String>,
    pub customer: Option<String>,
    /// `A`, `B`, `C` or `failed`.
    pub attestation: Option<String>,
    pub signer: Option<String>,
    pub origid: Option<String>,
    /// More than one if the row stands for a flood.
    pub count: u64,
    #[serde(skip)]
    pub place: Place,
}

/// Whom or where a call must be from or to.
#[derive(Clone, Debug)]
pub enum Party {
    /// A caller or a callee, with the desks behind it.
    Name(String),
    /// Callers whose number begins so.
    Prefix(String),
    /// Callers in a domain and its subdomains.
    Domain(String),
    Source(IpNet),
    Signer(spit_detect::traffic::Signed),
    /// Callers and callees that have this text in them, and these other callers.
    Containing(String, Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Search {
    pub since: Time,
    pub until: Time,
    pub party: Option<Party>,
    /// A name or a prefix.
    pub callee: Option<Party>,
    pub call_id: Option<String>,
    /// Only those that spit stopped, diverted or left at a challenge.
    pub kept_away: bool,
    pub before: Option<Place>,
    /// The latest so many.
    pub count: usize,
}

/// The calls of some time, counted.
#[derive(Debug)]
pub struct Tally {
    /// By outcome, and by reason where spit did something.
    pub outcomes: Vec<(String, String, u64)>,
    /// The few that were kept away most often.
    pub callers: Vec<(String, u64)>,
}
