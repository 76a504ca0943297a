//! The calls that the kernel has handed over. It finds each request's transaction, and carries out
//! what that asks for.

use super::transaction::{Input, Output, Transaction};
use super::{Screened, Screening, Ticket, Trial, response};
use crate::daemon::core::Core;
use crate::daemon::slow_path::{Decided, Delivery, Skeleton, SlowPath, ToScreen};
use crate::dataplane::maps::Maps;
use crate::model::suspicion::why;
use crate::sources::wire::{Flow, Message};
use spit_common::classify::lifetime;
use spit_common::event::{Event, PuntHeader, Step};
use spit_common::key::{Key, KeyKind};
use spit_common::sip::{Method, Verstat};
use spit_common::tables::{Call, CallFlags, State};
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_screen::sip::invite;
use spit_screen::sip::redirect::Reply;
use spit_screen::{ScreeningAction, ScreeningResult};
use std::hash::{DefaultHasher, Hash, Hasher};
use tokio::task::AbortHandle;

/// Past this, transactions that have their result are forgotten early.
const MAX_BYTES: usize = 16 << 20;

/// The call's key, and a hash of what its CANCEL and its ACK have in common with the INVITE.
pub type Id = (Key, u64);

pub struct HeldCall {
    decided: Decided,
    /// How many blocks had been made when it was decided.
    blocks_made: u64,
    transaction: Transaction,
    first: PuntHeader,
    flow: Flow,
    /// Until it is refused or released.
    invite: Vec<u8>,
    skeleton: Skeleton,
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
                Output::Acknowledged(status) => slow_path
                    .reports
                    .events
                    .extend(self.failed_validation(status, now).map(|event| (event, None))),
            }
        }
        if !self.transaction.is_open() {
            self.invite = Vec::new();
        }
    }

    /// Has the kernel hand over the rest of the transaction, unless the gateway has a call of this Call-ID.
    fn hold_until(&self, maps: &Maps, until: Time, now: Time) {
        let is_ours = |call: Call| {
            call.started == Time::NEVER || matches!(call.state, State::HELD | State::STOPPED)
        };
        if let Some(entry) = maps
            .tables
            .calls
            .claim(self.decided.id, now, until)
            .filter(|entry| is_ours(entry.value.get()))
        {
            entry.value.set(Call { state: State::HELD, ..self.decided.call });
            entry.until.set(until);
        }
    }

    /// A failed validation is evidence once the caller has quoted our tag, and so is no forger's work.
    fn failed_validation(&self, status: u16, now: Time) -> Option<Event> {
        self.result.as_ref().filter(|result| result.proof == Verstat::FAILED)?;
        let Decided { id, call, .. } = self.decided;
        let call = Call {
            status,
            settled: now,
            verstat: Verstat::FAILED,
            flags: call.flags | CallFlags::PROVEN,
            ..call
        };
        let mut event = Event::new(now, Step::FINISHED, call);
        event.id = id;
        Some(event)
    }

    fn settle(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        result: ScreeningResult,
        now: Time,
    ) {
        let input = match result.action {
            ScreeningAction::Refuse(refusal) => {
                Input::Refuse(response(&core.config, &self.decided, refusal))
            }
            _ => self.admit(core, slow_path, &result, now),
        };
        self.result = Some(result);
        self.handle(core, slow_path, input, now);
    }

    /// Counts the call as the kernel would have.
    fn admit(
        &self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        result: &ScreeningResult,
        now: Time,
    ) -> Input {
        let Decided { id, mut call, .. } = self.decided;
        let target = if let ScreeningAction::Divert(uri) = &result.action {
            Some(uri.as_str())
        } else {
            None
        };
        call.flags.set(CallFlags::DEPOSIT, target.is_some());
        if result.proof != Verstat::ABSENT {
            call.verstat = result.proof;
        }
        self.hold_until(&core.maps, now + lifetime::CLOSED, now);
        // The INVITE that brings a password belongs to a call that is counted already.
        if slow_path
            .with_call(&core.maps, id, now, |call| call.state)
            .is_none_or(|state| state == State::HELD)
        {
            slow_path.release(core, &self.decided, call, now);
        }
        let warning = (result.action == ScreeningAction::Warn).then_some(result.why.as_str());
        Input::Release(invite::rewritten(&self.invite, target, warning))
    }

    /// What the call gets in the place of its screening's result, if its caller was blocked while it waited.
    fn overrule(
        &self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        now: Time,
    ) -> Option<ScreeningResult> {
        (core.maps.rules.blocks_made != self.blocks_made).then_some(())?;
        let decision =
            slow_path.ask(core, &self.invite, self.flow.source.into(), now).ok()?.decision;
        let treatment = if decision.treatment < Treatment::DIVERT {
            Treatment::WARN
        } else {
            decision.treatment
        };
        super::at_once(&core.config, treatment, why(&decision))
            .filter(|_| decision.reason.is_block())
    }
}

