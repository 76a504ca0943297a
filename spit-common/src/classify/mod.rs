//! From a frame or a message to a verdict, keeping the tables on the way.
//!
//! `frame` finds the message. `admit` judges an incoming INVITE by the rules that `lookup` finds,
//! and `record` stores the outcome. `dial` notes an outgoing INVITE, and `follow` takes each call
//! from there to its end through the states of `dialog`. `respond` answers a stopped call,
//! and `screen` picks out what waits for the daemon.

mod admit;
mod dial;
mod dialog;
mod follow;
mod frame;
mod lookup;
mod record;
mod respond;
mod screen;

pub use frame::{Sighting, sight};
pub use lookup::MAX_DOMAIN;

use crate::address::Address;
use crate::event::{Event, Step};
use crate::key::{About, Key};
use crate::machine::forget;
use crate::packet::{Direction, UdpHeader};
use crate::settings::{Options, Settings};
use crate::sip::{Header, Headers, Method, Overrun, Party, Span, StartLine, Text, Verstat, Wanted};
use crate::tables::{Call, Counters, Entry, Source, Table, Tables};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};
use bytemuck::Zeroable;
use core::time::Duration;
use dialog::Progress;
use lookup::Findings;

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
}

/// The memory in which one message is read. In the kernel each processor has one.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Workspace<const N: usize> {
    pub text: Text<N>,
    /// The far end of the packet.
    pub peer: Address,
    /// Zero for any other transport.
    pub udp: UdpHeader,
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
    now: Time,
    /// Non-zero if the packet is on one of the gateway's SIP ports.
    listening: u64,
    uri: Span,
    to_tag: u64,
    findings: Findings,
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

    #[inline(always)]
    pub const fn is_from_declared_trunk(&self) -> bool {
        self.findings.is_declared_trunk()
    }

    /// What a declared trunk says of the caller. Carriers put `verstat` in P-Asserted-Identity, in
    /// From, or in both.
    #[inline(always)]
    pub fn read_verstat(&mut self) {
        self.call.verstat = Verstat::ABSENT;
        if let Some(asserted) = self.headers.get(Header::AssertedIdentity) {
            self.call.verstat = self.text.verstat(asserted);
        }
        forget();
        if self.call.verstat == Verstat::ABSENT {
            self.call.verstat = self.text.verstat(self.headers.value(Header::From));
        }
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
        work.now = now;
        Self { settings, tables, work }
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
        self.work.text.set(message);
        (self.work.peer, self.work.listening) = (peer, listening.into());
        self.classify(direction).unwrap_or_else(|| self.conclude(direction))
    }

    /// What an INVITE from `peer` would get if it were a new call. No call is counted or stored.
    pub fn opinion(&mut self, invite: &[u8], peer: Address) -> Verdict {
        self.work.text.set(invite);
        (self.work.peer, self.work.listening) = (peer, 1);
        self.classify(Direction::In).unwrap_or_else(|| {
            let weighed: Result<(), Overrun> = self.read_parties().and_then(|()| self.weigh());
            weighed.map_or(Verdict::pass(Reason::UNREAD), |()| self.work.verdict)
        })
    }

    /// A copy for a callback to keep, so that the original can stay in registers.
    #[inline(always)]
    fn reborrow(&mut self) -> Classifier<'_, T, N> {
        Classifier { settings: self.settings, tables: self.tables, work: self.work }
    }

    /// `None` leaves the verdict to [`Self::conclude`].
    #[inline(always)]
    fn classify(&mut self, direction: Direction) -> Option<Verdict> {
        (self.work.findings, self.work.to_tag) = (Findings::default(), 0);
        self.read(direction).unwrap_or_else(|Overrun| Some(self.unread(direction)))
    }

    /// Reads the parties of a new call or a registration, and gives its verdict. In the kernel this
    /// is a program of its own, since the verifier walks each party's reading anew.
    #[inline(always)]
    pub fn conclude(&mut self, direction: Direction) -> Verdict {
        let verdict: Result<Verdict, Overrun> = match direction {
            Direction::In => self.admit(),
            Direction::Out => self.dial_or_register().map(Verdict::pass),
        };
        verdict.unwrap_or_else(|Overrun| self.unread(direction))
    }

    #[inline(always)]
    fn dial_or_register(&mut self) -> Result<Reason, Overrun> {
        self.read_to()?;
        forget();
        if self.work.line.method == Method::INVITE {
            return self.dial();
        }
        self.register();
        Ok(Reason::OTHER_MESSAGE)
    }

    #[inline(always)]
    fn read(&mut self, direction: Direction) -> Result<Option<Verdict>, Overrun> {
        let pass = |reason: Reason| Ok(Some(Verdict::pass(reason)));
        // A first line that cannot be read may be an INVITE's.
        let unreadable = self.work.text.start_line(&mut self.work.line);
        unreadable.inspect_err(|Overrun| self.work.line.method = Method::INVITE)?;
        forget();
        if self.work.line.method == Method::OTHER {
            return pass(Reason::OTHER_MESSAGE);
        }
        if direction == Direction::In && self.work.line.method == Method::INVITE {
            if self.work.listening == 0 {
                return pass(Reason::NOT_SIP);
            }
            self.look_up_peer();
        }
        forget();
        let wanted: Wanted = self.wanted(direction);
        self.work.text.scan(self.work.line.rest, wanted, &mut self.work.headers);
        forget();
        if self.work.line.method == Method::INVITE {
            self.read_target()?;
        }
        if !self.work.headers.has_all(const { Wanted::of(&DIALOG) }) {
            let unfinished: bool = self.work.headers.is_unfinished();
            return if unfinished { Err(Overrun) } else { pass(Reason::MALFORMED) };
        }
        let (secret, work) = (&self.settings.secret, &mut *self.work);
        work.call_id = work.text.call_id(secret, work.headers.value(Header::CallId))?;
        forget();
        work.to_tag = work.text.tag(secret, work.headers.value(Header::To))?;
        forget();
        self.work.responds_to = Method::OTHER;
        if self.work.line.method == Method::RESPONSE {
            self.read_cseq()?;
        }
        forget();
        if direction == Direction::Out {
            self.look_for_diversion();
        }
        forget();
        let method: Method = self.work.line.method;
        match method {
            Method::INVITE if self.work.to_tag != 0 => pass(Reason::IN_CALL),
            Method::INVITE => Ok(None),
            _ if self.is_registration(direction) => Ok(None),
            _ if direction == Direction::In && self.concerns_held_call() => {
                Ok(Some(Verdict { action: Action::HOLD, reason: Reason::IN_CALL }))
            }
            _ if direction == Direction::In && self.acknowledges_our_answer() => {
                Ok(Some(Verdict { action: Action::DROP, reason: Reason::OWN_ANSWER }))
            }
            _ => pass(self.follow(direction)?),
        }
    }

    /// The scan stops early unless a header that may be absent matters.
    #[inline(always)]
    fn wanted(&self, direction: Direction) -> Wanted {
        use Header::{CSeq, CallId, Contact, From, To};
        match (self.work.line.method, direction) {
            (Method::INVITE | Method::RESPONSE, Direction::Out) => Wanted::ALL,
            (Method::INVITE, _) if self.work.findings.is_declared_trunk() => Wanted::ALL,
            (Method::INVITE, _) => const { Wanted::of(&[From, To, CallId, Contact]) },
            (Method::RESPONSE, _) => const { Wanted::of(&[From, To, CallId, CSeq]) },
            _ => const { Wanted::of(&DIALOG) },
        }
    }

    /// What the kernel cannot read passes. If it may be a blocked call or a stranger's, it waits for
    /// the daemon to read it.
    #[inline(always)]
    fn unread(&mut self, direction: Direction) -> Verdict {
        forget();
        let may_be_call: bool = direction == Direction::In
            && self.work.line.method == Method::INVITE
            && self.work.listening != 0
            && self.work.to_tag == 0
            && !self.work.findings.is_exempt();
        if may_be_call
            && (self.work.findings.is_blocked()
                || self.is_screening()
                || self.is_barred(About::Evader(self.work.peer)))
        {
            forget();
            if !self.is_cleared() {
                return self.stop(Action::DROP, Reason::PARTLY_READ);
            }
        }
        Verdict::pass(Reason::UNREAD)
    }

    #[inline(always)]
    fn stop(&self, action: Action, reason: Reason) -> Verdict {
        let observing: bool = self.settings.options.contains(Options::OBSERVE);
        Verdict { action: if observing { Action::OBSERVE } else { action }, reason }
    }

    #[inline(always)]
    fn key(&self, about: About) -> Key {
        self.settings.secret.key(about)
    }

    /// The key of this message's call in one direction.
    #[inline(always)]
    fn call_key(&self, leg: Direction) -> Key {
        self.key(match leg {
            Direction::In => About::CallIn(self.work.call_id),
            Direction::Out => About::CallOut(self.work.call_id),
        })
    }

    /// The counters of the subject of the workspace's call.
    #[inline(always)]
    fn counters(&mut self, lifetime: Duration) -> Option<&mut Counters> {
        let (identity, peer, now) = (self.work.call.subject(), self.work.call.peer, self.work.now);
        if identity.is_none() {
            return None;
        }
        let key: Key = self.key(About::Caller(identity, peer));
        let counters: &mut Counters = self.tables.counters().claim(key, now, now + lifetime)?.value;
        (counters.identity, counters.peer) = (identity, peer);
        Some(counters)
    }

    #[inline(always)]
    fn source(&mut self, peer: Address, lifetime: Duration) -> Option<&mut Source> {
        let (key, now): (Key, Time) = (self.key(About::Source(peer)), self.work.now);
        let entry: Entry<'_, Source> = self.tables.sources().claim(key, now, now + lifetime)?;
        Some(entry.value)
    }

    /// Reports a step of the workspace's call.
    #[inline(always)]
    fn report(&mut self, step: Step, verdict: Verdict) {
        self.work.event = Event::new(self.work.now, step, self.work.call);
        self.work.event.verdict = verdict;
        self.tables.report(&self.work.event);
    }
}
