//! The command line's end of the socket.

use super::{Reply, Request};
use anyhow::{Context, Error, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(path: &Path) -> Result<Self> {
        let shown = path.display();
        let stream = UnixStream::connect(path).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!("no daemon is listening at {shown}: start the service or `spit run`, or name its socket with --socket")
            }
            ErrorKind::PermissionDenied => anyhow!("not allowed to use {shown}: run as root, or join the `group` of the config"),
            _ => Error::new(error).context(format!("cannot connect to {shown}")),
        })?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.send(request)?;
        self.receive()?.context("the daemon stopped before it replied")
    }

    pub fn send(&mut self, request: &Request) -> Result<()> {
        let line = serde_json::to_string(request)? + "\n";
        let Err(error) = self.0.get_mut().write_all(line.as_bytes()) else {
            return Ok(());
        };
        // A daemon that turns a client away says why, and closes the connection.
        self.receive::<serde_json::Value>()?;
        // Not an I/O error, since a broken pipe on standard output is no failure.
        bail!("the daemon took no request: {error}")
    }

    /// `None` once the daemon has closed the connection.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        if self.0.read_line(&mut line).context("the daemon stopped before it replied")? == 0 {
            return Ok(None);
        }
        match serde_json::from_str(&line)
            .context("cannot read the daemon's reply: is it of another release?")?
        {
            Reply::Ok(value) => Ok(Some(value)),
            Reply::Error(message) => bail!(message),
        }
    }
}
