//! Müller and Massoth's caller pre-validation.
//!
//! `probe` asks the caller's domain and equipment, within what `reach` permits, and `documents` reads
//! their answers. `judge` draws the conclusion, and may run on another machine.

mod documents;
mod judge;
mod probe;
mod reach;

pub use judge::{Fallback, Fallbacks, needs_probes, rule};
pub use probe::Prober;
pub use reach::{Reach, is_reachable};

use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// What the probes found, or why there were none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Findings {
    Probed(Probed),
    /// The domain has no server that may be asked.
    NoServer,
    /// This source has had its share.
    SourceLimited,
    /// Other callers have used up the probes.
    Overloaded,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probed {
    /// Whether the INVITE came from one of the domain's own servers.
    pub from_domain: bool,
    pub presence: Presence,
    pub dialog: Dialog,
    /// The response to OPTIONS through the domain, or zero.
    pub options: u16,
    /// The Contact of that response.
    pub answered_by: Option<IpAddr>,
    /// Whether the INVITE's source answers OPTIONS. It is waited for only if that matters.
    pub source_answers: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Presence {
    /// The response to the SUBSCRIBE, or zero.
    pub status: u16,
    pub is_open: bool,
    /// The contacts in the document.
    pub contacts: Vec<IpAddr>,
    /// The Contact of the NOTIFY, which is the equipment's or a presence server's.
    pub notifier: Option<IpAddr>,
}

/// What the domain says of this very call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Dialog {
    #[default]
    Unsupported,
    Confirmed,
    Denied,
}
