//! Asks the routing table which way a packet would take. Nothing is sent.

use super::netlink::{ask, attribute, number};
use nix::libc::{
    AF_INET, AF_INET6, RTA_DST, RTA_MULTIPATH, RTA_OIF, RTA_SRC, RTM_F_FIB_MATCH, RTM_GETROUTE,
    RTN_UNICAST,
};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The size of `struct rtmsg`, and where the route's type is in it.
const HEADER: usize = 12;
const TYPE: usize = 7;
/// Reserved addresses, which only a default route covers.
const FAR_V4: Ipv4Addr = Ipv4Addr::new(240, 0, 0, 1);
const FAR_V6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1);

fn route(peer: IpAddr, own: Option<IpAddr>) -> Option<Vec<u8>> {
    let (family, bits) = if peer.is_ipv4() { (AF_INET, 32) } else { (AF_INET6, 128) };
    let own_bits = if own.is_some() { bits } else { 0 };
    let mut request: Vec<u8> = vec![family as u8, bits, own_bits, 0, 0, 0, 0, 0];
    // Without this flag the answer has only one of a route's next hops.
    request.extend(RTM_F_FIB_MATCH.to_ne_bytes());
    for (kind, address) in [(RTA_DST, peer)].into_iter().chain(own.map(|own| (RTA_SRC, own))) {
        request.extend([4 + u16::from(bits / 8), kind].map(u16::to_ne_bytes).concat());
        match address {
            IpAddr::V4(address) => request.extend(address.octets()),
            IpAddr::V6(address) => request.extend(address.octets()),
        }
    }
    ask(RTM_GETROUTE, &request).ok()
}

/// Each is a `struct rtnexthop`, which begins with its length and has its interface four bytes in.
fn next_hops(mut all: &[u8]) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let (length, index) = (u16::from_ne_bytes(*all.first_chunk()?), number(all, 4)?);
        all = all.get(usize::from(length).max(8).next_multiple_of(4)..).unwrap_or_default();
        Some(index)
    })
}

/// The interfaces by which this machine reaches `peer` from its address `own`, or from any.
pub fn toward(peer: IpAddr, own: IpAddr) -> Vec<u32> {
    let own = Some(own).filter(|own| !own.is_unspecified() && own.is_ipv4() == peer.is_ipv4());
    // The kernel refuses a floating address that is not here yet.
    let route = own
        .and_then(|own| route(peer, Some(own)))
        .or_else(|| route(peer, None))
        .unwrap_or_default();
    let Some(attributes) = route.get(HEADER..).filter(|_| route[TYPE] == RTN_UNICAST) else {
        return Vec::new();
    };
    let only = attribute(attributes, RTA_OIF).and_then(|value| number(value, 0));
    next_hops(attribute(attributes, RTA_MULTIPATH).unwrap_or_default()).chain(only).collect()
}

/// The interfaces of the default route, for the address `own`.
pub fn by_default(own: IpAddr) -> Vec<u32> {
    toward(if own.is_ipv4() { FAR_V4.into() } else { FAR_V6.into() }, own)
}
