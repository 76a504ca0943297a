//! Peels link layers, IP and tunnels, down to UDP, TCP or SCTP.

use super::hep::Mirrored;
use super::{Assembler, Datagram, Endpoint, FirstFragment, Flow, Message, Sink, Transport};
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice, TcpSlice};
use spit_common::address::Address;
use spit_common::packet::{Fragment, TCP, UDP, UDP_HEADER, UdpHeader};
use std::net::IpAddr;

/// What is wrapped deeper than this is not read.
const MAX_DEPTH: u8 = 12;
const ETHERNET: u16 = 0x6558;
const VXLAN_PORT: u16 = 4789;
const GTP_U_PORT: u16 = 2152;

fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}

/// Skips IPv6 extension headers, as far as a fragment's.
fn skip_extensions(mut datagram: Datagram<'_>) -> Option<Datagram<'_>> {
    while datagram.fragment.more == 0 && datagram.fragment.offset == 0 {
        let length: usize = match (datagram.protocol, datagram.payload) {
            (0 | 43 | 60, [_, words, ..]) => (usize::from(*words) + 1) * 8,
            (51, [_, words, ..]) => (usize::from(*words) + 2) * 4,
            (44, [_, _, high, low, a, b, c, d, ..]) => {
                let place = u16::from_be_bytes([*high, *low]);
                let id = u32::from_be_bytes([*a, *b, *c, *d]);
                datagram.fragment = Fragment { id, offset: place & !7, more: place & 1 };
                8
            }
            _ => break,
        };
        (datagram.protocol, datagram.payload) =
            (datagram.payload[0], datagram.payload.get(length..)?);
    }
    Some(datagram)
}

fn ip(bytes: &[u8]) -> Option<Datagram<'_>> {
    // Segmentation offload leaves the length zero, and a short snap length cuts the packet.
    let body = |start: usize, end: usize| {
        bytes.get(start..if end <= start { bytes.len() } else { end.min(bytes.len()) })
    };
    let address = |ip: IpAddr| Address::from(ip);
    if let Ok(header) = Ipv4HeaderSlice::from_slice(bytes) {
        let (id, offset) = (header.identification().into(), header.fragments_offset().value() * 8);
        return Some(Datagram {
            source: address(header.source_addr().into()),
            destination: address(header.destination_addr().into()),
            protocol: header.protocol().0,
            fragment: Fragment { id, offset, more: header.more_fragments().into() },
            payload: body(header.slice().len(), header.total_len().into())?,
        });
    }
    let header: Ipv6HeaderSlice<'_> = Ipv6HeaderSlice::from_slice(bytes).ok()?;
    Some(Datagram {
        source: address(header.source_addr().into()),
        destination: address(header.destination_addr().into()),
        protocol: header.next_header().0,
        fragment: Fragment::default(),
        payload: body(40, 40 + usize::from(header.payload_length()))?,
    })
}

/// The EtherType and the bytes of what GRE carries, with any ERSPAN header taken off.
fn gre(bytes: &[u8]) -> Option<(u16, &[u8])> {
    const SEQUENCED: u16 = 0x1000;
    let flags = be16(bytes, 0)?;
    let inner = bytes.get(4 + 4 * (flags & 0xb000).count_ones() as usize..)?;
    Some(match be16(bytes, 2)? {
        // PPTP's GRE may have an acknowledgement number, and PPP may leave out its address and control.
        0x880b => match inner.get(if flags & 0x80 == 0 { 0 } else { 4 }..)? {
            [0xff, 3, 0, 0x21 | 0x57, rest @ ..]
            | [0xff, 3, 0x21 | 0x57, rest @ ..]
            | [0, 0x21 | 0x57, rest @ ..]
            | [0x21 | 0x57, rest @ ..] => (0x0800, rest),
            _ => return None,
        },
        0x88be => (ETHERNET, inner.get(if flags & SEQUENCED == 0 { 0 } else { 8 }..)?),
        0x22eb => (ETHERNET, inner.get(12 + 8 * usize::from(inner.get(11)? & 1)..)?),
        ether_type => (ether_type, inner),
    })
}

/// The Ethernet frame that a MikroTik router has streamed in TZSP. Its port can be chosen.
fn tzsp(bytes: &[u8]) -> Option<&[u8]> {
    let [1, 0 | 1, 0, 1, ref tags @ ..] = *bytes else { return None };
    let mut rest: &[u8] = tags;
    loop {
        rest = match rest {
            [0, after @ ..] => after,
            [1, frame @ ..] => return Some(frame),
            [_, length, after @ ..] => after.get(usize::from(*length)..)?,
            _ => return None,
        };
    }
}

/// The IP packet of a mobile network's subscriber (3GPP TS 29.281).
fn gtp_u(bytes: &[u8]) -> Option<&[u8]> {
    let [flags @ 0x30..=0x37, 0xff, ..] = *bytes else { return None };
    let mut end: usize = if flags & 7 == 0 { 8 } else { 12 };
    // The last byte of each header names the next.
    while flags & 4 != 0 && *bytes.get(end - 1)? != 0 {
        end += 4 * usize::from(*bytes.get(end).filter(|words| **words > 0)?);
    }
    bytes.get(end..)
}

