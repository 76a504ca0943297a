//! Keeps the evidence on every caller, and turns it into blocks.
//!
//! `observe` files each event, a `detector` weighs the caller, by the score in `judge` or by the
//! `published` tests, and `blocks` keeps the outcome. `suspicion` reacts to less than a block takes, and `probes` to scanners.
//! `forks` joins the legs of one call, `trunks`
//! finds the sources that carry many callers, and `shared` adds what other gateways have seen.

mod blocks;
mod detector;
mod evidence;
mod forks;
mod judge;
mod known_caller;
mod observe;
mod probes;
mod published;
mod shared;
mod suspicion;
mod trunks;

use crate::assessment::Assessment;
use crate::baseline::Baseline;
use crate::entropy::{EntropyReading, EntropyWatch, Episode};
use crate::eviction::{make_room, survivors};
use crate::history::History;
use crate::mahalanobis::Record;
use crate::paper::Windows;
use crate::policy::Policy;
use crate::score::Scorers;
use crate::source::Source;
use crate::subject::Subject;
use crate::training::Training;
use blocks::Block;
pub use blocks::OFFENCE_MEMORY;
use detector::Detector;
pub use evidence::Evidence;
use forks::SentCalls;
use hashbrown::HashMap;
pub use known_caller::{KnownCaller, talked_to};
pub use observe::Filing;
use probes::Probe;
use serde::{Deserialize, Serialize};
pub use shared::SharedEvidence;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::time::Duration;
use suspicion::Group;
pub use suspicion::Suspect;
use trunks::Providers;

/// A caller or an address that has been silent this long is forgotten.
pub const MEMORY: Duration = Duration::from_hours(7 * 24);
const SWEEP_EVERY: Duration = Duration::from_hours(12);

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    /// `offence` counts from one. `peer` is the address of the call that settled it.
    Block {
        subject: Subject,
        peer: Address,
        until: Time,
        offence: u32,
        why: Box<Assessment>,
    },
    Suspect {
        suspect: Suspect,
        why: String,
    },
    NotSuspect {
        suspect: Suspect,
    },
    /// A block ends early.
    Lift {
        subject: Subject,
        why: &'static str,
    },
    /// The source is to be treated as a trunk. A provider is one that the gateway itself deals with.
    Trunk {
        source: Address,
        peer: Address,
        until: Time,
        is_provider: bool,
    },
    /// What was taken for a trunk has registered as a phone.
    NotTrunk {
        source: Address,
    },
    /// With the callers that made the most of the calls that look alike. Nobody stands for all of a source's
    /// callers who made only a few.
    Alarm {
        reading: EntropyReading,
        contributors: Vec<((Identity, Address), usize)>,
    },
    AlarmOver,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Caller {
    history: History,
    seen: Time,
    /// When its first call began.
    first_call: Time,
    windows: Record,
    /// Its REGISTER succeeded.
    local: bool,
    /// The steps that it may take before it is weighed again.
    #[serde(skip)]
    skip_count: u8,
    /// Its latest call came from one of the site's own phones or PBXs.
    #[serde(skip)]
    is_subscriber: bool,
    /// The legs that have been joined to its latest call.
    #[serde(skip)]
    legs: u8,
    counters: Option<Box<Windows>>,
}

/// An identity that the gateway has called, at whatever address.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Callee {
    seen: Time,
    received: u16,
    counters: Option<Box<Windows>>,
    /// Where the published S/T test has blocked it.
    held_on_s: Vec<Subject>,
}

/// Dense, since a hash table with a million of them would be half empty.
type Callers = indexmap::IndexMap<Subject, Caller, hashbrown::DefaultHashBuilder>;

pub struct Engine {
    policy: Policy,
    baseline: Baseline,
    scorers: Scorers,
    callers: Callers,
    callees: HashMap<Identity, Callee>,
    sources: HashMap<Address, Source>,
    blocks: HashMap<Subject, Block>,
    /// Until when. These two are not stored, since a few calls bring them back.
    suspects: HashMap<Suspect, Time>,
    groups: HashMap<Suspect, Group>,
    /// By the last digits of the number that is dialled.
    probes: HashMap<(Subject, u64), Probe>,
    providers: Providers,
    sent_calls: SentCalls,
    /// The source and the address of the latest event.
    latest_peer: (Address, Address),
    entropy: EntropyWatch,
    alarmed: bool,
    episode: Episode,
    training: Option<Training>,
    /// Of the first event ever.
    began: Time,
    now: Time,
    next_sweep: Time,
    decisions: Vec<(Time, Decision)>,
}

impl Engine {
    pub fn new(policy: Policy, baseline: Baseline) -> Self {
        Self {
            scorers: Scorers::new(&policy),
            entropy: EntropyWatch::new(&policy, &baseline),
            policy,
            baseline,
            callers: Callers::default(),
            callees: HashMap::new(),
            sources: HashMap::new(),
            blocks: HashMap::new(),
            suspects: HashMap::new(),
            groups: HashMap::new(),
            probes: HashMap::new(),
            providers: Providers::default(),
            sent_calls: SentCalls::default(),
            latest_peer: Default::default(),
            alarmed: false,
            episode: Episode::default(),
            training: None,
            began: Time::FOREVER,
            now: Time::NEVER,
            next_sweep: Time::NEVER,
            decisions: Vec::new(),
        }
    }

