//! The network interfaces, and what is attached to them.

use super::netlink::{attribute, dump, number, text};
use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::libc::{
    self, ARPHRD_ETHER, IFF_LOOPBACK, IFF_UP, RTM_GETLINK, RTM_GETQDISC, RTM_GETTFILTER,
};
use nix::sys::socket::SockaddrStorage;
use std::net::IpAddr;

/// The sizes of `struct ifinfomsg` and `struct tcmsg`.
const LINK_HEADER: usize = 16;
const TC_HEADER: usize = 20;
const IFLA_XDP_PROG_ID: u16 = 4;
/// The parent of an ingress or clsact qdisc, and that of the latter's egress filters.
const TC_H_INGRESS: u32 = 0xffff_fff1;
const TC_H_EGRESS: u32 = 0xffff_fff3;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Such as `vlan` or `veth`. A NIC has none.
    pub kind: String,
    pub is_up: bool,
    pub is_ethernet: bool,
    pub is_loopback: bool,
    pub mtu: u32,
    /// Of a VLAN, a macvlan or an ipvlan, the interface that carries it.
    pub parent: Option<u32>,
    /// The bridge or the bond that it is a port of.
    pub master: Option<u32>,
    pub xdp_program: Option<u32>,
    /// Those that reach beyond the link.
    pub addresses: Vec<IpNet>,
}

impl Link {
    /// Of a VLAN, the interface that carries it.
    pub fn vlan_carrier(&self) -> Option<u32> {
        self.parent.filter(|_| self.kind == "vlan")
    }
}

fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    let v6 = address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local());
    address.as_sockaddr_in().map(|v4| v4.ip().into()).or(v6.map(IpAddr::V6))
}

fn link(message: &[u8]) -> Option<Link> {
    let (attributes, flags) = (message.get(LINK_HEADER..)?, number(message, 8)?);
    let inner = |outer: u16, kind: u16| attribute(attribute(attributes, outer)?, kind);
    let kind = inner(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND).map(text).unwrap_or_default();
    let index = |kind: u16| number(attribute(attributes, kind)?, 0);
    // A container's macvlan has its parent in another namespace.
    let has_parent = matches!(kind.as_str(), "vlan" | "macvlan" | "ipvlan")
        && attribute(attributes, libc::IFLA_LINK_NETNSID).is_none();
    Some(Link {
        index: number(message, 4)?,
        name: text(attribute(attributes, libc::IFLA_IFNAME)?),
        is_up: flags & IFF_UP as u32 != 0,
        is_ethernet: u16::from_ne_bytes([message[2], message[3]]) == ARPHRD_ETHER,
        is_loopback: flags & IFF_LOOPBACK as u32 != 0,
        mtu: number(attribute(attributes, libc::IFLA_MTU)?, 0)?,
        parent: index(libc::IFLA_LINK).filter(|_| has_parent),
        master: index(libc::IFLA_MASTER),
        xdp_program: inner(libc::IFLA_XDP, IFLA_XDP_PROG_ID).and_then(|value| number(value, 0)),
        addresses: Vec::new(),
        kind,
    })
}

pub fn all() -> Result<Vec<Link>> {
    let messages = dump(RTM_GETLINK, &[0; LINK_HEADER]).context("cannot list the interfaces")?;
    let mut links: Vec<Link> = messages.iter().filter_map(|message| link(message)).collect();
    for entry in getifaddrs()? {
        let range = entry.address.and_then(ip).zip(entry.netmask.and_then(ip));
        // An address may have a label, such as eth0:1.
        let name = entry.interface_name.split(':').next();
        if let Some(link) = links.iter_mut().find(|link| Some(link.name.as_str()) == name) {
            link.addresses.extend(range.and_then(|(ip, mask)| IpNet::with_netmask(ip, mask).ok()));
        }
    }
    Ok(links)
}

/// The VLAN on `carrier` by which a packet from `peer` to `own` has come.
pub fn vlan_of(links: &[Link], carrier: u32, own: IpAddr, peer: IpAddr) -> Option<u32> {
    let near = || {
        links.iter().filter(|link| link.vlan_carrier() == Some(carrier) || link.index == carrier)
    };
    let has_own = near().find(|link| link.addresses.iter().any(|range| range.addr() == own));
    let has_peer = || near().find(|link| link.addresses.iter().any(|range| range.contains(&peer)));
    has_own.or_else(has_peer).map(|link| link.index).filter(|index| *index != carrier)
}

fn tc_request(index: u32, parent: u32) -> Vec<u8> {
    [0, index, 0, parent, 0].map(u32::to_ne_bytes).concat()
}

/// `ingress` or `clsact`. An interface has room for only one of the two.
pub fn ingress_qdisc(index: u32) -> Result<Option<String>> {
    let is_wanted = |message: &&Vec<u8>| {
        [number(message, 4), number(message, 12)] == [Some(index), Some(TC_H_INGRESS)]
    };
    let messages = dump(RTM_GETQDISC, &tc_request(index, 0)).context("cannot list the qdiscs")?;
    let kind = |message: &Vec<u8>| attribute(message.get(TC_HEADER..)?, libc::TCA_KIND).map(text);
    Ok(messages.iter().find(is_wanted).and_then(kind))
}

pub fn has_egress_filter(index: u32, priority: u16) -> Result<bool> {
    let messages = dump(RTM_GETTFILTER, &tc_request(index, TC_H_EGRESS))?;
    let has_priority = |message: &Vec<u8>| {
        number(message, 16).is_some_and(|info| info >> 16 == u32::from(priority))
    };
    Ok(messages.iter().any(has_priority) && ingress_qdisc(index)?.as_deref() == Some("clsact"))
}
