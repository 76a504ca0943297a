//! What the detectors have learned: blocks, and trunks.

use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::time::Time;
use spit_detect::{Assessment, Subject};
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LearnedKey {
    Block(Subject),
    Trunk(Address),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Learned {
    /// The identity as it is shown.
    pub name: String,
    pub until: Time,
    pub offence: u32,
    pub why: Assessment,
    /// In a fleet, the time of the latest unblock for its subject that was known when it was made.
    #[serde(default, rename = "heeded")]
    pub last_unblock: Time,
    /// The address that it was learned at. Which source that belongs to depends on the config. The
    /// first release left it out, since each address was a source.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<IpAddr>,
    /// Of a trunk: the gateway itself deals with it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_provider: bool,
}

impl Learned {
    /// An address of the source that it holds at.
    pub fn address(&self, learned_key: LearnedKey) -> Address {
        self.peer.map_or(learned_key.source(), Address::from)
    }
}

impl LearnedKey {
    pub const fn source(self) -> Address {
        match self {
            Self::Block(subject) => subject.source(),
            Self::Trunk(source) => source,
        }
    }
}
