//! The INVITE transactions that the daemon holds in the gateway's name.
//!
//! A provisional response stops the caller's retransmissions. From then on it is the daemon that repeats
//! its refusal until the ACK, or the INVITE that it lets in until the gateway responds.

use super::{Screened, Ticket};
use crate::config::Strangers;
use crate::daemon::Daemon;
use crate::daemon::slow_path::{Skeleton, Standing};
use crate::notice::cause;
use crate::wire::{Flow, Message, Transport};
use spit_common::classify::lifetime;
use spit_common::event::{Event, Handover, Step};
use spit_common::key::{About, Key};
use spit_common::packet::{Direction, UdpHeader};
use spit_common::sip::{Method, Verstat};
use spit_common::tables::{Call, Marks, State, Table};
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_screen::sip::invite;
use spit_screen::sip::redirect::Reply;
use spit_screen::{Claim, Fate, Refusal, Ruling};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;
use tokio::task::AbortHandle;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// RFC 3261's timers allow this many retransmissions. A source that may be forged gets few.
const REPEATS: u8 = 10;
const UNPROVEN_REPEATS: u8 = 2;
/// Past this, transactions that have their ruling are forgotten early.
const MAX_BYTES: usize = 16 << 20;

/// The call's key, and a hash of what its CANCEL and its ACK have in common with the INVITE.
pub type Id = (Key, u64);

enum Stage {
    /// No response has been sent.
    New,
    Waiting(AbortHandle, Reply),
    Refused(Reply),
    Acknowledged,
    /// With the INVITE as it was let in.
    Released(Vec<u8>),
}

pub struct Held {
    first: Handover,
    flow: Flow,
    invite: Vec<u8>,
    skeleton: Skeleton,
    claim: Claim,
    call: Call,
    stage: Stage,
    ruling: Option<Ruling>,
    /// When to repeat next, after what interval, and how often yet.
    repeat: (Time, Duration, u8),
    /// What is left for the caller's own retransmissions.
    echoes: u8,
    until: Time,
}

fn transaction(message: &Message<'_>) -> u64 {
    let first = |names: &'static [&'static str]| {
        invite::headers(message.bytes, names).next().unwrap_or_default()
    };
    let mut hasher: DefaultHasher = DefaultHasher::new();
    let (via, cseq): (String, String) = (first(&["via", "v"]), first(&["cseq"]));
    (
        message.flow.source.address,
        invite::parameter(&via, ";branch="),
        cseq.split_whitespace().next(),
    )
        .hash(&mut hasher);
    hasher.finish()
}

impl Daemon {
    /// Takes an INVITE, a CANCEL or an ACK that has just been classified.
    pub(in crate::daemon) fn hold_message(&mut self, message: &Message<'_>, first: &Handover) {
        let id: Id =
            (self.kernel.key(About::CallIn(self.slow_path.work.call_id)), transaction(message));
        let Some(skeleton) = self.skeleton(message, first) else {
            return;
        };
        let Some(mut held) = self.screening.held.remove(&id) else {
            return match self.slow_path.work.line.method {
                Method::INVITE => self.begin(id, message, first, skeleton),
                _ => self.disown(id.0, message, first),
            };
        };
        match self.slow_path.work.line.method {
            Method::INVITE if held.echoes > 0 => {
                held.echoes -= 1;
                self.repeat(&held);
            }
            Method::CANCEL => {
                self.respond(&skeleton, &Reply::status(200, "OK"));
                if matches!(held.stage, Stage::Waiting(..)) {
                    self.conclude(
                        id,
                        &mut held,
                        Stage::Refused(Reply::status(487, "Request Terminated")),
                    );
                }
            }
            Method::ACK
                if invite::headers(message.bytes, &["to", "t"])
                    .any(|to: String| to.contains(&skeleton.tag)) =>
            {
                self.acknowledged(&mut held);
            }
            _ => {}
        }
        self.screening.held.insert(id, held);
    }

    fn siblings(&self, key: Key) -> impl Iterator<Item = &Held> {
        self.screening.held.range((key, 0)..=(key, u64::MAX)).map(|(_, held)| held)
    }

