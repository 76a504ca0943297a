//! A gateway and the world, joined by one veth pair, and `spit` on the gateway's end.

use crate::host::Host;
use crate::process::{Process, output, wait_for};
use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use serde_json::Value;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use tempfile::TempDir;

/// The gateway's end of the pair, and the world's.
pub const INTERFACE: &str = "gateway0";
pub const PEER: &str = "world0";
pub const GATEWAY: Ipv4Addr = address(1);
pub const GATEWAY_V6: Ipv6Addr = address_v6(1);

/// The world has those from 2 to 30.
pub const fn address(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, host)
}

pub const fn address_v6(host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host as u16)
}

/// `SPIT_BINARY`, or else the `spit` of the build that this program belongs to.
pub fn binary() -> Result<PathBuf> {
    let own = std::env::current_exe()?;
    let built = || {
        own.ancestors()
            .skip(1)
            .take(2)
            .map(|folder| folder.join("spit"))
            .find(|file| file.is_file())
    };
    std::env::var_os("SPIT_BINARY")
        .map(PathBuf::from)
        .or_else(built)
        .context("spit is not built: run `cargo xtask test`")
}

/// A command that heeds no config of this machine's.
pub fn spit(arguments: &[&str]) -> Result<Command> {
    Ok(command_of(&binary()?, arguments))
}

fn command_of(program: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    if ["run", "replay", "train", "inspect", "mediator", "authority"].contains(&arguments[0])
        && !arguments.contains(&"--config")
    {
        command.args(["--config", "/dev/null"]);
    }
    command
}

/// A file system that lasts until it is dropped.
pub struct Mount(PathBuf);

