//! Takes out of an international number the digits that are dialled only inside its country.

use super::Digits;
use crate::identity::Identity;
use crate::machine::hide_from_optimiser;

/// Every other country code has three digits, but for 1 and 7.
const TWO_DIGIT_CODES: [usize; 44] = [
    0x20, 0x27, 0x30, 0x31, 0x32, 0x33, 0x34, 0x36, 0x39, 0x40, 0x41, 0x43, 0x44, 0x45, 0x46, 0x47,
    0x48, 0x49, 0x51, 0x52, 0x53, 0x54, 0x55, 0x56, 0x57, 0x58, 0x60, 0x61, 0x62, 0x63, 0x64, 0x65,
    0x66, 0x81, 0x82, 0x84, 0x86, 0x90, 0x91, 0x92, 0x93, 0x94, 0x95, 0x98,
];
/// Where a zero after the country code is part of the number, as in Italy.
const ZERO_IS_KEPT: [usize; 29] = [
    0x39, 0x47, 0x225, 0x226, 0x227, 0x229, 0x241, 0x242, 0x247, 0x267, 0x268, 0x378, 0x379, 0x501,
    0x507, 0x676, 0x679, 0x687, 0x800, 0x808, 0x853, 0x878, 0x881, 0x882, 0x883, 0x888, 0x974,
    0x979, 0x992,
];

const fn holds(codes: &[usize], code: usize) -> bool {
    match codes {
        [] => false,
        [first, rest @ ..] => *first == code || holds(rest, code),
    }
}

/// By a number's first three digits, the length of a country code after which a zero is the trunk
/// prefix. Otherwise zero.
static CODE_LENGTHS: [u8; 0x1000] = {
    let mut lengths: [u8; 0x1000] = [0; 0x1000];
    let mut start: usize = 0x200;
    while start <= 0x999 {
        let length: usize = if holds(&TWO_DIGIT_CODES, start >> 4) { 2 } else { 3 };
        if start >> 8 != 7 && !holds(&ZERO_IS_KEPT, start >> (12 - 4 * length)) {
            lengths[start] = length as u8;
        }
        start += 1;
    }
    lengths
};

/// Takes the zero out of +44 (0)20, also where that is only the beginning of a number.
#[inline(always)]
pub fn without_trunk_prefix(number: Digits) -> Digits {
    // Rwanda's satellite numbers begin with a zero, and are shorter than its others.
    const RWANDA: u64 = 0x250;
    let start = number.first(3).nibbles;
    let code: u64 = CODE_LENGTHS[hide_from_optimiser(start as usize) % CODE_LENGTHS.len()].into();
    if code == 0
        || number.count < code + 2
        || !(0x01..=0x09).contains(&number.pair(code))
        || (start, number.count) == (RWANDA, 11)
    {
        return number;
    }
    // Hungary's trunk prefix is 06.
    number.without(code, 1 + u64::from(number.first(4).nibbles == 0x3606))
}

/// Zero for anything but an international number.
pub fn country_code(number: Identity) -> u16 {
    if !number.is_number() || !number.is_international() || number.digits() < 3 {
        return 0;
    }
    let start = number.without_last(number.digits() as u64 - 3).0 as usize & 0xfff;
    let length = if matches!(start >> 8, 1 | 7) {
        1
    } else if holds(&TWO_DIGIT_CODES, start >> 4) {
        2
    } else {
        3
    };
    (0..length).fold(0, |code, place| 10 * code + (start >> (8 - 4 * place) & 0xf) as u16)
}

/// Whether an international number is only zeros after its country code, as a carrier writes a withheld one.
#[inline(always)]
pub fn is_code_and_zeros(number: Identity) -> bool {
    let number = Digits { nibbles: number.0, count: number.digits() as u64 };
    let start = number.first(3).nibbles & 0xfff;
    let code: u64 = match CODE_LENGTHS[hide_from_optimiser(start as usize) % CODE_LENGTHS.len()] {
        0 if matches!(start >> 8, 1 | 7) => 1,
        0 => 2,
        length => length.into(),
    };
    number.last(number.count.wrapping_sub(code)).nibbles == 0
}

/// `number` begins with its country code.
#[inline(always)]
pub fn canonical(number: Digits) -> Digits {
    if !(8..=Digits::MAX).contains(&number.count) || number.first(1).nibbles == 1 {
        return number;
    }
    let number = without_trunk_prefix(number);
    match (number.pair(0), number.count) {
        // Russia's trunk prefix is 8.
        (0x78, 12) => number.without(1, 1),
        // Mexico's mobiles had a 1 until 2019.
        (0x52, 13) if number.pair(1) == 0x21 => number.without(2, 1),
        (0x54, 14) => argentine_mobile(number),
        // Brazil's long-distance calls name a carrier before the area code.
        (0x55, 14 | 15) => number.without(2, 2),
        _ => number,
    }
}

/// At home it has 15 after its area code of two to four digits, and abroad a 9 before it.
#[inline(always)]
fn argentine_mobile(number: Digits) -> Digits {
    let at: u64 = match (number.pair(2), number.pair(5)) {
        (0x11, _) => 4,
        (_, 0x15) => 5,
        _ => 6,
    };
    if number.pair(at) == 0x15 {
        const { Digits::of("549") }.then(number.without(at, 2).last(10))
    } else {
        number
    }
}
