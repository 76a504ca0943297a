//! Says what leaves calls unprotected, and what to do about it.

use super::queries::Queries;
use crate::api::control::replies::{Alarm, FeedStatus, Status};
use crate::config::Config;
use crate::dataplane::maps::exemptions;
use crate::health::coverage::{ASK_FOR_VERDICTS, Coverage, ports_text, unwatched_ports};
use crate::health::{self, Finding};
use crate::host::sockets;
use crate::text::{counted, grouped, listed, time_of};
use spit_common::exemption::ExemptionTable;
use spit_common::time::Time;
use std::time::Duration;

const NAMED_TRUNKS: usize = 8;
/// By then nearly every phone has registered again.
const LONGEST_REGISTRATION: Duration = Duration::from_hours(24);

fn feed(config: &Config, status: &FeedStatus, now: Time) -> Option<Finding> {
    let (every, name) =
        (config.feeds().iter().find(|feed| feed.name == status.name)?.every.0, &status.name);
    let fault = status.fault.as_ref()?;
    let cure = if config.complaints.iter().any(|path| path.as_os_str() == name.as_str()) {
        "put a good file there, and reload spit"
    } else {
        "check its `url` and `key`, and that this host can reach it"
    };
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
                "the store cannot be written, so nothing can be added to the blocklist, and new blocks and call-backs would not outlast a restart",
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
            Alarm::History => Finding::hint(
                check,
                format!(
                    "calls are not being kept ({})",
                    self.core.calls.history.as_ref()?.fault()?
                ),
                "make room on the disk that holds `state-dir`",
            ),
            Alarm::Webhook => {
                let failing = self
                    .core
                    .journal
                    .webhooks
                    .status()
                    .into_iter()
                    .find(|it| it.fault.is_some())?;
                Finding::hint(
                    check,
                    format!(
                        "the webhook at {} is not getting its events ({})",
                        failing.host, failing.fault?
                    ),
                    "check its `url`, and that its receiver is running",
                )
            }
            Alarm::Interface | Alarm::Feed | Alarm::Tables => return None,
        })
    }

    /// Each table that has lost something since the start, with the key that sizes it.
    fn full_tables(&self, status: &Status) -> Vec<Finding> {
        let lost = |name: &str| status.losses.get(name).copied().unwrap_or(0);
        let raise = |key: &str| format!("raise `{key}`, and restart spit");
        let mut findings: Vec<Finding> = Vec::new();
        for (name, key) in ExemptionTable::ALL
            .map(exemptions::names)
            .into_iter()
            .filter(|(name, _)| lost(name) > 0)
        {
            let cause = format!(
                "the table of {name} is full and has lost {}, so honest calls may be stopped",
                grouped(lost(name))
            );
            findings.push(Finding::problem(
                name,
                cause,
                key.map_or(
                    "look for a phone that keeps ringing emergency numbers".to_owned(),
                    raise,
                ),
            ));
        }
        let [calls, events] = self.watch.lost_before;
        let lesser = [
            (
                "calls",
                lost("calls").saturating_sub(calls),
                "calls were not followed to their end",
                "tables.calls",
            ),
            (
                "events",
                lost("events").saturating_sub(events),
                "steps of calls did not reach the daemon",
                "tables.calls",
            ),
            (
                "feedback",
                lost("feedback"),
                "reports, challenges or calls to traps were forgotten early",
                "tables.callers",
            ),
        ];
        for (name, count, what, key) in lesser.into_iter().filter(|(_, count, ..)| *count > 0) {
            findings.push(Finding::hint(
                name,
                format!("{} {what}, for want of room", grouped(count)),
                raise(key),
            ));
        }
        findings
    }

    fn unstopped(&self, coverage: &Coverage) -> Option<Finding> {
        let passed = self.core.calls.unstopped.passed(self.now);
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

    fn customers(&self, status: &Status) -> impl Iterator<Item = Finding> {
        let alerted: Vec<&str> =
            status.traffic.iter().filter(|it| it.is_alerted).map(|it| it.name.as_str()).collect();
        let sharing: Vec<String> = self.accounts.sharing();
        let alert = (!alerted.is_empty()).then(|| {
            let cause = format!(
                "the calls from {} look like a dialer's",
                listed(alerted.iter().take(NAMED_TRUNKS))
            );
            Finding::hint("alert", cause, "see `spit traffic`, and ask whoever sends them")
        });
        let account = (!sharing.is_empty()).then(|| {
            let cause = format!(
                "another account is in use at the same address, so no customer's rules hold for {}",
                listed(sharing.iter().take(NAMED_TRUNKS))
            );
            Finding::hint(
                "account",
                cause,
                "give that customer all of those `accounts`, or that address in `hosts`",
            )
        });
        alert.into_iter().chain(account)
    }

    /// Settings that look like protection, and are next to none.
    fn weak_settings(&self, status: &Status) -> impl Iterator<Item = Finding> {
        let config = &self.core.config;
        let is_small = config.office || config.customer.is_empty() && self.watch.has_few_numbers();
        let weak = (is_small && !config.stops_first_calls()).then(|| {
            Finding::hint(
                "protection",
                "these settings stop next to nothing here: most spam rings an office once, and the detectors block nobody who has rung fewer than six numbers",
                "add a feed of complaints and set `suspects = \"challenge\"`, as `spit setup` proposes for an office",
            )
        });
        let idle = (config.challenges() && !self.screening.is_asked).then(|| {
            let finding = if status.suspects.calls > 0 && !config.observe { Finding::problem } else { Finding::hint };
            finding(
                "challenge",
                "nobody is asked to press a key, since the PBX has not asked spit about any call",
                "set `http = 9161` under [verdicts], and add the lines of asterisk.md or freeswitch.md to the dialplan",
            )
        });
        weak.into_iter().chain(idle)
    }

    pub fn coverage(&self) -> Coverage {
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
        findings.extend(self.customers(status));
        findings.extend(self.signatures.findings(self.now));
        findings.extend(self.weak_settings(status));
        findings.extend(self.full_tables(status));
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
