//! Joins the legs that one call leaves in a PBX's records.
//!
//! Legs belong together if they share an id or a channel. Where that does not show, a leg belongs to
//! a call of the same caller that is under way, unless it is plainly a further call to another number.

use super::cells::OWN_FAILURE;
use super::{ANSWERED, Record, Role, Way};
use hashbrown::HashMap;
use spit_common::identity::Identity;
use spit_common::number::MIN_PUBLIC_DIGITS;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use std::collections::VecDeque;
use std::time::Duration;

/// PBXs round their times to the second.
const SLACK: Duration = Duration::from_secs(2);
/// The BYE of an answered call is waited for this long.
const LONGEST_TALK: Duration = Duration::from_hours(4);
/// Past this many calls that wait for their turn, the first takes no further legs.
const MAX_WAITING: usize = 1 << 20;

struct OpenCall {
    call: Record,
    ids: Vec<u32>,
}

impl OpenCall {
    fn open_until(&self) -> Time {
        self.call.ended + if self.call.has(Role::AWAITS_BYE) { LONGEST_TALK } else { SLACK }
    }

    /// A channel has one id for its life, so its name under another id is a name that is used again.
    fn takes_by_id(&self, leg: &Record) -> bool {
        let ([call_id, leg_id, channel, _], own) = (leg.ids, self.call.ids);
        let is_channel_reused = channel != 0
            && channel == own[2]
            && leg_id != own[1]
            && (call_id == 0 || call_id != own[0]);
        leg.started <= self.open_until() && !is_channel_reused
    }

    fn takes_by_time(&self, leg: &Record) -> bool {
        let call = &self.call;
        if leg.has(Role::BYE | Role::AWAITS_BYE) || leg.started > call.ended + SLACK {
            return false;
        }
        let has_ids = |record: &Record| record.ids != [0; 4];
        let is_public =
            |callee: Identity| callee.is_number() && callee.digits() >= MIN_PUBLIC_DIGITS as usize;
        let is_further_call =
            leg.callee != call.callee && is_public(leg.callee) && is_public(call.callee);
        let (is_forked, is_under_way) =
            (leg.started.since(call.started) < SLACK, leg.started <= call.ended);
        // A call that was answered and is over forks no more.
        let is_over: bool =
            call.status == ANSWERED && call.ended > call.started && leg.started >= call.ended;
        leg.has(Role::PBXS)
            || !call.has(Role::CALLERS)
            || !has_ids(leg) && (is_forked || is_under_way && !is_further_call)
            || leg.ids[2] == 0 && is_forked && !is_over && !is_further_call
            || leg.way != call.way
                && leg.origin.is_none()
                && leg.caller.is_number()
                && (leg.way == Way::Out as u8 || !is_further_call)
    }

    fn add(&mut self, leg: &Record) {
        let call = &mut self.call;
        let mut role = Role::from_bits_retain(call.role);
        if leg.has(Role::BYE) {
            if role.contains(Role::AWAITS_BYE) {
                let side = if leg.caller == call.caller {
                    CallFlags::CALLER_HUNG_UP
                } else {
                    CallFlags::CALLEE_HUNG_UP
                };
                (call.ended, call.flags, call.role) =
                    (leg.started, call.flags | side.bits(), (role - Role::AWAITS_BYE).bits());
            }
            return;
        }
        // The caller's own leg knows whom it dialled. Later ones know where the PBX sent it.
        if leg.has(Role::CALLERS)
            && (!role.contains(Role::CALLERS)
                || leg.has(Role::NAMES_DID) && !role.contains(Role::NAMES_DID))
        {
            let Record { caller, callee, source, trunk, origin, way, .. } = *leg;
            *call = Record { caller, callee, source, trunk, origin, way, ..*call };
            let own = Role::CALLERS | Role::PBXS | Role::NAMES_DID | Role::DIALS_OUT;
            role = (role - own) | (Role::from_bits_retain(leg.role) & own);
        }
        let (mut flags, leg_flags) =
            (CallFlags::from_bits_retain(call.flags), CallFlags::from_bits_retain(leg.flags));
        let sides = CallFlags::CALLER_HUNG_UP | CallFlags::CALLEE_HUNG_UP;
        if leg.status == ANSWERED {
            if call.status != ANSWERED {
                (call.settled, flags, role) =
                    (leg.settled, flags - CallFlags::CANCELLED, role - Role::BRIDGED);
            }
            if leg.has(Role::BRIDGED) && !role.contains(Role::BRIDGED) || call.rung.is_none() {
                call.rung = leg.rung;
            }
            if leg.has(Role::CALLERS) && leg.ended >= call.ended {
                flags = (flags - sides) | (leg_flags & sides);
            }
            role |= Role::from_bits_retain(leg.role) & (Role::BRIDGED | Role::AWAITS_BYE);
            (call.status, call.settled) = (ANSWERED, call.settled.min(leg.settled));
        } else if call.status != ANSWERED && (leg.ended > call.ended || call.status == OWN_FAILURE)
        {
            (call.status, call.settled) = (leg.status, leg.settled.max(call.settled));
            flags.set(CallFlags::CANCELLED, leg_flags.contains(CallFlags::CANCELLED));
        }
        flags |= leg_flags & CallFlags::DEPOSIT;
        (call.ended, call.flags, call.role) =
            (call.ended.max(leg.ended), flags.bits(), role.bits());
    }

