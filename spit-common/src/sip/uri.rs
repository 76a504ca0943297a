//! From a URI, however it is spelt, to one identity.

use super::text::{Overrun, Span, Text, has};
use crate::identity::{Identity, Name};
use crate::key::Secret;
use crate::machine::{forget, repeat};
use crate::number::{DialPlan, Digits};
use crate::word::{Hits, Word};
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{self, Break, Continue};

/// What a URI names.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Party {
    /// The identity, and its text unless it is a number.
    pub name: Name,
    /// The identity, except that a short number such as 112 stands for itself at any host.
    pub dialled: Identity,
    pub traits: Traits,
    /// From the user part on, or empty if the URI has no host.
    address: Span,
    /// The reader's state, out of the verifier's sight.
    digits: Digits,
    after_digits: u64,
    host: Span,
}

flags! {
    Traits: u64 {
        /// The URI is a placeholder for a withheld caller, or cannot be read.
        const WITHHELD = 1;
        /// The URI names a host and no user.
        const USERLESS = 2;
        /// The URI is `urn:service:sos` or a service under it.
        const SOS = 4;
        const PLUS = 8;
        const TEL = 16;
    }
}

impl Party {
    #[inline(always)]
    pub const fn identity(&self) -> Identity {
        self.name.identity
    }

    #[inline(always)]
    pub const fn is_withheld(&self) -> bool {
        self.traits.contains(Traits::WITHHELD)
    }

    #[inline(always)]
    pub const fn is_userless(&self) -> bool {
        self.traits.contains(Traits::USERLESS)
    }

    #[inline(always)]
    pub const fn is_sos(&self) -> bool {
        self.traits.contains(Traits::SOS)
    }

    /// Makes this nobody.
    #[inline(always)]
    pub const fn clear(&mut self) {
        self.name.identity = Identity::NONE;
        self.dialled = Identity::NONE;
        self.traits = Traits::WITHHELD;
        self.address = Span::new(0, 0);
    }

    /// Makes this the named party whose [`Name::text`] is `text`.
    pub fn spell(&mut self, secret: &Secret, text: &[u8]) {
        self.clear();
        self.name.length = 0;
        self.name.bytes.fill(0);
        for byte in text.iter().take(Name::MAX_USER + 1 + Name::MAX_HOST) {
            self.append(Word((*byte).into()), 1);
        }
        self.hash(secret);
    }

    #[inline(always)]
    fn word(&self, index: usize) -> Word {
        Word(u64::from_le_bytes(self.name.bytes.as_chunks().0[index % 32]))
    }

    /// Appends the first `count` bytes of `word` to the name, and zeros after them.
    #[inline(always)]
    fn append(&mut self, word: Word, count: usize) {
        let at: usize = self.name.length as usize % 256;
        self.name.bytes[at..at + Word::BYTES].copy_from_slice(&word.head(count).0.to_le_bytes());
        self.name.length = self.name.length.wrapping_add(count as u64);
    }

    #[inline(always)]
    fn hash(&mut self, secret: &Secret) {
        // The name is followed by zeros to the end of its last word.
        let this: &Self = self;
        let first: [usize; 2] = [secret.text(63, this.name.length) as usize, 0];
        let sum: Option<usize> = repeat(
            5,
            32,
            first,
            #[inline(always)]
            move |[sum, index]| {
                *sum = sum.wrapping_add(secret.text(*index, this.word(*index).0) as usize);
                *index = index.wrapping_add(1);
                let whole: bool = index.wrapping_mul(Word::BYTES) as u64 >= this.name.length;
                if whole { Break(*sum) } else { Continue(()) }
            },
        );
        self.name.identity = Identity::named(sum.unwrap_or(0) as u64);
    }

    #[inline(always)]
    fn user_is_placeholder(&self) -> bool {
        macro_rules! is {
            ($word:literal) => {
                self.name.length == $word.len() as u64
                    && self.word(0).lowercase() == const { Word::of($word) }
            };
        }
        is!("anonymous")
            || is!("unavailable")
            || is!("restricted")
            || is!("unknown")
            || is!("private")
            || is!("withheld")
    }
}

#[inline(always)]
fn uri_end(word: Word) -> Hits {
    word.blank() | word.equal(b'>')
}

/// `:` and `;`, which differ in one bit.
#[inline(always)]
fn colon_or_semicolon(word: Word) -> Hits {
    Word(word.0 | 0x0101_0101_0101_0101).equal(b';')
}

impl<const N: usize> Text<N> {
    /// Reads the party in a header's `value`, which is narrowed to its URI on the way.
    #[inline(always)]
    pub fn addressee(
        &self,
        secret: &Secret,
        plan: &DialPlan,
        value: &mut Span,
        party: &mut Party,
    ) -> Result<(), Overrun> {
        forget();
        *value = self.uri(*value)?;
        forget();
        self.party(secret, plan, *value, party)
    }

