//! `spit status`, `spit explain` and `spit events`.

use super::output::{Output, table};
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::{
    Caller, Explanation, FeedStatus, FleetStatus, Reported, ScreeningStatus, Status, Totals,
};
use crate::config::{Strangers, length};
use crate::model::log_event::{LogEvent, who};
use crate::text::dates::Dates;
use crate::text::{counted, grouped, printable, time_of};
use anyhow::{Context, Result};
use clap::ValueEnum;
use jiff::Timestamp;
use spit_common::time::Time;
use spit_detect::{Assessment, Reading};

#[derive(Debug, clap::Args)]
pub struct EventFlags {
    /// Print what has happened since a time ago, such as 2h, or since a date, and end
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<Time>,
    /// With --since, go on to follow
    #[arg(long, short)]
    follow: bool,
}

#[derive(Debug, clap::Args)]
pub struct ReportFlags {
    /// The caller's number or SIP address
    number: String,
    /// The subscriber who was rung, for whom the caller is blocked
    #[arg(long, value_name = "CALLEE")]
    by: Option<String>,
    /// Take back that subscriber's report, or every report
    #[arg(long)]
    undo: bool,
}

fn since(text: &str) -> Result<Time> {
    let ago = length(text).map(|length| time_of(Timestamp::now()) - length);
    ago.or_else(|_| Dates::default().read(text))
        .ok()
        .context("not a time ago such as 2h, or a date such as 2026-03-01T12:00:00Z")
}

pub fn events(client: &mut Client, flags: &EventFlags, output: Output) -> Result<()> {
    client.send(&Request::Events {
        since: flags.since,
        follow: flags.follow || flags.since.is_none(),
    })?;
    while let Some(log_event) = client.receive::<LogEvent>()? {
        output.show(&log_event, || format!("{} {log_event}", log_event.time))?;
    }
    Ok(())
}

pub fn status(client: &mut Client, output: Output) -> Result<()> {
    let status: Status = client.ask(&Request::Status)?;
    output.show(&status, || status_text(&status))
}

pub fn headline(status: &Status) -> String {
    let interfaces = status.interfaces.iter().map(|interface| match interface.mode {
        Some(mode) => format!("{} ({} XDP)", interface.name, mode.name()),
        None => format!("{} (missing)", interface.name),
    });
    let doing = if status.observe { "observing" } else { "enforcing" };
    format!(
        "spit {} is {doing} on {}",
        status.version,
        interfaces.collect::<Vec<String>>().join(", ")
    )
}

pub fn report(client: &mut Client, flags: ReportFlags, output: Output) -> Result<()> {
    let ReportFlags { number: caller, by: callee, undo } = flags;
    let spared = callee
        .as_ref()
        .filter(|_| !undo)
        .map(|callee| format!("blocked for {}, and ", printable(callee)));
    let reported: Reported = client.ask(&Request::Report { caller, callee, undo })?;
    output.show(&reported, || {
        let Reported { identity, reports, blocked } = &reported;
        match (counted(*reports, "report", "reports"), blocked) {
            _ if *reports == 0 => format!("{identity} has no reports"),
            (reports, true) => format!("{identity} is blocked for everyone, with {reports}"),
            (reports, false) => format!(
                "{identity} is {}suspect for others, with {reports}",
                spared.unwrap_or_default()
            ),
        }
    })
}

