//! A decision or a stopped call, as it is logged, followed and remembered.

use crate::model::naming::Names;
use crate::model::trunks::Trunks;
use crate::text::dates::Rfc3339;
use crate::text::{counted, printable, timestamp};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::time::Time;
use spit_detect::{Assessment, Decision, Subject, Suspect, span};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    Block,
    Unblock,
    Allow,
    Disallow,
    Import,
    Trunk,
    Alarm,
    AlarmOver,
    /// A source's TCP is refused.
    CutOff,
    /// A listed address's packets have been dropped.
    Dropped,
    Stopped,
    /// A call that would have been stopped, were spit not only observing.
    Observed,
    /// A blocked caller's call that could not be stopped in the kernel.
    Unstoppable,
    /// A call that went through with a mark.
    Warned,
    /// A stranger's call that went through after screening.
    Screened,
    /// A callee has accepted a caller for good.
    Accepted,
    /// A call with weak evidence against it.
    Suspect,
    /// The detectors have made a caller, a block of numbers or an address suspect.
    SuspectCaller,
    /// A subscriber says that a caller is a spammer, or that is taken back.
    Report,
    ReportUndone,
    /// A caller has rung a trap.
    Trapped,
    /// The PBX has been told to challenge a call.
    ChallengeBegun,
    /// A caller has passed or failed the PBX's challenge.
    Challenged,
    /// The gateway is cut off from its fleet.
    Alone,
    Rejoined,
    /// An emergency call has opened a number, or the whole site, for the call back.
    Emergency,
    /// A trunk's or a customer's calls have turned into a dialer's.
    Alert,
    /// A customer is slowed or suspended for that, or the operator has lifted it.
    Restricted,
    Resumed,
    /// A subscriber has been given a policy, or has lost it.
    Policy,
    /// A token has been added or removed.
    Token,
}

