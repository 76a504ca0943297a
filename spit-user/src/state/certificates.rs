//! Keeps what has been downloaded for STIR/SHAKEN, and what could not be, in an SQLite file.

use std::path::{Path, PathBuf};

use anyhow::Result;
use rusqlite::params;
use spit_common::time::Time;

use super::sqlite::{self, Format};

/// So many trusted downloads are kept, and apart from them so many others.
pub const KEPT: [usize; 2] = [8192, 1024];

const FORMAT: Format = Format {
    version: 1,
    schema: "CREATE TABLE downloads (url TEXT PRIMARY KEY, time INTEGER NOT NULL, is_trusted INTEGER NOT NULL, body BLOB, fault TEXT);
             CREATE INDEX by_time ON downloads (is_trusted, time);",
    pragmas: "PRAGMA synchronous = NORMAL",
};

#[derive(Clone, Debug)]
pub struct Download {
    pub url: String,
    pub time: Time,
    pub is_trusted: bool,
    /// Or why there is none.
    pub body: Result<Vec<u8>, String>,
}

/// Each use opens the file anew, on whichever thread.
#[derive(Clone)]
pub struct CertificateFile(PathBuf);

impl CertificateFile {
    pub fn new(directory: &Path) -> Self {
        Self(directory.join("certificates.db"))
    }

    /// The oldest come first.
    pub fn all(&self) -> Result<Vec<Download>> {
        sqlite::with(&self.0, &FORMAT, |connection| {
            let mut query = connection.prepare(
                "SELECT url, time, is_trusted, body, fault FROM downloads ORDER BY time",
            )?;
            let rows = query.query_map([], |row| {
                let (body, fault): (Option<Vec<u8>>, Option<String>) = (row.get(3)?, row.get(4)?);
                let time = Time::from_secs(row.get::<_, i64>(1)?.unsigned_abs());
                Ok(Download {
                    url: row.get(0)?,
                    time,
                    is_trusted: row.get(2)?,
                    body: body.ok_or(fault.unwrap_or_default()),
                })
            })?;
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    /// A failure does not take the place of a trusted download.
    pub fn save(&self, Download { url, time, is_trusted, body }: &Download) -> Result<()> {
        sqlite::with(&self.0, &FORMAT, |connection| {
            connection.execute(
                "INSERT INTO downloads VALUES (?1, ?2, ?3, ?4, ?5)
                 ON CONFLICT DO UPDATE SET time = ?2, is_trusted = ?3, body = ?4, fault = ?5 WHERE ?4 NOT NULL OR NOT is_trusted",
                params![url, time.as_secs() as i64, is_trusted, body.as_ref().ok(), body.as_ref().err()],
            )?;
            connection.execute(
                "DELETE FROM downloads WHERE rowid IN (SELECT rowid FROM downloads WHERE is_trusted = ? ORDER BY time DESC LIMIT -1 OFFSET ?)",
                params![is_trusted, KEPT[usize::from(!is_trusted)] as i64],
            )?;
            Ok(())
        })
    }
}
