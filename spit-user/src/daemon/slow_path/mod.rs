//! Reads what the kernel could not: fragments, long headers, TCP and WebSocket.
//!
//! It runs the kernel's classifier on the kernel's `tables`. A message has most often reached the
//! gateway by the time it is read here, as have all that come by `hep`. `inject` answers or lets in those that the kernel held back.

mod frames;
mod hep;
mod inject;
mod tables;

pub use hep::HepListener;
pub use inject::{Injector, Skeleton};

use crate::config::Sizes;
use crate::daemon::core::Core;
use crate::dataplane::call_info;
use crate::dataplane::host::{HostTable, Reports};
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::Rules;
use crate::dataplane::signed::SignedInvite;
use crate::model::suspicion::why;
use crate::sources::wire::{Assembler, Datagram, Flow, Message, Transport};
use crate::text::printable;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::assessment::Assessment;
use spit_common::classify::{Classifier, Signature, Workspace};
use spit_common::event::{Event, FirstEvent, PuntHeader};
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind};
use spit_common::packet::{Direction, Packet, UdpHeader};
use spit_common::settings::Options;
use spit_common::sip::{Answer, HOST_WINDOW, Header, Method, Wanted};
use spit_common::tables::{Call, Table};
use spit_common::time::Time;
use spit_common::treatment::{Decision, Policy, Response};
use spit_common::verdict::{Action, PacketStats, Reason, Verdict};
use spit_screen::CallInfo;
use spit_screen::sip::invite;
use std::net::SocketAddr;
use std::time::Duration;
use tables::Layered;

/// Past this many, the first fragments that wait for their rest are forgotten.
const MAX_FIRSTS: usize = 16_384;

/// How far a message has come when the daemon classifies it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// The gateway has it, so a blocked call is followed like any other.
    Passed,
    /// It is on a port where no call can begin.
    Stray,
    /// The kernel dropped it.
    Held,
    /// So it did, and screening has its transaction already.
    HeldAgain,
}

/// A whole message that the kernel has copied.
pub struct Reassembled {
    pub flow: Flow,
    pub transport: Transport,
    pub bytes: Vec<u8>,
    pub direction: Direction,
    /// That of its first fragment, on which the kernel gave its verdict.
    pub first: PuntHeader,
    /// When its last part came.
    pub time: Time,
    /// `None` if the kernel has read it already.
    pub delivery: Option<Delivery>,
}

impl Reassembled {
    pub fn message(&self) -> Message<'_> {
        Message { flow: self.flow, transport: self.transport, bytes: &self.bytes }
    }
}

/// What was made of a message that has reached the gateway.
pub struct Passed {
    pub time: Time,
    pub transport: Transport,
    pub direction: Direction,
    pub verdict: Verdict,
    pub events: Vec<Event>,
    /// These three are of an INVITE.
    pub source: Address,
    pub caller: Identity,
    pub is_from_trunk: bool,
}

/// A new call, as the classifier has read and decided it.
#[derive(Clone)]
pub struct Decided {
    pub id: Key,
    /// The hash of its Call-ID.
    call_id: u64,
    pub call: Call,
    pub call_info: CallInfo,
    pub decision: Decision,
    /// How it is rejected, if it is.
    pub rejection: Response,
    /// The call token in its Request-URI.
    pub token: Option<String>,
    /// Where its INVITE was going, if that is known.
    pub destination: Option<SocketAddr>,
}

impl Decided {
    /// As the classifier reports it.
    pub fn call_id(&self) -> String {
        let bytes = self.call_info.call_id.as_bytes();
        printable(&bytes[..bytes.len().min(FirstEvent::LONGEST_CALL_ID)])
    }
}

/// A request of a call that is to be screened.
pub struct ToScreen {
    pub method: Method,
    pub skeleton: Skeleton,
    /// Of a new call's INVITE.
    pub decided: Option<Decided>,
}

pub struct SlowPath {
    assembler: Assembler,
    firsts: HashMap<(Address, u32), PuntHeader>,
    calls: HostTable<Call>,
    work: Box<Workspace<HOST_WINDOW>>,
    answer: Box<Answer<HOST_WINDOW>>,
    pub injector: Injector,
    /// What the classifier has reported, but for names, which are learned at once.
    pub reports: Reports,
    pub stats: Box<PacketStats>,
}

