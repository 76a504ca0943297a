//! `spit events`, `spit calls` and `spit report`.

use super::output::{Output, table};
use crate::api::control::client::Client;
use crate::api::control::replies::{RecentCall, Reported};
use crate::api::control::{CallQuery, Request};
use crate::config::length;
use crate::model::log_event::LogEvent;
use crate::text::dates::Dates;
use crate::text::{counted, printable, time_of};
use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use spit_common::time::Time;
use spit_detect::span;
use std::time::Duration;

/// The calls that are shown unless a time or a count is given.
const LATEST_CALLS: usize = 50;

#[derive(Debug, clap::Args)]
pub struct CallFlags {
    /// Only the calls from or to this number, or from this prefix, domain, IP address or range
    party: Option<String>,
    /// Only those since a time ago, such as 1h, or since a date
    #[arg(long, value_name = "TIME", value_parser = since)]
    since: Option<Time>,
    /// Only the latest so many [default: 50, or with --since up to 10,000]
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

pub fn calls(client: &mut Client, flags: CallFlags, output: Output) -> Result<()> {
    let count =
        flags.count.unwrap_or(if flags.since.is_some() { usize::MAX } else { LATEST_CALLS });
    let query = CallQuery { since: flags.since.unwrap_or(Time::NEVER), party: flags.party, count };
    let calls: Vec<RecentCall> = client.ask(&Request::Calls(query))?;
    let row = |call: &RecentCall| {
        let lasted =
            call.seconds.map(|seconds| format!(", {}", span(Duration::from_secs(seconds))));
        [
            call.time.to_zoned_datetime(TimeZone::system()).strftime("%b %d %H:%M:%S").to_string(),
            call.caller.clone(),
            call.callee.clone(),
            call.source.clone().unwrap_or_default(),
            call.outcome.clone() + &lasted.unwrap_or_default(),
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
