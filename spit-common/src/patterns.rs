//! Which lengths of prefix, address range and domain are worth looking up.
//!
//! Each length costs a lookup in the rules. An index by the leading digits, the leading bits or the
//! last letters rules out nearly all of them, however many there are. Long lists fill such an index,
//! so a finer bitmap stands before it, and rules out all lengths at once. Bits are never cleared: one
//! that is left over costs a lookup until the next start.

use crate::address::Address;
use crate::identity::Identity;
use crate::word::Word;
use bytemuck::{Pod, Zeroable};

/// Every IPv4 prefix length, and as many for IPv6. An entry with one more is refused.
pub const MAX_RANGE_LENGTHS: usize = 33;
/// Listed domains are matched against this much of the end of a host.
pub const MAX_DOMAIN: usize = 63;

/// The digits of a number, and the bits of an address out of 128, that the index and the bitmap go by.
const LEADING_DIGITS: [usize; 2] = [6, 7];
const LEADING_V4_BITS: [u8; 2] = [96 + 16, 96 + 21];
const LEADING_V6_BITS: u8 = 32;
/// An entry that would take more places in its index than this is tried for every call.
const MOST_PLACES: u64 = 1024;

/// Set in every byte of a host, they make its letters alike.
const CASE_BITS: u64 = u64::from_le_bytes([0x20; 8]);

/// Spreads values evenly over `0..count`, a power of two.
#[inline(always)]
const fn spread(start: u64, count: usize) -> usize {
    (start.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - count.ilog2())) as usize
}

/// The starts that an entry covers: how many there are, and each by its place among them.
struct Starts<F>(u64, F);

fn prefix_starts(prefix: Identity, digits: usize) -> Starts<impl Fn(u64) -> u64> {
    let lacking = digits.saturating_sub(prefix.digits()) as u32;
    let start = prefix.without_last(prefix.digits().saturating_sub(digits) as u64).0;
    Starts(10_u64.pow(lacking), move |rest| {
        (0..lacking).fold(start, |start, place| (start << 4) | (rest / 10_u64.pow(place) % 10))
    })
}

#[inline(always)]
const fn address_start(address: Address, bits: u8) -> u64 {
    if bits > 64 { address.low >> (128 - bits) } else { address.high >> (64 - bits) }
}

fn range_starts(network: Address, length: u8, bits: u8) -> Starts<impl Fn(u64) -> u64> {
    Starts(1 << bits.saturating_sub(length), move |place| address_start(network, bits) + place)
}

/// Sets of up to 64 lengths, by how a value begins.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
struct LengthIndex<const PLACES: usize> {
    in_use: u64,
    everywhere: u64,
    /// Lengths that differ by 32 share a bit.
    by_start: [u32; PLACES],
}

#[expect(unsafe_code, reason = "the derive takes no generic type that is not packed")]
// SAFETY: the fields are plain, and `lengths` checks that no padding follows the last.
unsafe impl<const PLACES: usize> Pod for LengthIndex<PLACES> {}

impl<const PLACES: usize> LengthIndex<PLACES> {
    #[inline(always)]
    const fn lengths(&self, start: u64) -> u64 {
        const { assert!(PLACES.is_power_of_two() && PLACES > 1) };
        let bits = self.by_start[spread(start, PLACES)] as u64;
        (bits << 32 | bits) & self.in_use | self.everywhere
    }

    fn add(&mut self, length: usize, Starts(count, start): Starts<impl Fn(u64) -> u64>) {
        if count > MOST_PLACES {
            self.everywhere |= 1 << length;
        } else {
            for place in 0..count {
                self.by_start[spread(start(place), PLACES)] |= 1 << (length % 32);
            }
        }
        self.in_use |= 1 << length;
    }
}

/// Whether any entry may cover the values that begin in some way.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Bitmap {
    /// The lengths of the entries that are too wide for it.
    too_wide: u64,
    words: [u64; Bitmap::BITS / 64],
}

impl Bitmap {
    const BITS: usize = 1 << 21;

    /// The lengths that may cover a value with this start.
    #[inline(always)]
    const fn lengths(&self, start: u64) -> u64 {
        let bit = spread(start, Self::BITS);
        (self.words[bit / 64] >> (bit % 64) & 1).wrapping_neg() | self.too_wide
    }

    fn add(&mut self, length: usize, Starts(count, start): Starts<impl Fn(u64) -> u64>) {
        if count > MOST_PLACES {
            self.too_wide |= 1 << length;
        } else {
            for bit in (0..count).map(|place| spread(start(place), Self::BITS)) {
                self.words[bit / 64] |= 1 << (bit % 64);
            }
        }
    }
}

/// The prefix lengths that ranges have. A length's place here is its bit in the index.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct RangeLengths {
    count: u64,
    pub masks: [Address; MAX_RANGE_LENGTHS],
    pub lengths: [u8; MAX_RANGE_LENGTHS],
    _padding: [u8; 7],
}

impl RangeLengths {
    /// Gives the place of a prefix length from 0 to 128, unless there is no room for it.
    pub fn add(&mut self, length: u8) -> Option<usize> {
        let count = self.count as usize;
        self.lengths[..count].iter().position(|known| *known == length).or_else(|| {
            (*self.masks.get_mut(count)?, self.lengths[count]) = (Address::mask(length), length);
            self.count += 1;
            Some(count)
        })
    }
}

