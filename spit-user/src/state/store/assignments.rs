//! The policy that each subscriber has been given.

use super::{Change, Store};
use crate::model::lists::Assignment;
use anyhow::Result;
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use std::ops::Bound::{Excluded, Unbounded};

const TABLE: TableDefinition<'_, &str, &str> = TableDefinition::new("policies");

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    Ok(transaction.open_table(TABLE).map(drop)?)
}

impl Store {
    /// Up to `most` of those that follow a callee.
    pub fn assignments(&mut self, after: &str, most: usize) -> Result<Vec<Assignment>> {
        let table = self.read()?.open_table(TABLE)?;
        let rows = table.range((Excluded(after), Unbounded))?.take(most).map(|row| {
            let (callee, policy) = row?;
            Ok(Assignment {
                callee: callee.value().to_owned(),
                policy: Some(policy.value().to_owned()),
            })
        });
        rows.collect()
    }

    pub fn has_assignment(&mut self, callee: &str) -> Result<bool> {
        Ok(ReadableTable::get(&self.read()?.open_table(TABLE)?, callee)?.is_some())
    }
}

impl Change {
    pub fn assign(&self, Assignment { callee, policy }: &Assignment) -> Result<()> {
        let mut table = self.transaction.open_table(TABLE)?;
        match policy {
            Some(policy) => table.insert(callee.as_str(), policy.as_str())?,
            None => table.remove(callee.as_str())?,
        };
        Ok(())
    }
}