    /// The kernel takes this call for held, but its INVITE never got here.
    fn disown(&mut self, key: Key, message: &Message<'_>, first: &Handover) {
        if self.siblings(key).next().is_none() {
            self.kernel
                .tables
                .calls
                .get(key, first.time)
                .into_iter()
                .for_each(|entry| *entry.until = Time::NEVER);
            self.let_in(first, message.flow, message.bytes);
        }
    }

    /// The INVITE that answers the gateway's challenge gets what the first one got.
    fn earlier_ruling(&mut self, key: Key, claim: &Claim, now: Time) -> Option<Ruling> {
        self.call(key, now).filter(|it| it.state == State::CHALLENGED)?;
        let is_same = |it: &&Held| {
            (&it.claim.caller, &it.claim.callee, it.claim.source)
                == (&claim.caller, &claim.callee, claim.source)
        };
        let ruling: Ruling =
            self.siblings(key).filter(is_same).find_map(|it: &Held| it.ruling.clone())?;
        Some(if ruling.fate == Fate::Pass {
            Ruling { why: String::new(), ..ruling }
        } else {
            ruling
        })
    }

    fn begin(&mut self, id: Id, message: &Message<'_>, first: &Handover, skeleton: Skeleton) {
        let (work, now) = (&mut *self.slow_path.work, self.kernel.now());
        let claim: Claim = crate::claim::read(work, message.flow.source.into());
        let call: Call = Call { started: now, ..work.parties() };
        self.names.learn(&work.caller.name);
        self.names.learn(&work.target.name);
        let screened: Screened = match self.earlier_ruling(id.0, &claim, now) {
            Some(ruling) => Screened::Now(ruling),
            None => self.screen(
                &claim,
                call.source(),
                message.bytes,
                Some(message.flow.destination.into()),
            ),
        };
        self.place_call(id.0, call, now + lifetime::RINGING);
        let mut held: Held = Held {
            first: *first,
            flow: message.flow,
            invite: message.bytes.to_vec(),
            skeleton,
            claim,
            call,
            stage: Stage::New,
            ruling: None,
            repeat: (Time::FOREVER, T1, 0),
            echoes: REPEATS,
            until: now + lifetime::RINGING,
        };
        match screened {
            Screened::Now(ruling) => {
                self.screening.held.insert(id, held);
                self.settle(id, ruling);
            }
            Screened::Later(ruling) => {
                let task: AbortHandle =
                    self.screening.pending.spawn(async move { (Ticket::Held(id), ruling.await) });
                let rings: bool = self.config.strangers == Strangers::CallMeBack;
                held.stage = Stage::Waiting(
                    task,
                    if rings {
                        Reply::status(180, "Ringing")
                    } else {
                        Reply::status(100, "Trying")
                    },
                );
                self.repeat(&held);
                self.screening.held.insert(id, held);
            }
        }
    }

    /// Has the kernel hand over the rest of the transaction, unless the gateway has a call of this Call-ID.
    fn place_call(&mut self, key: Key, call: Call, until: Time) {
        if let Some(entry) = self.kernel.tables.calls.claim(key, self.kernel.now(), until)
            && (entry.value.started == Time::NEVER
                || matches!(entry.value.state, State::HELD | State::STOPPED))
        {
            (*entry.value, *entry.until) = (Call { state: State::HELD, ..call }, until);
        }
    }

    fn repeat(&mut self, held: &Held) {
        match &held.stage {
            Stage::Waiting(_, reply) | Stage::Refused(reply) => self.respond(&held.skeleton, reply),
            Stage::Released(invite) => self.let_in(&held.first, held.flow, invite),
            Stage::New | Stage::Acknowledged => {}
        }
    }

    fn conclude(&mut self, id: Id, held: &mut Held, stage: Stage) {
        let (now, is_refused): (Time, bool) =
            (self.kernel.now(), matches!(stage, Stage::Refused(_)));
        if let Stage::Waiting(task, _) = std::mem::replace(&mut held.stage, stage) {
            task.abort();
            held.repeat = (
                now + T1,
                T1,
                if is_refused && !held.skeleton.is_proven() { UNPROVEN_REPEATS } else { REPEATS },
            );
        }
        (held.invite, held.until) = (Vec::new(), now + lifetime::CLOSED);
        if is_refused {
            self.place_call(id.0, held.call, held.until);
        }
        self.repeat(held);
    }

