//! Says which way each message of a capture goes, as the gateway sees it.

use super::gateway::{Guess, Request, guess};
use crate::config::Network;
use crate::sources::capture::inspect::{Inspector, Reading};
use crate::sources::wire::{Flow, Message, Transport};
use anyhow::Result;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::packet::Direction;
use spit_common::time::Time;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

/// The gateway is worked out from so many calls and registrations, or from the messages that fit.
const ENOUGH_REQUESTS: usize = 2000;
const MOST_BYTES: usize = 32 << 20;

/// Is given the hosts that might be the gateway, and gives the one that is, if anybody knows.
pub type Ask<'a> = &'a dyn Fn(&[Address]) -> Result<Option<Address>>;

/// The start of a capture, which waits until the gateway is known.
pub struct Opening {
    inspector: Inspector,
    hasher: RandomState,
    requests: Vec<Request>,
    pub messages: Vec<(Time, Flow, Transport, Vec<u8>)>,
    bytes: usize,
}

impl Opening {
    pub fn new(inspector: Inspector) -> Self {
        let (requests, messages) = Default::default();
        Self { inspector, hasher: RandomState::new(), requests, messages, bytes: 0 }
    }

    /// Says whether it has seen enough.
    pub fn take(&mut self, message: &Message<'_>, time: Time) -> bool {
        message.as_sip(|flow, bytes| {
            let Reading { method, new_call, identity, to, .. } = self.inspector.sip(bytes);
            let user = |name: Option<String>| {
                Identity(self.hasher.hash_one(name.unwrap_or_default().split('@').next()))
            };
            if new_call || method.is_some_and(|method| method == "REGISTER") {
                let parties = new_call.then(|| [identity, to].map(user));
                self.requests.push(Request { time, flow, parties });
            }
        });
        self.messages.push((time, message.flow, message.transport, message.bytes.to_vec()));
        self.bytes += message.bytes.len();
        self.requests.len() >= ENOUGH_REQUESTS || self.bytes >= MOST_BYTES
    }

    pub fn sides(&self, ask: Ask<'_>) -> Result<Sides> {
        let Guess { mut gateway, undecided } = guess(&self.requests);
        if !undecided.is_empty() {
            gateway.extend(ask(&undecided)?);
        }
        Ok(Sides::Inferred(gateway))
    }
}

pub enum Sides {
    /// Only the messages of these hosts count.
    Given(Vec<Network>),
    /// Where neither end of a message is among these, each end is taken for a gateway.
    Inferred(BTreeSet<Address>),
}

impl Sides {
    /// Each way that a message goes, with its far end.
    pub fn ways(&self, flow: Flow) -> impl Iterator<Item = (Direction, Address)> + use<> {
        let (from, to) = (flow.source.address, flow.destination.address);
        let [arrives, leaves] = match self {
            Self::Given(local) => {
                [to, from].map(|end| local.iter().any(|network| network.0.contains(&end.ip())))
            }
            Self::Inferred(gateway) => match [to, from].map(|end| gateway.contains(&end)) {
                [false, false] => [true, true],
                known => known,
            },
        };
        [arrives.then_some((Direction::In, from)), leaves.then_some((Direction::Out, to))]
            .into_iter()
            .flatten()
    }

    /// The addresses that were taken for the gateway's.
    pub fn inferred(&self) -> Vec<String> {
        match self {
            Self::Given(_) => Vec::new(),
            Self::Inferred(gateway) => gateway.iter().map(ToString::to_string).collect(),
        }
    }
}
