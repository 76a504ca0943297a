//! The replay report and the daemon's web page. Each is one file, with no script and no outside asset.

pub mod plots;

use crate::api::control::replies::{Explanation, Overview, TrafficReport};
use crate::model::traffic::Traffic;
use crate::text::{grouped, printable, sentence, time_of};
use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use minijinja::Value;
use minijinja::value::Serde;
use minijinja::{Environment, context};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use spit_common::time::Time;
use spit_detect::traffic::MEASURES;

pub fn templates() -> Result<Environment<'static>> {
    let mut templates = Environment::new();
    templates.add_template("frame.html", include_str!("frame.html"))?;
    templates.add_template("report.html", include_str!("report.html"))?;
    templates.add_template("live.html", include_str!("live.html"))?;
    templates.add_template("explain.html", include_str!("explain.html"))?;
    templates.add_template("traffic.html", include_str!("traffic.html"))?;
    templates.add_template("parts.html", include_str!("parts.html"))?;
    templates.add_filter("escaped", |text: &str| {
        utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
    });
    templates.add_filter("sentence", |clause: &str| printable(sentence(clause)));
    templates.add_filter("clock", |time: &str| {
        let shown = time.parse().map(|time: Timestamp| {
            time.to_zoned_datetime(TimeZone::system()).strftime("%b %d %H:%M:%S").to_string()
        });
        shown.unwrap_or_default()
    });
    let headings = ["calls"].into_iter().chain(MEASURES.iter().map(|measure| measure.heading));
    templates.add_global("headings", headings.map(Value::from).collect::<Value>());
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
        calls => Serde(&overview.calls),
        latest => Serde(overview.moments.last()),
        rates => plots::rates(&overview.moments)?,
        entropy => plots::entropy(&readings)?,
        balance => plots::balance(overview.callers.iter().map(|value| (value.totals, value.blocked_until.is_some())))?,
    };
    Ok(templates()?.get_template("live.html")?.render(page)?)
}

/// For the macro `traffic_tables`: each source with its cells, and with those of its destinations.
pub fn traffic_rows(all: &[Traffic]) -> Value {
    let destinations = |row: &Traffic| {
        row.destinations
            .iter()
            .take(20)
            .map(|to| (to.country.clone(), to.measured.cells()))
            .collect::<Vec<_>>()
    };
    Value::from(Serde(
        all.iter().map(|row| (row, row.measured.cells(), destinations(row))).collect::<Vec<_>>(),
    ))
}

pub fn traffic(report: &TrafficReport) -> Result<String> {
    let one: Option<&Traffic> = report.traffic.first().filter(|row| !row.hours.is_empty());
    let page = context! {
        name => one.map(|row| row.name.as_str()),
        since => Serde(report.since),
        warnings => Serde(&report.warnings),
        traffic => traffic_rows(&report.traffic),
        hours => plots::hours(one.map_or(&[], |row| &row.hours))?,
    };
    Ok(templates()?.get_template("traffic.html")?.render(page)?)
}

pub fn explanation(explanation: &Explanation) -> Result<String> {
    let history =
        explanation.history.iter().map(|log_event| (log_event.time, log_event.to_string()));
    let page = context! { explanation => Serde(explanation), history => Serde(history.collect::<Vec<_>>()) };
    Ok(templates()?.get_template("explain.html")?.render(page)?)
}
