//! A baseline as a JSON file.

use crate::config::Config;
use crate::text::input::Input;
use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spit_detect::Baseline;
use std::fs::File;
use std::io::Read;
use std::path::Path;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Versioned {
    format: u32,
    baseline: Baseline,
}

impl From<Baseline> for Versioned {
    fn from(baseline: Baseline) -> Self {
        Self { format: FORMAT, baseline }
    }
}

pub fn read(path: &Path) -> Result<Baseline> {
    let read = || {
        let input = Input::new("it", File::open(path)?)?.decoded()?;
        let json: Value = serde_json::from_reader(input.bytes.take(1 << 20))?;
        ensure!(
            json["format"] == FORMAT,
            "its format is {}, and this spit reads format {FORMAT}",
            json["format"]
        );
        let baseline = serde_json::from_value::<Versioned>(json)?.baseline;
        baseline.check().map_err(|fault| anyhow!(fault))?;
        anyhow::Ok(baseline)
    };
    read().with_context(|| format!("bad baseline {}", path.display()))
}

pub fn write(path: &Path, baseline: Baseline) -> Result<()> {
    let json = serde_json::to_string_pretty(&Versioned::from(baseline))?;
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return std::fs::write(path, json + "\n")
            .with_context(|| format!("cannot write {}", path.display()));
    }
    super::replace(path, |output| Ok(writeln!(output, "{json}")?))?;
    Ok(std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))?)
}

/// The configured baseline, or else the built-in one.
pub fn configured(config: &Config) -> Result<Baseline> {
    config.baseline.as_deref().map_or(Ok(Baseline::default()), read)
}

/// The same, but the one that the daemon has learned comes before the built-in one.
pub fn configured_or_learned(config: &Config) -> Result<Baseline> {
    let learned = config.learned_baseline();
    if config.baseline.is_none() && learned.exists() { read(&learned) } else { configured(config) }
}
