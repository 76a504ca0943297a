//! Reads an ordinary INVITE where it lies in the packet.
//!
//! Each function either gives what [`Text`] would, or gives `None` and so leaves the message to that.
//! Ordinary means that no header is folded, that every party is a `sip:` URI in angle brackets with
//! a public number, and that nothing is very long. Offsets count from the start of the frame.

use super::header_names::{Header, Name};
use super::headers::{Headers, Wanted};
use super::parameters::Verstat;
use super::text::{KERNEL_WINDOW, Span, Text};
use super::uri::public_digits;
use crate::identity::Identity;
use crate::key::Secret;
use crate::machine::{Steps, barrier, hide_from_optimiser, hide_from_verifier, rarely, usually};
use crate::number::DialPlan;
use crate::packet::Frame;
use crate::word::{Caseless, Hits, Sought, Word};
use bytemuck::Zeroable;

/// The words that one step of the scan searches, which cover most lines.
const LINE_WORDS: usize = 10;
/// So many steps reach the end of a carrier's headers, with their long Identity.
const SCAN_STEPS: usize = 40;
/// The most words of a display name, of a number's parameters and of a host.
const PART_WORDS: usize = 6;
const CALL_ID_WORDS: usize = 12;
/// The most steps in the search for `verstat`: one for each parameter, or for each part of a long one.
const PARAMETER_STEPS: usize = 6;
/// What is copied at a time, for the few things that [`Text`] reads.
const BLOCK: usize = 64;

/// A party with a public number.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct PlainNumber {
    pub identity: Identity,
    /// The header value that it stands in.
    pub value: Span,
    pub host: Span,
    pub verstat: Verstat,
    after_digits: u64,
    at_sign: u64,
}

/// Whether a word begins with exactly these bytes.
macro_rules! begins {
    ($word:expr, $literal:literal) => {
        $word.head($literal.len()) == const { Word::of($literal) }
    };
}

#[inline(always)]
fn word_at<const N: usize>(window: &[u8; N], at: usize) -> Word {
    Word(
        window
            .get(at..)
            .and_then(<[u8]>::first_chunk)
            .map_or(0, |bytes| u64::from_le_bytes(*bytes)),
    )
}

/// An INVITE in its frame.
pub struct InPlace<'a, F: ?Sized> {
    pub frame: &'a F,
}

impl<'a, F: Frame + ?Sized> InPlace<'a, F> {
    /// Takes the `message` in a frame if that is an INVITE, and reads its Request-URI.
    #[inline(always)]
    pub fn invite(
        frame: &'a F,
        message: Span,
        plan: &DialPlan,
        target: &mut PlainNumber,
    ) -> Option<Self> {
        let (this, start) = (Self { frame }, frame.window::<8>(message.start())?);
        if !begins!(word_at(start, 0), "INVITE ") || message.end() >= KERNEL_WINDOW {
            return None;
        }
        frame.window::<1>(message.end().wrapping_sub(1))?;
        this.number(message.start().wrapping_add("INVITE ".len()), plan, target)?;
        Some(this)
    }

    /// The first byte that passes `test`, within [`PART_WORDS`] of `at`.
    #[inline(always)]
    fn find(&self, at: usize, test: impl Fn(Word) -> Hits) -> Option<usize> {
        let window = self.frame.window::<{ PART_WORDS * Word::BYTES }>(at)?;
        for offset in (0..PART_WORDS).map(|words| words * Word::BYTES) {
            if let Some(index) = test(word_at(window, offset)).first() {
                return Some(hide_from_verifier(at.wrapping_add(offset + index)));
            }
        }
        None
    }

    /// Moves `at` on to the next `byte`. It may stop short of that, as it does outside ASCII and at the
    /// end of [`PART_WORDS`].
    #[inline(always)]
    fn advance(&self, at: &mut usize, byte: u8) -> Option<()> {
        let window = self.frame.window::<{ PART_WORDS * Word::BYTES }>(*at)?;
        Sought::Byte(byte).advance::<_, 0, PART_WORDS>(window, None, at);
        Some(())
    }

    #[inline(always)]
    fn word(&self, at: usize) -> Option<Word> {
        Some(word_at(self.frame.window::<8>(at)?, 0))
    }

    /// Scans from the `target`'s end until the `wanted` headers are found, and no further than `end`.
    #[inline(always)]
    pub fn scan(
        &self,
        target: &PlainNumber,
        end: &u64,
        wanted: Wanted,
        headers: &mut Headers,
    ) -> Option<()> {
        headers.begin(target.at_sign, wanted);
        self.scan_from(target.at_sign as usize, end, headers)
    }

