//! The blocklist and the allowlist, by the canonical text of each entry.

use super::{Change, Store, Writer};
use crate::model::lists::{List, Listed};
use anyhow::Result;
use redb::{
    ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction,
};
use spit_common::time::Time;
use std::ops::{Bound, ControlFlow};

/// The expiry, the reason and the origin.
type Value = (u64, &'static str, &'static str);

const fn table(list: List) -> TableDefinition<'static, &'static str, Value> {
    TableDefinition::new(list.name())
}

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    transaction.open_table(table(List::Block))?;
    transaction.open_table(table(List::Allow))?;
    Ok(())
}

impl Store {
    /// Gives the entries from `start` on, in order, until `each` breaks.
    pub fn scan(
        &mut self,
        list: List,
        start: Bound<&str>,
        mut each: impl FnMut(Listed<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for row in self.read()?.open_table(table(list))?.range((start, Bound::Unbounded))? {
            let (key, value) = row?;
            let (until, reason, origin) = value.value();
            if each(Listed { identity: key.value(), until: Time(until), reason, origin })?
                .is_break()
            {
                break;
            }
        }
        Ok(())
    }

    pub fn length(&mut self, list: List) -> Result<u64> {
        Ok(self.read()?.open_table(table(list))?.len()?)
    }
}

impl Writer {
    /// Gives a way to look up until when an entry is on a list, as that is now.
    pub fn expiries(&self, list: List) -> Result<impl Fn(&str) -> Result<Time> + use<>> {
        let table = self.database.begin_read()?.open_table(table(list))?;
        Ok(move |identity: &str| {
            Ok(table.get(identity)?.map_or(Time::NEVER, |row| Time(row.value().0)))
        })
    }
}

impl Change {
    pub fn list<'a>(&self, list: List, entries: impl Iterator<Item = Listed<'a>>) -> Result<()> {
        let mut table = self.transaction.open_table(table(list))?;
        for Listed { identity, until, reason, origin } in entries {
            table.insert(identity, (until.0, reason, origin))?;
        }
        Ok(())
    }

    /// Gives the number that were there.
    pub fn unlist<'a>(
        &self,
        list: List,
        identities: impl IntoIterator<Item = &'a str>,
    ) -> Result<u64> {
        let mut table = self.transaction.open_table(table(list))?;
        identities
            .into_iter()
            .map(|identity| Ok(u64::from(table.remove(identity)?.is_some())))
            .sum()
    }
}
