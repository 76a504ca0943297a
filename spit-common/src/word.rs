//! Eight bytes of text in one register, the first byte lowest.

use crate::machine::{hide_from_optimiser, search};

const ONES: u64 = 0x0101_0101_0101_0101;
const HIGHS: u64 = 0x80 * ONES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word(pub u64);

/// The bytes of a word that passed a test. Only the first is exact: a borrow may mark later ones.
#[derive(Clone, Copy, Debug)]
pub struct Hits(u64);

impl Word {
    pub const BYTES: usize = 8;

    /// The first eight bytes of `text`, padded with zeros.
    pub const fn of(text: &str) -> Self {
        let mut word: u64 = 0;
        let mut index: usize = 0;
        while index < text.len() && index < Self::BYTES {
            word |= (text.as_bytes()[index] as u64) << (8 * index);
            index += 1;
        }
        Self(word)
    }

    #[inline(always)]
    pub const fn byte(self, index: usize) -> u8 {
        (self.0 >> (8 * (index & 7))) as u8
    }

    /// The first `count` bytes, eight at most, then zeros.
    #[inline(always)]
    pub const fn head(self, count: usize) -> Self {
        Self(self.0 & !(u64::MAX << ((4 * count) & 63) << ((4 * count) & 63)))
    }

    #[inline(always)]
    pub const fn equal(self, byte: u8) -> Hits {
        Self(self.0 ^ (byte as u64 * ONES)).below(1)
    }

    /// A small letter, in either case.
    #[inline(always)]
    pub const fn letter(self, letter: u8) -> Hits {
        Self(self.0 | (0x20 * ONES)).equal(letter)
    }

    #[inline(always)]
    pub const fn below(self, byte: u8) -> Hits {
        Hits(self.0.wrapping_sub(byte as u64 * ONES) & !self.0 & HIGHS)
    }

    /// Every line end, every `letter` in either case, and perhaps other bytes: only for [`Hits::meet`].
    #[inline(always)]
    pub const fn perhaps_line_end_or(self, letter: u8) -> Hits {
        let letters = ((self.0 | (0x20 * ONES)) ^ (letter as u64 * ONES)).wrapping_sub(ONES);
        Hits(letters | self.0.wrapping_sub((b'\r' as u64 + 1) * ONES))
    }

    /// Spaces, tabs, line ends and other control characters.
    #[inline(always)]
    pub const fn blank(self) -> Hits {
        self.below(b'!')
    }

    /// Also most bytes outside ASCII, for half the work.
    #[inline(always)]
    pub const fn perhaps_blank(self) -> Hits {
        Hits(self.0.wrapping_sub(b'!' as u64 * ONES) & HIGHS)
    }

    #[inline(always)]
    pub const fn not_blank(self) -> Hits {
        Hits((self.0.wrapping_add((0x80 - b'!' as u64) * ONES) | self.0) & HIGHS)
    }

    /// Whatever may end a host name: all below `-`, and all from `:` to `?`.
    #[inline(always)]
    pub const fn host_end(self) -> Hits {
        let ascii = self.0 & !HIGHS;
        let from_colon = ascii + (0x80 - b':' as u64) * ONES;
        let from_at_sign = ascii + (0x80 - b'@' as u64) * ONES;
        Hits((self.0.wrapping_sub(b'-' as u64 * ONES) | from_colon ^ from_at_sign) & HIGHS)
    }

    #[inline(always)]
    pub const fn not_digit(self) -> Hits {
        let offset = self.0 ^ (b'0' as u64 * ONES);
        Hits((offset.wrapping_add((0x80 - 10) * ONES) | offset) & HIGHS)
    }

    /// The low half of each byte, with the last byte's lowest.
    #[inline(always)]
    pub const fn all_nibbles(self) -> u64 {
        // Each product puts two neighbours side by side, in the other order.
        let pairs = (self.0 & (0x0f * ONES)).wrapping_mul(1 << 12 | 1) >> 8 & 0x00ff_00ff_00ff_00ff;
        let fours = pairs.wrapping_mul(1 << 24 | 1) >> 16 & 0x0000_ffff_0000_ffff;
        fours.wrapping_mul(1 << 48 | 1) >> 32
    }

    /// The first `count` bytes, which are digits, as one nibble each with the last lowest.
    #[inline(always)]
    pub const fn nibbles(self, count: usize) -> u64 {
        self.all_nibbles() >> ((32 - 4 * count) & 63)
    }

    /// Eight digits as text, the highest first.
    #[inline(always)]
    pub const fn of_nibbles(nibbles: u32) -> Self {
        let fours = (nibbles as u64 | (nibbles as u64) << 16) & 0x0000_ffff_0000_ffff;
        let pairs = (fours | fours << 8) & 0x00ff_00ff_00ff_00ff;
        Self(((pairs | pairs << 4) & (0x0f * ONES) | (b'0' as u64 * ONES)).swap_bytes())
    }

    /// Every hit is exact.
    #[inline(always)]
    pub const fn capital(self) -> Hits {
        let ascii = self.0 & !HIGHS;
        let from_a = ascii + (0x80 - b'A' as u64) * ONES;
        let past_z = ascii + (0x7f - b'Z' as u64) * ONES;
        Hits(from_a & !past_z & !self.0 & HIGHS)
    }

    #[inline(always)]
    pub const fn lowercase(self) -> Self {
        Self(self.0 | self.capital().0 >> 2)
    }
}

/// A search that takes half the work of [`Word::equal`], since it also stops at most bytes outside ASCII.
#[derive(Clone, Copy)]
pub(crate) enum Sought {
    Byte(u8),
    /// Or a tab, or a NUL.
    LineFeed,
}

