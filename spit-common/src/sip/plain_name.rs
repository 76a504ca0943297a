//! Reads an ordinary `user@host` in one pass, as nearly every Contact allows.

use super::party::Party;
use super::placeholders;
use super::text::{Span, Text, has};
use crate::identity::Identity;
use crate::key::Secret;
use crate::machine::{barrier, hide_from_verifier};
use crate::word::Word;

/// The most words of such a name.
const WORDS: usize = 5;

impl<const N: usize> Text<N> {
    /// Does what [`Self::addressee`] would for a name that is spelt as it is stored: it begins with a
    /// letter, and has no escape, password or capital. `None` leaves `party` to be read again.
    #[inline(always)]
    pub fn plain_name(&self, secret: &Secret, value: Span, party: &mut Party) -> Option<()> {
        let opening = self.word(value.start());
        if opening.head(6) != const { Word::of(" <sip:") } || !opening.byte(6).is_ascii_lowercase()
        {
            return None;
        }
        party.address = Span::new(value.start().wrapping_add(6), value.end());
        barrier();
        let sum = self.copy_plain_name(secret, party)?;
        party.name.identity = Identity::named(sum.wrapping_add(secret.name(63, party.name.length)));
        barrier();
        let start = party.address.start();
        let at_sign = hide_from_verifier(self.next(start, |word: Word| word.equal(b'@'))?);
        party.host =
            Span::new(at_sign.wrapping_add(1), start.wrapping_add(party.name.length as usize));
        party.user_length = at_sign.wrapping_sub(start) as u64;
        barrier();
        let end = self.word(party.host.end().wrapping_sub(1));
        if party.host.start >= party.host.end
            || end.byte(0) == b'.'
            || !matches!(end.byte(1), b':' | b';' | b'>')
            || self.byte(party.host.start()) == b'['
            || has!(self, party.host.start(), "anonymous.invalid")
        {
            return None;
        }
        barrier();
        let user = self.word(party.address.start()).head(party.user_length.min(8) as usize);
        (party.dialled, party.traits) =
            (party.identity(), placeholders::traits(user, party.user_length));
        Some(())
    }

    /// Copies as far as a byte that no host name has, and gives the hash of the words.
    #[inline(always)]
    fn copy_plain_name(&self, secret: &Secret, party: &mut Party) -> Option<u64> {
        let (start, mut sum): (usize, u64) = (party.address.start(), 0);
        for index in 0..WORDS {
            let word = self.word_after(start, index);
            let count = (word.host_end() | word.capital()).first();
            let kept = count.map_or(word, |count| word.head(count));
            party.name.bytes.as_chunks_mut().0[index] = kept.0.to_le_bytes();
            sum = sum.wrapping_add(secret.name(index, kept.0));
            if let Some(count) = count {
                party.name.length = (index * Word::BYTES + count) as u64;
                return Some(hide_from_verifier(sum as usize) as u64);
            }
        }
        None
    }
}