    /// Counts the call as the kernel would have. The caller may have been blocked while it waited.
    fn admit(&mut self, id: Id, held: &Held, ruling: &Ruling) -> Stage {
        let now: Time = self.kernel.now();
        self.place_call(id.0, held.call, now + lifetime::CLOSED);
        self.call(id.0, now)
            .filter(|it| it.state == State::HELD)
            .into_iter()
            .for_each(|it| it.state = State::STOPPED);
        let target: Option<&str> =
            if let Fate::Divert(uri) = &ruling.fate { Some(uri) } else { None };
        let mut invite: Vec<u8> = invite::escorted(
            &held.invite,
            target,
            (ruling.fate == Fate::Warn).then_some(&ruling.why),
        );
        let message: Message<'_> = Message {
            flow: held.flow,
            transport: Transport::Udp(UdpHeader::default()),
            bytes: &invite,
        };
        let (verdict, _) = self.classify(&message, Direction::In, now, Standing::Released);
        if !verdict.goes_ahead() {
            return Stage::Refused(
                crate::config::rejection(&self.config)
                    .unwrap_or_else(|_| Refusal::Suspicious.into()),
            );
        } else if verdict.action == Action::WARN {
            invite = invite::escorted(&held.invite, target, Some(cause(verdict.reason)));
        }
        if let Some(call) = self.call(id.0, now) {
            call.marks |= Marks::ESCORTED;
            call.marks.set(Marks::DEPOSIT, target.is_some());
            call.verstat =
                if ruling.proof == Verstat::ABSENT { call.verstat } else { ruling.proof };
        }
        Stage::Released(invite)
    }

    pub(super) fn settle(&mut self, id: Id, ruling: Ruling) {
        let Some(mut held) = self.screening.held.remove(&id) else {
            return;
        };
        if matches!(held.stage, Stage::New | Stage::Waiting(..)) {
            self.note_ruling(&held.claim, &held.call, &ruling);
            let stage: Stage = match ruling.fate {
                Fate::Refuse(refusal) => Stage::Refused(refusal.into()),
                _ => self.admit(id, &held, &ruling),
            };
            self.conclude(id, &mut held, stage);
            held.ruling = Some(ruling);
        }
        self.screening.held.insert(id, held);
    }

    /// A failed validation is evidence once the caller has quoted our tag, and so is no forger's work.
    fn acknowledged(&mut self, held: &mut Held) {
        let Stage::Refused(Reply { status: (status, _), .. }) = held.stage else {
            return;
        };
        held.stage = Stage::Acknowledged;
        if held.ruling.as_ref().is_some_and(|it: &Ruling| it.proof == Verstat::FAILED) {
            let (now, marks): (Time, Marks) = (self.kernel.now(), held.call.marks | Marks::PROVEN);
            let call: Call =
                Call { status, settled: now, verstat: Verstat::FAILED, marks, ..held.call };
            self.observe(&[Event::new(now, Step::FINISHED, call)]);
        }
    }

    pub(in crate::daemon) fn tend_held(&mut self, now: Time) {
        let mut bytes: usize = 0;
        let mut all = std::mem::take(&mut self.screening.held);
        all.retain(|id: &Id, held: &mut Held| {
            let (due, interval, left) = held.repeat;
            if due <= now && left > 0 {
                let is_taken: bool = self.call(id.0, now).is_some_and(|it| it.is(Marks::UNDER_WAY));
                let is_over: bool = is_taken && matches!(held.stage, Stage::Released(_));
                let interval: Duration = (2 * interval).min(T2);
                held.repeat = (now + interval, interval, if is_over { 0 } else { left - 1 });
                if !is_over {
                    self.repeat(held);
                }
            }
            let released: usize =
                if let Stage::Released(invite) = &held.stage { invite.len() } else { 0 };
            bytes += size_of::<Held>() + held.skeleton.size() + released;
            matches!(held.stage, Stage::Waiting(..)) || held.until > now && bytes < MAX_BYTES
        });
        self.screening.held = all;
    }
}
