//! From a frame or a message to a verdict, keeping the tables on the way.
//!
//! `frame` finds the message, and `short_path` reads it in place if it is an ordinary INVITE.
//! `source`, `caller` and `callee` each decide one thing about an INVITE:
//! where it is from, who makes it and whom it is for. `admit` judges an incoming one by the rules
//! that `lookup` finds and by the `exemptions`, and `record` stores the outcome. `dial` notes an
//! outgoing INVITE and `registration` who registers where. `follow` takes each call to its end through
//! the states of `dialog`. `respond` answers a stopped call, `suspect` weighs weak evidence, and
//! `screen` picks out what waits for the daemon.

mod admit;
mod callee;
mod caller;
mod dial;
mod dialog;
mod exemptions;
mod follow;
mod frame;
mod lookup;
mod record;
mod registration;
mod respond;
mod screen;
mod short_path;
mod source;
mod suspect;

pub use frame::{SipCandidate, find_sip};

use crate::address::Address;
use crate::event::{Event, Step};
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::machine::barrier;
use crate::packet::{Direction, UdpHeader};
use crate::reputation::Reputation;
use crate::settings::{Options, ScreeningScope, Settings};
use crate::sip::{Header, Headers, Method, Overrun, Party, Span, StartLine, Text, Verstat, Wanted};
use crate::tables::{Call, CallFlags, Counters, Source, Table, Tables};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};
use bytemuck::Zeroable;
use caller::CallerIds;
use core::ops::ControlFlow::{self, Break, Continue};
use core::time::Duration;
use dialog::Progress;
use lookup::Findings;
use short_path::PlainParties;

/// How long each kind of entry is kept. Past that, it is as if it had never been.
pub mod lifetime {
    use core::time::Duration;

    /// Outlasts a proxy's Timer C, which ends a call that rings for three minutes.
    pub const RINGING: Duration = Duration::from_mins(5);
    /// A call whose BYE never comes.
    pub const TALKING: Duration = Duration::from_hours(12);
    /// 64 × T1, while retransmissions may still arrive.
    pub const CLOSED: Duration = Duration::from_secs(32);
    /// The counters and source of a caller that has proved nothing.
    pub const UNPROVEN: Duration = Duration::from_mins(10);
    pub const PROVEN: Duration = Duration::from_hours(24);
    /// While a caller may ring back whoever rang it.
    pub const CALL_BACK: Duration = Duration::from_hours(72);
    /// While anyone may ring a subscriber who made an emergency call.
    pub const EMERGENCY: Duration = Duration::from_hours(2);
    pub const DEPOSIT: Duration = Duration::from_mins(10);
    /// Which Request-URI a number in To came with.
    pub const RETARGETED: Duration = Duration::from_hours(1);
}

/// The work that is left on a message. In the kernel each stage is a program of its own, since the
/// verifier walks each party's reading anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Judges a new call, or notes an outgoing call or a registration.
    Conclude,
    /// Reads one of the several names that an INVITE gives its caller.
    Identify,
}

/// The verdict, or the stage that goes on with the message.
pub type Next = ControlFlow<Verdict, Stage>;

/// The settings that the daemon overrides for a message that it classifies itself.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Mode {
    pub heartbeat_until: Time,
    pub screening_scope: ScreeningScope,
    pub options: Options,
}

