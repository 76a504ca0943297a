//! Decides who is calling.
//!
//! Most INVITEs name their caller once, in From. Others name it in P-Asserted-Identity,
//! Remote-Party-ID and P-Preferred-Identity too, each with any number of values. The caller is then
//! the name with the highest [`Rank`], and a trunk's call is stopped if any of its names is listed.

use super::workspace::{Findings, Workspace};
use super::{Classifier, Stage};
use crate::identity::Identity;
use crate::key::KeyKind;
use crate::listing::{Effects, Listing};
use crate::machine::barrier;
use crate::packet::Direction;
use crate::sip::{Header, KERNEL_WINDOW, Overrun, Party, PlainNumber, Span, Traits, Verstat};
use crate::tables::Tables;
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
    /// What the lists say of a caller's names, as far as that cannot go into the assessment at once.
    NamesListed: u64 {
        /// A name is on the blocklist, and not on the allowlist.
        const ANY_IS_BLOCKED = 1;
        /// A name that the source is not believed in is on the allowlist.
        const UNTRUSTED_IS_ALLOWED = 2;
        /// A feed allows the name that is taken for the caller.
        const FEED_ALLOWS_CALLER = 4;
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
    /// The user part of a From that a trunk has shown to be an account.
    pub account: u64,
    /// The name that was last looked up, and its listing.
    last_name: Identity,
    last_listing: Listing,
    /// The value in hand, its `verstat`, its [`Header`] and its [`Rank`].
    candidate: Party,
    pub candidate_verstat: Verstat,
    value: Span,
    header: u64,
    rank: u64,
    best_rank: u64,
    /// The end of the line in hand, the next line, and the values so far.
    line_end: u64,
    next_line: u64,
    count: u64,
    /// The listing and the hits from before the value in hand was looked up.
    earlier: Listing,
    earlier_hits: u64,
    listed: NamesListed,
}

impl CallerIds {
    #[inline(always)]
    pub const fn is_in(&self, header: Header) -> bool {
        self.header == header as u64
    }

