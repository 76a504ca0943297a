//! A string of digits in one register.

use bytemuck::{Pod, Zeroable};

/// One digit to a nibble, with the last lowest. Of more than sixteen, the first are lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Digits {
    pub nibbles: u64,
    pub count: u64,
}

impl Digits {
    /// As many as fit.
    pub const MAX: u64 = 16;

    pub const fn of(text: &str) -> Self {
        let mut digits = Self { nibbles: 0, count: 0 };
        while (digits.count as usize) < text.len() {
            let digit = text.as_bytes()[digits.count as usize] as u64 & 0xf;
            digits = digits.then(Self { nibbles: digit, count: 1 });
        }
        digits
    }

    /// Shifts in two steps, since sixteen digits are all 64 bits.
    #[inline(always)]
    const fn shifted(nibbles: u64, digits: u64) -> u64 {
        nibbles << ((2 * digits) & 63) << ((2 * digits) & 63)
    }

    #[inline(always)]
    #[must_use]
    pub const fn then(self, rest: Self) -> Self {
        Self {
            nibbles: Self::shifted(self.nibbles, rest.count) | rest.nibbles,
            count: self.count.wrapping_add(rest.count),
        }
    }

    /// Needs from `count` to sixteen digits.
    #[inline(always)]
    #[must_use]
    pub const fn first(self, count: u64) -> Self {
        Self {
            nibbles: self.nibbles >> (self.count.wrapping_sub(count).wrapping_mul(4) & 63),
            count,
        }
    }

    #[inline(always)]
    #[must_use]
    pub const fn last(self, count: u64) -> Self {
        Self { nibbles: self.nibbles & !Self::shifted(u64::MAX, count & 31), count }
    }

    /// The two digits from `at` on.
    #[inline(always)]
    pub const fn pair(self, at: u64) -> u64 {
        self.first(at + 2).nibbles & 0xff
    }

    /// Leaves out `count` digits from `at` on.
    #[inline(always)]
    #[must_use]
    pub const fn without(self, at: u64, count: u64) -> Self {
        self.first(at).then(self.last(self.count.wrapping_sub(at + count)))
    }

    /// What follows `prefix`, if the digits begin with it and go on.
    pub fn after(self, prefix: Self) -> Option<Self> {
        (prefix.count != 0 && self.count > prefix.count && self.first(prefix.count) == prefix)
            .then(|| self.last(self.count - prefix.count))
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

    #[inline(always)]
    pub const fn ends_in_eight_zeros(self) -> bool {
        self.nibbles as u32 == 0
    }
}
