//! The result of a replay, for a person.

use super::output::table;
use crate::replay::ReplayResult;
use crate::sources::records::Coverage;
use crate::text::{counted, grouped};
use spit_common::grounds::{Ground, Grounds};

/// The table of a longer replay is cut, and says so.
const SHOWN: usize = 200;
pub const SHOWN_HOSTS: usize = 4;

fn coverage_lines(records: &Coverage) -> Vec<String> {
    let ways = [
        (records.incoming, "came in"),
        (records.outgoing, "went out"),
        (records.internal, "stayed inside"),
    ];
    let ways: Vec<String> = ways
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, way)| format!("{} {way}", grouped(*count)))
        .collect();
    let opening = format!(
        "Read {} of {} as {}{}{}.",
        counted(records.rows, "row", "rows"),
        records.layouts.join(" and "),
        counted(records.calls, "call", "calls"),
        if ways.is_empty() { "" } else { ": " },
        ways.join(", ")
    );
    let renamed =
        records.columns.iter().filter(|(field, heading)| !field.eq_ignore_ascii_case(heading));
    let taken: Vec<String> =
        renamed.map(|(field, heading)| format!("\"{heading}\" for {field}")).collect();
    [opening]
        .into_iter()
        .chain((!taken.is_empty()).then(|| format!("It took {}.", crate::text::listed(taken))))
        .chain(records.lacks.iter().map(|lack| format!("The file does not say {lack}.")))
        .collect()
}

/// What was understood of the input.
fn opening(result: &ReplayResult) -> Vec<String> {
    let mut lines: Vec<String> = result.records.iter().flat_map(coverage_lines).collect();
    if !result.gateway.is_empty() {
        let shown = result.gateway[..result.gateway.len().min(SHOWN_HOSTS)].join(" and ");
        let more = if result.gateway.len() > SHOWN_HOSTS { " and others" } else { "" };
        lines.push(format!("Took {shown}{more} for the gateway; --local names another."));
    }
    let callers = result.identities.iter().filter(|row| row.totals.setups_from > 0).count();
    lines.push(format!(
        "{} from {}.",
        counted(result.calls, "call", "calls"),
        counted(callers as u64, "caller", "callers")
    ));
    if !result.traffic.is_empty() {
        lines.push(format!(
            "\n{}\n",
            super::traffic::text(&result.traffic[..result.traffic.len().min(SHOWN)])
        ));
    }
    lines.extend(
        result
            .inferred_trunks
            .iter()
            .take(SHOWN)
            .map(|trunk| format!("{trunk} behaves like a trunk.")),
    );
    lines.extend(
        result
            .alarms
            .iter()
            .take(SHOWN)
            .map(|alarm| format!("{} entropy alarm: {}.", alarm.time, alarm.reason)),
    );
    let blind = match &result.records {
        Some(records) => records.blind.as_deref(),
        None if result.has_no_sip => Some("it holds no SIP"),
        None => (result.calls == 0).then_some("it has no incoming calls"),
    };
    lines.extend(
        blind.map(|why| format!("This file could not have shown a spammer from outside: {why}.")),
    );
    lines
}

pub fn text(result: &ReplayResult) -> String {
    let mut lines = opening(result);
    let firsts: Vec<_> = result.blocks.iter().filter(|block| block.offence == 1).collect();
    let stopped = |count: u64| counted(count, "call", "calls");
    if result.calls_listed > 0 {
        lines.push(format!("The blocklist would have stopped {}.", stopped(result.calls_listed)));
    }
    if result.calls_refused > 0 {
        lines.push(format!(
            "Customers' rules and limits would have stopped {}.",
            stopped(result.calls_refused)
        ));
    }
    if result.calls_suspected > 0 {
        lines.push(format!("{} would have been suspect:", stopped(result.calls_suspected)));
        let line = |ground: &Ground| {
            Some(format!(
                "  {}: {}",
                grouped(*result.suspicions.get(ground.name)?),
                ground.sentence
            ))
        };
        lines.extend(Grounds::EACH.iter().filter_map(line));
    }
    let by_detectors = result.calls_stopped - result.calls_listed - result.calls_refused;
    lines.push(match (firsts.len() as u64, by_detectors) {
        (0, 0) if result.calls_listed > 0 => {
            "The detectors would have blocked nobody else.".to_owned()
        }
        (0, 0) => "Nobody would have been blocked.".to_owned(),
        (0, calls) => format!(
            "Nobody would have been blocked, but the flood limit would have stopped {}.",
            stopped(calls)
        ),
        (callers, calls) => format!(
            "{} would have been blocked, and {} stopped.\n",
            counted(callers, "caller", "callers"),
            stopped(calls)
        ),
    });
    let rows = firsts.iter().take(SHOWN).map(|block| {
        let event = block.log_event.clone();
        let [identity, source] = [event.identity, event.scope.or(event.source)]
            .map(|text| text.unwrap_or("-".to_owned()));
        [
            event.time.to_string(),
            identity,
            source,
            block.calls_before_block.to_string(),
            event.reason,
        ]
    });
    lines.extend(
        (!firsts.is_empty()).then(|| table(["WHEN", "CALLER", "AT", ">CALLS", "WHY"], rows)),
    );
    lines.extend(
        (firsts.len().max(result.alarms.len()) > SHOWN).then(|| "--json has the rest.".to_owned()),
    );
    lines.extend(machine_lines(&result.machines));
    lines.join("\n")
}

pub fn machine_lines(machines: &[String]) -> Vec<String> {
    let command =
        |machine: &String| format!("  spit allow add -- '{}'", machine.replace('\'', "%27"));
    let heading = machines
        .first()
        .map(|_| "Machines that you may want to allow, if you know them:".to_owned());
    heading.into_iter().chain(machines.iter().map(command)).collect()
}