    /// From now on, also gathers what a baseline is fitted to.
    pub fn start_training(&mut self) {
        self.training.get_or_insert_default();
    }

    pub fn stop_training(&mut self) {
        self.training = None;
    }

    /// Keeps the evidence and the blocks.
    pub fn reconfigure(&mut self, policy: Policy, baseline: Baseline) {
        if (policy.detectors, &baseline.entropy) != (self.policy.detectors, &self.baseline.entropy)
        {
            self.entropy = EntropyWatch::new(&policy, &baseline);
        }
        self.scorers = Scorers::new(&policy);
        (self.policy, self.baseline) = (policy, baseline);
    }

    /// Draws the conclusions that wait for more time to pass, at the end of an input.
    pub fn finish(&mut self) {
        self.entropy.finish();
        self.report_alarm();
    }

    pub fn training(&self) -> Option<&Training> {
        self.training.as_ref()
    }

    pub fn entropy(&self) -> &EntropyWatch {
        &self.entropy
    }

    pub fn note_screened(&mut self, was_refused: bool) {
        self.entropy.note_screened(was_refused);
    }

    pub fn callers(&self) -> usize {
        self.callers.len()
    }

    /// The decisions made since the last call, each with its time.
    #[inline]
    pub fn decisions(&mut self) -> Vec<(Time, Decision)> {
        if self.decisions.is_empty() { Vec::new() } else { std::mem::take(&mut self.decisions) }
    }

    fn decide(&mut self, decision: Decision) {
        self.decisions.push((self.now, decision));
    }

    /// Lets time pass. Events do so too.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        self.entropy.advance(self.now);
        self.report_alarm();
        if self.now >= self.next_sweep {
            self.next_sweep = self.now + SWEEP_EVERY;
            self.sweep();
        }
    }

    fn report_alarm(&mut self) {
        self.alarmed = self.entropy.is_alarmed();
        if let Some(alarmed) = self.episode.news(self.alarmed, self.now) {
            self.decide(match self.entropy.latest() {
                Some((_, reading)) if alarmed => {
                    Decision::Alarm { reading, contributors: self.entropy.contributors().to_vec() }
                }
                _ => Decision::AlarmOver,
            });
        }
    }

    fn sweep(&mut self) {
        let oldest = self.now - MEMORY;
        self.callers.retain(|_, caller| caller.seen >= oldest);
        self.callees.retain(|_, callee| callee.seen >= oldest);
        self.sources.retain(|_, source| source.seen >= oldest);
        self.providers.forget_before(oldest);
        self.sweep_blocks();
        self.sweep_suspects();
    }

    /// An address of a source, if the event in hand gives one.
    fn peer_of(&self, source: Address) -> Address {
        if self.latest_peer.0 == source { self.latest_peer.1 } else { source }
    }

    /// Each call is worth an hour of recency, so that a flood of one-call names evicts its own kind.
    fn caller(&mut self, subject: Subject) -> &mut Caller {
        if self.callers.len() >= self.policy.max_callers.max(4) {
            let worth = |caller: &Caller| {
                let calls = caller.history.samples().len() + 24 * usize::from(caller.local);
                caller.seen + Duration::from_hours(calls as u64)
            };
            let mut stays = survivors(self.callers.values().map(worth).collect());
            self.callers.retain(|_, caller| stays(worth(caller)));
        }
        let caller: &mut Caller = self.callers.entry(subject).or_default();
        caller.seen = self.now;
        caller
    }

    fn callee(&mut self, identity: Identity) -> &mut Callee {
        make_room(&mut self.callees, self.policy.max_callers, |callee: &Callee| callee.seen);
        let callee: &mut Callee = self.callees.entry(identity).or_default();
        callee.seen = self.now;
        callee
    }

    fn source(&mut self, address: Address) -> &mut Source {
        make_room(&mut self.sources, self.policy.max_callers, |source: &Source| {
            source.seen.max(source.trunk_until)
        });
        let source: &mut Source = self.sources.entry(address).or_default();
        source.seen = self.now;
        source
    }

    fn received(&self, subject: Subject) -> u16 {
        let callee = subject.identity().and_then(|identity| self.callees.get(&identity));
        callee.map_or(0, |callee| callee.received)
    }

    /// Every subject on which there is evidence.
    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        let sources =
            self.sources.iter().filter(|(_, source)| source.first_calls.samples().len() > 1);
        self.callers.keys().copied().chain(sources.map(|(address, _)| Subject::Source(*address)))
    }

    pub fn assess(&self, subject: Subject) -> Option<Assessment> {
        self.detector().assess(self, subject)
    }

    fn detector(&self) -> &'static dyn Detector {
        detector::of(self.policy.detectors)
    }
}
