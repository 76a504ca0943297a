//! What the daemon does with a message that the kernel dropped: answer it, or let it in after all.

use super::frames::frames;
use super::{Daemon, Standing};
use crate::kernel::Mode;
use crate::rules::Rules;
use crate::wire::{Flow, Message, Transport};
use bytemuck::Zeroable;
use spit_common::address::Address;
use spit_common::event::Handover;
use spit_common::key::About;
use spit_common::packet::{Direction, UdpHeader};
use spit_common::sip::Template;
use spit_common::tables::Table;
use spit_common::time::Time;
use spit_common::verdict::Verdict;
use spit_screen::sip::redirect::Reply;
use std::time::Duration;

/// Covers a sender's next four retransmissions.
const CLEARANCE: Duration = Duration::from_secs(8);
/// Covers a frame's way from us to the kernel's program, and the coarseness of its clock.
const PASSAGE: Duration = Duration::from_millis(200);

/// What every response to one request has in common.
#[derive(Clone)]
pub struct Skeleton {
    first: Handover,
    back: Flow,
    lines: Vec<u8>,
    /// Our To tag, as the parameter that is in `lines`.
    pub tag: String,
    /// No response is longer, since the request's source may be forged.
    longest: usize,
}

impl Skeleton {
    pub const fn is_proven(&self) -> bool {
        self.longest == usize::MAX
    }

    pub const fn size(&self) -> usize {
        self.lines.len()
    }
}

impl Daemon {
    /// Of the request that has just been classified.
    pub(in crate::daemon) fn skeleton(
        &mut self,
        message: &Message<'_>,
        first: &Handover,
    ) -> Option<Skeleton> {
        let (built, _) = self.with_classifier(Standing::Held, first.time, |classifier, answer| {
            classifier
                .respond(&Template::zeroed(), answer)
                .ok()
                .map(|()| (classifier.is_source_proven(), classifier.own_tag()))
        });
        let (is_proven, tag): (bool, u64) = built?;
        Some(Skeleton {
            first: *first,
            back: self.way_back(message.flow),
            lines: self.slow_path.answer.bytes().to_vec(),
            tag: format!(";tag={}", String::from_utf8_lossy(&tag.to_le_bytes())),
            longest: if is_proven { usize::MAX } else { message.bytes.len() },
        })
    }

    fn way_back(&self, flow: Flow) -> Flow {
        let mut back: Flow = flow.reverse();
        back.destination.port = self.slow_path.answer.port as u16;
        back
    }

    /// An empty answer is one that is withheld.
    fn send_back(&mut self, first: &Handover, back: Flow, answer: &[u8]) {
        let (now, interval): (Time, u64) =
            (self.kernel.now(), self.kernel.settings().answer_interval);
        let sent: bool = self.slow_path.answers.allow_within(now, interval, 1_000_000_000)
            && frames(first, Direction::Out, back, answer).is_some_and(|(_, all)| {
                all.iter()
                    .all(|frame| self.kernel.send(first.interface, Direction::Out, frame).is_ok())
            });
        self.slow_path.tally.answers_withheld += u64::from(!sent);
    }

    pub(in crate::daemon) fn respond(&mut self, to: &Skeleton, reply: &Reply) {
        let mut text: Vec<u8> =
            [reply.head().as_bytes(), &to.lines, reply.tail().as_bytes()].concat();
        // Some phones take the tag of a 100 for the callee's.
        if let Some(at) =
            memchr::memmem::find(&text, to.tag.as_bytes()).filter(|_| reply.status.0 == 100)
        {
            text.drain(at..at + to.tag.len());
        }
        self.send_back(&to.first, to.back, if text.len() <= to.longest { &text } else { &[] });
    }

    pub(super) fn answer(&mut self, flow: Flow, verdict: Verdict, first: &Handover) {
        let (built, _) = self.with_classifier(Standing::Held, first.time, |classifier, answer| {
            (classifier.answer(verdict.action, answer) == Ok(true)).then(|| answer.bytes().to_vec())
        });
        self.send_back(first, self.way_back(flow), &built.unwrap_or_default());
    }

    fn note_clearance(&mut self, udp: UdpHeader, source: Address, until: Time) {
        let (key, now) = (self.kernel.key(About::Cleared(udp, source)), self.kernel.now());
        self.kernel.tables.notes.claim(key, now, until);
    }

    /// Lets a datagram's retransmission pass.
    pub(super) fn clear(&mut self, message: &Message<'_>, now: Time) {
        let source: Address = message.flow.source.address;
        if let Transport::Udp(udp) = message.transport
            && self.slow_path.bars.may_clear(source)
        {
            self.note_clearance(udp, source, now + CLEARANCE);
        }
    }

    /// Has `text` arrive as if its caller had sent it, whether this machine is its end, a router or a bridge.
    pub(in crate::daemon) fn let_in(&mut self, first: &Handover, flow: Flow, text: &[u8]) {
        let Some((udp, all)) = frames(first, Direction::In, flow, text) else {
            self.counts.calls_mislaid += 1;
            return;
        };
        // Native XDP has been passed by then, but generic XDP sees the frame a second time.
        if self
            .kernel
            .attachments()
            .iter()
            .any(|it| it.index == first.interface && it.mode == Mode::Generic)
        {
            self.note_clearance(udp, flow.source.address, self.kernel.now() + PASSAGE);
        }
        let is_in: bool =
            all.iter().all(|frame| self.kernel.send(first.interface, Direction::In, frame).is_ok());
        self.counts.calls_mislaid += u64::from(!is_in);
    }
}
