//! `spit status`.

use super::doctor::finding_text;
use super::output::{Output, table};
use crate::api::control::Request;
use crate::api::control::client::Client;
use crate::api::control::replies::{FeedStatus, FleetStatus, ScreeningStatus, Status};
use crate::config::Strangers;
use crate::text::{counted, grouped, listed, printable};
use anyhow::Result;
use clap::ValueEnum;

const SHOWN_MISSING: usize = 5;

pub fn status(client: &mut Client, output: Output) -> Result<()> {
    let status: Status = client.ask(&Request::Status)?;
    output.show(&status, || status_text(&status))
}

fn flag_value(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn feed_text(FeedStatus { name, entries, fetched, missing, fault, .. }: &FeedStatus) -> String {
    let fetched = fetched.map_or("never fetched".to_owned(), |time| {
        format!("{} at {time}", counted(*entries, "entry", "entries"))
    });
    let missing: String = match missing.split_at_checked(SHOWN_MISSING) {
        _ if missing.is_empty() => String::new(),
        Some((first, rest @ [_, ..])) => {
            format!("; it lacks {} and {} more", first.join(", "), rest.len())
        }
        _ => format!("; it lacks {}", listed(missing)),
    };
    format!(
        "{name} ({fetched}{missing}{})",
        fault.as_ref().map(|fault| format!("; {fault}")).unwrap_or_default()
    )
}

fn screening_text(status: &ScreeningStatus) -> String {
    let mode = flag_value(status.strangers);
    let idle =
        if status.active || status.strangers == Strangers::Pass { "" } else { ", but not now" };
    let counts = [("held", status.held)]
        .into_iter()
        .chain(status.results.iter().map(|(result, count)| (result.as_str(), *count)));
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

fn emergencies(Status { emergencies, site_emergency, .. }: &Status) -> Vec<String> {
    let numbers =
        emergencies.iter().map(|open| format!("{} until {}", printable(&open.number), open.until));
    let site = site_emergency.iter().map(|site| match site.blocks_lifted_until {
        Some(until) => {
            format!("the whole site until {}, with only the blocklist until {until}", site.until)
        }
        None => format!("the whole site until {}, for suspects and strangers", site.until),
    });
    numbers.chain(site).collect()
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
    let facts: [(&str, String); 18] = [
        ("attached", format!("{}, by spit {}", status.attachments(), status.version)),
        (
            "since",
            format!("{}, {}", status.started, if status.pinned { "pinned" } else { "unpinned" }),
        ),
        (
            "calls ended",
            format!("{}, counting each leg in and out", grouped(status.calls_finished)),
        ),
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
        (
            "webhooks",
            or_none(
                status
                    .webhooks
                    .iter()
                    .map(|it| format!("{} ({} waiting)", it.host, grouped(it.waiting)))
                    .collect(),
            ),
        ),
        ("strangers", screening_text(&status.screening)),
        ("fleet", status.fleet.as_ref().map_or("none".to_owned(), fleet_text)),
        ("declared trunks", or_none(status.trunks.clone())),
        ("inferred trunks", or_none(status.inferred_trunks.clone())),
        ("entropy", entropy.unwrap_or("too few calls so far".to_owned())),
        (
            "signatures",
            or_none(
                status
                    .signatures
                    .iter()
                    .map(|(result, count)| format!("{count} {result}"))
                    .collect(),
            ),
        ),
        (
            "dropped",
            or_none(
                status
                    .dropped_addresses
                    .iter()
                    .map(|it| format!("{} from {}", it.packets, it.address))
                    .collect(),
            ),
        ),
        ("emergencies", or_none(emergencies(status))),
        ("alarms", or_none(status.alarms.clone())),
        ("losses", or_none(losses.collect())),
    ];
    let facts: String =
        facts.iter().map(|(name, value)| format!("  {name:<16} {value}\n")).collect();
    // The summary has the first problem.
    let is_told =
        !status.observe && status.findings.first().is_some_and(|finding| finding.is_problem());
    let findings: String = status.findings.iter().skip(is_told.into()).map(finding_text).collect();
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
        "{}\n{findings}\n{facts}\n{}\n\n{}",
        printable(&status.summary),
        table(["READ BY", "WAY", "VERDICT", "REASON", ">PACKETS"], packets),
        table(["TABLE", ">USED", ">SIZE"], tables)
    )
}
