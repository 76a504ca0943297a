//! The frames of a datagram that the daemon puts on the wire: an answer, or an INVITE that it held.

use crate::sources::wire::Flow;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, UdpHeader};
use spit_common::event::PuntHeader;
use spit_common::packet::{self, Direction};
use std::net::IpAddr;

/// The payload that fits IPv6's least MTU beside a fragment header.
const PART: usize = 1232;
/// What fits Ethernet, and what the kernel takes from us in one frame.
const ETHERNET: usize = 1460;
const LONGEST: usize = 3000;
const HOP_LIMIT: u8 = 64;

/// They use the link that `request` came by: back over it, or in from it once more. `None` if `text`
/// is empty or too long.
pub fn frames(
    request: &PuntHeader,
    direction: Direction,
    flow: Flow,
    text: &[u8],
) -> Option<(packet::UdpHeader, Vec<Vec<u8>>)> {
    let mut link: Vec<u8> =
        request.link.get(..request.packet.ip_at.into()).filter(|_| !text.is_empty())?.to_vec();
    let mut whole_up_to = usize::from(request.packet.payload_length).clamp(ETHERNET, LONGEST);
    if direction == Direction::Out {
        link[..12].rotate_left(6);
        whole_up_to = PART;
    }
    let (source, destination) = (flow.source.address.ip(), flow.destination.address.ip());
    let mut udp =
        UdpHeader::without_ipv4_checksum(flow.source.port, flow.destination.port, text.len())
            .ok()?;
    udp.checksum = match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            udp.calc_checksum_ipv4_raw(from.octets(), to.octets(), text).ok()?
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            udp.calc_checksum_ipv6_raw(from.octets(), to.octets(), text).ok()?
        }
        _ => return None,
    };
    let (payload, id) = ([&udp.to_bytes(), text].concat(), getrandom::u32().ok()?);
    let size = if payload.len() <= whole_up_to { payload.len() } else { PART };
    let frame = |(index, part): (usize, &[u8])| {
        let offset = IpFragOffset::try_new((index * size / 8) as u16).ok()?;
        let more = (index + 1) * size < payload.len();
        let header: Vec<u8> = match (source, destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip = Ipv4Header::new(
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
                let whole = payload.len() <= size;
                let fragment = Ipv6FragmentHeader::new(IpNumber::UDP, offset, more, id).to_bytes();
                let extension: &[u8] = if whole { &[] } else { &fragment };
                let ip = Ipv6Header {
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
    let header = packet::UdpHeader(u64::from_be_bytes(udp.to_bytes()));
    Some((header, payload.chunks(size).enumerate().map(frame).collect::<Option<_>>()?))
}