impl SlowPath {
    pub fn new(sizes: Sizes) -> Self {
        Self {
            assembler: Assembler::default(),
            firsts: HashMap::new(),
            calls: HostTable::new(sizes.calls as usize),
            work: bytemuck::zeroed_box(),
            answer: bytemuck::zeroed_box(),
            injector: Injector::default(),
            reports: Reports::default(),
            stats: bytemuck::zeroed_box(),
        }
    }

    /// The calls that began here.
    pub fn calls(&self, now: Time) -> impl Iterator<Item = (Key, Call)> {
        self.calls.live(now)
    }

    /// Looks at or changes a call in the kernel's table, or else in the slow path's own.
    pub fn with_call<T>(
        &self,
        maps: &Maps,
        key: Key,
        now: Time,
        work: impl FnOnce(&mut Call) -> T,
    ) -> Option<T> {
        let entry = maps.tables.calls.get(key, now).or_else(|| self.calls.get(key, now))?;
        Some(entry.value.update(work))
    }

    pub const fn shed(&self) -> u64 {
        self.assembler.shed()
    }

    pub fn expire(&mut self, now: Time) {
        self.assembler.advance(now);
        self.firsts.retain(|_, first| now.since(first.time) < Duration::from_mins(1));
    }

    /// Takes one copy from the kernel, and gives the messages on SIP ports that it completes.
    pub fn reassemble(
        &mut self,
        maps: &mut Maps,
        head: PuntHeader,
        payload: &[u8],
    ) -> Vec<Reassembled> {
        let Packet { source, destination, protocol, fragment, .. } = head.packet;
        let is_fragment = fragment.offset != 0 || fragment.more != 0;
        if is_fragment && fragment.offset == 0 {
            if self.firsts.len() >= MAX_FIRSTS {
                self.firsts.clear();
            }
            self.firsts.insert((source, fragment.id), head);
        }
        let (mut whole, ports) = (Vec::new(), &maps.classifier_parts().0.ports);
        let direction = if head.outgoing == 0 { Direction::In } else { Direction::Out };
        let mut first = (!is_fragment).then_some(head);
        self.assembler.advance(head.time);
        self.assembler.datagram(
            Datagram { source, destination, protocol, fragment, payload },
            &mut |Message { flow, transport, bytes }| {
                let first = *first.get_or_insert_with(|| {
                    self.firsts.remove(&(source, fragment.id)).unwrap_or(head)
                });
                let [from_sip, to_sip] =
                    [flow.source, flow.destination].map(|end| ports.contains(end.port));
                let delivery = match transport {
                    _ if !from_sip && !to_sip => return,
                    Transport::Udp(_) if !first.verdict.lets_through() => Some(Delivery::Held),
                    Transport::Udp(_) if !first.verdict.reason.needs_slow_path() => None,
                    // Anyone can send from a SIP port. No call begins with UDP to a port that is not one.
                    Transport::Udp(_) if !to_sip && direction == Direction::In => {
                        Some(Delivery::Stray)
                    }
                    _ => Some(Delivery::Passed),
                };
                whole.push(Reassembled {
                    flow,
                    transport,
                    bytes: bytes.to_vec(),
                    direction,
                    first,
                    time: head.time,
                    delivery,
                });
            },
        );
        whole
    }

    /// Lends the classifier the kernel's tables, and keeps what it reports.
    fn with_classifier<T>(
        &mut self,
        core: &mut Core,
        delivery: Delivery,
        now: Time,
        work: impl FnOnce(&mut Classifier<'_, Layered<'_>, HOST_WINDOW>, &mut Answer<HOST_WINDOW>) -> T,
    ) -> T {
        let is_udp = self.work.udp != UdpHeader::default();
        let (settings, kernel, rules) = core.maps.classifier_parts();
        let mut tables =
            Layered { own_calls: &mut self.calls, kernel, rules, reports: &mut self.reports };
        let mut classifier = Classifier::new(settings, &mut tables, &mut self.work, now);
        let mode = classifier.mode();
        mode.heartbeat_until = Time::FOREVER;
        match delivery {
            Delivery::Passed | Delivery::Stray => {
                (mode.options, mode.heartbeat_until) =
                    (mode.options | Options::OBSERVE, Time::NEVER);
            }
            Delivery::Held => mode.options |= Options::TAKES_HELD,
            Delivery::HeldAgain => {}
        }
        if !is_udp {
            mode.options -= Options::LIMIT_FLOODS | Options::ANSWER_NAMED_ONLY;
        }
        let done = work(&mut classifier, &mut self.answer);
        self.reports.names.drain(..).for_each(|name| core.names.learn(&name));
        done
    }

