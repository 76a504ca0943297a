//! HTTP requests, made with curl, and a server for feeds.

use crate::{Host, output};
use anyhow::{Context, Result};
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

pub const SERVER: &str = "127.0.0.1:8080";
/// With this status, the server does not say how long its body is.
pub const NO_LENGTH: &str = "200 No length";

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

/// Answers each request's head with a status, any further header lines, and a body.
pub fn serve(
    host: &Host,
    answer: impl Fn(&str) -> (&'static str, String) + Send + 'static,
) -> Result<()> {
    let listener = host.enter(|| Ok(TcpListener::bind(SERVER)?))?;
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let (status, body) =
                answer(&lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n"));
            let length = if status == NO_LENGTH {
                String::new()
            } else {
                format!("Content-Length: {}\r\n", body.len())
            };
            let _ = write!(stream, "HTTP/1.1 {status}\r\nConnection: close\r\n{length}\r\n{body}");
        }
    });
    Ok(())
}
