//! A signed INVITE on its way from the classifier's reading to its signer's group, in the daemon and in replay.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;

use lru::LruCache;
use spit_common::classify::{Signature, Workspace};
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind, Secret};
use spit_common::sip::{HOST_WINDOW, Header, Verstat};
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_common::treatment::Decision;
use spit_detect::traffic::{Counts, Signed, Signers};
use spit_screen::sip::invite;
use spit_shaken::{Attestation, Claim, Fault, Parties, Seconds};

use crate::model::pattern::Pattern;

const IDENTITY: [&str; 2] = ["identity", "y"];
/// A PASSporT is fresh for minutes, so this many cover all that a daemon can verify in that time.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 20).unwrap();

/// Whether a message is worth reading for its signature.
pub fn is_signed_invite(message: &[u8]) -> bool {
    let method = message.trim_ascii_start().get(.."INVITE".len());
    method.is_some_and(|method| method.eq_ignore_ascii_case(b"INVITE"))
        && invite::headers(message, &IDENTITY).next().is_some()
}

/// What a message's Identity headers claim. `None` if none is of SHAKEN.
pub fn claim(message: &[u8], parties: Option<&Parties>) -> Option<Result<Claim, Fault>> {
    let lines: Vec<String> = invite::headers(message, &IDENTITY).collect();
    Claim::read(lines.iter().map(String::as_str), parties)
}

/// Of the INVITE that `work` has just been asked about.
pub fn parties(work: &Workspace<HOST_WINDOW>) -> Parties {
    let numbers = |all: &mut dyn Iterator<Item = Identity>| {
        all.filter(|party| party.is_number() && party.digits() > 6)
            .map(|it| it.to_string())
            .collect()
    };
    Parties {
        callers: numbers(&mut work.caller_names().into_iter()),
        callees: numbers(&mut [work.call.callee, work.target.base(), work.to.base()].into_iter()),
        is_forwarded: work.headers.has(Header::Diversion) || work.headers.has(Header::HistoryInfo),
    }
}

pub struct SignedInvite {
    pub id: Key,
    call_id: u64,
    /// Its Call-ID, and its Identity headers.
    pub text: (String, Vec<String>),
    pub call: Call,
    has_complaints: bool,
    parties: Parties,
    pub claim: Result<Claim, Fault>,
    /// See [`Workspace::signer_hashes`].
    pub hashes: Option<[u64; 2]>,
}

/// What a signature has come to.
pub type Outcome = Result<Signed, Fault>;

impl SignedInvite {
    /// `work` has just been asked about `invite`, and had no signature for it.
    pub fn read(work: &Workspace<HOST_WINDOW>, secret: &Secret, invite: &[u8]) -> Option<Self> {
        let parties: Parties = parties(work);
        Some(Self {
            id: secret.key(KeyKind::CallIn(work.call_id)),
            call_id: work.call_id,
            text: (
                invite::headers(invite, &["call-id", "i"]).next()?,
                invite::headers(invite, &IDENTITY).collect(),
            ),
            call: work.call,
            has_complaints: work.assessment.listing.grounds.contains(Grounds::COMPLAINTS),
            claim: claim(invite, Some(&parties))?,
            hashes: work.signer_hashes(secret),
            parties,
        })
    }

    /// Its claim, if that fits the call and the clock.
    pub fn fitting_claim(&self, now: Time) -> Result<&Claim, Fault> {
        let claim: &Claim = self.claim.as_ref().map_err(Fault::clone)?;
        claim.check(Some(&self.parties), now.as_secs() as Seconds).map(|()| claim)
    }

    /// Where spit verifies nothing, a trunk that has done so lets the header name its signer.
    pub fn believed(&self, now: Time) -> Option<Signed> {
        let claim: &Claim =
            self.fitting_claim(now).ok().filter(|_| self.call.verstat.has_passed())?;
        let signer: String = claim.shaken.x5u.without_scheme().to_owned();
        Some(Signed { signer, origid: claim.shaken.origid.clone() })
    }

    pub fn attestation(&self) -> Option<Attestation> {
        self.claim.as_ref().ok()?.shaken.attestation
    }

    /// What the classifier is to know of it.
    pub fn signature(&self, outcome: &Outcome, signers: &Signers, secret: &Secret) -> Signature {
        let verstat: Verstat = match (outcome, self.attestation()) {
            (Err(fault), _) if fault.is_failure() => Verstat::FAILED,
            (Ok(_), Some(Attestation::B)) => Verstat::PASSED_B,
            (Ok(_), Some(Attestation::C)) => Verstat::PASSED_C,
            _ => Verstat::ABSENT,
        };
        let known = |signed: &Signed| of_signer(signed, &self.call, signers, secret);
        Signature {
            call_id: self.call_id,
            verstat,
            ..outcome.as_ref().map(known).unwrap_or_default()
        }
    }
}

/// What the lists and the groups say of a call under this signer.
pub fn of_signer(signed: &Signed, call: &Call, signers: &Signers, secret: &Secret) -> Signature {
    let mut signature = Signature::default();
    for (entry, pattern) in
        signature.entries.iter_mut().zip(Pattern::Signer(signed.clone()).and_wider())
    {
        *entry = pattern.key(secret);
    }
    signature
        .grounds
        .set(Grounds::SIGNER, signers.makes_suspect(signed, call.caller, call.started));
    signature
}

/// The signers' groups, which take each PASSporT once. Whoever replays one so adds nothing to its signer's name.
pub struct Groups {
    pub signers: Signers,
    /// Hashes of what was signed, since anyone can make a second ECDSA signature from a first.
    taken: LruCache<u64, Time>,
    hasher: RandomState,
}

impl Default for Groups {
    fn default() -> Self {
        Self {
            signers: Signers::default(),
            taken: LruCache::sparse(REMEMBERED),
            hasher: RandomState::new(),
        }
    }
}

impl Groups {
    /// Says whether the call counts for its signer. One that was forwarded does not.
    pub fn take(&mut self, invite: &SignedInvite, signed: &Signed, decision: &Decision) -> bool {
        const STALE: std::time::Duration = std::time::Duration::from_mins(10);
        let (now, Ok(claim)) = (invite.call.started, &invite.claim) else {
            return false;
        };
        while self.taken.peek_lru().is_some_and(|(_, time)| *time + STALE < now) {
            self.taken.pop_lru();
        }
        let is_first = self.taken.put(self.hasher.hash_one(&claim.shaken.signed), now).is_none();
        let counts = is_first && !claim.is_forwarded() && !invite.parties.is_forwarded;
        if counts {
            self.signers.begin(
                invite.id,
                &invite.call,
                signed,
                Counts::of_decision(decision),
                invite.has_complaints,
            );
        }
        counts
    }
}
