//! The value of From, To and their kin: a display name, a URI, and parameters.

use super::text::{Overrun, Span, Text, has};
use crate::key::Secret;
use crate::word::Word;

/// A step reads a word of the display name, or one quote or escape in it.
const KERNEL_STEPS: usize = 24;
const KERNEL_URI_WORDS: usize = 32;
/// A step reads a word of the parameters, or one delimiter among them.
const KERNEL_PARAMETER_STEPS: usize = 16;

impl<const N: usize> Text<N> {
    /// Where the URI begins, and an offset that it does not pass. In angle brackets it ends
    /// sooner, at the `>`.
    #[inline(always)]
    pub fn uri(&self, value: Span) -> Result<Span, Overrun> {
        let end: usize = value.end();
        let start: usize = self.skip_blanks(value.start(), end)?;
        let mut at: usize = start;
        let mut quoted: bool = false;
        for () in Self::steps(KERNEL_STEPS) {
            if at >= end {
                return Ok(Span::new(start, end));
            }
            let word: Word = self.word(at);
            let special =
                if quoted { word.equal(b'\\') } else { word.equal(b'<') | word.equal(b';') };
            let Some(index) = (special | word.equal(b'"')).first() else {
                at = at.wrapping_add(Word::BYTES);
                continue;
            };
            let found: usize = at.wrapping_add(index);
            at = found.wrapping_add(1);
            match word.byte(index) {
                _ if found >= end => {}
                b'<' => return Ok(Span::new(at, end)),
                b'"' => quoted = !quoted,
                b'\\' => at = at.wrapping_add(1),
                // Without brackets, parameters belong to the header and end the URI.
                _ if self.has_scheme(start) => return Ok(Span::new(start, found)),
                _ => {}
            }
        }
        Err(Overrun)
    }

    #[inline(always)]
    fn has_scheme(&self, at: usize) -> bool {
        self.byte(at.wrapping_add(3)) == b':' || has!(self, at, "sips:")
    }

    /// The hash of the `tag` parameter, or zero if there is none.
    #[inline(always)]
    pub fn tag(&self, secret: &Secret, value: Span) -> Result<u64, Overrun> {
        match self.find_tag(value)? {
            Some(at) => self.hash(secret, at, |word: Word| word.blank() | word.equal(b';')),
            None => Ok(0),
        }
    }

    /// Where the value of the `tag` parameter begins.
    #[inline(always)]
    pub fn find_tag(&self, value: Span) -> Result<Option<usize>, Overrun> {
        let end: usize = value.end();
        // No parameter ends in a bracket, and nearly every new call's To does.
        if self.word(end.wrapping_sub(2)).head(2) == const { Word::of(">\r") } {
            return Ok(None);
        }
        let uri: Span = self.uri(value)?;
        let mut at: usize = if self.byte(uri.start().wrapping_sub(1)) == b'<' {
            self.find(uri.start(), end, KERNEL_URI_WORDS, |word: Word| word.equal(b'>'))?
        } else {
            uri.end()
        };
        let mut quoted: bool = false;
        for () in Self::steps(KERNEL_PARAMETER_STEPS) {
            if at >= end {
                return Ok(None);
            }
            let word: Word = self.word(at);
            let special = word.equal(if quoted { b'\\' } else { b';' });
            let Some(index) = (special | word.equal(b'"')).first() else {
                at = at.wrapping_add(Word::BYTES);
                continue;
            };
            at = at.wrapping_add(index + 1);
            match word.byte(index) {
                b'"' => quoted = !quoted,
                b'\\' => at = at.wrapping_add(1),
                _ => {
                    let name: usize = self.skip_blanks(at, end)?;
                    if name < end && has!(self, name, "tag") {
                        let equals: usize = self.skip_blanks(name.wrapping_add(3), end)?;
                        if self.byte(equals) == b'=' {
                            let tag: usize = self.skip_blanks(equals.wrapping_add(1), end)?;
                            return Ok((tag < end).then_some(tag));
                        }
                    }
                }
            }
        }
        Err(Overrun)
    }
}
