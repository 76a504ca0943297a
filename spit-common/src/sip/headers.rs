//! One pass over the lines of a message, which notes where the wanted headers are.

use super::header_names::{Header, Name};
use super::lines::INLINE_STEPS;
use super::text::{KERNEL_WINDOW, Span, Text};
use crate::machine::{barrier, hide_from_optimiser, hide_from_verifier};
use crate::word::Word;
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

/// How a scan ends.
const WHOLE: usize = 0;
const CUT_SHORT: usize = 1;

/// The lines that assert an identity are kept in the places from here on. Any past the last are not read.
const FIRST_ASSERTION: usize = 17;
const ASSERTIONS: usize = 16;
const PLACES: usize = 64;
const _: () = assert!((Header::Other as usize) < FIRST_ASSERTION);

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
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Headers {
    values: [Span; PLACES],
    /// The header of each line that asserts an identity, and how many there are.
    asserted_in: [u64; ASSERTIONS],
    assertions: u64,
    /// Where a scan stopped because it had all that it wanted. Otherwise zero.
    stopped_at: u64,
    found: u64,
    missing: Wanted,
    /// The header that the line being read belongs to.
    current: u64,
    /// Non-zero if the scan stopped while a wanted header might still follow.
    unfinished: u64,
}

impl Default for Headers {
    fn default() -> Self {
        Self::zeroed()
    }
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
    pub const fn has_any(&self, wanted: Wanted) -> bool {
        wanted.0 & self.found != 0
    }

    #[inline(always)]
    pub const fn has(&self, header: Header) -> bool {
        self.found >> header as u64 & 1 != 0
    }

    #[inline(always)]
    pub const fn is_unfinished(&self) -> bool {
        self.unfinished != 0
    }

    /// Whether any line asserts an identity.
    #[inline(always)]
    pub const fn has_assertions(&self) -> bool {
        self.assertions != 0
    }

    /// Whether more than one line does.
    #[inline(always)]
    pub const fn has_several_assertions(&self) -> bool {
        self.assertions > 1
    }

    /// Whether the scan stopped before the last header because it had all that it wanted.
    #[inline(always)]
    pub const fn has_unscanned(&self) -> bool {
        self.stopped_at != 0
    }

    /// One of the lines that assert an identity, from zero: its [`Header`] as a number, and its value.
    #[inline(always)]
    pub fn assertion(&self, index: usize) -> Option<(u64, Span)> {
        let place = FIRST_ASSERTION + hide_from_optimiser(index) % self.asserted_in.len();
        (index < self.asserted_in.len() && self.found >> place & 1 != 0)
            .then(|| (self.asserted_in[place - FIRST_ASSERTION], self.values[place]))
    }

    /// Begins a scan at `start`, in the start line.
    #[inline(always)]
    pub(super) fn begin(&mut self, start: u64, wanted: Wanted) {
        (self.found, self.unfinished, self.missing) = (1 << Header::Start as u64, 0, wanted);
        (self.current, self.assertions, self.stopped_at) = (Header::Start as u64, 0, 0);
        self.values[Header::Start as usize].start = start;
    }

    /// Wants all headers from now on, and gives where a scan stopped, if one did.
    #[inline(always)]
    pub(super) fn resume(&mut self) -> Option<u64> {
        self.missing = Wanted::ALL;
        Some(core::mem::take(&mut self.stopped_at)).filter(|at| *at != 0)
    }

    /// The header in hand goes at least as far as this line feed.
    #[inline(always)]
    pub(super) const fn end_line(&mut self, line_feed: usize) {
        self.values[self.current as usize % PLACES].end = line_feed as u64;
    }

    /// Goes on to the header after this line feed, unless all that are wanted have been found.
    #[inline(always)]
    const fn begin_header(&mut self, line_feed: usize) -> bool {
        if self.missing.0 == 0 {
            self.stopped_at = line_feed as u64;
            return false;
        }
        self.current = Header::Other as u64;
        true
    }

