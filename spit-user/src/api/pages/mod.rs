//! The replay report and the daemon's web pages. Each is one file, with no script and no outside asset.

pub mod plots;

use crate::api::control::replies::{Explanation, Overview, TrafficReport};
use crate::model::traffic::Traffic;
use crate::text::{grouped, printable, sentence, time_of};
use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use minijinja::Environment;
use minijinja::Value;
use minijinja::value::Serde;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value as Json, json};
use spit_common::time::Time;
use spit_detect::traffic::MEASURES;

macro_rules! with_sources {
    ($($name:literal),*) => { [$(($name, include_str!($name))),*] };
}

const SOURCES: [(&str, &str); 13] = with_sources!(
    "calls.html",
    "details.html",
    "explain.html",
    "frame.html",
    "list.html",
    "login.html",
    "parts.html",
    "report.html",
    "reports.html",
    "site.html",
    "today.html",
    "traffic.html",
    "trouble.html"
);

pub fn templates() -> Result<Environment<'static>> {
    let mut templates = Environment::new();
    templates.set_loader(|name| {
        Ok(SOURCES.iter().find(|(own, _)| *own == name).map(|(_, text)| (*text).to_owned()))
    });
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

/// A template, and what it is to show.
pub struct View {
    template: &'static str,
    pub context: Json,
}

impl View {
    pub const fn new(template: &'static str, context: Json) -> Self {
        Self { template, context }
    }

    /// `around` is what is the same on every page, such as who is looking.
    pub fn render(mut self, around: Json) -> Result<String> {
        if let (Json::Object(own), Json::Object(around)) = (&mut self.context, around) {
            own.extend(around);
        }
        Ok(templates()?.get_template(self.template)?.render(Value::from(Serde(&self.context)))?)
    }
}

pub fn details(overview: &Overview) -> Result<View> {
    let readings =
        overview.moments.iter().filter_map(|moment| Some((time_of(moment.time), moment.entropy?)));
    let readings: Vec<(Time, spit_detect::EntropyReading)> = readings.collect();
    let callers =
        overview.callers.iter().map(|caller| (caller.totals, caller.blocked_until.is_some()));
    let context: Json = json!({
        "status": overview.status,
        "latest": overview.moments.last(),
        "rates": plots::rates(&overview.moments)?,
        "entropy": plots::entropy(&readings)?,
        "balance": plots::balance(callers)?,
    });
    Ok(View::new("details.html", context))
}

/// For the macro `traffic_tables`: each source with its cells, and with those of its destinations.
pub fn traffic_rows(all: &[Traffic]) -> Json {
    let destinations = |row: &Traffic| {
        row.destinations
            .iter()
            .take(20)
            .map(|to| (to.country.clone(), to.measured.cells()))
            .collect::<Vec<_>>()
    };
    all.iter().map(|row| json!([row, row.measured.cells(), destinations(row)])).collect()
}

pub fn traffic(report: &TrafficReport) -> Result<View> {
    let one: Option<&Traffic> = report.traffic.first().filter(|row| !row.hours.is_empty());
    let context: Json = json!({
        "name": one.map(|row| &row.name),
        "since": report.since,
        "next": report.next,
        "warnings": report.warnings,
        "traffic": traffic_rows(&report.traffic),
        "hours": plots::hours(one.map_or(&[], |row| &row.hours))?,
    });
    Ok(View::new("traffic.html", context))
}

pub fn explanation(explanation: &Explanation) -> View {
    let history: Vec<Json> =
        explanation.history.iter().map(|event| json!([event.time, event.to_string()])).collect();
    View::new("explain.html", json!({ "explanation": explanation, "history": history }))
}
