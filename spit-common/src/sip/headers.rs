//! One pass over the lines of a message, which notes where the wanted headers are.

use super::header_names::{Header, Name};
use super::text::{KERNEL_WINDOW, STEP, Span, Text};
use crate::machine::forget;
use crate::word::Word;
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

/// A step reads a line, or [`STEP`] bytes of a long one. This many reach the end of a PBX's headers.
const INLINE_STEPS: usize = 20;

/// How a scan ends.
const WHOLE: usize = 0;
const CUT_SHORT: usize = 1;

/// A set of headers.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct Wanted(u64);

impl Wanted {
    /// Never satisfied, so that the scan runs to the end of the headers.
    pub const ALL: Self = Self(u64::MAX);

    pub const fn of(headers: &[Header]) -> Self {
        match headers {
            [] => Self(0),
            [first, rest @ ..] => Self(1 << *first as u64 | Self::of(rest).0),
        }
    }
}

/// What a scan found. The scan keeps its state here too, out of the verifier's sight.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Headers {
    values: [Span; 16],
    found: u64,
    wanted: Wanted,
    /// The header that the line being read belongs to.
    current: u64,
    /// Non-zero if the scan stopped while a wanted header might still follow.
    unfinished: u64,
}

impl Headers {
    /// A header's value, from after its colon to its last line feed.
    #[inline(always)]
    pub fn get(&self, header: Header) -> Option<Span> {
        self.has(header).then_some(self.values[header as usize])
    }

    /// The value of a header that is known to be there.
    #[inline(always)]
    pub const fn value(&self, header: Header) -> Span {
        self.values[header as usize]
    }

    #[inline(always)]
    pub const fn has_all(&self, wanted: Wanted) -> bool {
        wanted.0 & !self.found == 0
    }

    #[inline(always)]
    pub const fn has(&self, header: Header) -> bool {
        self.found >> header as u64 & 1 != 0
    }

    #[inline(always)]
    pub const fn is_unfinished(&self) -> bool {
        self.unfinished != 0
    }

    #[inline(always)]
    fn begin(&mut self, header: Header, at: usize) {
        self.current = header as u64;
        self.values[header as usize].start = at as u64;
        self.found |= 1 << header as u64;
    }

    /// Gives up, and disowns the header that was cut short.
    #[inline(always)]
    fn abandon(&mut self) {
        self.found &= !(1 << (self.current & 63));
        self.unfinished = 1;
    }
}

impl<const N: usize> Text<N> {
    /// Scans from `start`, in the start line, until the `wanted` headers are found.
    #[inline(always)]
    pub fn scan(&self, start: u64, wanted: Wanted, headers: &mut Headers) {
        (headers.found, headers.unfinished, headers.wanted) = (0, 0, wanted);
        headers.begin(Header::Start, start as usize);
        let (text, scanning) = (self, &mut *headers);
        let whole = Self::repeat(
            INLINE_STEPS,
            [start as usize],
            #[inline(always)]
            move |[at]| text.scan_step(at, scanning),
        );
        forget();
        if whole != Ok(WHOLE) {
            headers.abandon();
        }
    }

    #[inline(always)]
    fn scan_step(&self, at: &mut usize, headers: &mut Headers) -> ControlFlow<usize> {
        let Some(line_feed) = self.line_feed(at) else {
            return Continue(());
        };
        headers.values[headers.current as usize % 16].end = line_feed as u64;
        if *at >= self.length() {
            return Break(if self.is_partial() { CUT_SHORT } else { WHOLE });
        }
        let first: u8 = self.byte(*at);
        if first <= b' ' {
            return if first == b'\r' || first == b'\n' { Break(WHOLE) } else { Continue(()) };
        }
        if headers.has_all(headers.wanted) {
            return Break(WHOLE);
        }
        headers.current = Header::Other as u64;
        match self.name_at(*at) {
            Some(name) => self.note_header(*at, name, headers).map_or(Break(CUT_SHORT), Continue),
            None => Continue(()),
        }
    }

    /// Moves `at` past the next line feed and gives its offset, or else moves it some way on.
    #[inline(always)]
    pub(super) fn line_feed(&self, at: &mut usize) -> Option<usize> {
        let Some(found) = self.next(*at, Word::perhaps_line_feed) else {
            *at = at.wrapping_add(STEP);
            return None;
        };
        let word: Word = self.word(found);
        if word.byte(0) == b'\n' {
            *at = found.wrapping_add(1);
            return Some(found);
        }
        *at = found.wrapping_add(word.equal(b'\n').first().unwrap_or(Word::BYTES));
        None
    }

    /// Notes the header whose name is at `at`. `None` is an overrun.
    #[inline(always)]
    fn note_header(&self, at: usize, name: &Name, headers: &mut Headers) -> Option<()> {
        let colon: usize = self.colon(at.wrapping_add(name.length))?;
        let bit: u64 = 1 << (name.header % 64);
        if self.byte(colon) == b':' && headers.found & bit & !(1 << Header::HistoryInfo as u64) == 0
        {
            headers.current = name.header as u64;
            headers.values[name.header % 16].start = colon.wrapping_add(1) as u64;
            headers.found |= bit;
        }
        Some(())
    }

    /// Where the colon must be, if the name ended at `at`. `None` is an overrun.
    #[inline(always)]
    pub(crate) fn colon(&self, at: usize) -> Option<usize> {
        if self.byte(at) > b' ' {
            return Some(at);
        }
        let word: Word = self.word(at);
        match (word.not_blank() | word.equal(b'\n')).first() {
            Some(index) => Some(at.wrapping_add(index)),
            None if N <= KERNEL_WINDOW => None,
            None => {
                self.find(at, self.length(), 0, |it: Word| it.not_blank() | it.equal(b'\n')).ok()
            }
        }
    }
}
