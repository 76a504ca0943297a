//! One pass over the lines of a message, which notes where the wanted headers are.

use super::header_names::{Header, Name};
use super::lines::INLINE_STEPS;
use super::text::{KERNEL_WINDOW, Span, Text};
use crate::machine::forget;
use crate::word::Word;
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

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
    missing: Wanted,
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

    /// The first of each header counts, but for History-Info.
    #[inline(always)]
    fn note(&mut self, name: &Name, colon: usize) {
        if self.found & name.bit & !(1 << Header::HistoryInfo as u64) == 0 {
            self.current = name.header as u64;
            self.values[name.header % 16].start = colon.wrapping_add(1) as u64;
            self.found |= name.bit;
            self.missing.0 &= !name.bit;
        }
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
        (headers.found, headers.unfinished, headers.missing) =
            (1 << Header::Start as u64, 0, wanted);
        headers.current = Header::Start as u64;
        headers.values[Header::Start as usize].start = start;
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
        let Some(start) = self.next_line(at, |_, _, _| {}) else {
            return Continue(());
        };
        headers.values[headers.current as usize % 16].end = at.wrapping_sub(1) as u64;
        if *at >= self.length() {
            return Break(if self.is_partial() { CUT_SHORT } else { WHOLE });
        }
        let first: u8 = start.byte(0);
        if first <= b' ' {
            return if first == b'\r' || first == b'\n' { Break(WHOLE) } else { Continue(()) };
        }
        if headers.missing.0 == 0 {
            return Break(WHOLE);
        }
        headers.current = Header::Other as u64;
        let Some(name) = Name::beginning(start) else {
            return Continue(());
        };
        let mut colon: usize = at.wrapping_add(name.length);
        if !name.has_colon_within(start) {
            if !self.has_rest_of(name, *at) {
                return Continue(());
            }
            let Some(found) = self.colon(colon) else {
                return Break(CUT_SHORT);
            };
            if self.byte(found) != b':' {
                return Continue(());
            }
            colon = found;
        }
        headers.note(name, colon);
        Continue(())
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
