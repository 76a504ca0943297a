//! Drops all that a listed address sends to a SIP port, but for an emergency call over UDP.
//!
//! An address that has just been found listed is dropped again with one lookup. A datagram that may belong to
//! an emergency call takes the general path, and is dropped there unless it does.

use core::ops::ControlFlow::Break;
use core::time::Duration;

use super::workspace::Findings;
use super::{Classifier, lifetime};
use crate::exemption::Exemption;
use crate::key::KeyKind;
use crate::listing::Effects;
use crate::machine::barrier;
use crate::packet::{Direction, Frame};
use crate::settings::Options;
use crate::sip::{InPlace, Method};
use crate::tables::{Dropped, Table, Tables};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};

const DROPPED: Verdict = Verdict { action: Action::DROP, reason: Reason::LISTED_ADDRESS };
/// An entry may expire, and a phone may register by another way, with no change to the rules.
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// The daemon has long collected an address's count by then.
const COUNTED_FOR: Duration = Duration::from_secs(10);
/// An emergency call's dialog passes for so long after its latest message.
const EMERGENCY_DIALOG: Duration = Duration::from_secs(4 * 3600);

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Follows [`Self::open`] for an incoming frame, and gives a verdict if that is dropped for its address.
    #[inline(always)]
    pub fn check_address(&mut self, frame: &(impl Frame + ?Sized)) -> Option<Verdict> {
        if !self.work.mode.options.contains(Options::DROPS_LISTED) {
            return None;
        }
        // Its ports may be hidden behind IPv6 extension headers.
        let is_to_sip_port = match self.opened() {
            Break(Verdict { reason: Reason::NOT_SIP, .. }) => false,
            Break(Verdict { reason: Reason::UNREAD, .. }) => true,
            _ => self.work.listening != 0,
        };
        if !is_to_sip_port {
            return None;
        }
        barrier();
        let (key, now, edits) =
            (self.key(KeyKind::Dropped(self.work.peer)), self.work.now, self.settings.rule_edits);
        let is_sure = |it: Dropped| it.rule_edits == edits && now < it.sure_until;
        if !self.tables.dropped().get(key, now).is_some_and(|entry| is_sure(entry.value.get())) {
            if !self.is_address_listed() {
                return None;
            }
            barrier();
            let has_emergency = self.has_note(KeyKind::EmergencyFrom(self.work.peer, 0));
            if let Some(entry) = self.tables.dropped().claim(key, now, now + COUNTED_FOR) {
                let sure_until: Time = if has_emergency { Time::NEVER } else { now + LOOK_AGAIN };
                entry.value.renew(self.work.peer, edits, sure_until);
            }
            if has_emergency && self.is_datagram() {
                self.work.findings |= Findings::IS_LISTED;
                return None;
            }
        }
        barrier();
        if self.is_datagram() && self.may_be_emergency_invite(frame) {
            self.work.findings |= Findings::IS_LISTED;
            return None;
        }
        Some(self.drop_listed())
    }

    #[inline(always)]
    const fn is_datagram(&self) -> bool {
        self.work.has_message != 0 && self.work.cut_off == 0
    }

    #[inline(always)]
    fn is_address_listed(&mut self) -> bool {
        self.forget_findings();
        self.find_source(Direction::In);
        barrier();
        let listing = self.work.assessment.listing;
        listing.effects.intersects(Effects::BLOCKLIST | Effects::FEED_BLOCK)
            && !listing.role.is_trunk()
            && self.work.assessment.always_passes().is_none()
            && !self.is_granted(Exemption::phone_source(self.work.source))
    }

    /// Servers skip blank lines before a message, and take its method in any letter case.
    #[inline(always)]
    fn may_be_emergency_invite(&mut self, frame: &(impl Frame + ?Sized)) -> bool {
        let (settings, work) = (self.settings, &mut *self.work);
        if !matches!(frame.bytes(work.message.start()), None | Some([b'I' | b'i' | ..=b' '])) {
            return false;
        } else if InPlace::invite(frame, work.message, &settings.plan, &mut work.plain.callee)
            .is_none()
        {
            return true;
        }
        let key = self.key(KeyKind::Destination(self.work.plain.callee.identity));
        self.tables.rule(key).is_some_and(|rule| rule.listing.role.is_emergency())
    }

    #[inline(always)]
    pub(super) fn drop_listed(&mut self) -> Verdict {
        let (key, now) = (self.key(KeyKind::Dropped(self.work.peer)), self.work.now);
        if let Some(entry) = self.tables.dropped().get(key, now) {
            entry.value.increase(1);
        }
        DROPPED
    }

    /// Once the Request-URI of a listed address's INVITE has been read.
    #[inline(always)]
    pub(super) fn spare_emergency_invite(&mut self) {
        if !self.work.assessment.listing.role.is_emergency() {
            return;
        }
        self.work.findings -= Findings::IS_LISTED;
        self.note(KeyKind::EmergencyFrom(self.work.peer, 0), lifetime::CLOSED);
        let (key, now) = (self.key(KeyKind::Dropped(self.work.peer)), self.work.now);
        if let Some(entry) = self.tables.dropped().get(key, now) {
            entry.value.renew(self.work.peer, 0, Time::NEVER);
        }
    }

    /// Once the dialog of any other message from a listed address has been read. Says whether that passes.
    #[inline(always)]
    pub(super) fn spare_emergency_dialog(&mut self) -> bool {
        let method: Method = self.work.line.method;
        let is_in_dialog =
            self.work.to_tag != 0 && method != Method::REGISTER || method == Method::CANCEL;
        if !is_in_dialog
            || !self.has_note(KeyKind::EmergencyFrom(self.work.peer, self.work.call_id))
        {
            return false;
        }
        self.work.findings -= Findings::IS_LISTED;
        self.note_emergency_dialog();
        true
    }

    /// Of any incoming emergency call, since its address may be listed while it lasts.
    #[inline(always)]
    pub(super) fn note_emergency_dialog(&mut self) {
        self.note(KeyKind::EmergencyFrom(self.work.peer, 0), EMERGENCY_DIALOG);
        self.note(KeyKind::EmergencyFrom(self.work.peer, self.work.call_id), EMERGENCY_DIALOG);
    }
}
