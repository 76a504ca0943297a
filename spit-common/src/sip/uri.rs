//! From a URI, however it is spelt, to one identity.

use super::text::{Overrun, Span, Text, has};
use crate::identity::{Identity, Name};
use crate::key::Secret;
use crate::machine::{forget, opaque};
use crate::number::{DialPlan, Digits};
use crate::word::{Hits, Word};
use bytemuck::{Pod, Zeroable};

/// A step reads up to eight digits and one separator or escape.
const KERNEL_NUMBER_STEPS: usize = 18;
/// A step reads a word of the user, or one escape.
const KERNEL_USER_STEPS: usize = 20;
const KERNEL_USER_WORDS: usize = 24;
const HOST_WORDS: usize = Name::MAX_HOST / Word::BYTES;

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
        let length: usize = self.name.length as usize;
        let mut sum: u64 = secret.text(63, length as u64);
        let mut index: usize = 0;
        while index < 31 && index * Word::BYTES < length {
            let word: Word = self.word(index).head(length - index * Word::BYTES);
            sum = sum.wrapping_add(secret.text(index, word.0));
            index = opaque(index + 1);
        }
        self.name.identity = Identity::named(sum);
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
        party.digits = Digits::default();
        if self.byte(at) == b'+' {
            party.traits |= Traits::PLUS;
            at = at.wrapping_add(1);
        }
        for () in Self::steps(KERNEL_NUMBER_STEPS) {
            forget();
            let word: Word = self.word(at);
            let Some(count) = word.not_digit().first() else {
                party.digits = party.digits.then(Digits { nibbles: word.nibbles(8), count: 8 });
                at = at.wrapping_add(Word::BYTES);
                continue;
            };
            party.digits =
                party.digits.then(Digits { nibbles: word.nibbles(count), count: count as u64 });
            at = at.wrapping_add(count);
            let mut byte: u8 = word.byte(count);
            if matches!(byte, b'@' | b';' | b':' | b'>' | ..=b' ') {
                party.after_digits = at as u64;
                return Ok((1..=Digits::MAX).contains(&party.digits.count));
            }
            if let Some(escaped) = self.escape(at) {
                (byte, at) = (escaped, at.wrapping_add(2));
            }
            at = at.wrapping_add(1);
            match byte {
                b'0'..=b'9' => {
                    let digit: Digits = Digits { nibbles: u64::from(byte & 0xf), count: 1 };
                    party.digits = party.digits.then(digit);
                }
                b'+' if party.digits.count == 0 => party.traits |= Traits::PLUS,
                b'-' | b'.' | b'(' | b')' | b' ' => {}
                _ => return Ok(false),
            }
        }
        Err(Overrun)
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
        let at: usize = self.find(from, end, KERNEL_USER_WORDS, stop)?;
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
        let stop = |word: Word| {
            let inner: Hits = if bracketed { word.equal(b']') } else { colon_or_semicolon(word) };
            inner | uri_end(word) | word.equal(b'?') | word.equal(b',')
        };
        let last: usize = self.find(start, end, HOST_WORDS, stop)?;
        Ok(match (self.byte(last.wrapping_sub(1)), self.byte(last)) {
            (_, b']') => Span::new(start, last.wrapping_add(1)),
            (b'.', _) => Span::new(start, last.wrapping_sub(1)),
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
        self.copy_host(party.host, party);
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
        let mut at: usize = party.address.start();
        for () in Self::steps(KERNEL_USER_STEPS) {
            forget();
            if party.name.length >= Name::MAX_USER as u64 {
                return Ok(());
            }
            let word: Word = self.word(at);
            let stop: Hits =
                word.equal(b'@') | word.equal(b'%') | colon_or_semicolon(word) | uri_end(word);
            let Some(count) = stop.first() else {
                party.append(word, Word::BYTES);
                at = at.wrapping_add(Word::BYTES);
                continue;
            };
            party.append(word, count);
            if word.byte(count) != b'%' {
                return Ok(());
            }
            let escaped: Option<u8> = self.escape(at.wrapping_add(count));
            party.append(Word(escaped.unwrap_or(b'%').into()), 1);
            at = at.wrapping_add(count + if escaped.is_some() { 3 } else { 1 });
        }
        Err(Overrun)
    }

    #[inline(always)]
    fn copy_host(&self, host: Span, party: &mut Party) {
        let mut at: usize = host.start();
        if has!(self, at, "anonymous.invalid") {
            party.traits |= Traits::WITHHELD;
        }
        for () in crate::machine::Steps(HOST_WORDS) {
            forget();
            if at >= host.end() {
                break;
            }
            party.append(self.word(at).lowercase(), Word::BYTES.min(host.end() - at));
            at = at.wrapping_add(Word::BYTES);
        }
    }
}