/// Gives the SIP of each HEP packet in a datagram or a segment, and says whether there were any.
fn mirrored(mut bytes: &[u8], sink: &mut Sink<'_>) -> bool {
    let whole: usize = bytes.len();
    while let Some((Mirrored { flow, payload, .. }, length)) =
        Mirrored::read(bytes).zip(be16(bytes, 4))
    {
        sink(Message { flow, transport: Transport::Hep, bytes: payload });
        bytes = &bytes[length.into()..];
    }
    bytes.len() < whole
}

impl Assembler {
    /// Takes a captured frame with a `LINKTYPE_` number, and says whether that type is known.
    pub fn frame(&mut self, link: i32, bytes: &[u8], sink: &mut Sink<'_>) -> bool {
        const IP: Option<u16> = Some(0x0800);
        let (ether_type, start): (Option<u16>, usize) = match link {
            0 | 108 => (IP, 4),
            1 => (Some(ETHERNET), 0),
            12 | 14 | 101 | 228 | 229 => (IP, 0),
            51 => (Some(0x8864), 0),
            113 => (be16(bytes, 14), 16),
            276 => (be16(bytes, 0), 20),
            _ => return false,
        };
        if let (Some(ether_type), Some(bytes)) = (ether_type, bytes.get(start..)) {
            self.link(ether_type, bytes, 0, sink);
        }
        true
    }

    pub fn datagram(&mut self, datagram: Datagram<'_>, sink: &mut Sink<'_>) {
        self.network(datagram, 0, sink);
    }

    fn link(
        &mut self,
        ether_type: u16,
        bytes: &[u8],
        depth: u8,
        sink: &mut Sink<'_>,
    ) -> Option<()> {
        let (inner, start): (u16, usize) = match ether_type {
            _ if depth > MAX_DEPTH => return None,
            0x0800 | 0x86dd => return self.network(ip(bytes)?, depth + 1, sink),
            ETHERNET => (be16(bytes, 12)?, 14),
            0x8100 | 0x88a8 | 0x9100 => (be16(bytes, 2)?, 4),
            0x8864 if matches!(be16(bytes, 6)?, 0x21 | 0x57) => (0x0800, 8),
            // MPLS labels, down to the one at the bottom of the stack.
            0x8847 => (if bytes.get(2)? & 1 == 0 { 0x8847 } else { 0x0800 }, 4),
            _ => return None,
        };
        self.link(inner, bytes.get(start..)?, depth + 1, sink)
    }

    fn network(&mut self, datagram: Datagram<'_>, depth: u8, sink: &mut Sink<'_>) -> Option<()> {
        let datagram = skip_extensions(datagram).filter(|_| depth <= MAX_DEPTH)?;
        let Datagram { source, destination, protocol, fragment, payload } = datagram;
        if fragment.more != 0 || fragment.offset != 0 {
            self.has_later_fragments |= fragment.offset != 0;
            if self.is_capture && !self.has_later_fragments && protocol == UDP {
                self.first_fragment =
                    Some(FirstFragment { source, destination, payload: payload.to_vec() });
            }
            let (protocol, whole) = self.fragments.add(&datagram, self.now)?;
            let whole =
                Datagram { protocol, fragment: Fragment::default(), payload: &whole, ..datagram };
            return self.network(whole, depth + 1, sink);
        }
        let flow = Flow {
            source: Endpoint { address: source, port: be16(payload, 0)? },
            destination: Endpoint { address: destination, port: be16(payload, 2)? },
        };
        match protocol {
            UDP if flow.destination.port == VXLAN_PORT && payload.get(UDP_HEADER) == Some(&8) => {
                return self.link(ETHERNET, payload.get(UDP_HEADER + 8..)?, depth + 1, sink);
            }
            UDP => {
                let bytes: &[u8] = payload
                    .get(UDP_HEADER..be16(payload, 4)?.into())
                    .or(payload.get(UDP_HEADER..))?;
                if self.is_capture {
                    if let Some(frame) = tzsp(bytes) {
                        return self.link(ETHERNET, frame, depth + 1, sink);
                    } else if let Some(packet) =
                        gtp_u(bytes).filter(|_| flow.destination.port == GTP_U_PORT)
                    {
                        return self.network(ip(packet)?, depth + 1, sink);
                    } else if mirrored(bytes, sink) {
                        return Some(());
                    }
                }
                sink(Message { flow, transport: Transport::Udp(UdpHeader::at(payload, 0)), bytes });
            }
            TCP => {
                let segment = TcpSlice::from_slice(payload).ok()?;
                if !(self.is_capture && mirrored(segment.payload(), sink)) {
                    self.streams.add(flow, &segment, self.now, sink);
                }
            }
            4 | 41 => return self.network(ip(payload)?, depth + 1, sink),
            47 => {
                return gre(payload)
                    .and_then(|(inner, bytes)| self.link(inner, bytes, depth + 1, sink));
            }
            132 => return self.chunks.add(flow, payload.get(12..)?, sink),
            _ => {}
        }
        Some(())
    }
}
