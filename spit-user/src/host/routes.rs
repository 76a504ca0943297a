//! Asks the routing table which way a packet would take. Nothing is sent.

use super::netlink::{ask, attributes};
use netlink_packet_core::{Emitable, ParseableParametrized};
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteHeader, RouteLwEnCapType, RouteMessage, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Reserved addresses, which only a default route covers.
const FAR_V4: Ipv4Addr = Ipv4Addr::new(240, 0, 0, 1);
const FAR_V6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1);

/// The interfaces of a route's next hops.
fn route(peer: IpAddr, own: Option<IpAddr>) -> Option<Vec<u32>> {
    let (family, bits) =
        if peer.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
    let mut request = RouteMessage::default();
    (request.header.address_family, request.header.destination_prefix_length) = (family, bits);
    request.header.source_prefix_length = if own.is_some() { bits } else { 0 };
    // Without this flag the answer has only one of a route's next hops.
    request.header.flags = RouteFlags::FibMatch;
    request.attributes.push(RouteAttribute::Destination(peer.into()));
    request.attributes.extend(own.map(|own| RouteAttribute::Source(own.into())));
    let answer = ask(RouteNetlinkMessage::GetRoute(request)).ok()?;
    let header = RouteHeader::parse(&answer).ok()?;
    let context = (family, header.kind, RouteLwEnCapType::None);
    let all = attributes(answer.get(header.buffer_len()..)?, |nla| {
        RouteAttribute::parse_with_param(nla, context)
    });
    let interfaces = |attribute: RouteAttribute| match attribute {
        _ if header.kind != RouteType::Unicast => Vec::new(),
        RouteAttribute::Oif(index) => vec![index],
        RouteAttribute::MultiPath(hops) => hops.iter().map(|hop| hop.interface_index).collect(),
        _ => Vec::new(),
    };
    Some(all.into_iter().flat_map(interfaces).collect())
}

/// The interfaces by which this machine reaches `peer` from its address `own`, or from any.
pub fn toward(peer: IpAddr, own: IpAddr) -> Vec<u32> {
    let own = Some(own).filter(|own| !own.is_unspecified() && own.is_ipv4() == peer.is_ipv4());
    // The kernel refuses a floating address that is not here yet.
    own.and_then(|own| route(peer, Some(own))).or_else(|| route(peer, None)).unwrap_or_default()
}

/// The interfaces of the default route, for the address `own`.
pub fn by_default(own: IpAddr) -> Vec<u32> {
    toward(if own.is_ipv4() { FAR_V4.into() } else { FAR_V6.into() }, own)
}
