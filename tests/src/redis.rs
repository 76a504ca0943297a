//! A host for Redis or a Redis Cluster, with a link of its own to each gateway.

use crate::{Host, Lab, Process, wait_for};
use anyhow::Result;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};
use tempfile::TempDir;

pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);
pub const PORT: u16 = 6379;
pub const CLUSTER_PORTS: [u16; 3] = [7001, 7002, 7003];

pub struct Redis {
    pub host: Host,
    directory: TempDir,
    links: AtomicU8,
}

pub fn url(port: u16) -> String {
    format!("redis://{ADDRESS}:{port}")
}

impl Redis {
    /// No server runs on it yet.
    pub fn new() -> Result<Self> {
        let host = Host::new()?;
        host.run(&format!("ip address add {ADDRESS}/32 dev lo"))?;
        Ok(Self { host, directory: tempfile::tempdir()?, links: AtomicU8::new(1) })
    }

    pub fn new_lab(&self) -> Result<Lab> {
        let (lab, at): (Lab, u8) = (Lab::new()?, self.links.fetch_add(1, Ordering::Relaxed));
        let own = format!("link{at}");
        let path = self.host.path();
        lab.gateway.run(&format!("ip link add redis0 type veth peer name {own} netns {path}"))?;
        for (host, name, end) in [(&self.host, &*own, 1), (&lab.gateway, "redis0", 2)] {
            host.run(&format!("ip address add 10.9.{at}.{end}/24 dev {name}"))?;
            host.run(&format!("ip link set {name} up"))?;
        }
        lab.gateway.run(&format!("ip route add {ADDRESS} via 10.9.{at}.1"))?;
        Ok(lab)
    }

    /// What `SAVE` writes, and the next server reads.
    pub fn snapshot(&self) -> PathBuf {
        self.directory.path().join("dump.rdb")
    }

    /// It saves nothing unless it is told to. `settings` are redis-server's own flags.
    pub fn start(&self, port: u16, settings: &[&str]) -> Result<Process> {
        let mut command = Command::new("redis-server");
        command.args(["--port", &port.to_string(), "--save", "", "--protected-mode", "no"]);
        command.args(settings).current_dir(&self.directory);
        let log = self.directory.path().join(format!("{port}.log"));
        let mut server = self.host.enter(|| Process::start(&mut command, &log))?;
        server.wait_for_log("Ready to accept connections")?;
        Ok(server)
    }

    /// Three nodes, each with a third of the slots.
    pub fn start_cluster(&self) -> Result<Vec<Process>> {
        let mut nodes: Vec<Process> = Vec::new();
        for port in CLUSTER_PORTS {
            let file = format!("{port}.conf");
            nodes.push(
                self.start(port, &["--cluster-enabled", "yes", "--cluster-config-file", &file])?,
            );
        }
        let [a, b, c] = CLUSTER_PORTS.map(|port| format!("{ADDRESS}:{port}"));
        self.host.run(&format!("redis-cli --cluster create {a} {b} {c} --cluster-yes"))?;
        for port in CLUSTER_PORTS {
            wait_for("the cluster", || {
                Ok(self.ask(port, "cluster info")?.contains("cluster_state:ok").then_some(()))
            })?;
        }
        Ok(nodes)
    }

    pub fn ask(&self, port: u16, command: &str) -> Result<String> {
        self.host.run(&format!("redis-cli -p {port} {command}"))
    }
}

/// Silently drops all that a gateway and Redis send each other.
pub fn cut_off(lab: &Lab) -> Result<()> {
    let chain = |hook: &str, end: &str| {
        format!("chain {hook} {{ type filter hook {hook} priority 0; ip {end} {ADDRESS} drop; }}\n")
    };
    let rules =
        format!("table ip cut {{\n{}{}}}\n", chain("input", "saddr"), chain("output", "daddr"));
    lab.gateway.run(&format!("nft -f {}", lab.write("cut.nft", rules)?.display())).map(drop)
}

pub fn heal(lab: &Lab) -> Result<()> {
    lab.gateway.run("nft delete table ip cut").map(drop)
}
