//! The STIR/SHAKEN attestation of a call that its trunk has not verified.

use super::parameters::Verstat;
use super::text::{Text, has};
use crate::machine::barrier;
use crate::word::Word;
use core::ops::ControlFlow::{Break, Continue};

/// `{"attest":"` in base64url, behind the dot that ends a PASSporT's header. Its claims are in
/// alphabetical order (RFC 8225, section 9), so this one is first. The next letter holds the level.
const CLAIMS: [Word; 2] = [Word::of(".eyJhdHR"), Word::of("lc3QiOiJ")];

impl<const N: usize> Text<N> {
    /// Reads the first Identity or P-Attestation-Indicator header after the offset `start`. Nobody has
    /// checked a signature, so it can only count against a caller, and an A is as if it were absent.
    #[inline(always)]
    pub fn attestation(&self, start: u64) -> Verstat {
        let level = Self::repeat(
            0,
            [start as usize, 0],
            #[inline(always)]
            move |[at, in_identity]| {
                let stop = |word: Word| word.equal(b'\n') | word.equal(b'.');
                let Some(found) = self.next(*at, stop) else {
                    *at = at.wrapping_add(Self::STEP);
                    return if *at >= self.length() { Break(0) } else { Continue(()) };
                };
                *at = found.wrapping_add(1);
                barrier();
                if *at >= self.length() {
                    Break(0)
                } else if self.byte(found) == b'.' {
                    let is_claims = [self.word(found), self.word_after(found, 1)] == CLAIMS;
                    if *in_identity == 0 || !is_claims {
                        return Continue(());
                    }
                    Break(usize::from(self.word_after(found, 2).byte(0)).wrapping_sub(1))
                } else if matches!(self.byte(*at), b'\r' | b'\n') {
                    Break(0)
                } else if has!(self, *at, "p-attestation-indicator:") {
                    let value = self.word_after(*at, 3);
                    let blanks = value.not_blank().first().unwrap_or(0);
                    Break(value.byte(blanks + usize::from(value.byte(blanks) == b'"')).into())
                } else {
                    if self.byte(*at) > b' ' {
                        *in_identity =
                            (has!(self, *at, "identity:") || has!(self, *at, "y:")).into();
                    }
                    Continue(())
                }
            },
        );
        match level.unwrap_or(0) as u8 {
            b'B' => Verstat::PASSED_B,
            b'C' => Verstat::PASSED_C,
            _ => Verstat::ABSENT,
        }
    }
}
