//! Finds the trunks that nobody has declared. In doubt, a source is one.

use super::{Decision, Engine, MEMORY, Subject};
use crate::source::{Approach, Source};
use spit_common::address::Address;
use spit_common::event::{Event, Step};
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::collections::BTreeMap;
use std::time::Duration;

/// A source that goes on behaving like a trunk is reported again this long before that would lapse.
const RENEWAL: Duration = Duration::from_hours(6 * 24);

/// The providers' addresses by their neighbourhoods, each with when the gateway last dealt with it.
/// A carrier takes calls at one address, and sends them from several near it.
#[derive(Default)]
pub struct Providers(BTreeMap<(Address, Address), Time>);

impl Providers {
    fn key(address: Address) -> (Address, Address) {
        (address.neighbourhood(), address.source(0))
    }

    fn has_neighbour(&self, address: Address) -> bool {
        let neighbourhood = address.neighbourhood();
        let first = self.0.range((neighbourhood, Address::UNKNOWN)..).next();
        first.is_some_and(|((found, _), _)| *found == neighbourhood)
    }

    pub fn forget_before(&mut self, oldest: Time) {
        self.0.retain(|_, seen| *seen >= oldest);
    }
}

impl Approach {
    fn of(event: &Event) -> Self {
        let call = &event.call;
        match event.step {
            Step::REGISTERING => Self::Register,
            _ if call.is(CallFlags::SUBSCRIBER) || call.peer == Address::UNKNOWN => Self::None,
            Step::KEEP_ALIVE if call.callee.is_none() => Self::ToServer,
            Step::SETUP if call.callee.is_number() && !call.is(CallFlags::INTERNAL) => {
                Self::ToServer
            }
            Step::KEEP_ALIVE | Step::SETUP => Self::ToUser,
            _ => Self::None,
        }
    }
}

impl Engine {
    /// Takes something that the gateway sent of its own accord.
    pub(super) fn observe_approach(&mut self, event: &Event) {
        let (call, approach) = (&event.call, Approach::of(event));
        if approach == Approach::None || call.is_of_customer() {
            return;
        }
        let source = self.source(call.source());
        if source.has_registered() && approach != Approach::Register {
            return;
        }
        if !call.is_of_declared_peer() {
            let was_provider = source.is_provider();
            source.approach = source.approach.max(approach);
            if source.is_provider() && !was_provider {
                self.announce_trunk(call.source());
            }
            self.look_for_trunk(call.source());
        }
        if approach >= Approach::ToServer {
            self.note_provider(call.peer);
        }
    }

    fn note_provider(&mut self, address: Address) {
        let is_new = !self.providers.has_neighbour(address);
        if self.providers.0.len() < self.policy.max_callers {
            self.providers.0.insert(Providers::key(address), self.now);
        }
        if is_new {
            let blocked =
                self.blocks.keys().filter(|subject| !matches!(subject, Subject::Caller(..)));
            let neighbours: Vec<Address> = blocked
                .map(|subject| subject.source())
                .filter(|source| source.neighbourhood() == address.neighbourhood())
                .collect();
            for source in neighbours {
                self.look_for_trunk(source);
            }
        }
    }

    /// A source that registers is a phone or a customer, even if the gateway rang it before that was seen.
    pub(super) fn observe_registered_source(&mut self, call: &Call) {
        let (address, now) = (call.source(), self.now);
        let source = self.source(address);
        if source.approach != Approach::Register {
            let was_provider = source.is_provider();
            source.approach = Approach::None;
            if source.trunk_until > now && !source.behaves_like_trunk(false) {
                source.trunk_until = Time::NEVER;
                self.decide(Decision::NotTrunk { source: address });
            } else if was_provider {
                self.announce_trunk(address);
            }
            self.providers.0.remove(&Providers::key(call.peer));
        }
        if !call.is_of_declared_peer() {
            self.look_for_trunk(address);
        }
    }

    /// Whether the call's source is a trunk, or may well be one.
    pub(super) fn is_trunk(&self, call: &Call) -> bool {
        let is_neighbour = || self.providers.has_neighbour(call.peer);
        call.is_of_declared_peer()
            || self.sources.get(&call.source()).map_or_else(is_neighbour, |source| {
                source.trunk_until > self.now || source.is_in_doubt(is_neighbour())
            })
    }

    /// Says whether the source counts as a trunk, and reports it when it begins to.
    pub(super) fn look_for_trunk(&mut self, address: Address) -> bool {
        let (now, is_neighbour) = (self.now, self.providers.has_neighbour(address));
        let source = self.source(address);
        let is_trunk = source.trunk_until > now || source.behaves_like_trunk(is_neighbour);
        if is_trunk && source.trunk_until < now + RENEWAL {
            self.announce_trunk(address);
        }
        is_trunk
    }

    fn announce_trunk(&mut self, address: Address) {
        let (until, peer) = (self.now + MEMORY, self.peer_of(address));
        let source = self.source(address);
        source.trunk_until = until;
        let is_provider = source.is_provider();
        self.decide(Decision::Trunk { source: address, peer, until, is_provider });
        self.lift_shared(address);
    }

    /// How many callers a source is known to have had, unless the gateway has any dealings with it.
    pub fn callers_of_stranger(&self, address: Address) -> Option<usize> {
        let callers = self.sources.get(&address).map_or(Some(0), Source::callers_of_stranger);
        callers.filter(|_| !self.providers.has_neighbour(address))
    }

    /// Takes back a source that an earlier run found to be a trunk.
    pub fn restore_trunk(&mut self, address: Address, until: Time, is_provider: bool) {
        let source = self.source(address);
        (source.trunk_until, source.seen) = (until, until - MEMORY);
        if is_provider {
            source.approach = source.approach.max(Approach::ToServer);
            self.providers.0.insert(Providers::key(address), until - MEMORY);
        }
    }

    /// Takes another gateway's trunk. This one believes only the providers that it deals with itself.
    pub fn adopt_trunk(&mut self, address: Address, until: Time) {
        self.source(address).trunk_until = until;
        self.lift_shared(address);
    }
}
