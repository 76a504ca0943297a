//! Subscribers' reports, calls to traps, and challenges.

use super::{Change, Store};
use crate::model::feedback::Feedback;
use anyhow::Result;
use redb::{ReadableTable, TableDefinition, TableError};

/// JSON, by its id. A store that has had none has no such table.
const TABLE: TableDefinition<'_, &str, &str> = TableDefinition::new("feedback");

impl Store {
    pub fn feedback(&mut self) -> Result<Vec<Feedback>> {
        match self.read()?.open_table(TABLE) {
            Err(TableError::TableDoesNotExist(_)) => Ok(Vec::new()),
            table => table?.iter()?.map(|row| Ok(serde_json::from_str(row?.1.value())?)).collect(),
        }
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
