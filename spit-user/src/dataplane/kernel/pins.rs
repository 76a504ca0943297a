//! The directory in bpffs that keeps links and maps alive without a daemon.
//!
//! A link is `xdp-native@eth0` or the like, with `_d` for each dot, which bpffs refuses. A map's name
//! holds its layout and its size, because a pinned map is reused with no check of either.

use anyhow::{Context, Result, bail};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use spit_common::LAYOUT_VERSION;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

const MAP: &str = "map-";
/// Everything that spit pins begins with one of these. Nothing else is ever removed.
const OURS: [&str; 4] = [MAP, "stages-", "xdp-", "tcx@"];

pub struct Pins {
    directory: PathBuf,
    _lock: File,
}

impl Pins {
    /// `None` if the directory is not in a BPF file system.
    pub fn open(directory: &Path) -> Result<Option<Self>> {
        let parent = directory.ancestors().find_map(|parent| statfs(parent).ok());
        if parent.is_none_or(|found| found.filesystem_type() != BPF_FS_MAGIC) {
            return Ok(None);
        }
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
            File::open(directory)
        };
        let lock = open()
            .with_context(|| format!("cannot use the pin directory {}", directory.display()))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!(
                "a spit daemon is running with the pins in {}: stop it first",
                directory.display()
            );
        }
        Ok(Some(Self { directory: directory.to_owned(), _lock: lock }))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name.replace('_', "__").replace('.', "_d"))
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let mut names: Vec<String> = Vec::new();
        for entry in fs::read_dir(&self.directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            names.push(
                name.split("__")
                    .map(|part| part.replace("_d", "."))
                    .collect::<Vec<String>>()
                    .join("_"),
            );
        }
        names.retain(|name| OURS.iter().any(|start| name.starts_with(start)));
        Ok(names)
    }

    pub fn remove(&self, unwanted: impl Fn(&str) -> bool) -> Result<()> {
        for name in self.names()?.iter().filter(|name| unwanted(name)) {
            fs::remove_file(self.path(name)).with_context(|| format!("cannot unpin {name}"))?;
        }
        Ok(())
    }

    /// Where a map is pinned. One of another layout or size is let go, and lives on only for as long
    /// as the old program does.
    pub fn map(&self, name: &str, entries: u32) -> Result<PathBuf> {
        let (family, own) =
            (format!("{MAP}{name}-"), format!("{MAP}{name}-v{LAYOUT_VERSION}-{entries}"));
        self.remove(|name| name.starts_with(&family) && name != own)?;
        Ok(self.path(&own))
    }

    pub fn forget_maps(&self) -> Result<()> {
        self.remove(|name| name.starts_with(MAP))
    }
}
