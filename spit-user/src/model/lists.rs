//! The operator's blocklist and allowlist.

use super::scope::Parts;
use crate::text::dates::Rfc3339;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;

/// A longer reason is refused.
pub const MAX_REASON: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum List {
    Block,
    Allow,
}

impl List {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Block => "blocklist",
            Self::Allow => "allowlist",
        }
    }
}

/// An entry as it is listed and exported.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    pub identity: String,
    #[schemars(with = "Option<Rfc3339>")]
    pub expires: Option<Timestamp>,
    pub reason: String,
    /// `operator`, `learned`, `report`, or `import` and the file's name.
    pub origin: String,
    /// The address at which a block was learned. It holds only there, or else in `scope`.
    pub source: Option<String>,
    /// The trunk or the IPv6 /64 that `source` belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// The one callee that it holds for, and the one source that it holds from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The new calls that it has applied to.
    pub hits: u64,
    /// Of a block in a listing, the allowlist entry that overrides it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allowed_by: Option<String>,
}

impl Entry {
    /// With its callee and its source, as `add` and `remove` take it.
    pub fn text(&self) -> String {
        Parts { entry: &self.identity, to: self.to.as_deref(), from: self.from.as_deref() }
            .to_string()
    }
}

/// The policy that a subscriber is given, or none. Its fields are part of the fleet's format.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Assignment {
    pub callee: String,
    pub policy: Option<String>,
}

/// An entry that has been asked for, and not yet checked.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Draft {
    pub identity: String,
    /// Zero unless it is from a file.
    pub line: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<Timestamp>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub origin: String,
    /// It is left out if it is no entry, like a speed dial in an address book or a typo in a complaint.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_optional: bool,
    /// When it was complained of.
    #[serde(skip)]
    pub complained: Option<Timestamp>,
}

/// An entry as it is stored.
#[derive(Clone, Copy, Debug)]
pub struct Listed<'a> {
    pub identity: &'a str,
    pub until: Time,
    pub reason: &'a str,
    pub origin: &'a str,
}

/// A caller whom a callee has accepted for good. Its fields are part of the fleet's format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Acceptance {
    pub callee: String,
    pub caller: String,
}