    /// Whether any of the names is a public number.
    #[inline(always)]
    pub fn has_number(&self) -> bool {
        self.names.iter().fold(false, |any, name| any | name.is_number())
    }
}

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Where a new call goes on. A stranger's needs every header, since Replaces may speak for it.
    #[inline(always)]
    pub(super) fn first_stage(&self, direction: Direction) -> Stage {
        let is_complex = match direction {
            Direction::In => self.work.is_from_trusted_trunk() || self.settings.treats_strangers(),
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
            work.caller_ids.names[0] = work.caller.base();
        }
    }

    /// Whether From may stand for many callers, or the Request-URI for many callees, and another header
    /// may tell which of them this is.
    #[inline(always)]
    pub(super) fn needs_other_headers(&self) -> bool {
        let (work, headers) = (&*self.work, &self.work.headers);
        let may_have = |is_seen: bool| is_seen || headers.has_unscanned();
        !work.findings.contains(Findings::IDENTIFIED)
            && ((!work.caller.is_number_or_extension() || work.is_held_to_numbers())
                && may_have(headers.has_assertions())
                || (work.is_from_trunk() || !work.target.dialled.is_number())
                    && work.target.identity().is_named()
                    && may_have(headers.has(Header::CalledParty)))
    }

    /// The operator's entries for a caller that was read by [`Self::read_from`].
    #[inline(always)]
    pub(super) fn look_up_from(&mut self) {
        if !self.work.findings.contains(Findings::IDENTIFIED) {
            self.look_up_name(|this| &this.work.caller);
            self.look_up_domains(self.work.caller.host);
        }
        barrier();
    }

    /// Reads the next of the caller's names, From first.
    #[inline(always)]
    pub(super) fn read_caller_id(&mut self, direction: Direction) -> Result<Stage, Overrun> {
        if !self.work.findings.contains(Findings::IDENTIFIED) {
            self.begin_caller_ids();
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
            if direction == Direction::In && work.assessment.listing.role.is_trusted_trunk() {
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
            self.end_caller_ids(|_| {});
        }
        Ok(Stage::Conclude)
    }

    #[inline(always)]
    pub(super) fn begin_caller_ids(&mut self) {
        let work = &mut *self.work;
        work.findings |= Findings::IDENTIFIED;
        let ids = &mut work.caller_ids;
        ids.value = work.headers.value(Header::From);
        (ids.header, ids.line_end, ids.next_line, ids.count) =
            (Header::From as u64, ids.value.end, 0, 0);
        (ids.names, ids.verstat) = ([Identity::NONE; KEPT_NAMES], Verstat::ABSENT);
        ids.listed = NamesListed::empty();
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
                || self.work.is_from_trusted_trunk() && !ids.is_in(Header::PreferredIdentity))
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
        match (party.base().is_number(), is_trusted) {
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
        } else if direction == Direction::In
            && !self.work.is_from_trusted_trunk()
            && !self.work.is_held_to_numbers()
        {
            return;
        }
        barrier();
        if direction == Direction::In {
            self.look_up_candidate();
            if self.work.is_from_trusted_trunk() {
                self.take_verstat();
            }
        }
        barrier();
        let ids = &mut self.work.caller_ids;
        let name = ids.candidate.base();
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
            && ids.candidate.base().is_number()
            && from.identity().is_named()
        {
            self.work.caller_ids.account = from.user(&self.settings.secret);
            self.work.findings |= Findings::SHOWS_ACCOUNT;
        }
        barrier();
        let ids = &mut self.work.caller_ids;
        (ids.chosen, ids.best_rank) = (ids.value, ids.rank);
        self.work.caller.copy_from(&ids.candidate);
    }

    #[inline(always)]
    fn look_up_candidate(&mut self) {
        let (ids, listing) = (&mut self.work.caller_ids, &mut self.work.assessment.listing);
        (ids.earlier, ids.earlier_hits) = (*listing, self.work.hits.used);
        *listing = listing.role.into();
        barrier();
        self.look_up_name_once();
        self.look_up_domains(self.work.caller_ids.candidate.host);
        barrier();
        // A name that stands twice is one hit.
        let ids = &self.work.caller_ids;
        if ids.names.iter().fold(false, |any, kept| any | (*kept == ids.candidate.base())) {
            self.work.hits.used = ids.earlier_hits;
        }
        barrier();
        // Any other source is believed in From alone.
        let is_from = self.work.caller_ids.is_in(Header::From);
        let is_trusted = self.is_trusted_assertion(Direction::In)
            || is_from && !self.work.is_from_trusted_trunk();
        let (ids, listing) = (&mut self.work.caller_ids, &mut self.work.assessment.listing);
        let found: Effects = listing.effects;
        if !is_trusted {
            listing.effects -= Effects::ALLOWS;
            if found.contains(Effects::ALLOWLIST) {
                ids.listed |= NamesListed::UNTRUSTED_IS_ALLOWED;
            }
        }
        *listing = *listing | ids.earlier;
        barrier();
        if found & (Effects::BLOCKLIST | Effects::ALLOWLIST) == Effects::BLOCKLIST {
            ids.listed |= NamesListed::ANY_IS_BLOCKED;
        }
        if ids.chosen.start == ids.value.start {
            ids.listed.set(NamesListed::FEED_ALLOWS_CALLER, found.contains(Effects::FEED_ALLOW));
        }
        barrier();
    }

    /// A carrier gives the same number in From and in P-Asserted-Identity.
    #[inline(always)]
    fn look_up_name_once(&mut self) {
        let ids = &self.work.caller_ids;
        if ids.is_in(Header::From) || ids.candidate.identity() != ids.last_name {
            self.look_up_name(|this| &this.work.caller_ids.candidate);
            let ids = &mut self.work.caller_ids;
            (ids.last_name, ids.last_listing) =
                (ids.candidate.identity(), self.work.assessment.listing);
        } else {
            self.work.assessment.listing = ids.last_listing;
        }
        barrier();
    }

    /// For an INVITE that was read in place, `load_message` copies it into the text.
    #[inline(always)]
    pub(super) fn end_caller_ids(&mut self, load_message: impl FnOnce(&mut Workspace<N>)) {
        self.find_attestation(load_message);
        // A listed caller cannot borrow an allowed name for a header that anyone may write. A feed's
        // numbers are public, so there the name has to be the caller's own.
        let (listed, effects) =
            (self.work.caller_ids.listed, &mut self.work.assessment.listing.effects);
        if listed - NamesListed::FEED_ALLOWS_CALLER == NamesListed::UNTRUSTED_IS_ALLOWED {
            *effects |= Effects::ALLOWLIST;
        } else if listed.contains(NamesListed::FEED_ALLOWS_CALLER) {
            *effects |= Effects::FEED_ALLOW;
        }
        barrier();
        if self.work.is_from_trusted_trunk()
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
        if self.work.is_from_trunk() || is_servers { Identity::NONE } else { contact.identity() }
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
