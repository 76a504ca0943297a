//! IPv4 and IPv6 addresses in one form.

use bytemuck::{Pod, Zeroable};
use core::fmt;
use core::net::{IpAddr, Ipv6Addr};

/// An IPv6 address as two numbers, with IPv4 mapped into `::ffff:0:0/96`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[repr(C)]
pub struct Address {
    pub high: u64,
    pub low: u64,
}

/// A declared trunk stands as a /64 in `100::/32`, which is reserved and never routed.
const TRUNKS: u64 = 0x0100 << 48;
/// `64:ff9b::/96` holds every IPv4 host (RFC 6052).
const NAT64: u64 = 0x0064_ff9b << 32;

impl Address {
    /// The source of a call record that names none.
    pub const UNKNOWN: Self = Self { high: 0, low: 0 };

    #[inline(always)]
    pub const fn v4(address: u32) -> Self {
        Self { high: 0, low: 0xffff << 32 | address as u64 }
    }

    #[inline(always)]
    pub const fn is_v4(self) -> bool {
        self.high == 0 && self.low >> 32 == 0xffff
    }

    /// Of RFC 1918 or RFC 4193, link-local, or loopback.
    #[inline(always)]
    pub const fn is_private(self) -> bool {
        let v4 = self.low as u32;
        if self.is_v4() {
            matches!(v4 >> 24, 10 | 127) || v4 >> 20 == 0xac1 || matches!(v4 >> 16, 0xc0a8 | 0xa9fe)
        } else {
            self.high >> 57 == 0xfc >> 1
                || self.high >> 54 == 0xfe80 >> 6
                || self.high == 0 && self.low == 1
        }
    }

    /// The source that this address belongs to. `trunk` is the number of a declared trunk with several
    /// addresses, or zero.
    ///
    /// A trunk is one source, and so is an IPv6 /64, in which a host picks addresses at will.
    #[inline(always)]
    #[must_use]
    pub const fn source(self, trunk: u32) -> Self {
        if trunk != 0 {
            Self { high: TRUNKS | trunk as u64, low: 0 }
        } else if self.high == 0 || self.high == NAT64 {
            self
        } else {
            Self { high: self.high, low: 0 }
        }
    }

    /// The number of the declared trunk that this source stands for.
    pub const fn trunk(self) -> Option<u32> {
        if self.high >> 32 == TRUNKS >> 32 { Some(self.high as u32) } else { None }
    }

    /// The /24, or the /48, in which a carrier's other servers are likely to be.
    #[must_use]
    pub fn neighbourhood(self) -> Self {
        self.masked(Self::mask(if self.high == 0 || self.high == NAT64 { 120 } else { 48 }))
    }

    /// The mask that keeps the first `length` of the 128 bits.
    pub fn mask(length: u8) -> Self {
        Self::from(!u128::MAX.checked_shr(length.into()).unwrap_or(0))
    }

    #[inline(always)]
    #[must_use]
    pub const fn masked(self, mask: Self) -> Self {
        Self { high: self.high & mask.high, low: self.low & mask.low }
    }

    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from_bits(u128::from(self.high) << 64 | u128::from(self.low)).to_canonical()
    }
}

impl From<u128> for Address {
    fn from(bits: u128) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::v4(ip.to_bits()),
            IpAddr::V6(ip) => Self::from(ip.to_bits()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.ip(), formatter)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}
