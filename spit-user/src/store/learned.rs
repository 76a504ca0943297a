//! The detectors' blocks, kept past their end as offences, and the trunks that they inferred.

use super::{Change, Store};
use anyhow::{Result, bail};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::time::Time;
use spit_detect::{Assessment, Subject};
use std::net::IpAddr;

/// The kind, the identity and the two halves of the address.
type Key = (u8, u64, u64, u64);

const TABLE: TableDefinition<'_, Key, &[u8]> = TableDefinition::new("learned");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Held {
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
    /// In a fleet, the time of the latest pardon for its subject that was known when it was made.
    #[serde(default)]
    pub heeded: Time,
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
    pub fn address(&self, held: Held) -> Address {
        self.peer.map_or(held.source(), Address::from)
    }
}

impl Held {
    pub const fn source(self) -> Address {
        match self {
            Self::Block(subject) => subject.source(),
            Self::Trunk(source) => source,
        }
    }

    fn key(self) -> Key {
        let (kind, identity, address): (u8, Identity, Address) = match self {
            Self::Block(Subject::Caller(identity, at)) => (0, identity, at),
            Self::Block(Subject::Contact(identity, at)) => (1, identity, at),
            Self::Block(Subject::Source(at)) => (2, Identity::NONE, at),
            Self::Trunk(at) => (3, Identity::NONE, at),
        };
        (kind, identity.0, address.high, address.low)
    }

    fn of_key((kind, identity, high, low): Key) -> Result<Self> {
        let at: Address = Address { high, low };
        Ok(match kind {
            0 => Self::Block(Subject::Caller(Identity(identity), at)),
            1 => Self::Block(Subject::Contact(Identity(identity), at)),
            2 => Self::Block(Subject::Source(at)),
            3 => Self::Trunk(at),
            _ => bail!("the store holds a learned block of an unknown kind"),
        })
    }
}

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    Ok(transaction.open_table(TABLE).map(drop)?)
}

impl Store {
    pub fn each_learned(
        &mut self,
        mut each: impl FnMut(Held, Learned) -> Result<()>,
    ) -> Result<()> {
        for row in self.read()?.open_table(TABLE)?.iter()? {
            let (key, value) = row?;
            each(Held::of_key(key.value())?, serde_json::from_slice(value.value())?)?;
        }
        Ok(())
    }
}

impl Change {
    /// `None` forgets it.
    pub fn learn(&self, held: Held, learned: Option<&Learned>) -> Result<()> {
        let mut table = self.transaction.open_table(TABLE)?;
        match learned {
            Some(learned) => table.insert(held.key(), &serde_json::to_vec(learned)?[..])?,
            None => table.remove(held.key())?,
        };
        Ok(())
    }
}
