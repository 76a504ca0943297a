//! From a frame or a message to a verdict, keeping the tables on the way.
//!
//! `frame` finds the message, `listed` may drop it for its address, and `short_path` reads it in place if it is an ordinary INVITE.
//! `general_path` reads any other, and both leave what they find in the `workspace`. `path` has what sets them apart later.
//!
//! A new incoming call then goes one way, which `admit` leads:
//!
//! 1. `source`, `caller` and `callee` find its parties, and `attestation` what a trunk says of the caller.
//! 2. `assess` gathers what the rules (`lookup`), earlier calls (`exemptions`, `replaces`), its `customer`'s
//!    limits and its `signature` say of it.
//! 3. [`crate::treatment`] decides.
//! 4. `record` and `grant` write what follows from that, and `respond` answers a stopped call.
//!
//! `dial` notes an outgoing INVITE and `registration` who registers where. `follow` takes each call to
//! its end through the states of `dialog`, and `screen` picks out what belongs to a held one.

mod admit;
mod assess;
mod attestation;
mod callee;
mod caller;
mod customer;
mod dial;
mod dialog;
mod exemptions;
mod follow;
mod frame;
mod general_path;
mod grant;
pub mod lifetime;
mod listed;
mod lookup;
mod path;
mod policy;
mod record;
mod registration;
mod replaces;
mod respond;
mod scope;
mod screen;
mod short_path;
mod signature;
mod source;
mod workspace;

pub use frame::{SipCandidate, find_sip};
pub use signature::Signature;
pub use workspace::{Mode, Workspace};

use crate::address::Address;
use crate::assessment::Assessment;
use crate::event::{Event, Report, Step};
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::machine::barrier;
use crate::packet::Direction;
use crate::settings::{Options, Settings};
use crate::sip::{Header, Method, Overrun};
use crate::tables::{CallFlags, Counters, Shared, Source, Table, Tables};
use crate::time::Time;
use crate::treatment::Decision;
use crate::verdict::{Action, Reason, Verdict};
use core::ops::ControlFlow::{self, Break, Continue};
use core::time::Duration;
use workspace::Findings;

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

pub struct Classifier<'a, T, const N: usize> {
    settings: &'a Settings,
    tables: &'a mut T,
    work: &'a mut Workspace<N>,
}

impl<'a, T: Tables, const N: usize> Classifier<'a, T, N> {
    #[inline(always)]
    pub fn new(
        settings: &'a Settings,
        tables: &'a mut T,
        work: &'a mut Workspace<N>,
        now: Time,
    ) -> Self {
        let Settings { heartbeat_until, options, .. } = *settings;
        (work.now, work.mode) = (now, Mode { heartbeat_until, options });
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

    /// What an INVITE from `peer` would get if it were a new call. Nothing is changed, unless
    /// [`Self::take_effect`] follows. The error says why it is no new call.
    pub fn ask(&mut self, invite: &[u8], peer: Address) -> Result<Decision, Reason> {
        self.take(invite, peer, true);
        let mut next = self.classify(Direction::In);
        loop {
            next = match next {
                Break(verdict) => return Err(verdict.reason),
                Continue(Stage::Identify) => self.identify(Direction::In),
                Continue(Stage::Conclude) => match self.decide_only() {
                    Ok(Break(_)) => return Ok(self.work.decision),
                    next => next.map_err(|Overrun| Reason::UNREAD)?,
                },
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
        (self.work.assessment, self.work.hits.used) = (Assessment::default(), 0);
    }

    #[inline(always)]
    fn classify(&mut self, direction: Direction) -> Next {
        let next = self.read(direction);
        barrier();
        if direction == Direction::In && self.work.findings.contains(Findings::IS_LISTED) {
            return Break(self.drop_listed());
        }
        next.unwrap_or_else(|Overrun| Break(self.unread(direction)))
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
    fn counters(&mut self, identity: Identity, lifetime: Duration) -> Option<&Shared<Counters>> {
        let (source, now) = (self.work.call.source(), self.work.now);
        if identity.is_none() {
            return None;
        }
        let key = self.key(KeyKind::Caller(identity, source));
        let counters = self.tables.counters().claim(key, now, now + lifetime)?.value;
        counters.label(identity, source);
        Some(counters)
    }

    #[inline(always)]
    fn source(&mut self, source: Address, lifetime: Duration) -> Option<&Shared<Source>> {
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
        self.tables.aliases().get(key, self.work.now).map(|entry| entry.value.get())
    }

    /// Reports a step of the workspace's call that needed no decision.
    #[inline(always)]
    fn report(&mut self, step: Step, reason: Reason) {
        self.take_for_pass(reason);
        self.describe_event(step);
        self.tables.report(Report::Event(&self.work.first.event));
    }

    /// Reports a step of the workspace's incoming call, with its decision and its Call-ID.
    #[inline(always)]
    fn report_first(&mut self, step: Step) {
        self.describe_event(step);
        let work = &mut *self.work;
        work.text.copy_out(work.headers.value(Header::CallId).start(), &mut work.first.call_id);
        self.tables.report(Report::First(&work.first));
    }

    #[inline(always)]
    fn take_for_pass(&mut self, reason: Reason) {
        (self.work.decision, self.work.verdict) = (Decision::pass(reason), Verdict::pass(reason));
    }

    #[inline(always)]
    fn describe_event(&mut self, step: Step) {
        let is_outgoing = self.work.call.is(CallFlags::OUTGOING);
        let id = self.call_key(if is_outgoing { Direction::Out } else { Direction::In });
        let work = &mut *self.work;
        work.first.event = Event::new(work.now, step, work.call);
        let event = &mut work.first.event;
        (event.id, event.decision, event.verdict) = (id, work.decision, work.verdict);
    }
}
