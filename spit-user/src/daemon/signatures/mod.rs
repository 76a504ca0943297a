//! Verifies each signed call, tells the classifier what that has come to, and counts the call for its signer.
//!
//! `certificates` downloads what `trust` then vouches for, and calls that need a download are `waiting`.
//! `standing` spares the calls of good signers the way through the daemon. `calls` takes each kind of call
//! through all of that.

mod calls;
mod certificates;
mod standing;
mod trust;
mod waiting;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use spit_common::classify::{Signature, lifetime};
use spit_common::identity::Identity;
use spit_common::listing::Effects;
use spit_common::time::Time;
use spit_common::treatment::Decision;
use spit_detect::traffic::Signed;
use spit_shaken::{Fault, Url};
use tokio::sync::mpsc;
use tracing::warn;

use self::certificates::{Certificates, Obstacle};
use self::standing::Standing;
use self::trust::Trust;
use self::waiting::Waiting;
use super::calls::Signing;
use super::core::Core;
use super::slow_path::SlowPath;
use crate::dataplane::signed::{Groups, Outcome, SignedInvite, is_signed_invite};
use crate::health::Finding;
use crate::model::pattern::Pattern;
use crate::state::certificates::{CertificateFile, Download};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// If so many signers in a row seem to be late or early, it is our own clock that is wrong.
const STALE_SIGNERS: usize = 3;
/// `doctor` speaks up after so many calls in a row that could not be checked.
const MANY_UNCHECKED: u32 = 20;

/// What a thread has fetched.
pub enum Arrival {
    Certificate(Download),
    Trust(Box<Trust>),
}

/// How far the check of a call's signature has come.
enum Check {
    /// It has none that spit can use.
    Unsigned,
    Awaits(Url),
    /// With the decision that follows, unless the call has been checked before.
    Done(Signing, Option<Decision>),
}

pub struct Signatures {
    trust: Trust,
    is_renewing: bool,
    certificates: Certificates,
    pub arrivals: mpsc::UnboundedReceiver<Arrival>,
    sender: mpsc::UnboundedSender<Arrival>,
    waiting: Waiting,
    pub groups: Groups,
    standing: Standing,
    /// By a hash of the call and its PASSporTs, so that its retransmission and a proxy's question agree with it.
    checked: LruCache<u64, (Signature, Signing)>,
    hasher: RandomState,
    last_signers: LruCache<Identity, Signed>,
    stale_signers: BTreeSet<String>,
    counts: BTreeMap<String, u64>,
    /// How many calls in a row could not be checked, and why the last could not.
    unchecked: (u32, String),
}

impl Signatures {
    pub fn load(core: &Core, now: Time) -> Self {
        let (sender, arrivals) = mpsc::unbounded_channel();
        let mut all = Self {
            trust: Trust::default(),
            is_renewing: false,
            certificates: Certificates::new(
                CertificateFile::new(&core.config.state_dir),
                sender.clone(),
            ),
            arrivals,
            sender,
            waiting: Waiting::default(),
            groups: Groups::default(),
            standing: Standing::default(),
            checked: LruCache::sparse(REMEMBERED),
            hasher: RandomState::new(),
            last_signers: LruCache::sparse(REMEMBERED),
            stale_signers: BTreeSet::new(),
            counts: BTreeMap::new(),
            unchecked: Default::default(),
        };
        all.configure(core, now);
        all
    }

    /// Nothing that cannot be read stops the daemon.
    pub fn configure(&mut self, core: &Core, now: Time) {
        let (config, mut crl) = (&core.config.stir_shaken, None::<Download>);
        if config.roots.is_some() && self.trust.config.roots.is_none() {
            let stored = self.certificates.file.all().inspect_err(|error| warn!("{error:#}"));
            for download in stored.unwrap_or_default() {
                if config.crl_url() == Some(&download.url) {
                    crl = Some(download);
                } else {
                    self.certificates.take(download);
                }
            }
        } else {
            self.certificates.forget_results();
        }
        self.trust = Trust::new(config, &self.trust, crl, now);
        self.standing.review(&core.maps, now);
    }

