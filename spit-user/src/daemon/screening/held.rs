//! The calls that the kernel has handed over. It finds each request's transaction, and carries out
//! what that asks for.

use super::transaction::{Input, Output, Transaction};
use super::{Screened, Screening, Ticket, response};
use crate::config::{Strangers, rejection};
use crate::daemon::core::Core;
use crate::daemon::slow_path::{Delivery, Skeleton, SlowPath, Suspect, ToScreen};
use crate::dataplane::maps::Maps;
use crate::model::log_event::cause;
use crate::sources::wire::{Flow, Message, Transport};
use spit_common::classify::lifetime;
use spit_common::event::{Event, PuntHeader, Step};
use spit_common::key::Key;
use spit_common::packet::{Direction, UdpHeader};
use spit_common::sip::{Method, Verstat};
use spit_common::tables::{Call, CallFlags, State, Table};
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_screen::sip::invite;
use spit_screen::sip::redirect::Reply;
use spit_screen::{CallInfo, Refusal, ScreeningAction, ScreeningResult};
use std::hash::{DefaultHasher, Hash, Hasher};
use tokio::task::AbortHandle;

/// Past this, transactions that have their result are forgotten early.
const MAX_BYTES: usize = 16 << 20;

/// The call's key, and a hash of what its CANCEL and its ACK have in common with the INVITE.
pub type Id = (Key, u64);

pub struct HeldCall {
    key: Key,
    transaction: Transaction,
    first: PuntHeader,
    flow: Flow,
    /// Until it is refused or released.
    invite: Vec<u8>,
    skeleton: Skeleton,
    call_info: CallInfo,
    call: Call,
    suspect: Suspect,
    task: Option<AbortHandle>,
    result: Option<ScreeningResult>,
}

fn transaction_hash(message: &Message<'_>) -> u64 {
    let first = |names: &'static [&'static str]| {
        invite::headers(message.bytes, names).next().unwrap_or_default()
    };
    let mut hasher = DefaultHasher::new();
    let (via, cseq) = (first(&["via", "v"]), first(&["cseq"]));
    (
        message.flow.source.address,
        invite::parameter(&via, ";branch="),
        cseq.split_whitespace().next(),
    )
        .hash(&mut hasher);
    hasher.finish()
}

impl HeldCall {
    fn handle(&mut self, core: &Core, slow_path: &mut SlowPath, input: Input, now: Time) {
        for output in self.transaction.handle(input, now) {
            match output {
                Output::Respond(reply) => slow_path.injector.respond(&self.skeleton, &reply),
                Output::LetIn(invite) => slow_path.injector.let_in(&self.first, self.flow, invite),
                Output::StopScreening => self.task.take().into_iter().for_each(|task| task.abort()),
                Output::HoldUntil(until) => self.hold_until(&core.maps, until, now),
                Output::Acknowledged(status) => {
                    slow_path.events.extend(self.failed_validation(status, now))
                }
            }
        }
        if !self.transaction.is_open() {
            self.invite = Vec::new();
        }
    }

    /// Has the kernel hand over the rest of the transaction, unless the gateway has a call of this Call-ID.
    fn hold_until(&self, maps: &Maps, until: Time, now: Time) {
        if let Some(entry) = maps.tables.calls.open().claim(self.key, now, until)
            && (entry.value.started == Time::NEVER
                || matches!(entry.value.state, State::HELD | State::STOPPED))
        {
            (*entry.value, *entry.until) = (Call { state: State::HELD, ..self.call }, until);
        }
    }

    /// A failed validation is evidence once the caller has quoted our tag, and so is no forger's work.
    fn failed_validation(&self, status: u16, now: Time) -> Option<Event> {
        self.result.as_ref().filter(|result| result.proof == Verstat::FAILED)?;
        let flags = self.call.flags | CallFlags::PROVEN;
        Some(Event::new(
            now,
            Step::FINISHED,
            Call { status, settled: now, verstat: Verstat::FAILED, flags, ..self.call },
        ))
    }

    fn settle(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        result: ScreeningResult,
        now: Time,
    ) {
        let input = match result.fate {
            ScreeningAction::Refuse(refusal) => Input::Refuse(response(&core.config, refusal)),
            _ => self.admit(core, slow_path, &result, now),
        };
        self.result = Some(result);
        self.handle(core, slow_path, input, now);
    }

    /// Counts the call as the kernel would have. The caller may have been blocked while it waited.
    fn admit(
        &self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        result: &ScreeningResult,
        now: Time,
    ) -> Input {
        self.hold_until(&core.maps, now + lifetime::CLOSED, now);
        slow_path.with_call(&core.maps, self.key, now, |call| {
            if call.state == State::HELD {
                call.state = State::STOPPED;
            }
        });
        let target =
            if let ScreeningAction::Divert(uri) = &result.fate { Some(uri.as_str()) } else { None };
        let mut invite = invite::rewritten(
            &self.invite,
            target,
            (result.fate == ScreeningAction::Warn).then_some(&result.why),
        );
        let message = Message {
            flow: self.flow,
            transport: Transport::Udp(UdpHeader::default()),
            bytes: &invite,
        };
        let verdict = slow_path.classify(core, &message, Direction::In, Delivery::Released, now);
        if !verdict.goes_ahead() {
            return Input::Refuse(
                rejection(&core.config).unwrap_or_else(|_| Refusal::Suspicious.into()),
            );
        } else if verdict.action == Action::WARN {
            invite = invite::rewritten(&self.invite, target, Some(cause(verdict.reason)));
        }
        slow_path.with_call(&core.maps, self.key, now, |call| {
            call.flags |= CallFlags::REINJECTED;
            call.flags.set(CallFlags::DEPOSIT, target.is_some());
            if result.proof != Verstat::ABSENT {
                call.verstat = result.proof;
            }
        });
        Input::Release(invite)
    }
}

