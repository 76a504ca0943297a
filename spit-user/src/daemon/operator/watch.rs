//! Keeps an eye on what can leave calls unprotected while the daemon runs.

use super::survey::Survey;
use crate::config::{Config, RunFlags};
use crate::dataplane::maps::Maps;
use crate::health::Finding;
use crate::health::directions::Directions;
use crate::text::listed;
use spit_common::event::{Event, Step};
use spit_common::identity::Identity;
use spit_common::tables::CallFlags;
use spit_common::time::Time;
use spit_common::verdict::PacketStats;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tracing::warn;

/// How long a port that has answered SIP is taken for a SIP port, and how many are.
const PORT_MEMORY: Duration = Duration::from_hours(24);
const MOST_PORTS: usize = 16;
/// The detectors block nobody who has rung fewer numbers. So many calls show whether a site has that many.
const ENOUGH_NUMBERS: usize = 6;
const TELLING_CALLS: u64 = 20;

#[derive(Default)]
pub struct Watch {
    /// Those with which the daemon was started.
    flags: RunFlags,
    pub(super) directions: Directions,
    pub survey: Survey,
    /// When each last answered.
    pub(super) unwatched: BTreeMap<u16, Time>,
    /// The calls from outside that have ended, and the first few numbers that they rang.
    calls: u64,
    numbers: BTreeSet<Identity>,
    /// The checks whose problems have been logged.
    logged: BTreeSet<String>,
    /// The calls and events that the kernel had lost before this start, perhaps with smaller tables.
    pub(super) lost_before: [u64; 2],
}

impl Watch {
    pub fn new(flags: &RunFlags, stats: PacketStats) -> Self {
        Self {
            flags: flags.clone(),
            lost_before: [stats.calls_evicted, stats.events_lost],
            ..Self::default()
        }
    }

    pub fn note_call(&mut self, Event { step, call, .. }: &Event) {
        if *step == Step::FINISHED
            && !call.is(CallFlags::OUTGOING | CallFlags::SUBSCRIBER)
            && self.numbers.len() < ENOUGH_NUMBERS
        {
            self.calls += 1;
            self.numbers.insert(call.callee);
        }
    }

    pub(super) fn has_few_numbers(&self) -> bool {
        self.calls >= TELLING_CALLS && self.numbers.len() < ENOUGH_NUMBERS
    }

    /// Whether the config's file says anything else than the `running` config does.
    pub(super) fn config_finding(&self, running: &Config) -> Option<Finding> {
        // A pipe cannot be read twice.
        let path = self.flags.detection.file.path().filter(|path| path.is_file())?.display();
        let mut saved = match self.flags.config() {
            Ok(saved) => Config { resolved: running.resolved.clone(), ..saved },
            Err(error) => {
                let cause = format!("spit would not start again with its config ({error:#})");
                let cure = "correct it, and try it with `spit check-config`";
                return Some(Finding::hint("config", cause, cure));
            }
        };
        let startup_keys = saved.keep_startup_keys(running);
        let cure = match startup_keys.is_empty() {
            true if saved == *running => return None,
            true => "run `sudo systemctl reload spit`, or send the daemon SIGHUP".to_owned(),
            false => format!("restart spit, since a reload leaves out {}", listed(&startup_keys)),
        };
        Some(Finding::hint("config", format!("{path} has changes that are not in force"), cure))
    }

    pub fn note(&mut self, maps: &mut Maps, config: &Config, stats: PacketStats, now: Time) {
        self.directions.note(stats, now);
        let own = [config.verdicts.sip.map(|listen| listen.0), config.screening.listen]
            .map(|socket| Some(socket?.port()));
        self.unwatched
            .retain(|port, last| now.since(*last) < PORT_MEMORY && !config.port.contains(port));
        for port in
            maps.take_unwatched_ports().into_iter().filter(|port| !own.contains(&Some(*port)))
        {
            if self.unwatched.len() < MOST_PORTS || self.unwatched.contains_key(&port) {
                self.unwatched.insert(port, now);
            }
        }
    }

    /// Logs each problem once while it lasts.
    pub fn log(&mut self, findings: &[Finding]) {
        let problems = findings.iter().filter(|finding| finding.is_problem());
        for Finding { cause, cure, .. } in
            problems.clone().filter(|finding| !self.logged.contains(&finding.check))
        {
            warn!("{cause}: {cure}");
        }
        self.logged = problems.map(|finding| finding.check.clone()).collect();
    }
}