impl Screening {
    /// Takes a message that the kernel has handed over. With `may_clear`, the retransmission of one that it
    /// could not read passes if it turns out honest.
    pub fn take_held(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        message: &Message<'_>,
        first: &PuntHeader,
        may_clear: bool,
        now: Time,
    ) {
        let key = core
            .maps
            .key(KeyKind::CallIn(slow_path.call_id(&core.maps, message.bytes).unwrap_or_default()));
        let id = (key, transaction_hash(message));
        let delivery =
            if self.held.contains_key(&id) { Delivery::HeldAgain } else { Delivery::Held };
        let Some(ToScreen { method, skeleton, decided }) =
            slow_path.read_held(core, message, first, delivery, may_clear)
        else {
            return;
        };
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
        } else if let Some(decided) = decided {
            core.calls.meet(key, decided.call, Some(decided.call_id()));
            core.tell_suspect(key, decided.decision.grounds, now);
            let mut held = HeldCall {
                decided,
                blocks_made: core.maps.rules.blocks_made,
                transaction: Transaction::new(skeleton.is_proven(), now),
                first: *first,
                flow: message.flow,
                invite: message.bytes.to_vec(),
                skeleton,
                task: None,
                result: None,
            };
            self.begin(core, slow_path, id, &mut held, now);
            self.held.insert(id, held);
        } else if self.siblings(key).next().is_none() {
            // The kernel takes this call for held, but its INVITE never got here.
            if let Some(entry) = core.maps.tables.calls.get(key, first.time) {
                entry.until.set(Time::NEVER);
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
        slow_path: &SlowPath,
        held: &HeldCall,
        now: Time,
    ) -> Option<ScreeningResult> {
        slow_path
            .with_call(&core.maps, held.decided.id, now, |call| call.state)
            .filter(|state| *state == State::CHALLENGED)?;
        let parties = |Decided { call, .. }: &Decided| (call.caller, call.callee, call.peer);
        let is_same = |other: &&HeldCall| {
            parties(&other.decided) == parties(&held.decided)
                && other.decided.call_info.callee == held.decided.call_info.callee
        };
        self.siblings(held.decided.id).filter(is_same).find_map(|other| other.result.clone())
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
            Some(result) if result.action == ScreeningAction::Pass => {
                return held.settle(core, slow_path, result, now);
            }
            Some(result) => Screened::Now(result),
            None => self.screen(&core.config, &held.decided, Trial::No, now),
        };
        held.hold_until(&core.maps, now + lifetime::RINGING, now);
        match screened {
            Screened::Untouched => held.settle(
                core,
                slow_path,
                ScreeningResult::new(ScreeningAction::Pass, "it is not screened"),
                now,
            ),
            Screened::Now(result) => {
                self.note_result(core, &held.decided, &result, now);
                held.settle(core, slow_path, result, now);
            }
            Screened::Later(result) => {
                held.task =
                    Some(self.pending.spawn(async move { Some((Ticket::Held(id), result.await)) }));
                let rings = held.decided.decision.treatment == Treatment::CALL_ME_BACK;
                let progress = if rings {
                    Reply::status(180, "Ringing")
                } else {
                    Reply::status(100, "Trying")
                };
                held.handle(core, slow_path, Input::Wait(progress), now);
            }
        }
    }

    pub fn settle_held(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        id: Id,
        result: ScreeningResult,
        now: Time,
    ) {
        if let Some(mut held) = self.held.remove(&id) {
            if held.transaction.is_open() {
                let is_refused = matches!(result.action, ScreeningAction::Refuse(_));
                let result =
                    held.overrule(core, slow_path, now).filter(|_| !is_refused).unwrap_or(result);
                self.note_result(core, &held.decided, &result, now);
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
                let responded = slow_path.with_call(&core.maps, held.decided.id, now, |call| {
                    call.is(CallFlags::UNDER_WAY)
                });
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
