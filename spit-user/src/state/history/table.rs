//! The history's one table, and how it is written and kept small.

use super::Row;
use crate::model::log_event::source_text;
use crate::state::sqlite::{self, Format};
use crate::text::time_of;
use anyhow::Result;
use jiff::Timestamp;
use nix::sys::statvfs::statvfs;
use rusqlite::{Connection, params};
use spit_common::address::Address;
use spit_common::time::Time;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A power cut may lose the last seconds, and never the file.
const FORMAT: Format = Format {
    version: 1,
    schema: SCHEMA,
    pragmas: "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -8192; PRAGMA secure_delete = FAST",
};
/// `docs/files.md` describes the columns.
const SCHEMA: &str = "
    CREATE TABLE calls (
        time INTEGER NOT NULL,
        id INTEGER NOT NULL,
        call_id TEXT,
        caller TEXT NOT NULL,
        callee TEXT NOT NULL,
        source TEXT,
        address BLOB NOT NULL,
        trunk TEXT,
        customer TEXT,
        attestation TEXT,
        signer TEXT,
        origid TEXT,
        action TEXT,
        progress TEXT,
        outcome TEXT AS (coalesce(action, progress, 'passed')),
        status INTEGER,
        seconds INTEGER,
        reason TEXT NOT NULL,
        is_noted INTEGER NOT NULL,
        count INTEGER NOT NULL,
        UNIQUE (time, id)
    );
    CREATE INDEX by_caller ON calls (caller, time);
    CREATE INDEX by_callee ON calls (callee, time);
    CREATE INDEX by_address ON calls (address, time);
    CREATE INDEX by_signer ON calls (signer, time) WHERE signer IS NOT NULL;
    CREATE INDEX by_call_id ON calls (call_id) WHERE call_id IS NOT NULL;";
/// The steps of a call come in any order, and after a restart without what came before.
/// [`Row::add`] does the same for those that are written together.
const UPSERT: &str = "
    INSERT INTO calls (time, id, call_id, caller, callee, source, address, trunk, customer, attestation,
                       signer, origid, action, progress, status, seconds, reason, is_noted, count)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (time, id) DO UPDATE SET
        attestation = coalesce(excluded.attestation, attestation),
        signer = coalesce(excluded.signer, signer),
        origid = coalesce(excluded.origid, origid),
        action = iif(excluded.is_noted, excluded.action, action),
        progress = coalesce(excluded.progress, progress),
        status = coalesce(excluded.status, status),
        seconds = coalesce(excluded.seconds, seconds),
        reason = iif(excluded.is_noted OR NOT is_noted AND excluded.progress NOT NULL, excluded.reason, reason),
        is_noted = is_noted OR excluded.is_noted,
        count = excluded.count";
/// Apart from the rest, which would otherwise rewrite this column's index at each step.
const ADD_CALL_ID: &str =
    "UPDATE calls SET call_id = ? WHERE time = ? AND id = ? AND call_id IS NULL";
/// Each write deletes up to so many old rows, and two more for each that it adds.
const TRIMMED_AT_ONCE: usize = 10_000;
/// The history leaves this much of the disk to the store.
const SPARED_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub age: Duration,
    pub bytes: u64,
}

pub struct Table {
    connection: Connection,
    path: PathBuf,
}

pub fn address_bytes(address: Address) -> [u8; 16] {
    (u128::from(address.high) << 64 | u128::from(address.low)).to_be_bytes()
}

pub fn nanoseconds(time: Time) -> i64 {
    time.0.try_into().unwrap_or(i64::MAX)
}

impl Table {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { connection: sqlite::open(path, &FORMAT)?, path: path.to_owned() })
    }

    pub fn write(&mut self, rows: &[Row]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let transaction = self.connection.transaction()?;
        let mut upsert = transaction.prepare_cached(UPSERT)?;
        let mut add_call_id = transaction.prepare_cached(ADD_CALL_ID)?;
        for row in rows {
            let (time, id, newest) =
                (nanoseconds(row.started), row.id.0 as i64, transaction.last_insert_rowid());
            upsert.execute(params![
                time,
                id,
                row.call_id,
                row.caller.as_str(),
                row.callee.as_str(),
                source_text(row.peer),
                address_bytes(row.peer),
                row.trunk.as_deref(),
                row.customer.as_deref(),
                row.attestation,
                row.signed.as_ref().map(|it| &it.signer),
                row.signed.as_ref().and_then(|it| it.origid.as_ref()),
                row.action,
                row.progress.map(|progress| progress.outcome),
                row.progress.and_then(|progress| progress.status),
                row.progress.and_then(|progress| progress.seconds),
                row.reason.as_str(),
                row.is_noted,
                row.count as i64,
            ])?;
            if row.call_id.is_some() && transaction.last_insert_rowid() == newest {
                add_call_id.execute(params![row.call_id, time, id])?;
            }
        }
        drop((upsert, add_call_id));
        Ok(transaction.commit()?)
    }

    /// Deletes some of the calls that are too old, and the oldest of the others if they take too much room.
    pub fn trim(&self, limits: Limits, adding: usize) -> Result<()> {
        let number =
            |name: &str| self.connection.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        let bytes =
            |name: &str| anyhow::Ok(u64::from(number(name)?) * u64::from(number("page_size")?));
        let (disk, whole) = (statvfs(&self.path)?, bytes("page_count")?);
        // On a small disk, a quarter of it is spared.
        let spared = SPARED_BYTES.min(disk.blocks() * disk.fragment_size() / 4);
        let free = disk.blocks_available() * disk.fragment_size();
        let room = limits.bytes.min(whole + free.saturating_sub(spared));
        let (used, most) = (whole - bytes("freelist_count")?, TRIMMED_AT_ONCE + 2 * adding);
        let (before, count) = if used > limits.bytes {
            // A row takes a few hundred bytes.
            (Time::FOREVER, most.min(((used - limits.bytes) / 256) as usize + adding))
        } else if used >= room {
            (Time::FOREVER, adding)
        } else {
            (time_of(Timestamp::now()) - limits.age, most)
        };
        let delete = "DELETE FROM calls WHERE rowid IN (SELECT rowid FROM calls WHERE time < ? ORDER BY time LIMIT ?)";
        self.connection.prepare_cached(delete)?.execute([nanoseconds(before), count as i64])?;
        Ok(())
    }
}
