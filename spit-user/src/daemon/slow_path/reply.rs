//! The frames of an answer that the kernel could not send itself.

use crate::wire::Flow;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, UdpHeader};
use spit_common::event::Handover;
use std::net::IpAddr;

/// The payload that fits IPv6's least MTU beside a fragment header.
const PART: usize = 1232;
const HOP_LIMIT: u8 = 64;

/// They go back over the link that `request` came by. `None` if the answer is empty or too long.
pub fn frames(request: &Handover, flow: Flow, answer: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut link: Vec<u8> =
        request.link.get(..request.packet.ip_at.into()).filter(|_| !answer.is_empty())?.to_vec();
    link[..12].rotate_left(6);
    let (source, destination): (IpAddr, IpAddr) =
        (flow.source.address.ip(), flow.destination.address.ip());
    let mut udp: UdpHeader =
        UdpHeader::without_ipv4_checksum(flow.source.port, flow.destination.port, answer.len())
            .ok()?;
    udp.checksum = match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            udp.calc_checksum_ipv4_raw(from.octets(), to.octets(), answer).ok()?
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            udp.calc_checksum_ipv6_raw(from.octets(), to.octets(), answer).ok()?
        }
        _ => return None,
    };
    let (payload, id): (Vec<u8>, u32) =
        ([&udp.to_bytes(), answer].concat(), getrandom::u32().ok()?);
    let frame = |(index, part): (usize, &[u8])| {
        let offset: IpFragOffset = IpFragOffset::try_new((index * PART / 8) as u16).ok()?;
        let more: bool = (index + 1) * PART < payload.len();
        let header: Vec<u8> = match (source, destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip: Ipv4Header = Ipv4Header::new(
                    part.len() as u16,
                    HOP_LIMIT,
                    IpNumber::UDP,
                    from.octets(),
                    to.octets(),
                )
                .ok()?;
                (ip.identification, ip.dont_fragment, ip.more_fragments, ip.fragment_offset) =
                    (id as u16, false, more, offset);
                ip.header_checksum = ip.calc_header_checksum();
                ip.to_bytes().to_vec()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let whole: bool = payload.len() <= PART;
                let fragment: [u8; 8] =
                    Ipv6FragmentHeader::new(IpNumber::UDP, offset, more, id).to_bytes();
                let extension: &[u8] = if whole { &[] } else { &fragment };
                let ip: Ipv6Header = Ipv6Header {
                    payload_length: (extension.len() + part.len()) as u16,
                    next_header: if whole {
                        IpNumber::UDP
                    } else {
                        IpNumber::IPV6_FRAGMENTATION_HEADER
                    },
                    hop_limit: HOP_LIMIT,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Ipv6Header::default()
                };
                [&ip.to_bytes(), extension].concat()
            }
            _ => return None,
        };
        Some([&link, &header, part].concat())
    };
    payload.chunks(PART).enumerate().map(frame).collect()
}
