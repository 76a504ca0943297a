//! The history of calls, in an SQLite file of its own.
//!
//! A thread does all that touches the disk, so the history never holds up a call. What it cannot write is
//! counted and dropped. `row` has what it is given, `table` the format, and `search` the queries.

mod row;
mod search;
mod table;

pub use row::{Progress, Row};
pub use table::Limits;

use super::sqlite;
use crate::model::call_history::{PastCall, Search, Tally};
use crate::text::printable;
use crate::threads::lock;
use anyhow::{Result, anyhow};
use spit_common::time::Time;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::{JoinHandle, spawn};
use std::time::{Duration, Instant};
use table::Table;
use tracing::{error, info};

pub const FILE: &str = "history.db";
/// Past so many rows that wait to be written, further ones are lost. A call takes about three.
const MAX_WAITING: usize = 200_000;
/// Rows are written together, this often, or when so many have come.
const WRITE_EVERY: Duration = Duration::from_secs(1);
const BATCH: usize = MAX_WAITING / 4;

/// It is given the file, unless the thread has failed.
type Reading = Box<dyn FnOnce(Result<&Path>) + Send>;

enum Job {
    Write,
    Limit(Limits),
    Read(Reading),
}

/// The thread fetches the rows, since waking it for each would cost more than writing it.
#[derive(Default)]
struct Shared {
    rows: Mutex<Vec<Row>>,
    /// Those rows, and the ones that are being written.
    waiting: AtomicUsize,
    lost: AtomicU64,
    fault: Mutex<Option<String>>,
}

pub struct History {
    jobs: Sender<Job>,
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

struct Writer {
    path: PathBuf,
    table: Option<Table>,
    limits: Limits,
    shared: Arc<Shared>,
}

impl Writer {
    fn write(&mut self, rows: &[Row]) -> Result<()> {
        let mut table = self.table.take().map_or_else(|| Table::open(&self.path), Ok)?;
        // Making room comes first, since the disk may be full.
        let written = table.trim(self.limits, rows.len()).and_then(|()| table.write(rows));
        match &written {
            Err(error) if sqlite::is_damage(error) => {
                drop(table);
                sqlite::set_aside(&self.path)?;
            }
            _ => self.table = Some(table),
        }
        written
    }

    /// All that has piled up goes into one transaction.
    fn flush(&mut self) {
        let mut rows: Vec<Row> = std::mem::take(&mut lock(&self.shared.rows));
        let count: usize = rows.len();
        row::join_by_call(&mut rows);
        let fault = self.write(&rows).err().map(|error| printable(format!("{error:#}")));
        let mut known = lock(&self.shared.fault);
        match (&fault, &*known) {
            (Some(fault), None) => {
                error!("calls are not being kept in {}: {fault}", self.path.display())
            }
            (None, Some(_)) => info!("calls are being kept again"),
            _ => {}
        }
        self.shared.lost.fetch_add(if fault.is_some() { count as u64 } else { 0 }, Relaxed);
        self.shared.waiting.fetch_sub(count, Relaxed);
        *known = fault;
    }

    fn run(mut self, jobs: &Receiver<Job>) {
        let mut due = Instant::now();
        loop {
            match jobs.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(Job::Limit(limits)) => self.limits = limits,
                Ok(Job::Read(reading)) => {
                    self.flush();
                    let path = self.path.clone();
                    spawn(move || reading(Ok(&path)));
                }
                Ok(Job::Write) | Err(RecvTimeoutError::Timeout) => {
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
        let ((jobs, received), shared) = (channel(), Arc::<Shared>::default());
        let path = directory.join(FILE);
        let writer = Writer { path, table: None, limits, shared: shared.clone() };
        Self { jobs, shared, thread: spawn(move || writer.run(&received)) }
    }

    /// Adds a call, or what is new about one. The row is made only if there is room for it.
    pub fn write(&self, row: impl FnOnce() -> Row) {
        if self.shared.waiting.load(Relaxed) >= MAX_WAITING || self.thread.is_finished() {
            self.shared.lost.fetch_add(1, Relaxed);
            return;
        }
        self.shared.waiting.fetch_add(1, Relaxed);
        let (row, mut rows) = (row(), lock(&self.shared.rows));
        rows.push(row);
        if rows.len() == BATCH {
            drop(self.jobs.send(Job::Write));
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
        self.shared.lost.load(Relaxed)
    }

    /// Why the last write failed.
    pub fn fault(&self) -> Option<String> {
        lock(&self.shared.fault).clone()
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
