//! The network interfaces, and what is attached to them.

use super::netlink::{attributes, dump};
use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::{Emitable, ParseableParametrized};
use netlink_packet_route::RouteNetlinkMessage::{GetLink, GetQueueDiscipline, GetTrafficFilter};
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkHeader, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcHeader, TcMessage};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use std::net::IpAddr;

/// The parent of a clsact qdisc's egress filters.
const EGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_EGRESS };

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
    let header = LinkHeader::parse(message).ok()?;
    let mut link = Link {
        index: header.index,
        is_up: header.flags.contains(LinkFlags::Up),
        is_ethernet: header.link_layer_type == LinkLayerType::Ether,
        is_loopback: header.flags.contains(LinkFlags::Loopback),
        ..Link::default()
    };
    let (rest, mut is_parent_elsewhere) = (message.get(header.buffer_len()..)?, false);
    for attribute in
        attributes(rest, |nla| LinkAttribute::parse_with_param(nla, header.interface_family))
    {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Link(index) => link.parent = Some(index),
            LinkAttribute::Controller(index) => link.master = Some(index),
            // A container's macvlan has its parent in another namespace.
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::LinkInfo(all) => {
                link.kind.extend(all.iter().filter_map(|info| match info {
                    LinkInfo::Kind(kind) => Some(kind.to_string()),
                    _ => None,
                }))
            }
            LinkAttribute::Xdp(all) => {
                let id =
                    |xdp: &LinkXdp| if let LinkXdp::ProgId(id) = xdp { Some(*id) } else { None };
                link.xdp_program = all.iter().find_map(id);
            }
            _ => {}
        }
    }
    let has_parent =
        matches!(link.kind.as_str(), "vlan" | "macvlan" | "ipvlan") && !is_parent_elsewhere;
    Some(Link { parent: link.parent.filter(|_| has_parent), ..link })
}

pub fn all() -> Result<Vec<Link>> {
    let messages = dump(GetLink(LinkMessage::default())).context("cannot list the interfaces")?;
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

/// `ingress` or `clsact`. An interface has room for only one of the two.
pub fn ingress_qdisc(index: u32) -> Result<Option<String>> {
    let request = GetQueueDiscipline(TcMessage::with_index(index as i32));
    let kind = |message: &Vec<u8>| {
        let header = TcHeader::parse(message).ok()?;
        (header.index as u32 == index && header.parent == TcHandle::INGRESS).then_some(())?;
        let all = attributes(message.get(header.buffer_len()..)?, |nla| {
            TcAttribute::parse_with_param(nla, "")
        });
        all.into_iter().find_map(|attribute| {
            if let TcAttribute::Kind(kind) = attribute { Some(kind) } else { None }
        })
    };
    Ok(dump(request).context("cannot list the qdiscs")?.iter().find_map(kind))
}

pub fn has_egress_filter(index: u32, priority: u16) -> Result<bool> {
    let mut request = TcMessage::with_index(index as i32);
    request.header.parent = EGRESS;
    let has_priority = |message: &Vec<u8>| {
        TcHeader::parse(message).is_ok_and(|header| header.info >> 16 == u32::from(priority))
    };
    Ok(dump(GetTrafficFilter(request))?.iter().any(has_priority)
        && ingress_qdisc(index)?.as_deref() == Some("clsact"))
}