    /// Ends the header in hand and begins the next. After one that was not noted, that changes nothing.
    #[inline(always)]
    pub(super) const fn next_header(&mut self, line_feed: usize) -> bool {
        if self.current == Header::Other as u64 {
            return true;
        }
        self.end_line(line_feed);
        self.begin_header(line_feed)
    }

    /// The first of each header counts, but for History-Info and the assertions.
    #[inline(always)]
    pub(super) fn note(&mut self, mut place: usize, bit: u64, colon: usize) {
        if place > Header::Other as usize {
            let index = self.assertions as usize;
            let Some(header) = self.asserted_in.get_mut(hide_from_optimiser(index)) else {
                return;
            };
            (*header, place) = (place as u64, hide_from_verifier(FIRST_ASSERTION + index));
            self.assertions += 1;
            self.found |= 1 << (place & 63);
        } else if self.found & bit & !(1 << Header::HistoryInfo as u64) == 0 {
            self.found |= bit;
            self.missing.0 &= !bit;
        } else {
            return;
        }
        self.current = place as u64;
        self.values[place % PLACES].start = colon.wrapping_add(1) as u64;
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
        self.scan_within(INLINE_STEPS, start, wanted, headers);
    }

    /// The same for a message that no flood is made of. It costs a call for each line, and the
    /// verifier far less.
    #[inline(always)]
    pub fn scan_slowly(&self, start: u64, wanted: Wanted, headers: &mut Headers) {
        self.scan_within(0, start, wanted, headers);
    }

    #[inline(always)]
    fn scan_within(&self, inline: usize, start: u64, wanted: Wanted, headers: &mut Headers) {
        headers.begin(start, wanted);
        self.scan_from(start, inline, headers);
    }

    /// Goes on from where a scan stopped, as far as the text allows. What it cannot reach is as if
    /// it were not there.
    #[inline(always)]
    pub fn scan_rest(&self, headers: &mut Headers) {
        if let Some(at) = headers.resume() {
            self.scan_from(at, 0, headers);
            headers.unfinished = 0;
        }
        barrier();
    }

    #[inline(always)]
    fn scan_from(&self, start: u64, inline: usize, headers: &mut Headers) {
        let (text, scanning) = (self, &mut *headers);
        let whole = Self::repeat(
            inline,
            [start as usize],
            #[inline(always)]
            move |[at]| text.scan_step(at, scanning),
        );
        barrier();
        if whole != Ok(WHOLE) {
            headers.abandon();
        }
    }

    #[inline(always)]
    fn scan_step(&self, at: &mut usize, headers: &mut Headers) -> ControlFlow<usize> {
        let Some(start) = self.next_line(at, None) else {
            return Continue(());
        };
        headers.end_line(at.wrapping_sub(1));
        if *at >= self.length() {
            return Break(if self.is_partial() { CUT_SHORT } else { WHOLE });
        }
        let first = start.byte(0);
        if first <= b' ' {
            return if first == b'\r' || first == b'\n' { Break(WHOLE) } else { Continue(()) };
        }
        if !headers.begin_header(at.wrapping_sub(1)) {
            return Break(WHOLE);
        }
        let Some(name) = Name::beginning(start) else {
            return Continue(());
        };
        let mut colon = at.wrapping_add(name.length);
        if !name.has_colon_within(start) {
            if !name.goes_on_with([self.word_after(*at, 1), self.word_after(*at, 2)]) {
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
        headers.note(hide_from_optimiser(name.header), name.bit, colon);
        Continue(())
    }

    /// Where the colon must be, if the name ended at `at`. `None` is an overrun.
    #[inline(always)]
    pub(crate) fn colon(&self, at: usize) -> Option<usize> {
        if self.byte(at) > b' ' {
            return Some(at);
        }
        let word = self.word(at);
        match (word.not_blank() | word.equal(b'\n')).first() {
            Some(index) => Some(at.wrapping_add(index)),
            None if N <= KERNEL_WINDOW => None,
            None => self
                .find(at, self.length(), 0, |word: Word| word.not_blank() | word.equal(b'\n'))
                .ok(),
        }
    }
}
