//! The tokens of the HTTP API and the web page. Only their hashes are kept.

use crate::text::hex;
use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// Each role may do all that those before it may.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// Read everything, and change nothing
    View,
    /// Also change the lists and the reports
    Lists,
    /// Also change subscribers' policies, and resume customers
    Admin,
}

impl Role {
    pub const fn name(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Lists => "lists",
            Self::Admin => "admin",
        }
    }
}

/// A token as it is listed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub created: Timestamp,
}

impl Token {
    pub fn new(name: String, role: Role, created: Timestamp) -> Result<Self> {
        let is_plain = |mark: char| mark.is_alphanumeric() || "-_.@ ".contains(mark);
        ensure!(
            (1..=64).contains(&name.len()) && name.chars().all(is_plain) && name.trim() == name,
            "a token's name has 1 to 64 letters, digits, dots, dashes and spaces"
        );
        Ok(Self { name, role, created })
    }
}

/// Tokens by the hashes of their secrets. The JSON of this is stored.
pub type Tokens = std::collections::BTreeMap<String, Token>;

/// 256 random bits. So many cannot be guessed, and need no salt and no slow hash.
pub fn new_secret() -> Result<String> {
    let mut bytes: [u8; 32] = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot get random bytes: {error}"))?;
    Ok(hex(&bytes))
}

pub fn hash(secret: &str) -> String {
    hex(digest(&SHA256, secret.as_bytes()).as_ref())
}
