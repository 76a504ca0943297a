//! The user names that stand in From when there is no caller to name.

use super::party::Traits;
use crate::word::Word;

/// What phones and carriers write for a withheld number.
const ANONYMOUS: [&str; 6] =
    ["anonymous", "unavailable", "restricted", "unknown", "private", "withheld"];
/// What servers write by default, and the words of other carriers and languages.
const SERVER_DEFAULTS: [&str; 21] = [
    "asterisk",
    "freeswitch",
    "mod_sofia",
    "freepbx",
    "kamailio",
    "opensips",
    "default",
    "nobody",
    "none",
    "null",
    "nonumber",
    "blocked",
    "hidden",
    "payphone",
    "unsubscribed",
    "anonym",
    "anonyme",
    "anonimo",
    "unbekannt",
    "inconnu",
    "privado",
];

#[derive(Clone, Copy)]
struct Placeholder {
    /// Its first eight bytes.
    start: u64,
    length: u32,
    traits: u32,
}

const PLACES: usize = 128;

#[inline(always)]
const fn place(start: u64, factor: u64) -> usize {
    (start.wrapping_mul(factor) >> 57) as usize % PLACES
}

/// `None` if two names would share a place.
const fn table(factor: u64) -> Option<[Placeholder; PLACES]> {
    let mut table = [Placeholder { start: 0, length: 0, traits: 0 }; PLACES];
    let mut index: usize = 0;
    while index < ANONYMOUS.len() + SERVER_DEFAULTS.len() {
        let (name, traits) = match index.checked_sub(ANONYMOUS.len()) {
            None => (ANONYMOUS[index], Traits::WITHHELD),
            Some(rest) => (SERVER_DEFAULTS[rest], Traits::WITHHELD.union(Traits::SERVER_DEFAULT)),
        };
        let start = Word::of(name).0;
        if table[place(start, factor)].length != 0 {
            return None;
        }
        table[place(start, factor)] =
            Placeholder { start, length: name.len() as u32, traits: traits.bits() as u32 };
        index += 1;
    }
    Some(table)
}

const FACTOR: u64 = {
    const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut factor = STEP;
    while table(factor).is_none() {
        factor = factor.wrapping_mul(STEP);
    }
    factor
};
static TABLE: [Placeholder; PLACES] = table(FACTOR).unwrap();

/// Of the user name that has this length, and begins with `start`.
#[inline(always)]
pub(super) fn traits(start: Word, length: u64) -> Traits {
    let start = start.lowercase().0;
    let known = &TABLE[place(start, FACTOR)];
    if (known.start, u64::from(known.length)) == (start, length) {
        Traits::from_bits_retain(known.traits.into())
    } else {
        Traits::empty()
    }
}