    fn classify(
        &mut self,
        core: &mut Core,
        message: &Message<'_>,
        direction: Direction,
        delivery: Delivery,
        now: Time,
    ) -> Verdict {
        self.work.udp =
            if let Transport::Udp(udp) = message.transport { udp } else { UdpHeader::default() };
        let peer =
            if direction == Direction::In { message.flow.source } else { message.flow.destination };
        let verdict = self.with_classifier(core, delivery, now, |classifier, _| {
            classifier.message(message.bytes, direction, peer.address, delivery != Delivery::Stray)
        });
        *self.stats.packets(direction, verdict) += 1;
        verdict
    }

    /// What an INVITE would get, with nothing changed. The error says why it is no new call.
    pub fn ask(
        &mut self,
        core: &mut Core,
        invite: &[u8],
        source: SocketAddr,
        now: Time,
    ) -> Result<Decided, Reason> {
        self.work.udp = UdpHeader::default();
        self.with_classifier(core, Delivery::Held, now, |classifier, _| {
            classifier.ask(invite, source.ip().into())
        })?;
        Ok(self.decided(core, invite, source))
    }

    /// `None` unless it is a new call with a SHAKEN header. Either way it is then classified as unsigned.
    pub fn read_signed(
        &mut self,
        core: &mut Core,
        invite: &[u8],
        source: SocketAddr,
        now: Time,
    ) -> Option<SignedInvite> {
        self.work.signature =
            Signature { call_id: self.call_id(&core.maps, invite)?, ..Signature::default() };
        self.ask(core, invite, source, now).ok()?;
        SignedInvite::read(&self.work, core.maps.secret(), invite)
    }

    /// It holds for its own call, until the next is set.
    pub fn set_signature(&mut self, signature: Signature) {
        self.work.signature = signature;
    }

    /// Of the INVITE that has just been asked about.
    pub fn assessment(&self) -> (Assessment, Policy) {
        (self.work.assessment, self.work.policy)
    }

    /// Counts the hits of that INVITE, and writes and uses up its notes.
    pub fn take_effect(&mut self, core: &mut Core) {
        self.with_classifier(core, Delivery::Held, self.work.call.started, |classifier, _| {
            classifier.take_effect()
        });
    }

    /// Counts a held call that is let in.
    pub fn release(
        &mut self,
        core: &mut Core,
        Decided { call_id, decision, .. }: &Decided,
        call: Call,
        now: Time,
    ) {
        self.with_classifier(core, Delivery::Held, now, |classifier, _| {
            classifier.release(*call_id, call, *decision)
        });
    }

    fn decided(&self, core: &mut Core, invite: &[u8], source: SocketAddr) -> Decided {
        let work = &*self.work;
        for party in [&work.caller, &work.contact, &work.target, &work.to] {
            core.names.learn(&party.name);
        }
        Decided {
            id: core.maps.key(KeyKind::CallIn(work.call_id)),
            call_id: work.call_id,
            call: work.call,
            call_info: call_info::read(work, source),
            decision: work.decision,
            rejection: work.assessment.rejection(work.decision.reason),
            token: invite::parameter(&invite::request_uri(invite), invite::TOKEN)
                .map(str::to_owned),
            destination: None,
        }
    }

    /// The hash of a message's Call-ID.
    pub fn call_id(&mut self, maps: &Maps, message: &[u8]) -> Option<u64> {
        let work = &mut *self.work;
        work.text.set(message);
        work.text.scan(0, Wanted::of(&[Header::CallId]), &mut work.headers);
        work.text.call_id(maps.secret(), work.headers.get(Header::CallId)?).ok()
    }

    /// An H.225 message may stand for several of SIP.
    pub fn read_passed(
        &mut self,
        core: &mut Core,
        message: &Message<'_>,
        direction: Direction,
        delivery: Delivery,
        time: Time,
    ) -> Vec<Passed> {
        let mut all = Vec::new();
        message.as_sip(|flow, bytes| {
            let (direction, earlier) = (
                if flow == message.flow { direction } else { direction.reverse() },
                self.reports.events.len(),
            );
            all.push(Passed {
                verdict: self.classify(
                    core,
                    &Message { flow, bytes, ..*message },
                    direction,
                    delivery,
                    time,
                ),
                events: self.reports.events[earlier..].iter().map(|(event, _)| *event).collect(),
                transport: message.transport,
                source: self.work.source,
                caller: self.work.caller.identity(),
                is_from_trunk: self.work.is_from_trunk(),
                direction,
                time,
            });
        });
        all
    }

