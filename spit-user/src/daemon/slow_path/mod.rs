//! Reads what the kernel could not: fragments, long headers, TCP and WebSocket.
//!
//! It runs the kernel's classifier on the kernel's `tables`. A message has most often reached the
//! gateway by the time it is read here, so `bars` deals with its source, and `reply` answers those
//! that the kernel held back.

mod bars;
mod conduct;
mod reply;
mod tables;

use super::Daemon;
use crate::config::Sizes;
use crate::host::{HostTable, Reports};
use crate::rules::Rules;
use crate::wire::{Assembler, Datagram, Flow, Message, Transport};
use aya::maps::{MapData, RingBuf};
use bars::Bars;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::classify::{Classifier, Workspace};
use spit_common::event::{Event, Handover};
use spit_common::key::About;
use spit_common::packet::{Direction, UdpHeader};
use spit_common::settings::{Options, Settings};
use spit_common::sip::{Answer, HOST_WINDOW};
use spit_common::tables::{Call, Pace, Table};
use spit_common::time::Time;
use spit_common::verdict::{Reason, Tally, Verdict};
use std::time::Duration;
use tables::Layered;

/// After this many copies the loop looks at its other work.
const BATCH: usize = 512;
/// Past this many, the first fragments that wait for their rest are forgotten.
const MAX_FIRSTS: usize = 16_384;
/// Covers a sender's next four retransmissions.
const CLEARANCE: Duration = Duration::from_secs(8);

pub struct SlowPath {
    assembler: Assembler,
    /// The kernel's verdict on a datagram is the one on its first fragment.
    firsts: HashMap<(Address, u32), Handover>,
    calls: HostTable<Call>,
    settings: Box<Settings>,
    work: Box<Workspace<HOST_WINDOW>>,
    answer: Box<Answer<HOST_WINDOW>>,
    answers: Pace,
    bars: Bars,
    pub tally: Box<Tally>,
}

impl SlowPath {
    pub fn new(sizes: Sizes) -> Self {
        Self {
            assembler: Assembler::default(),
            firsts: HashMap::new(),
            calls: HostTable::new(sizes.calls as usize),
            settings: bytemuck::zeroed_box(),
            work: bytemuck::zeroed_box(),
            answer: bytemuck::zeroed_box(),
            answers: Pace::default(),
            bars: Bars::default(),
            tally: bytemuck::zeroed_box(),
        }
    }

    pub const fn shed(&self) -> u64 {
        self.assembler.shed()
    }
}

const fn peer(flow: Flow, direction: Direction) -> Address {
    match direction {
        Direction::In => flow.source.address,
        Direction::Out => flow.destination.address,
    }
}

impl Daemon {
    /// Says whether more may be waiting.
    pub(super) fn read_copies(&mut self, ring: &mut RingBuf<MapData>) -> bool {
        for _ in 0..BATCH {
            let Some(record) = ring.next() else {
                return false;
            };
            if let Some((head, payload)) = record.split_at_checked(size_of::<Handover>()) {
                self.read_copy(bytemuck::pod_read_unaligned(head), payload);
            }
        }
        true
    }

