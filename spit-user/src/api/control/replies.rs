//! What the daemon reports. With `--json` these are printed as they are.

use crate::config::{FeedKind, Strangers, SuspectAction};
use crate::dataplane::kernel::Mode;
use crate::dataplane::maps::TableUse;
use crate::health::Finding;
use crate::health::coverage::Coverage;
use crate::model::call_history::PastCall;
use crate::model::lists::{Assignment, Entry};
use crate::model::log_event::LogEvent;
use crate::model::token::Role;
use crate::model::traffic::{SourceKind, Traffic};
use crate::text::dates::Rfc3339;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_detect::traffic::Counts;
use spit_detect::{Assessment, Balance, EntropyReading};
use std::collections::BTreeMap;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    /// What is protected and what is not, in one sentence.
    #[serde(default)]
    pub summary: String,
    /// The problems first.
    #[serde(default)]
    pub findings: Vec<Finding>,
    #[serde(default)]
    pub coverage: Coverage,
    pub version: String,
    #[schemars(with = "Rfc3339")]
    pub started: Timestamp,
    pub observe: bool,
    pub pinned: bool,
    pub interfaces: Vec<Interface>,
    pub packets: Vec<Packets>,
    /// Calls that have ended with a proven or a called party, since the daemon started.
    pub calls_finished: u64,
    pub blocks_made: u64,
    pub blocklist: u64,
    pub allowlist: u64,
    pub learned_blocks: u64,
    /// The ranges of those that the config declares.
    #[serde(default)]
    pub trunks: Vec<String>,
    pub inferred_trunks: Vec<String>,
    /// What spit can tell that it is not seeing, each with its cure.
    #[serde(default)]
    pub unseen: Vec<String>,
    pub tables: Vec<TableUse>,
    pub losses: BTreeMap<String, u64>,
    pub entropy: Option<EntropyReading>,
    pub screening: ScreeningStatus,
    #[serde(default)]
    pub suspects: SuspectStatus,
    #[serde(default)]
    pub feeds: Vec<FeedStatus>,
    #[serde(default)]
    pub webhooks: Vec<WebhookStatus>,
    pub fleet: Option<FleetStatus>,
    /// The numbers that are open for an emergency service's call back.
    #[serde(default)]
    pub emergencies: Vec<Emergency>,
    /// The signed calls since the start: `valid`, `failed` and `not-checked`, or `believed` by a trunk's `verstat`.
    #[serde(default)]
    pub signatures: BTreeMap<String, u64>,
    /// The listed addresses of which most has been dropped since the start.
    #[serde(default)]
    pub dropped_addresses: Vec<DroppedAddress>,
    #[serde(default)]
    pub site_emergency: Option<SiteEmergency>,
    /// Of each declared trunk and customer.
    #[serde(default)]
    pub traffic: Vec<TrafficTotals>,
    /// The names of those that are on.
    pub alarms: Vec<String>,
}