    /// Reads the URI that begins at `uri.start`.
    ///
    /// A telephone number is one identity at any host. Anything else is `user@host`, with escapes
    /// decoded, the host in lower case, and no password, port or parameters.
    #[inline(always)]
    pub fn party(
        &self,
        secret: &Secret,
        plan: &DialPlan,
        uri: Span,
        party: &mut Party,
    ) -> Result<(), Overrun> {
        party.clear();
        let at: usize = uri.start();
        if at >= uri.end() {
            return Ok(());
        }
        let (scheme, traits): (usize, Traits) = if has!(self, at, "sip:") {
            (4, Traits::empty())
        } else if has!(self, at, "tel:") {
            (4, Traits::TEL)
        } else if has!(self, at, "sips:") {
            (5, Traits::empty())
        } else {
            let next: u8 = self.byte(at.wrapping_add(15));
            if has!(self, at, "urn:service:sos") && !next.is_ascii_alphanumeric() {
                party.traits = Traits::SOS;
            }
            return Ok(());
        };
        party.traits = traits;
        party.address = Span::new(at.wrapping_add(scheme), uri.end());
        forget();
        let numeric: bool = self.digits(party)?;
        forget();
        if numeric {
            self.number(plan, party)?;
        }
        forget();
        if party.identity().is_none() {
            self.name(secret, party)?;
        }
        forget();
        Ok(())
    }

    /// Collects the digits of the user part, if it holds nothing else but separators.
    #[inline(always)]
    fn digits(&self, party: &mut Party) -> Result<bool, Overrun> {
        let mut at: usize = party.address.start();
        if self.byte(at) == b'+' {
            party.traits |= Traits::PLUS;
            at = at.wrapping_add(1);
        }
        // Nearly every public number is eight to fifteen digits and then the `@`.
        let (first, second): (Word, Word) = (self.word(at), self.word_after(at, 1));
        if first.not_digit().first().is_none()
            && let Some(count) = second.not_digit().first()
            && second.byte(count) == b'@'
        {
            let rest: Digits = Digits { nibbles: second.nibbles(count), count: count as u64 };
            party.digits = Digits { nibbles: first.nibbles(8), count: 8 }.then(rest);
            party.after_digits = at.wrapping_add(Word::BYTES + count) as u64;
            return Ok(true);
        }
        party.digits = Digits::default();
        let numeric: usize = Self::repeat(
            1,
            [at],
            #[inline(always)]
            move |[at]| self.digits_step(at, party),
        )?;
        Ok(numeric != 0)
    }

    /// Reads up to eight digits, and one separator or escape.
    #[inline(always)]
    fn digits_step(&self, at: &mut usize, party: &mut Party) -> ControlFlow<usize> {
        let word: Word = self.word(*at);
        let Some(count) = word.not_digit().first() else {
            party.digits = party.digits.then(Digits { nibbles: word.nibbles(8), count: 8 });
            *at = at.wrapping_add(Word::BYTES);
            return Continue(());
        };
        party.digits =
            party.digits.then(Digits { nibbles: word.nibbles(count), count: count as u64 });
        *at = at.wrapping_add(count);
        let mut byte: u8 = word.byte(count);
        if matches!(byte, b'@' | b';' | b':' | b'>' | ..=b' ') {
            party.after_digits = *at as u64;
            return Break((1..=Digits::MAX).contains(&party.digits.count).into());
        }
        if let Some(escaped) = self.escape(*at) {
            (byte, *at) = (escaped, at.wrapping_add(2));
        }
        *at = at.wrapping_add(1);
        match byte {
            b'0'..=b'9' => {
                party.digits =
                    party.digits.then(Digits { nibbles: u64::from(byte & 0xf), count: 1 });
            }
            b'+' if party.digits.count == 0 => party.traits |= Traits::PLUS,
            b'-' | b'.' | b'(' | b')' | b' ' => {}
            _ => return Break(false.into()),
        }
        Continue(())
    }

