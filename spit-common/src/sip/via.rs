//! Where a response is to be sent, and what it tells the sender of its own address.

use super::text::{Overrun, Text, has};
use crate::address::Address;
use crate::machine::{barrier, hide_from_optimiser, hide_from_verifier};
use crate::word::Word;
use core::ops::ControlFlow::{Break, Continue};

const DEFAULT_PORT: u16 = 5060;

/// What a Via asks for.
pub enum Route {
    /// The port that it names (RFC 3261, 18.2.2).
    Port(u16),
    /// The request's source port (RFC 3581). The offset is that after `rport`.
    Symmetric(usize),
}

/// Each number under a thousand in decimal, with the length of that in the top byte.
static DECIMALS: [u32; 1024] = {
    let (mut all, mut number): ([u32; _], usize) = ([1 << 24; _], 0);
    while number < 1000 {
        let digit: u32 = b'0' as u32 + number as u32 % 10;
        let before: u32 = if number < 10 { 0 } else { all[number / 10] };
        all[number] = before + (1 << 24) + (digit << (8 * (before >> 24)));
        number += 1;
    }
    all
};

/// A number under a thousand in decimal, and the length of that.
#[inline(always)]
fn decimal(number: usize) -> (Word, usize) {
    let entry: u32 = DECIMALS[hide_from_optimiser(number) % DECIMALS.len()];
    (Word((entry & 0xff_ffff).into()), (entry >> 24) as usize)
}

#[inline(always)]
fn decimal_port(port: u16) -> (Word, usize) {
    let thousands: usize = (usize::from(port) * 67_109) >> 26;
    let (low, low_length) = decimal(usize::from(port).wrapping_sub(1000 * thousands));
    if thousands == 0 {
        return (low, low_length);
    }
    let padded: u64 =
        low.0 << (24_usize.wrapping_sub(8 * low_length) & 31) | const { Word::of("000").0 };
    let (high, length) = decimal(thousands);
    (Word(high.0 | padded << ((8 * length) & 31)), length + 3)
}

/// Gives `write` what follows `rport` in a response (RFC 3581, section 4), in pieces with their lengths.
#[inline(always)]
pub(super) fn received(source: Address, port: u16, mut write: impl FnMut(Word, usize)) {
    let (digits, length) = decimal_port(port);
    write(Word(digits.0 << 8 | u64::from(b'=')), length + 1);
    write(const { Word::of(";receive") }, 8);
    write(const { Word::of("d") }, 1);
    if source.is_v4() {
        for (place, byte) in (source.low as u32).to_be_bytes().into_iter().enumerate() {
            let (digits, length) = decimal(byte.into());
            write(
                Word(digits.0 << 8 | u64::from(if place == 0 { b'=' } else { b'.' })),
                length + 1,
            );
        }
        return;
    }
    for place in 0..8 {
        let group = [source.high, source.low][place / 4] >> (48 - 16 * (place % 4));
        let nibbles = (0..4).fold(0, |all, digit| all << 8 | group >> (4 * digit) & 0xf);
        let letters = (nibbles + 0x0606_0606) >> 4 & 0x0101_0101;
        let digits = nibbles + 0x3030_3030 + letters * u64::from(b'a' - b'9' - 1);
        write(Word(digits << 8 | u64::from(if place == 0 { b'=' } else { b':' })), 5);
    }
}

impl<const N: usize> Text<N> {
    /// Reads the Via that begins at `via`.
    #[inline(always)]
    pub fn response_route(&self, via: usize) -> Result<Route, Overrun> {
        let delimiter = |word: Word| word.equal(b';') | word.equal(b',') | word.equal(b'\n');
        let is_usual = has!(self, via, "via: sip/2.0/udp");
        let host = hide_from_verifier(via.wrapping_add(if is_usual { 16 } else { 0 }));
        let host_end: usize = match self.next(host, delimiter) {
            Some(at) => hide_from_verifier(at),
            None => self.find(host, self.length(), 0, delimiter)?,
        };
        let rport_end: usize = Self::repeat(
            2,
            [host_end],
            #[inline(always)]
            move |[at]| {
                let Some(found) = self.next(*at, delimiter) else {
                    *at = at.wrapping_add(Self::STEP);
                    return Continue(());
                };
                *at = hide_from_verifier(found.wrapping_add(1));
                barrier();
                let name = at.wrapping_add(usize::from(self.byte(*at) == b' '));
                let end = name.wrapping_add("rport".len());
                if self.byte(at.wrapping_sub(1)) != b';' {
                    Break(0)
                } else if has!(self, name, "rport") && self.byte(end) < b'A' {
                    Break(end)
                } else {
                    Continue(())
                }
            },
        )?;
        Ok(if rport_end == 0 {
            Route::Port(self.port_before(host_end))
        } else {
            Route::Symmetric(rport_end)
        })
    }

    /// The port of a host that ends at `end`, or one blank before it.
    #[inline(always)]
    fn port_before(&self, end: usize) -> u16 {
        let end = end.wrapping_sub(usize::from(self.byte(end.wrapping_sub(1)) <= b' '));
        let backwards = Word(self.word(end.wrapping_sub(Word::BYTES)).0.swap_bytes());
        let count = backwards.not_digit().first().unwrap_or(0);
        let digit = |place: usize| u32::from(backwards.head(count).byte(place) & 0xf);
        let port = digit(0) + 10 * digit(1) + 100 * digit(2) + 1000 * digit(3);
        match u16::try_from(port + 10_000 * digit(4)) {
            Ok(port) if port != 0 && backwards.byte(count) == b':' => port,
            _ => DEFAULT_PORT,
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use std::string::ToString;

    #[test]
    fn every_port_is_written_as_the_standard_library_writes_it() {
        for port in 0..=u16::MAX {
            let text = port.to_string();
            assert_eq!(decimal_port(port), (Word::of(&text), text.len()));
        }
    }
}
