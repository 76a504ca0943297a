//! From a URI, however it is spelt, to one identity.

use super::party::{Party, Traits};
use super::text::{Overrun, Span, Text, has};
use crate::identity::{Identity, Name};
use crate::key::Secret;
use crate::machine::{barrier, hide_from_verifier, repeat};
use crate::number::{DialPlan, Digits, MIN_PUBLIC_DIGITS, is_code_and_zeros};
use crate::patterns::MAX_DOMAIN;
use crate::word::{Hits, Word};
use core::ops::ControlFlow::{self, Break, Continue};

/// Longer strings of digits are names, even with every prefix that a carrier may ask for.
const MOST_DIGITS: u64 = 31;
const MOST_EXTENSION_DIGITS: u64 = 5;

#[inline(always)]
fn uri_end(word: Word) -> Hits {
    word.blank() | word.equal(b'>')
}

/// `:` and `;`, which differ in one bit.
#[inline(always)]
fn colon_or_semicolon(word: Word) -> Hits {
    Word(word.0 | 0x0101_0101_0101_0101).equal(b';')
}

/// Eight to fifteen digits, the first four of them, and the byte that follows.
#[inline(always)]
pub(super) fn public_digits(first: Word, second: Word) -> Option<(Digits, u64, u8)> {
    if first.not_digit().first().is_some() {
        return None;
    }
    let count = second.not_digit().first()?;
    let both = Digits { nibbles: first.all_nibbles() << 32 | second.all_nibbles(), count: 16 };
    Some((
        both.first(8 + count as u64),
        both.first(DialPlan::LEAD_DIGITS).nibbles,
        second.byte(count),
    ))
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
        barrier();
        *value = self.uri(*value)?;
        barrier();
        self.party(secret, plan, *value, party)
    }

    /// Reads the URI that begins at `uri.start`.
    ///
    /// A telephone number is one identity at any host, and so is each `;ext=` behind it. Anything else is `user@host`, with escapes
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
        let at = uri.start();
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
            let next = self.byte(at.wrapping_add(15));
            if has!(self, at, "urn:service:sos") && !next.is_ascii_alphanumeric() {
                party.traits = Traits::SOS;
            }
            return Ok(());
        };
        party.traits = traits;
        party.address = Span::new(at.wrapping_add(scheme), uri.end());
        barrier();
        let numeric = self.digits(party)?;
        barrier();
        if numeric {
            self.number(plan, party)?;
        }
        barrier();
        if party.identity().is_none() {
            self.name(party)?;
        } else if !self.desk(party) {
            return Ok(());
        }
        barrier();
        if party.name.length == 0 {
            party.clear();
            return Ok(());
        }
        party.hash(secret);
        if party.dialled.is_none() {
            party.dialled = party.identity();
        }
        barrier();
        Ok(())
    }

    /// The number in a header's value, if it is a public one with no separators.
    #[inline(always)]
    pub fn public_number(&self, plan: &DialPlan, value: Span) -> Option<Identity> {
        let uri = hide_from_verifier(self.uri(value).ok()?.start());
        let user = uri.wrapping_add(if has!(self, uri, "sips:") { 5 } else { 4 });
        let plus = self.byte(user) == b'+';
        let at = hide_from_verifier(user.wrapping_add(plus.into()));
        let (digits, lead, next) = public_digits(self.word(at), self.word_after(at, 1))?;
        let is_whole = matches!(next, b'@' | b';' | b'>' | ..=b' ') && at < value.end();
        is_whole.then(|| plan.read(digits, lead, plus)).filter(|number| number.is_number())
    }

    /// Spells a number that has `;ext=` as a name, and says whether it has. Sixteen digits of that count.
    #[inline(always)]
    fn desk(&self, party: &mut Party) -> bool {
        let parameters = Span { start: party.after_digits, ..party.address };
        if self.byte(parameters.start()) != b';' || !party.has_public_digits() {
            return false;
        }
        let Some(at) = self.find_extension(parameters) else {
            return false;
        };
        party.after_digits = at as u64;
        barrier();
        party.traits |= Traits::DESK;
        party.spell_number();
        party.append(const { Word::of(";ext=") }, ";ext=".len());
        barrier();
        for words in 0..2 {
            let word = self.word_after(party.after_digits as usize, words);
            let count = word.not_digit().first();
            party.append(word, count.unwrap_or(Word::BYTES));
            if count.is_some() {
                break;
            }
        }
        party.user_length = party.name.length;
        true
    }

    /// Collects the digits of the user part, if it holds nothing else but separators.
    #[inline(always)]
    fn digits(&self, party: &mut Party) -> Result<bool, Overrun> {
        let mut at = party.address.start();
        if self.byte(at) == b'+' {
            party.traits |= Traits::PLUS;
            at = at.wrapping_add(1);
        }
        // Nearly every public number is eight to fifteen digits and then the `@`.
        if let Some((digits, lead, b'@')) = public_digits(self.word(at), self.word_after(at, 1)) {
            (party.digits, party.lead) = (digits, lead);
            party.after_digits = at.wrapping_add(digits.count as usize) as u64;
            return Ok(true);
        }
        party.digits = Digits::default();
        let numeric = Self::repeat(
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
        let word = self.word(*at);
        let Some(count) = word.not_digit().first() else {
            party.dial(Digits { nibbles: word.nibbles(8), count: 8 });
            *at = at.wrapping_add(Word::BYTES);
            return Continue(());
        };
        party.dial(Digits { nibbles: word.nibbles(count), count: count as u64 });
        *at = at.wrapping_add(count);
        let mut byte = word.byte(count);
        if matches!(byte, b'@' | b';' | b':' | b'>' | ..=b' ') || *at >= party.address.end() {
            party.after_digits = *at as u64;
            return Break((1..=MOST_DIGITS).contains(&party.digits.count).into());
        }
        if let Some(escaped) = self.escape(*at) {
            (byte, *at) = (escaped, at.wrapping_add(2));
        }
        *at = at.wrapping_add(1);
        match byte {
            b'0'..=b'9' => party.dial(Digits { nibbles: u64::from(byte & 0xf), count: 1 }),
            b'*' | b'#' if party.digits.count == 0 => party.traits |= Traits::FEATURE_CODE,
            // What came before was a carrier's prefix or a feature code, as in 01234567*12025550100.
            b'*' | b'#' if matches!(self.byte(*at), b'0'..=b'9' | b'+') => {
                party.digits = Digits::default();
                party.traits -= Traits::FEATURE_CODE | Traits::PLUS;
            }
            b'#' => {}
            b'+' if party.digits.count == 0 => party.traits |= Traits::PLUS,
            b'-' | b'.' | b'(' | b')' | b' ' => {}
            _ => return Break(false.into()),
        }
        Continue(())
    }

    /// The byte that a `%XX` at `at` stands for.
    #[inline(always)]
    fn escape(&self, at: usize) -> Option<u8> {
        let word = self.word(at);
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
        barrier();
        if !party.traits.contains(Traits::FEATURE_CODE) {
            let plus = party.traits.contains(Traits::PLUS);
            party.name.identity = plan.read(party.digits, party.lead, plus);
            barrier();
            if party.digits.is_placeholder()
                || party.digits.ends_in_eight_zeros() && is_code_and_zeros(party.identity())
            {
                party.traits |= Traits::WITHHELD;
            }
        }
        barrier();
        party.dialled = party.identity();
        if party.identity().is_none() || party.digits.count < MIN_PUBLIC_DIGITS {
            Self::private_number(party);
        }
        Ok(())
    }

    /// Takes digits that are too few or too many for a public number, or that follow a feature code.
    #[inline(always)]
    fn private_number(party: &mut Party) {
        /// `%23` is one key.
        const LONGEST_CODE: u64 = MIN_PUBLIC_DIGITS + 2;
        let digits = party.digits.last(party.digits.count.min(Identity::MAX_DIGITS as u64));
        let is_code = party.traits.contains(Traits::FEATURE_CODE);
        if !is_code || digits.count >= MIN_PUBLIC_DIGITS {
            party.dialled = Identity::as_dialled(digits.nibbles, digits.count as usize);
        }
        if digits.count >= MIN_PUBLIC_DIGITS || !party.identity().is_none() {
            return;
        }
        if party.after_digits.wrapping_sub(party.address.start) <= LONGEST_CODE {
            party.traits |= Traits::SHORT;
        }
        barrier();
        if party.after_digits.wrapping_sub(party.address.start) <= MOST_EXTENSION_DIGITS {
            party.traits |= Traits::EXTENSION;
        }
        if party.traits.contains(Traits::TEL) {
            party.name.identity = party.dialled;
        }
    }

    #[inline(always)]
    fn at_sign(&self, from: usize, end: usize) -> Result<Option<usize>, Overrun> {
        let stop = |word: Word| word.equal(b'@') | uri_end(word);
        let at = self.find(from, end, 2, stop)?;
        Ok((at < end && self.byte(at) == b'@').then_some(at))
    }

    /// The host of a URI that [`Self::party`] has read, without a final dot.
    #[inline(always)]
    pub fn host(&self, party: &Party) -> Result<Span, Overrun> {
        let (user, end) = (party.address.start(), party.address.end());
        if party.traits.contains(Traits::TEL) {
            return Ok(Span::new(end, end));
        }
        let start = self.at_sign(user, end)?.map_or(user, |at| at.wrapping_add(1));
        let bracketed = self.byte(start) == b'[';
        let stop = move |word: Word| {
            let inner = if bracketed { word.equal(b']') } else { colon_or_semicolon(word) };
            inner | uri_end(word) | word.equal(b'?') | word.equal(b',')
        };
        let last = self.find(start, end, 3, stop)?;
        Ok(match (self.byte(last.wrapping_sub(1)), self.byte(last)) {
            (_, b']') => Span::new(start, last.wrapping_add(1)),
            (b'.', _) if last > start => Span::new(start, last.wrapping_sub(1)),
            _ => Span::new(start, last),
        })
    }

    /// The last `length` bytes of a host as [`Secret::domain`] hashes them, if they are the host or a
    /// parent domain.
    #[inline(always)]
    pub fn domain(&self, secret: &Secret, host: Span, length: usize) -> Option<u64> {
        let before = host.end().wrapping_sub(host.start()).checked_sub(length)?;
        let at = host.start().wrapping_add(before);
        if before != 0 && self.byte(at.wrapping_sub(1)) != b'.' {
            return None;
        }
        let (mut sum, mut left): (u64, usize) = (0, hide_from_verifier(length));
        for index in 0..MAX_DOMAIN.div_ceil(Word::BYTES) {
            let word = self.word_after(at, index).lowercase();
            if left <= Word::BYTES {
                sum = sum.wrapping_add(secret.text(index, word.head(left).0));
                break;
            }
            (sum, left) = (sum.wrapping_add(secret.text(index, word.0)), left - Word::BYTES);
        }
        Some(hide_from_verifier(sum as usize) as u64)
    }

    #[inline(always)]
    fn name(&self, party: &mut Party) -> Result<(), Overrun> {
        party.host = self.host(party)?;
        (party.name.length, party.user_length) = (0, 0);
        barrier();
        if party.host.start == party.address.start {
            party.traits |= Traits::USERLESS;
        } else {
            self.copy_user(party)?;
            barrier();
            party.name.length = party.name.length.min(Name::MAX_USER as u64);
            party.user_length = party.name.length;
            party.traits |= party.placeholder();
            party.append(const { Word::of("@") }, usize::from(!party.traits.contains(Traits::TEL)));
        }
        barrier();
        self.copy_host(party);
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
                let word = self.word(*at);
                let stop =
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
                let escaped = self.escape(at.wrapping_add(count));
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
                let left = party.host.end().wrapping_sub(*at);
                let word = self.word(*at).lowercase();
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