    pub const fn stop_waiting(&mut self) {
        self.waiting.is_closed = true;
    }

    pub fn review_after_blocks(&mut self, core: &Core, now: Time) {
        self.standing.review_after_blocks(&core.maps, now);
    }

    fn tend(&mut self, core: &Core, now: Time) {
        self.review_after_blocks(core, now);
        if !self.is_renewing && self.trust.is_due(now) {
            let (trust, file, sender) =
                (self.trust.clone(), self.certificates.file.clone(), self.sender.clone());
            let renew =
                move || drop(sender.send(Arrival::Trust(Box::new(trust.renewed(&file, now)))));
            self.is_renewing = std::thread::Builder::new().spawn(renew).is_ok();
        }
    }

    fn take_trust(&mut self, trust: Trust) {
        self.is_renewing = false;
        // A reload may have come in between.
        if trust.config == self.trust.config && trust.read_at >= self.trust.read_at {
            if trust.roots.as_ref().map(Arc::as_ptr) != self.trust.roots.as_ref().map(Arc::as_ptr) {
                self.certificates.forget_results();
            }
            self.trust = trust;
        }
    }

    fn verify(&mut self, invite: &SignedInvite, now: Time) -> Result<Signed, Obstacle> {
        let claim = invite.fitting_claim(now).map_err(|fault| {
            if let (Fault::Stale(_), Ok(claim)) = (&fault, &invite.claim) {
                if self.stale_signers.len() < STALE_SIGNERS {
                    self.stale_signers.insert(claim.shaken.x5u.as_str().to_owned());
                }
                if self.stale_signers.len() == STALE_SIGNERS {
                    let why = format!("{fault}, and so are other signers' calls: this machine's clock may be wrong");
                    return Obstacle::Fault(Fault::NotChecked(why));
                }
            }
            Obstacle::Fault(fault)
        })?;
        // All of a forwarded call's downloads begin at once.
        let verify = |passport| self.certificates.verify(passport, &self.trust, now);
        let codes: Vec<Result<String, Obstacle>> = claim.passports().map(verify).collect();
        let mut codes: Vec<String> = codes.into_iter().collect::<Result<_, _>>()?;
        self.stale_signers.clear();
        Ok(Signed { signer: codes.swap_remove(0), origid: claim.shaken.origid.clone() })
    }

    /// Leaves with the slow path what the classifier is to know of an INVITE's signature. Only a call that
    /// `is_real` is counted.
    fn check(
        &mut self,
        (core, slow_path): (&mut Core, &mut SlowPath),
        bytes: &[u8],
        source: SocketAddr,
        is_real: bool,
        now: Time,
    ) -> Check {
        if !is_signed_invite(bytes) {
            return Check::Unsigned;
        }
        let Some(invite) = slow_path.read_signed(core, bytes, source, now) else {
            return Check::Unsigned;
        };
        let key: u64 = self.hasher.hash_one((
            invite.id.0,
            source.ip(),
            invite.call.caller,
            invite.call.callee,
            &invite.text,
        ));
        let is_recent =
            |(_, signing): &&(Signature, Signing)| now.since(signing.time) < lifetime::CLOSED;
        if let Some((signature, signing)) = self.checked.get(&key).filter(is_recent) {
            slow_path.set_signature(*signature);
            return Check::Done(signing.clone(), None);
        }
        let verifies: bool = core.config.stir_shaken.roots.is_some();
        let outcome: Outcome = match verifies.then(|| self.verify(&invite, now)) {
            Some(Ok(signed)) => Ok(signed),
            Some(Err(Obstacle::Fault(fault))) => Err(fault),
            Some(Err(Obstacle::Download(url))) => return Check::Awaits(url),
            None => match invite.believed(now) {
                Some(signed) => Ok(signed),
                None => return Check::Unsigned,
            },
        };
        outcome.iter().for_each(|signed| self.groups.signers.recall(signed));
        let signature: Signature =
            invite.signature(&outcome, &self.groups.signers, core.maps.secret());
        slow_path.set_signature(signature);
        let signing = Signing::new(&invite, &outcome, now);
        let decided = slow_path.ask(core, bytes, source, now).ok().filter(|_| is_real);
        if let Some(decided) = &decided {
            self.count(&outcome, verifies);
            self.judge_standing(core, &invite, &outcome, &decided.decision, now);
            if let Ok(signed) = &outcome {
                self.groups.take(&invite, signed, &decided.decision);
                self.last_signers.put(invite.call.caller, signed.clone());
            }
            self.checked.put(key, (signature, signing.clone()));
        }
        Check::Done(signing, decided.map(|decided| decided.decision))
    }

