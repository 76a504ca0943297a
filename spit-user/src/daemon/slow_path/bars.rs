//! Bars a source whose blocked calls reach the gateway in a form that the kernel cannot stop.
//!
//! Over UDP, its unreadable INVITEs then wait for the daemon. Over TCP it is cut off, but only if it
//! is nothing but a spammer from outside, and no gentler action is asked for. A trunk is never barred.

use super::conduct::Conduct;
use super::{Daemon, SlowPath};
use crate::kernel::Kernel;
use crate::notice::{Kind, Notice};
use crate::rules::Rules;
use crate::text::timestamp;
use crate::wire::Transport;
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::address::Address;
use spit_common::event::Event;
use spit_common::identity::Identity;
use spit_common::key::About;
use spit_common::packet::Direction;
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_common::verdict::{Action, Reason, Verdict};
use std::time::Duration;

const EVADER: Duration = Duration::from_hours(1);
const CUT_OFF: Duration = Duration::from_mins(10);
/// Past these, further sources are neither barred nor remembered.
const MAX_BARS: usize = 4096;
const MAX_SOURCES: usize = 65_536;
const MEMORY: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Bar {
    Evader(Address),
    CutOff(Address),
}

impl Bar {
    const fn about(self) -> (About, Address) {
        match self {
            Self::Evader(source) => (About::Evader(source), source),
            Self::CutOff(source) => (About::CutOff(source), source),
        }
    }
}

struct Barred {
    since: Time,
    until: Time,
    caller: Identity,
    /// It has slipped a blocked call in under an honest datagram's clearance.
    abused_clearance: bool,
}

#[derive(Default)]
pub struct Bars {
    barred: HashMap<Bar, Barred>,
    conduct: HashMap<Address, Conduct>,
}

impl Bars {
    fn end_cut_off(&mut self, source: Address) {
        self.barred.entry(Bar::CutOff(source)).and_modify(|barred| barred.until = Time::NEVER);
    }

    pub fn may_clear(&self, source: Address) -> bool {
        self.barred
            .get(&Bar::Evader(source.source(0)))
            .is_none_or(|it: &Barred| !it.abused_clearance)
    }
}

impl SlowPath {
    /// Ends the bars on the sources that `pardoned` picks.
    pub fn pardon(
        &mut self,
        kernel: &mut Kernel,
        pardoned: impl Fn(Address) -> bool,
    ) -> Result<()> {
        self.pardon_callers(kernel, |_, source: Address| pardoned(source))
    }

    pub fn pardon_callers(
        &mut self,
        kernel: &mut Kernel,
        pardoned: impl Fn(Identity, Address) -> bool,
    ) -> Result<()> {
        for (bar, _) in self
            .bars
            .barred
            .extract_if(|bar: &Bar, it: &mut Barred| pardoned(it.caller, bar.about().1))
        {
            self.bars.conduct.entry(bar.about().1).and_modify(Conduct::pardon);
            kernel.bar(bar.about().0, Time::NEVER)?;
        }
        Ok(())
    }

    /// The sources whose TCP is refused, and until when.
    pub fn cut_off(&self) -> impl Iterator<Item = (Address, Time)> {
        self.bars.barred.iter().filter_map(|(bar, it): (&Bar, &Barred)| match bar {
            Bar::CutOff(source) if it.until != Time::NEVER => Some((*source, it.until)),
            _ => None,
        })
    }

    pub fn expire(&mut self, kernel: &mut Kernel, now: Time) -> Result<()> {
        self.assembler.advance(now);
        self.firsts.retain(|_, first| now.since(first.time) < Duration::from_mins(1));
        self.bars.conduct.retain(|_, it: &mut Conduct| now.since(it.seen) < MEMORY);
        let mut ended = self.bars.barred.extract_if(|_, it: &mut Barred| it.until <= now);
        ended.try_for_each(|(bar, _)| kernel.bar(bar.about().0, Time::NEVER))
    }
}

impl Daemon {
    /// Takes the outcome of a message that has reached the gateway.
    pub(super) fn watch_source(
        &mut self,
        transport: Transport,
        direction: Direction,
        verdict: Verdict,
        events: &[Event],
        now: Time,
    ) {
        let is_udp: bool = matches!(transport, Transport::Udp(_));
        let blocked: bool = direction == Direction::In
            && verdict.action == Action::OBSERVE
            && !self.slow_path.work.is_from_trunk();
        if is_udp {
            if blocked {
                self.bar(
                    Bar::Evader(self.slow_path.work.source),
                    self.slow_path.work.caller.identity(),
                    now,
                    EVADER,
                );
            }
            return;
        }
        // The kernel has ended any cut-off for this call already.
        if direction == Direction::In && verdict.reason == Reason::EMERGENCY {
            self.slow_path.bars.end_cut_off(self.slow_path.work.source);
        }
        if matches!(self.config.actions()[0], Action::WARN | Action::DIVERT) {
            return;
        }
        for event in events {
            let (call, known): (&Call, _) = (&event.call, &mut self.slow_path.bars.conduct);
            let source: Address = call.source();
            if known.len() >= MAX_SOURCES && !known.contains_key(&source) {
                continue;
            }
            let conduct: &mut Conduct = known.entry(source).or_default();
            if conduct.note(event, blocked)
                && conduct.is_only_spam(call, &self.engine)
                && self.bar(Bar::CutOff(source), call.caller, now, CUT_OFF)
            {
                let notice: Notice = Notice::new(
                    now,
                    Kind::CutOff,
                    Some(call.peer.to_string()),
                    "it brings nothing but blocked calls",
                );
                self.journal.tell(Notice {
                    expires: Some(timestamp(now + CUT_OFF)),
                    ..notice.at(call.peer)
                });
            }
        }
    }

    /// Says whether the bar is new.
    fn bar(&mut self, bar: Bar, caller: Identity, time: Time, length: Duration) -> bool {
        let (barred, until) = (&mut self.slow_path.bars.barred, time + length);
        if let Some(known) = barred.get_mut(&bar).filter(|it| it.until > time) {
            // Packets that were already on their way prove nothing.
            known.abused_clearance |= time > known.since + Duration::from_millis(100);
            return false;
        }
        if barred.len() >= MAX_BARS || self.kernel.bar(bar.about().0, until).is_err() {
            self.counts.rules_refused += 1;
            return false;
        }
        barred.insert(
            bar,
            Barred { since: self.kernel.now(), until, caller, abused_clearance: false },
        );
        true
    }
}