/// The memory in which one message is read. In the kernel each processor has one.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Workspace<const N: usize> {
    pub text: Text<N>,
    /// The far end of the packet.
    pub peer: Address,
    /// The source that `peer` belongs to, and the number of its declared trunk.
    pub source: Address,
    trunk: u32,
    /// Zero for any other transport.
    pub udp: UdpHeader,
    /// Where the message is in its frame, and whether it goes on in another fragment.
    message: Span,
    partial: u64,
    plain: PlainParties,
    pub line: StartLine,
    pub headers: Headers,
    /// The call that an INVITE asks for.
    pub call: Call,
    pub caller: Party,
    pub contact: Party,
    /// The Request-URI.
    pub target: Party,
    pub to: Party,
    pub call_id: u64,
    caller_ids: CallerIds,
    mode: Mode,
    now: Time,
    /// Non-zero for a TCP segment from a source that is cut off.
    cut_off: u64,
    /// Non-zero if the packet is on one of the gateway's SIP ports.
    listening: u64,
    uri: Span,
    to_tag: u64,
    findings: Findings,
    /// What the rules say of the caller, and what of that makes this call suspect.
    reputation: Reputation,
    pub suspicion: Reputation,
    event: Event,
    progress: Progress,
    /// The method in a response's CSeq.
    responds_to: Method,
    verdict: Verdict,
}

impl<const N: usize> Workspace<N> {
    /// Whether the INVITE in hand came from a trunk, declared or inferred.
    #[inline(always)]
    pub const fn is_from_trunk(&self) -> bool {
        self.findings.is_trunk()
    }

    /// Whether it came from a trunk that is believed in what it says of its callers.
    #[inline(always)]
    pub const fn is_from_trusted_trunk(&self) -> bool {
        self.findings.is_trusted_trunk()
    }

    /// Whether the INVITE in hand waits for the daemon because it is suspect.
    pub fn is_held_as_suspect(&self) -> bool {
        self.verdict == Verdict { action: Action::HOLD, reason: Reason::SUSPECT }
    }

    /// Whether it is a stranger's too, which is screened unless it is stopped for being suspect.
    pub const fn is_held_as_stranger(&self) -> bool {
        self.findings.contains(Findings::STRANGER)
    }

    /// The header value in which the caller was read.
    pub const fn caller_value(&self) -> Span {
        self.caller_ids.chosen
    }

    /// The INVITE in hand, as far as its parties go.
    #[inline(always)]
    pub fn parties(&self) -> Call {
        let mut call = Call {
            caller: self.caller.identity(),
            callee: self.call.callee,
            contact: self.contact.identity(),
            peer: self.peer,
            trunk: self.trunk,
            ..Call::default()
        };
        call.flags.set(CallFlags::TRUNK, self.is_from_trusted_trunk());
        call
    }

    /// What a trusted trunk says of the caller's number.
    #[inline(always)]
    pub const fn verstat(&self) -> Verstat {
        if self.findings.is_trusted_trunk() { self.caller_ids.verstat } else { Verstat::ABSENT }
    }
}

pub struct Classifier<'a, T, const N: usize> {
    settings: &'a Settings,
    tables: &'a mut T,
    work: &'a mut Workspace<N>,
}

/// The headers that no message of a call is without.
const DIALOG: [Header; 3] = [Header::From, Header::To, Header::CallId];

impl<'a, T: Tables, const N: usize> Classifier<'a, T, N> {
    #[inline(always)]
    pub fn new(
        settings: &'a Settings,
        tables: &'a mut T,
        work: &'a mut Workspace<N>,
        now: Time,
    ) -> Self {
        let Settings { heartbeat_until, screening_scope, options, .. } = *settings;
        (work.now, work.mode) = (now, Mode { heartbeat_until, screening_scope, options });
        Self { settings, tables, work }
    }

    /// Goes on with the message that an earlier classifier has left in `work`.
    #[inline(always)]
    pub const fn resume(
        settings: &'a Settings,
        tables: &'a mut T,
        work: &'a mut Workspace<N>,
    ) -> Self {
        Self { settings, tables, work }
    }

    pub const fn mode(&mut self) -> &mut Mode {
        &mut self.work.mode
    }

    /// Classifies a whole message that came from `peer` or goes to it. No call can begin at a port
    /// on which the gateway is not `listening`.
    pub fn message(
        &mut self,
        message: &[u8],
        direction: Direction,
        peer: Address,
        listening: bool,
    ) -> Verdict {
        self.take(message, peer, listening);
        let next = self.classify(direction);
        self.finish(next, direction)
    }

