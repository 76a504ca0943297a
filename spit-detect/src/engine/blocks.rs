//! Who is blocked, for how long, and how often before.

use super::{Decision, Engine, Subject, Suspect};
use crate::assessment::Assessment;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::tables::Call;
use spit_common::time::Time;
use std::time::Duration;

/// An offence counts towards a longer block for this long after its own block ends.
pub const OFFENCE_MEMORY: Duration = Duration::from_hours(30 * 24);

#[derive(Clone, Copy, Debug, Default)]
pub struct Block {
    until: Time,
    offences: u32,
}

impl Engine {
    /// The block that covers a call.
    pub fn blocking(&self, call: &Call) -> Option<Subject> {
        self.blocking_at(call, self.now)
    }

    /// A block that covers a call, and that had not ended by `time`.
    pub(super) fn blocking_at(&self, call: &Call, time: Time) -> Option<Subject> {
        Self::subjects_of(call).into_iter().find(|subject| self.is_blocked_at(*subject, time))
    }

    /// All that a call may be blocked as.
    pub fn subjects_of(call: &Call) -> [Subject; 3] {
        [
            Self::subject_of(call),
            Subject::Contact(call.contact, call.source()),
            Subject::Source(call.source()),
        ]
    }

    fn is_blocked_at(&self, subject: Subject, time: Time) -> bool {
        self.blocks.get(&subject).is_some_and(|block| block.until > time)
    }

    fn is_blocked(&self, subject: Subject) -> bool {
        self.is_blocked_at(subject, self.now)
    }

    pub(super) fn block(&mut self, mut subject: Subject, why: Assessment) {
        if let Subject::Source(address) = subject
            && let Some(contact) = self.source(address).shared_contact()
        {
            subject = Subject::Contact(contact, address);
        }
        if let Some(training) = &mut self.training {
            training.exclude(subject);
        }
        if self.is_blocked(subject) {
            return;
        }
        let block: &mut Block = self.blocks.entry(subject).or_default();
        block.until = self.now + self.policy.block_length(block.offences);
        block.offences += 1;
        let Block { until, offences } = *block;
        let peer = self.peer_of(subject.source());
        self.decide(Decision::Block {
            subject,
            peer,
            until,
            offence: offences,
            why: Box::new(why),
        });
    }

    pub(super) fn lift(&mut self, subject: Subject, why: &'static str) {
        if self.is_blocked(subject) {
            self.blocks.remove(&subject);
            self.decide(Decision::Lift { subject, why });
        }
    }

    /// Neither a trunk's address nor its Contact stays blocked.
    pub(super) fn lift_shared(&mut self, address: Address) {
        self.clear(Suspect::Source(address));
        let shared = |subject: &Subject| {
            subject.source() == address && !matches!(subject, Subject::Caller(..))
        };
        for subject in self.blocks.keys().copied().filter(shared).collect::<Vec<Subject>>() {
            self.lift(subject, "its address turned out to be a trunk");
        }
    }

    /// Notes whether a published block rests on S, and so ends when S is normal.
    pub(super) fn hold_on_s(&mut self, subject: Subject, held: bool) {
        if held && let Some(identity) = subject.identity() {
            let subjects = &mut self.callee(identity).held_on_s;
            if !subjects.contains(&subject) {
                subjects.push(subject);
            }
        }
    }

    pub(super) fn held_on_s(&self, identity: Identity) -> Vec<Subject> {
        self.callees.get(&identity).map(|callee| callee.held_on_s.clone()).unwrap_or_default()
    }

    pub(super) fn sweep_blocks(&mut self) {
        let oldest = self.now - OFFENCE_MEMORY;
        self.blocks.retain(|_, block| block.until >= oldest);
    }

    /// Takes back a block from an earlier run, whether or not it has ended.
    pub fn restore_block(&mut self, subject: Subject, until: Time, offences: u32) {
        self.blocks.insert(subject, Block { until, offences });
    }

    /// Forgets the evidence and the offences of the subjects that the operator has cleared.
    pub fn unblock(&mut self, unblocked: impl Fn(Subject) -> bool) {
        for subject in
            self.blocks.extract_if(|subject, _| unblocked(*subject)).map(|(subject, _)| subject)
        {
            if let Some(source) = self.sources.get_mut(&subject.source()) {
                source.first_calls.clear();
            }
        }
        for (_, caller) in self.callers.iter_mut().filter(|(subject, _)| unblocked(**subject)) {
            caller.history.clear();
            caller.counters = None;
        }
        let is_unblocked = |suspect: &Suspect| match *suspect {
            Suspect::Caller(caller, source) => unblocked(Subject::Caller(caller, source)),
            Suspect::Source(source) => unblocked(Subject::Source(source)),
            Suspect::NumberBlock(..) => false,
        };
        let cleared: Vec<Suspect> = self.suspects.keys().copied().filter(is_unblocked).collect();
        cleared.into_iter().for_each(|suspect| self.clear(suspect));
    }
}