impl Status {
    /// Each interface with its mode, in words.
    pub fn attachments(&self) -> String {
        let each = self.interfaces.iter().map(|interface| match interface.mode {
            Some(mode) => format!("{} ({} XDP)", interface.name, mode.name()),
            None => format!("{} (missing)", interface.name),
        });
        each.collect::<Vec<String>>().join(", ")
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Emergency {
    pub number: String,
    #[schemars(with = "Rfc3339")]
    pub until: Timestamp,
}

/// Since the daemon started.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrafficTotals {
    pub name: String,
    pub kind: SourceKind,
    pub counts: Counts,
    pub is_alerted: bool,
    pub is_restricted: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TrafficReport {
    #[schemars(with = "Rfc3339")]
    pub since: Timestamp,
    pub traffic: Vec<Traffic>,
    pub next: Option<String>,
    pub warnings: Vec<String>,
}

/// Nobody who rings the site is screened or suspect.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteEmergency {
    #[schemars(with = "Rfc3339")]
    pub until: Timestamp,
    /// Until then only the blocklist stops a call from outside.
    #[schemars(with = "Option<Rfc3339>")]
    pub blocks_lifted_until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// An attack is under way.
    Entropy,
    /// It cannot be written.
    Store,
    /// That table is full.
    Rules,
    /// One is missing.
    Interface,
    /// The gateway is on its own.
    Fleet,
    /// One could not be refreshed.
    Feed,
    /// It cannot be written.
    History,
    /// A table has lost something that protects an honest caller.
    Tables,
    /// One is not getting its events.
    Webhook,
}

impl Alarm {
    pub const ALL: &[Self] = &[
        Self::Entropy,
        Self::Store,
        Self::Rules,
        Self::Interface,
        Self::Fleet,
        Self::Feed,
        Self::History,
        Self::Tables,
        Self::Webhook,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Entropy => "entropy",
            Self::Store => "store",
            Self::Rules => "rules",
            Self::Interface => "interface",
            Self::Fleet => "fleet",
            Self::Feed => "feed",
            Self::History => "history",
            Self::Tables => "tables",
            Self::Webhook => "webhook",
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SuspectStatus {
    pub action: SuspectAction,
    /// Since the daemon started. A call may have several grounds.
    pub calls: u64,
    pub grounds: BTreeMap<String, u64>,
    /// Those who were reported or challenged, or rang a trap.
    pub callers_with_feedback: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FeedStatus {
    pub name: String,
    pub kind: FeedKind,
    /// Of its last good copy.
    pub entries: u64,
    #[schemars(with = "Option<Rfc3339>")]
    pub fetched: Option<Timestamp>,
    /// The days or the pages that it lacks.
    #[serde(default)]
    pub missing: Vec<String>,
    pub fault: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reported {
    pub identity: String,
    /// The subscribers who have reported it, and whether that blocks it for all.
    pub reports: u64,
    pub blocked: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct FleetStatus {
    pub servers: Vec<String>,
    /// It has read all of the fleet's changes, and sent all of its own.
    pub in_step: bool,
    #[schemars(with = "Option<Rfc3339>")]
    pub alone_since: Option<Timestamp>,
    /// Why it is alone.
    pub fault: Option<String>,
    pub unsent_changes: u64,
    pub unsent_evidence: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScreeningStatus {
    pub strangers: Strangers,
    /// False while it waits for an entropy alarm, and while spit is only observing.
    pub active: bool,
    /// The calls that wait for a result.
    pub held: u64,
    /// The calls that were `passed`, `warned`, `diverted` and `refused`.
    #[serde(rename = "rulings")]
    pub results: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Interface {
    pub name: String,
    /// Neither is there while the interface is not.
    pub mode: Option<Mode>,
    pub egress: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Packets {
    /// `kernel`, or `daemon` for the messages of the slow path and of HEP.
    pub path: String,
    pub direction: String,
    pub verdict: String,
    pub reason: String,
    pub count: u64,
}

/// MacIntosh and Vinokurov's counters, and what follows from them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    pub setups_from: u32,
    pub setups_to: u32,
    pub hangups_from: u32,
    pub hangups_to: u32,
    pub s: f64,
    pub t: f64,
}

impl From<Balance> for Totals {
    fn from(balance: Balance) -> Self {
        let Balance { setups_from, setups_to, hangups_from, hangups_to, .. } = balance;
        Self { setups_from, setups_to, hangups_from, hangups_to, s: balance.s(), t: balance.t() }
    }
}

/// What is known of one caller at one source.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Caller {
    pub identity: String,
    pub source: String,
    /// The trunk or the IPv6 /64 that `source` belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    #[serde(flatten)]
    pub totals: Totals,
    /// The end of its learned block.
    #[schemars(with = "Option<Rfc3339>")]
    pub blocked_until: Option<Timestamp>,
    /// While it is blocked, the evidence on which that was decided.
    pub evidence: Option<Assessment>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub identity: String,
    pub blocked: bool,
    /// In words.
    pub decision: String,
    /// These four are as the verdict service gives them.
    #[serde(default)]
    pub verdict: String,
    #[serde(default)]
    pub reason: String,
    #[serde(default)]
    pub treatment: String,
    #[serde(default)]
    pub rule: String,
    /// The grounds on which its call would be suspect.
    #[serde(default)]
    pub suspect: Vec<String>,
    /// Who signed its latest signed call. The decision is for a call that is signed likewise.
    #[serde(default)]
    pub signer: Option<String>,
    #[serde(default)]
    pub origid: Option<String>,
    pub blocklist: Vec<Entry>,
    pub allowlist: Vec<Entry>,
    pub callers: Vec<Caller>,
    /// How many more are known, up to a thousand.
    #[serde(default)]
    pub other_callers: u64,
    /// The latest decisions and stopped calls.
    pub history: Vec<LogEvent>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Added {
    pub added: u64,
    /// Those that were on the list already.
    pub updated: u64,
    /// Those that were left out, being past their expiry.
    pub expired: u64,
    /// The entry, if there was only one.
    pub entry: Option<Entry>,
    pub warnings: Vec<String>,
    /// Those that were left out, being no entries.
    #[serde(default)]
    pub skipped: u64,
    /// A few entries as they were written, and as they were read.
    #[serde(default)]
    pub examples: Vec<(String, String)>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Removed {
    pub identity: String,
    /// Entries and learned blocks.
    pub removed: u64,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub next: Option<String>,
}

/// One stretch of the last hour.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Moment {
    #[schemars(with = "Rfc3339")]
    pub time: Timestamp,
    pub calls_per_minute: f64,
    pub stopped_per_minute: f64,
    pub entropy: Option<EntropyReading>,
}

/// What the page of the engineer's figures shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    pub status: Status,
    pub moments: Vec<Moment>,
    pub callers: Vec<Caller>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DroppedAddress {
    pub address: String,
    pub packets: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct WebhookStatus {
    pub host: String,
    /// The events that it has yet to get.
    pub waiting: u64,
    /// Why the last attempt failed.
    pub fault: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CallPage {
    pub calls: Vec<PastCall>,
    pub next: Option<String>,
}

/// What the lists say of one caller.
#[derive(Debug, Serialize, Deserialize)]
pub struct Standing {
    /// The reason of its own entry on the allowlist, which is where an address book's names go.
    pub name: String,
    pub is_allowed: bool,
    pub is_blocked: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    pub caller: String,
    /// The subscriber who made it.
    pub by: String,
    /// The number for which the caller is blocked.
    pub callee: Option<String>,
    #[schemars(with = "Rfc3339")]
    pub expires: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ReportPage {
    pub reports: Vec<Report>,
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AssignmentPage {
    pub policies: Vec<Assignment>,
    pub next: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Resumed {
    pub resumed: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
    pub token: String,
}
