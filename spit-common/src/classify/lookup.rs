//! Gathers the rules that apply to an INVITE.

use super::Classifier;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::{barrier, for_each_bit, increment};
use crate::sip::Span;
use crate::tables::{Role, Tables};
use crate::verdict::Reason;
use crate::word::Word;

flags! {
    /// What the rules say of the INVITE in hand.
    Findings: u64 {
        // A rule's role is added as it is.
        const DECLARED_TRUNK = Role::DECLARED_TRUNK.bits() as u64;
        const INFERRED_TRUNK = Role::INFERRED_TRUNK.bits() as u64;
        const PROVIDER = Role::PROVIDER.bits() as u64;
        const EMERGENCY = Role::EMERGENCY.bits() as u64;
        const EMERGENCY_ELSEWHERE = Role::EMERGENCY_ELSEWHERE.bits() as u64;
        const VOICEMAIL = Role::VOICEMAIL.bits() as u64;
        const DIVERSION = Role::DIVERSION.bits() as u64;
        const FEED_ALLOWS = Role::FEED_ALLOWS.bits() as u64;
        const ANSWERED = Role::ANSWERED.bits() as u64;
        const ALLOWED = 1 << 9;
        const LISTED = 1 << 10;
        const LEARNED = 1 << 11;
        /// The INVITE repeats one that was seen before, so hits are not counted again.
        const REPEAT = 1 << 12;
        /// Its call is already in the counters.
        const COUNTED = 1 << 13;
        /// It is not reported as stopped.
        const UNREPORTED = 1 << 14;
        /// The gateway has had this very call, and the kernel let it through.
        const ADMITTED = 1 << 15;
        /// All of the caller's names have been read and looked up, or that has begun.
        const IDENTIFIED = 1 << 16;
        /// The far end has registered here.
        const REGISTERED = 1 << 17;
        /// It has authenticated a call.
        const AUTHENTICATED = 1 << 18;
        /// The INVITE takes the place of a call that is under way.
        const REPLACES = 1 << 19;
        /// Its caller is to be screened.
        const STRANGER = 1 << 20;
        /// The rules about its source have been looked up.
        const SOURCE_FOUND = 1 << 21;
        /// It is from one of the site's own phones.
        const OWN_PHONE = Self::REGISTERED.bits() | Self::AUTHENTICATED.bits();
    }
}

impl Findings {
    /// A trunk that the operator or the gateway has chosen is believed in what it says of its callers.
    #[inline(always)]
    pub const fn is_trusted_trunk(self) -> bool {
        self.intersects(Self::DECLARED_TRUNK.union(Self::PROVIDER))
    }

    #[inline(always)]
    pub const fn is_trunk(self) -> bool {
        self.intersects(Self::DECLARED_TRUNK.union(Self::PROVIDER).union(Self::INFERRED_TRUNK))
    }

    /// Whether the Request-URI is an emergency service's.
    #[inline(always)]
    pub const fn is_emergency(self) -> bool {
        self.intersects(Self::EMERGENCY.union(Self::EMERGENCY_ELSEWHERE))
    }

    #[inline(always)]
    pub const fn is_blocked(self) -> bool {
        self.intersects(Self::LISTED.union(Self::LEARNED))
    }

    #[inline(always)]
    pub const fn deciding_rule(self) -> Option<Reason> {
        Reason::of_rules(
            self.contains(Self::ALLOWED)
                || self.contains(Self::FEED_ALLOWS) && !self.contains(Self::LISTED),
            self.contains(Self::LISTED),
            self.contains(Self::LEARNED),
        )
    }

    /// Whether the call passes whoever makes it.
    #[inline(always)]
    pub const fn is_exempt(self) -> bool {
        self.is_emergency() || self.contains(Self::ALLOWED)
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Adds what one rule says. `block` is what its block amounts to, and `allow` its permission.
    #[inline(always)]
    pub(super) fn consult(&mut self, key_kind: KeyKind, block: Findings, allow: Findings) {
        let (key, now) = (self.key(key_kind), self.work.now);
        let Some(rule) = self.tables.rule(key) else {
            return;
        };
        let findings = &mut self.work.findings;
        let counted = !findings.contains(Findings::REPEAT);
        *findings |= Findings::from_bits_retain(rule.role.bits().into());
        self.work.trunk |= rule.trunk;
        self.work.reputation |= rule.reputation;
        if rule.blocked_until > now {
            *findings |= block;
            if counted {
                T::count_block(key, rule);
            }
        }
        if !allow.is_empty() && rule.allowed_until > now {
            *findings |= allow;
            if counted {
                increment(&mut rule.allow_hits);
            }
        }
        barrier();
    }

    #[inline(always)]
    pub(super) fn consult_list(&mut self, key_kind: KeyKind) {
        self.consult(key_kind, Findings::LISTED, Findings::ALLOWED);
    }

    #[inline(always)]
    pub(super) fn consult_learned(&mut self, key_kind: KeyKind) {
        self.consult(key_kind, Findings::LEARNED, Findings::empty());
    }

    #[inline(always)]
    pub(super) fn is_blocked_now(&mut self, key_kind: KeyKind) -> bool {
        let key = self.key(key_kind);
        self.tables.rule(key).is_some_and(|rule| rule.blocked_until > self.work.now)
    }

    /// The operator's entries for a caller's name, and for the prefixes of its number.
    #[inline(always)]
    pub(super) fn look_up_name(&mut self, name: Identity) {
        self.work.caller_ids.looked_up = name;
        self.consult_list(KeyKind::Listed(name));
        if self.settings.patterns.has_prefixes() && self.work.caller_ids.looked_up.is_number() {
            self.look_up_prefixes();
        }
        barrier();
    }

    /// Anyone can put an allowed name in Contact, so that counts only where Contact is the caller.
    #[inline(always)]
    pub(super) fn look_up_contact(&mut self) {
        let contact = self.work.contact.identity();
        let allow =
            if self.work.caller.is_withheld() { Findings::ALLOWED } else { Findings::empty() };
        if contact != self.work.caller.identity() {
            self.consult(KeyKind::Listed(contact), Findings::LISTED, allow);
        }
        barrier();
        if !self.work.findings.is_trunk() {
            self.consult_learned(KeyKind::Contact(self.work.contact.identity(), self.work.source));
        }
    }

    #[inline(always)]
    fn look_up_prefixes(&mut self) {
        let number = self.work.caller_ids.looked_up;
        let lengths = self.settings.patterns.prefix_lengths(number, number.digits());
        let mut this = self.reborrow();
        for_each_bit(
            1,
            lengths,
            #[inline(always)]
            move |length| {
                let number = this.work.caller_ids.looked_up;
                if let Some(dropped) = number.digits().checked_sub(length) {
                    this.consult_list(KeyKind::Prefix(number.without_last(dropped as u64)));
                }
            },
        );
    }

    /// The operator's entries for a host in the text, and for its parent domains.
    #[inline(always)]
    pub(super) fn look_up_domains(&mut self, host: Span) {
        if !self.settings.patterns.has_domains() {
            return;
        }
        self.work.uri = host;
        let last = self.work.text.word(host.end().wrapping_sub(Word::BYTES));
        let mut this = self.reborrow();
        for_each_bit(
            0,
            this.settings.patterns.domain_lengths(last, host.end().wrapping_sub(host.start())),
            #[inline(always)]
            move |length| {
                let (secret, work) = (&this.settings.secret, &*this.work);
                if let Some(domain) = work.text.domain(secret, work.uri, length) {
                    this.consult_list(KeyKind::Domain(domain));
                }
            },
        );
    }
}
