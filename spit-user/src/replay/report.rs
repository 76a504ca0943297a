//! A replay as one HTML page.

use super::ReplayResult;
use crate::api::pages::{plots, templates, traffic_rows};
use crate::text::timestamp;
use anyhow::Result;
use minijinja::context;
use minijinja::value::Serde;

/// A longer table is cut, and says so.
const MAX_ROWS: usize = 1000;

pub fn report(outcome: &ReplayResult, files: &[String]) -> Result<String> {
    let callers = outcome.identities.iter().filter(|row| row.totals.setups_from > 0);
    let page = context! {
        files => files.join(", "),
        period => outcome.period.as_ref().map(|period| format!("{} to {}", timestamp(period.start), timestamp(period.end))),
        traffic => Serde(traffic_rows(&outcome.traffic[..outcome.traffic.len().min(MAX_ROWS)])),
        calls => outcome.calls,
        stopped => outcome.calls_stopped,
        callers => callers.clone().count(),
        block_count => outcome.blocks.len(),
        blocks => Serde(&outcome.blocks[..outcome.blocks.len().min(MAX_ROWS)]),
        alarm_count => outcome.alarms.len(),
        alarms => Serde(&outcome.alarms[..outcome.alarms.len().min(MAX_ROWS)]),
        balance => plots::balance(callers.map(|row| (row.totals, row.blocked)))?,
        entropy => plots::entropy(&outcome.entropy)?,
        durations => plots::durations(&outcome.durations)?,
    };
    Ok(templates()?.get_template("report.html")?.render(page)?)
}
