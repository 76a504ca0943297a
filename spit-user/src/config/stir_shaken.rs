//! The keys under `[stir-shaken]`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::values::{Network, one_or_many};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct StirShaken {
    pub roots: Option<PathBuf>,
    /// A file or a URL.
    pub crl: Option<String>,
    pub web_ca: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub fetch_also: Vec<Network>,
}

impl StirShaken {
    pub fn crl_url(&self) -> Option<&str> {
        self.crl.as_deref().filter(|crl| crl.contains("://") && !crl.starts_with("file://"))
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            self.roots.is_some() || *self == Self::default(),
            "stir-shaken.roots is missing, and nothing is verified without it"
        );
        ensure!(
            self.crl_url().is_none_or(|url| url.starts_with("https://")),
            "stir-shaken.crl must be a file or an https:// URL, since spit believes it for where it comes from"
        );
        Ok(())
    }
}
