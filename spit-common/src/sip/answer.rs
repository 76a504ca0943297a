//! Turns an INVITE into the final response to it.

use super::text::{Overrun, STEP, Text, has};
use crate::machine::{Steps, at_least_one, blur, forget, opaque};
use crate::word::Word;
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

/// A step copies a line, or [`STEP`] bytes of a long one. This many reach the end of a PBX's headers.
const INLINE_STEPS: usize = 20;
const DEFAULT_PORT: u16 = 5060;
/// Room for the longest write that starts at the last offset.
const MARGIN: usize = 64;

/// The text of a response that does not come from the request.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Template {
    head_length: u64,
    tail_length: u64,
    head: [u64; 8],
    tail: [u64; 40],
}

impl Template {
    /// `tail` follows the request's own headers and ends the message. `None` if either is too long.
    pub fn new(status_line: &str, tail: &str) -> Option<Self> {
        let mut template: Self = Self::zeroed();
        for (words, text) in [(&mut template.head[..], status_line), (&mut template.tail, tail)] {
            let bytes: &mut [u8] = bytemuck::cast_slice_mut(words);
            bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        }
        template.head_length = status_line.len() as u64;
        template.tail_length = tail.len() as u64;
        Some(template)
    }
}

codes! {
    /// What becomes of a line of the request.
    Line: u64 {
        LEFT_OUT = 0,
        COPIED = 1,
        TAGGED = 2,
    }
}

/// A response being built, of less than `N` bytes.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Answer<const N: usize> {
    window: [u8; N],
    margin: [u8; MARGIN],
    length: u64,
    line: Line,
    tag: u64,
    /// Where the first Via's value begins in the request, or zero.
    top_via: u64,
    /// Where the response goes.
    pub port: u64,
}

impl<const N: usize> Answer<N> {
    #[inline(always)]
    pub const fn length(&self) -> usize {
        self.length as usize
    }

    /// Empty if the response did not fit.
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        if (1..=N).contains(&self.length()) {
            &self.window[..at_least_one(self.length(), N)]
        } else {
            &[]
        }
    }

    /// Writes the word that begins `words` whole words past the end.
    #[inline(always)]
    #[expect(unsafe_code, reason = "a write may run from the window into the margin")]
    fn put(&mut self, end: usize, words: usize, word: u64) {
        let offset: usize = (end & (N - 1)) + words % (MARGIN / Word::BYTES) * Word::BYTES;
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // write ends before that.
        unsafe { (&raw mut *self).byte_add(offset).cast::<u64>().write_unaligned(word) };
    }

    #[inline(always)]
    fn grow(&mut self, bytes: usize) {
        self.length = self.length.wrapping_add(bytes as u64);
    }

    /// Puts the tag before the last `line_end` bytes.
    #[inline(always)]
    fn add_tag(&mut self, line_end: u64) {
        self.length = self.length.wrapping_sub(line_end);
        let (end, tag): (usize, u64) = (self.length(), self.tag);
        self.put(end, 0, (const { Word::of(";tag=").0 } | tag << 40).to_le());
        self.put(end, 1, (tag >> 24 | const { Word::of("\r\n").0 } << 40).to_le());
        self.grow(";tag=".len() + Word::BYTES + "\r\n".len());
    }

    #[inline(always)]
    fn append_words(&mut self, words: &[u64], length: u64) {
        let end: usize = self.length();
        for (index, chunk) in words.as_chunks::<8>().0.iter().enumerate() {
            if (index * MARGIN) as u64 >= length {
                break;
            }
            for (place, word) in chunk.iter().enumerate() {
                self.put(end.wrapping_add(index * MARGIN), place, *word);
            }
        }
        self.grow(length as usize);
    }

    /// Gives each block of the response with its offset, the last one padded with zeros. Returns the
    /// sum of their 32-bit words in memory order, for the UDP checksum.
    #[inline(always)]
    pub fn sum(&mut self, longest: usize, mut each: impl FnMut(usize, &[u8; MARGIN])) -> u64 {
        let end: usize = self.length();
        for words in 0..8 {
            self.put(end, words, 0);
        }
        let (mut sum, mut block): (u64, usize) = (0, 0);
        for () in Steps(longest.div_ceil(MARGIN)) {
            let Some(bytes) = self.window.as_chunks::<MARGIN>().0.get(block) else {
                break;
            };
            each(block * MARGIN, bytes);
            for half in bytes.as_chunks().0 {
                sum += u64::from(u32::from_ne_bytes(*half));
            }
            block = opaque(block + 1);
            if block * MARGIN >= end {
                break;
            }
        }
        sum
    }
}