fn flag_value(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn feed_text(FeedStatus { name, entries, fetched, fault, .. }: &FeedStatus) -> String {
    let fetched = fetched.map_or("never fetched".to_owned(), |time| {
        format!("{} at {time}", counted(*entries, "entry", "entries"))
    });
    format!(
        "{name} ({fetched}{})",
        fault.as_ref().map(|fault| format!("; {fault}")).unwrap_or_default()
    )
}

fn screening_text(status: &ScreeningStatus) -> String {
    let mode = flag_value(status.strangers);
    let idle =
        if status.active || status.strangers == Strangers::Pass { "" } else { ", but not now" };
    let counts = [("held", status.held)]
        .into_iter()
        .chain(status.rulings.iter().map(|(fate, count)| (fate.as_str(), *count)));
    let counts: String = counts
        .filter(|(_, count)| *count > 0)
        .map(|(what, count)| format!("; {} {what}", grouped(count)))
        .collect();
    format!("{mode}{idle}{counts}")
}

fn fleet_text(status: &FleetStatus) -> String {
    let state: String = match status.alone_since.zip(status.fault.as_ref()) {
        Some((since, fault)) => format!("alone since {since} ({fault})"),
        None => if status.in_step { "in step" } else { "catching up" }.to_owned(),
    };
    let unsent = (status.unsent_changes > 0)
        .then(|| format!("; {} to send", counted(status.unsent_changes, "change", "changes")));
    format!("{}: {state}{}", status.servers.join(", "), unsent.unwrap_or_default())
}

fn status_text(status: &Status) -> String {
    let or_none =
        |all: Vec<String>| if all.is_empty() { "none".to_owned() } else { all.join(", ") };
    let losses = status
        .losses
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(kind, count)| format!("{} {kind}", grouped(*count)));
    let entropy = status.entropy.map(|reading| {
        format!("{:.2}, with an alarm below {:.2}", reading.entropy, reading.threshold)
    });
    let facts: [(&str, String); 12] = [
        (
            "since",
            format!("{}, {}", status.started, if status.pinned { "pinned" } else { "unpinned" }),
        ),
        ("calls ended", grouped(status.calls_finished)),
        (
            "blocked",
            format!(
                "{} by the detectors, {} by the blocklist",
                grouped(status.learned_blocks),
                grouped(status.blocklist)
            ),
        ),
        ("allowed", grouped(status.allowlist)),
        (
            "suspects",
            format!(
                "{}; {}",
                flag_value(status.suspects.action),
                counted(status.suspects.calls, "call", "calls")
            ),
        ),
        ("feeds", or_none(status.feeds.iter().map(feed_text).collect())),
        ("strangers", screening_text(&status.screening)),
        ("fleet", status.fleet.as_ref().map_or("none".to_owned(), fleet_text)),
        ("inferred trunks", or_none(status.inferred_trunks.clone())),
        ("entropy", entropy.unwrap_or("too few calls so far".to_owned())),
        ("alarms", or_none(status.alarms.clone())),
        ("losses", or_none(losses.collect())),
    ];
    let facts: String =
        facts.iter().map(|(name, value)| format!("  {name:<16} {value}\n")).collect();
    let unseen: String =
        status.unseen.iter().map(|what| format!("spit cannot see {what}.\n")).collect();
    let packets = status.packets.iter().map(|row| {
        [
            row.path.clone(),
            row.direction.clone(),
            row.verdict.clone(),
            row.reason.clone(),
            grouped(row.count),
        ]
    });
    let tables = status
        .tables
        .iter()
        .map(|table| [table.name.clone(), grouped(table.used), grouped(table.size)]);
    format!(
        "{}\n{unseen}{facts}\n{}\n\n{}",
        headline(status),
        table(["READ BY", "WAY", "VERDICT", "REASON", ">PACKETS"], packets),
        table(["TABLE", ">USED", ">SIZE"], tables)
    )
}

pub fn explain(client: &mut Client, identity: String, output: Output) -> Result<()> {
    let explanation: Explanation = client.ask(&Request::Explain { identity })?;
    output.show(&explanation, || {
        let mut text = format!("{} is {}.\n", explanation.identity, explanation.decision);
        for entry in explanation.allowlist.iter().chain(&explanation.blocklist) {
            let reason = if entry.reason.is_empty() { "no reason given" } else { &entry.reason };
            let line = format!(
                "{}: {reason} ({}; {})",
                entry.identity,
                entry.origin,
                counted(entry.hits, "hit", "hits")
            );
            text += &format!("  {}\n", printable(line));
        }
        text.extend(explanation.callers.iter().map(caller_text));
        if !explanation.history.is_empty() {
            text += "\nLately:\n";
            text.extend(
                explanation
                    .history
                    .iter()
                    .map(|log_event| format!("  {} {log_event}\n", log_event.time)),
            );
        }
        text
    })
}

fn caller_text(caller: &Caller) -> String {
    let Totals { setups_from, setups_to, hangups_from, hangups_to, s, t } = caller.totals;
    let summary: &str = caller
        .evidence
        .as_ref()
        .map_or("no call has proved to be from this address", |evidence| &evidence.summary);
    let mut text = format!(
        "\n{}: {summary}.\n",
        who(&caller.identity, caller.scope.as_deref().or(Some(&caller.source)))
    );
    if let Some(Assessment { likeness, score, threshold, tests, .. }) = &caller.evidence {
        text.extend(likeness.iter().map(|likeness| format!("That is {likeness}.\n")));
        let limit =
            |value: Option<f32>| value.map(|other| format!("{other:.2}")).unwrap_or_default();
        let row = |reading: &Reading| match reading.points() {
            Some(points) => {
                [reading.test.clone(), format!("{points:+.2}"), String::new(), reading.seen.clone()]
            }
            None => [
                reading.test.clone(),
                format!("{:.2}", reading.value),
                limit(reading.threshold),
                reading.seen.clone(),
            ],
        };
        let added: f32 = tests.iter().filter_map(Reading::points).sum();
        let total = score.iter().flat_map(|score| {
            let prior = [
                "prior odds".to_owned(),
                format!("{:+.2}", score - added),
                String::new(),
                "before any call".to_owned(),
            ];
            let sum = ["score".to_owned(), format!("{score:.2}"), limit(*threshold), String::new()];
            ((score - added).abs() >= 0.01).then_some(prior).into_iter().chain([sum])
        });
        let tests =
            table(["TEST", ">VALUE", ">THRESHOLD", "SEEN"], tests.iter().map(row).chain(total));
        text.extend(tests.lines().map(|line| format!("  {line}\n")));
    }
    if caller.identity != caller.source {
        text += &format!(
            "Counters: {setups_from} setups from it and {setups_to} to it (S = {s:.2}); {hangups_from} hang-ups from it and {hangups_to} to it (T = {t:.2}).\n"
        );
    }
    text
}
