//! Ethernet frames and capture files, built by hand.

use etherparse::{PacketBuilder, PacketBuilderStep};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

const ETHERNET_HEADER: usize = 14;

fn ip(from: IpAddr, to: IpAddr) -> PacketBuilderStep<etherparse::IpHeaders> {
    let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1]);
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{from} and {to} are of different families"),
    }
}

pub fn udp(from: SocketAddr, to: SocketAddr, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let mut frame: Vec<u8> = Vec::new();
    ip(from.ip(), to.ip())
        .udp(from.port(), to.port())
        .write(&mut frame, payload.as_ref())
        .expect("the payload fits");
    frame
}

pub fn tcp(from: SocketAddr, to: SocketAddr, sequence: u32, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let mut frame: Vec<u8> = Vec::new();
    ip(from.ip(), to.ip())
        .tcp(from.port(), to.port(), sequence, 0xffff)
        .ack(1)
        .write(&mut frame, payload.as_ref())
        .expect("the payload fits");
    frame
}

/// Adds VLAN tags with these EtherTypes, the outermost first.
pub fn tagged(frame: &[u8], kinds: &[u16]) -> Vec<u8> {
    let tags: Vec<u8> =
        kinds.iter().flat_map(|kind| [kind.to_be_bytes(), [0, 42]].concat()).collect();
    [&frame[..12], &tags, &frame[12..]].concat()
}

fn is_v4(frame: &[u8]) -> bool {
    frame[ETHERNET_HEADER] >> 4 == 4
}

/// The frame's own headers, then `more` of the IP layer, then `payload`, with the lengths mended.
fn rebuild(frame: &[u8], more: &[u8], payload: &[u8], change: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let header: usize = if is_v4(frame) { 20 } else { 40 };
    let mut built = [&frame[..ETHERNET_HEADER + header], more, payload].concat();
    let ip: &mut [u8] = &mut built[ETHERNET_HEADER..];
    change(ip);
    let length = ip.len() as u16;
    if header == 20 {
        ip[0] = 0x45 + more.len() as u8 / 4;
        ip[2..4].copy_from_slice(&length.to_be_bytes());
        let sum: u16 = etherparse::Ipv4Header::from_slice(ip)
            .expect("the header is whole")
            .0
            .calc_header_checksum();
        ip[10..12].copy_from_slice(&sum.to_be_bytes());
    } else {
        ip[4..6].copy_from_slice(&(length - 40).to_be_bytes());
    }
    built
}

fn ip_payload(frame: &[u8]) -> &[u8] {
    &frame[ETHERNET_HEADER + if is_v4(frame) { 20 } else { 40 }..]
}

/// Adds this many words of IPv4 options, or IPv6 destination options headers.
pub fn with_options(frame: &[u8], count: usize) -> Vec<u8> {
    const DESTINATION_OPTIONS: u8 = 60;
    if is_v4(frame) {
        return rebuild(frame, &vec![1; 4 * count], ip_payload(frame), |_| {});
    }
    let next = |index: usize| {
        if index + 1 < count { DESTINATION_OPTIONS } else { frame[ETHERNET_HEADER + 6] }
    };
    let chain: Vec<u8> = (0..count).flat_map(|index| [next(index), 0, 1, 4, 0, 0, 0, 0]).collect();
    rebuild(frame, &chain, ip_payload(frame), |ip: &mut [u8]| ip[6] = DESTINATION_OPTIONS)
}

/// Cuts the IP payload into parts of `size` bytes, a multiple of eight.
pub fn fragments(frame: &[u8], size: usize) -> Vec<Vec<u8>> {
    let payload = ip_payload(frame);
    let id: [u8; 2] = [payload[6], payload[7]];
    let fragment = |(index, part): (usize, &[u8])| {
        let (offset, more): (u16, u16) =
            ((index * size) as u16, ((index + 1) * size < payload.len()).into());
        if is_v4(frame) {
            rebuild(frame, &[], part, |ip: &mut [u8]| {
                ip[4..8].copy_from_slice(&[id, (offset >> 3 | more << 13).to_be_bytes()].concat())
            })
        } else {
            let header: Vec<u8> =
                [[frame[ETHERNET_HEADER + 6], 0], (offset | more).to_be_bytes(), [0, 0], id]
                    .concat();
            rebuild(frame, &header, part, |ip: &mut [u8]| ip[6] = 44)
        }
    };
    payload.chunks(size).enumerate().map(fragment).collect()
}

/// The header of a pcap file with this `LINKTYPE_` number.
pub fn pcap_header(link: u32) -> Vec<u8> {
    [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, link].map(u32::to_le_bytes).concat()
}

/// `time` is since 1970.
pub fn pcap_record(time: Duration, frame: &[u8]) -> Vec<u8> {
    let header =
        [time.as_secs() as u32, time.subsec_micros(), frame.len() as u32, frame.len() as u32];
    [&header.map(u32::to_le_bytes).concat(), frame].concat()
}

/// A message from the lab's seventh host to the gateway, as HEP v3 mirrors it.
pub fn hep(key: &str, message: &str) -> Vec<u8> {
    hep_between([crate::address(7), crate::GATEWAY], key, message)
}

pub fn hep_between([from, to]: [std::net::Ipv4Addr; 2], key: &str, message: &str) -> Vec<u8> {
    let chunks: [(u8, &[u8]); 7] = [
        (3, &from.octets()),
        (4, &to.octets()),
        (7, &[19, 197]),
        (8, &[19, 197]),
        (11, &[1]),
        (14, key.as_bytes()),
        (15, message.as_bytes()),
    ];
    let body: Vec<u8> = chunks
        .into_iter()
        .flat_map(|(kind, value)| {
            [&[0, 0, 0, kind], &(6 + value.len() as u16).to_be_bytes()[..], value].concat()
        })
        .collect();
    [b"HEP3", &(6 + body.len() as u16).to_be_bytes()[..], &body].concat()
}
