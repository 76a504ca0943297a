//! Finds the addresses, ports and payload of an Ethernet frame.

use crate::address::Address;
use crate::machine::{Steps, hide_from_verifier};
use bytemuck::{Pod, Zeroable};

/// Frames with more tags are not read.
const MAX_VLAN_TAGS: usize = 3;
/// Linux accepts longer chains, so a packet that has one is [`Layer4::Hidden`].
const MAX_EXTENSION_HEADERS: usize = 6;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const UDP_HEADER: usize = 8;

/// A frame, wherever it is held.
pub trait Frame {
    /// Some bytes where they lie, unless they are past the frame's first buffer.
    fn window<const N: usize>(&self, at: usize) -> Option<&[u8; N]>;

    #[inline(always)]
    fn bytes<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.window(at).copied()
    }

    /// Fills `buffer` from `at`, unless the frame is too short.
    fn copy(&self, at: usize, buffer: &mut [u8]) -> Option<()>;

    /// The same, for the copy that every SIP message pays for.
    #[inline(always)]
    fn copy_quickly(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        self.copy(at, buffer)
    }
}

impl Frame for [u8] {
    #[inline(always)]
    fn window<const N: usize>(&self, at: usize) -> Option<&[u8; N]> {
        self.get(at..)?.first_chunk()
    }

    fn copy(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        buffer.copy_from_slice(self.get(at..)?.get(..buffer.len())?);
        Some(())
    }
}

/// The way a packet travels, seen from the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

impl Direction {
    #[inline(always)]
    #[must_use]
    pub const fn reverse(self) -> Self {
        match self {
            Self::In => Self::Out,
            Self::Out => Self::In,
        }
    }
}

/// Where the layers of a frame begin. It is all that traffic other than SIP pays for.
#[derive(Clone, Copy, Debug)]
pub struct Outline {
    ip_at: usize,
    v6: bool,
    payload_at: usize,
    protocol: u8,
    fragment: Fragment,
}

/// Which part of its datagram a packet holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Fragment {
    pub id: u32,
    /// Bytes from the start of the IP payload.
    pub offset: u16,
    /// Non-zero unless this part is the last.
    pub more: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer4 {
    Ports {
        source: u16,
        destination: u16,
    },
    /// UDP or TCP, perhaps, with the ports in another fragment or behind too many headers.
    Hidden,
    Other,
}

/// The IP layer of a packet that may hold SIP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Packet {
    pub source: Address,
    pub destination: Address,
    pub fragment: Fragment,
    /// The offset of the IP header in the frame.
    pub ip_at: u16,
    /// The offset of the IP payload in the frame.
    pub payload_at: u16,
    pub payload_length: u16,
    pub protocol: u8,
    pub ip_version: u8,
}
sized!(Packet, 48);

#[inline(always)]
fn be16(frame: &(impl Frame + ?Sized), at: usize) -> Option<u16> {
    frame.bytes(at).map(u16::from_be_bytes)
}

