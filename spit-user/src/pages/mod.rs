//! The replay report and the daemon's web page. Each is one file, with no script and no outside asset.

mod plots;

use crate::control::replies::{Moment, Overview};
use crate::replay::Outcome;
use crate::text::{grouped, printable, time_of, timestamp};
use anyhow::Result;
use minijinja::value::Serde;
use minijinja::{Environment, context};
use spit_common::time::Time;

/// A longer table is cut, and says so.
const MAX_ROWS: usize = 1000;

fn templates() -> Result<Environment<'static>> {
    let mut templates: Environment<'_> = Environment::new();
    templates.add_template("frame.html", include_str!("frame.html"))?;
    templates.add_template("report.html", include_str!("report.html"))?;
    templates.add_template("live.html", include_str!("live.html"))?;
    templates.add_filter("grouped", grouped);
    templates.add_filter("printable", |text: &str| printable(text));
    Ok(templates)
}

pub fn report(outcome: &Outcome, files: &[String]) -> Result<String> {
    let callers = outcome.identities.iter().filter(|it| it.totals.setups_from > 0);
    let page = context! {
        files => files.join(", "),
        period => outcome.period.as_ref().map(|it| format!("{} to {}", timestamp(it.start), timestamp(it.end))),
        calls => outcome.calls,
        stopped => outcome.calls_stopped,
        callers => callers.clone().count(),
        block_count => outcome.blocks.len(),
        blocks => Serde(&outcome.blocks[..outcome.blocks.len().min(MAX_ROWS)]),
        alarm_count => outcome.alarms.len(),
        alarms => Serde(&outcome.alarms[..outcome.alarms.len().min(MAX_ROWS)]),
        balance => plots::balance(callers.map(|it| (it.totals, it.blocked)))?,
        entropy => plots::entropy(&outcome.entropy)?,
        durations => plots::durations(&outcome.durations)?,
    };
    Ok(templates()?.get_template("report.html")?.render(page)?)
}

pub fn live(overview: &Overview) -> Result<String> {
    let readings =
        overview.moments.iter().filter_map(|it: &Moment| Some((time_of(it.time), it.entropy?)));
    let readings: Vec<(Time, spit_detect::EntropyReading)> = readings.collect();
    let page = context! {
        status => Serde(&overview.status),
        blocks => Serde(&overview.blocks),
        latest => Serde(overview.moments.last()),
        rates => plots::rates(&overview.moments)?,
        entropy => plots::entropy(&readings)?,
        balance => plots::balance(overview.callers.iter().map(|it| (it.totals, it.blocked_until.is_some())))?,
    };
    Ok(templates()?.get_template("live.html")?.render(page)?)
}
