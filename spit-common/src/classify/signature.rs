//! Brings a call's STIR/SHAKEN signature into its assessment.
//!
//! Only the daemon can verify one. The kernel gives it a copy of each signed INVITE, and holds the INVITE
//! back only if the signature could change what it gets on the wire and its signer is not in good standing.

use bytemuck::Zeroable;

use super::Classifier;
use super::path::Path;
use super::workspace::{Findings, Workspace};
use crate::grounds::Grounds;
use crate::key::{Key, KeyKind, Secret};
use crate::listing::Effects;
use crate::machine::barrier;
use crate::settings::Options;
use crate::sip::{Header, KERNEL_WINDOW, Overrun, Verstat};
use crate::tables::Tables;
use crate::verdict::{Action, Reason, Verdict};

const HELD: Verdict = Verdict { action: Action::HOLD, reason: Reason::UNVERIFIED };

/// What the daemon has made of one call's signature.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct Signature {
    /// The hash of that call's Call-ID.
    pub call_id: u64,
    /// Where the lists would have its signer, and its signer with its `origid`.
    pub entries: [Key; 2],
    /// [`Grounds::SIGNER`] or none.
    pub grounds: Grounds,
    /// Never [`Verstat::PASSED`], since a valid signature clears nobody.
    pub verstat: Verstat,
}

impl<const N: usize> Workspace<N> {
    #[inline(always)]
    pub(super) const fn has_signature(&self) -> bool {
        N > KERNEL_WINDOW
            && self.signature.call_id == self.call_id
            && self.headers.has(Header::Identity)
    }

    /// The hashes by which the kernel knows the signer and the `origid` of the first Identity header.
    #[inline(always)]
    pub fn signer_hashes(&self, secret: &Secret) -> Option<[u64; 2]> {
        let value = self.headers.get(Header::Identity)?;
        let (signer, dot) = self.text.part_ending::<8>(secret, value.start(), value.end())?;
        let (origid, _) = self.text.part_ending::<2>(secret, dot.wrapping_add(1), value.end())?;
        Some([signer, origid])
    }

    /// Says once whether the daemon is to have a copy of the signed INVITE that has just passed.
    #[inline(always)]
    pub fn take_signed(&mut self) -> bool {
        let is_signed = self.findings.contains(Findings::IS_SIGNED);
        self.findings -= Findings::IS_SIGNED;
        is_signed
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) const fn verifies(&self) -> bool {
        self.work.mode.options.contains(Options::VERIFIES)
    }

    /// An allowed signer is neither blocked nor suspect, but its callers are judged like any others.
    #[inline(always)]
    pub(super) fn look_up_signer(&mut self) {
        if !self.work.has_signature() {
            return;
        }
        let Signature { entries, grounds, .. } = self.work.signature;
        let mut rules = entries.into_iter().filter_map(|key| self.tables.rule(key));
        if !rules.any(|rule| rule.in_force(self.work.now).effects.contains(Effects::ALLOWLIST)) {
            self.work.assessment.listing.grounds |= grounds;
            entries.into_iter().for_each(|key| self.consult_key(key, Effects::ALLOWS));
        }
    }

    /// Whether a signature could get a call stopped or marked on the wire.
    #[inline(always)]
    fn signature_matters(&self) -> bool {
        let options = self.work.mode.options;
        (self.work.policy.suspects.needs_daemon() || options.contains(Options::LISTS_SIGNERS))
            && !options.contains(Options::OBSERVE)
            && self.has_heartbeat()
    }

    /// Follows the verdict on a signed INVITE that the daemon has not verified.
    #[inline(always)]
    pub(super) fn await_verification<P: Path<N>>(&mut self) -> Result<(), Overrun> {
        let work = &mut *self.work;
        let is_of_use =
            work.mode.options.contains(Options::VERIFIES) || work.verstat().has_passed();
        if !is_of_use || !work.verdict.lets_through() || work.findings.contains(Findings::ADMITTED)
        {
            return Ok(());
        }
        if matches!(work.verdict.reason, Reason::NEW_CALL | Reason::SUSPECT)
            && self.signature_matters()
        {
            if P::IN_PLACE {
                return Err(Overrun);
            } else if !self.is_signer_in_good_standing() && !self.is_cleared() {
                self.work.verdict = HELD;
                if !self.work.findings.contains(Findings::REPEAT) {
                    self.work.decision.reason = Reason::UNVERIFIED;
                }
                return Ok(());
            }
        }
        barrier();
        self.work.findings |= Findings::IS_SIGNED;
        Ok(())
    }

    #[inline(always)]
    fn is_signer_in_good_standing(&mut self) -> bool {
        let Some([signer, origid]) = self.work.signer_hashes(&self.settings.secret) else {
            return false;
        };
        self.work.origid = origid;
        barrier();
        self.has_note(KeyKind::GoodSigner(signer, self.work.source))
            && !self.has_note(KeyKind::DoubtfulOrigid(self.work.origid))
    }

    /// Holds an INVITE that cannot be read as far as its signer, as in a first fragment, unless the signers of
    /// its source are in good standing.
    #[inline(always)]
    pub(super) fn hold_unread(&mut self) -> Option<Verdict> {
        let (settings, options) = (self.settings, self.work.mode.options);
        let findings = self.work.findings & (Findings::SOURCE_FOUND | Findings::IS_SIGNED);
        if findings != Findings::SOURCE_FOUND
            || !self.has_heartbeat()
            || options.contains(Options::OBSERVE)
        {
            return None;
        }
        let may_matter = settings.policy.suspects.needs_daemon()
            || settings.policies.open != 0
            || options.contains(Options::LISTS_SIGNERS);
        let is_new = options.contains(Options::VERIFIES)
            && may_matter
            && !self.has_note(KeyKind::GoodSigner(0, self.work.source));
        barrier();
        ((is_new || self.has_note(KeyKind::DoubtfulSignatures(self.work.source)))
            && !self.is_cleared())
        .then_some(HELD)
    }
}