/// The shapes of list entry that exist. The classifier looks for no other.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Patterns {
    /// For IPv6, then for IPv4.
    pub range_lengths: [RangeLengths; 2],
    domains: LengthIndex<{ 1 << 12 }>,
    v6_ranges: LengthIndex<{ 1 << 12 }>,
    v4_ranges: LengthIndex<{ 1 << 15 }>,
    prefixes: LengthIndex<{ 1 << 14 }>,
    v4_bitmap: Bitmap,
    prefix_bitmap: Bitmap,
}

impl Patterns {
    #[inline(always)]
    pub const fn has_prefixes(&self) -> bool {
        self.prefixes.in_use != 0
    }

    #[inline(always)]
    pub const fn has_domains(&self) -> bool {
        self.domains.in_use != 0
    }

    /// Bit `n` is set if the first `n` of a number's `digits` may be a listed prefix.
    #[inline(always)]
    pub const fn prefix_lengths(&self, number: Identity, digits: usize) -> u64 {
        let [coarse, fine] = LEADING_DIGITS;
        let Some(rest) = digits.checked_sub(fine) else {
            return self.prefixes.in_use;
        };
        let start = number.without_last(rest as u64);
        self.prefixes.lengths(start.without_last((fine - coarse) as u64).0)
            & self.prefix_bitmap.lengths(start.0)
    }

    /// Bit `n` is set if the last `n` bytes of a host of `length` that ends in `last` may be a listed domain.
    #[inline(always)]
    pub const fn domain_lengths(&self, last: Word, length: usize) -> u64 {
        let last = last.0 | CASE_BITS;
        let too_long = if length < MAX_DOMAIN { u64::MAX << (length + 1) } else { 0 };
        (self.domains.lengths(last) | self.domains.lengths(last >> 32)) & !too_long
    }

    /// The places in [`Self::range_lengths`] of the ranges that may hold an address.
    #[inline(always)]
    pub const fn range_places(&self, address: Address) -> u64 {
        let [coarse, fine] = LEADING_V4_BITS;
        if !address.is_v4() {
            self.v6_ranges.lengths(address_start(address, LEADING_V6_BITS))
        } else if self.v4_ranges.in_use == 0 {
            0
        } else {
            self.v4_ranges.lengths(address_start(address, coarse))
                & self.v4_bitmap.lengths(address_start(address, fine))
        }
    }

    pub fn add_prefix(&mut self, prefix: Identity) {
        let [coarse, fine] = LEADING_DIGITS.map(|digits| prefix_starts(prefix, digits));
        self.prefixes.add(prefix.digits(), coarse);
        self.prefix_bitmap.add(prefix.digits(), fine);
    }

    /// `name` is in lower case, and at most [`MAX_DOMAIN`] long. It goes by its last eight bytes, or four.
    pub fn add_domain(&mut self, name: &[u8]) {
        let eight = name.last_chunk().map(|last| u64::from_le_bytes(*last) | CASE_BITS);
        let four =
            name.last_chunk().map(|last| u64::from(u32::from_le_bytes(*last)) | CASE_BITS >> 32);
        let last = eight.or(four);
        let count = if last.is_some() { 1 } else { u64::MAX };
        self.domains.add(name.len(), Starts(count, |_| last.unwrap_or(0)));
    }

    /// `length` counts all 128 bits. `None` if there is no room for it.
    pub fn add_range(&mut self, network: Address, length: u8) -> Option<()> {
        let place = self.range_lengths[usize::from(network.is_v4())].add(length)?;
        if network.is_v4() {
            let [coarse, fine] = LEADING_V4_BITS.map(|bits| range_starts(network, length, bits));
            self.v4_ranges.add(place, coarse);
            self.v4_bitmap.add(place, fine);
        } else {
            self.v6_ranges.add(place, range_starts(network, length, LEADING_V6_BITS));
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use std::format;

    #[test]
    fn no_entry_of_any_length_is_ruled_out_and_most_other_values_are() {
        let mut patterns = Patterns::zeroed();
        let mut state = 1u64;
        let mut random = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            state ^ state >> 32
        };
        let number = |bits: u64| {
            let digits = format!("1{:010}", bits % 10_000_000_000);
            Identity::international(u64::from_str_radix(&digits, 16).unwrap(), 11)
        };
        for round in 0..2000 {
            let (caller, length) = (number(random()), 1 + round % 11);
            patterns.add_prefix(caller.without_last(11 - length));
            assert_ne!(patterns.prefix_lengths(caller, 11) & 1 << length, 0, "{caller}");

            let v6 = Address { high: random(), low: random() };
            for (address, length) in
                [(Address::v4(random() as u32), 96 + round % 33), (v6, 4 * (round % 33))]
            {
                let (mask, length) = (Address::mask(length as u8), length as u8);
                patterns.add_range(address.masked(mask), length).unwrap();
                let place = patterns.range_lengths[usize::from(address.is_v4())].add(length);
                assert_ne!(patterns.range_places(address) & 1 << place.unwrap(), 0, "{address}");
            }

            let (host, length) = (format!("{:064x}", random()), 1 + round as usize % MAX_DOMAIN);
            patterns.add_domain(&host.as_bytes()[64 - length..]);
            let last = Word::of(&host[56..].to_uppercase());
            assert_ne!(patterns.domain_lengths(last, length) & 1 << length, 0, "{host}");
        }
        let narrow = |_: &u32| patterns.prefix_lengths(number(random()), 11) >> 7 != 0;
        assert!((0..1000).filter(narrow).count() < 100);
    }
}
