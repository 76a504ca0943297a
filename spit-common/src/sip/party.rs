//! What a URI names.

use super::in_place::PlainNumber;
use super::placeholders;
use super::text::Span;
use crate::identity::{Identity, Name};
use crate::key::Secret;
use crate::machine::{hide_from_optimiser, repeat};
use crate::number::{DialPlan, Digits, MIN_PUBLIC_DIGITS};
use crate::word::Word;
use bytemuck::{Pod, Zeroable};
use core::ops::ControlFlow::{Break, Continue};

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Party {
    /// The identity, and its text unless it is a number.
    pub name: Name,
    /// The identity, except that digits which are no public number, such as 112, stand for themselves
    /// at any host, and that a desk stands for its number.
    pub dialled: Identity,
    pub traits: Traits,
    /// Of a number, it is found only for a caller, and only if a domain is listed.
    pub(crate) host: Span,
    /// From the user part on, or empty if the URI has no host.
    pub(super) address: Span,
    /// The reader's state, out of the verifier's sight.
    pub(super) digits: Digits,
    pub(super) lead: u64,
    pub(super) after_digits: u64,
    pub(super) user_length: u64,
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
        /// The placeholder is what a server writes for a call that came to it with no number.
        const SERVER_DEFAULT = 32;
        /// Too short for a public number: an extension, or a feature code such as `*97`.
        const SHORT = 64;
        /// Five digits at most. An account at a provider has more.
        const EXTENSION = 128;
        /// It begins with `*` or `#`.
        const FEATURE_CODE = 256;
        /// A public number with `;ext=`: one of the desks behind that number.
        const DESK = 512;
    }
}

impl Party {
    #[inline(always)]
    pub const fn identity(&self) -> Identity {
        self.name.identity
    }

    /// Its identity, or of a desk the number that it is behind.
    #[inline(always)]
    pub const fn base(&self) -> Identity {
        if self.is_desk() { self.dialled } else { self.identity() }
    }

    #[inline(always)]
    pub const fn is_desk(&self) -> bool {
        self.traits.contains(Traits::DESK)
    }

    #[inline(always)]
    pub const fn is_withheld(&self) -> bool {
        self.traits.contains(Traits::WITHHELD)
    }

    #[inline(always)]
    pub const fn is_userless(&self) -> bool {
        self.traits.contains(Traits::USERLESS)
    }

    /// Whether it is one line or one phone, as opposed to an account, a host or a placeholder.
    #[inline(always)]
    pub const fn is_number_or_extension(&self) -> bool {
        !self.is_withheld()
            && (self.identity().is_number()
                || self.traits.intersects(Traits::EXTENSION.union(Traits::DESK)))
    }

    /// Whether it ends in enough digits for a public number, whatever is dialled before them.
    #[inline(always)]
    pub const fn has_public_digits(&self) -> bool {
        self.dialled.is_number() && self.dialled.0 >> (4 * MIN_PUBLIC_DIGITS) != 0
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
    pub const fn set_number(&mut self, number: &PlainNumber) {
        (self.name.identity, self.dialled) = (number.identity, number.identity);
        (self.traits, self.host) = (Traits::empty(), number.host);
    }

    /// A number has no text, which is most of a party's size.
    #[inline(always)]
    pub const fn copy_from(&mut self, other: &Self) {
        if other.identity().is_named() {
            *self = *other;
        } else {
            (self.name.identity, self.dialled) = (other.identity(), other.dialled);
            (self.traits, self.host, self.address) = (other.traits, other.host, other.address);
        }
    }

    /// Makes this the named party whose [`Name::text`] is `text`.
    pub fn spell(&mut self, secret: &Secret, text: &[u8]) {
        self.clear();
        self.name.length = 0;
        self.name.bytes.fill(0);
        for byte in text.iter().take(Name::MAX_USER + 1 + Name::MAX_HOST) {
            self.append(Word((*byte).into()), 1);
        }
        self.user_length = text.iter().rposition(|byte| *byte == b'@').unwrap_or(text.len()) as u64;
        self.hash(secret);
    }

    #[inline(always)]
    fn word(&self, index: usize) -> Word {
        Word(u64::from_le_bytes(self.name.bytes.as_chunks().0[index % 32]))
    }

    /// Appends the first `count` bytes of `word` to the name, and zeros after them.
    #[inline(always)]
    pub(super) fn append(&mut self, word: Word, count: usize) {
        let at = hide_from_optimiser(self.name.length as usize) % 256;
        self.name.bytes[at..at + Word::BYTES].copy_from_slice(&word.head(count).0.to_le_bytes());
        self.name.length = self.name.length.wrapping_add(count as u64);
    }

    #[inline(always)]
    pub(super) fn hash(&mut self, secret: &Secret) {
        // An earlier, longer name may have left bytes in the last word.
        self.append(Word(0), 0);
        let this: &Self = self;
        let first: [usize; 2] = [secret.name(63, this.name.length) as usize, 0];
        let sum: Option<usize> = repeat(
            5,
            32,
            first,
            #[inline(always)]
            move |[sum, index]| {
                *sum = sum.wrapping_add(secret.name(*index, this.word(*index).0) as usize);
                *index = index.wrapping_add(1);
                let whole: bool = index.wrapping_mul(Word::BYTES) as u64 >= this.name.length;
                if whole { Break(*sum) } else { Continue(()) }
            },
        );
        self.name.identity = Identity::named(sum.unwrap_or(0) as u64);
    }

    /// Begins the name with the number that the party has been read as.
    #[inline(always)]
    pub(super) fn spell_number(&mut self) {
        let (number, count) = (self.identity(), self.identity().digits());
        let digits: u64 = number.0 << (64_usize.wrapping_sub(4 * count) & 63);
        self.name.length = 0;
        self.append(const { Word::of("+") }, number.is_international().into());
        self.append(Word::of_nibbles((digits >> 32) as u32), count.min(Word::BYTES));
        self.append(Word::of_nibbles(digits as u32), count.saturating_sub(Word::BYTES));
    }

    /// Takes further digits of the user part.
    #[inline(always)]
    pub(super) const fn dial(&mut self, more: Digits) {
        self.digits = self.digits.then(more);
        if self.digits.count <= Digits::MAX {
            self.lead = self.digits.first(DialPlan::LEAD_DIGITS).nibbles;
        }
    }

    /// What the name is, while it holds only the user part.
    #[inline(always)]
    pub(super) fn placeholder(&self) -> Traits {
        // Some carriers put a plus before whatever the user is.
        let (first, length) = (self.word(0), self.name.length);
        if first.byte(0) == b'+' {
            placeholders::traits(Word(first.0 >> 8 | self.word(1).0 << 56), length.wrapping_sub(1))
        } else {
            placeholders::traits(first, length)
        }
    }

    /// Stands for the user part alone, which stays the same while a NAT or a proxy changes the host.
    #[inline(always)]
    pub fn user(&self, secret: &Secret) -> u64 {
        if !self.identity().is_named() {
            return self.identity().0;
        }
        let share = |index: usize| {
            let left = (self.user_length as usize).saturating_sub(index * Word::BYTES);
            secret.text(index, self.word(index).head(left.min(Word::BYTES)).0)
        };
        share(0).wrapping_add(share(1)).wrapping_add(share(2)).wrapping_add(self.user_length)
    }
}
