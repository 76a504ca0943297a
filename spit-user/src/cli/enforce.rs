//! `spit enforce` and `spit observe` change the config, and have a running daemon read it.

use super::output::Output;
use super::replay_text::machine_lines;
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::Status;
use crate::config::{ConfigFile, edit};
use crate::model::log_event::{EventKind, LogEvent};
use crate::text::printable;
use anyhow::{Context, Result, ensure};
use jiff::SignedDuration;
use serde_json::json;
use spit_common::time::Time;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// A campaign is soon over, and a door phone or a clinic's reminders go on.
const LASTING: SignedDuration = SignedDuration::from_hours(48);
const FEWEST_CALLS: usize = 10;
const SHOWN: usize = 10;

/// The callers whose behaviour has counted against them for days, the busiest first.
fn machines(history: &[LogEvent]) -> Vec<String> {
    let is_judged = |event: &&LogEvent| {
        event.kind == EventKind::SuspectCaller
            || event.kind == EventKind::Block && event.evidence.is_some()
    };
    let judged = history.iter().filter(is_judged).filter_map(|event| event.identity.as_deref());
    let mut calls: BTreeMap<&str, Vec<&LogEvent>> =
        judged.map(|caller| (caller, Vec::new())).collect();
    for event in history.iter().filter(|event| event.kind.is_call()) {
        event
            .identity
            .as_deref()
            .and_then(|caller| calls.get_mut(caller))
            .into_iter()
            .for_each(|own| own.push(event));
    }
    let goes_on = |own: &[&LogEvent]| {
        own.len() >= FEWEST_CALLS && own[own.len() - 1].time.duration_since(own[0].time) > LASTING
    };
    let mut found: Vec<(&str, Vec<&LogEvent>)> =
        calls.into_iter().filter(|(_, own)| goes_on(own)).collect();
    found.sort_by_key(|(_, own)| Reverse(own.len()));
    found.into_iter().take(SHOWN).map(|(caller, _)| caller.to_owned()).collect()
}

pub fn run(client: Result<Client>, file: &ConfigFile, observe: bool, output: Output) -> Result<()> {
    let path = file
        .path()
        .context("there is no config file: run `spit setup`, or name one with --config")?;
    edit::set_observe(path, observe)?;
    let (mut client, mut history) = (client.ok(), Vec::new());
    let status: Option<Status> =
        client.as_mut().map(|client| client.ask(&Request::Reload)).transpose()?;
    ensure!(
        status.as_ref().is_none_or(|status| status.observe == observe),
        "{} is changed, but the daemon runs with --observe or with another config: restart it",
        path.display()
    );
    if let Some(mut client) = client.filter(|_| !observe) {
        client.send(&Request::Events { since: Some(Time::NEVER), follow: false })?;
        while let Some(log_event) = client.receive()? {
            history.push(log_event);
        }
    }
    let machines = machines(&history);
    let done = json!({ "config": path, "observe": observe, "reloaded": status.is_some(), "machines": machines });
    output.show(&done, || match &status {
        Some(status) => {
            format!("{}\n{}", printable(&status.summary), machine_lines(&machines).join("\n"))
        }
        None => format!("{} is changed. No daemon is running: start spit.", path.display()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_machine_has_been_judged_by_its_behaviour_and_has_gone_on_for_days() {
        let mut history = Vec::new();
        for (caller, hours_apart, kind) in [
            ("door", 6, EventKind::SuspectCaller),
            ("campaign", 1, EventKind::SuspectCaller),
            ("listed", 6, EventKind::Block),
        ] {
            let event = |kind, call: u64| {
                LogEvent::new(
                    Time::from_secs(call * hours_apart * 3600),
                    kind,
                    Some(caller.into()),
                    "",
                )
            };
            history.extend(
                (0..12).map(|call| event(if call == 0 { kind } else { EventKind::Observed }, call)),
            );
        }
        assert_eq!(machines(&history), ["door"]);
    }
}
