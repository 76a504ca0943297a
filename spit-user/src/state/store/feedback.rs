//! Subscribers' reports, calls to traps, and challenges.

use super::{Change, Store};
use crate::model::feedback::Feedback;
use anyhow::Result;
use redb::{ReadableTable, TableDefinition, WriteTransaction};

/// JSON, by its id.
const TABLE: TableDefinition<'_, &str, &str> = TableDefinition::new("feedback");

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    Ok(transaction.open_table(TABLE).map(drop)?)
}

impl Store {
    pub fn feedback(&mut self) -> Result<Vec<Feedback>> {
        let table = self.read()?.open_table(TABLE)?;
        table.iter()?.map(|row| Ok(serde_json::from_str(row?.1.value())?)).collect()
    }
}

impl Change {
    pub fn set_feedback(&self, feedback: &Feedback) -> Result<()> {
        let (mut table, id) = (self.transaction.open_table(TABLE)?, feedback.id());
        if feedback.until > self.now {
            table.insert(id.as_str(), serde_json::to_string(feedback)?.as_str())?;
        } else {
            table.remove(id.as_str())?;
        }
        Ok(())
    }
}
