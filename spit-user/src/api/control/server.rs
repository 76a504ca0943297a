//! The daemon's end of the socket. Requests are passed to its one loop.

use super::{MAX_REQUEST, Reply, Request};
use crate::model::lists::Draft;
use crate::model::log_event::LogEvent;
use crate::sources::list_file::MAX_ENTRIES;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Group;
use serde::Serialize;
use serde_json::Value;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};

/// Further clients are turned away.
const MAX_CLIENTS: usize = 64;
/// A client that sends no request for so long is dropped, unless it follows the events.
const PATIENCE: Duration = Duration::from_mins(10);

/// A request, and where its outcome goes.
pub struct ControlRequest {
    pub request: Request,
    /// The name of the token that it came with, if it came by HTTP.
    pub token: Option<String>,
    pub outcome: oneshot::Sender<Result<ControlReply>>,
}

pub enum ControlReply {
    Value(Value),
    /// What has been, and then what is to come.
    LogEvents(Vec<LogEvent>, Option<broadcast::Receiver<LogEvent>>),
}

/// The way into the daemon's loop.
#[derive(Clone)]
pub struct ControlHandle(pub mpsc::Sender<ControlRequest>);

impl ControlHandle {
    pub async fn ask(&self, request: Request, token: Option<String>) -> Result<ControlReply> {
        let (outcome, done) = oneshot::channel();
        self.0
            .send(ControlRequest { request, token, outcome })
            .await
            .ok()
            .context("the daemon is stopping")?;
        done.await.context("the daemon is stopping")?
    }
}

/// Dropping it removes the socket's file.
pub struct Socket(PathBuf);

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The file's permissions decide who may connect.
pub fn listen(path: &Path, group: Option<&str>, control: ControlHandle) -> Result<Socket> {
    let bind = || {
        let group = group
            .map(|name| {
                Group::from_name(name)?.with_context(|| format!("there is no group {name}"))
            })
            .transpose()?;
        if let Ok(existing) = fs::symlink_metadata(path) {
            ensure!(existing.file_type().is_socket(), "a file of that name is in the way");
            ensure!(
                std::os::unix::net::UnixStream::connect(path).is_err(),
                "a spit daemon is running there: stop it first"
            );
            fs::remove_file(path)?;
        }
        path.parent().map(fs::create_dir_all).transpose()?;
        let usual = umask(Mode::from_bits_truncate(0o177));
        let listener = UnixListener::bind(path);
        umask(usual);
        let (listener, socket) = (listener?, Socket(path.to_owned()));
        if let Some(group) = group {
            chown(path, None, Some(group.gid.as_raw())).with_context(|| {
                format!("the daemon must be in the group {}, or have CAP_CHOWN", group.name)
            })?;
            fs::set_permissions(path, Permissions::from_mode(0o660))?;
        }
        tokio::spawn(accept(listener, control));
        anyhow::Ok(socket)
    };
    bind().with_context(|| format!("cannot listen at {}", path.display()))
}

async fn accept(listener: UnixListener, control: ControlHandle) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (place, control) = (places.clone().try_acquire_owned(), control.clone());
        tokio::spawn(async move {
            let mut client = Connection(BufReader::new(stream));
            let served: Result<()> = match place {
                Ok(_place) => client.serve(&control).await,
                Err(_) => Err(anyhow::anyhow!("the daemon has {MAX_CLIENTS} clients already")),
            };
            if let Err(error) = served {
                let _ = client.send(Reply::<()>::Error(format!("{error:#}"))).await;
            }
        });
    }
}

struct Connection(BufReader<UnixStream>);

impl Connection {
    async fn send(&mut self, reply: Reply<impl Serialize>) -> Result<()> {
        Ok(self.0.write_all((serde_json::to_string(&reply)? + "\n").as_bytes()).await?)
    }

    async fn request(&mut self) -> Result<Option<Request>> {
        let mut line: Vec<u8> = Vec::new();
        let mut limited = (&mut self.0).take(MAX_REQUEST);
        let read = tokio::time::timeout(PATIENCE, limited.read_until(b'\n', &mut line));
        match read.await.ok().context("no request came for ten minutes")?? as u64 {
            0 => Ok(None),
            MAX_REQUEST => bail!("a request is longer than {MAX_REQUEST} bytes"),
            _ => serde_json::from_slice(&line).context("the daemon cannot read this request"),
        }
    }

    async fn serve(&mut self, control: &ControlHandle) -> Result<()> {
        let mut staged: Vec<Draft> = Vec::new();
        while let Some(mut request) = self.request().await? {
            if let Request::Stage(drafts) = &mut request {
                ensure!(
                    staged.len() + drafts.len() <= MAX_ENTRIES,
                    "more than {MAX_ENTRIES} entries"
                );
                staged.append(drafts);
                self.send(Reply::Ok(())).await?;
                continue;
            }
            if let Request::Add(addition) = &mut request {
                addition.drafts = std::mem::take(&mut staged);
            }
            match control.ask(request, None).await? {
                ControlReply::Value(value) => self.send(Reply::Ok(value)).await?,
                ControlReply::LogEvents(past, coming) => return self.follow(past, coming).await,
            }
        }
        Ok(())
    }

    async fn follow(
        &mut self,
        past: Vec<LogEvent>,
        coming: Option<broadcast::Receiver<LogEvent>>,
    ) -> Result<()> {
        for log_event in past {
            self.send(Reply::Ok(log_event)).await?;
        }
        let Some(mut coming) = coming else {
            return Ok(());
        };
        loop {
            let next: Result<LogEvent, RecvError> = tokio::select! {
                next = coming.recv() => next,
                _ = self.0.read_u8() => return Ok(()),
            };
            match next {
                Ok(log_event) => self.send(Reply::Ok(log_event)).await?,
                Err(RecvError::Lagged(count)) => {
                    bail!("this reader fell {count} events behind: --since has them")
                }
                Err(RecvError::Closed) => bail!("the daemon has stopped"),
            }
        }
    }
}
