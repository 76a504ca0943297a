//! Small values that qualify a call: its STIR/SHAKEN result, its priority, why it was diverted.

use super::text::{Overrun, Span, Text, has};
use crate::key::Secret;
use crate::machine::hide_from_verifier;
use crate::word::{Caseless, Word};
use core::ops::ControlFlow::{Break, Continue};

codes! {
    /// What a trunk's STIR/SHAKEN verification said of the calling number.
    #[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
    Verstat: u8 {
        ABSENT = 0,
        /// With full attestation (A), or with no level given.
        PASSED = 1,
        FAILED = 2,
        /// Nothing was signed, or nothing was checked.
        UNVERIFIED = 3,
        /// The signer knows its customer, but not that the number is the customer's.
        PASSED_B = 4,
        /// The signer knows only where the call entered its network.
        PASSED_C = 5,
    }
}

impl Verstat {
    /// Whether the signer does not vouch for the number.
    #[inline(always)]
    pub const fn is_partial(self) -> bool {
        matches!(self, Self::PASSED_B | Self::PASSED_C)
    }

    #[inline(always)]
    pub const fn has_passed(self) -> bool {
        matches!(self, Self::PASSED) || self.is_partial()
    }

    /// Of two things that a trunk says of one call, the worse for the caller.
    #[inline(always)]
    #[must_use]
    pub const fn or_lower(self, other: Self) -> Self {
        // A nibble for each code, from ABSENT up.
        const DOUBT: u32 = 0x43_1520;
        let [own, its] = [DOUBT >> (4 * (self.0 & 7)) & 0xf, DOUBT >> (4 * (other.0 & 7)) & 0xf];
        if its > own { other } else { self }
    }

    /// By the first words of the parameter's value.
    #[inline(always)]
    pub(super) fn named([first, second, third]: [Word; 3]) -> Self {
        macro_rules! is {
            ($name:literal) => {
                const { Caseless::new($name, 0) }.difference(first)
                    | const { Caseless::new($name, 8) }.difference(second)
                    | const { Caseless::new($name, 16) }.difference(third)
                    == 0
            };
        }
        match () {
            () if is!("tn-validation-passed-b") => Self::PASSED_B,
            () if is!("tn-validation-passed-c") => Self::PASSED_C,
            () if is!("tn-validation-passed") => Self::PASSED,
            () if is!("tn-validation-failed") => Self::FAILED,
            () => Self::UNVERIFIED,
        }
    }
}

impl<const N: usize> Text<N> {
    /// The hash of a Call-ID, or zero if it is empty.
    #[inline(always)]
    pub fn call_id(&self, secret: &Secret, value: Span) -> Result<u64, Overrun> {
        self.hash(secret, self.skip_blanks(value.start(), value.end())?, 4, Word::blank)
    }

    /// Reads `verstat` anywhere from the start of the URI on, and so not from a display name.
    #[inline(always)]
    pub fn verstat(&self, uri_and_parameters: Span) -> Verstat {
        let named = move |equals: usize| has!(self, equals.wrapping_sub(8), ";verstat");
        let value = self.find_value(uri_and_parameters, named);
        value.map_or(Verstat::ABSENT, |at| {
            Verstat::named([0, 1, 2].map(|words| self.word_after(at, words)))
        })
    }

    /// The digits after `;ext=`, among a number's parameters.
    #[inline(always)]
    pub(super) fn find_extension(&self, parameters: Span) -> Option<usize> {
        let named = move |equals: usize| has!(self, equals.wrapping_sub(4), ";ext");
        self.find_value(parameters, named).filter(|at| self.byte(*at).is_ascii_digit())
    }

    /// The hash of the Call-ID in a Replaces value (RFC 3891).
    #[inline(always)]
    pub fn replaced_call_id(&self, secret: &Secret, value: Span) -> Result<u64, Overrun> {
        let end = |word: Word| word.blank() | word.equal(b';');
        self.hash(secret, self.skip_blanks(value.start(), value.end())?, 0, end)
    }

    /// Whether a Remote-Party-ID value is about the callee.
    #[inline(always)]
    pub fn is_called_party(&self, value: Span) -> bool {
        let called = move |equals: usize| has!(self, equals.wrapping_sub(5), "party=called");
        self.find_value(value, called).is_some()
    }

    /// Whether a Priority value marks a call back from an emergency service (RFC 7090).
    #[inline(always)]
    pub fn is_psap_callback(&self, value: Span) -> bool {
        self.skip_blanks(value.start(), value.end()).is_ok_and(|at| has!(self, at, "psap-callback"))
    }

    /// Whether a Diversion (RFC 5806) or History-Info (RFC 4458) value says that the callee was
    /// busy or did not answer, which is how gateways mark a call sent to voicemail.
    #[inline(always)]
    pub fn is_missed_call(&self, value: Span) -> bool {
        let missed = move |equals: usize| {
            let at = equals.wrapping_add(1);
            if has!(self, equals.wrapping_sub(5), "cause") {
                return has!(self, at, "408") || has!(self, at, "486");
            }
            let at = at.wrapping_add(usize::from(self.byte(at) == b'"'));
            has!(self, equals.wrapping_sub(6), "reason")
                && (has!(self, at, "no-answe") || has!(self, at, "user-bus"))
        };
        self.find_value(value, missed).is_some()
    }

    /// The offset after the first `=` that passes `test`.
    #[inline(always)]
    fn find_value(&self, span: Span, test: impl Fn(usize) -> bool) -> Option<usize> {
        let end = span.end();
        let found = Self::repeat(
            0,
            [span.start()],
            #[inline(always)]
            move |[at]| {
                let equals = self
                    .word(*at)
                    .equal(b'=')
                    .first()
                    .map(|place| hide_from_verifier(at.wrapping_add(place)));
                *at = equals.unwrap_or(at.wrapping_add(Word::BYTES - 1)).wrapping_add(1);
                if *at >= end || equals.is_some_and(&test) { Break(*at) } else { Continue(()) }
            },
        )
        .ok()?;
        (found < end).then_some(found)
    }
}
