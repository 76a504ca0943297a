//! From the digits that a caller sent to one international number.

mod digits;
mod international;
mod lengths;
mod national;

pub use digits::Digits;
pub use international::{canonical, country_code, is_code_and_zeros, without_trunk_prefix};
pub use lengths::NumberLengths;
pub use national::{HomeLines, is_foreign};

use crate::identity::Identity;
use crate::machine::hide_from_optimiser;
use bytemuck::{Pod, Zeroable};
use core::ops::RangeInclusive;

/// Shorter numbers are extensions, unless a region's own numbers are that short.
pub const MIN_PUBLIC_DIGITS: u64 = 7;

/// What makes a dialled number international.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Rewrite {
    /// How many leading digits go.
    pub strip: u64,
    pub prepend: Digits,
}

/// How numbers are dialled in one region, as a table: a number's length and its first four digits
/// pick its [`Rewrite`]. So every region costs the same three loads. All zeros knows no region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct DialPlan {
    pub country_code: Digits,
    /// The region's usual one; `00` is understood everywhere.
    pub international_prefix: Digits,
    pub national_prefix: Digits,
    /// The first is never used.
    pub rewrites: [Rewrite; 16],
    /// For each of [`Self::LENGTHS`], from the lowest nibble up, a place in `rewrites` or zero.
    pub rows: [u64; 256],
    /// By the first four digits, a place in `rows`.
    pub row_of: [u8; DialPlan::LEADS],
}

impl DialPlan {
    /// How many digits pick a row, and the values that they can have.
    pub const LEAD_DIGITS: u64 = 4;
    pub const LEADS: usize = 10_000;
    pub const LENGTHS: RangeInclusive<u64> = 4..=19;

    /// The identity of a public number. Extensions and overlong numbers have none. `lead` holds its
    /// first four digits, which `digits` has lost if there are more than sixteen.
    #[inline(always)]
    pub fn read(&self, digits: Digits, lead: u64, plus: bool) -> Identity {
        let number = if plus {
            digits
        } else if let Some(rewrite) = self.rewrite(lead, digits.count) {
            rewrite.prepend.then(digits.last(digits.count.wrapping_sub(rewrite.strip)))
        } else if digits.count < MIN_PUBLIC_DIGITS {
            return Identity::NONE;
        } else if lead >> 8 == 0 {
            digits.last(digits.count - "00".len() as u64)
        } else if lead >> 12 != 0 && digits.count > MIN_PUBLIC_DIGITS {
            // An international number that has lost its plus.
            digits
        } else if digits.count > Identity::MAX_DIGITS as u64 {
            return Identity::NONE;
        } else {
            return Identity::as_dialled(digits.nibbles, digits.count as usize);
        };
        let Digits { nibbles, count } = canonical(number);
        if count > Identity::MAX_DIGITS as u64 {
            Identity::NONE
        } else {
            Identity::international(nibbles, count as usize)
        }
    }

    #[inline(always)]
    fn rewrite(&self, lead: u64, length: u64) -> Option<&Rewrite> {
        let column = length.wrapping_sub(*Self::LENGTHS.start());
        let digit = |place: u64| lead >> (4 * place) & 0xf;
        let lead = digit(3) * 1000 + digit(2) * 100 + digit(1) * 10 + digit(0);
        let row = *self.row_of.get(hide_from_optimiser(lead as usize))?;
        let place: usize = (self.rows[usize::from(row)] >> (column.wrapping_mul(4) & 63)) as usize;
        (column < 16 && !place.is_multiple_of(16))
            .then(|| &self.rewrites[hide_from_optimiser(place) % 16])
    }
}
