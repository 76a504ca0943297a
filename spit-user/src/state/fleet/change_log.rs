//! The fleet's records in Redis, in the order in which they arrived there.

use super::{Link, PREFIX};
use crate::model::fleet_record::{Cursor, Record};
use anyhow::Result;
use redis::Script;
use std::sync::LazyLock;
use std::time::Duration;

/// How often a gateway asks for news.
pub const POLL: Duration = Duration::from_millis(200);
/// The most records that one exchange writes. It reads up to twice as many.
pub const PAGE: usize = 1000;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("change_log.lua")));

pub struct Page {
    pub records: Vec<Record>,
    pub cursor: Cursor,
}

impl Page {
    pub const fn is_last(&self) -> bool {
        self.records.len() < 2 * PAGE
    }
}

/// Writes records, and reads what is past the cursor.
pub async fn exchange(link: &Link, from: &Cursor, records: &[Record]) -> Result<Page> {
    let mut script = SCRIPT.prepare_invoke();
    for key in ["records", "order", "ends", "state"] {
        script.key(format!("{PREFIX}:{{ledger}}:{key}"));
    }
    script.arg(&from.epoch).arg(from.place).arg(&from.witness.field).arg(&from.witness.text);
    script.arg(getrandom::u64().unwrap_or_default()).arg(2 * PAGE);
    for Record { field, text } in records {
        script.arg(field).arg(text);
    }
    type Reply = (String, u64, Vec<u8>, Vec<u8>, Vec<Vec<u8>>, Vec<Vec<u8>>);
    let (epoch, place, field, head, fields, texts): Reply =
        link.with(|redis| async move { redis.run(&script).await }).await?;
    let record = |(field, text): (Vec<u8>, Vec<u8>)| {
        let [field, text] = [field, text].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Record { field, text }
    };
    Ok(Page {
        records: fields.into_iter().zip(texts).map(record).collect(),
        cursor: Cursor { epoch, place, witness: record((field, head)), has_gaps: from.has_gaps },
    })
}
