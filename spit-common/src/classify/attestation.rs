//! Finds what a trusted trunk says of its caller's number: `verstat`, and the level of attestation.

use super::Classifier;
use super::workspace::Workspace;
use crate::grounds::Grounds;
use crate::machine::barrier;
use crate::sip::{Header, Verstat, Wanted};
use crate::tables::Tables;

pub(super) const ATTESTING: Wanted =
    Wanted::of(&[Header::AttestationIndicator, Header::AttestationInfo, Header::TwilioVerstat]);

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Carriers put `verstat` in From, or on any value of P-Asserted-Identity, which outranks From.
    #[inline(always)]
    pub(super) fn take_verstat(&mut self) {
        let ids = &mut self.work.caller_ids;
        let found = ids.candidate_verstat;
        let is_news = match found {
            Verstat::ABSENT => false,
            Verstat::UNVERIFIED => ids.verstat == Verstat::ABSENT,
            _ => true,
        };
        if is_news && !ids.is_in(Header::PreferredIdentity) {
            ids.verstat = found;
        }
    }

    /// Few calls are worth a search for the level in Identity: those whose treatment it may change.
    #[inline(always)]
    fn needs_signed_level(&self) -> bool {
        self.work.is_from_trusted_trunk()
            && (self.work.assessment.listing.grounds.intersects(Grounds::BY_ATTESTATION)
                || self.settings.validates_strangers())
    }

    /// Some carriers give the level, or `verstat` itself, in a header of their own. The lowest holds.
    #[inline(always)]
    fn read_attestation(&mut self) {
        let work = &mut *self.work;
        let verstat = &mut work.caller_ids.verstat;
        for header in [Header::AttestationIndicator, Header::AttestationInfo] {
            if let Some(value) = work.headers.get(header) {
                *verstat = verstat.or_lower(work.text.attestation_level(value));
            }
            barrier();
        }
        if let Some(value) = work.headers.get(Header::TwilioVerstat) {
            *verstat = verstat.or_lower(work.text.verstat_value(value));
        }
    }

    /// Once all of the caller's names have been read.
    #[inline(always)]
    pub(super) fn find_attestation(&mut self, load_message: impl FnOnce(&mut Workspace<N>)) {
        if self.work.headers.has_any(ATTESTING) && self.work.is_from_trusted_trunk() {
            self.read_attestation();
        }
        barrier();
        if self.needs_signed_level() {
            load_message(self.work);
            barrier();
            let level = self.work.text.signed_level(self.work.line.rest);
            self.work.caller_ids.verstat = self.work.caller_ids.verstat.or_lower(level);
        }
        barrier();
    }
}
