//! Where a response is to be sent.

use super::text::{Overrun, Text, has};
use crate::machine::hide_from_verifier;
use crate::word::Word;
use core::ops::ControlFlow::{Break, Continue};

const DEFAULT_PORT: u16 = 5060;

impl<const N: usize> Text<N> {
    /// The port that the Via at `via` names (RFC 3261, 18.2.2), or `source` if it has `rport` (RFC 3581).
    #[inline(always)]
    pub fn response_port(&self, via: usize, source: u16) -> Result<u16, Overrun> {
        let delimiter = |word: Word| word.equal(b';') | word.equal(b',') | word.equal(b'\n');
        let is_usual = has!(self, via, "via: sip/2.0/udp");
        let host = hide_from_verifier(via.wrapping_add(if is_usual { 16 } else { 0 }));
        let at: usize = match self.next(host, delimiter) {
            Some(at) => hide_from_verifier(at),
            None => self.find(host, self.length(), 0, delimiter)?,
        };
        let named = self.port_before(at);
        if named == source {
            return Ok(source);
        }
        let symmetric: usize = Self::repeat(
            0,
            [at],
            #[inline(always)]
            move |[at]| {
                let word = self.word(*at);
                let Some(index) = delimiter(word).first() else {
                    *at = at.wrapping_add(Word::BYTES);
                    return Continue(());
                };
                *at = at.wrapping_add(index + 1);
                if word.byte(index) != b';' {
                    Break(false.into())
                } else if has!(self, *at, "rport") || has!(self, *at, " rport") {
                    Break(true.into())
                } else {
                    Continue(())
                }
            },
        )?;
        Ok(if symmetric != 0 { source } else { named })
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
