//! Answers a stopped INVITE in the gateway's name, and absorbs the ACK of that answer.

use super::Classifier;
use super::workspace::Findings;
use crate::key::KeyKind;
use crate::machine::{barrier, hide_from_verifier};
use crate::sip::{Answer, Method, Overrun, Route, Template};
use crate::tables::Tables;
use crate::treatment::Response;
use crate::verdict::Action;

impl<T: Tables, const N: usize> Classifier<'_, T, N> {
    /// Builds the answer to the INVITE in hand. False if there is to
    /// be none, because a sender that may be forged would get more than it sent.
    #[inline(always)]
    pub fn answer(&mut self, action: Action, answer: &mut Answer<N>) -> Result<bool, Overrun> {
        let rejection = self.work.assessment.rejection(self.work.decision.reason);
        let response = if action == Action::DIVERT { Response::DIVERSION } else { rejection };
        let template =
            &self.settings.templates[hide_from_verifier(response.place()) % Response::SLOTS];
        answer.longest =
            if self.is_found_proven() { u64::MAX } else { self.work.text.length() as u64 };
        barrier();
        self.respond(template, answer)?;
        Ok(answer.length() as u64 <= answer.longest)
    }

    /// Builds a response to the request in hand, and finds its port.
    #[inline(always)]
    pub fn respond(&self, template: &Template, answer: &mut Answer<N>) -> Result<(), Overrun> {
        let tag = self.own_tag();
        self.work.text.answer(self.work.line.rest, template, tag, answer)?;
        answer.port = self.work.udp.source().into();
        let Some(via) = answer.top_via() else {
            return Ok(());
        };
        match self.work.text.response_route(via)? {
            Route::Port(port) => answer.port = port.into(),
            Route::Symmetric(end) if self.work.text.byte(end) != b'=' => {
                answer.fill_in_rport(end, self.work.peer)?;
            }
            Route::Symmetric(_) => {}
        }
        barrier();
        Ok(())
    }

    /// Whether the source is a trunk, or has been found to be established.
    #[inline(always)]
    fn is_found_proven(&self) -> bool {
        self.work.is_from_trunk() || self.work.findings.contains(Findings::ESTABLISHED)
    }

    /// The same for a message that may not have been assessed.
    pub fn is_source_proven(&mut self) -> bool {
        self.find_standing();
        self.is_found_proven()
    }

    /// It follows from the Call-ID, so no state is needed to know it again, and from the peer, so
    /// that a forger cannot fetch it from an address of its own.
    #[inline(always)]
    pub fn own_tag(&self) -> u64 {
        self.settings.secret.tag(self.work.call_id ^ self.key(KeyKind::Source(self.work.peer)).0)
    }

    #[inline(always)]
    pub(super) fn acknowledges_our_answer(&self) -> bool {
        self.work.line.method == Method::ACK
            && self.work.to_tag == self.settings.secret.text(0, self.own_tag())
    }
}
