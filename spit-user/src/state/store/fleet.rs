//! Every record of the fleet that is known here, and which of them Redis has yet to confirm.
//!
//! A store that has once been in a fleet goes on keeping records, so that what changes while it is
//! out of it is not lost.

use super::{Change, META, Store};
use crate::model::fleet_record::{Cursor, Fact, Record};
use crate::model::learned::LearnedKey;
use crate::model::lists::{List, Listed};
use anyhow::Result;
use redb::{ReadableTable, ReadableTableMetadata, TableDefinition, WriteTransaction};
use spit_common::time::Time;
use std::ops::Bound::Unbounded;
use std::ops::ControlFlow::Continue;

const RECORDS: TableDefinition<'_, &str, &str> = TableDefinition::new("fleet");
const UNSENT: TableDefinition<'_, &str, ()> = TableDefinition::new("unsent");

pub(super) fn create(transaction: &WriteTransaction) -> Result<()> {
    transaction.open_table(RECORDS)?;
    Ok(transaction.open_table(UNSENT).map(drop)?)
}

impl Store {
    /// `None` if it has never been in a fleet.
    pub fn cursor(&mut self) -> Result<Option<Cursor>> {
        let meta = self.read()?.open_table(META)?;
        let json = meta.get("bookmark")?;
        Ok(json.map(|json| serde_json::from_slice(json.value())).transpose()?)
    }

    /// Offers what it holds as older than anything that the fleet has, so that it undoes nothing.
    pub fn join_fleet(&mut self, now: Time, with_blocks: bool) -> Result<()> {
        let (mut facts, secret): (Vec<Fact>, _) = (Vec::new(), self.secret);
        for list in [List::Block, List::Allow] {
            self.scan(list, Unbounded, |listed: Listed<'_>| {
                facts.push(Fact::entry(list, listed, false));
                Ok(Continue(()))
            })?;
        }
        self.each_learned(|held, learned| {
            let is_shared = with_blocks || matches!(held, LearnedKey::Trunk(_));
            facts.extend(Fact::learned(held, &learned, &secret).filter(|_| is_shared));
            Ok(())
        })?;
        facts.extend(
            self.accepted()?
                .into_iter()
                .map(|acceptance| Fact::Accepted { acceptance, accepted: true }),
        );
        facts.extend(self.feedback()?.into_iter().map(Fact::Feedback));
        facts.extend(self.assignments("", usize::MAX)?.into_iter().map(Fact::Assignment));
        self.is_in_fleet = true;
        self.write(now, |change: &Change| {
            // Of two gateways' entries for one identity, the longer holds.
            let rank = |fact: &Fact| {
                if let Fact::Entry { until, .. } = fact { until.as_secs() } else { 0 }
            };
            change.publish_at(facts.into_iter().map(|fact| (Time(rank(&fact)), fact)))?;
            change.set_cursor(&Cursor::default())
        })
    }

    /// Those whose fields begin with `start`.
    pub fn records(&mut self, start: &str) -> Result<Vec<Record>> {
        let mut records: Vec<Record> = Vec::new();
        for row in self.read()?.open_table(RECORDS)?.range(start..)? {
            let (field, text) = row?;
            if !field.value().starts_with(start) {
                break;
            }
            records.push(Record { field: field.value().to_owned(), text: text.value().to_owned() });
        }
        Ok(records)
    }

    pub fn unsent(&mut self, most: usize) -> Result<Vec<Record>> {
        let transaction = self.read()?;
        let (all, mut records) = (transaction.open_table(RECORDS)?, Vec::new());
        for row in transaction.open_table(UNSENT)?.iter()?.take(most) {
            let field = row?.0.value().to_owned();
            let text: String =
                all.get(&*field)?.map(|text| text.value().to_owned()).unwrap_or_default();
            records.push(Record { field, text });
        }
        Ok(records)
    }

    pub fn count_unsent(&mut self) -> Result<u64> {
        Ok(self.read()?.open_table(UNSENT)?.len()?)
    }

    /// Those of `records` that are later than what is known here.
    pub fn newer<'a>(&mut self, records: &'a [Record]) -> Result<Vec<&'a Record>> {
        let (all, mut newer) = (self.read()?.open_table(RECORDS)?, Vec::new());
        for record in records {
            let held = all.get(&*record.field)?;
            newer.extend(
                held.is_none_or(|held| Record::stamp(held.value()) < Record::stamp(&record.text))
                    .then_some(record),
            );
        }
        Ok(newer)
    }
}

impl Change {
    /// Keeps these for Redis, in the same write as the change that they tell of.
    pub fn publish(&self, facts: impl IntoIterator<Item = Fact>) -> Result<()> {
        self.publish_at(facts.into_iter().map(|fact| (self.now, fact)))
    }

    /// A fact outranks the one that it replaces, whatever the clocks say.
    fn publish_at(&self, facts: impl Iterator<Item = (Time, Fact)>) -> Result<()> {
        let Some(gateway) = self.gateway else {
            return Ok(());
        };
        let (mut all, mut unsent) =
            (self.transaction.open_table(RECORDS)?, self.transaction.open_table(UNSENT)?);
        for (time, fact) in facts {
            let replaced =
                all.get(&*fact.field())?.map_or(Time::NEVER, |text| Record::time(text.value()));
            let Record { field, text } = Record::new(
                &fact,
                self.now,
                time.max(Time(replaced.0.saturating_add(1))),
                gateway,
            )?;
            all.insert(&*field, &*text)?;
            unsent.insert(&*field, ())?;
            self.has_published.set(true);
        }
        Ok(())
    }

    /// Keeps records of other gateways.
    pub fn adopt<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Result<()> {
        let mut all = self.transaction.open_table(RECORDS)?;
        for Record { field, text } in records {
            all.insert(&**field, &**text)?;
        }
        Ok(())
    }

    /// Redis has these, so what is no later need not be sent.
    pub fn confirm<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Result<()> {
        let (all, mut unsent) =
            (self.transaction.open_table(RECORDS)?, self.transaction.open_table(UNSENT)?);
        for Record { field, text } in records {
            if all
                .get(&**field)?
                .is_none_or(|other| Record::stamp(other.value()) <= Record::stamp(text))
            {
                unsent.remove(&**field)?;
            }
        }
        Ok(())
    }

    pub fn unconfirm_all(&self) -> Result<()> {
        let mut unsent = self.transaction.open_table(UNSENT)?;
        for row in self.transaction.open_table(RECORDS)?.iter()? {
            unsent.insert(row?.0.value(), ())?;
        }
        Ok(())
    }

    pub fn drop_ended_records(&self) -> Result<()> {
        let (mut all, mut unsent) =
            (self.transaction.open_table(RECORDS)?, self.transaction.open_table(UNSENT)?);
        for row in all.extract_if(.., |_, text| Record::has_ended(text, self.now))? {
            unsent.remove(row?.0.value())?;
        }
        Ok(())
    }

    pub fn set_cursor(&self, cursor: &Cursor) -> Result<()> {
        Ok(self
            .transaction
            .open_table(META)?
            .insert("bookmark", &serde_json::to_vec(cursor)?[..])
            .map(drop)?)
    }
}