    /// Goes on from where [`Self::scan`] stopped, to the end of the headers.
    #[inline(always)]
    pub fn scan_rest(&self, end: &u64, headers: &mut Headers) -> Option<()> {
        headers.resume().map_or(
            Some(()),
            #[inline(always)]
            |at| self.scan_from(at as usize, end, headers),
        )
    }

    #[inline(always)]
    fn scan_from(&self, mut at: usize, end: &u64, headers: &mut Headers) -> Option<()> {
        for () in Steps(SCAN_STEPS) {
            barrier();
            let window = self.frame.window::<{ 1 + LINE_WORDS * Word::BYTES }>(at)?;
            if usually(window[0] == b'\n') {
                let first = window[1];
                if rarely(first <= b' ' || !headers.next_header(at)) {
                    headers.end_line(at);
                    let is_whole = first > b' ' || first == b'\r';
                    return (is_whole && at.wrapping_add(1) < *end as usize).then_some(());
                }
                self.note(window, at.wrapping_add(1), headers)?;
            }
            barrier();
            at = at.wrapping_add(1);
            Sought::LineFeed.advance::<_, 1, LINE_WORDS>(window, None, &mut at);
        }
        None
    }

    /// Takes the header at `at`, which follows the line feed that `window` begins with.
    #[inline(always)]
    fn note<const N: usize>(
        &self,
        window: &[u8; N],
        at: usize,
        headers: &mut Headers,
    ) -> Option<()> {
        let start = word_at(window, 1);
        let mut note = |header: Header, name: &str| {
            headers.note(header as usize, 1 << header as u64, at.wrapping_add(name.len()));
        };
        // The usual spellings of the usual headers need no table.
        let is = |name: Word| start.0 as u32 == name.0 as u32;
        if !Name::may_begin(start) || is(const { Word::of("CSeq") }) {
        } else if is(const { Word::of("From") }) && window[5] == b':' {
            note(Header::From, "From");
        } else if is(const { Word::of("To: ") }) {
            note(Header::To, "To");
        } else if begins!(start, "Call-ID:") {
            note(Header::CallId, "Call-ID");
        } else if begins!(start, "Contact:") {
            note(Header::Contact, "Contact");
        } else if !begins!(start, "Content-")
            && let Some(name) = Name::beginning(start)
            && name.goes_on_with([word_at(window, 9), word_at(window, 17)])
        {
            let end = at.wrapping_add(name.length);
            match self.frame.window(end)? {
                [b':'] => headers.note(hide_from_optimiser(name.header), name.bit, end),
                [..=b' '] => return None,
                _ => {}
            }
        }
        Some(())
    }

    /// Reads the URI at `at`.
    #[inline(always)]
    fn number(&self, at: usize, plan: &DialPlan, party: &mut PlainNumber) -> Option<()> {
        let window = self.frame.window::<24>(at)?;
        if !begins!(word_at(window, 0), "sip:") {
            return None;
        }
        let plus = window[4] == b'+';
        let (digits, lead, next) = if plus {
            public_digits(word_at(window, 5), word_at(window, 13))?
        } else {
            public_digits(word_at(window, 4), word_at(window, 12))?
        };
        let end =
            hide_from_verifier(at.wrapping_add(4 + usize::from(plus) + digits.count as usize));
        (party.after_digits, party.at_sign) = (end as u64, end as u64);
        party.identity = plan.read(digits, lead, plus);
        if digits.is_placeholder() || digits.ends_in_eight_zeros() {
            return None;
        }
        barrier();
        if next == b';' {
            // An `x` may be that of `;ext=`.
            let stop =
                |word: Word| word.equal(b'@') | word.equal(b'>') | word.blank() | word.letter(b'x');
            let at_sign = self.find(party.after_digits as usize, stop)?;
            party.at_sign = at_sign as u64;
            (self.word(at_sign)?.byte(0) == b'@').then_some(())?;
        } else if next != b'@' {
            return None;
        }
        barrier();
        (!party.identity.is_none()).then_some(())
    }

