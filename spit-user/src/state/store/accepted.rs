//! The callers that each callee has accepted for good.

use super::{Change, Store};
use crate::model::lists::Acceptance;
use anyhow::Result;
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use std::collections::BTreeSet;

/// The callee, and the caller.
const TABLE: TableDefinition<'_, (&str, &str), ()> = TableDefinition::new("accepted");

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    Ok(transaction.open_table(TABLE).map(drop)?)
}

impl Store {
    pub fn accepted(&mut self) -> Result<BTreeSet<Acceptance>> {
        let mut all: BTreeSet<Acceptance> = BTreeSet::new();
        for row in self.read()?.open_table(TABLE)?.iter()? {
            let (key, _) = row?;
            all.insert(Acceptance {
                callee: key.value().0.to_owned(),
                caller: key.value().1.to_owned(),
            });
        }
        Ok(all)
    }
}

impl Change {
    pub fn accept(&self, Acceptance { callee, caller }: &Acceptance, accepted: bool) -> Result<()> {
        let (mut table, key) =
            (self.transaction.open_table(TABLE)?, (callee.as_str(), caller.as_str()));
        if accepted {
            table.insert(key, ())?
        } else {
            table.remove(key)?
        };
        Ok(())
    }
}
