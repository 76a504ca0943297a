//! A decision as gateways tell it to each other.

use crate::model::feedback::Feedback;
use crate::model::learned::{Learned, LearnedKey};
use crate::model::lists::{Acceptance, Assignment, List, Listed};
use crate::model::naming::Spelling;
use crate::model::scope::Parts;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_common::time::Time;
use spit_detect::{OFFENCE_MEMORY, Subject};
use std::net::IpAddr;
use std::time::Duration;

/// A gateway that is away for longer may miss that something was removed.
const REMOVAL_MEMORY: Duration = Duration::from_hours(366 * 24);
const TIME_DIGITS: usize = 20;
/// `change_log.lua` knows these two.
const STAMP_DIGITS: usize = TIME_DIGITS + 10;
const HEAD_DIGITS: usize = STAMP_DIGITS + 11;

/// Who is blocked at an address.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    Caller(Spelling),
    Contact(Spelling),
    Source,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fact {
    /// With [`Time::NEVER`], it is off the list. A `forced` entry may cover a trunk.
    Entry {
        list: List,
        identity: String,
        until: Time,
        reason: String,
        origin: String,
        forced: bool,
    },
    /// It voids each learned block under `identity` that was made without knowing of it.
    #[serde(rename = "pardon")]
    Unblock {
        identity: String,
        at: Time,
    },
    Block {
        scope: Scope,
        source: IpAddr,
        learned: Learned,
    },
    Trunk {
        source: IpAddr,
        until: Time,
    },
    Accepted {
        acceptance: Acceptance,
        accepted: bool,
    },
    /// The caller has made an emergency call, and anyone may ring it. Nobody stands for a number that
    /// could not be read.
    Emergency {
        caller: Spelling,
        until: Time,
        /// The call was the site's own, so nobody is screened.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        ends_screening: bool,
    },
    Feedback(Feedback),
    Assignment(Assignment),
    /// An entry for one callee or from one source. A release that knows no scopes must not read it as a wider one.
    Scoped(Box<Fact>),
}

impl Scope {
    /// With the subject as it is shown.
    pub fn subject(&self, source: IpAddr, secret: &Secret) -> (Subject, String) {
        let (Self::Caller(spelling) | Self::Contact(spelling)) = self else {
            return (Subject::Source(source.into()), source.to_string());
        };
        let (identity, name) = spelling.read(secret);
        let subject =
            if matches!(self, Self::Caller(_)) { Subject::Caller } else { Subject::Contact };
        (subject(identity, source.into()), name)
    }
}

impl Fact {
    /// The fields of all unblocks begin so.
    pub const UNBLOCK: &str = "pardon ";

    pub fn entry(list: List, listed: Listed<'_>, forced: bool) -> Self {
        let [identity, reason, origin] =
            [listed.identity, listed.reason, listed.origin].map(str::to_owned);
        let entry = Self::Entry { list, identity, until: listed.until, reason, origin, forced };
        if Parts::of(listed.identity).is_scoped() { Self::Scoped(Box::new(entry)) } else { entry }
    }

    /// `None` if its name has been lost, so that no other gateway could tell whom it is about.
    pub fn learned(learned_key: LearnedKey, learned: &Learned, secret: &Secret) -> Option<Self> {
        let spell = |identity: Identity| {
            let spelling = if identity.is_number() {
                Spelling::Plain(identity)
            } else {
                Spelling::Named(learned.name.clone())
            };
            (spelling.identity(secret) == identity).then_some(spelling)
        };
        // Each gateway finds for itself which source an address belongs to.
        let source = learned.address(learned_key).ip();
        let scope = match learned_key {
            LearnedKey::Block(Subject::Caller(identity, _)) => Scope::Caller(spell(identity)?),
            LearnedKey::Block(Subject::Contact(identity, _)) => Scope::Contact(spell(identity)?),
            LearnedKey::Block(Subject::Source(_)) => Scope::Source,
            LearnedKey::Trunk(_) => return Some(Self::Trunk { source, until: learned.until }),
        };
        Some(Self::Block { scope, source, learned: learned.clone() })
    }

    /// Of two facts with one field, only the later holds.
    pub fn field(&self) -> String {
        match self {
            Self::Entry { list, identity, .. } => format!("{} {identity}", list.name()),
            Self::Unblock { identity, .. } => format!("{}{identity}", Self::UNBLOCK),
            // A block that an unblock voids must not take the place of one that it does not.
            Self::Block {
                scope,
                source,
                learned: Learned { last_unblock: Time(last_unblock), .. },
            } => match scope {
                Scope::Caller(name) => format!("block {source} {last_unblock} caller {name}"),
                Scope::Contact(name) => format!("block {source} {last_unblock} contact {name}"),
                Scope::Source => format!("block {source} {last_unblock}"),
            },
            Self::Trunk { source, .. } => format!("trunk {source}"),
            Self::Accepted { acceptance, .. } => {
                format!("accepted {:?} {}", acceptance.callee, acceptance.caller)
            }
            Self::Emergency { caller, .. } => format!("emergency {caller}"),
            Self::Feedback(feedback) => feedback.id(),
            Self::Assignment(assignment) => format!("policy {}", assignment.callee),
            Self::Scoped(entry) => entry.field(),
        }
    }

