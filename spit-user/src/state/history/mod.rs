//! The history of calls, in an SQLite file of its own.
//!
//! A thread does all that touches the disk, so the history never holds up a call. What it cannot write is
//! counted and dropped. `table` has the format, and `search` the queries.

mod search;
mod table;

pub use table::{Limits, Progress, Row};

use super::sqlite;
use crate::model::call_history::{PastCall, Search, Tally};
use crate::text::printable;
use anyhow::{Result, anyhow};
use spit_common::time::Time;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{JoinHandle, spawn};
use std::time::{Duration, Instant};
use table::Table;
use tracing::{error, info};

pub const FILE: &str = "history.db";
/// Past so many rows that wait to be written, further ones are lost. A call takes about three.
const MAX_WAITING: usize = 200_000;
/// Rows are written together, this often.
const WRITE_EVERY: Duration = Duration::from_secs(1);

/// It is given the file, unless the thread has failed.
type Reading = Box<dyn FnOnce(Result<&Path>) + Send>;

enum Job {
    Write(Box<Row>),
    Limit(Limits),
    Read(Reading),
}

#[derive(Default)]
struct Health {
    waiting: AtomicUsize,
    lost: AtomicU64,
    fault: Mutex<Option<String>>,
}

pub struct History {
    jobs: Sender<Job>,
    health: Arc<Health>,
    thread: JoinHandle<()>,
}

struct Writer {
    path: PathBuf,
    table: Option<Table>,
    limits: Limits,
    rows: Vec<Row>,
    health: Arc<Health>,
}

impl Writer {
    fn write(&mut self) -> Result<()> {
        let mut table = self.table.take().map_or_else(|| Table::open(&self.path), Ok)?;
        // Making room comes first, since the disk may be full.
        let written =
            table.trim(self.limits, self.rows.len()).and_then(|()| table.write(&self.rows));
        match &written {
            Err(error) if sqlite::is_damage(error) => {
                drop(table);
                sqlite::set_aside(&self.path)?;
            }
            _ => self.table = Some(table),
        }
        written
    }

    fn flush(&mut self) {
        let fault = self.write().err().map(|error| printable(format!("{error:#}")));
        let mut known = self.health.fault.lock().unwrap_or_else(PoisonError::into_inner);
        match (&fault, &*known) {
            (Some(fault), None) => {
                error!("calls are not being kept in {}: {fault}", self.path.display())
            }
            (None, Some(_)) => info!("calls are being kept again"),
            _ => {}
        }
        self.health
            .lost
            .fetch_add(if fault.is_some() { self.rows.len() as u64 } else { 0 }, Relaxed);
        self.health.waiting.fetch_sub(self.rows.len(), Relaxed);
        (*known, self.rows) = (fault, Vec::new());
    }

    fn run(mut self, jobs: &Receiver<Job>) {
        let mut due = Instant::now();
        loop {
            match jobs.recv_timeout(due.saturating_duration_since(Instant::now())) {
                // All that has piled up goes into one transaction.
                Ok(Job::Write(row)) if self.rows.len() < MAX_WAITING / 4 => self.rows.push(*row),
                Ok(Job::Write(row)) => {
                    self.rows.push(*row);
                    self.flush();
                }
                Ok(Job::Limit(limits)) => self.limits = limits,
                Ok(Job::Read(reading)) => {
                    self.flush();
                    let path = self.path.clone();
                    spawn(move || reading(Ok(&path)));
                }
                Err(RecvTimeoutError::Timeout) => {
                    due = Instant::now() + WRITE_EVERY;
                    self.flush();
                }
                Err(RecvTimeoutError::Disconnected) => return self.flush(),
            }
        }
    }
}

impl History {
    pub fn start(directory: &Path, limits: Limits) -> Self {
        let ((jobs, received), health) = (channel(), Arc::<Health>::default());
        let path = directory.join(FILE);
        let writer = Writer { path, table: None, limits, rows: Vec::new(), health: health.clone() };
        Self { jobs, health, thread: spawn(move || writer.run(&received)) }
    }

    /// Adds a call, or what is new about one. The row is made only if there is room for it.
    pub fn write(&self, row: impl FnOnce() -> Row) {
        let is_full = self.health.waiting.fetch_add(1, Relaxed) >= MAX_WAITING;
        if is_full || self.jobs.send(Job::Write(Box::new(row()))).is_err() {
            self.health.waiting.fetch_sub(1, Relaxed);
            self.health.lost.fetch_add(1, Relaxed);
        }
    }

    pub fn limit(&self, limits: Limits) {
        drop(self.jobs.send(Job::Limit(limits)));
    }

    /// Calls `answer` on another thread, with the oldest call first. It sees all that was written before.
    pub fn search(
        &self,
        search: Search,
        answer: impl FnOnce(Result<Vec<PastCall>>) + Send + 'static,
    ) {
        self.read(Box::new(move |path| answer(path.and_then(|path| search::run(path, &search)))));
    }

    /// The same for a count of the calls.
    pub fn tally(&self, since: Time, answer: impl FnOnce(Result<Tally>) + Send + 'static) {
        self.read(Box::new(move |path| answer(path.and_then(|path| search::tally(path, since)))));
    }

    fn read(&self, reading: Reading) {
        if let Err(unsent) = self.jobs.send(Job::Read(reading))
            && let Job::Read(reading) = unsent.0
        {
            reading(Err(anyhow!("the history's thread has failed: restart spit")));
        }
    }

    pub fn lost(&self) -> u64 {
        self.health.lost.load(Relaxed)
    }

    /// Why the last write failed.
    pub fn fault(&self) -> Option<String> {
        self.health.fault.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns once all is written.
    pub fn stop(self) {
        drop(self.jobs);
        drop(self.thread.join());
    }

    /// Of a history that is not running.
    pub fn remove(directory: &Path) -> Result<()> {
        sqlite::remove(&directory.join(FILE))
    }
}
