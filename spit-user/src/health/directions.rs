//! Notices when SIP passes the programs in only one direction.

use super::Finding;
use spit_common::packet::Direction;
use spit_common::time::Time;
use spit_common::verdict::{PacketStats, Reason, Verdict};
use std::time::Duration;

/// Fewer messages, or a shorter silence, may be chance.
const FEWEST: u64 = 3;
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
struct Way {
    /// All of its SIP so far, and the part of that which shows that the other way has some too.
    all: u64,
    replies: u64,
    /// How many of the latter have come since the other way had any, and when there were enough.
    unmatched: u64,
    alone_since: Option<Time>,
}

/// In, then out.
#[derive(Default)]
pub struct Directions(Option<[Way; 2]>);

fn count(stats: &mut PacketStats, direction: Direction, is_wanted: impl Fn(Reason) -> bool) -> u64 {
    Verdict::all()
        .filter(|verdict| is_wanted(verdict.reason))
        .map(|verdict| *stats.packets(direction, verdict))
        .sum()
}

impl Directions {
    pub fn note(&mut self, mut stats: PacketStats, now: Time) {
        let mut ways = [Direction::In, Direction::Out].map(|direction| Way {
            all: count(&mut stats, direction, |reason| reason != Reason::NOT_SIP),
            // A firewall or a dead peer leaves an INVITE unanswered too, but nobody then sends an ACK.
            replies: count(&mut stats, direction, |reason| {
                reason == Reason::UNKNOWN_CALL
                    || reason == Reason::IN_CALL && direction == Direction::In
            }),
            ..Way::default()
        });
        for (own, other) in [(0, 1), (1, 0)] {
            if let Some(before) = self.0.filter(|before| before[other].all == ways[other].all) {
                ways[own].unmatched =
                    before[own].unmatched + ways[own].replies.saturating_sub(before[own].replies);
                ways[own].alone_since =
                    before[own].alone_since.or((ways[own].unmatched >= FEWEST).then_some(now));
            }
        }
        self.0 = Some(ways);
    }

    pub fn has_seen_sip(&self) -> bool {
        self.0.iter().flatten().any(|way| way.all > 0)
    }

    pub fn finding(&self, now: Time) -> Option<Finding> {
        let is_alone = |way: &Way| way.alone_since.is_some_and(|since| now.since(since) >= SILENCE);
        let cause = [
            "spit sees SIP come in and none go out, so it cannot follow calls or learn whom to block",
            "spit sees SIP go out and none come in, so incoming calls pass unseen",
        ][self.0?.iter().position(is_alone)?];
        let cure = "add the interface that carries the other direction to `interface`; `ip route get PEER` names the way out";
        Some(Finding::problem("direction", cause, cure))
    }
}
