//! Reads the parties of an INVITE, and gathers the rules that apply to them.

use super::Classifier;
use crate::address::Address;
use crate::identity::Identity;
use crate::key::{About, Key};
use crate::machine::{forget, increment, repeat};
use crate::settings::{MAX_RANGE_LENGTHS, RangeLengths};
use crate::sip::{Header, Overrun, Span};
use crate::tables::{Role, Tables};
use crate::time::Time;
use core::ops::ControlFlow::{Break, Continue};

/// The kernel matches listed domains against this much of the end of a host.
pub const MAX_DOMAIN: usize = 63;

flags! {
    /// What the rules say of the INVITE in hand.
    Findings: u64 {
        const DECLARED_TRUNK = 1;
        const INFERRED_TRUNK = 2;
        const EMERGENCY = 4;
        const VOICEMAIL = 8;
        const DIVERSION = 16;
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
    }
}

// A rule's role is added to the findings as it is.
const _: () = assert!(
    Findings::DECLARED_TRUNK.bits() == Role::DECLARED_TRUNK.bits()
        && Findings::INFERRED_TRUNK.bits() == Role::INFERRED_TRUNK.bits()
        && Findings::EMERGENCY.bits() == Role::EMERGENCY.bits()
        && Findings::VOICEMAIL.bits() == Role::VOICEMAIL.bits()
        && Findings::DIVERSION.bits() == Role::DIVERSION.bits()
);

impl Findings {
    #[inline(always)]
    pub const fn is_declared_trunk(self) -> bool {
        self.contains(Self::DECLARED_TRUNK)
    }

    #[inline(always)]
    pub const fn is_trunk(self) -> bool {
        self.intersects(Self::DECLARED_TRUNK.union(Self::INFERRED_TRUNK))
    }

    #[inline(always)]
    pub const fn is_blocked(self) -> bool {
        self.intersects(Self::LISTED.union(Self::LEARNED))
    }

