//! Keeps the exemptions in an SQLite file, which a thread of its own writes.

use super::sqlite::{self, Format};
use crate::text::printable;
use anyhow::Result;
use hashbrown::HashMap;
use rusqlite::{Connection, params};
use spit_common::exemption::{ExemptionTable, Grant};
use spit_common::key::Key;
use spit_common::time::Time;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::{JoinHandle, spawn};
use std::time::{Duration, Instant};
use tracing::{error, info};

const FILE: &str = "exemptions.db";
/// `grant` is the words of a [`Grant`], in little-endian order, and `name` is that of an emergency caller.
const FORMAT: Format = Format {
    version: 1,
    schema: "CREATE TABLE exemptions (key INTEGER PRIMARY KEY, until INTEGER NOT NULL, grant BLOB NOT NULL, name TEXT);
             CREATE INDEX by_until ON exemptions (until);",
    pragmas: "PRAGMA synchronous = FULL",
};
/// An emergency is written at once, and the rest together after so long.
const PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(2);
/// While the file cannot be written, so many changes wait, and emergencies besides.
const MAX_WAITING: usize = 250_000;

type Row = (Grant, Option<String>);

struct Change {
    key: Key,
    /// `None` removes it.
    row: Option<Row>,
    now: Time,
}

#[derive(Default)]
struct Health {
    has_failed: AtomicBool,
    lost: AtomicU64,
}

pub struct ExemptionFile {
    changes: Sender<Change>,
    health: Arc<Health>,
    thread: JoinHandle<()>,
}

struct Writer {
    path: PathBuf,
    connection: Option<Connection>,
    waiting: HashMap<Key, Option<Row>>,
    now: Time,
    health: Arc<Health>,
}

fn seconds(time: Time) -> i64 {
    time.as_secs() as i64
}

impl Writer {
    fn with_file(&mut self, work: impl FnOnce(&Self, &mut Connection) -> Result<()>) -> Result<()> {
        let mut connection =
            self.connection.take().map_or_else(|| sqlite::open(&self.path, &FORMAT), Ok)?;
        let done = work(self, &mut connection);
        match &done {
            Err(error) if sqlite::is_damage(error) => {
                drop(connection);
                sqlite::set_aside(&self.path)?;
            }
            _ => self.connection = Some(connection),
        }
        done
    }

    fn write(&self, connection: &mut Connection) -> Result<()> {
        let transaction = connection.transaction()?;
        let mut put = transaction.prepare_cached("REPLACE INTO exemptions VALUES (?, ?, ?, ?)")?;
        let mut remove = transaction.prepare_cached("DELETE FROM exemptions WHERE key = ?")?;
        for (key, row) in &self.waiting {
            match row {
                Some((grant, name)) => put.execute(params![
                    key.0 as i64,
                    seconds(grant.until),
                    bytemuck::bytes_of(grant),
                    name
                ])?,
                None => remove.execute([key.0 as i64])?,
            };
        }
        drop((put, remove));
        transaction.execute("DELETE FROM exemptions WHERE until < ?", [seconds(self.now)])?;
        Ok(transaction.commit()?)
    }

    /// Says whether it has succeeded.
    fn flush(&mut self) -> bool {
        let written = self.with_file(Self::write);
        match (&written, self.health.has_failed.swap(written.is_err(), Relaxed)) {
            (Err(error), false) => error!(
                "cannot write to {} ({}): new call-backs hold, but would not outlast a restart",
                self.path.display(),
                printable(format!("{error:#}"))
            ),
            (Ok(()), true) => info!("{} can be written again", self.path.display()),
            _ => {}
        }
        if written.is_ok() {
            self.waiting = HashMap::new();
        }
        written.is_ok()
    }

    fn run(mut self, changes: &Receiver<Change>) {
        let mut due: Option<Instant> = None;
        loop {
            let wait =
                due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            match changes.recv_timeout(wait) {
                Ok(Change { key, row, now }) => {
                    let is_emergency = row.as_ref().is_some_and(|(grant, _)| {
                        grant.exemption.table() == ExemptionTable::Emergencies
                    });
                    if is_emergency || self.waiting.len() < MAX_WAITING {
                        self.waiting.insert(key, row);
                    } else {
                        self.health.lost.fetch_add(1, Relaxed);
                    }
                    let is_urgent = is_emergency || self.waiting.len() == MAX_WAITING / 8;
                    if is_urgent && !self.health.has_failed.load(Relaxed) {
                        self.flush();
                    }
                    (self.now, due) = (now, due.or(Some(Instant::now() + PAUSE)));
                }
                Err(RecvTimeoutError::Timeout) => {
                    due = (!self.flush()).then(|| Instant::now() + RETRY)
                }
                Err(RecvTimeoutError::Disconnected) => {
                    return due.into_iter().for_each(|_| _ = self.flush());
                }
            }
        }
    }
}

impl ExemptionFile {
    /// Gives `each` what is stored. A file that cannot be read is reported, and stops nothing.
    pub fn open(directory: &Path, now: Time, mut each: impl FnMut(Grant, Option<String>)) -> Self {
        let ((changes, received), health) = (channel(), Arc::<Health>::default());
        let path = directory.join(FILE);
        let mut writer =
            Writer { path, connection: None, waiting: HashMap::new(), now, health: health.clone() };
        let read = writer.with_file(|_, connection| {
            let mut query = connection
                .prepare("SELECT grant, name FROM exemptions NOT INDEXED WHERE until >= ?")?;
            let mut rows = query.query([seconds(now)])?;
            while let Some(row) = rows.next()? {
                if let Ok(grant) = bytemuck::try_pod_read_unaligned(row.get_ref(0)?.as_blob()?) {
                    each(grant, row.get(1)?);
                }
            }
            Ok(())
        });
        if let Err(error) = read {
            error!(
                "some call-backs may be forgotten, since {} cannot be read: {error:#}",
                writer.path.display()
            );
        }
        Self { changes, health, thread: spawn(move || writer.run(&received)) }
    }

    pub fn put(&self, key: Key, grant: Grant, name: Option<String>, now: Time) {
        drop(self.changes.send(Change {
            key,
            row: (grant.until > now).then_some((grant, name)),
            now,
        }));
    }

    pub fn remove(&self, key: Key, now: Time) {
        drop(self.changes.send(Change { key, row: None, now }));
    }

    pub fn has_failed(&self) -> bool {
        self.health.has_failed.load(Relaxed)
    }

    pub fn lost(&self) -> u64 {
        self.health.lost.load(Relaxed)
    }

    /// Returns once all is written.
    pub fn stop(self) {
        drop(self.changes);
        drop(self.thread.join());
    }
}
