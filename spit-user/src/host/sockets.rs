//! Where this machine listens for SIP, and which program does.

use super::probe;
use procfs::net::{TcpNetEntries, TcpState, UdpState};
use procfs::process::{FDTarget, Process, all_processes};
use procfs::{FromBufReadSI, current_system_info};
use serde::Serialize;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::ops::RangeInclusive;

/// By the name of its process.
const SERVERS: [(&str, Product); 4] = [
    ("asterisk", Product::Asterisk),
    ("kamailio", Product::Kamailio),
    ("freeswitch", Product::FreeSwitch),
    ("opensips", Product::OpenSips),
];
/// Whatever listens here is taken for a SIP server, since a strict one answers no probe.
const USUAL_PORTS: RangeInclusive<u16> = 5060..=5099;
const USUAL_TLS_PORTS: [u16; 2] = [5061, 5081];
/// IAX, the Asterisk manager, FreeSWITCH's event socket and Asterisk's web server are not probed.
const OTHER_PORTS: [u16; 4] = [4569, 5038, 8021, 8088];
const MOST_PROBES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Product {
    Asterisk,
    Kamailio,
    FreeSwitch,
    OpenSips,
}

impl Product {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Asterisk => "Asterisk",
            Self::Kamailio => "Kamailio",
            Self::FreeSwitch => "FreeSWITCH",
            Self::OpenSips => "OpenSIPS",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }
}

/// A socket that other machines can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
    #[serde(skip)]
    inode: u64,
}

impl Listener {
    /// Whether it is on one of these `ports`, or is known to take TLS.
    pub fn is_on(&self, ports: &[u16]) -> bool {
        self.transport == Transport::Tls || ports.contains(&self.address.port())
    }
}

pub struct Server {
    pub product: Product,
    pub process: Process,
    /// The inodes of all its sockets.
    pub sockets: BTreeSet<u64>,
}

fn is_reachable(listener: &Listener) -> bool {
    !listener.address.ip().to_canonical().is_loopback()
}

/// The kernel lists listeners first, so a busy proxy's connections are never read.
pub fn tcp_listeners() -> Vec<Listener> {
    let read = |path: &str| {
        let lines = BufReader::new(File::open(path).ok()?).lines().map_while(Result::ok);
        let head =
            lines.take_while(|line| matches!(line.split_whitespace().nth(3), Some("st" | "0A")));
        let text: String = head.map(|line| line + "\n").collect();
        TcpNetEntries::from_buf_read(text.as_bytes(), current_system_info()).ok()
    };
    let entries =
        ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().filter_map(read).flat_map(|table| table.0);
    let listeners = entries.filter(|entry| entry.state == TcpState::Listen).map(|entry| {
        let is_tls = USUAL_TLS_PORTS.contains(&entry.local_address.port());
        let transport = if is_tls { Transport::Tls } else { Transport::Tcp };
        Listener { transport, address: entry.local_address, inode: entry.inode }
    });
    listeners.filter(is_reachable).collect()
}

fn udp_listeners() -> Vec<Listener> {
    let entries = [procfs::net::udp(), procfs::net::udp6()].into_iter().flatten().flatten();
    let listeners = entries.filter(|entry| entry.state != UdpState::Established).map(|entry| {
        Listener { transport: Transport::Udp, address: entry.local_address, inode: entry.inode }
    });
    listeners.filter(is_reachable).collect()
}

/// Those on these `ports`, and on the usual ones for TLS.
pub fn on_ports(ports: &[u16]) -> Vec<Listener> {
    let mut all: Vec<Listener> = [udp_listeners(), tcp_listeners()].concat();
    all.retain(|listener| listener.is_on(ports));
    all
}

fn sockets_of(process: &Process) -> BTreeSet<u64> {
    let inode =
        |target: FDTarget| if let FDTarget::Socket(inode) = target { Some(inode) } else { None };
    process.fd().into_iter().flatten().flatten().filter_map(|file| inode(file.target)).collect()
}

/// The SIP servers that run here, and where SIP is taken. A server's unusual ports are sent an OPTIONS
/// request. Only root can tell whose a socket is.
pub fn survey() -> (Vec<Server>, Vec<Listener>) {
    let mut all: Vec<Listener> = [udp_listeners(), tcp_listeners()].concat();
    let mut servers: Vec<Server> = Vec::new();
    for process in all_processes().into_iter().flatten().flatten() {
        let name = process.stat().map(|stat| stat.comm).unwrap_or_default();
        let product = SERVERS.iter().find(|(known, _)| *known == name).map(|(_, product)| *product);
        if product.is_some() || name == "spit" {
            let sockets = sockets_of(&process);
            match product {
                None => all.retain(|listener| !sockets.contains(&listener.inode)),
                Some(product) if all.iter().any(|listener| sockets.contains(&listener.inode)) => {
                    servers.push(Server { product, process, sockets });
                }
                Some(_) => {}
            }
        }
    }
    let (mut listeners, mut others): (Vec<Listener>, Vec<Listener>) =
        all.into_iter().partition(|listener| USUAL_PORTS.contains(&listener.address.port()));
    others.retain(|listener| {
        servers.iter().any(|server| server.sockets.contains(&listener.inode))
            && !OTHER_PORTS.contains(&listener.address.port())
    });
    // RTP and RTCP come in pairs, and so are the last to be tried.
    let ports: BTreeSet<u16> = others.iter().map(|listener| listener.address.port()).collect();
    others.sort_by_key(|listener| {
        (ports.contains(&(listener.address.port() ^ 1)), listener.address.port())
    });
    others.truncate(MOST_PROBES);
    std::thread::scope(|scope| {
        let probe = |listener: Listener| {
            scope.spawn(move || Some(Listener { transport: probe::speaks(&listener)?, ..listener }))
        };
        let probes: Vec<_> = others.into_iter().map(probe).collect();
        listeners.extend(probes.into_iter().filter_map(|probe| probe.join().ok()?));
    });
    listeners.sort_unstable();
    listeners.dedup_by_key(|listener| (listener.transport, listener.address));
    // Kamailio has many processes.
    servers.sort_by_key(|server| (server.product, server.process.pid));
    servers.dedup_by_key(|server| server.product);
    (servers, listeners)
}