    fn read_copy(&mut self, head: Handover, payload: &[u8]) {
        let (packet, slow): (_, &mut SlowPath) = (head.packet, &mut self.slow_path);
        let id: (Address, u32) = (packet.source, packet.fragment.id);
        let is_fragment: bool = packet.fragment.offset != 0 || packet.fragment.more != 0;
        if is_fragment && packet.fragment.offset == 0 {
            if slow.firsts.len() >= MAX_FIRSTS {
                slow.firsts.clear();
            }
            slow.firsts.insert(id, head);
        }
        let (source, destination, protocol, fragment) =
            (packet.source, packet.destination, packet.protocol, packet.fragment);
        let mut messages: Vec<(Flow, Transport, Vec<u8>)> = Vec::new();
        slow.assembler.advance(head.time);
        slow.assembler.datagram(
            Datagram { source, destination, protocol, fragment, payload },
            &mut |it: Message<'_>| {
                messages.push((it.flow, it.transport, it.bytes.to_vec()));
            },
        );
        let first: Handover = if is_fragment && !messages.is_empty() {
            slow.firsts.remove(&id).unwrap_or(head)
        } else {
            head
        };
        let direction: Direction = if head.outgoing == 0 { Direction::In } else { Direction::Out };
        for (flow, transport, bytes) in messages {
            let message: Message<'_> = Message { flow, transport, bytes: &bytes };
            let [from, to]: [bool; 2] = [flow.source, flow.destination]
                .map(|it| self.kernel.settings().ports.contains(it.port));
            // Anyone can send from a SIP port. No call begins with UDP to a port that is not one.
            let is_stray: bool = !to
                && direction == Direction::In
                && first.verdict.reason != Reason::UNKNOWN_CALL
                && matches!(transport, Transport::Udp(_))
                && bytes
                    .trim_ascii_start()
                    .get(..6)
                    .is_some_and(|it| it.eq_ignore_ascii_case(b"INVITE"));
            match transport {
                _ if !from && !to || is_stray => {}
                Transport::Udp(udp) if !first.verdict.lets_through() => {
                    self.read_held(&message, udp, &first)
                }
                _ => self.read_passed(&message, direction, head.time),
            }
        }
    }

    /// With `passed`, a blocked call is followed like any other, since the gateway has it.
    fn classify(
        &mut self,
        bytes: &[u8],
        direction: Direction,
        peer: Address,
        now: Time,
        passed: bool,
    ) -> (Verdict, Vec<Event>) {
        let slow: &mut SlowPath = &mut self.slow_path;
        *slow.settings = *self.kernel.settings();
        slow.settings.options.set(Options::OBSERVE, passed);
        if slow.work.udp == UdpHeader::default() {
            slow.settings.options -= Options::LIMIT_FLOODS;
        }
        let mut tables: Layered<'_> = Layered::new(&mut self.kernel, &mut slow.calls);
        let verdict: Verdict = Classifier::new(&slow.settings, &mut tables, &mut slow.work, now)
            .message(bytes, direction, peer);
        let Reports { events, names } = tables.finish();
        *slow.tally.packets(direction, verdict) += 1;
        names.iter().for_each(|name| self.names.learn(name));
        self.observe(&events);
        (verdict, events)
    }

    pub(super) fn read_passed(&mut self, message: &Message<'_>, direction: Direction, now: Time) {
        self.slow_path.work.udp =
            if let Transport::Udp(udp) = message.transport { udp } else { UdpHeader::default() };
        message.as_sip(|flow: Flow, bytes: &[u8]| {
            let direction: Direction =
                if flow == message.flow { direction } else { direction.reverse() };
            let (verdict, events) =
                self.classify(bytes, direction, peer(flow, direction), now, true);
            if !self.config.observe && message.transport != Transport::Hep {
                self.watch_source(message.transport, direction, verdict, &events, now);
            }
        });
    }

    /// The kernel dropped this INVITE, either to have it answered or to have it read first.
    fn read_held(&mut self, message: &Message<'_>, udp: UdpHeader, first: &Handover) {
        let (source, now): (Address, Time) = (message.flow.source.address, first.time);
        self.slow_path.work.udp = udp;
        let (verdict, _) = self.classify(message.bytes, Direction::In, source, now, false);
        if verdict.action.answers() {
            self.answer(message.flow, verdict, first);
        } else if verdict.lets_through() && self.slow_path.bars.may_clear(source) {
            let key = self.kernel.key(About::Cleared(udp, source));
            self.kernel.tables.notes.claim(key, now, now + CLEARANCE);
        }
    }

    fn answer(&mut self, flow: Flow, verdict: Verdict, first: &Handover) {
        let slow: &mut SlowPath = &mut self.slow_path;
        let mut tables: Layered<'_> = Layered::new(&mut self.kernel, &mut slow.calls);
        let mut classifier =
            Classifier::new(&slow.settings, &mut tables, &mut slow.work, first.time);
        let built: bool =
            slow.answers.allow_within(first.time, slow.settings.answer_interval, 1_000_000_000)
                && classifier.answer(verdict.action, &mut slow.answer) == Ok(true);
        let mut back: Flow = flow.reverse();
        back.destination.port = slow.answer.port as u16;
        let frames: Option<Vec<Vec<u8>>> =
            built.then(|| reply::frames(first, back, slow.answer.bytes())).flatten();
        let sent: bool = frames.is_some_and(|all| {
            all.iter().all(|frame| self.kernel.send(first.interface, frame).is_ok())
        });
        slow.tally.answers_withheld += u64::from(!sent);
    }
}
