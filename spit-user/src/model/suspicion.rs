//! The grounds on which a call is suspect. Each is one definition: its flag, its name and its sentence.

use serde::de::{self, Deserialize, Deserializer};
use spit_common::reputation::Reputation;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ground {
    pub flag: Reputation,
    /// In the config, in JSON and in metrics.
    pub name: &'static str,
    pub sentence: &'static str,
}

const fn ground(flag: Reputation, name: &'static str, sentence: &'static str) -> Ground {
    Ground { flag, name, sentence }
}

pub const GROUNDS: &[Ground] = &[
    ground(Reputation::REPORTED, "reported", "a subscriber has reported it"),
    ground(Reputation::TRAP, "trap", "it has rung a trap number"),
    ground(
        Reputation::FAILED_CHALLENGE,
        "failed-challenge",
        "it pressed no key when it was asked to",
    ),
    ground(Reputation::BEHAVIOUR, "behaviour", "its calls are like a dialer's, or like cold calls"),
    ground(
        Reputation::GROUP,
        "group",
        "the calls from its block of numbers, or from its address, are like a dialer's",
    ),
    ground(Reputation::COMPLAINTS, "complaints", "there are recent complaints about this number"),
    ground(
        Reputation::NUMBER_BLOCK,
        "number-block",
        "there are recent complaints about several numbers of its block",
    ),
    ground(Reputation::SUSPECT_LIST, "feed", "a feed lists it as suspect"),
    ground(
        Reputation::OWN_NUMBER,
        "own-number",
        "it shows one of this site's own numbers, from outside",
    ),
    ground(Reputation::IMPOSSIBLE_NUMBER, "impossible-number", "no such number can exist"),
    ground(
        Reputation::FAILED_VERIFICATION,
        "failed-verification",
        "its STIR/SHAKEN signature failed the trunk's check",
    ),
    ground(
        Reputation::WEAK_ATTESTATION,
        "weak-attestation",
        "there are complaints about its block, and its carrier does not vouch for the number",
    ),
    ground(Reputation::STRANGER, "stranger", "this site does not know it"),
];

impl<'de> Deserialize<'de> for Ground {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        GROUNDS.iter().copied().find(|ground| ground.name == name).ok_or_else(|| {
            let names: Vec<&str> = GROUNDS.iter().map(|ground| ground.name).collect();
            de::Error::custom(format!("the grounds are {}", names.join(", ")))
        })
    }
}

pub fn grounds(suspicion: Reputation) -> impl Iterator<Item = &'static Ground> {
    GROUNDS.iter().filter(move |ground| suspicion.contains(ground.flag))
}

pub fn sentence(suspicion: Reputation) -> String {
    grounds(suspicion).map(|ground| ground.sentence).collect::<Vec<_>>().join("; ")
}
