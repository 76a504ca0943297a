//! Toll-fraud scanners, which dial one number behind one prefix after another to find a way out.

use super::{Engine, Subject};
use crate::assessment::Assessment;
use crate::eviction::make_room;
use crate::signals::Signal;
use crate::source::Source;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::tables::{Call, CallFlags};
use spit_common::time::Time;
use std::time::Duration;

/// The digits that stay the same behind every prefix.
const DIGITS: usize = 7;
/// A person may well try three ways to dial abroad.
const SPELLINGS: usize = 4;
const MEMORY: Duration = Duration::from_hours(24);

/// The spellings of one number that have failed.
#[derive(Default)]
pub(super) struct Probe {
    spellings: Vec<Identity>,
    began: Time,
}

impl Engine {
    /// A scanner that gives no telephone number changes its name at will, so its address is judged.
    fn prober(&self, call: &Call) -> Subject {
        let is_shared = |source: &Source| {
            source.has_honest_use() || source.has_registered() || source.has_authenticated
        };
        let is_alone = call.peer != Address::UNKNOWN
            && !call.caller.is_number()
            && !call.is(CallFlags::SUBSCRIBER)
            && !self.is_trunk(call)
            && !self.sources.get(&call.source()).is_some_and(is_shared);
        if is_alone { Subject::Source(call.source()) } else { Self::subject_of(call) }
    }

    /// Takes an incoming call that has failed, for whatever reason.
    pub(super) fn look_for_probes(&mut self, call: &Call) {
        let subject = self.prober(call);
        let is_nobody = !matches!(subject, Subject::Source(_))
            && (call.caller.is_none() || call.is(CallFlags::WITHHELD) && self.is_trunk(call));
        // A call that rang went to a number that exists.
        let has_rung = matches!(call.status, 0 | 408 | 480 | 486 | 487)
            && call.settled.since(call.started).as_secs() > 2;
        if is_nobody
            || has_rung
            || !call.callee.is_number()
            || call.callee.digits() <= DIGITS
            || !self.policy.runs(Signal::DIAL_PREFIXES)
        {
            return;
        }
        let (ending, now) = (call.callee.0 & !(u64::MAX << (4 * DIGITS)), self.now);
        make_room(&mut self.probes, self.policy.max_callers / 4, |probe| probe.began);
        let probe = self.probes.entry((subject, ending)).or_default();
        if now.since(probe.began) > MEMORY {
            *probe = Probe { spellings: Vec::new(), began: now };
        }
        if !probe.spellings.contains(&call.callee) {
            probe.spellings.push(call.callee);
        }
        let count = probe.spellings.len();
        if count >= SPELLINGS {
            self.probes.remove(&(subject, ending));
            let summary = format!(
                "it dialled a number that ends in {ending:07x} behind {count} different prefixes, in vain"
            );
            let likeness = Some("like a scanner that looks for a way to call out".to_owned());
            self.block(
                subject,
                Assessment { summary, likeness, score: None, threshold: None, tests: Vec::new() },
            );
        }
    }
}