impl Mount {
    pub fn new(kind: &str, options: &str, path: PathBuf) -> Result<Self> {
        std::fs::create_dir_all(&path)?;
        mount(Some(kind), &path, Some(kind), MsFlags::empty(), Some(options))
            .with_context(|| format!("cannot mount {kind}"))?;
        Ok(Self(path))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

pub struct Lab {
    pub gateway: Host,
    pub world: Host,
    /// The `spit` that it runs.
    pub program: PathBuf,
    _pins: Mount,
    directory: TempDir,
    files: AtomicU32,
}

impl Lab {
    pub fn new() -> Result<Self> {
        let lab = Self::unconnected()?;
        lab.connect()?;
        Ok(lab)
    }

    /// Takes two of this machine's own NICs, which must be joined to each other and to nothing else.
    pub fn over(nics: [&str; 2]) -> Result<Self> {
        let lab = Self::unconnected()?;
        for (nic, host, name) in [(nics[0], &lab.gateway, INTERFACE), (nics[1], &lab.world, PEER)] {
            output(Command::new("ip").args([
                "link",
                "set",
                nic,
                "netns",
                &host.path(),
                "name",
                name,
            ]))?;
        }
        lab.bring_up()?;
        Ok(lab)
    }

    fn unconnected() -> Result<Self> {
        let (gateway, world) = (Host::new()?, Host::new()?);
        let directory = tempfile::Builder::new().prefix("spit-lab-").tempdir()?;
        let pins = Mount::new("bpf", "", directory.path().join("bpf"))?;
        Ok(Self {
            gateway,
            world,
            program: binary()?,
            _pins: pins,
            directory,
            files: AtomicU32::new(0),
        })
    }

    /// Makes the veth pair.
    pub fn connect(&self) -> Result<()> {
        self.gateway.run(&format!("ip link add {INTERFACE} address 02:00:00:00:00:01 type veth peer name {PEER} address 02:00:00:00:00:02 netns {}", self.world.path()))?;
        // A veth takes what XDP sends back only with GRO on. Real checksums can be checked.
        for (host, name) in [(&self.gateway, INTERFACE), (&self.world, PEER)] {
            host.run(&format!("ethtool --offload {name} gro on tx off"))?;
        }
        self.bring_up()
    }

    fn bring_up(&self) -> Result<()> {
        for (host, name, numbers) in
            [(&self.gateway, INTERFACE, 1..=1), (&self.world, PEER, 2..=30)]
        {
            let add = |host: u8| {
                format!(
                    "address add {}/24 dev {name}\naddress add {}/64 dev {name} nodad\n",
                    address(host),
                    address_v6(host)
                )
            };
            let batch = self.write(
                "addresses",
                numbers.map(add).collect::<String>() + &format!("link set {name} up\n"),
            )?;
            host.run(&format!("ip -batch {}", batch.display()))?;
        }
        wait_for("the link", || {
            Ok(self
                .gateway
                .run(&format!("ip link show {INTERFACE}"))?
                .contains("state UP")
                .then_some(()))
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// A path that has not been given out before.
    pub fn new_path(&self, name: &str) -> PathBuf {
        self.path(&format!("{}-{name}", self.files.fetch_add(1, Ordering::Relaxed)))
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.new_path(name);
        std::fs::write(&path, contents)?;
        Ok(path)
    }

    pub fn start(&self, host: &Host, command: &mut Command) -> Result<Process> {
        host.enter(|| {
            Process::start(command.current_dir(self.directory.path()), &self.new_path("log"))
        })
    }

    /// Any command of `spit`, pointed at this lab's daemon. `run` also gets its interface and places.
    pub fn command(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = command_of(&self.program, arguments);
        command.env("SPIT_SOCKET", self.path("socket"));
        for (flag, value, verbs) in [
            ("-i", INTERFACE.into(), &["run"][..]),
            ("--state-dir", self.path("state"), &["run"]),
            ("--pin-dir", self.path("bpf/spit"), &["run", "detach"]),
        ] {
            if verbs.contains(&arguments[0]) && !arguments.contains(&flag) {
                command.arg(flag).arg(value);
            }
        }
        Ok(command)
    }

    /// Starts `spit run` with these flags, and waits until it is ready.
    pub fn daemon(&self, flags: &[&str]) -> Result<Process> {
        let mut daemon =
            self.start(&self.gateway, &mut self.command(&[&["run"], flags].concat())?)?;
        daemon.wait_for_log("ready, and")?;
        Ok(daemon)
    }

    /// The same, with this text as its config.
    pub fn daemon_with(&self, config: &str) -> Result<Process> {
        self.daemon(&["--config", &self.write("spit.toml", config)?.to_string_lossy()])
    }

    pub fn cli(&self, arguments: &[&str]) -> Result<String> {
        self.gateway.enter(|| output(&mut self.command(arguments)?))
    }

    pub fn json(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.cli(&[arguments, &["--json"]].concat())?)?)
    }

    /// Every event so far.
    pub fn events(&self) -> Result<Vec<Value>> {
        self.cli(&["events", "--since", "1h", "--json"])?
            .lines()
            .map(|line| Ok(serde_json::from_str(line)?))
            .collect()
    }

    pub fn wait_for_event(&self, kind: &str) -> Result<Value> {
        wait_for(&format!("an event {kind:?}"), || {
            Ok(self.events()?.into_iter().find(|event| event["kind"] == kind))
        })
    }

    /// The incoming packets, or messages, that were counted under a reason.
    pub fn packets(&self, path: &str, reason: &str) -> Result<u64> {
        let status = self.json(&["status"])?;
        let rows = status["packets"].as_array().into_iter().flatten();
        Ok(rows
            .filter(|row| {
                row["path"] == path && row["direction"] == "in" && row["reason"] == reason
            })
            .filter_map(|row| row["count"].as_u64())
            .sum())
    }

    pub fn is_attached(&self) -> Result<bool> {
        Ok(self.gateway.run(&format!("ip link show {INTERFACE}"))?.contains("xdp"))
    }

    /// Records on the world's end until the process is interrupted.
    pub fn capture(&self, filter: &str) -> Result<(Process, PathBuf)> {
        let path = self.new_path("capture.pcap");
        let mut command = Command::new("tcpdump");
        // In immediate mode each packet takes 64 KiB of the buffer, and the default one holds only 32.
        command
            .args(["-i", PEER, "-Z", "root", "-U", "--immediate-mode", "-B", "65536", "-w"])
            .arg(&path)
            .arg(filter);
        let mut process = self.start(&self.world, &mut command)?;
        process.wait_for_log("listening on")?;
        Ok((process, path))
    }
}