    /// Reads the party in a header's value.
    #[inline(always)]
    pub fn addressee(&self, value: Span, plan: &DialPlan, party: &mut PlainNumber) -> Option<()> {
        party.value = value;
        let (start, name) = (self.word(value.start())?, value.start().wrapping_add(2));
        let uri = if begins!(start, " <") {
            name
        } else if begins!(start, " \"") {
            let quote = self.find(name, |word| word.equal(b'"'))?;
            let around = self.word(quote.wrapping_sub(1))?;
            match Word(around.0 >> 8) {
                _ if around.byte(0) == b'\\' => return None,
                end if begins!(end, "\" <") => quote.wrapping_add(3),
                end if begins!(end, "\"<") => quote.wrapping_add(2),
                _ => return None,
            }
        } else {
            let stop = |word: Word| {
                word.equal(b'<') | word.equal(b'"') | word.equal(b';') | word.equal(b',')
            };
            let bracket = self.find(value.start(), stop)?;
            (self.word(bracket)?.byte(0) == b'<').then_some(bracket.wrapping_add(1))?
        };
        let uri = hide_from_verifier(uri);
        barrier();
        (uri < party.value.end()).then_some(())?;
        self.number(uri, plan, party)
    }

    /// Finds a party's host, and copies its end into `text`.
    #[inline(always)]
    pub fn host<const N: usize>(&self, party: &mut PlainNumber, text: &mut Text<N>) -> Option<()> {
        let start = (party.at_sign as usize).wrapping_add(1);
        let end = self.find(start, Word::host_end)?;
        party.host = Span::new(start, end);
        barrier();
        if self.word(party.host.start())?.byte(0) == b'[' {
            // An IPv6 address is in no domain.
            party.host.end = party.host.start;
            return Some(());
        }
        let from = party.host.end().wrapping_sub(BLOCK);
        let window = self.frame.window::<{ BLOCK + 1 }>(from)?;
        text.put::<BLOCK>(from, window.first_chunk()?);
        (window[BLOCK - 1] != b'.' && matches!(window[BLOCK], b'>' | b':' | b';')).then_some(())
    }

    /// Finds a party's `verstat`.
    #[inline(always)]
    pub fn verstat(&self, party: &mut PlainNumber) -> Option<()> {
        party.verstat = Verstat::ABSENT;
        let mut at = party.after_digits as usize;
        for () in Steps(PARAMETER_STEPS) {
            barrier();
            self.advance(&mut at, b'=')?;
            if at.wrapping_add(1) >= party.value.end() {
                return Some(());
            }
            let window = self.frame.window::<33>(at.wrapping_sub(Word::BYTES))?;
            if const { Caseless::new(";verstat", 0) }.begins(word_at(window, 0)) {
                party.verstat = Verstat::named([9, 17, 25].map(|at| word_at(window, at)));
                return (window[Word::BYTES] == b'=').then_some(());
            }
            at = at.wrapping_add(1);
        }
        None
    }

    /// Whether no second value follows a party.
    #[inline(always)]
    pub fn is_last_value(&self, party: &PlainNumber) -> bool {
        let mut at = party.after_digits as usize;
        for () in Steps(2) {
            barrier();
            if self.advance(&mut at, b',').is_some() && at >= party.value.end() {
                return true;
            }
        }
        false
    }

    /// No parameter ends in a bracket, so such a value has no tag.
    #[inline(always)]
    pub fn ends_in_bracket(&self, value: Span) -> bool {
        self.frame.window(value.end().wrapping_sub(2)) == Some(b">\r")
    }

    #[inline(always)]
    pub fn call_id(&self, secret: &Secret, value: Span) -> Option<u64> {
        let window = self.frame.window::<{ 1 + CALL_ID_WORDS * Word::BYTES }>(value.start())?;
        if window[0] != b' ' || window[1] <= b' ' {
            return None;
        }
        let mut sum: u64 = 0;
        for index in 0..CALL_ID_WORDS {
            let word = word_at(window, 1 + index * Word::BYTES);
            if let Some(count) = word.perhaps_blank().first() {
                let sum = sum.wrapping_add(secret.text(index, word.head(count).0));
                return (word.byte(count) <= b' ').then(|| hide_from_verifier(sum as usize) as u64);
            }
            sum = sum.wrapping_add(secret.text(index, word.0));
        }
        None
    }

    /// Copies a header's value into `text`, with its line feed.
    #[inline(always)]
    pub fn copy<const N: usize>(&self, value: Span, text: &mut Text<N>) -> Option<()> {
        let length = value.end().wrapping_sub(value.start());
        text.put::<BLOCK>(value.start(), self.frame.window(value.start())?);
        if length >= BLOCK {
            let more = value.start().wrapping_add(BLOCK);
            text.put::<BLOCK>(more, self.frame.window(more)?);
        }
        (length < 2 * BLOCK).then_some(())
    }
}
