//! Changes a config file for the operator, and leaves the rest of its text as it is.

use super::Config;
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;
use tempfile::NamedTempFile;
use toml::Spanned;

#[derive(Deserialize)]
struct Observing {
    observe: Option<Spanned<bool>>,
}

/// Writes it whole or not at all. A file that is there keeps its owner and its mode.
pub fn write(path: &Path, text: &[u8]) -> Result<()> {
    let write = || {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let (folder, old) = (path.parent().context("it is no file")?, fs::metadata(&path).ok());
        ensure!(old.as_ref().is_none_or(fs::Metadata::is_file), "it is no plain file");
        fs::create_dir_all(folder)?;
        let mut draft = NamedTempFile::new_in(folder)?;
        draft.write_all(text)?;
        Config::read(draft.path())?.check()?;
        old.as_ref().map(|old| fchown(&draft, Some(old.uid()), Some(old.gid()))).transpose()?;
        draft
            .as_file()
            .set_permissions(old.map_or(Permissions::from_mode(0o644), |old| old.permissions()))?;
        draft.as_file().sync_all()?;
        anyhow::Ok(draft.persist(&path).map_err(|failure| failure.error)?)
    };
    write().map(drop).with_context(|| format!("cannot write {}", path.display()))
}

fn with_observe(text: &[u8], observe: bool) -> Result<Vec<u8>> {
    // Comments may be in any code page, and only the offsets matter here.
    let ascii: String =
        text.iter().map(|byte| if byte.is_ascii() { char::from(*byte) } else { ' ' }).collect();
    let known: Observing = toml::from_str(&ascii)
        .ok()
        .context("it cannot be changed in this encoding: set `observe` by hand")?;
    let start = if text.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
    let (span, new) = match known.observe {
        Some(value) => (value.span(), observe.to_string()),
        None if observe => (start..start, "observe = true\n".to_owned()),
        None => return Ok(text.to_vec()),
    };
    Ok([&text[..span.start], new.as_bytes(), &text[span.end..]].concat())
}

pub fn set_observe(path: &Path, observe: bool) -> Result<()> {
    if Config::read(path)?.observe == observe {
        return Ok(());
    }
    write(
        path,
        &with_observe(&fs::read(path)?, observe).with_context(|| path.display().to_string())?,
    )
}

#[cfg(test)]
mod tests {
    use super::with_observe;

    #[test]
    fn only_the_value_changes() {
        let text = b"# observe = true, gr\xfc\xdf\r\nobserve=true # for now\r\n[tables]\r\n";
        assert_eq!(
            with_observe(text, false).unwrap(),
            b"# observe = true, gr\xfc\xdf\r\nobserve=false # for now\r\n[tables]\r\n"
        );
        assert_eq!(
            with_observe("\u{feff}[tables]".as_bytes(), true).unwrap(),
            "\u{feff}observe = true\n[tables]".as_bytes()
        );
    }
}
