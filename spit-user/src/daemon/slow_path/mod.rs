//! Reads what the kernel could not: fragments, long headers, TCP and WebSocket.
//!
//! It runs the kernel's classifier on the kernel's `tables`. A message has most often reached the
//! gateway by the time it is read here, so `bars` deals with its source, and `outlet` answers or
//! lets in those that the kernel held back.

mod bars;
mod conduct;
mod frames;
mod outlet;
mod tables;

pub use outlet::Skeleton;

use super::Daemon;
use crate::config::Sizes;
use crate::host::{HostTable, Reports};
use crate::notice::cause;
use crate::rules::Rules;
use crate::wire::{Assembler, Datagram, Flow, Message, Transport};
use aya::maps::{MapData, RingBuf};
use bars::Bars;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::classify::{Classifier, Mode, Workspace};
use spit_common::event::{Event, Handover};
use spit_common::key::Key;
use spit_common::packet::{Direction, UdpHeader};
use spit_common::settings::{Options, Scrutiny};
use spit_common::sip::{Answer, HOST_WINDOW};
use spit_common::tables::{Call, Pace, Table};
use spit_common::time::Time;
use spit_common::verdict::{Action, Tally, Verdict};
use spit_screen::sip::invite;
use tables::Layered;

/// After this many copies the loop looks at its other work.
const BATCH: usize = 512;
/// Past this many, the first fragments that wait for their rest are forgotten.
const MAX_FIRSTS: usize = 16_384;

/// Where a message stands as the daemon classifies it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// The gateway has it, so a blocked call is followed like any other.
    Passed,
    /// It is on a port where no call can begin.
    Stray,
    /// The kernel dropped it.
    Held,
    /// It has been screened.
    Released,
}

pub struct SlowPath {
    assembler: Assembler,
    /// The kernel's verdict on a datagram is the one on its first fragment.
    firsts: HashMap<(Address, u32), Handover>,
    calls: HostTable<Call>,
    pub work: Box<Workspace<HOST_WINDOW>>,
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
            work: bytemuck::zeroed_box(),
            answer: bytemuck::zeroed_box(),
            answers: Pace::default(),
            bars: Bars::default(),
            tally: bytemuck::zeroed_box(),
        }
    }

    /// The calls that began here.
    pub fn calls(&self, now: Time) -> impl Iterator<Item = &Call> {
        self.calls.live(now)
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
            let is_stray: bool = !to && direction == Direction::In;
            match transport {
                _ if !from && !to => {}
                Transport::Udp(_) if !first.verdict.lets_through() => {
                    self.read_held(&message, &first)
                }
                Transport::Udp(_) if !first.verdict.reason.needs_slow_path() => {
                    self.open_media(&message, direction)
                }
                Transport::Udp(_) if is_stray => {
                    self.read_passed(&message, direction, head.time, Standing::Stray)
                }
                _ => {
                    self.read_passed(&message, direction, head.time, Standing::Passed);
                    self.open_media(&message, direction);
                }
            }
        }
    }

    /// Lends the classifier the kernel's tables, and takes in what it reports.
    fn with_classifier<T>(
        &mut self,
        standing: Standing,
        now: Time,
        work: impl FnOnce(&mut Classifier<'_, Layered<'_>, HOST_WINDOW>, &mut Answer<HOST_WINDOW>) -> T,
    ) -> (T, Vec<Event>) {
        let slow: &mut SlowPath = &mut self.slow_path;
        let is_udp: bool = slow.work.udp != UdpHeader::default();
        let (settings, shared, rules) = self.kernel.classifier_parts();
        let mut tables: Layered<'_> = Layered::new(shared, rules, &mut slow.calls);
        let mut classifier = Classifier::new(settings, &mut tables, &mut slow.work, now);
        let mode: &mut Mode = classifier.mode();
        mode.attended_until = Time::FOREVER;
        if matches!(standing, Standing::Passed | Standing::Stray) {
            mode.options |= Options::OBSERVE;
            mode.attended_until = Time::NEVER;
        }
        if standing != Standing::Held {
            mode.scrutiny = Scrutiny::NOBODY;
        }
        if !is_udp {
            mode.options -= Options::LIMIT_FLOODS;
        }
        let done: T = work(&mut classifier, &mut slow.answer);
        let Reports { events, names } = tables.finish();
        names.iter().for_each(|name| self.names.learn(name));
        self.observe(&events);
        (done, events)
    }

    pub(super) fn classify(
        &mut self,
        message: &Message<'_>,
        direction: Direction,
        now: Time,
        standing: Standing,
    ) -> (Verdict, Vec<Event>) {
        self.slow_path.work.udp =
            if let Transport::Udp(udp) = message.transport { udp } else { UdpHeader::default() };
        let (verdict, events): (Verdict, Vec<Event>) =
            self.with_classifier(standing, now, |classifier, _| {
                classifier.message(
                    message.bytes,
                    direction,
                    peer(message.flow, direction),
                    standing != Standing::Stray,
                )
            });
        *self.slow_path.tally.packets(direction, verdict) += 1;
        (verdict, events)
    }

    /// What an INVITE that a proxy asks about would get.
    pub(super) fn opinion(&mut self, invite: &[u8], source: Address) -> Verdict {
        self.slow_path.work.udp = UdpHeader::default();
        self.with_classifier(Standing::Held, self.kernel.now(), |classifier, _| {
            classifier.opinion(invite, source)
        })
        .0
    }

    pub(super) fn read_passed(
        &mut self,
        message: &Message<'_>,
        direction: Direction,
        now: Time,
        standing: Standing,
    ) {
        message.as_sip(|flow: Flow, bytes: &[u8]| {
            let direction: Direction =
                if flow == message.flow { direction } else { direction.reverse() };
            let (verdict, events) =
                self.classify(&Message { flow, bytes, ..*message }, direction, now, standing);
            if !self.config.observe && message.transport != Transport::Hep {
                self.watch_source(message.transport, direction, verdict, &events, now);
            }
        });
    }

    /// The kernel dropped this message, to have it read, answered, marked or screened.
    fn read_held(&mut self, message: &Message<'_>, first: &Handover) {
        let (verdict, _) = self.classify(message, Direction::In, first.time, Standing::Held);
        let is_screening: bool = self.kernel.settings().scrutiny != Scrutiny::NOBODY;
        match verdict.action {
            Action::REJECT | Action::DIVERT => self.answer(message.flow, verdict, first),
            Action::HOLD => self.hold_message(message, first),
            Action::WARN => {
                let marked: Vec<u8> =
                    invite::escorted(message.bytes, None, Some(cause(verdict.reason)));
                self.let_in(first, message.flow, &marked);
            }
            Action::DROP => {}
            _ if first.verdict.action.detours() || is_screening => {
                self.let_in(first, message.flow, message.bytes)
            }
            _ => self.clear(message, first.time),
        }
    }

    /// A call in the kernel's table, or else in the slow path's own.
    pub(super) fn call(&mut self, key: Key, now: Time) -> Option<&mut Call> {
        self.kernel
            .tables
            .calls
            .get(key, now)
            .or_else(|| self.slow_path.calls.get(key, now))
            .map(|it| it.value)
    }
}