impl<const N: usize> Text<N> {
    /// Builds the response to the request whose start line holds the offset `start`. It has the
    /// request's Via, From, To, Call-ID and CSeq lines in their order, and `tag` added to To.
    #[inline(always)]
    pub fn answer(
        &self,
        start: u64,
        template: &Template,
        tag: u64,
        answer: &mut Answer<N>,
    ) -> Result<(), Overrun> {
        (answer.length, answer.top_via, answer.line) = (0, 0, Line::LEFT_OUT);
        answer.append_words(&template.head, template.head_length);
        answer.tag = tag;
        let copying: &mut Answer<N> = answer;
        let end: usize = Self::repeat(
            INLINE_STEPS,
            [start as usize],
            #[inline(always)]
            move |[at]| self.copy_step(at, copying),
        )?;
        forget();
        if end >= self.length() && self.is_partial() {
            return Err(Overrun);
        }
        answer.append_words(&template.tail, template.tail_length);
        forget();
        Ok(())
    }

    /// A wanted line is copied as it is searched for its end. Breaks with the offset of the blank line.
    #[inline(always)]
    fn copy_step(&self, at: &mut usize, answer: &mut Answer<N>) -> ControlFlow<usize> {
        if answer.line == Line::LEFT_OUT {
            if self.line_feed(at).is_none() {
                return Continue(());
            }
        } else {
            let count: Option<usize> = self.copy_line(*at, answer);
            answer.grow(count.unwrap_or(STEP));
            *at = at.wrapping_add(count.unwrap_or(STEP));
            if count.is_none() {
                return Continue(());
            }
        }
        *at = blur(*at);
        forget();
        if *at < self.length() && matches!(self.byte(*at), b' ' | b'\t') {
            return Continue(());
        }
        if answer.line == Line::TAGGED {
            answer.add_tag(1 + u64::from(self.byte(at.wrapping_sub(2)) == b'\r'));
        }
        forget();
        let first: u8 = self.byte(*at);
        if *at >= self.length() || first == b'\r' || first == b'\n' {
            return Break(*at);
        }
        self.choose(*at, first, answer);
        Continue(())
    }

    /// Copies one step's worth from `at`, and gives the length up to a line feed if there is one.
    #[inline(always)]
    fn copy_line(&self, at: usize, answer: &mut Answer<N>) -> Option<usize> {
        let end: usize = answer.length();
        for words in 0..STEP / Word::BYTES {
            let word: Word = self.word_after(at, words);
            answer.put(end, words, word.0.to_le());
            if let Some(index) = word.equal(b'\n').first() {
                return Some(words * Word::BYTES + index + 1);
            }
        }
        None
    }

    #[inline(always)]
    fn choose(&self, at: usize, first: u8, answer: &mut Answer<N>) {
        answer.line = Line::LEFT_OUT;
        let (line, length): (Line, usize) = match first | 0x20 {
            b'v' => (Line::COPIED, if has!(self, at, "via") { 3 } else { 1 }),
            b'f' => (Line::COPIED, if has!(self, at, "from") { 4 } else { 1 }),
            b't' => (Line::TAGGED, if has!(self, at, "to") { 2 } else { 1 }),
            b'i' => (Line::COPIED, 1),
            b'c' if has!(self, at, "call-id") => (Line::COPIED, 7),
            b'c' if has!(self, at, "cseq") => (Line::COPIED, 4),
            _ => return,
        };
        if matches!(self.byte(at.wrapping_add(length)), b':' | b' ' | b'\t') {
            answer.line = line;
            if first | 0x20 == b'v' && answer.top_via == 0 {
                answer.top_via = at.wrapping_add(length) as u64;
            }
        }
    }

    /// The port that the top Via names (RFC 3261, 18.2.2), or `source` if it has `rport` (RFC 3581).
    #[inline(always)]
    pub fn response_port(&self, answer: &Answer<N>, source: u16) -> Result<u16, Overrun> {
        if answer.top_via == 0 {
            return Ok(source);
        }
        let delimiter = |word: Word| word.equal(b';') | word.equal(b',') | word.equal(b'\n');
        let at: usize = self.find(answer.top_via as usize, self.length(), 6, delimiter)?;
        let named: u16 = self.port_before(at);
        if named == source {
            return Ok(source);
        }
        let symmetric: usize = Self::repeat(
            0,
            [at],
            #[inline(always)]
            move |[at]| {
                let word: Word = self.word(*at);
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
        let end: usize = end.wrapping_sub(usize::from(self.byte(end.wrapping_sub(1)) <= b' '));
        let backwards: Word = Word(self.word(end.wrapping_sub(Word::BYTES)).0.swap_bytes());
        let count: usize = backwards.not_digit().first().unwrap_or(0);
        let digit = |place: usize| u32::from(backwards.head(count).byte(place) & 0xf);
        let port: u32 = digit(0) + 10 * digit(1) + 100 * digit(2) + 1000 * digit(3);
        match u16::try_from(port + 10_000 * digit(4)) {
            Ok(port) if port != 0 && backwards.byte(count) == b':' => port,
            _ => DEFAULT_PORT,
        }
    }
}
