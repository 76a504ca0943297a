//! Keeps an eye on what can leave calls unprotected while the daemon runs.

use super::queries::Queries;
use super::survey::Survey;
use crate::api::control::replies::{Alarm, FeedStatus, Status};
use crate::config::{Config, RunFlags};
use crate::dataplane::maps::Maps;
use crate::health::coverage::{ASK_FOR_VERDICTS, Coverage, ports_text, unwatched_ports};
use crate::health::directions::Directions;
use crate::health::{self, Finding};
use crate::host::sockets;
use crate::text::{counted, listed, time_of};
use spit_common::time::Time;
use spit_common::verdict::PacketStats;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tracing::warn;

/// How long a port that has answered SIP is taken for a SIP port, and how many are.
const PORT_MEMORY: Duration = Duration::from_hours(24);
const MOST_PORTS: usize = 16;
const NAMED_TRUNKS: usize = 8;
/// By then nearly every phone has registered again.
const LONGEST_REGISTRATION: Duration = Duration::from_hours(24);

#[derive(Default)]
pub struct Watch {
    /// Those with which the daemon was started.
    flags: RunFlags,
    directions: Directions,
    pub survey: Survey,
    /// When each last answered.
    unwatched: BTreeMap<u16, Time>,
    /// The checks whose problems have been logged.
    logged: BTreeSet<String>,
}

impl Watch {
    pub fn new(flags: &RunFlags) -> Self {
        Self { flags: flags.clone(), ..Self::default() }
    }

    /// Whether the config's file says anything else than the `running` config does.
    fn config_finding(&self, running: &Config) -> Option<Finding> {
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

fn feed(config: &Config, status: &FeedStatus, now: Time) -> Option<Finding> {
    let (every, name) =
        (config.feed.iter().find(|feed| feed.name == status.name)?.every.0, &status.name);
    let fault = status.fault.as_ref()?;
    let cure = "check its `url` and `key`, and that this host can reach it";
    Some(match status.fetched {
        Some(time) if now.since(time_of(time)) < 2 * every => {
            Finding::hint("feed", format!("the feed {name} was not refreshed ({fault})"), cure)
        }
        Some(time) => Finding::problem(
            "feed",
            format!("the feed {name} is stale, from {time} ({fault})"),
            cure,
        ),
        None => Finding::problem(
            "feed",
            format!("the feed {name} has never been fetched ({fault})"),
            cure,
        ),
    })
}

impl Queries<'_> {
    fn alarm(&self, alarm: Alarm) -> Option<Finding> {
        let check = alarm.name();
        Some(match alarm {
            Alarm::Entropy => Finding {
                callers: self.detection.alarm_callers.clone(),
                ..Finding::hint(
                    check,
                    "many recent calls lasted equally long, as recordings do",
                    "look at the callers with `spit explain`, then `spit block add` or `spit allow add` them",
                )
            },
            Alarm::Store => Finding::problem(
                check,
                "the store cannot be written, so lists cannot change and new blocks would not outlast a restart",
                "make room on the disk that holds `state-dir`",
            ),
            Alarm::Rules => Finding::problem(
                check,
                "the table of rules is full, so nobody more can be blocked",
                "raise `tables.rules`, and restart spit",
            ),
            Alarm::Fleet => Finding::hint(
                check,
                "this gateway cannot reach its fleet, and judges alone",
                "check Redis, and the way to it",
            ),
            Alarm::Interface | Alarm::Feed => return None,
        })
    }

    fn unstopped(&self, coverage: &Coverage) -> Option<Finding> {
        let passed = self.core.unstopped.passed(self.now);
        let cure = if coverage.has_verdict_service {
            "have the PBX or proxy ask the verdict service about each call, which it does not do yet"
        } else {
            ASK_FOR_VERDICTS
        };
        let cause = format!(
            "blocked calls pass ({} so far), since they come over TCP or TLS, or in a form that the kernel cannot read",
            counted(passed, "call", "calls")
        );
        (passed > 0).then(|| Finding::problem("tcp", cause, cure))
    }

    fn undeclared_trunks(&self, trunks: &[String]) -> Option<Finding> {
        let cause = format!(
            "spit has found {} that the config does not declare ({})",
            counted(trunks.len() as u64, "trunk", "trunks"),
            listed(trunks.iter().take(NAMED_TRUNKS))
        );
        let mut cure =
            "add all of each carrier's addresses to `trunk`, so that they count as one source"
                .to_owned();
        if self.now.since(self.housekeeping.started) < LONGEST_REGISTRATION {
            cure += ", but leave out your own phones, which look like trunks until spit has seen them register";
        }
        (!trunks.is_empty()).then(|| Finding::hint("trunk", cause, cure))
    }

    pub(super) fn coverage(&self) -> Coverage {
        Coverage {
            is_asked: self.screening.is_asked,
            is_mirrored: self.hep.is_mirrored,
            ..Coverage::of(&self.core.config, &self.core.trunks)
        }
    }

    /// The problems come first. It reads the rest of `status`.
    pub(super) fn findings(&self, status: &Status) -> Vec<Finding> {
        let (config, coverage) = (&self.core.config, &status.coverage);
        let mut findings = self.interfaces.findings(self.kernel, &config.interface);
        findings.extend(self.watch.survey.finding(&config.interface));
        findings.extend(self.unstopped(coverage));
        findings.extend(self.hep.finding(self.now));
        findings.extend(unwatched_ports(self.watch.unwatched.keys().copied()));
        findings.extend(self.watch.directions.finding(self.now));
        findings.extend(status.unseen.iter().map(|what| {
            let (what, cure) = what.split_once(": ").unwrap_or((what, ""));
            Finding::problem("record-route", format!("spit cannot see {what}"), cure)
        }));
        findings.extend(status.feeds.iter().filter_map(|status| feed(config, status, self.now)));
        let is_on = |alarm: &&Alarm| status.alarms.iter().any(|name| name == alarm.name());
        findings.extend(Alarm::ALL.iter().filter(is_on).filter_map(|alarm| self.alarm(*alarm)));
        findings.extend(self.watch.config_finding(config));
        findings.extend(self.undeclared_trunks(&status.inferred_trunks));
        let mut listeners = sockets::tcp_listeners();
        listeners.retain(|listener| listener.is_on(&coverage.ports));
        health::merge(&mut findings, coverage.check_transports(&listeners));
        findings
    }

    /// What is protected and what is not, in one sentence.
    pub(super) fn summary(&self, status: &Status) -> String {
        let (on, ports) = (status.attachments(), ports_text(status.coverage.ports.iter().copied()));
        let quiet = if self.watch.directions.has_seen_sip() {
            ""
        } else {
            ", though it has seen no SIP there yet"
        };
        let others = match status
            .findings
            .iter()
            .any(|finding| matches!(finding.check.as_str(), "tcp" | "tls"))
        {
            _ if status.coverage.is_asked => ", and all that the PBX asks about",
            true => ", but none over TCP or TLS until the PBX asks for verdicts",
            false => "",
        };
        match health::worst(&status.findings) {
            _ if status.observe => format!(
                "spit is only observing on {on}, so no call is stopped until `spit enforce`."
            ),
            Some(words) => words,
            None => format!(
                "spit is enforcing on {on}{quiet}: it protects calls over UDP to {ports}{others}."
            ),
        }
    }
}
