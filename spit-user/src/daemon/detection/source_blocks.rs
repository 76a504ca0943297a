//! Blocks a source whose blocked calls reach the gateway in a form that the kernel cannot stop.
//!
//! Over UDP, its unreadable INVITEs then wait for the daemon. Over TCP it is cut off, but only if it
//! is nothing but a spammer from outside, and no gentler action is asked for. A trunk is never blocked.

use super::tcp_source::TcpSourceStats;
use crate::daemon::core::Core;
use crate::daemon::slow_path::Passed;
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::Rules;
use crate::model::log_event::{EventKind, LogEvent};
use crate::sources::wire::Transport;
use crate::text::timestamp;
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::key::KeyKind;
use spit_common::packet::Direction;
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::{Action, Reason};
use spit_detect::Engine;
use std::hash::Hash;
use std::time::Duration;

const EVADER: Duration = Duration::from_hours(1);
const CUT_OFF: Duration = Duration::from_mins(10);
/// Past these, further sources are neither blocked nor remembered.
const MAX_BLOCKS: usize = 4096;
const MAX_SOURCES: usize = 65_536;
const MEMORY: Duration = Duration::from_hours(24);
/// Packets that come this soon after a block were already on their way, and prove nothing.
const IN_FLIGHT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    UnreadableUdp,
    Tcp,
}

impl Scope {
    const fn key_kind(self, source: Address) -> KeyKind {
        match self {
            Self::UnreadableUdp => KeyKind::Evader(source),
            Self::Tcp => KeyKind::CutOff(source),
        }
    }
}

struct SourceBlock {
    since: Time,
    until: Time,
    caller: Identity,
    /// It has slipped a blocked call in under an honest datagram's clearance.
    abused_clearance: bool,
}

#[derive(Default)]
pub struct SourceBlocks {
    blocks: HashMap<(Scope, Address), SourceBlock>,
    tcp_sources: HashMap<Address, TcpSourceStats>,
    /// Those that found no room.
    pub refused: u64,
}

impl SourceBlocks {
    /// Whether an honest datagram from this address may have its retransmission let through.
    pub fn may_clear(&self, address: Address) -> bool {
        self.blocks
            .get(&(Scope::UnreadableUdp, address.source(0)))
            .is_none_or(|block| !block.abused_clearance)
    }

    /// Ends the blocks that `picks`, which is given the caller who brought each about and its source.
    pub fn lift(
        &mut self,
        maps: &mut Maps,
        picks: impl Fn(Identity, Address) -> bool,
    ) -> Result<()> {
        for ((scope, source), _) in
            self.blocks.extract_if(|(_, source), block| picks(block.caller, *source))
        {
            self.tcp_sources.entry(source).and_modify(TcpSourceStats::unblock);
            maps.block_until(scope.key_kind(source), Time::NEVER)?;
        }
        Ok(())
    }

    /// The sources whose TCP is refused, and until when.
    pub fn cut_off(&self) -> impl Iterator<Item = (Address, Time)> {
        let in_force = self
            .blocks
            .iter()
            .filter(|((scope, _), block)| *scope == Scope::Tcp && block.until != Time::NEVER);
        in_force.map(|((_, source), block)| (*source, block.until))
    }

    pub fn expire(&mut self, maps: &mut Maps, now: Time) -> Result<()> {
        self.tcp_sources.retain(|_, source| now.since(source.seen) < MEMORY);
        let mut ended = self.blocks.extract_if(|_, block| block.until <= now);
        ended.try_for_each(|((scope, source), _)| {
            maps.block_until(scope.key_kind(source), Time::NEVER)
        })
    }

    /// Takes the outcome of a message that has reached the gateway.
    pub fn watch(&mut self, core: &mut Core, engine: &Engine, passed: &Passed, now: Time) {
        let is_incoming = passed.direction == Direction::In;
        let is_blocked =
            is_incoming && passed.verdict.action == Action::OBSERVE && !passed.is_from_trunk;
        if core.config.observe || passed.transport == Transport::Hep {
            return;
        } else if matches!(passed.transport, Transport::Udp(_)) {
            if is_blocked {
                self.block(
                    core,
                    (Scope::UnreadableUdp, passed.source),
                    passed.caller,
                    passed.time,
                    now,
                );
            }
            return;
        }
        // The kernel has ended any cut-off for this call already.
        if is_incoming && passed.verdict.reason == Reason::EMERGENCY {
            self.blocks
                .entry((Scope::Tcp, passed.source))
                .and_modify(|block| block.until = Time::NEVER);
        }
        if core.maps.policy().blocked < Treatment::REJECT {
            return;
        }
        for event in &passed.events {
            let (call, source) = (&event.call, event.call.source());
            if self.tcp_sources.len() >= MAX_SOURCES && !self.tcp_sources.contains_key(&source) {
                continue;
            }
            let stats = self.tcp_sources.entry(source).or_default();
            if stats.note(event, is_blocked)
                && stats.is_only_spam(call, engine)
                && self.block(core, (Scope::Tcp, source), call.caller, passed.time, now)
            {
                let why = "it brings nothing but blocked calls";
                let log_event =
                    LogEvent::new(passed.time, EventKind::CutOff, Some(call.peer.to_string()), why);
                core.journal.tell(LogEvent {
                    expires: Some(timestamp(passed.time + CUT_OFF)),
                    ..log_event.at(call.peer)
                });
            }
        }
    }

    /// For a message that `arrived` a little before `now`. Says whether the block is new.
    fn block(
        &mut self,
        core: &mut Core,
        (scope, source): (Scope, Address),
        caller: Identity,
        arrived: Time,
        now: Time,
    ) -> bool {
        if let Some(known) =
            self.blocks.get_mut(&(scope, source)).filter(|block| block.until > arrived)
        {
            known.abused_clearance |= arrived > known.since + IN_FLIGHT;
            return false;
        }
        let until = arrived + if scope == Scope::Tcp { CUT_OFF } else { EVADER };
        if self.blocks.len() >= MAX_BLOCKS
            || core.maps.block_until(scope.key_kind(source), until).is_err()
        {
            self.refused += 1;
            return false;
        }
        self.blocks.insert(
            (scope, source),
            SourceBlock { since: now, until, caller, abused_clearance: false },
        );
        true
    }
}