    /// The byte that a `%XX` at `at` stands for.
    #[inline(always)]
    fn escape(&self, at: usize) -> Option<u8> {
        let word: Word = self.word(at);
        let nibble = |byte: u8| (byte & 0xf).wrapping_add((byte >> 6).wrapping_mul(9));
        let (high, low): (u8, u8) = (word.byte(1), word.byte(2));
        (word.byte(0) == b'%' && high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
            .then(|| nibble(high) << 4 | nibble(low))
    }

    #[inline(always)]
    fn number(&self, plan: &DialPlan, party: &mut Party) -> Result<(), Overrun> {
        // Digits and dots with no `@` after them are an IPv4 host.
        if !party.traits.intersects(Traits::TEL | Traits::PLUS)
            && self.at_sign(party.after_digits as usize, party.address.end())?.is_none()
        {
            return Ok(());
        }
        forget();
        let digits: Digits = party.digits;
        party.name.identity = plan.read(digits, party.traits.contains(Traits::PLUS));
        forget();
        party.dialled = party.identity();
        if digits.count < crate::number::MIN_PUBLIC_DIGITS {
            party.dialled = Identity::as_dialled(digits.nibbles, digits.count as usize);
            if party.traits.contains(Traits::TEL) && party.identity().is_none() {
                party.name.identity = party.dialled;
            }
        }
        if digits.is_placeholder() {
            party.traits |= Traits::WITHHELD;
        }
        Ok(())
    }

    #[inline(always)]
    fn at_sign(&self, from: usize, end: usize) -> Result<Option<usize>, Overrun> {
        let stop = |word: Word| word.equal(b'@') | uri_end(word);
        let at: usize = self.find(from, end, 2, stop)?;
        Ok((at < end && self.byte(at) == b'@').then_some(at))
    }

    /// The host of a URI that [`Self::party`] has read, without a final dot.
    #[inline(always)]
    pub fn host(&self, party: &Party) -> Result<Span, Overrun> {
        let (user, end): (usize, usize) = (party.address.start(), party.address.end());
        if party.traits.contains(Traits::TEL) {
            return Ok(Span::new(end, end));
        }
        let start: usize = self.at_sign(user, end)?.map_or(user, |at: usize| at.wrapping_add(1));
        let bracketed: bool = self.byte(start) == b'[';
        let stop = move |word: Word| {
            let inner: Hits = if bracketed { word.equal(b']') } else { colon_or_semicolon(word) };
            inner | uri_end(word) | word.equal(b'?') | word.equal(b',')
        };
        let last: usize = self.find(start, end, 3, stop)?;
        Ok(match (self.byte(last.wrapping_sub(1)), self.byte(last)) {
            (_, b']') => Span::new(start, last.wrapping_add(1)),
            (b'.', _) if last > start => Span::new(start, last.wrapping_sub(1)),
            _ => Span::new(start, last),
        })
    }

    #[inline(always)]
    fn name(&self, secret: &Secret, party: &mut Party) -> Result<(), Overrun> {
        party.host = self.host(party)?;
        party.name.length = 0;
        forget();
        if party.host.start == party.address.start {
            party.traits |= Traits::USERLESS;
        } else {
            self.copy_user(party)?;
            forget();
            party.name.length = party.name.length.min(Name::MAX_USER as u64);
            if party.user_is_placeholder() {
                party.traits |= Traits::WITHHELD;
            }
            party.append(const { Word::of("@") }, usize::from(!party.traits.contains(Traits::TEL)));
        }
        forget();
        self.copy_host(party);
        forget();
        if party.name.length == 0 {
            party.clear();
            return Ok(());
        }
        party.hash(secret);
        if party.dialled.is_none() {
            party.dialled = party.identity();
        }
        Ok(())
    }

    #[inline(always)]
    fn copy_user(&self, party: &mut Party) -> Result<(), Overrun> {
        Self::repeat(
            2,
            [party.address.start()],
            #[inline(always)]
            move |[at]| {
                if party.name.length >= Name::MAX_USER as u64 {
                    return Break(0);
                }
                let word: Word = self.word(*at);
                let stop: Hits =
                    word.equal(b'@') | word.equal(b'%') | colon_or_semicolon(word) | uri_end(word);
                let Some(count) = stop.first() else {
                    party.append(word, Word::BYTES);
                    *at = at.wrapping_add(Word::BYTES);
                    return Continue(());
                };
                party.append(word, count);
                if word.byte(count) != b'%' {
                    return Break(0);
                }
                let escaped: Option<u8> = self.escape(at.wrapping_add(count));
                party.append(Word(escaped.unwrap_or(b'%').into()), 1);
                *at = at.wrapping_add(count + if escaped.is_some() { 3 } else { 1 });
                Continue(())
            },
        )
        .map(drop)
    }

    #[inline(always)]
    fn copy_host(&self, party: &mut Party) {
        if has!(self, party.host.start(), "anonymous.invalid") {
            party.traits |= Traits::WITHHELD;
        }
        repeat(
            3,
            Name::MAX_HOST / Word::BYTES,
            [party.host.start()],
            #[inline(always)]
            move |[at]| {
                let left: usize = party.host.end().wrapping_sub(*at);
                let word: Word = self.word(*at).lowercase();
                if left <= Word::BYTES {
                    party.append(word, left);
                    return Break(0);
                }
                party.append(word, Word::BYTES);
                *at = at.wrapping_add(Word::BYTES);
                Continue(())
            },
        );
    }
}
