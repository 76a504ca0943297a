//! What differs between the default score and the tests as published.

use super::judge::Scoring;
use super::published::Published;
use super::{Engine, Subject};
use crate::assessment::Assessment;
use crate::baseline::Baseline;
use crate::history::Distance;
use crate::policy::Detectors;
use crate::sample::Sample;
use spit_common::address::Address;
use spit_common::event::Event;
use spit_common::tables::Call;
use spit_common::time::Time;

pub trait Detector {
    /// Whether the legs of a forked call, and internal calls, each count as a call.
    fn counts_every_invite(&self) -> bool;

    /// Whether what it judges can be merged call by call with other gateways'.
    fn shares_evidence(&self) -> bool;

    /// From when on a caller's calls are all kept, however many, once one has `started`.
    fn keeps_calls_since(&self, started: Time) -> Time;

    fn distance(&self, samples: &[Sample], baseline: &Baseline) -> Option<Distance>;

    /// Takes a step of an outgoing call, or a stopped call.
    fn count(&self, _engine: &mut Engine, _event: &Event) {}

    /// Takes a step of an incoming call that has been filed, and blocks its caller if it must.
    fn judge_caller(&self, engine: &mut Engine, subject: Subject, event: &Event);

    /// Takes an incoming call that has failed, even if that is no evidence otherwise.
    fn judge_failure(&self, _engine: &mut Engine, _call: &Call) {}

    /// Takes a call that has been filed, once it has ended.
    fn suspect(&self, _engine: &mut Engine, _call: &Call, _sample: Sample) {}

    /// Blocks a source whose first calls have changed.
    fn judge_source(&self, _engine: &mut Engine, _source: Address) {}

    fn assess(&self, engine: &Engine, subject: Subject) -> Option<Assessment>;
}

pub const fn of(detectors: Detectors) -> &'static dyn Detector {
    match detectors {
        Detectors::Default => &Scoring,
        Detectors::Paper => &Published,
    }
}
