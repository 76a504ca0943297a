//! `spit events`, `spit calls`, `spit summary` and `spit report`.

use super::output::{Output, table};
use crate::api::control::client::Client;
use crate::api::control::replies::Reported;
use crate::api::control::{CallQuery, Request};
use crate::config::since;
use crate::model::call_history::PastCall;
use crate::model::log_event::LogEvent;
use crate::model::summary::Summary;
use crate::text::{counted, csv_cell, printable};
use anyhow::Result;
use jiff::tz::TimeZone;
use serde_json::Value;
use spit_common::time::Time;
use spit_detect::span;
use std::time::Duration;
use tracing::warn;

/// The calls that are shown unless a time or a count is given.
const LATEST_CALLS: usize = 50;

#[derive(Debug, clap::Args)]
pub struct CallFlags {
    /// Only the calls from or to this number, or from this prefix, domain, IP address or range
    party: Option<String>,
    /// Only those since a time ago, such as 1h, or since a date
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<Time>,
    /// Only those before a time ago, or before a date
    #[arg(long, value_name = "TIME", value_parser = since)]
    until: Option<Time>,
    /// Only those to this number, prefix or SIP address
    #[arg(long, value_name = "CALLEE")]
    to: Option<String>,
    /// Only the one with this Call-ID
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    call_id: Option<String>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    /// Only the latest so many [default: 50, or with --since or --csv up to 100,000]
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<usize>,
}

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

pub fn summary(client: &mut Client, since: Time, output: Output) -> Result<()> {
    let summary: Summary = client.ask(&Request::Summary { since })?;
    output.show(&summary, || summary.to_string())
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

fn calls_csv(calls: &[PastCall]) -> Result<()> {
    const COLUMNS: [&str; 14] = [
        "time",
        "caller",
        "callee",
        "source",
        "outcome",
        "reason",
        "seconds",
        "call_id",
        "trunk",
        "customer",
        "attestation",
        "signer",
        "origid",
        "count",
    ];
    let mut writer = csv::Writer::from_writer(std::io::stdout().lock());
    writer.write_record(COLUMNS)?;
    for call in calls {
        let fields = serde_json::to_value(call)?;
        writer.write_record(COLUMNS.map(|column| match &fields[column] {
            Value::Null => String::new(),
            Value::String(text) => csv_cell(text),
            number => number.to_string(),
        }))?;
    }
    Ok(writer.flush()?)
}

pub fn calls(client: &mut Client, flags: CallFlags, output: Output) -> Result<()> {
    let CallFlags { party, since, until, to, call_id, csv, count } = flags;
    let asked = count.unwrap_or(if since.is_some() || csv { usize::MAX } else { LATEST_CALLS });
    let query = CallQuery {
        since: since.unwrap_or(Time::NEVER),
        count: asked,
        party,
        until,
        to,
        call_id,
        ..CallQuery::default()
    };
    let calls: Vec<PastCall> = client.ask(&Request::Calls(query))?;
    if let Some(oldest) =
        calls.first().filter(|_| calls.len() == CallQuery::MOST && asked > calls.len())
    {
        warn!(
            "these are only the latest {} calls: --until {} gives those before",
            calls.len(),
            oldest.time
        );
    }
    if csv {
        return calls_csv(&calls);
    }
    let row = |call: &PastCall| {
        let lasted =
            call.seconds.map(|seconds| format!(", {}", span(Duration::from_secs(seconds))));
        let flood = (call.count > 1).then(|| format!(", {}", counted(call.count, "call", "calls")));
        [
            call.time.to_zoned_datetime(TimeZone::system()).strftime("%b %d %H:%M:%S").to_string(),
            call.caller.clone(),
            call.callee.clone(),
            call.source.clone().unwrap_or_default(),
            call.outcome.clone() + &lasted.unwrap_or_default() + &flood.unwrap_or_default(),
            call.reason.clone(),
        ]
    };
    output.show(&calls, || match calls.is_empty() {
        true => "No such calls are known. One that spit never saw is not listed: `spit doctor` finds out why.".to_owned(),
        false => table(["LOCAL TIME", "CALLER", "CALLEE", "FROM", "OUTCOME", "WHY"], calls.iter().map(row)),
    })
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
