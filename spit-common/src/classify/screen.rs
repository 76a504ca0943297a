//! Picks out what waits for the daemon: a stranger's INVITE, and the rest of its transaction. It also
//! guards the media ports. All of it ends when the daemon has no heartbeat.

use super::Classifier;
use super::lookup::Findings;
use crate::key::KeyKind;
use crate::machine::barrier;
use crate::packet::{Direction, Packet};
use crate::settings::{Options, ScreeningScope};
use crate::sip::Method;
use crate::tables::{State, Table, Tables};
use crate::verdict::{Action, Reason, Verdict};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn has_heartbeat(&self) -> bool {
        self.work.now < self.work.mode.heartbeat_until
    }

    #[inline(always)]
    pub(super) fn is_screening(&self) -> bool {
        self.work.mode.screening_scope != ScreeningScope::NOBODY && self.has_heartbeat()
    }

    /// XDP runs ahead of the firewall, so an answer may go to a source that the firewall drops.
    #[inline(always)]
    pub(super) fn may_answer(&self) -> bool {
        !self.work.mode.options.contains(Options::ANSWER_NAMED_ONLY)
            || self.work.findings.is_trusted_trunk()
            || self.work.findings.intersects(Findings::ANSWERED | Findings::OWN_PHONE)
    }

    #[inline(always)]
    pub(super) fn is_stranger(&mut self) -> bool {
        barrier();
        let known =
            Findings::ADMITTED | Findings::DIVERSION | Findings::REGISTERED | Findings::REPLACES;
        if !self.is_screening() || self.work.findings.intersects(known) || !self.may_answer() {
            return false;
        }
        self.work.mode.screening_scope == ScreeningScope::OUTSIDERS || !self.is_vouched_for()
    }

    /// Whether the daemon has read this very datagram, and lets it through.
    #[inline(always)]
    pub(super) fn is_cleared(&mut self) -> bool {
        self.has_note(KeyKind::Cleared(self.work.udp, self.work.peer))
    }

    /// Whether this is the CANCEL or the ACK of a call that waits in the daemon.
    #[inline(always)]
    pub(super) fn concerns_held_call(&mut self) -> bool {
        let key = self.call_key(Direction::In);
        matches!(self.work.line.method, Method::ACK | Method::CANCEL)
            && self.has_heartbeat()
            && self
                .tables
                .calls()
                .get(key, self.work.now)
                .is_some_and(|entry| entry.value.state == State::HELD)
    }

    #[inline(always)]
    pub(super) fn media(&mut self, packet: &Packet) -> Verdict {
        let key = self.key(KeyKind::Media(packet.destination, self.work.udp.destination()));
        if self.has_heartbeat() && self.tables.calls().get(key, self.work.now).is_none() {
            self.stop(Action::DROP, Reason::STRAY_MEDIA)
        } else {
            Verdict::pass(Reason::NOT_SIP)
        }
    }
}
