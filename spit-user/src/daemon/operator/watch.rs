//! Keeps an eye on what can leave calls unprotected while the daemon runs.

use super::survey::Survey;
use crate::config::{Config, RunFlags};
use crate::dataplane::maps::Maps;
use crate::health::Finding;
use crate::health::directions::Directions;
use crate::text::listed;
use spit_common::time::Time;
use spit_common::verdict::PacketStats;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tracing::warn;

/// How long a port that has answered SIP is taken for a SIP port, and how many are.
const PORT_MEMORY: Duration = Duration::from_hours(24);
const MOST_PORTS: usize = 16;

#[derive(Default)]
pub struct Watch {
    /// Those with which the daemon was started.
    flags: RunFlags,
    pub(super) directions: Directions,
    pub survey: Survey,
    /// When each last answered.
    pub(super) unwatched: BTreeMap<u16, Time>,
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
