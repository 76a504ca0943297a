//! Scenes in the lab. Each fails if spit does not do what it is meant to show.

mod call_me_back;
mod challenge;
mod provider;
mod screening;
mod spammer;

use crate::machine::{self, DOMAINS, LAB, Need, Profile};
use anyhow::{Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scene {
    /// A SIPp spammer is stopped among honest callers
    Spammer,
    /// A suspect must press a key before an Asterisk's phone rings
    Challenge,
    /// A provider's customer is caught with a dialer, while the others' calls go on
    Provider,
    /// Strangers are validated before a phone rings
    Screening,
    /// A callee accepts one stranger and rejects another
    CallMeBack,
}

pub fn run(scene: Scene) -> Result<()> {
    let more: &[Need] = if scene == Scene::Spammer { &[] } else { &DOMAINS };
    machine::prepare(&[&LAB, more].concat(), Profile::Quick, true)?;
    let interrupted: Arc<AtomicBool> = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let played = match scene {
        Scene::Spammer => spammer::play(&interrupted),
        Scene::Challenge => challenge::play(),
        Scene::Provider => provider::play(),
        Scene::Screening => screening::play(),
        Scene::CallMeBack => call_me_back::play(),
    };
    ensure!(!interrupted.load(Ordering::Relaxed), "interrupted; everything has been cleaned up");
    played
}
