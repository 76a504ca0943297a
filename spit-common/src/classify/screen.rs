//! Picks out the rest of a transaction whose INVITE waits in the daemon, and guards the media ports. All of it ends when the daemon has no heartbeat.

use super::Classifier;
use crate::key::KeyKind;
use crate::packet::{Direction, Packet};
use crate::settings::Options;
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
        self.settings.screens_strangers()
            && self.has_heartbeat()
            && !self.work.mode.options.contains(Options::OBSERVE)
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
                .is_some_and(|entry| entry.value.get().state == State::HELD)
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
