//! Opens the SQLite files, and moves a damaged one out of the way.

use anyhow::{Context, Error, Result, ensure};
use rusqlite::{Connection, ErrorCode};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use tracing::error;

const ASIDE: &str = ".damaged";

pub struct Format {
    pub version: u32,
    pub schema: &'static str,
    pub pragmas: &'static str,
}

pub fn is_damage(error: &Error) -> bool {
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn remove_endings(path: &Path, endings: &[&str]) -> Result<()> {
    for file in endings.iter().map(|ending| with_ending(path, ending)) {
        match std::fs::remove_file(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => removed.with_context(|| format!("cannot remove {}", file.display()))?,
        }
    }
    Ok(())
}

pub fn remove(path: &Path) -> Result<()> {
    remove_endings(path, &["", "-wal", "-shm", ASIDE])
}

/// Of a damaged file that is no longer open.
pub fn set_aside(path: &Path) -> Result<()> {
    std::fs::rename(path, with_ending(path, ASIDE))?;
    error!("{0} was damaged: it is now {0}{ASIDE}, and a new one has begun", path.display());
    remove_endings(path, &["-wal", "-shm"])
}

fn prepare(path: &Path, Format { version, schema, pragmas }: &Format) -> Result<Connection> {
    // SQLite would let everyone read a new file. It reports any failure itself.
    drop(std::fs::File::options().write(true).create_new(true).mode(0o600).open(path));
    let connection = Connection::open(path)?;
    let found: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    ensure!(
        found <= *version,
        "it has format {found}, and this spit reads formats up to {version}: install the release that wrote it"
    );
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 33554432; {pragmas}"
    ))?;
    if found == 0 {
        connection
            .execute_batch(&format!("BEGIN; {schema} PRAGMA user_version = {version}; COMMIT"))?;
    }
    Ok(connection)
}

pub fn open(path: &Path, format: &Format) -> Result<Connection> {
    match prepare(path, format) {
        Err(error) if is_damage(&error) => set_aside(path).and_then(|()| prepare(path, format)),
        prepared => prepared,
    }
}

/// Opens a file for one piece of work. If that finds it damaged, the next use begins a new one.
pub fn with<T>(
    path: &Path,
    format: &Format,
    work: impl FnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    let done = open(path, format).and_then(|mut connection| work(&mut connection));
    if done.as_ref().is_err_and(is_damage) {
        set_aside(path)?;
    }
    done.with_context(|| format!("cannot use {}", path.display()))
}
