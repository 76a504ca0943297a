//! What a new call says of itself, and what becomes of it.

use crate::sip::Uri;
use crate::sip::redirect::Reply;
use serde::{Deserialize, Serialize};
use spit_common::sip::Verstat;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallInfo {
    /// The canonical identity, or `None` if it is withheld.
    pub caller: Option<String>,
    /// Where the identity was read. `None` unless that is a well-formed SIP URI with a user.
    pub from: Option<Uri>,
    /// The canonical identity in the Request-URI, and then that in To.
    pub callee: [String; 2],
    pub target: Option<Uri>,
    pub call_id: String,
    pub from_tag: String,
    pub source: SocketAddr,
    pub contact: Option<IpAddr>,
    /// Whether the source carries other people's calls, and is believed in what it says of them.
    pub from_trunk: bool,
    /// Of a telephone number from a trunk, which has no domain to ask.
    pub verstat: Option<Verstat>,
}

impl CallInfo {
    /// The caller as far as it can be proved. Any domain can claim any number, so one that does not
    /// come from a trunk keeps its domain. That is the one that was probed, and is never cut short.
    pub fn provable_caller(&self) -> String {
        match (&self.caller, &self.from) {
            (Some(caller), Some(from)) if self.verstat.is_none() => {
                let user: &str = caller.rsplit_once('@').map_or(caller, |(user, _)| user);
                format!("{user}@{}", from.host)
            }
            (caller, _) => caller.clone().unwrap_or_else(|| "anonymous".to_owned()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Refusal {
    Anonymous,
    Suspicious,
    /// A second attempt after this long will do.
    Greylisted(Duration),
    /// Says nothing of the callee, who may not exist.
    Unavailable,
    BadToken,
    /// It gets the site's own rejection. No role sends this to another.
    Suspect,
}

impl Refusal {
    pub const fn status(self) -> (u16, &'static str) {
        match self {
            Self::Anonymous => (433, "Anonymity Disallowed"),
            Self::Suspicious => (434, "Suspicious Call"),
            Self::Greylisted(_) | Self::Unavailable => (480, "Temporarily Unavailable"),
            Self::BadToken => (403, "Forbidden"),
            Self::Suspect => (603, "Decline"),
        }
    }

    pub fn headers(self) -> Vec<(&'static str, String)> {
        match self {
            Self::Greylisted(delay) => vec![("Retry-After", delay.as_secs().to_string())],
            _ => Vec::new(),
        }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self { status: refusal.status(), headers: refusal.headers() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ScreeningAction {
    Pass,
    /// It passes with a mark.
    Warn,
    /// It passes to this Request-URI.
    Divert(String),
    Refuse(Refusal),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScreeningResult {
    #[serde(rename = "fate")]
    pub action: ScreeningAction,
    pub why: String,
    /// What the detectors are told.
    pub proof: Verstat,
    /// Whether the caller is no stranger from now on.
    pub vouches: bool,
}

impl ScreeningResult {
    pub fn new(action: ScreeningAction, why: impl Into<String>) -> Self {
        Self { action, why: why.into(), proof: Verstat::ABSENT, vouches: false }
    }

    pub fn refuse(refusal: Refusal, why: impl Into<String>) -> Self {
        Self::new(ScreeningAction::Refuse(refusal), why)
    }
}

#[cfg(test)]
impl CallInfo {
    pub(crate) fn example() -> Self {
        Self {
            caller: Some("alice@a.example".into()),
            from: Uri::parse("sip:alice@a.example"),
            callee: ["bob@b.example".into(), "bob@b.example".into()],
            target: Uri::parse("sip:bob@b.example"),
            call_id: "1".into(),
            from_tag: "a".into(),
            source: "192.0.2.7:5060".parse().unwrap(),
            contact: "192.0.2.7".parse().ok(),
            from_trunk: false,
            verstat: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_was_cut_short_does_not_pass_for_another() {
        let call_info = CallInfo {
            from: Uri::parse("sip:alice@a.example.evil.example"),
            ..CallInfo::example()
        };
        assert_eq!(call_info.provable_caller(), "alice@a.example.evil.example");
    }
}