impl EventKind {
    /// As in JSON.
    pub fn name(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|value| Some(value.as_str()?.to_owned()))
            .unwrap_or_default()
    }

    pub const fn is_call(self) -> bool {
        matches!(
            self,
            Self::Stopped
                | Self::Observed
                | Self::Unstoppable
                | Self::Warned
                | Self::Screened
                | Self::Suspect
                | Self::Trapped
                | Self::ChallengeBegun
                | Self::Challenged
        )
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LogEvent {
    #[schemars(with = "Rfc3339")]
    pub time: Timestamp,
    pub kind: EventKind,
    pub identity: Option<String>,
    pub source: Option<String>,
    /// Of a block that holds at more addresses than `source`: a trunk, or an IPv6 /64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<String>,
    pub reason: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub callee: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call_id: Option<String>,
    /// What a stopped call got. Of a block, `observe` if spit is only observing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Rfc3339>")]
    pub expires: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Box<Assessment>>,
    /// It was decided at another gateway.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fleet: bool,
    /// The name of the token with which the change was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

pub fn source_text(address: Address) -> Option<String> {
    (address != Address::UNKNOWN && address.trunk().is_none()).then(|| address.to_string())
}

/// A subject's identity, or the addresses that stand for it.
pub fn subject_text(subject: Subject, names: &Names) -> String {
    let source = || {
        Trunks::default().scope(subject.source()).unwrap_or_else(|| subject.source().to_string())
    };
    subject.identity().map_or_else(source, |identity| names.text(identity))
}

/// An identity, and its address if that says more.
pub fn who(identity: &str, source: Option<&str>) -> String {
    match source {
        Some(source) if source != identity => format!("{identity} at {source}"),
        _ => identity.to_owned(),
    }
}

impl LogEvent {
    pub fn new(
        time: Time,
        kind: EventKind,
        identity: Option<String>,
        reason: impl Into<String>,
    ) -> Self {
        let (time, reason): (Timestamp, String) = (timestamp(time), reason.into());
        Self {
            time,
            kind,
            identity,
            reason,
            source: None,
            scope: None,
            callee: None,
            call_id: None,
            action: None,
            expires: None,
            evidence: None,
            fleet: false,
            token: None,
        }
    }

    #[must_use]
    pub fn at(self, source: Address) -> Self {
        Self { source: source_text(source), ..self }
    }

    /// `None` for a decision that is no news.
    pub fn of(time: Time, decision: &Decision, names: &Names, trunks: &Trunks) -> Option<Self> {
        let about = |kind: EventKind, subject: Subject, peer: Address, reason: &str| Self {
            scope: trunks.scope(subject.source()),
            ..Self::new(time, kind, Some(subject_text(subject, names)), reason)
                .at(trunks.address(peer))
        };
        Some(match decision {
            Decision::Block { subject, peer, until, why, .. } => Self {
                expires: Some(timestamp(*until)),
                evidence: Some(why.clone()),
                ..about(EventKind::Block, *subject, *peer, &why.summary)
            },
            Decision::Lift { subject, why } => {
                about(EventKind::Unblock, *subject, subject.source(), why)
            }
            Decision::Trunk { source, peer, is_provider, .. } => {
                let why = if *is_provider {
                    "this gateway registers to it, keeps it alive or sends it calls"
                } else {
                    "it carries many callers; declare it with --trunk if it is one"
                };
                about(EventKind::Trunk, Subject::Source(*source), *peer, why)
            }
            Decision::Suspect { suspect, why } => match *suspect {
                Suspect::Caller(caller, at) => {
                    about(EventKind::SuspectCaller, Subject::Caller(caller, at), at, why)
                }
                Suspect::Source(at) => {
                    about(EventKind::SuspectCaller, Subject::Source(at), at, why)
                }
                Suspect::NumberBlock(block, at) => Self {
                    identity: Some(format!("{block}*")),
                    ..about(EventKind::SuspectCaller, Subject::Source(at), at, why)
                },
            },
            Decision::NotTrunk { .. } | Decision::NotSuspect { .. } => return None,
            Decision::Alarm { reading, contributors } => {
                let each = contributors.iter().map(|((identity, source), calls)| {
                    let at = trunks.name(*source).or(source_text(*source));
                    let caller = match (identity.is_none(), at) {
                        (true, at) => who("many callers", at.as_deref()),
                        (false, _) => who(
                            &names.text(*identity),
                            source_text(trunks.address(*source)).as_deref(),
                        ),
                    };
                    format!("{caller} ({})", counted(*calls as u64, "call", "calls"))
                });
                let reason = format!(
                    "call durations are too alike, with entropy {:.2} under {:.2}; most are from {}",
                    reading.entropy,
                    reading.threshold,
                    each.collect::<Vec<String>>().join(", ")
                );
                Self::new(time, EventKind::Alarm, None, reason)
            }
            Decision::AlarmOver => Self::new(time, EventKind::AlarmOver, None, ""),
        })
    }
}

impl fmt::Display for LogEvent {
    /// Without the time.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who: String = who(
            self.identity.as_deref().unwrap_or_default(),
            self.scope.as_deref().or(self.source.as_deref()),
        );
        let call: String =
            format!("a call from {who} to {}", self.callee.as_deref().unwrap_or_default());
        let lasting = self
            .expires
            .map(|time| format!(" for {}", span(time.duration_since(self.time).unsigned_abs())));
        let lasting: String = lasting.unwrap_or_default();
        let what: String = match self.kind {
            EventKind::Block if self.action.is_some() => {
                format!("would have blocked {who}{lasting}")
            }
            EventKind::Import => "imported a list".to_owned(),
            EventKind::Block => format!("blocked {who}{lasting}"),
            EventKind::Unblock => format!("unblocked {who}"),
            EventKind::Allow => format!("allowed {who}{lasting}"),
            EventKind::Disallow => format!("took {who} off the allowlist"),
            EventKind::Trunk => format!("treating {who} as a trunk"),
            EventKind::Alarm => "entropy alarm".to_owned(),
            EventKind::AlarmOver => "the entropy alarm is over".to_owned(),
            EventKind::Dropped => format!("dropping all that {who} sends"),
            EventKind::CutOff => format!("refusing TCP from {who}{lasting}"),
            EventKind::Stopped => {
                format!("stopped {call} ({})", self.action.as_deref().unwrap_or_default())
            }
            EventKind::Observed => format!("would have stopped {call}"),
            EventKind::Unstoppable => format!("{call} could not be stopped in the kernel"),
            EventKind::Warned => format!("marked {call}"),
            EventKind::Screened => format!("let through {call}"),
            EventKind::Suspect => format!("suspected {call}"),
            EventKind::SuspectCaller => format!("suspecting {who}"),
            EventKind::Report => format!("{who} was reported"),
            EventKind::ReportUndone => format!("took back a report on {who}"),
            EventKind::Trapped => format!("{who} rang a trap"),
            EventKind::ChallengeBegun => format!("had the PBX challenge {call}"),
            EventKind::Challenged => format!("challenged {who}"),
            EventKind::Emergency if who.is_empty() => {
                format!("an emergency call has opened the site{lasting}")
            }
            EventKind::Emergency => format!("an emergency call has opened {who}{lasting}"),
            EventKind::Alert => "alert".to_owned(),
            EventKind::Restricted if self.action.as_deref() == Some("slow") => {
                format!("slowing {who}{lasting}")
            }
            EventKind::Restricted => format!("suspending {who}{lasting}"),
            EventKind::Resumed => format!("lifted the restriction on {who}"),
            EventKind::Policy => format!("changed the policy of {who}"),
            EventKind::Token => "changed the tokens".to_owned(),
            EventKind::Alone => "going on without the fleet".to_owned(),
            EventKind::Rejoined => "back with the fleet".to_owned(),
            EventKind::Accepted => {
                format!("{} accepted {who} for good", self.callee.as_deref().unwrap_or_default())
            }
        };
        let colon = if self.reason.is_empty() { "" } else { ": " };
        let by: String = match &self.token {
            Some(name) => format!(", with the token {name}"),
            None => if self.fleet { ", with the fleet" } else { "" }.to_owned(),
        };
        formatter.write_str(&printable(format!("{what}{by}{colon}{}", self.reason)))
    }
}
