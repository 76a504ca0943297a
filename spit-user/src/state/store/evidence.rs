//! The detectors' evidence and the names in it, as one file.
//!
//! It is a header line and then, in gzip for the sake of its checksum, the store's fingerprint, the
//! evidence and the names in postcard. That encoding has no field names: a change to any type in it
//! needs a new format.

use crate::model::naming::Names;
use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_detect::{Engine, Evidence, Subject};
use std::io::{BufWriter, ErrorKind, Read};
use std::path::Path;
use tracing::warn;

const HEADER: &[u8] = b"spit evidence 1\n";

/// Names are hashed with the store's secret, so evidence is of use only with its own store.
fn fingerprint(secret: &Secret) -> u64 {
    secret.tag(0)
}

pub fn write(directory: &Path, secret: &Secret, engine: &Engine, names: &Names) -> Result<()> {
    let known = engine.subjects().filter_map(Subject::identity);
    let named: Vec<(Identity, &str)> =
        known.filter_map(|identity| Some((identity, names.get(identity)?))).collect();
    super::replace(&directory.join("evidence"), |output| {
        output.write_all(HEADER)?;
        let mut packed = BufWriter::new(GzEncoder::new(output, Compression::none()));
        postcard::to_io(&(fingerprint(secret), engine.evidence(), named), &mut packed)?;
        packed.into_inner().map_err(std::io::IntoInnerError::into_error)?.finish()?;
        Ok(())
    })
}

/// A later release's file is refused. A damaged one is moved aside, and the detectors start afresh.
pub fn read(
    directory: &Path,
    secret: &Secret,
    engine: &mut Engine,
    names: &mut Names,
) -> Result<()> {
    let path = directory.join("evidence");
    let file: Vec<u8> = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let first_line =
        file.split(|byte| *byte == b'\n').next().and_then(|line| str::from_utf8(line).ok());
    let format =
        first_line.and_then(|line| line.strip_prefix("spit evidence ")?.parse::<u32>().ok());
    if let Some(format) = format.filter(|format| *format > 1) {
        bail!(
            "{} has format {format}, and this spit reads format 1: install the release that wrote it, or move it away",
            path.display()
        );
    }
    let restore = || {
        let mut bytes: Vec<u8> = Vec::new();
        GzDecoder::new(file.strip_prefix(HEADER).context("it is of an unknown format")?)
            .read_to_end(&mut bytes)?;
        drop(file);
        let (owner, evidence, named): (u64, Evidence<'_>, Vec<(Identity, &str)>) =
            postcard::from_bytes(&bytes)?;
        ensure!(owner == fingerprint(secret), "it belongs to another store");
        engine.restore_evidence(evidence);
        named.into_iter().for_each(|(identity, text)| names.insert(identity, text.into()));
        Ok(())
    };
    if let Err(error) = restore() {
        let aside =
            path.with_extension(format!("unread-{}", jiff::Timestamp::now().as_millisecond()));
        std::fs::rename(&path, &aside)?;
        warn!(
            "starting with no evidence: {} cannot be used ({error:#}), and was moved to {}",
            path.display(),
            aside.display()
        );
    }
    Ok(())
}
