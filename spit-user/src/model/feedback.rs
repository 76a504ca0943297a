//! What the site itself has found out about a caller: a report, a call to a trap, or a challenge.

use serde::{Deserialize, Serialize};
use spit_common::time::Time;
use std::net::IpAddr;
use std::time::Duration;

/// The JSON of this is stored, and is part of the fleet's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feedback {
    pub caller: String,
    pub finding: Finding,
    /// [`Time::NEVER`] withdraws it.
    pub until: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Finding {
    /// One subscriber may have many numbers, so `by` is who counts and `callee` is who is spared.
    Report {
        by: String,
        callee: Option<String>,
    },
    Trap {
        source: IpAddr,
    },
    Challenge {
        source: IpAddr,
        passed: bool,
    },
}

impl Feedback {
    pub fn new(caller: String, finding: Finding, now: Time) -> Self {
        Self { caller, until: now + Self::lasts(&finding), finding }
    }

    fn lasts(finding: &Finding) -> Duration {
        Duration::from_hours(
            24 * match finding {
                Finding::Report { .. } => 30,
                Finding::Challenge { passed: true, .. } => 180,
                Finding::Trap { .. } | Finding::Challenge { .. } => 7,
            },
        )
    }

    /// When there is no room, the weakest goes first, and of those the oldest.
    pub fn worth(&self) -> (u8, Time) {
        let strength = match self.finding {
            Finding::Challenge { passed: false, .. } => 0,
            Finding::Trap { .. } => 1,
            Finding::Challenge { .. } | Finding::Report { .. } => 2,
        };
        (strength, self.until - Self::lasts(&self.finding))
    }

    /// Of two with one id, the later holds.
    pub fn id(&self) -> String {
        let caller = &self.caller;
        match &self.finding {
            Finding::Report { by, callee } => {
                format!("report {by:?} {:?} {caller}", callee.as_deref().unwrap_or_default())
            }
            Finding::Trap { source } => format!("trap {source} {caller}"),
            Finding::Challenge { source, .. } => format!("challenge {source} {caller}"),
        }
    }
}
