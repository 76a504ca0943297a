//! From a frame or a message to a verdict, keeping the tables on the way.
//!
//! `frame` finds the message, and `short_path` reads it in place if it is an ordinary INVITE.
//! `general_path` reads any other, and both leave what they find in the `workspace`.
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
mod general_path;
pub mod lifetime;
mod lookup;
mod record;
mod registration;
mod respond;
mod screen;
mod short_path;
mod source;
mod suspect;
mod workspace;

pub use frame::{SipCandidate, find_sip};
pub use workspace::{Mode, Workspace};

use crate::address::Address;
use crate::event::{Event, Step};
use crate::identity::Identity;
use crate::key::{Key, KeyKind};
use crate::machine::barrier;
use crate::packet::Direction;
use crate::reputation::Reputation;
use crate::settings::{Options, Settings};
use crate::sip::{Method, Overrun};
use crate::tables::{Counters, Source, Table, Tables};
use crate::time::Time;
use crate::verdict::{Action, Reason, Verdict};
use core::ops::ControlFlow::{self, Break, Continue};
use core::time::Duration;
use lookup::Findings;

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
