//! Turns an INVITE into the final response to it.

use super::lines::{INLINE_STEPS, Step};
use super::text::{Overrun, Text};
use super::via::received;
use crate::address::Address;
use crate::machine::{at_least_one, barrier};
use crate::word::{Caseless, Word};
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;

/// Room for the longest write that starts at the last offset.
const MARGIN: usize = 128;
/// Templates are copied, and a response is summed, this many bytes at a time.
pub const BLOCK: usize = 64;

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

flags! {
    /// The headers that a request has once. After them, only a further Via matters.
    Singles: u64 {
        const FROM = 1;
        const TO = 2;
        const CALL_ID = 4;
        const CSEQ = 8;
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
    missing: Singles,
    tag: u64,
    /// Where the first Via begins in the request, or zero, and where it begins here.
    top_via: u64,
    own_top_via: u64,
    /// What is put into that Via.
    insertion: [u8; 2 * BLOCK],
    inserted: u64,
    /// The length that filling in `rport` must not take it past.
    pub longest: u64,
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
        let offset = (end & (N - 1)) + words % (MARGIN / Word::BYTES) * Word::BYTES;
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // write ends before that.
        unsafe { (&raw mut *self).byte_add(offset).cast::<u64>().write_unaligned(word) };
    }

    /// The bytes after its end.
    #[inline(always)]
    #[expect(unsafe_code, reason = "they may run from the window into the margin")]
    fn room(&mut self) -> &mut Step {
        const { assert!(size_of::<Step>() <= MARGIN) };
        // SAFETY: as in `put`.
        unsafe { &mut *(&raw mut *self).byte_add(self.length() & (N - 1)).cast() }
    }

    #[inline(always)]
    fn grow(&mut self, bytes: usize) {
        self.length = self.length.wrapping_add(bytes as u64);
    }

    /// Puts the tag before the last `line_end` bytes.
    #[inline(always)]
    fn add_tag(&mut self, line_end: u64) {
        self.length = self.length.wrapping_sub(line_end);
        let (end, tag) = (self.length(), self.tag);
        self.put(end, 0, (const { Word::of(";tag=").0 } | tag << 40).to_le());
        self.put(end, 1, (tag >> 24 | const { Word::of("\r\n").0 } << 40).to_le());
        self.grow(";tag=".len() + Word::BYTES + "\r\n".len());
    }

    #[inline(always)]
    fn found(&mut self, header: Singles, line: Line) -> Line {
        self.missing -= header;
        line
    }

    /// Decides on the line at `at`, by its first word.
    #[inline(always)]
    fn choose(&mut self, at: usize, start: Word) {
        macro_rules! named {
            ($name:literal) => {
                const { Caseless::new($name, 0).then($name.len(), b':') }.begins(start)
                    || const { Caseless::new($name, 0) }.begins(start)
                        && matches!(start.byte($name.len()), b' ' | b'\t')
            };
        }
        self.line = match start.byte(0) | 0x20 {
            b'v' if named!("via") || named!("v") => {
                if self.top_via == 0 {
                    (self.top_via, self.own_top_via) = (at as u64, self.length);
                }
                Line::COPIED
            }
            b'c' if named!("call-id") => self.found(Singles::CALL_ID, Line::COPIED),
            b'c' if named!("cseq") => self.found(Singles::CSEQ, Line::COPIED),
            b'f' if named!("from") || named!("f") => self.found(Singles::FROM, Line::COPIED),
            b't' if named!("to") || named!("t") => self.found(Singles::TO, Line::TAGGED),
            b'i' if named!("i") => self.found(Singles::CALL_ID, Line::COPIED),
            _ => Line::LEFT_OUT,
        };
    }

    #[inline(always)]
    fn append_words(&mut self, words: &[u64], length: u64) {
        let end = self.length();
        for (index, chunk) in words.as_chunks::<8>().0.iter().enumerate() {
            if (index * BLOCK) as u64 >= length {
                break;
            }
            for (place, word) in chunk.iter().enumerate() {
                self.put(end.wrapping_add(index * BLOCK), place, *word);
            }
        }
        self.grow(length as usize);
    }

    #[inline(always)]
    #[expect(unsafe_code, reason = "a read may run from the window into the margin")]
    fn block(&self, at: usize) -> [u64; BLOCK / Word::BYTES] {
        // SAFETY: the window and the margin are the first `N + MARGIN` bytes of `self`, and the
        // read ends before that.
        unsafe { (&raw const *self).byte_add(at & (N - 1)).cast::<[u64; _]>().read_unaligned() }
    }

    #[inline(always)]
    fn put_block(&mut self, at: usize, block: [u64; BLOCK / Word::BYTES]) {
        block.into_iter().enumerate().for_each(|(place, word)| self.put(at, place, word));
    }

    /// Says where the request came from, after the `rport` that ends at the offset `end` of the request.
    #[inline(always)]
    pub fn fill_in_rport(&mut self, end: usize, source: Address) -> Result<(), Overrun> {
        // From here on, the place in the response.
        self.own_top_via = self.own_top_via.wrapping_add((end as u64).wrapping_sub(self.top_via));
        let mut inserted: usize = 0;
        received(
            source,
            self.port as u16,
            #[inline(always)]
            |piece, length| {
                let at = inserted % BLOCK;
                self.insertion[at..at + Word::BYTES].copy_from_slice(&piece.0.to_le_bytes());
                inserted = inserted.wrapping_add(length);
            },
        );
        if self.length.wrapping_add(inserted as u64) > self.longest {
            return Ok(());
        }
        self.inserted = inserted as u64;
        barrier();
        // The rest moves up a block at a time, from its end. Each block overwrites only moved text.
        let blocks = self.length.wrapping_sub(self.own_top_via) as usize / BLOCK;
        let (length, this) = (self.length(), &mut *self);
        if length > N - 2 * BLOCK {
            return Err(Overrun);
        }
        Text::<N>::repeat(
            6,
            [blocks],
            #[inline(always)]
            move |[left]| {
                let from = (this.own_top_via as usize).wrapping_add(left.wrapping_mul(BLOCK));
                this.put_block(from.wrapping_add(this.inserted as usize), this.block(from));
                let is_last = *left == 0;
                *left = left.wrapping_sub(1);
                if is_last { Break(0) } else { Continue(()) }
            },
        )?;
        barrier();
        let after = self.own_top_via.wrapping_add(self.inserted) as usize;
        let rest = self.block(after);
        for place in 0..BLOCK / Word::BYTES {
            let word = u64::from_ne_bytes(self.insertion.as_chunks().0[place]);
            self.put(self.own_top_via as usize, place, word);
        }
        self.put_block(after, rest);
        self.grow(self.inserted as usize);
        Ok(())
    }

    /// What [`Self::fill_in_rport`] has added.
    pub const fn filled_in(&self) -> Range<usize> {
        self.own_top_via as usize..(self.own_top_via + self.inserted) as usize
    }

    /// Pads the response with zeros to a whole [`BLOCK`].
    #[inline(always)]
    pub fn pad(&mut self) {
        let end = self.length();
        for words in 0..BLOCK / Word::BYTES {
            self.put(end, words, 0);
        }
    }

    /// The response, and what lies behind it.
    #[inline(always)]
    pub const fn window(&self) -> &[u8; N] {
        &self.window
    }

    /// Where the request's first Via begins.
    #[inline(always)]
    pub fn top_via(&self) -> Option<usize> {
        (self.top_via != 0).then_some(self.top_via as usize)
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
        (answer.tag, answer.missing, answer.inserted) = (tag, Singles::all(), 0);
        let copying: &mut Answer<N> = answer;
        let end: usize = Self::repeat(
            INLINE_STEPS,
            [start as usize],
            #[inline(always)]
            move |[at]| self.copy_step(at, copying),
        )?;
        barrier();
        self.end_line(end, answer);
        barrier();
        if end >= self.length() && self.is_partial() {
            return Err(Overrun);
        }
        answer.append_words(&template.tail, template.tail_length);
        barrier();
        Ok(())
    }

    /// A wanted line is copied as it is searched for its end. Breaks with the offset of the blank line.
    #[inline(always)]
    fn copy_step(&self, at: &mut usize, answer: &mut Answer<N>) -> ControlFlow<usize> {
        let start = if answer.line == Line::LEFT_OUT {
            if answer.missing.is_empty() && !self.skim(at, b'v') {
                return if *at >= self.length() { Break(*at) } else { Continue(()) };
            }
            self.next_line(at, None)
        } else {
            let (from, end) = (*at, answer.length());
            let start = self.next_line(at, Some(answer.room()));
            answer.length = end.wrapping_add(at.wrapping_sub(from)) as u64;
            start
        };
        let Some(start) = start else {
            return Continue(());
        };
        if *at >= self.length() {
            return Break(*at);
        }
        match start.byte(0) {
            b' ' | b'\t' => return Continue(()),
            b'\r' | b'\n' => return Break(*at),
            _ => {}
        }
        barrier();
        self.end_line(*at, answer);
        answer.choose(*at, start);
        Continue(())
    }

    /// Takes the end of a header, with the next line at `at`.
    #[inline(always)]
    fn end_line(&self, at: usize, answer: &mut Answer<N>) {
        if answer.line == Line::TAGGED {
            answer.add_tag(1 + u64::from(self.byte(at.wrapping_sub(2)) == b'\r'));
        }
    }
}
