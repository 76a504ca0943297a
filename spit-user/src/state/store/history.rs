//! The latest decisions and stopped calls, by time.

use super::{Change, Store};
use crate::model::log_event::LogEvent;
use crate::text::time_of;
use anyhow::Result;
use redb::{ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction};
use spit_common::time::Time;

/// Past these counts the oldest are dropped. Calls are kept apart, so that a flood of them cannot
/// push out a decision.
const TABLES: [(TableDefinition<'_, u64, &[u8]>, u64); 2] =
    [(TableDefinition::new("decisions"), 20_000), (TableDefinition::new("calls"), 50_000)];

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    TABLES.iter().try_for_each(|(table, _)| Ok(transaction.open_table(*table).map(drop)?))
}

impl Store {
    /// The log events from `since` on whose JSON holds `text`, oldest first.
    pub fn history(&mut self, since: Time, text: &str) -> Result<Vec<LogEvent>> {
        let mut log_events: Vec<LogEvent> = Vec::new();
        for (table, _) in TABLES {
            for row in self.read()?.open_table(table)?.range(since.0..)? {
                let (_, json) = row?;
                if memchr::memmem::find(json.value(), text.as_bytes()).is_some() {
                    log_events.push(serde_json::from_slice(json.value())?);
                }
            }
        }
        log_events.sort_by_key(|log_event| log_event.time);
        Ok(log_events)
    }
}

impl Change {
    pub fn forget_calls(&self) -> Result<()> {
        self.transaction.delete_table(TABLES[1].0)?;
        create(&self.transaction)
    }

    pub fn remember(&self, log_events: &[LogEvent]) -> Result<()> {
        for (of_calls, (table, limit)) in [false, true].into_iter().zip(TABLES) {
            let mut table = self.transaction.open_table(table)?;
            let mut key = table.last()?.map_or(0, |(key, _)| key.value());
            for log_event in log_events.iter().filter(|event| event.kind.is_call() == of_calls) {
                key = time_of(log_event.time).0.max(key + 1);
                table.insert(key, &serde_json::to_vec(log_event)?[..])?;
            }
            while table.len()? > limit {
                table.pop_first()?;
            }
        }
        Ok(())
    }
}