    /// When it may be forgotten.
    fn end(&self, now: Time) -> Time {
        match self {
            // One that has expired is as good as a removal of what it replaced.
            Self::Entry { until, .. } => (now + REMOVAL_MEMORY).max(*until),
            Self::Unblock { .. } | Self::Accepted { accepted: false, .. } => now + REMOVAL_MEMORY,
            Self::Assignment(Assignment { policy: None, .. }) => now + REMOVAL_MEMORY,
            Self::Accepted { .. } | Self::Assignment(_) => Time::FOREVER,
            Self::Scoped(entry) => entry.end(now),
            Self::Feedback(Feedback { until: Time::NEVER, .. }) => now + REMOVAL_MEMORY,
            Self::Feedback(feedback) => feedback.until,
            Self::Block { learned: Learned { until, .. }, .. } => now.max(*until) + OFFENCE_MEMORY,
            Self::Trunk { until, .. } | Self::Emergency { until, .. } => *until,
        }
    }
}

/// The text is a stamp, an end in seconds, and the fact as JSON. The stamp is the time and the
/// gateway, in digits, so that Redis can compare two with no parsing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub field: String,
    pub text: String,
}

impl Record {
    pub fn new(fact: &Fact, now: Time, stamped: Time, gateway: u32) -> Result<Self> {
        let (end, json) = (fact.end(now).as_secs(), serde_json::to_string(fact)?);
        Ok(Self {
            field: fact.field(),
            text: format!("{:020}{gateway:010}{end:011}{json}", stamped.0),
        })
    }

    pub fn stamp(text: &str) -> &str {
        text.get(..STAMP_DIGITS).unwrap_or_default()
    }

    pub fn time(text: &str) -> Time {
        Time(text.get(..TIME_DIGITS).and_then(|digits| digits.parse().ok()).unwrap_or(0))
    }

    pub fn has_ended(text: &str, now: Time) -> bool {
        let end: Option<u64> =
            text.get(STAMP_DIGITS..HEAD_DIGITS).and_then(|digits| digits.parse().ok());
        end.is_none_or(|end| end <= now.as_secs())
    }

    pub fn fact(&self) -> Result<Fact> {
        let json: &str = self.text.get(HEAD_DIGITS..).unwrap_or_default();
        serde_json::from_str(json).context("it is damaged, or from a later release")
    }
}

/// How far a gateway has read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// It changes when Redis turns out to have lost records. Each gateway then sends all that it has.
    pub epoch: String,
    pub place: u64,
    /// The head of the change log's newest record, by which a loss is noticed.
    pub witness: Record,
    /// A record was refused, so the next daemon reads from the start.
    pub has_gaps: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_as_it_was() {
        for (field, end, json) in [
            (
                "blocklist +1900*",
                "18446744073",
                r#"{"entry":{"list":"block","identity":"+1900*","until":18446744073709551615,"reason":"r","origin":"o","forced":false}}"#,
            ),
            ("pardon a@b", "00031622400", r#"{"pardon":{"identity":"a@b","at":5}}"#),
            (
                "block 192.0.2.1 5 contact a@b",
                "00002592009",
                r#"{"block":{"scope":{"contact":{"named":"a@b"}},"source":"192.0.2.1","learned":{"name":"a@b","until":9000000000,"offence":1,"why":{"summary":"s","likeness":null,"score":null,"threshold":null,"tests":[]},"heeded":5}}}"#,
            ),
            ("trunk ::1", "00000000009", r#"{"trunk":{"source":"::1","until":9000000000}}"#),
            (
                "accepted \"bob\" a@b",
                "18446744073",
                r#"{"accepted":{"acceptance":{"callee":"bob","caller":"a@b"},"accepted":true}}"#,
            ),
            (
                "emergency +1234567",
                "00000000009",
                r#"{"emergency":{"caller":{"plain":287524199},"until":9000000000}}"#,
            ),
        ] {
            let record = Record {
                field: field.into(),
                text: format!("000000000000000000070000000003{end}{json}"),
            };
            assert_eq!(Record::new(&record.fact().unwrap(), Time(0), Time(7), 3).unwrap(), record);
        }
    }
}