impl Screening {
    /// Takes an INVITE, a CANCEL or an ACK that the kernel has handed over.
    pub fn hold(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        message: &Message<'_>,
        first: &PuntHeader,
        request: ToScreen,
        now: Time,
    ) {
        let ToScreen { call_key: key, method, skeleton, parties, suspect } = request;
        let id = (key, transaction_hash(message));
        if let Some(held) = self.held.get_mut(&id) {
            let quotes_our_tag = || {
                invite::headers(message.bytes, &["to", "t"]).any(|to| to.contains(&skeleton.tag))
            };
            let input = match method {
                Method::INVITE => Input::Invite,
                Method::CANCEL => {
                    slow_path.injector.respond(&skeleton, &Reply::status(200, "OK"));
                    Input::Cancel
                }
                Method::ACK if quotes_our_tag() => Input::Ack,
                _ => return,
            };
            held.handle(core, slow_path, input, now);
        } else if let Some((call_info, call)) = parties {
            let mut held = HeldCall {
                key,
                transaction: Transaction::new(skeleton.is_proven(), now),
                first: *first,
                flow: message.flow,
                invite: message.bytes.to_vec(),
                skeleton,
                call_info,
                call: Call { started: now, ..call },
                suspect,
                task: None,
                result: None,
            };
            self.begin(core, slow_path, id, &mut held, now);
            self.held.insert(id, held);
        } else if self.siblings(key).next().is_none() {
            // The kernel takes this call for held, but its INVITE never got here.
            if let Some(entry) = core.maps.tables.calls.open().get(key, first.time) {
                *entry.until = Time::NEVER;
            }
            slow_path.injector.let_in(first, message.flow, message.bytes.to_vec());
        }
    }

    fn siblings(&self, key: Key) -> impl Iterator<Item = &HeldCall> {
        self.held.range((key, 0)..=(key, u64::MAX)).map(|(_, held)| held)
    }

    /// The INVITE that answers the gateway's challenge gets what the first one got.
    fn earlier_result(
        &self,
        core: &Core,
        slow_path: &mut SlowPath,
        held: &HeldCall,
        now: Time,
    ) -> Option<ScreeningResult> {
        slow_path
            .with_call(&core.maps, held.key, now, |call| call.state)
            .filter(|state| *state == State::CHALLENGED)?;
        let is_same = |other: &&HeldCall| {
            (&other.call_info.caller, &other.call_info.callee, other.call_info.source)
                == (&held.call_info.caller, &held.call_info.callee, held.call_info.source)
        };
        self.siblings(held.key).filter(is_same).find_map(|other| other.result.clone())
    }

    fn begin(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        id: Id,
        held: &mut HeldCall,
        now: Time,
    ) {
        let earlier = self.earlier_result(core, slow_path, held, now);
        let screened = match earlier {
            Some(result) if result.fate == ScreeningAction::Pass => {
                return held.settle(core, slow_path, result, now);
            }
            Some(result) => Screened::Now(result),
            None if let Some(result) = self.screen_suspect(
                &core.config,
                &held.call_info,
                held.call.source(),
                held.suspect,
                now,
            ) =>
            {
                Screened::Now(result)
            }
            None => self.screen(
                &core.config,
                &held.call_info,
                held.call.source(),
                &held.invite,
                Some(held.flow.destination.into()),
                now,
            ),
        };
        held.hold_until(&core.maps, now + lifetime::RINGING, now);
        match screened {
            Screened::Exempt => held.settle(
                core,
                slow_path,
                ScreeningResult::new(ScreeningAction::Pass, "it is not screened"),
                now,
            ),
            Screened::Now(result) => {
                self.note_result(core, &held.call_info, &held.call, &result, now);
                held.settle(core, slow_path, result, now);
            }
            Screened::Later(result) => {
                held.task =
                    Some(self.pending.spawn(async move { Some((Ticket::Held(id), result.await)) }));
                let rings = core.config.strangers == Strangers::CallMeBack;
                let progress = if rings {
                    Reply::status(180, "Ringing")
                } else {
                    Reply::status(100, "Trying")
                };
                held.handle(core, slow_path, Input::Wait(progress), now);
            }
        }
    }

    pub(super) fn settle_held(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        id: Id,
        result: ScreeningResult,
        now: Time,
    ) {
        if let Some(mut held) = self.held.remove(&id) {
            if held.transaction.is_open() {
                self.note_result(core, &held.call_info, &held.call, &result, now);
                held.settle(core, slow_path, result, now);
            }
            self.held.insert(id, held);
        }
    }

    /// Fires the timers that are due, and forgets the transactions that are over.
    pub fn tend_held(&mut self, core: &Core, slow_path: &mut SlowPath, now: Time) {
        let mut bytes = 0;
        self.held.retain(|_, held| {
            if held.transaction.is_due(now) {
                let responded = slow_path
                    .with_call(&core.maps, held.key, now, |call| call.is(CallFlags::UNDER_WAY));
                held.handle(
                    core,
                    slow_path,
                    Input::Timer { gateway_has_responded: responded == Some(true) },
                    now,
                );
            }
            bytes += size_of::<HeldCall>() + held.skeleton.size() + held.transaction.size();
            held.transaction.is_open() || !held.transaction.is_over(now) && bytes < MAX_BYTES
        });
    }
}
