//! The detectors and the policy: events and time go in, and decisions come out.
//!
//! Nothing here reads a clock, a file or a socket, so the daemon, replay and the accuracy benchmark
//! all run the same code.

#![forbid(unsafe_code)]

mod assessment;
mod baseline;
mod engine;
mod entropy;
mod history;
mod mahalanobis;
mod paper;
mod policy;
mod sample;
mod score;
mod source;
mod training;

pub use assessment::{Assessment, Reading, span};
pub use baseline::{Baseline, Moments};
pub use engine::{
    Acquaintance, Bearing, Decision, Engine, Evidence, MEMORY, OFFENCE_MEMORY, Subject,
};
pub use entropy::{BIN_SECONDS, BINS, EntropyReading, EntropyWatch};
pub use history::KEPT_CALLS;
pub use mahalanobis::{corrected_distance, published_distance};
pub use paper::Balance;
pub use policy::{Detectors, Policy, Sensitivity, Test};
pub use training::Training;