    /// `None` for a BYE whose call is not in the file.
    fn finish(self) -> Option<Record> {
        let mut call = self.call;
        if call.has(Role::AWAITS_BYE) {
            call.status = OWN_FAILURE;
        } else if call.status == ANSWERED && call.has(Role::BRIDGED) {
            call.flags &= !CallFlags::DEPOSIT.bits();
        }
        (!call.has(Role::BYE)).then_some(call)
    }
}

/// Legs go in by their start, and calls come out by theirs.
#[derive(Default)]
pub struct Joiner {
    waiting: VecDeque<OpenCall>,
    /// How many calls have come out. The maps count from the very first.
    finished: usize,
    by_id: HashMap<u32, usize>,
    by_caller: HashMap<Identity, usize>,
}

impl Joiner {
    pub fn push(&mut self, leg: Record) {
        let ids = leg.ids.into_iter().filter(|id| *id != 0);
        let open =
            |number: &usize| Some((*number, self.waiting.get(number.checked_sub(self.finished)?)?));
        let by_id = ids
            .clone()
            .find_map(|id| open(self.by_id.get(&id)?))
            .filter(|(_, open)| open.takes_by_id(&leg));
        let joins_by_time = leg.has(Role::JOINS_BY_TIME);
        let by_time = || {
            self.by_caller
                .get(&leg.caller)
                .and_then(open)
                .filter(|(_, open)| joins_by_time && open.takes_by_time(&leg))
        };
        let number =
            by_id.or_else(by_time).map_or(self.finished + self.waiting.len(), |(number, _)| number);
        match self.waiting.get_mut(number - self.finished) {
            Some(open) => open.add(&leg),
            None => self.waiting.push_back(OpenCall { call: leg, ids: Vec::new() }),
        }
        for id in ids {
            if self.by_id.insert(id, number) != Some(number) {
                self.waiting[number - self.finished].ids.push(id);
            }
        }
        if joins_by_time {
            self.by_caller.insert(leg.caller, number);
        }
    }

    /// The next call that no leg from `now` on can belong to.
    pub fn pop(&mut self, now: Time) -> Option<Record> {
        loop {
            let is_full = self.waiting.len() > MAX_WAITING;
            let is_whole = |open: &mut OpenCall| {
                is_full
                    || open.open_until() < now
                    || open.ids.is_empty() && !open.call.has(Role::JOINS_BY_TIME)
            };
            let open = self.waiting.pop_front_if(is_whole)?;
            for id in &open.ids {
                if self.by_id.get(id) == Some(&self.finished) {
                    self.by_id.remove(id);
                }
            }
            if self.by_caller.get(&open.call.caller) == Some(&self.finished) {
                self.by_caller.remove(&open.call.caller);
            }
            self.finished += 1;
            if let Some(call) = open.finish() {
                return Some(call);
            }
        }
    }
}