    /// Whether the call passes whoever makes it.
    #[inline(always)]
    pub const fn is_exempt(self) -> bool {
        self.intersects(Self::EMERGENCY.union(Self::ALLOWED))
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Adds what one rule says. `block` is what its block amounts to, and `allow` its permission.
    #[inline(always)]
    fn consult(&mut self, about: About, block: Findings, allow: Findings) {
        let (key, now): (Key, Time) = (self.key(about), self.work.now);
        let Some(rule) = self.tables.rule(key) else {
            return;
        };
        let findings: &mut Findings = &mut self.work.findings;
        let counted: bool = !findings.contains(Findings::REPEAT);
        *findings |= Findings::from_bits_retain(rule.role.bits());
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
        forget();
    }

    #[inline(always)]
    fn consult_list(&mut self, about: About) {
        self.consult(about, Findings::LISTED, Findings::ALLOWED);
    }

    #[inline(always)]
    pub(super) fn consult_learned(&mut self, about: About) {
        self.consult(about, Findings::LEARNED, Findings::empty());
    }

    /// The ranges that hold the peer, and what has been learned of it.
    #[inline(always)]
    pub(super) fn look_up_peer(&mut self) {
        let mut this: Classifier<'_, T, N> = self.reborrow();
        repeat(
            3,
            MAX_RANGE_LENGTHS,
            [0],
            #[inline(always)]
            move |[index]| {
                let peer: Address = this.work.peer;
                let in_use: &RangeLengths =
                    &this.settings.patterns.ranges[usize::from(peer.is_v4())];
                if *index as u64 >= in_use.count || *index >= MAX_RANGE_LENGTHS {
                    return Break(0);
                }
                let network: Address = peer.masked(in_use.masks[*index]);
                this.consult_list(About::Range { network, length: in_use.lengths[*index] });
                *index += 1;
                Continue(())
            },
        );
        forget();
        if !self.work.findings.is_declared_trunk() {
            self.consult_learned(About::Source(self.work.peer));
        }
    }

    #[inline(always)]
    pub(super) fn is_barred(&mut self, about: About) -> bool {
        let key: Key = self.key(about);
        self.tables.rule(key).is_some_and(|rule| rule.blocked_until > self.work.now)
    }

    /// Reads the Request-URI. Only it can make an emergency call, since To routes nothing.
    #[inline(always)]
    pub(super) fn read_target(&mut self) -> Result<(), Overrun> {
        let line: Span = self.work.headers.get(Header::Start).ok_or(Overrun)?;
        let start: usize = self.work.text.skip_blanks(line.start(), line.end())?;
        self.work.uri = Span::new(start, line.end());
        forget();
        let (settings, work) = (self.settings, &mut *self.work);
        work.text.party(&settings.secret, &settings.plan, work.uri, &mut work.target)?;
        if work.target.is_sos() {
            work.findings |= Findings::EMERGENCY;
        }
        let destination: About = About::Destination(work.target.dialled);
        self.consult(destination, Findings::empty(), Findings::empty());
        Ok(())
    }

    /// Reads the caller. If the sender is `trusted`, P-Asserted-Identity outranks From.
    #[inline(always)]
    pub(super) fn read_caller(&mut self, trusted: bool) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        let asserted: bool = trusted && work.headers.has(Header::AssertedIdentity);
        work.uri =
            work.headers.value(if asserted { Header::AssertedIdentity } else { Header::From });
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, &mut work.caller)
    }

    #[inline(always)]
    pub(super) fn read_to(&mut self) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        work.uri = work.headers.value(Header::To);
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, &mut work.to)
    }

    #[inline(always)]
    pub(super) fn read_contact(&mut self) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        let Some(value) = work.headers.get(Header::Contact) else {
            return Ok(());
        };
        work.uri = value;
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, &mut work.contact)
    }

    /// The operator's entries for the caller: its identity, its number's prefixes, its domains.
    #[inline(always)]
    pub(super) fn look_up_caller(&mut self) -> Result<(), Overrun> {
        self.consult_list(About::Listed(self.work.caller.identity()));
        if self.settings.patterns.prefix_lengths != 0 && self.work.caller.identity().is_number() {
            self.look_up_prefixes();
        }
        forget();
        if self.settings.patterns.domains != 0 {
            self.work.uri = self.work.text.host(&self.work.caller)?;
            self.look_up_domains();
        }
        forget();
        Ok(())
    }

    /// Anyone can put an allowed name in Contact, so that counts only where Contact is the caller.
    #[inline(always)]
    pub(super) fn look_up_contact(&mut self) {
        let contact: Identity = self.work.contact.identity();
        let allow: Findings =
            if self.work.caller.is_withheld() { Findings::ALLOWED } else { Findings::empty() };
        if contact != self.work.caller.identity() {
            self.consult(About::Listed(contact), Findings::LISTED, allow);
        }
        forget();
        if !self.work.findings.is_trunk() {
            self.consult_learned(About::Contact(self.work.contact.identity(), self.work.peer));
        }
    }

    /// A step takes the shortest length of listed prefix that is left.
    #[inline(always)]
    fn look_up_prefixes(&mut self) {
        let lengths: usize = self.settings.patterns.prefix_lengths as usize;
        let mut this: Classifier<'_, T, N> = self.reborrow();
        repeat(
            0,
            Identity::MAX_DIGITS,
            [lengths],
            #[inline(always)]
            move |[lengths]| {
                let number: Identity = this.work.caller.identity();
                let length: usize = lengths.trailing_zeros() as usize;
                let Some(dropped) = number.digits().checked_sub(length) else {
                    return Break(0);
                };
                this.consult_list(About::Prefix(number.without_last(dropped as u64)));
                *lengths &= lengths.wrapping_sub(1);
                if *lengths == 0 { Break(0) } else { Continue(()) }
            },
        );
    }

    /// Walks the host from its end, where each dot closes a parent domain.
    #[inline(always)]
    fn look_up_domains(&mut self) {
        let mut this: Classifier<'_, T, N> = self.reborrow();
        repeat(
            0,
            MAX_DOMAIN,
            [0, 0],
            #[inline(always)]
            move |[from_end, sum]| {
                let host: Span = this.work.uri;
                let at: usize = host.end().wrapping_sub(from_end.wrapping_add(1));
                if *from_end >= host.end().wrapping_sub(host.start()) {
                    return Break(0);
                }
                let share: u64 =
                    this.settings.secret.domain_byte(*from_end, this.work.text.byte(at));
                (*from_end, *sum) = (from_end.wrapping_add(1), sum.wrapping_add(share as usize));
                if at == host.start() || this.work.text.byte(at.wrapping_sub(1)) == b'.' {
                    this.consult_list(About::Domain(*sum as u64));
                }
                Continue(())
            },
        );
    }
}
