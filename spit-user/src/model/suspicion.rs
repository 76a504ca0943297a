//! Why a call is blocked or suspect, in words.

use serde::de::{self, Deserialize, Deserializer};
use spit_common::grounds::{Ground, Grounds};
use spit_common::treatment::Decision;
use spit_common::verdict::Reason;

/// A ground, as the config names it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NamedGround(pub Grounds);

impl<'de> Deserialize<'de> for NamedGround {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        let ground: Option<&Ground> = Grounds::EACH.iter().find(|ground| ground.name == name);
        ground.map(|ground| Self(ground.flag)).ok_or_else(|| {
            de::Error::custom(format!("the grounds are {}", names(Grounds::all()).join(", ")))
        })
    }
}

pub fn names(grounds: Grounds) -> Vec<String> {
    grounds.each().map(|ground| ground.name.to_owned()).collect()
}

pub fn sentence(grounds: Grounds) -> String {
    grounds.each().map(|ground| ground.sentence).collect::<Vec<_>>().join("; ")
}

/// What speaks against a call, or else the name of the reason for which it passes.
pub fn why(decision: &Decision) -> String {
    match decision.reason {
        Reason::BLOCKLIST => "on the blocklist",
        Reason::FEED => "a feed lists it",
        Reason::REPORTED => "reported as spam",
        Reason::FLOOD => "its source floods, and acknowledges no answer",
        Reason::LEARNED => "blocked by the detectors",
        Reason::DO_NOT_ORIGINATE => "no call may show this number",
        Reason::CALLER_ID => "its customer may not show this caller ID",
        Reason::BARRED => "its customer may not ring this number",
        Reason::CALLS_PER_SECOND => "its customer is past its calls a second",
        Reason::CALLS_AT_ONCE => "its customer is past its calls at once",
        Reason::SUSPENDED => "its customer is suspended",
        _ if !decision.grounds.is_empty() => return sentence(decision.grounds),
        reason => reason.name(),
    }
    .to_owned()
}
