//! What a trunk says of a call's STIR/SHAKEN attestation outside `verstat`, and what tells signers apart.
//!
//! A level counts only against a caller, since it does not say that anybody has checked the signature.
//! So an A is as if it were absent.

use super::parameters::Verstat;
use super::text::{Span, Text, has};
use crate::key::Secret;
use crate::machine::{barrier, hide_from_verifier};
use crate::word::Word;
use core::ops::ControlFlow::{Break, Continue};

/// `{"attest":"` in base64url, behind the dot that ends a PASSporT's header. Its claims are in
/// alphabetical order (RFC 8225, section 9), so this one is first. The next letter holds the level.
const CLAIMS: [Word; 2] = [Word::of(".eyJhdHR"), Word::of("lc3QiOiJ")];

#[inline(always)]
const fn of_level(letter: u8) -> Verstat {
    match letter | 0x20 {
        b'b' => Verstat::PASSED_B,
        b'c' => Verstat::PASSED_C,
        _ => Verstat::ABSENT,
    }
}

impl<const N: usize> Text<N> {
    /// Reads a header whose value is a level, perhaps in quotes.
    #[inline(always)]
    pub fn attestation_level(&self, value: Span) -> Verstat {
        let word = self.word(value.start());
        let blanks = word.not_blank().first().unwrap_or(0);
        let at = blanks + usize::from(word.byte(blanks) == b'"');
        let is_one_letter =
            value.start().wrapping_add(at) < value.end() && word.byte(at + 1) < b'A';
        if is_one_letter { of_level(word.byte(at)) } else { Verstat::ABSENT }
    }

    /// Reads a header whose value is that of a `verstat`.
    #[inline(always)]
    pub fn verstat_value(&self, value: Span) -> Verstat {
        let blanks = self.word(value.start()).not_blank().first().unwrap_or(0);
        let at = hide_from_verifier(value.start().wrapping_add(blanks));
        Verstat::named([0, 1, 2].map(|words| self.word_after(at, words)))
    }

    /// The hash of so many words before the first dot from `at` on, and where that dot is. A PASSporT's header
    /// ends in the URL of its certificate, and its claims end in its `origid`.
    #[inline(always)]
    pub fn part_ending<const WORDS: usize>(
        &self,
        secret: &Secret,
        at: usize,
        end: usize,
    ) -> Option<(u64, usize)> {
        let dot = hide_from_verifier(self.find(at, end, 0, |word: Word| word.equal(b'.')).ok()?);
        let start = dot.wrapping_sub(WORDS * Word::BYTES);
        let hash =
            |index: usize| secret.text(index, self.word(start.wrapping_add(index * Word::BYTES)).0);
        Some(((0..WORDS).map(hash).fold(0, u64::wrapping_add), dot))
    }

    /// Reads the level in the first Identity header after the offset `start`.
    #[inline(always)]
    pub fn signed_level(&self, start: u64) -> Verstat {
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
                } else {
                    if self.byte(*at) > b' ' {
                        *in_identity =
                            (has!(self, *at, "identity:") || has!(self, *at, "y:")).into();
                    }
                    Continue(())
                }
            },
        );
        of_level(level.unwrap_or(0) as u8)
    }
}
