//! What outlives the daemon, in the state directory.
//!
//! `spit.db` holds the secret, the lists, the learned blocks, the history and the fleet's records. `evidence` and
//! `baseline` are files of their own, since losing them costs only time.

mod accepted;
mod assignments;
pub mod baseline;
pub mod evidence;
pub mod feed_copy;
mod feedback;
mod fleet;
mod history;
mod learned;
mod lists;

use crate::model::naming::random_secret;
use crate::model::token::Tokens;
use crate::model::trunks::Resolved;
use anyhow::{Context, Error, Result, anyhow, ensure};
use redb::{
    Builder, Database, DatabaseError, ReadTransaction, ReadableDatabase, ReadableTable,
    TableDefinition, WriteTransaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use spit_common::key::Secret;
use spit_common::time::Time;
use std::cell::Cell;
use std::fs::{DirBuilder, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::NamedTempFile;

const FORMAT: u32 = 2;
const CACHE_BYTES: usize = 8 << 20;
const META: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("meta");

pub struct Store {
    path: PathBuf,
    /// After a failed write the file must be opened again.
    database: Option<Arc<Database>>,
    pub secret: Secret,
    pub is_in_fleet: bool,
    /// Whether a write has added to the unsent records. Its reader clears it.
    pub has_published: bool,
    /// Breaks ties between records. It is drawn at each start, since a store may be a copy of another.
    gateway: u32,
}

/// Writes a file whole or not at all, for its owner alone to read.
fn replace(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let attempt = || {
        let draft = NamedTempFile::new_in(parent(path))?;
        let mut output = BufWriter::new(draft.as_file());
        write(&mut output)?;
        output.into_inner().map_err(std::io::IntoInnerError::into_error)?.sync_all()?;
        draft.persist(path).map_err(|failure| failure.error)?;
        anyhow::Ok(File::open(parent(path))?.sync_all()?)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Those that a killed daemon has left. No other can be running, since the store is locked.
fn remove_drafts(directory: &Path) {
    let files = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let is_draft = |name: &str| name.strip_prefix(".tmp").is_some_and(|rest| rest.len() == 6);
    for draft in files.filter(|file| file.file_name().to_str().is_some_and(is_draft)) {
        drop(std::fs::remove_file(draft.path()));
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Makes the tables that are missing. The stores of earlier releases differ only in having fewer.
fn complete(transaction: &WriteTransaction) -> Result<()> {
    transaction.open_table(META)?.insert("format", &FORMAT.to_le_bytes()[..])?;
    let tables = [
        lists::create,
        learned::create,
        history::create,
        accepted::create,
        assignments::create,
        feedback::create,
        fleet::create,
    ];
    tables.iter().try_for_each(|create| create(transaction))
}

/// The store appears under its name only once it is whole, so an empty file is a damaged one.
fn create(path: &Path) -> Result<()> {
    let draft = NamedTempFile::new_in(parent(path))?;
    let database = Builder::new().create(draft.path())?;
    let transaction = database.begin_write()?;
    transaction.open_table(META)?.insert("secret", bytemuck::bytes_of(&random_secret()?))?;
    complete(&transaction)?;
    transaction.commit()?;
    drop(database);
    draft.persist_noclobber(path).map_err(|failure| failure.error)?;
    Ok(File::open(parent(path))?.sync_all()?)
}

fn open(path: &Path) -> Result<Database> {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    let shown = path.display();
    builder.open(path).map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => anyhow!("a spit daemon is running with the store {shown}: stop it first"),
        DatabaseError::Storage(redb::StorageError::Io(error)) if error.raw_os_error().is_some() => {
            Error::new(error).context(format!("cannot open the store {shown}"))
        }
        error => anyhow!("the store {shown} is damaged, and was left as it is ({error}): restore it from a backup, or move it away to start with empty lists"),
    })
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("spit.db");
        let prepare = || {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            if path.try_exists()? { Ok(()) } else { create(&path) }
        };
        prepare().with_context(|| format!("cannot make a store in {}", directory.display()))?;
        let mut store: Self = Self {
            path,
            database: None,
            secret: bytemuck::Zeroable::zeroed(),
            is_in_fleet: false,
            has_published: false,
            gateway: getrandom::u32()
                .map_err(|error| anyhow!("cannot get random bytes: {error}"))?,
        };
        let format = store.meta("format")?.map_or(0, u32::from_le_bytes);
        ensure!(
            (1..=FORMAT).contains(&format),
            "the store {} has format {format}, and this spit reads formats up to {FORMAT}: install the release that wrote it",
            store.path.display()
        );
        if format < FORMAT || store.lacks_tables()? {
            let written = store.last_written()?;
            store.write(written, |change: &Change| complete(&change.transaction))?;
        }
        store.secret = store.meta("secret")?.context("the store has no secret")?;
        store.is_in_fleet = store.cursor()?.is_some();
        remove_drafts(directory);
        Ok(store)
    }

    /// It commits nothing, so that a whole store opens on a full disk too.
    fn lacks_tables(&mut self) -> Result<bool> {
        let transaction: WriteTransaction = self.database()?.begin_write()?;
        let before: usize = transaction.list_tables()?.count();
        complete(&transaction)?;
        let after: usize = transaction.list_tables()?.count();
        transaction.abort()?;
        Ok(after > before)
    }

    fn meta<T: bytemuck::Pod>(&mut self, key: &str) -> Result<Option<T>> {
        let table = self.read()?.open_table(META)?;
        Ok(table.get(key)?.and_then(|value| bytemuck::try_pod_read_unaligned(value.value()).ok()))
    }

    fn meta_json<T: DeserializeOwned + Default>(&mut self, key: &str) -> Result<T> {
        let meta = self.read()?.open_table(META)?;
        Ok(meta
            .get(key)?
            .map(|json| serde_json::from_slice(json.value()))
            .transpose()?
            .unwrap_or_default())
    }

    /// The last answers for the trunks' DNS names.
    pub fn resolved(&mut self) -> Result<Resolved> {
        self.meta_json("resolved")
    }

    pub fn tokens(&mut self) -> Result<Tokens> {
        self.meta_json("tokens")
    }

    /// The daemon's time at its last write.
    pub fn last_written(&mut self) -> Result<Time> {
        Ok(self.meta("written")?.map_or(Time::NEVER, |bytes| Time(u64::from_le_bytes(bytes))))
    }

    fn database(&mut self) -> Result<&Arc<Database>> {
        let database = self.database.take().map_or_else(|| open(&self.path).map(Arc::new), Ok)?;
        Ok(self.database.insert(database))
    }

    fn read(&mut self) -> Result<ReadTransaction> {
        Ok(self.database()?.begin_read()?)
    }

    /// Returns once the change is on disk. If it fails, nothing has changed.
    pub fn write<T>(&mut self, now: Time, change: impl FnOnce(&Change) -> Result<T>) -> Result<T> {
        let mut writer = self.writer()?;
        let result = writer.write(now, change);
        self.take_back(writer);
        result
    }

    /// For another thread. While that writes, any other write waits.
    pub fn writer(&mut self) -> Result<Writer> {
        let (path, gateway) = (self.path.clone(), self.is_in_fleet.then_some(self.gateway));
        let database = self.database().with_context(|| CannotWrite(path.clone()))?.clone();
        Ok(Writer { database, path, gateway, has_published: false, has_failed: false })
    }

    pub fn take_back(&mut self, writer: Writer) {
        self.has_published |= writer.has_published;
        self.database.take_if(|_| writer.has_failed);
    }
}

#[derive(Debug)]
pub struct CannotWrite(PathBuf);

impl std::fmt::Display for CannotWrite {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "cannot write to the store {}", self.0.display())
    }
}

pub struct Writer {
    database: Arc<Database>,
    path: PathBuf,
    gateway: Option<u32>,
    has_published: bool,
    has_failed: bool,
}

impl Writer {
    pub fn write<T>(&mut self, now: Time, change: impl FnOnce(&Change) -> Result<T>) -> Result<T> {
        let attempt = || {
            let transaction = self.database.begin_write()?;
            let draft =
                Change { transaction, now, gateway: self.gateway, has_published: Cell::new(false) };
            let result = change(&draft)?;
            draft.transaction.open_table(META)?.insert("written", &now.0.to_le_bytes()[..])?;
            draft.transaction.commit()?;
            anyhow::Ok((result, draft.has_published.get()))
        };
        let written = attempt().with_context(|| CannotWrite(self.path.clone()));
        self.has_failed |= written.is_err();
        let (result, has_published) = written?;
        self.has_published |= has_published;
        Ok(result)
    }
}

/// One atomic change to the store.
pub struct Change {
    transaction: WriteTransaction,
    now: Time,
    /// `None` outside a fleet.
    gateway: Option<u32>,
    has_published: Cell<bool>,
}

impl Change {
    fn set_meta_json(&self, key: &str, value: &impl Serialize) -> Result<()> {
        self.transaction.open_table(META)?.insert(key, &serde_json::to_vec(value)?[..])?;
        Ok(())
    }

    pub fn set_resolved(&self, resolved: &Resolved) -> Result<()> {
        self.set_meta_json("resolved", resolved)
    }

    pub fn set_tokens(&self, tokens: &Tokens) -> Result<()> {
        self.set_meta_json("tokens", tokens)
    }
}
