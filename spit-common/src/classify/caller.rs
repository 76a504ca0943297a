//! Decides who is calling.
//!
//! Most INVITEs name their caller once, in From. Others name it in P-Asserted-Identity,
//! Remote-Party-ID and P-Preferred-Identity too, each with any number of values. The caller is then
//! the name with the highest [`Rank`], and a trunk's call is stopped if any of its names is listed.

use super::lookup::Findings;
use super::{Classifier, Stage, lifetime};
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::machine::barrier;
use crate::packet::Direction;
use crate::reputation::Reputation;
use crate::sip::{Header, KERNEL_WINDOW, Overrun, Party, PlainNumber, Span, Traits, Verstat};
use crate::tables::{CallFlags, State, Table, Tables};
use bytemuck::Zeroable;

/// So many of a caller's different names are kept for call-backs.
pub(super) const KEPT_NAMES: usize = 4;
/// Each value takes one of the kernel's 33 tail calls. The daemon reads an INVITE with more.
const KERNEL_VALUES: u64 = 16;

/// How well a value names the caller.
#[derive(Clone, Copy)]
enum Rank {
    /// A placeholder, or a host with no user.
    Nobody,
    /// A name in From, which may be an account's.
    FromName,
    TrustedName,
    /// Anyone may write one, as anyone may write From. It tells apart the callers behind one account.
    UntrustedNumber,
    /// A number or an extension in From.
    FromNumber,
    TrustedNumber,
    /// A trusted number in P-Asserted-Identity.
    AssertedNumber,
}

flags! {
    /// What the lists say of a caller's names, as far as that cannot go into the findings at once.
    Listing: u64 {
        /// A name is on the blocklist, and not on the allowlist.
        const ANY_IS_BLOCKED = 1;
        /// A name that the source is not believed in is on the allowlist.
        const UNTRUSTED_IS_ALLOWED = 2;
    }
}

/// The names that an INVITE gives its caller, and how far they have been read.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub(super) struct CallerIds {
    /// The different ones that are no placeholder, and then [`Identity::NONE`].
    pub names: [Identity; KEPT_NAMES],
    /// The value that the caller was read in.
    pub chosen: Span,
    pub verstat: Verstat,
    /// The name that was last looked up, and the findings after that.
    pub looked_up: Identity,
    found_of_name: Findings,
    /// The value in hand, its `verstat`, its [`Header`] and its [`Rank`].
    candidate: Party,
    candidate_verstat: Verstat,
    value: Span,
    header: u64,
    rank: u64,
    best_rank: u64,
    /// The end of the line in hand, the next line, and the values so far.
    line_end: u64,
    next_line: u64,
    count: u64,
    /// The findings from before the value in hand was looked up.
    earlier: Findings,
    listing: Listing,
}

impl CallerIds {
    #[inline(always)]
    const fn is_in(&self, header: Header) -> bool {
        self.header == header as u64
    }

    /// Whether any of the names is a public number.
    #[inline(always)]
    pub fn has_number(&self) -> bool {
        self.names.iter().fold(false, |any, name| any | name.is_number())
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Where a new call goes on. Only screening needs to look for Replaces.
    #[inline(always)]
    pub(super) fn first_stage(&self, direction: Direction) -> Stage {
        let is_complex = match direction {
            Direction::In => self.work.findings.is_trusted_trunk() || self.is_screening(),
            Direction::Out => self.work.headers.has_assertions(),
        };
        if is_complex { Stage::Identify } else { Stage::Conclude }
    }

    /// Takes From for the caller, unless all names have been read already.
    #[inline(always)]
    pub(super) fn read_from(&mut self) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        if !work.findings.contains(Findings::IDENTIFIED) {
            work.uri = work.headers.value(Header::From);
            work.text.addressee(
                &settings.secret,
                &settings.plan,
                &mut work.uri,
                &mut work.caller,
            )?;
            if settings.patterns.has_domains() {
                work.caller.host = work.text.host(&work.caller)?;
            }
            self.name_caller_by_from();
        }
        barrier();
        Ok(())
    }

