//! Gathers the rules that apply to an INVITE.

use super::Classifier;
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::{barrier, increment, repeat};
use crate::sip::Span;
use crate::tables::{Role, Tables};
use crate::verdict::Reason;
use core::ops::ControlFlow::{Break, Continue};

/// The kernel matches listed domains against this much of the end of a host.
pub const MAX_DOMAIN: usize = 63;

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
        const ALLOWED = 1 << 8;
        const LISTED = 1 << 9;
        const LEARNED = 1 << 10;
        /// The INVITE repeats one that was seen before, so hits are not counted again.
        const REPEAT = 1 << 11;
        /// Its call is already in the counters.
        const COUNTED = 1 << 12;
        /// It is not reported as stopped.
        const UNREPORTED = 1 << 13;
        /// The gateway has had this very call, and the kernel let it through.
        const ADMITTED = 1 << 14;
        /// All of the caller's names have been read and looked up, or that has begun.
        const IDENTIFIED = 1 << 15;
        /// The far end has registered here.
        const REGISTERED = 1 << 16;
        /// It has authenticated a call.
        const AUTHENTICATED = 1 << 17;
        /// The INVITE takes the place of a call that is under way.
        const REPLACES = 1 << 18;
        /// Its caller is to be screened.
        const STRANGER = 1 << 19;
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
                increment(&mut rule.block_hits);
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
        if self.settings.patterns.prefix_lengths != 0 && self.work.caller_ids.looked_up.is_number()
        {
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

    /// A step takes the shortest length of listed prefix that is left.
    #[inline(always)]
    fn look_up_prefixes(&mut self) {
        let lengths = self.settings.patterns.prefix_lengths as usize;
        let mut this = self.reborrow();
        repeat(
            0,
            Identity::MAX_DIGITS,
            [lengths],
            #[inline(always)]
            move |[lengths]| {
                let number = this.work.caller_ids.looked_up;
                let length = lengths.trailing_zeros() as usize;
                let Some(dropped) = number.digits().checked_sub(length) else {
                    return Break(0);
                };
                this.consult_list(KeyKind::Prefix(number.without_last(dropped as u64)));
                *lengths &= lengths.wrapping_sub(1);
                if *lengths == 0 { Break(0) } else { Continue(()) }
            },
        );
    }

    /// Walks a host from its end, where each dot closes a parent domain.
    #[inline(always)]
    pub(super) fn look_up_domains(&mut self, host: Span) {
        self.work.uri = host;
        let mut this = self.reborrow();
        repeat(
            0,
            MAX_DOMAIN,
            [0, 0],
            #[inline(always)]
            move |[from_end, sum]| {
                let host = this.work.uri;
                let at = host.end().wrapping_sub(from_end.wrapping_add(1));
                if *from_end >= host.end().wrapping_sub(host.start()) {
                    return Break(0);
                }
                let share = this.settings.secret.domain_byte(*from_end, this.work.text.byte(at));
                (*from_end, *sum) = (from_end.wrapping_add(1), sum.wrapping_add(share as usize));
                if at == host.start() || this.work.text.byte(at.wrapping_sub(1)) == b'.' {
                    this.consult_list(KeyKind::Domain(*sum as u64));
                }
                Continue(())
            },
        );
    }
}
