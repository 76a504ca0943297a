//! Who is calling, in 64 bits.

use crate::machine::highest_nibble;
use bytemuck::{Pod, Zeroable};
use core::fmt;

/// A telephone number, or the keyed hash of any other name.
///
/// A number is kept whole, one digit to a nibble under a leading marker nibble, so that it needs no
/// name table and a prefix is a shift.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[repr(transparent)]
pub struct Identity(pub u64);

const INTERNATIONAL: u64 = 1;
const AS_DIALLED: u64 = 2;
const NAMED: u64 = 1 << 63;

impl Identity {
    /// Nobody in particular: a withheld caller on a trunk, or an address that cannot be read.
    pub const NONE: Self = Self(0);
    /// E.164's limit. Longer strings of digits are names.
    pub const MAX_DIGITS: usize = 15;

    #[inline(always)]
    pub const fn international(nibbles: u64, count: usize) -> Self {
        Self(INTERNATIONAL << ((4 * count) & 63) | nibbles)
    }

    /// A number whose country is not known.
    #[inline(always)]
    pub const fn as_dialled(nibbles: u64, count: usize) -> Self {
        Self(AS_DIALLED << ((4 * count) & 63) | nibbles)
    }

    #[inline(always)]
    pub const fn named(hash: u64) -> Self {
        Self(NAMED | hash >> 1)
    }

    #[inline(always)]
    pub const fn is_none(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub const fn is_named(self) -> bool {
        self.0 & NAMED != 0
    }

    #[inline(always)]
    pub const fn is_number(self) -> bool {
        self.0 as i64 > 0
    }

    /// Of a number: whether it begins with its country code.
    #[inline(always)]
    pub const fn is_international(self) -> bool {
        self.0 >> ((4 * self.digits()) & 63) == INTERNATIONAL
    }

    /// The number without its last `count` digits.
    #[inline(always)]
    #[must_use]
    pub const fn without_last(self, count: u64) -> Self {
        Self(self.0 >> ((4 * count) & 63))
    }

    /// The thousand-block that a number is in. Shorter numbers are not given out by the thousand.
    #[inline(always)]
    pub const fn number_block(self) -> Option<Self> {
        if self.is_number() && self.0 >> (4 * 10) != 0 { Some(self.without_last(3)) } else { None }
    }

    /// A number's last nine digits, which stay the same whatever is dialled before it. Any shorter
    /// number, and any name, is its own ending.
    #[inline(always)]
    #[must_use]
    pub const fn ending(self) -> Self {
        const DIGITS: usize = 9;
        if self.is_number() && self.0 >> (4 * DIGITS) != 0 {
            Self::as_dialled(self.0 & !(u64::MAX << (4 * DIGITS)), DIGITS)
        } else {
            self
        }
    }

    /// How many digits a number has.
    #[inline(always)]
    pub const fn digits(self) -> usize {
        highest_nibble(self.0)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.is_number() {
            return formatter.write_str(if self.is_none() { "anonymous" } else { "(unnamed)" });
        }
        let count = self.digits();
        let plus = if self.is_international() { "+" } else { "" };
        write!(formatter, "{plus}{:0count$x}", self.0 & !(u64::MAX << (4 * count)))
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_named() {
            write!(formatter, "#{:016x}", self.0)
        } else {
            fmt::Display::fmt(self, formatter)
        }
    }
}

/// Whether a list entry covers a caller, with both in their canonical text. An entry is an identity,
/// a prefix that ends in `*`, or a domain with its subdomains. The classifier finds the same entries
/// by their keys. A number covers the desks behind it.
pub fn entry_covers(entry: &str, caller: &str) -> bool {
    match entry.strip_suffix('*') {
        Some(prefix) => !caller.contains('@') && caller.starts_with(prefix),
        None if entry.contains('@') || !entry.contains('.') => caller
            .strip_prefix(entry)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(";ext=")),
        None => caller
            .strip_suffix(entry)
            .is_some_and(|rest| rest.is_empty() || rest.ends_with(['@', '.'])),
    }
}

/// The canonical text of a named identity, `user@host`, with escapes decoded.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Name {
    pub identity: Identity,
    pub length: u64,
    /// Room for a word written at any offset below 256.
    pub bytes: [u8; 264],
}
sized!(Name, 280);

impl Name {
    /// Longer users are cut here, so they differ only by their beginning and their host.
    pub const MAX_USER: usize = 128;
    /// Longer hosts are cut here.
    pub const MAX_HOST: usize = 112;

    pub fn text(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(self.length as usize)]
    }
}
