//! The operator's blocklist and allowlist.

pub mod file;
mod pardons;
mod pattern;

pub use pardons::Pardons;
pub use pattern::{Pattern, network};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// A longer reason is refused.
pub const MAX_REASON: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub identity: String,
    pub expires: Option<Timestamp>,
    pub reason: String,
    /// `operator`, `learned`, or `import` and the file's name.
    pub origin: String,
    /// The address at which a block was learned. It holds only there, or else in `scope`.
    pub source: Option<String>,
    /// The trunk or the IPv6 /64 that `source` belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    /// The new calls that it has applied to.
    pub hits: u64,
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
}
