//! The detectors' blocks, kept past their end as offences, and the trunks that they inferred.

use super::{Change, Store};
use crate::model::learned::{Learned, LearnedKey};
use anyhow::{Result, bail};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_detect::Subject;

/// The kind, the identity and the two halves of the address.
type Key = (u8, u64, u64, u64);

const TABLE: TableDefinition<'_, Key, &[u8]> = TableDefinition::new("learned");

impl LearnedKey {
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
        let at = Address { high, low };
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
        mut each: impl FnMut(LearnedKey, Learned) -> Result<()>,
    ) -> Result<()> {
        for row in self.read()?.open_table(TABLE)?.iter()? {
            let (key, value) = row?;
            each(LearnedKey::of_key(key.value())?, serde_json::from_slice(value.value())?)?;
        }
        Ok(())
    }
}

impl Change {
    /// `None` forgets it.
    pub fn learn(&self, learned_key: LearnedKey, learned: Option<&Learned>) -> Result<()> {
        let mut table = self.transaction.open_table(TABLE)?;
        match learned {
            Some(learned) => table.insert(learned_key.key(), &serde_json::to_vec(learned)?[..])?,
            None => table.remove(learned_key.key())?,
        };
        Ok(())
    }
}
