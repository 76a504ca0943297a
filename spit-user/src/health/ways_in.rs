//! The interfaces by which calls reach a SIP server on this machine.
//!
//! Linux takes a packet for any of its addresses on any interface, so the one that holds a socket's
//! address is only the first guess. The routes back to the callers give the others.

use super::Finding;
use super::coverage::Coverage;
use crate::host::links::Link;
use crate::host::routes;
use crate::host::sockets::{Listener, Transport};
use crate::text::listed;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// How the names of containers' and guests' own interfaces begin.
const VIRTUAL: [&str; 6] = ["docker", "br-", "virbr", "cni", "lxcbr", "flannel"];
/// Each pair of a trunk's range and an address of the server's is one question to the kernel.
const MOST_ROUTES: usize = 4096;

/// Whether it holds addresses and carries nothing.
fn is_dead_end(link: &Link) -> bool {
    link.is_loopback || link.kind == "dummy"
}

/// Whether only containers or guests are behind it. A router's `br-lan` has a NIC among its ports.
fn is_virtual(link: &Link, links: &[Link]) -> bool {
    let mut ports = links.iter().filter(|port| port.master == Some(link.index));
    VIRTUAL.iter().any(|start| link.name.starts_with(start))
        && ports.all(|port| matches!(port.kind.as_str(), "veth" | "tun"))
}

/// Whether calls from other machines might come by it.
fn is_usual(link: &Link, links: &[Link]) -> bool {
    link.is_ethernet
        && link.is_up
        && !link.addresses.is_empty()
        && !is_virtual(link, links)
        && !is_dead_end(link)
}

/// An anycast address is on the loopback, and a floating one may be on another machine for now.
fn ways_to(own: IpAddr, links: &[Link]) -> Vec<u32> {
    let having = |fits: &dyn Fn(&IpNet) -> bool| {
        let wires = links.iter().filter(|link| !is_dead_end(link));
        let found: Vec<u32> =
            wires.filter(|link| link.addresses.iter().any(fits)).map(|link| link.index).collect();
        (!found.is_empty()).then_some(found)
    };
    having(&|range| range.addr() == own)
        .or_else(|| having(&|range| range.contains(&own)))
        .unwrap_or_else(|| routes::by_default(own))
}

/// Those that calls to the `listeners` are known to take. A listener on every address names none but
/// by its `trunks`.
fn known<'a>(
    links: &'a [Link],
    listeners: impl Iterator<Item = &'a Listener>,
    trunks: &[IpNet],
) -> impl Iterator<Item = &'a Link> {
    let is_local_only = |own: &IpAddr| {
        own.is_multicast() || matches!(own, IpAddr::V6(own) if own.is_unicast_link_local())
    };
    let mut addresses: BTreeSet<IpAddr> =
        listeners.map(|listener| listener.address.ip().to_canonical()).collect();
    addresses.retain(|own| !is_local_only(own));
    let bound = addresses.iter().filter(|own| !own.is_unspecified());
    let pairs = (trunks.iter().filter_map(|trunk| trunk.hosts().next()))
        .flat_map(|trunk| addresses.iter().map(move |own| (trunk, *own)))
        .filter(|(trunk, own)| trunk.is_ipv4() == own.is_ipv4() || own.is_unspecified());
    let ways: BTreeSet<u32> = (bound.flat_map(|own| ways_to(*own, links)))
        .chain(pairs.take(MOST_ROUTES).flat_map(|(trunk, own)| routes::toward(trunk, own)))
        .collect();
    links.iter().filter(move |link| ways.contains(&link.index) && !is_dead_end(link))
}

/// Those to attach to. With no listener, or one on every address, that is all that might carry calls.
pub fn proposed(links: &[Link], listeners: &[Listener], trunks: &[IpNet]) -> Vec<String> {
    let known: Vec<u32> = known(links, listeners.iter(), trunks).map(|link| link.index).collect();
    let is_anywhere =
        known.is_empty() || listeners.iter().any(|listener| listener.address.ip().is_unspecified());
    let is_wanted = |link: &&Link| {
        link.is_ethernet && link.is_up && known.contains(&link.index)
            || is_anywhere && is_usual(link, links)
    };
    links.iter().filter(is_wanted).map(|link| link.name.clone()).collect()
}

/// Whether what comes by `link` passes one of the `attached` interfaces. A bond may use any of its
/// ports, but a bridge has one to the outside.
fn is_watched(link: &Link, links: &[Link], attached: &[String]) -> bool {
    let watched = |lower: &Link| is_watched(lower, links, attached);
    let mut ports = links.iter().filter(|port| port.master == Some(link.index)).peekable();
    attached.contains(&link.name)
        || match link.kind.as_str() {
            "bond" | "team" => ports.peek().is_some() && ports.all(watched),
            "bridge" => ports.any(watched),
            _ => links.iter().any(|lower| link.parent == Some(lower.index) && watched(lower)),
        }
}

/// Those that reach a listener on every address, whether or not any calls come that way.
fn possible(links: &[Link]) -> impl Iterator<Item = &Link> {
    let any: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let ways: Vec<u32> = any.into_iter().flat_map(routes::by_default).collect();
    let is_way = move |link: &Link| ways.contains(&link.index) && !is_dead_end(link);
    links.iter().filter(move |link| is_way(link) || is_usual(link, links))
}

/// A call to a container leaves this machine by the containers' bridge, and so seems to be outgoing.
fn backwards(coverage: &Coverage, links: &[Link]) -> Option<Finding> {
    let attached = || links.iter().filter(|link| coverage.interfaces.contains(&link.name));
    let is_inside = |link: &Link| link.kind == "bridge" && is_virtual(link, links);
    if attached().next().is_none() || !attached().all(is_inside) {
        return None;
    }
    let uplinks = listed(possible(links).map(|link| &link.name));
    let cause = format!(
        "on {} spit takes calls to a container or a guest for outgoing ones, and stops none",
        listed(attached().map(|link| &link.name))
    );
    (!uplinks.is_empty()).then(|| {
        Finding::problem("address", cause, format!("put {uplinks} in `interface` in its place"))
    })
}

/// The ways in that spit does not watch. All of the `listeners` take SIP.
pub fn check(coverage: &Coverage, links: &[Link], listeners: &[Listener]) -> Option<Finding> {
    const CURE: &str =
        "add that to `interface` in the config, or for a tunnel use [hep] and [verdicts]";
    let plain = || listeners.iter().filter(|listener| listener.transport != Transport::Tls);
    let is_covered = |link: &Link| {
        is_watched(link, links, &coverage.interfaces)
            || link.kind == "bridge" && is_virtual(link, links)
            || !link.is_ethernet && coverage.is_mirrored && coverage.is_asked
    };
    let cause = |ways: &mut dyn Iterator<Item = &Link>| {
        let names = listed(ways.filter(|link| !is_covered(link)).map(|link| &link.name));
        (!names.is_empty()).then(|| {
            format!("calls that come by {names} pass unseen, since spit is not attached there")
        })
    };
    let problem = cause(&mut known(links, plain(), &coverage.trunks))
        .map(|cause| Finding::problem("address", cause, CURE));
    let hint = || {
        plain().find(|listener| listener.address.ip().is_unspecified())?;
        Some(Finding::hint("address", cause(&mut possible(links))?, format!("if any do, {CURE}")))
    };
    backwards(coverage, links).or(problem).or_else(hint)
}
