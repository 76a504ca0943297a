//! The replay report and the daemon's web page. Each is one file, with no script and no outside asset.

pub mod plots;

use crate::api::control::replies::Overview;
use crate::text::{grouped, printable, time_of};
use anyhow::Result;
use minijinja::value::Serde;
use minijinja::{Environment, context};
use spit_common::time::Time;

pub fn templates() -> Result<Environment<'static>> {
    let mut templates = Environment::new();
    templates.add_template("frame.html", include_str!("frame.html"))?;
    templates.add_template("report.html", include_str!("report.html"))?;
    templates.add_template("live.html", include_str!("live.html"))?;
    templates.add_filter("grouped", grouped);
    templates.add_filter("printable", |text: &str| printable(text));
    Ok(templates)
}

pub fn live(overview: &Overview) -> Result<String> {
    let readings =
        overview.moments.iter().filter_map(|caller| Some((time_of(caller.time), caller.entropy?)));
    let readings: Vec<(Time, spit_detect::EntropyReading)> = readings.collect();
    let page = context! {
        status => Serde(&overview.status),
        blocks => Serde(&overview.blocks),
        latest => Serde(overview.moments.last()),
        rates => plots::rates(&overview.moments)?,
        entropy => plots::entropy(&readings)?,
        balance => plots::balance(overview.callers.iter().map(|value| (value.totals, value.blocked_until.is_some())))?,
    };
    Ok(templates()?.get_template("live.html")?.render(page)?)
}
