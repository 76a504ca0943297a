//! The value of From, To and their kin: a display name, a URI, and parameters.

use super::text::{Overrun, Span, Text, has};
use crate::key::Secret;
use crate::machine::hide_from_verifier;
use crate::word::Word;
use core::ops::ControlFlow::{Break, Continue};

impl<const N: usize> Text<N> {
    /// Where the URI begins, and an offset that it does not pass. In angle brackets it ends
    /// sooner, at the `>`.
    #[inline(always)]
    pub fn uri(&self, value: Span) -> Result<Span, Overrun> {
        let end = value.end();
        let start = self.skip_blanks(value.start(), end)?;
        if let Some(bracket) = self.plain_bracket(start, end) {
            return Ok(Span::new(bracket.wrapping_add(1), end));
        }
        // Without brackets, parameters belong to the header and end the URI.
        let ends_uri = move |at: usize| self.byte(at) == b'<' || self.has_scheme(start);
        let mut stop = self.find_unquoted(start, end, 2, ends_uri)?;
        if stop >= end {
            // A quote that is never closed quotes nothing.
            stop = self.find(start, end, 0, |word: Word| word.equal(b'<'))?;
        }
        Ok(if stop < end && self.byte(stop) == b'<' {
            Span::new(stop.wrapping_add(1), end)
        } else {
            Span::new(start, stop)
        })
    }

    /// Where the first of a header's values ends: at a comma outside quotes and angle brackets.
    #[inline(always)]
    pub fn first_value_end(&self, values: Span) -> Result<usize, Overrun> {
        let end = values.end();
        let comma: usize = Self::repeat(
            0,
            // `closing` is the byte that ends the quotes or the brackets that are open.
            [values.start(), 0],
            #[inline(always)]
            move |[at, closing]| {
                let word = self.word(*at);
                let brackets = word.equal(b'<') | word.equal(b'>');
                let special = brackets | word.equal(b'"') | word.equal(b'\\') | word.equal(b',');
                if let Some(index) = special.first() {
                    *at = at.wrapping_add(index + 1);
                    match (word.byte(index), *closing as u8) {
                        (b',', 0) => return Break(at.wrapping_sub(1)),
                        (b'"', 0) => *closing = b'"'.into(),
                        (b'<', 0) => *closing = b'>'.into(),
                        (b'\\', b'"') => *at = at.wrapping_add(1),
                        (byte, expected) if byte == expected => *closing = 0,
                        _ => {}
                    }
                } else {
                    *at = at.wrapping_add(Word::BYTES);
                }
                if *at >= end { Break(end) } else { Continue(()) }
            },
        )?;
        Ok(comma.min(end))
    }

    /// The `<` that comes first, or that follows a display name in quotes with no escape in it.
    /// Nearly every header has one of these, and needs no state to read.
    #[inline(always)]
    fn plain_bracket(&self, start: usize, end: usize) -> Option<usize> {
        let mut at = start;
        if self.byte(start) == b'"' {
            let quote = self
                .next(start.wrapping_add(1), |word: Word| word.equal(b'"') | word.equal(b'\\'))?;
            let after = self.word(hide_from_verifier(quote));
            let spaced = usize::from(after.byte(1) == b' ');
            at = (after.byte(0) == b'"')
                .then_some(hide_from_verifier(quote.wrapping_add(1 + spaced)))?;
        }
        (self.byte(at) == b'<' && at < end).then_some(at)
    }

    /// The first `;` or `<` outside quotes that `accept` takes, or else `end`. A step reads
    /// a word, or as far as a quote, an escape or a delimiter.
    #[inline(always)]
    fn find_unquoted(
        &self,
        at: usize,
        end: usize,
        inline: usize,
        accept: impl Fn(usize) -> bool,
    ) -> Result<usize, Overrun> {
        let stop = Self::repeat(
            inline,
            [at, 0],
            #[inline(always)]
            move |[at, quoted]| {
                let word = self.word(*at);
                let special =
                    word.equal(b'"') | word.equal(b'\\') | word.equal(b'<') | word.equal(b';');
                if let Some(index) = special.first() {
                    let found = at.wrapping_add(index);
                    *at = found.wrapping_add(1);
                    match word.byte(index) {
                        b'"' => *quoted ^= 1,
                        b'\\' => *at = at.wrapping_add(*quoted),
                        _ if *quoted == 0 && accept(found) => return Break(found),
                        _ => {}
                    }
                } else {
                    *at = at.wrapping_add(Word::BYTES);
                }
                if *at >= end { Break(end) } else { Continue(()) }
            },
        )?;
        Ok(stop.min(end))
    }

    #[inline(always)]
    fn has_scheme(&self, at: usize) -> bool {
        self.byte(at.wrapping_add(3)) == b':' || has!(self, at, "sips:")
    }

    /// The hash of the `tag` parameter, or zero if there is none.
    #[inline(always)]
    pub fn tag(&self, secret: &Secret, value: Span) -> Result<u64, Overrun> {
        match self.find_tag(value)? {
            Some(at) => self.hash(secret, at, 0, |word: Word| word.blank() | word.equal(b';')),
            None => Ok(0),
        }
    }

    /// Where the value of the `tag` parameter begins.
    #[inline(always)]
    pub fn find_tag(&self, value: Span) -> Result<Option<usize>, Overrun> {
        let end = value.end();
        // No parameter ends in a bracket, and nearly every new call's To does.
        if self.word(end.wrapping_sub(2)).head(2) == const { Word::of(">\r") } {
            return Ok(None);
        }
        let uri = self.uri(value)?;
        let at: usize = if self.byte(uri.start().wrapping_sub(1)) == b'<' {
            self.find(uri.start(), end, 8, |word: Word| word.equal(b'>'))?
        } else {
            uri.end()
        };
        let semicolon: usize = self.find_unquoted(
            hide_from_verifier(at),
            end,
            1,
            #[inline(always)]
            move |at: usize| self.byte(at) == b';' && self.after_tag(at, end) != Ok(None),
        )?;
        if semicolon >= end {
            return Ok(None);
        }
        let Some(equals) = self.after_tag(semicolon, end)? else {
            return Ok(None);
        };
        let tag = self.skip_blanks(equals, end)?;
        Ok((tag < end).then_some(tag))
    }

    /// The offset after `;tag=`, if that is what begins at `semicolon`.
    #[inline(always)]
    fn after_tag(&self, semicolon: usize, end: usize) -> Result<Option<usize>, Overrun> {
        if has!(self, semicolon, ";tag=") {
            return Ok(Some(semicolon.wrapping_add(5)));
        }
        let name = self.skip_blanks(semicolon.wrapping_add(1), end)?;
        if !has!(self, name, "tag") {
            return Ok(None);
        }
        let equals = self.skip_blanks(name.wrapping_add(3), end)?;
        Ok((self.byte(equals) == b'=').then_some(equals.wrapping_add(1)))
    }
}