    /// What an INVITE from `peer` would get if it were a new call. No call is counted or stored.
    pub fn dry_run(&mut self, invite: &[u8], peer: Address) -> Verdict {
        self.take(invite, peer, true);
        let mut next = self.classify(Direction::In);
        loop {
            next = match next {
                Break(verdict) => return verdict,
                Continue(Stage::Identify) => self.identify(Direction::In),
                Continue(Stage::Conclude) => {
                    self.weigh_only().unwrap_or(Break(Verdict::pass(Reason::UNREAD)))
                }
            };
        }
    }

    fn take(&mut self, message: &[u8], peer: Address, listening: bool) {
        self.work.text.set(message);
        (self.work.peer, self.work.listening, self.work.cut_off) = (peer, listening.into(), 0);
        self.forget_findings();
    }

    /// Runs the stages that are left, as the kernel does with tail calls.
    pub fn finish(&mut self, mut next: Next, direction: Direction) -> Verdict {
        loop {
            next = match next {
                Break(verdict) => return verdict,
                Continue(Stage::Identify) => self.identify(direction),
                Continue(Stage::Conclude) => self.conclude(direction),
            };
        }
    }

    /// A copy for a callback to keep, so that the original can stay in registers.
    #[inline(always)]
    fn reborrow(&mut self) -> Classifier<'_, T, N> {
        Classifier { settings: self.settings, tables: self.tables, work: self.work }
    }

    #[inline(always)]
    fn forget_findings(&mut self) {
        (self.work.findings, self.work.to_tag) = (Findings::default(), 0);
        (self.work.reputation, self.work.suspicion) = (Reputation::empty(), Reputation::empty());
    }

    #[inline(always)]
    fn classify(&mut self, direction: Direction) -> Next {
        self.read(direction).unwrap_or_else(|Overrun| Break(self.unread(direction)))
    }

    /// [`Stage::Identify`].
    #[inline(always)]
    pub fn identify(&mut self, direction: Direction) -> Next {
        self.read_caller_id(direction)
            .map_or_else(|Overrun| Break(self.unread(direction)), Continue)
    }

    /// [`Stage::Conclude`].
    #[inline(always)]
    pub fn conclude(&mut self, direction: Direction) -> Next {
        let next = match direction {
            Direction::In => self.admit(),
            Direction::Out => self.note_outgoing().map(|reason| Break(Verdict::pass(reason))),
        };
        next.unwrap_or_else(|Overrun| Break(self.unread(direction)))
    }

    #[inline(always)]
    fn note_outgoing(&mut self) -> Result<Reason, Overrun> {
        self.find_source(Direction::Out);
        self.read_to()?;
        barrier();
        match self.work.line.method {
            Method::INVITE => return self.dial(),
            Method::RESPONSE => self.note_registration()?,
            _ => self.note_upstream(),
        }
        Ok(Reason::OTHER_MESSAGE)
    }

    #[inline(always)]
    fn read(&mut self, direction: Direction) -> Result<Next, Overrun> {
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
        } else if !self.is_of_interest(direction) {
            return pass(Reason::OTHER_MESSAGE);
        }
        barrier();
        let wanted = self.wanted(direction);
        let (text, rest, headers) = (&self.work.text, self.work.line.rest, &mut self.work.headers);
        match direction {
            Direction::In => text.scan(rest, wanted, headers),
            Direction::Out => text.scan_slowly(rest, wanted, headers),
        }
        barrier();
        if self.work.line.method == Method::INVITE {
            self.read_target()?;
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
    fn wanted(&self, direction: Direction) -> Wanted {
        use Header::{CSeq, CallId, Contact, From, To};
        match (self.work.line.method, direction) {
            (Method::INVITE | Method::RESPONSE, Direction::Out) => Wanted::ALL,
            (Method::INVITE, _) if self.work.findings.is_trusted_trunk() => Wanted::ALL,
            (Method::INVITE, _) => const { Wanted::of(&[From, To, CallId, Contact]) },
            (Method::RESPONSE, _) => const { Wanted::of(&[From, To, CallId, CSeq]) },
            _ => const { Wanted::of(&DIALOG) },
        }
    }

    /// What the kernel cannot read passes. If it may be a blocked call or a stranger's, it waits for
    /// the daemon to read it.
    #[inline(always)]
    fn unread(&mut self, direction: Direction) -> Verdict {
        barrier();
        if direction == Direction::In && self.work.cut_off != 0 {
            return self.stop(Action::DROP, Reason::EVASION);
        }
        let may_be_call = direction == Direction::In
            && self.work.line.method == Method::INVITE
            && self.work.listening != 0
            && self.work.to_tag == 0
            && !self.work.findings.is_exempt();
        if may_be_call
            && (self.work.findings.is_blocked()
                || self.is_screening()
                || self.is_blocked_now(KeyKind::Evader(self.work.peer.source(0))))
        {
            barrier();
            if !self.is_cleared() {
                return self.stop(Action::DROP, Reason::PARTLY_READ);
            }
        }
        Verdict::pass(Reason::UNREAD)
    }

    #[inline(always)]
    fn stop(&self, action: Action, reason: Reason) -> Verdict {
        let observing = self.work.mode.options.contains(Options::OBSERVE);
        Verdict { action: if observing { Action::OBSERVE } else { action }, reason }
    }

    #[inline(always)]
    fn key(&self, key_kind: KeyKind) -> Key {
        self.settings.secret.key(key_kind)
    }

    /// The key of this message's call in one direction.
    #[inline(always)]
    fn call_key(&self, leg: Direction) -> Key {
        self.key(match leg {
            Direction::In => KeyKind::CallIn(self.work.call_id),
            Direction::Out => KeyKind::CallOut(self.work.call_id),
        })
    }

    /// The counters of an identity at the source of the workspace's call.
    #[inline(always)]
    fn counters(&mut self, identity: Identity, lifetime: Duration) -> Option<&mut Counters> {
        let (source, now) = (self.work.call.source(), self.work.now);
        if identity.is_none() {
            return None;
        }
        let key = self.key(KeyKind::Caller(identity, source));
        let counters = self.tables.counters().claim(key, now, now + lifetime)?.value;
        (counters.identity, counters.source) = (identity, source);
        Some(counters)
    }

    #[inline(always)]
    fn source(&mut self, source: Address, lifetime: Duration) -> Option<&mut Source> {
        let (key, now) = (self.key(KeyKind::Source(source)), self.work.now);
        let entry = self.tables.sources().claim(key, now, now + lifetime)?;
        Some(entry.value)
    }

    #[inline(always)]
    fn has_note(&mut self, key_kind: KeyKind) -> bool {
        let key = self.key(key_kind);
        self.tables.notes().get(key, self.work.now).is_some()
    }

    #[inline(always)]
    fn note(&mut self, key_kind: KeyKind, lifetime: Duration) {
        let (key, now) = (self.key(key_kind), self.work.now);
        self.tables.notes().claim(key, now, now + lifetime);
        barrier();
    }

    #[inline(always)]
    fn alias(&mut self, key_kind: KeyKind) -> Option<Identity> {
        let key = self.key(key_kind);
        self.tables.aliases().get(key, self.work.now).map(|entry| *entry.value)
    }

    /// Reports a step of the workspace's call.
    #[inline(always)]
    fn report(&mut self, step: Step, verdict: Verdict) {
        self.work.event = Event::new(self.work.now, step, self.work.call);
        (self.work.event.verdict, self.work.event.suspicion) = (verdict, self.work.suspicion);
        self.tables.report(&self.work.event);
    }
}
