//! The outside call that last rang each phone, for a subscriber who wants to report it.
//!
//! A PBX may send a call through queues, ring groups and transfers. Whatever the way, it ends in an INVITE
//! to the phone under the caller's number.

use crate::model::naming::Names;
use lru::LruCache;
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::num::NonZeroUsize;
use std::time::Duration;

const KEPT: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A call can be reported for so long after its end.
const FRESH: Duration = Duration::from_mins(30);

pub enum LastCall {
    /// As it came in.
    Found(Call),
    /// It was internal or withheld, or is too long ago.
    NotReportable,
    /// No call to that phone has been seen.
    Unseen,
}

pub struct LastRung {
    /// By the caller, its latest call from outside.
    incoming: LruCache<Identity, Call>,
    /// By the phone's address and name: its latest call, and when that was last heard of.
    phones: LruCache<(Address, Identity), (Call, Time)>,
}

impl Default for LastRung {
    fn default() -> Self {
        Self { incoming: LruCache::sparse(KEPT), phones: LruCache::sparse(KEPT) }
    }
}

impl LastRung {
    pub fn observe(&mut self, Event { call, step, time, .. }: &Event) {
        if !matches!(*step, Step::SETUP | Step::PROCEEDING | Step::ANSWERED | Step::FINISHED) {
            return;
        }
        if !call.is(CallFlags::OUTGOING | CallFlags::SUBSCRIBER | CallFlags::WITHHELD) {
            self.incoming.put(call.caller, *call);
        } else if call.is(CallFlags::OUTGOING) {
            let phone = (call.peer, call.callee);
            if self.phones.peek(&phone).is_none_or(|(known, _)| known.started <= call.started) {
                self.phones.put(phone, (*call, *time));
            }
        }
    }

    /// Several phones may share an address, so the phone's `user` decides among them.
    pub fn of(&self, address: Address, user: &str, names: &Names, now: Time) -> LastCall {
        let at_address: Vec<&(Call, Time)> = self
            .phones
            .iter()
            .filter(|((peer, _), _)| *peer == address)
            .map(|(_, rung)| rung)
            .collect();
        let is_named = |name: Identity| names.text(name).split('@').next() == Some(user);
        let own =
            at_address.iter().filter(|(call, _)| is_named(call.callee) || is_named(call.contact));
        let only = at_address.first().filter(|_| at_address.len() == 1);
        let Some((rung, heard)) = own.max_by_key(|(call, _)| call.started).or(only) else {
            return LastCall::Unseen;
        };
        let is_fresh = now.since(*heard) <= FRESH && !rung.is(CallFlags::WITHHELD);
        let call = self.incoming.peek(&rung.caller).filter(|_| is_fresh);
        call.map_or(LastCall::NotReportable, |call| LastCall::Found(*call))
    }
}
