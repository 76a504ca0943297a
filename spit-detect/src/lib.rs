//! The detectors and the policy: events and time go in, and decisions come out.
//!
//! Nothing here reads a clock, a file or a socket, so the daemon, replay and the accuracy benchmark
//! all run the same code.

#![forbid(unsafe_code)]

mod assessment;
mod baseline;
mod engine;
mod entropy;
pub mod eviction;
mod history;
mod mahalanobis;
mod paper;
mod policy;
mod profiles;
mod sample;
mod score;
mod signals;
mod source;
mod subject;
pub mod traffic;
mod training;
mod words;

pub use assessment::{Assessment, Reading};
pub use baseline::{Baseline, Moments};
pub use engine::{
    Decision, Engine, Evidence, Filing, KnownCaller, MEMORY, OFFENCE_MEMORY, SharedEvidence,
    Suspect, talked_to,
};
pub use entropy::{BIN_SECONDS, BINS, EntropyReading, EntropyWatch};
pub use history::KEPT_CALLS;
pub use mahalanobis::{corrected_distance, published_distance};
pub use paper::Balance;
pub use policy::{Detectors, Policy, Sensitivity};
pub use signals::Signal;
pub use subject::Subject;
pub use training::Training;
pub use words::span;
