//! Keeps the hours of traffic, and what each source's calls are usually like, in an SQLite file.

use super::sqlite::{self, Format};
use crate::model::traffic::HourOfTraffic;
use anyhow::Result;
use rusqlite::params;
use serde::{Deserialize, Serialize};
use spit_common::time::Time;
use spit_detect::traffic::Memory;
use std::path::{Path, PathBuf};

pub const KEPT_HOURS: u64 = 35 * 24;
const FORMAT: Format = Format {
    version: 1,
    schema: "CREATE TABLE hours (hour INTEGER, name TEXT, run INTEGER, json TEXT NOT NULL, UNIQUE (hour, name, run));
             CREATE TABLE sources (name TEXT PRIMARY KEY, hour INTEGER NOT NULL, json TEXT NOT NULL);",
    pragmas: "PRAGMA synchronous = NORMAL",
};

/// The JSON of this is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceMemory {
    pub watch: Memory,
    pub restricted_until: Time,
    /// The operator has lifted the restriction, which then stays off for the rest of the episode.
    pub is_resumed: bool,
    /// Only a signer has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reputation: Option<spit_detect::traffic::Reputation>,
}

/// Each use opens the file anew, on whichever thread.
#[derive(Clone)]
pub struct TrafficFile(PathBuf);

impl TrafficFile {
    pub fn new(directory: &Path) -> Self {
        Self(directory.join("traffic.db"))
    }

    pub fn sources(&self) -> Result<Vec<(String, SourceMemory)>> {
        sqlite::with(&self.0, &FORMAT, |connection| {
            let mut query = connection.prepare("SELECT name, json FROM sources")?;
            let rows = query.query_map([], |row| Ok((row.get(0)?, row.get::<_, String>(1)?)))?;
            rows.map(|row| {
                Ok(row.map(|(name, json)| {
                    serde_json::from_str(&json).map(|memory| (name, memory))
                })??)
            })
            .collect()
        })
    }

    pub fn save(
        &self,
        hours: &[HourOfTraffic],
        sources: &[(String, SourceMemory)],
        this_hour: u64,
    ) -> Result<()> {
        sqlite::with(&self.0, &FORMAT, |connection| {
            let transaction = connection.transaction()?;
            for table in ["hours", "sources"] {
                transaction.execute(
                    &format!("DELETE FROM {table} WHERE hour < ?"),
                    [this_hour.saturating_sub(KEPT_HOURS) as i64],
                )?;
            }
            for row in hours {
                let values =
                    params![row.hour as i64, row.name, row.run, serde_json::to_string(row)?];
                transaction
                    .prepare_cached("REPLACE INTO hours VALUES (?, ?, ?, ?)")?
                    .execute(values)?;
            }
            for (name, memory) in sources {
                let values = params![name, this_hour as i64, serde_json::to_string(memory)?];
                transaction
                    .prepare_cached("REPLACE INTO sources VALUES (?, ?, ?)")?
                    .execute(values)?;
            }
            Ok(transaction.commit()?)
        })
    }

    pub fn each_hour(
        &self,
        first: u64,
        name: Option<&str>,
        mut each: impl FnMut(HourOfTraffic),
    ) -> Result<()> {
        sqlite::with(&self.0, &FORMAT, |connection| {
            let mut query = connection
                .prepare("SELECT json FROM hours WHERE hour >= ?1 AND (?2 IS NULL OR name = ?2)")?;
            let mut rows = query.query(params![first as i64, name])?;
            while let Some(row) = rows.next()? {
                each(serde_json::from_str(row.get_ref(0)?.as_str()?)?);
            }
            Ok(())
        })
    }
}
