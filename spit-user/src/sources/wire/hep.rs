//! HEP v3, in which gateways mirror their signalling.

use super::{Endpoint, Flow};
use spit_common::address::Address;
use std::net::IpAddr;

const CHUNK_HEADER: usize = 6;
const SIP: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mirrored<'a> {
    pub flow: Flow,
    pub key: &'a [u8],
    /// Empty unless it is SIP. Gateways also mirror logs and RTCP.
    pub payload: &'a [u8],
}

impl<'a> Mirrored<'a> {
    pub fn read(packet: &'a [u8]) -> Option<Self> {
        let [b'H', b'E', b'P', b'3', high, low, ..] = *packet else {
            return None;
        };
        let mut rest: &[u8] = packet.get(CHUNK_HEADER..u16::from_be_bytes([high, low]).into())?;
        let mut chunks: [Option<&[u8]>; 16] = [None; 16];
        while let Some(header) = rest.first_chunk::<CHUNK_HEADER>() {
            let [vendor, kind, length] =
                [0, 2, 4].map(|at| usize::from(u16::from_be_bytes([header[at], header[at + 1]])));
            let value = rest.get(CHUNK_HEADER..length)?;
            if let (0, Some(chunk)) = (vendor, chunks.get_mut(kind)) {
                *chunk = Some(value);
            }
            rest = &rest[length..];
        }
        // The chunks for IPv4 address, IPv6 address and port are 3, 5 and 7, then 4, 6 and 8.
        let endpoint = |first: usize| {
            let v4 =
                chunks[first].and_then(|bytes| <[u8; 4]>::try_from(bytes).ok()).map(IpAddr::from);
            let v6 = chunks[first + 2]
                .and_then(|bytes| <[u8; 16]>::try_from(bytes).ok())
                .map(IpAddr::from);
            let port: u16 = u16::from_be_bytes(chunks[first + 4]?.try_into().ok()?);
            Some(Endpoint { address: Address::from(v4.or(v6)?), port })
        };
        Some(Self {
            flow: Flow { source: endpoint(3)?, destination: endpoint(4)? },
            key: chunks[14].unwrap_or_default(),
            payload: if chunks[11] == Some(&[SIP]) { chunks[15]? } else { &[] },
        })
    }
}
