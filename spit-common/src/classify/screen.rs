//! Picks out what waits for the daemon: a stranger's INVITE, and the rest of its transaction. It also
//! guards the media ports. All of it ends when the daemon stops attending.

use super::Classifier;
use super::lookup::Findings;
use crate::key::{About, Key};
use crate::machine::forget;
use crate::packet::{Direction, Packet};
use crate::settings::Scrutiny;
use crate::sip::Method;
use crate::tables::{State, Table, Tables};
use crate::verdict::{Action, Reason, Verdict};

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn is_attended(&self) -> bool {
        self.work.now < self.settings.attended_until
    }

    #[inline(always)]
    pub(super) fn is_screening(&self) -> bool {
        self.settings.scrutiny != Scrutiny::NOBODY && self.is_attended()
    }

    /// Nobody is a stranger at an address that has registered a phone, unless that is a trunk's.
    #[inline(always)]
    pub(super) fn is_stranger(&mut self) -> bool {
        forget();
        if !self.is_screening()
            || self.work.findings.intersects(Findings::ADMITTED | Findings::DIVERSION)
        {
            return false;
        }
        let key: Key = self.key(About::Source(self.work.peer));
        if !self.work.findings.is_declared_trunk()
            && self
                .tables
                .sources()
                .get(key, self.work.now)
                .is_some_and(|it| it.value.has_registered())
        {
            return false;
        }
        forget();
        let (key, now) =
            (self.key(About::Caller(self.work.caller.identity(), self.work.peer)), self.work.now);
        self.settings.scrutiny == Scrutiny::OUTSIDERS
            || self.tables.counters().get(key, now).is_none_or(|it| !it.value.is_vouched_for(now))
    }

    /// Whether the daemon has read this very datagram, and lets it through.
    #[inline(always)]
    pub(super) fn is_cleared(&mut self) -> bool {
        let key: Key = self.key(About::Cleared(self.work.udp, self.work.peer));
        self.tables.notes().get(key, self.work.now).is_some()
    }

    /// Whether this is the CANCEL or the ACK of a call that waits in the daemon.
    #[inline(always)]
    pub(super) fn concerns_held_call(&mut self) -> bool {
        let key: Key = self.call_key(Direction::In);
        matches!(self.work.line.method, Method::ACK | Method::CANCEL)
            && self.is_attended()
            && self
                .tables
                .calls()
                .get(key, self.work.now)
                .is_some_and(|it| it.value.state == State::HELD)
    }

    #[inline(always)]
    pub(super) fn media(&mut self, packet: &Packet) -> Verdict {
        let key: Key = self.key(About::Media(packet.destination, self.work.udp.destination()));
        if self.is_attended() && self.tables.calls().get(key, self.work.now).is_none() {
            self.stop(Action::DROP, Reason::STRAY_MEDIA)
        } else {
            Verdict::pass(Reason::NOT_SIP)
        }
    }
}