    /// The kernel dropped this message, to have it read, answered, marked or screened. With
    /// `may_clear`, its retransmission passes if it turns out honest.
    pub fn read_held(
        &mut self,
        core: &mut Core,
        message: &Message<'_>,
        first: &PuntHeader,
        delivery: Delivery,
        may_clear: bool,
    ) -> Option<ToScreen> {
        let verdict = self.classify(core, message, Direction::In, delivery, first.time);
        let is_screening = core.maps.settings().screens_strangers() && !core.config.observe;
        match verdict.action {
            Action::REJECT | Action::DIVERT => self.answer(core, message.flow, verdict, first),
            Action::HOLD => {
                let is_decided = !matches!(verdict.reason, Reason::SAME_CALL | Reason::IN_CALL);
                let decided = is_decided.then(|| Decided {
                    destination: Some(message.flow.destination.into()),
                    ..self.decided(core, message.bytes, message.flow.source.into())
                });
                let skeleton = self.skeleton(core, message, first)?;
                return Some(ToScreen { method: self.work.line.method, skeleton, decided });
            }
            Action::WARN => {
                let marked =
                    invite::rewritten(message.bytes, None, Some(&why(&self.work.decision)));
                self.injector.let_in(first, message.flow, marked);
            }
            Action::DROP => {}
            _ if first.verdict.action.detours() || is_screening => {
                self.injector.let_in(first, message.flow, message.bytes.to_vec());
            }
            _ if may_clear => inject::clear(&core.maps, message, first.time),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::dataplane::rules::Rules;
    use crate::model::lists::List;
    use crate::model::pattern::Pattern;
    use crate::sources::wire::Endpoint;
    use spit_common::event::Step;

    pub fn request(method: &str, caller: &str, call_id: &str) -> String {
        format!(
            "{method} sip:bob@b.example SIP/2.0\r\nVia: SIP/2.0/UDP 198.51.100.7;branch=z9hG4bK{call_id}\r\n\
             From: <sip:{caller}@a.example>;tag=1\r\nTo: <sip:bob@b.example>\r\nCall-ID: {call_id}\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:phone@198.51.100.7>\r\nUser-Agent: {}\r\n\r\n",
            "phone ".repeat(20)
        )
    }

    pub fn over(transport: Transport, text: &str) -> Message<'_> {
        let [source, destination] = [0xc633_6407, 0xc633_6401]
            .map(|bits| Endpoint { address: Address::v4(bits), port: 5060 });
        Message { flow: Flow { source, destination }, transport, bytes: text.as_bytes() }
    }

    #[test]
    fn a_listed_caller_is_answered_if_the_kernel_held_the_call_and_reported_if_not() {
        let (mut core, _folder) = Core::in_memory("action = 'reject'");
        let mut slow_path = SlowPath::new(core.config.tables);
        let listed = Pattern::parse("+13125550199", &mut core.reader).unwrap();
        core.maps.list(List::Block, &listed, Time::FOREVER).unwrap();

        let (invite, first) = (
            request("INVITE", "+13125550199", "1"),
            PuntHeader { time: Core::NOON, ..PuntHeader::default() },
        );
        assert!(
            slow_path
                .read_held(
                    &mut core,
                    &over(Transport::Udp(UdpHeader(1)), &invite),
                    &first,
                    Delivery::Held,
                    true
                )
                .is_none()
        );
        assert_eq!(slow_path.injector.first_lines(), ["SIP/2.0 603 Decline"]);

        let invite = request("INVITE", "+13125550199", "2");
        let passed = slow_path.read_passed(
            &mut core,
            &over(Transport::Tcp, &invite),
            Direction::In,
            Delivery::Passed,
            Core::NOON,
        );
        assert_eq!(
            (passed[0].verdict.action, passed[0].events[0].step),
            (Action::OBSERVE, Step::STOPPED)
        );
        assert!(slow_path.injector.first_lines().is_empty());
    }
}
