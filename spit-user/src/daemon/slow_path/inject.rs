//! What the daemon does with a message that the kernel dropped: answer it, or let it in after all.

use super::frames::frames;
use super::{Delivery, SlowPath};
use crate::daemon::core::Core;
use crate::dataplane::kernel::{Kernel, Mode};
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::Rules;
use crate::host::links::{Link, vlan_of};
use crate::sources::wire::{Flow, Message, Transport};
use bytemuck::Zeroable;
use spit_common::address::Address;
use spit_common::event::PuntHeader;
use spit_common::key::KeyKind;
use spit_common::packet::{Direction, UdpHeader};
use spit_common::sip::Template;
use spit_common::tables::RateLimiter;
use spit_common::time::Time;
use spit_common::verdict::Verdict;
use spit_screen::sip::redirect::Reply;
use std::ops::Range;
use std::time::Duration;

/// Covers a sender's next four retransmissions.
const CLEARANCE: Duration = Duration::from_secs(8);
/// Covers a frame's way from us to the kernel's program, and the coarseness of its clock.
const PASSAGE: Duration = Duration::from_millis(200);

/// What every response to one request has in common.
#[derive(Clone)]
pub struct Skeleton {
    first: PuntHeader,
    back: Flow,
    lines: Vec<u8>,
    /// The part of `lines` that fills in `rport`, which gives way if a response is too long.
    rport: Range<usize>,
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

/// The messages that wait to be put on the wire.
#[derive(Default)]
pub struct Injector {
    /// Each with the packet whose link it takes. An empty answer is one that is withheld.
    queue: Vec<(PuntHeader, Direction, Flow, Vec<u8>)>,
    answers: RateLimiter,
    pub answers_withheld: u64,
    /// Messages that were held, and could not be put back.
    pub mislaid: u64,
}

fn note_clearance(maps: &Maps, udp: UdpHeader, source: Address, now: Time, lasting: Duration) {
    maps.tables.notes.claim(maps.key(KeyKind::Cleared(udp, source)), now, now + lasting);
}

/// Most NICs take a frame's VLAN tag off before XDP sees it. Such a frame goes by its VLAN's interface.
fn interface(request: &PuntHeader, links: &[Link]) -> u32 {
    const UNTAGGED: u16 = 14;
    let (own, peer) = (request.packet.destination.ip(), request.packet.source.ip());
    let vlan = vlan_of(links, request.interface, own, peer);
    vlan.filter(|_| request.packet.ip_at == UNTAGGED).unwrap_or(request.interface)
}

/// Lets a datagram's retransmission pass.
pub fn clear(maps: &Maps, message: &Message<'_>, now: Time) {
    if let Transport::Udp(udp) = message.transport {
        note_clearance(maps, udp, message.flow.source.address, now, CLEARANCE);
    }
}

impl Injector {
    pub fn respond(&mut self, to: &Skeleton, reply: &Reply) {
        let mut text = [reply.head().as_bytes(), &to.lines, reply.tail().as_bytes()].concat();
        if text.len() > to.longest && !to.rport.is_empty() {
            text.drain(reply.head().len() + to.rport.start..reply.head().len() + to.rport.end);
        }
        // Some phones take the tag of a 100 for the callee's.
        if let Some(at) =
            memchr::memmem::find(&text, to.tag.as_bytes()).filter(|_| reply.status.0 == 100)
        {
            text.drain(at..at + to.tag.len());
        }
        if text.len() > to.longest {
            text.clear();
        }
        self.queue.push((to.first, Direction::Out, to.back, text));
    }

    /// Has `text` arrive as if its caller had sent it, whether this machine is its end, a router or a bridge.
    pub fn let_in(&mut self, first: &PuntHeader, flow: Flow, text: Vec<u8>) {
        self.queue.push((*first, Direction::In, flow, text));
    }

    /// `links` are the interfaces that the programs are on, and their VLANs.
    pub fn flush(&mut self, kernel: &Kernel, links: &[Link], maps: &mut Maps, now: Time) {
        let interval = maps.settings().answer_interval;
        for (first, direction, flow, text) in self.queue.drain(..) {
            let is_answer = direction == Direction::Out;
            let may_go = !is_answer || self.answers.allow_within(now, interval, 1_000_000_000);
            let is_sent = may_go
                && frames(&first, direction, flow, &text).is_some_and(|(udp, all)| {
                    // Native XDP has been passed by then, but generic XDP sees the frame a second time.
                    let mut attachments = kernel.attachments().iter();
                    if !is_answer
                        && attachments
                            .any(|link| link.index == first.interface && link.mode == Mode::Generic)
                    {
                        note_clearance(maps, udp, flow.source.address, now, PASSAGE);
                    }
                    all.iter().all(|frame| {
                        kernel.send(interface(&first, links), direction, frame).is_ok()
                    })
                });
            *(if is_answer { &mut self.answers_withheld } else { &mut self.mislaid }) +=
                u64::from(!is_sent);
        }
    }

    /// Empties the queue.
    #[cfg(test)]
    pub fn first_lines(&mut self) -> Vec<String> {
        let first_line = |text: &[u8]| {
            String::from_utf8_lossy(text).lines().next().unwrap_or_default().to_owned()
        };
        self.queue.drain(..).map(|(.., text)| first_line(&text)).collect()
    }
}

impl SlowPath {
    /// Of the request that has just been classified.
    pub(super) fn skeleton(
        &mut self,
        core: &mut Core,
        message: &Message<'_>,
        first: &PuntHeader,
    ) -> Option<Skeleton> {
        let (is_proven, tag) =
            self.with_classifier(core, Delivery::Held, first.time, |classifier, answer| {
                answer.longest = u64::MAX;
                classifier.respond(&Template::zeroed(), answer).ok()?;
                Some((classifier.is_source_proven(), classifier.own_tag()))
            })?;
        Some(Skeleton {
            first: *first,
            back: self.way_back(message.flow),
            lines: self.answer.bytes().to_vec(),
            rport: self.answer.filled_in(),
            tag: format!(";tag={}", String::from_utf8_lossy(&tag.to_le_bytes())),
            longest: if is_proven { usize::MAX } else { message.bytes.len() },
        })
    }

    fn way_back(&self, flow: Flow) -> Flow {
        let mut back = flow.reverse();
        back.destination.port = self.answer.port as u16;
        back
    }

    pub(super) fn answer(
        &mut self,
        core: &mut Core,
        flow: Flow,
        verdict: Verdict,
        first: &PuntHeader,
    ) {
        let built = self.with_classifier(core, Delivery::Held, first.time, |classifier, answer| {
            (classifier.answer(verdict.action, answer) == Ok(true)).then(|| answer.bytes().to_vec())
        });
        self.injector.queue.push((
            *first,
            Direction::Out,
            self.way_back(flow),
            built.unwrap_or_default(),
        ));
    }
}
