//! From the digits that a caller sent to one international number.

use crate::identity::Identity;
use bytemuck::{Pod, Zeroable};

/// Up to sixteen digits, one to a nibble with the last lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Digits {
    pub nibbles: u64,
    pub count: u64,
}

impl Digits {
    /// More do not fit, and make a name.
    pub const MAX: u64 = 16;

    pub const fn of(text: &str) -> Self {
        let mut digits: Self = Self { nibbles: 0, count: 0 };
        while (digits.count as usize) < text.len() {
            let digit: u64 = text.as_bytes()[digits.count as usize] as u64 & 0xf;
            digits = digits.then(Self { nibbles: digit, count: 1 });
        }
        digits
    }

    #[inline(always)]
    #[must_use]
    pub const fn then(self, rest: Self) -> Self {
        Self {
            nibbles: self.nibbles << ((4 * rest.count) & 63) | rest.nibbles,
            count: self.count.wrapping_add(rest.count),
        }
    }

    /// What follows `prefix`, if the digits begin with it and go on.
    #[inline(always)]
    pub fn after(self, prefix: Self) -> Option<Self> {
        if prefix.count == 0 || self.count <= prefix.count {
            return None;
        }
        let count: u64 = self.count - prefix.count;
        let shift: u64 = (4 * count) & 63;
        let nibbles: u64 = self.nibbles & !(u64::MAX << shift);
        (self.nibbles >> shift == prefix.nibbles).then_some(Self { nibbles, count })
    }

    /// The placeholders that carriers send for a withheld number: zeros, and words on a keypad.
    #[inline(always)]
    pub const fn is_placeholder(self) -> bool {
        const ANONYMOUS: u64 = Digits::of("266696687").nibbles;
        const RESTRICTED: u64 = Digits::of("7378742833").nibbles;
        const UNAVAILABLE: u64 = Digits::of("86282452253").nibbles;
        const BLOCKED: u64 = Digits::of("2562533").nibbles;
        const UNKNOWN: u64 = Digits::of("8656696").nibbles;
        matches!(self.nibbles, 0 | ANONYMOUS | RESTRICTED | UNAVAILABLE | BLOCKED | UNKNOWN)
    }
}

/// A set of digit counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lengths(pub u64);

impl Lengths {
    #[inline(always)]
    fn allow(self, digits: Digits) -> bool {
        self.0 >> (digits.count & 63) & 1 != 0
    }
}

/// How numbers are dialled in one region. The default knows no region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct DialPlan {
    pub country_code: Digits,
    /// The region's own; `00` is understood everywhere.
    pub international_prefix: Digits,
    pub national_prefix: Digits,
    /// The lengths of a national number, without any prefix.
    pub lengths: Lengths,
    /// Those of them that are national even when no prefix says so.
    pub bare_lengths: Lengths,
}

/// Shorter numbers are extensions, which mean something only at their own host.
pub const MIN_PUBLIC_DIGITS: u64 = 7;

impl DialPlan {
    /// The identity of a public number. Extensions and overlong numbers have none.
    #[inline(always)]
    pub fn read(&self, digits: Digits, plus: bool) -> Identity {
        let number: Option<Digits> = if plus {
            Some(digits)
        } else if digits.count < MIN_PUBLIC_DIGITS {
            return Identity::NONE;
        } else {
            self.international(digits)
        };
        let Digits { nibbles, count } = number.unwrap_or(digits);
        if count > Identity::MAX_DIGITS as u64 {
            Identity::NONE
        } else if number.is_some() {
            Identity::international(nibbles, count as usize)
        } else {
            Identity::as_dialled(nibbles, count as usize)
        }
    }

    #[inline(always)]
    fn international(&self, digits: Digits) -> Option<Digits> {
        let abroad: Option<Digits> = digits.after(self.international_prefix);
        if let Some(number) = abroad.or_else(|| digits.after(const { Digits::of("00") })) {
            return Some(number);
        }
        if let Some(national) = digits.after(self.national_prefix)
            && self.lengths.allow(national)
        {
            return Some(self.country_code.then(national));
        }
        if self.bare_lengths.allow(digits) {
            return Some(self.country_code.then(digits));
        }
        // What is left is an international number that lost its plus, unless it cannot be one.
        let national: bool = digits.after(const { Digits::of("0") }).is_some();
        (!national && digits.count > MIN_PUBLIC_DIGITS).then_some(digits)
    }
}
