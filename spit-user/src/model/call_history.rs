//! A call as the history keeps it, and what the history can be asked.

use ipnet::IpNet;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;

/// An incoming call, as it is listed.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PastCall {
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
}

#[derive(Clone, Debug)]
pub struct Search {
    pub since: Time,
    pub until: Time,
    pub party: Option<Party>,
    /// A name or a prefix.
    pub callee: Option<Party>,
    pub call_id: Option<String>,
    /// The latest so many.
    pub count: usize,
}