    #[inline(always)]
    pub(super) fn name_caller_by_from(&mut self) {
        let work = &mut *self.work;
        work.caller_ids.chosen = work.headers.value(Header::From);
        work.caller_ids.names = [Identity::NONE; KEPT_NAMES];
        if !work.caller.is_withheld() {
            work.caller_ids.names[0] = work.caller.identity();
        }
    }

    /// Whether From may stand for many callers, and another header may tell which of them this is.
    #[inline(always)]
    pub(super) fn may_have_better_name(&self) -> bool {
        !self.work.findings.contains(Findings::IDENTIFIED)
            && !self.work.caller.is_number_or_extension()
            && (self.work.headers.has_assertions() || self.work.headers.has_unscanned())
    }

    /// The operator's entries for a caller that was read by [`Self::read_from`].
    #[inline(always)]
    pub(super) fn look_up_from(&mut self) {
        if !self.work.findings.contains(Findings::IDENTIFIED) {
            self.look_up_name(self.work.caller.identity());
            self.look_up_domains(self.work.caller.host);
        }
        barrier();
    }

    /// Reads the next of the caller's names, From first.
    #[inline(always)]
    pub(super) fn read_caller_id(&mut self, direction: Direction) -> Result<Stage, Overrun> {
        if !self.work.findings.contains(Findings::IDENTIFIED) {
            self.begin_caller_ids(direction);
            if direction == Direction::In {
                self.look_for_replaces()?;
            }
        } else if N <= KERNEL_WINDOW && self.work.caller_ids.count >= KERNEL_VALUES {
            return Err(Overrun);
        } else {
            let ids = &mut self.work.caller_ids;
            let rest = Span { end: ids.line_end, ..ids.value };
            ids.value.end = self.work.text.first_value_end(rest)? as u64;
        }
        barrier();
        let (settings, work) = (self.settings, &mut *self.work);
        work.uri = work.caller_ids.value;
        let candidate = &mut work.caller_ids.candidate;
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, candidate)?;
        let ids = &mut work.caller_ids;
        if !(ids.is_in(Header::RemotePartyId) && work.text.is_called_party(ids.value)) {
            barrier();
            if direction == Direction::In && settings.patterns.has_domains() {
                ids.candidate.host = work.text.host(&ids.candidate)?;
            }
            barrier();
            if direction == Direction::In && work.findings.is_trusted_trunk() {
                ids.candidate_verstat =
                    work.text.verstat(Span { start: work.uri.start, ..ids.value });
            }
            barrier();
            self.consider_candidate(direction);
        }
        barrier();
        if self.go_to_next_value() {
            return Ok(Stage::Identify);
        }
        if direction == Direction::In {
            self.end_caller_ids();
        }
        Ok(Stage::Conclude)
    }

    #[inline(always)]
    pub(super) fn begin_caller_ids(&mut self, direction: Direction) {
        let work = &mut *self.work;
        work.findings |= Findings::IDENTIFIED;
        let ids = &mut work.caller_ids;
        ids.value = work.headers.value(Header::From);
        (ids.header, ids.line_end, ids.next_line, ids.count) =
            (Header::From as u64, ids.value.end, 0, 0);
        (ids.names, ids.verstat) = ([Identity::NONE; KEPT_NAMES], Verstat::ABSENT);
        ids.listing = Listing::empty();
        let key = self.call_key(Direction::In);
        if direction == Direction::In && self.tables.calls().get(key, self.work.now).is_some() {
            self.work.findings |= Findings::REPEAT;
        }
        barrier();
    }

    /// Takes a number that the short path has read in `header` for the next of the caller's names.
    #[inline(always)]
    pub(super) fn consider_number(&mut self, header: u64, number: &PlainNumber) {
        let ids = &mut self.work.caller_ids;
        (ids.header, ids.value, ids.candidate_verstat) = (header, number.value, number.verstat);
        ids.candidate.set_number(number);
        barrier();
        self.consider_candidate(Direction::In);
    }

    #[inline(always)]
    fn look_for_replaces(&mut self) -> Result<(), Overrun> {
        self.work.text.scan_rest(&mut self.work.headers);
        if let Some(value) = self.work.headers.get(Header::Replaces) {
            let call_id = self.work.text.replaced_call_id(&self.settings.secret, value)?;
            if self.is_under_way(KeyKind::CallIn(call_id))
                || self.is_under_way(KeyKind::CallOut(call_id))
            {
                self.work.findings |= Findings::REPLACES;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn is_under_way(&mut self, call: KeyKind) -> bool {
        let key = self.key(call);
        self.tables.calls().get(key, self.work.now).is_some_and(|entry| {
            entry.value.is(CallFlags::UNDER_WAY)
                && matches!(entry.value.state, State::TRYING | State::ANSWERED | State::TALKING)
        })
    }

    #[inline(always)]
    fn go_to_next_value(&mut self) -> bool {
        let ids = &mut self.work.caller_ids;
        ids.count += 1;
        if ids.value.end < ids.line_end {
            ids.value.start = ids.value.end + 1;
            return true;
        }
        let Some((header, line)) = self.work.headers.assertion(ids.next_line as usize) else {
            return false;
        };
        (ids.header, ids.value, ids.line_end) = (header, line, line.end);
        ids.next_line += 1;
        true
    }

    /// The gateway is believed in all three headers, and a trusted trunk in the two that assert.
    /// P-Preferred-Identity is only its sender's wish (RFC 3325).
    #[inline(always)]
    fn is_trusted_assertion(&self, direction: Direction) -> bool {
        let ids = &self.work.caller_ids;
        !ids.is_in(Header::From)
            && (direction == Direction::Out
                || self.work.findings.is_trusted_trunk() && !ids.is_in(Header::PreferredIdentity))
    }

    #[inline(always)]
    fn rank(&self, direction: Direction) -> Rank {
        let ids = &self.work.caller_ids;
        let (party, is_trusted) = (&ids.candidate, self.is_trusted_assertion(direction));
        if party.is_withheld() || party.is_userless() {
            return Rank::Nobody;
        } else if ids.is_in(Header::From) {
            return if party.is_number_or_extension() { Rank::FromNumber } else { Rank::FromName };
        }
        match (party.identity().is_number(), is_trusted) {
            (true, true) if ids.is_in(Header::AssertedIdentity) => Rank::AssertedNumber,
            (true, true) => Rank::TrustedNumber,
            (true, false) => Rank::UntrustedNumber,
            (false, true) => Rank::TrustedName,
            (false, false) => Rank::Nobody,
        }
    }

    #[inline(always)]
    fn consider_candidate(&mut self, direction: Direction) {
        self.work.caller_ids.rank = self.rank(direction) as u64;
        barrier();
        let ids = &self.work.caller_ids;
        let is_best = ids.is_in(Header::From) || ids.rank > ids.best_rank;
        if is_best {
            self.choose_candidate(direction);
        } else if direction == Direction::In && !self.work.findings.is_trusted_trunk() {
            return;
        }
        barrier();
        if direction == Direction::In {
            self.look_up_candidate();
            if self.work.findings.is_trusted_trunk() {
                self.take_verstat();
            }
        }
        barrier();
        let ids = &mut self.work.caller_ids;
        let name = ids.candidate.identity();
        if !ids.candidate.is_withheld()
            && let Some(place) = ids.names.iter_mut().find(|kept| **kept == name || kept.is_none())
        {
            *place = name;
        }
    }

    #[inline(always)]
    fn choose_candidate(&mut self, direction: Direction) {
        let (ids, from) = (&self.work.caller_ids, &self.work.caller);
        // The trunk has shown that this From is an account, also for the calls that it gives no number.
        if direction == Direction::In
            && self.is_trusted_assertion(direction)
            && ids.best_rank == Rank::FromName as u64
            && ids.candidate.identity().is_number()
            && from.identity().is_named()
        {
            let account = from.user(&self.settings.secret);
            self.note(KeyKind::Account(account, self.work.source), lifetime::PROVEN);
        }
        barrier();
        let ids = &mut self.work.caller_ids;
        (ids.chosen, ids.best_rank) = (ids.value, ids.rank);
        self.work.caller.copy_from(&ids.candidate);
    }

    #[inline(always)]
    fn look_up_candidate(&mut self) {
        let ids = &mut self.work.caller_ids;
        ids.earlier = self.work.findings;
        self.work.findings -= Findings::LISTED | Findings::ALLOWED;
        // A name that stands twice is one hit.
        let name = ids.candidate.identity();
        if ids.names.iter().fold(false, |any, kept| any | (*kept == name)) {
            self.work.findings |= Findings::REPEAT;
        }
        barrier();
        self.look_up_name_once();
        self.look_up_domains(self.work.caller_ids.candidate.host);
        barrier();
        // Any other source is believed in From alone.
        let is_from = self.work.caller_ids.is_in(Header::From);
        let is_trusted = self.is_trusted_assertion(Direction::In)
            || is_from && !self.work.findings.is_trusted_trunk();
        let (found, ids) = (self.work.findings, &mut self.work.caller_ids);
        self.work.findings = ids.earlier | (found & Findings::LISTED);
        if is_trusted {
            self.work.findings |= found & (Findings::ALLOWED | Findings::FEED_ALLOWS);
        } else if found.contains(Findings::ALLOWED) {
            ids.listing |= Listing::UNTRUSTED_IS_ALLOWED;
        }
        if found & (Findings::LISTED | Findings::ALLOWED) == Findings::LISTED {
            ids.listing |= Listing::ANY_IS_BLOCKED;
        }
        barrier();
    }

    /// A carrier gives the same number in From and in P-Asserted-Identity.
    #[inline(always)]
    fn look_up_name_once(&mut self) {
        let ids = &self.work.caller_ids;
        let name = ids.candidate.identity();
        if ids.is_in(Header::From) || name != ids.looked_up {
            self.look_up_name(name);
            self.work.caller_ids.found_of_name = self.work.findings;
        } else {
            self.work.findings |=
                ids.found_of_name & (Findings::LISTED | Findings::ALLOWED | Findings::FEED_ALLOWS);
        }
        barrier();
    }

    /// Carriers put `verstat` in From, or on any value of P-Asserted-Identity, which outranks From.
    #[inline(always)]
    fn take_verstat(&mut self) {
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

    /// Few calls are worth the search: only those whose attestation may make them suspect.
    #[inline(always)]
    pub(super) fn needs_attestation(&self) -> bool {
        self.work.reputation.contains(Reputation::WEAK_ATTESTATION)
            && self.work.findings.is_trusted_trunk()
            && self.work.caller_ids.verstat == Verstat::ABSENT
    }

    #[inline(always)]
    pub(super) fn end_caller_ids(&mut self) {
        if self.needs_attestation() {
            self.work.caller_ids.verstat = self.work.text.attestation(self.work.line.rest);
        }
        barrier();
        // A listed caller cannot borrow an allowed name for a header that anyone may write.
        if self.work.caller_ids.listing == Listing::UNTRUSTED_IS_ALLOWED {
            self.work.findings |= Findings::ALLOWED;
        }
        self.work.findings -= Findings::REPEAT;
        barrier();
        if self.work.findings.is_trusted_trunk()
            && self.work.caller_ids.best_rank <= Rank::FromNumber as u64
        {
            let account = self.work.caller.user(&self.settings.secret);
            if self.has_note(KeyKind::Account(account, self.work.source)) {
                self.work.caller.traits |= Traits::WITHHELD;
            }
        }
    }

    /// A withheld caller is known by its Contact, unless that too stands for many: on a trunk, or
    /// where a server has filled in both.
    #[inline(always)]
    pub(super) fn withheld_caller(&self) -> Identity {
        let (caller, contact) = (&self.work.caller, &self.work.contact);
        let is_servers = caller.traits.contains(Traits::SERVER_DEFAULT)
            && contact.traits.intersects(Traits::WITHHELD | Traits::USERLESS);
        if self.work.findings.is_trunk() || is_servers {
            Identity::NONE
        } else {
            contact.identity()
        }
    }

    #[inline(always)]
    pub(super) fn read_contact(&mut self) -> Result<(), Overrun> {
        let (settings, work) = (self.settings, &mut *self.work);
        let Some(value) = work.headers.get(Header::Contact) else {
            return Ok(());
        };
        // The host takes the general way, which the tests hold the kernel to.
        if N == KERNEL_WINDOW
            && work.text.plain_name(&settings.secret, value, &mut work.contact).is_some()
        {
            return Ok(());
        }
        barrier();
        work.uri = work.headers.value(Header::Contact);
        work.text.addressee(&settings.secret, &settings.plan, &mut work.uri, &mut work.contact)
    }
}
