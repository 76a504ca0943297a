//! A network namespace.

use crate::process::{output, wait_for};
use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};
use std::fs::File;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

pub struct Host(File);

/// A namespace belongs to a thread, and passes to the sockets and processes that the thread makes.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .map_err(|_| anyhow!("a thread of the lab panicked"))?
}

impl Host {
    pub fn new() -> Result<Self> {
        let host: Self = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace: this needs root, as `cargo xtask test` arranges",
            )?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })?;
        host.run("ip link set lo up")?;
        Ok(host)
    }

    /// What `ip` takes for it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Runs words that are separated by spaces.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        self.enter(|| output(Command::new(words.next().unwrap_or_default()).args(words)))
    }

    /// A port that was just closed stays taken while another test's child, between fork and exec, still has
    /// the socket.
    pub fn bind<T: Send>(&self, bind: impl Fn() -> io::Result<T> + Sync) -> Result<T> {
        wait_for("the port to be free", || match self.enter(|| Ok(bind()))? {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
            result => Ok(Some(result?)),
        })
    }

    pub fn udp(&self, address: impl Into<SocketAddr>) -> Result<UdpSocket> {
        let address: SocketAddr = address.into();
        let socket: UdpSocket = self.bind(|| UdpSocket::bind(address))?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(socket)
    }
}
