//! Reads a copy of any message as far as its dialog, and picks what goes on with it.

use super::workspace::Findings;
use super::{Classifier, Next, Stage};
use crate::key::KeyKind;
use crate::machine::barrier;
use crate::packet::{Direction, UdpHeader};
use crate::sip::{Header, Method, Overrun, Wanted};
use crate::tables::Tables;
use crate::verdict::{Action, Reason, Verdict};
use core::ops::ControlFlow::{Break, Continue};

/// The headers that no message of a call is without.
pub(super) const DIALOG: [Header; 3] = [Header::From, Header::To, Header::CallId];

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    #[inline(always)]
    pub(super) fn read(&mut self, direction: Direction) -> Result<Next, Overrun> {
        let pass = |reason: Reason| Ok(Break(Verdict::pass(reason)));
        // A first line that cannot be read may be an INVITE's.
        let unreadable = self.work.text.start_line(&mut self.work.line);
        unreadable.inspect_err(|Overrun| self.work.line.method = Method::INVITE)?;
        barrier();
        if direction == Direction::In && self.work.line.method == Method::INVITE {
            if self.work.listening == 0 {
                return pass(Reason::NOT_SIP);
            }
            if !self.work.findings.contains(Findings::SOURCE_FOUND) {
                self.find_source(Direction::In);
            }
        } else if direction == Direction::In && self.work.cut_off != 0 {
            return Ok(Break(self.cut_off_verdict()));
        } else if !self.is_of_interest(direction) && !self.is_listed(direction) {
            return pass(Reason::OTHER_MESSAGE);
        }
        barrier();
        let wanted = if self.work.line.method == Method::INVITE && self.verifies() {
            Wanted::ALL
        } else {
            self.wanted(direction)
        };
        let (text, rest, headers) = (&self.work.text, self.work.line.rest, &mut self.work.headers);
        match direction {
            Direction::In => text.scan(rest, wanted, headers),
            Direction::Out => text.scan_slowly(rest, wanted, headers),
        }
        barrier();
        if self.work.line.method == Method::INVITE {
            self.read_target()?;
            barrier();
            if self.is_listed(direction) {
                self.spare_emergency_invite();
            }
        }
        barrier();
        if direction == Direction::In && self.work.cut_off != 0 {
            return Ok(Break(self.cut_off_verdict()));
        }
        if !self.work.headers.has_all(const { Wanted::of(&DIALOG) }) {
            let unfinished = self.work.headers.is_unfinished();
            return if unfinished { Err(Overrun) } else { pass(Reason::MALFORMED) };
        }
        let (secret, work) = (&self.settings.secret, &mut *self.work);
        work.call_id = work.text.call_id(secret, work.headers.value(Header::CallId))?;
        barrier();
        work.to_tag = work.text.tag(secret, work.headers.value(Header::To))?;
        barrier();
        if self.is_listed(direction)
            && (!self.spare_emergency_dialog() || !self.is_of_interest(direction))
        {
            return pass(Reason::OTHER_MESSAGE);
        }
        barrier();
        self.work.responds_to = Method::OTHER;
        if self.work.line.method == Method::RESPONSE {
            self.read_cseq()?;
        }
        barrier();
        if direction == Direction::Out {
            self.look_for_diversion();
        }
        barrier();
        let method = self.work.line.method;
        match method {
            Method::INVITE if self.work.to_tag != 0 => pass(Reason::IN_CALL),
            Method::INVITE => Ok(Continue(self.first_stage(direction))),
            Method::OPTIONS if self.work.to_tag != 0 => pass(Reason::OTHER_MESSAGE),
            Method::REGISTER | Method::OPTIONS => Ok(Continue(Stage::Conclude)),
            _ if self.is_registration(direction) => Ok(Continue(Stage::Conclude)),
            _ if direction == Direction::In && self.concerns_held_call() => {
                Ok(Break(Verdict { action: Action::HOLD, reason: Reason::IN_CALL }))
            }
            _ if direction == Direction::In && self.acknowledges_our_answer() => {
                Ok(Break(Verdict { action: Action::DROP, reason: Reason::OWN_ANSWER }))
            }
            _ => pass(self.follow(direction)?),
        }
    }

    #[inline(always)]
    fn is_listed(&self, direction: Direction) -> bool {
        direction == Direction::In && self.work.findings.contains(Findings::IS_LISTED)
    }

    /// A REGISTER or an OPTIONS says something only if the gateway sent it. Over UDP that is from a
    /// SIP port, which leaves out the probes of screening.
    #[inline(always)]
    fn is_of_interest(&self, direction: Direction) -> bool {
        match self.work.line.method {
            Method::OTHER => false,
            Method::REGISTER | Method::OPTIONS => {
                direction == Direction::Out
                    && (self.work.udp == UdpHeader::default()
                        || self.settings.ports.contains(self.work.udp.source()))
            }
            _ => true,
        }
    }

    /// The scan stops early unless a header that may be absent matters.
    #[inline(always)]
    pub(super) fn wanted(&self, direction: Direction) -> Wanted {
        use Header::{CSeq, CallId, Contact, From, To};
        match (self.work.line.method, direction) {
            (Method::INVITE | Method::RESPONSE, Direction::Out) => Wanted::ALL,
            (Method::INVITE, _)
                if self.work.is_from_trusted_trunk() || self.work.is_held_to_numbers() =>
            {
                Wanted::ALL
            }
            (Method::INVITE, _) => const { Wanted::of(&[From, To, CallId, Contact]) },
            (Method::RESPONSE, _) => const { Wanted::of(&[From, To, CallId, CSeq]) },
            _ => const { Wanted::of(&DIALOG) },
        }
    }

    /// What the kernel cannot read passes. If it may be a blocked call or a stranger's, it waits for
    /// the daemon to read it.
    #[inline(always)]
    pub(super) fn unread(&mut self, direction: Direction) -> Verdict {
        barrier();
        if direction == Direction::In && self.work.cut_off != 0 {
            return self.stop(Action::DROP, Reason::EVASION);
        }
        let may_be_call = direction == Direction::In
            && self.work.line.method == Method::INVITE
            && self.work.listening != 0
            && self.work.to_tag == 0
            && self.work.assessment.always_passes().is_none();
        if may_be_call
            && (self.is_blocked()
                || self.is_screening()
                || self.is_blocked_now(KeyKind::Evader(self.work.peer.source(0))))
        {
            barrier();
            if !self.is_cleared() {
                return self.stop(Action::DROP, Reason::PARTLY_READ);
            }
        }
        barrier();
        if may_be_call && let Some(held) = self.hold_unread() {
            return held;
        }
        Verdict::pass(Reason::UNREAD)
    }
}