impl Sought {
    /// Moves `at` on by as many bytes as come before a stop, in `WORDS` words from the offset `FROM`.
    /// Their last byte is always a stop. A search for line feeds can `copy` the words on its way.
    #[inline(always)]
    pub fn advance<const N: usize, const FROM: usize, const WORDS: usize>(
        self,
        bytes: &[u8; N],
        copy: Option<&mut [u8; N]>,
        at: &mut usize,
    ) {
        let (flip, limit) = match self {
            Self::Byte(byte) => (Some(u64::from(byte) * ONES), 1),
            Self::LineFeed => (None, u64::from(b'\n') + 1),
        };
        let hits = Hits(search::<N, FROM, WORDS>(bytes, copy, flip, limit * ONES, at));
        *at = at.wrapping_add(7).wrapping_sub(hits.bytes_after_first());
    }
}

/// A test for line feeds, with its constants hidden from the optimiser, which would load them anew
/// for each word.
pub(crate) struct LineFeeds([u64; 2]);

impl LineFeeds {
    #[inline(always)]
    pub fn new() -> Self {
        Self([
            hide_from_optimiser(((b'\n' as u64 + 1) * ONES) as usize) as u64,
            hide_from_optimiser(HIGHS as usize) as u64,
        ])
    }

    /// Also passes tabs, NULs and most bytes outside ASCII, for half the work of [`Word::equal`].
    #[inline(always)]
    pub const fn perhaps(&self, word: Word) -> Hits {
        Hits(word.0.wrapping_sub(self.0[0]) & self.0[1])
    }
}

/// Up to eight bytes to compare with in any letter case.
#[derive(Clone, Copy, Debug)]
pub struct Caseless {
    lowercase: u64,
    /// The bits that must match: all but the case bit of each letter.
    mask: u64,
}

impl Caseless {
    /// No word begins with it.
    pub const NOTHING: Self = Self { lowercase: 1, mask: 0 };

    /// The part of `text` that starts at byte `from`.
    pub const fn new(text: &str, from: usize) -> Self {
        let (mut lowercase, mut mask): (u64, u64) = (0, 0);
        let mut index: usize = 0;
        while from + index < text.len() && index < Word::BYTES {
            let byte = text.as_bytes()[from + index];
            let bits: u64 = if byte.is_ascii_alphabetic() { 0xdf } else { 0xff };
            lowercase |= (byte as u64 & bits) << (8 * index);
            mask |= bits << (8 * index);
            index += 1;
        }
        Self { lowercase, mask }
    }

    /// The same, with a byte that is no letter at `index`. Nothing, if that is past the word.
    #[must_use]
    pub const fn then(self, index: usize, byte: u8) -> Self {
        if index >= Word::BYTES {
            return Self::NOTHING;
        }
        Self {
            lowercase: self.lowercase | (byte as u64) << (8 * index),
            mask: self.mask | 0xff << (8 * index),
        }
    }

    #[inline(always)]
    pub const fn begins(self, word: Word) -> bool {
        word.0 & self.mask == self.lowercase
    }

    /// Zero if `word` begins with it.
    #[inline(always)]
    pub const fn difference(self, word: Word) -> u64 {
        word.0 & self.mask ^ self.lowercase
    }
}

impl Hits {
    /// Whether some byte may have passed both tests.
    #[inline(always)]
    pub const fn meet(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[inline(always)]
    pub const fn first(self) -> Option<usize> {
        if self.0 == 0 { None } else { Some(7 - self.bytes_after_first()) }
    }

    #[inline(always)]
    const fn bytes_after_first(self) -> usize {
        // BPF cannot count zeros. The lowest hit shifts a table of the bytes after it into the top bits.
        const AFTER: u64 = 0x0001_0203_0405_0607_u64.swap_bytes() >> 2;
        let lowest = self.0 & self.0.wrapping_neg();
        (lowest.wrapping_mul(AFTER) >> 61) as usize
    }
}

impl core::ops::BitOr for Hits {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_test_agrees_with_a_byte_loop() {
        for background in [0u8, b' ', b'5', b'A', b'z', 0x7f, 0x80, 0xff] {
            for (index, byte) in (0..8).flat_map(|i| (0..=255u8).map(move |b| (i, b))) {
                let mut bytes = [background; 8];
                bytes[index] = byte;
                let word = Word(u64::from_le_bytes(bytes));
                let first = |test: fn(&u8) -> bool| bytes.iter().position(test);
                assert_eq!(word.equal(b'\n').first(), first(|b| *b == b'\n'));
                assert_eq!(word.blank().first(), first(|b| *b <= b' '));
                assert_eq!(word.not_blank().first(), first(|b| *b > b' '));
                assert_eq!(word.not_digit().first(), first(|b| !b.is_ascii_digit()));
                assert_eq!(word.lowercase().0.to_le_bytes(), bytes.map(|b| b.to_ascii_lowercase()));
            }
        }
    }

    #[test]
    fn digits_pack_into_nibbles() {
        assert_eq!(Word::of("13125550").nibbles(8), 0x1312_5550);
        assert_eq!(Word::of("199@host").nibbles(3), 0x199);
        assert_eq!(Word::of("@").nibbles(0), 0);
    }

    #[test]
    fn only_letters_ignore_case() {
        let name = Caseless::new("to:", 0);
        assert!(name.begins(Word::of("tO: x")));
        assert!(!name.begins(Word::of("to\x1a x")));
    }
}