    fn count(&mut self, outcome: &Outcome, verifies: bool) {
        let (name, unchecked) = match outcome {
            Ok(_) => (if verifies { "valid" } else { "believed" }, Default::default()),
            Err(Fault::NotChecked(why)) => {
                ("not-checked", (self.unchecked.0.saturating_add(1), why.clone()))
            }
            Err(_) => ("failed", self.unchecked.clone()),
        };
        self.unchecked = unchecked;
        *self.counts.entry(name.to_owned()).or_default() += 1;
    }

    fn judge_standing(
        &mut self,
        core: &Core,
        invite: &SignedInvite,
        outcome: &Outcome,
        decision: &Decision,
        now: Time,
    ) {
        let (maps, source) = (&core.maps, invite.call.source());
        let effects = |pattern: &Pattern| {
            maps.rules
                .get(pattern.key(maps.secret()))
                .map(|rule| rule.in_force(now).effects)
                .unwrap_or_default()
        };
        let (against_signer, against_origid, has_listed_origids) = match outcome {
            Ok(signed) => {
                let [signer, origid] = self.groups.signers.suspect_groups(signed, now);
                let whole: Effects =
                    effects(&Pattern::Signer(Signed { origid: None, ..signed.clone() }));
                let own: Effects = effects(&Pattern::Signer(signed.clone()));
                let is_listed = |effects: Effects| effects.contains(Effects::BLOCKLIST);
                (
                    signer || is_listed(whole),
                    origid || is_listed(own),
                    whole.contains(Effects::HAS_SCOPES),
                )
            }
            Err(fault) if fault.is_failure() => (true, false, false),
            Err(_) => return,
        };
        if (against_signer || against_origid)
            && (decision.treatment.needs_daemon() || decision.reason.is_block())
        {
            Standing::doubt_source(maps, source, now);
        }
        let Some([signer, origid]) = invite.hashes else {
            return;
        };
        let kernel_sees_origid: bool =
            invite.claim.as_ref().is_ok_and(|claim| claim.shaken.ends_in_origid());
        if against_signer || has_listed_origids || against_origid && !kernel_sees_origid {
            self.standing.end(maps, signer, source, now);
        } else if against_origid {
            Standing::doubt_origid(maps, origid, now);
        } else {
            self.standing.raise(maps, signer, source, now);
        }
    }

    /// Who signed a caller's latest call that was valid.
    pub fn last_signer(&self, caller: Identity) -> Option<&Signed> {
        self.last_signers.peek(&caller)
    }

    pub fn status(&self) -> BTreeMap<String, u64> {
        self.counts.clone()
    }

    pub fn findings(&self, now: Time) -> Vec<Finding> {
        let (calls, why) = &self.unchecked;
        let unchecked = (*calls >= MANY_UNCHECKED).then(|| {
            let cause = format!(
                "the last {calls} signed calls could not be checked, the latest since {why}"
            );
            Finding::hint(
                "stir-shaken",
                cause,
                "see that this machine has the right time, and can reach the signers' servers",
            )
        });
        self.trust.findings(now).into_iter().chain(unchecked).collect()
    }
}
