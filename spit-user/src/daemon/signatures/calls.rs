//! Takes held calls, passed calls and proxies' questions through the check of their signatures.

use std::net::SocketAddr;

use spit_common::grounds::Grounds;
use spit_common::time::Time;
use spit_common::treatment::Decision;

use super::waiting::Waiter;
use super::{Arrival, Check};
use crate::api::verdicts::{Asked, Asker, Purpose};
use crate::daemon::Daemon;
use crate::daemon::calls::Signing;
use crate::daemon::slow_path::Reassembled;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::suspicion::why;
use crate::model::traffic::signer_alert_text;

impl Daemon {
    fn check_signature(
        &mut self,
        invite: &[u8],
        source: SocketAddr,
        is_real: bool,
        time: Time,
    ) -> Check {
        let check = self.signatures.check(
            (&mut self.core, &mut self.slow_path),
            invite,
            source,
            is_real,
            time,
        );
        if let Check::Done(signing, Some(_)) = &check {
            self.core.calls.sign(signing.id, signing.clone());
        }
        check
    }

    /// Before the daemon classifies a message that it cannot keep waiting.
    pub(in crate::daemon) fn verify_now(&mut self, message: &[u8], source: SocketAddr, time: Time) {
        if let Check::Awaits(url) = self.check_signature(message, source, true, time)
            && self.signatures.waiting.has_room()
        {
            self.signatures.waiting.add(url, time, Waiter::Passed(message.to_vec(), source));
        }
    }

    /// Of a message that has been classified without its signature, and has gone on to the gateway.
    pub(in crate::daemon) fn verify_afterwards(
        &mut self,
        message: &[u8],
        source: SocketAddr,
        time: Time,
    ) {
        let now: Time = self.kernel.now();
        match self.check_signature(message, source, true, time) {
            Check::Done(signing, Some(decision)) => self.tell_afterwards(&signing, &decision, now),
            Check::Awaits(url) if self.signatures.waiting.may_follow(time, now) => {
                self.signatures.waiting.add(url, time, Waiter::Passed(message.to_vec(), source));
            }
            _ => {}
        }
    }

    fn tell_afterwards(
        &mut self,
        Signing { id, call_id, .. }: &Signing,
        decision: &Decision,
        now: Time,
    ) {
        let core = &mut self.core;
        let Some(call) = self.slow_path.with_call(&core.maps, *id, now, |call| *call) else {
            return;
        };
        core.calls.meet(*id, call, Some(call_id.clone()));
        core.write_known(*id);
        if decision.grounds.intersects(Grounds::SIGNER | Grounds::FAILED_VERIFICATION) {
            core.tell_suspect(*id, decision.grounds, now);
            self.traffic.note_suspect(&call);
        }
        if decision.reason.is_block() && !call.reason.is_block() {
            if core.config.observe {
                core.tell(*id, EventKind::Observed, None, &why(decision), now);
            } else {
                core.calls.unstopped.wait(*id, call.started, why(decision));
            }
        }
    }

    /// Gives a message that the kernel has held back, unless it is to wait for a certificate.
    pub(in crate::daemon) fn verify_held(&mut self, whole: Reassembled) -> Option<Reassembled> {
        let (source, time): (SocketAddr, Time) = (whole.flow.source.into(), whole.time);
        let Check::Awaits(url) = self.check_signature(&whole.bytes, source, true, time) else {
            return Some(whole);
        };
        let waiting = &mut self.signatures.waiting;
        if waiting.may_wait(time, self.kernel.now()) {
            waiting.add(url, time, Waiter::Held(Box::new(whole)));
            return None;
        } else if waiting.has_room() {
            waiting.add(url, time, Waiter::Passed(whole.bytes.clone(), source));
        }
        Some(whole)
    }

    /// Answers a question that came at `since`, now or once its certificate is here.
    pub(in crate::daemon) fn verify_and_answer(&mut self, asked: Asked, since: Time) {
        let is_real = asked.asker != Asker::Person && matches!(asked.purpose, Purpose::Verdict);
        match self.check_signature(&asked.invite, asked.source, is_real, since) {
            Check::Awaits(url) if self.signatures.waiting.may_wait(since, self.kernel.now()) => {
                self.signatures.waiting.add(url, since, Waiter::Question(asked));
            }
            Check::Done(signing, _) if is_real => self.answer_question(asked, Some(signing)),
            _ => self.answer_question(asked, None),
        }
    }

    pub(in crate::daemon) fn take_arrival(&mut self, arrival: Arrival) {
        match arrival {
            Arrival::Trust(trust) => self.signatures.take_trust(*trust),
            Arrival::Certificate(download) => {
                let url: String = download.url.clone();
                self.signatures.certificates.take(download);
                self.release_waiting(Some(&url), self.kernel.now());
            }
        }
    }

    pub(in crate::daemon) fn release_waiting(&mut self, ended: Option<&str>, now: Time) {
        for (since, waiter) in self.signatures.waiting.take_due(ended, now) {
            match waiter {
                Waiter::Held(whole) => self.read_message(*whole),
                Waiter::Question(asked) => self.verify_and_answer(asked, since),
                Waiter::Passed(invite, source) => self.verify_afterwards(&invite, source, since),
            }
            self.drain_slow_path();
        }
    }

    pub(in crate::daemon) fn tend_signatures(&mut self, now: Time) {
        self.release_waiting(None, now);
        self.signatures.tend(&self.core, now);
        for (name, alert) in self.signatures.groups.signers.take_alerts(signer_alert_text) {
            self.core.journal.tell(LogEvent::new(now, EventKind::Alert, Some(name), alert.reason));
            self.signatures.standing.review(&self.core.maps, now);
            self.traffic.save_soon();
        }
    }
}