#[inline(always)]
const fn is_extension(protocol: u8) -> bool {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const DESTINATION_OPTIONS: u8 = 60;
    matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

const FRAGMENT: u8 = 44;

/// Where the ports would be in IPv4 with no tag and no options, as nearly all media is. Its offsets
/// are constants, unlike those of an [`Outline`].
#[inline(always)]
pub fn plain_ports(frame: &(impl Frame + ?Sized)) -> Option<[u8; 4]> {
    let bytes: [u8; 38] = frame.bytes(0)?;
    let word = |at: usize| bytes[at..].first_chunk().copied();
    let (kind, place): (u32, u32) = (u32::from_le_bytes(word(12)?), u32::from_le_bytes(word(20)?));
    (kind & 0x00ff_ffff == 0x0045_0008 && place & 0xff1f == 0).then_some(word(34)?)
}

/// The headers of a whole UDP datagram over such IPv4, and its first byte. Nearly all SIP comes so.
/// Read as a frame of their own, they need no bounds check.
#[inline(always)]
pub fn plain_datagram(frame: &(impl Frame + ?Sized)) -> Option<(&[u8], Outline)> {
    let bytes: &[u8; 43] = frame.window(0)?;
    let word = |at: usize| bytes[at..].first_chunk().copied().map(u32::from_le_bytes);
    let fragment = Fragment { id: be16(&bytes[..], 18)?.into(), offset: 0, more: 0 };
    (word(12)? & 0x00ff_ffff == 0x0045_0008 && word(20)? & 0xff00_ff3f == u32::from(UDP) << 24)
        .then_some((
            bytes,
            Outline { ip_at: 14, v6: false, payload_at: 34, protocol: UDP, fragment },
        ))
}

/// The UDP port from which a frame begins to answer or refuses a SIP request. Only a server does that.
/// Frames with tags or options are not looked at.
#[inline(always)]
pub fn answering_port(frame: &(impl Frame + ?Sized)) -> Option<u16> {
    let [.., kind] = frame.bytes::<14>(0)?;
    let udp_at: usize = if kind == 0xdd { 14 + 40 } else { 14 + 20 };
    let start: &[u8; UDP_HEADER + 9] = frame.window(udp_at)?;
    let word = start[UDP_HEADER..].first_chunk().map(|bytes| u64::from_ne_bytes(*bytes));
    (word == Some(u64::from_ne_bytes(*b"SIP/2.0 ")) && start[UDP_HEADER + 8] != b'2')
        .then(|| u16::from_be_bytes([start[0], start[1]]))
}

impl Outline {
    #[inline(always)]
    pub fn of(frame: &(impl Frame + ?Sized)) -> Option<Self> {
        let mut at: usize = 14;
        let mut ether_type = be16(frame, at - 2)?;
        for _ in 0..MAX_VLAN_TAGS {
            if ether_type == 0x0800 || !matches!(ether_type, 0x8100 | 0x88a8 | 0x9100) {
                break;
            }
            ether_type = be16(frame, at + 2)?;
            at = hide_from_verifier(at + 4);
        }
        match ether_type {
            0x0800 => Self::v4(frame, at),
            0x86dd => Self::v6(frame, at),
            _ => None,
        }
    }

    #[inline(always)]
    fn v4(frame: &(impl Frame + ?Sized), ip_at: usize) -> Option<Self> {
        let header: [u8; 10] = frame.bytes(ip_at)?;
        let place: u16 = u16::from_be_bytes([header[6], header[7]]);
        let id: u32 = u16::from_be_bytes([header[4], header[5]]).into();
        Some(Self {
            ip_at,
            v6: false,
            payload_at: ip_at + usize::from(header[0] & 0xf) * 4,
            protocol: header[9],
            fragment: Fragment { id, offset: place << 3, more: place & 0x2000 },
        })
    }

    #[inline(always)]
    fn v6(frame: &(impl Frame + ?Sized), ip_at: usize) -> Option<Self> {
        let [mut protocol]: [u8; 1] = frame.bytes(ip_at + 6)?;
        let mut payload_at: usize = ip_at + 40;
        let mut fragment: Fragment = Fragment::default();
        for () in Steps(MAX_EXTENSION_HEADERS) {
            if !is_extension(protocol) || fragment.offset != 0 {
                break;
            }
            let header: [u8; 8] = frame.bytes(payload_at)?;
            if protocol == FRAGMENT {
                let place: u16 = u16::from_be_bytes([header[2], header[3]]);
                let id: u32 = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
                fragment = Fragment { id, offset: place & !7, more: place & 1 };
            } else {
                payload_at += usize::from(header[1]) * 8;
            }
            payload_at = hide_from_verifier(payload_at + 8);
            protocol = header[0];
        }
        Some(Self { ip_at, v6: true, payload_at, protocol, fragment })
    }

    #[inline(always)]
    pub const fn is_udp(&self) -> bool {
        self.protocol == UDP
    }

    #[inline(always)]
    pub const fn payload_at(&self) -> usize {
        self.payload_at
    }

    #[inline(always)]
    pub fn layer4(&self, frame: &(impl Frame + ?Sized)) -> Layer4 {
        if self.protocol != UDP && self.protocol != TCP {
            let hidden = self.v6 && is_extension(self.protocol);
            return if hidden { Layer4::Hidden } else { Layer4::Other };
        }
        match frame.bytes::<4>(self.payload_at) {
            Some([a, b, c, d]) if self.fragment.offset == 0 => Layer4::Ports {
                source: u16::from_be_bytes([a, b]),
                destination: u16::from_be_bytes([c, d]),
            },
            _ => Layer4::Hidden,
        }
    }

    #[inline(always)]
    pub fn read(&self, frame: &(impl Frame + ?Sized), packet: &mut Packet) -> Option<()> {
        let end: usize = if self.v6 {
            let half = |index: usize| frame.bytes(self.ip_at + 8 * index).map(u64::from_be_bytes);
            packet.source = Address { high: half(1)?, low: half(2)? };
            packet.destination = Address { high: half(3)?, low: half(4)? };
            packet.ip_version = 6;
            self.ip_at + 40 + usize::from(be16(frame, self.ip_at + 4)?)
        } else {
            let both = u64::from_be_bytes(frame.bytes(self.ip_at + 12)?);
            packet.source = Address::v4((both >> 32) as u32);
            packet.destination = Address::v4(both as u32);
            packet.ip_version = 4;
            self.ip_at + usize::from(be16(frame, self.ip_at + 2)?)
        };
        packet.fragment = self.fragment;
        packet.ip_at = self.ip_at as u16;
        packet.payload_at = self.payload_at as u16;
        packet.payload_length = end.checked_sub(self.payload_at)? as u16;
        packet.protocol = self.protocol;
        Some(())
    }
}

impl Packet {
    /// The address of the far end.
    #[inline(always)]
    pub const fn peer(&self, direction: Direction) -> Address {
        match direction {
            Direction::In => self.source,
            Direction::Out => self.destination,
        }
    }
}

/// A UDP header, as one big-endian number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct UdpHeader(pub u64);

impl UdpHeader {
    #[inline(always)]
    pub fn at(frame: &(impl Frame + ?Sized), at: usize) -> Self {
        Self(frame.bytes(at).map_or(0, u64::from_be_bytes))
    }

    #[inline(always)]
    pub const fn source(self) -> u16 {
        (self.0 >> 48) as u16
    }

    #[inline(always)]
    pub const fn destination(self) -> u16 {
        (self.0 >> 32) as u16
    }
}
