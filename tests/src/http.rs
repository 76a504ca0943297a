//! HTTP requests, made with curl.

use crate::{Host, output};
use anyhow::{Context, Result};
use serde_json::Value;
use std::process::Command;

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    /// Null if the body is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }
}

/// `flags` are further ones for curl.
pub fn request(host: &Host, method: &str, url: &str, flags: &[&str]) -> Result<Reply> {
    let mut curl = Command::new("curl");
    curl.args(["--noproxy", "*", "-sSig", "--max-time", "100", "-H", "Expect:", "-X", method, url])
        .args(flags);
    let whole: String = host.enter(|| output(&mut curl))?;
    let (head, body) = whole.split_once("\r\n\r\n").context("the reply has no head")?;
    let status: u16 = head.split(' ').nth(1).context("the reply has no status")?.parse()?;
    Ok(Reply { status, head: head.to_owned(), body: body.to_owned() })
}
