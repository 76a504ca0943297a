//! `spit traffic` and `spit resume`.

use super::output::{Output, table_of};
use crate::api::control::client::Client;
use crate::api::control::replies::TrafficReport;
use crate::api::control::{Request, TrafficQuery};
use crate::config::since;
use crate::model::traffic::{Measured, Traffic};
use crate::text::{grouped, printable, sentence};
use anyhow::Result;
use spit_common::time::Time;
use spit_detect::traffic::MEASURES;
use tracing::warn;

const SHOWN_DESTINATIONS: usize = 10;

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// One customer or trunk, whose calls are then shown by destination too
    name: Option<String>,
    /// From the hour of a time ago, such as 7d, or of a date
    #[arg(long, value_name = "TIME", value_parser = since, default_value = "1d")]
    since: Time,
}

/// The measures, between other columns.
fn table<'a>(
    before: &[&str],
    after: &[&str],
    rows: impl Iterator<Item = (Vec<String>, &'a Measured, Vec<String>)>,
) -> String {
    let measures = ["calls"]
        .into_iter()
        .chain(MEASURES.iter().map(|measure| measure.heading))
        .map(|heading| format!(">{}", heading.to_uppercase()));
    let own =
        |all: &[&str]| all.iter().map(|heading| (*heading).to_owned()).collect::<Vec<String>>();
    table_of(
        &[own(before), measures.collect(), own(after)].concat(),
        rows.map(|(before, measured, after)| [before, measured.cells(), after].concat()),
    )
}

/// Also shows the destinations of a source that is alone, or has an alert.
pub fn text(all: &[Traffic]) -> String {
    let rows = all.iter().map(|row| {
        (
            vec![row.name.clone(), row.kind.name().to_owned()],
            &row.measured,
            vec![grouped(row.caller_ids), row.peak.to_string()],
        )
    });
    let mut parts: Vec<String> = vec![table(&["NAME", "KIND"], &[">CALLER IDS", ">PEAK/S"], rows)];
    for row in all
        .iter()
        .filter(|row| all.len() == 1 || !row.alerts.is_empty() || row.restricted_until.is_some())
    {
        let mut lines: Vec<String> = row
            .alerts
            .iter()
            .map(|alert| format!("{} {}", alert.time, printable(sentence(&alert.reason))))
            .collect();
        lines.extend(row.restricted_until.map(|until| {
            format!(
                "{0} is slowed or suspended until {until}. `spit resume {0}` lifts that.",
                printable(&row.name)
            )
        }));
        if row.destinations.len() > 1 {
            let shown = row.destinations.iter().take(SHOWN_DESTINATIONS);
            lines.push(table(
                &["TO"],
                &[],
                shown.map(|to| (vec![to.country.clone()], &to.measured, Vec::new())),
            ));
        }
        parts.extend((!lines.is_empty()).then(|| lines.join("\n")));
    }
    parts.join("\n\n")
}

pub fn traffic(client: &mut Client, Flags { name, since }: Flags, output: Output) -> Result<()> {
    let report: TrafficReport =
        client.ask(&Request::Traffic(TrafficQuery { name, since, paging: None }))?;
    report.warnings.iter().for_each(|warning| warn!("{warning}"));
    output.show(&report.traffic, || match report.traffic.is_empty() {
        true => "No trunk or customer is declared, and none has been found.".to_owned(),
        false => format!("Since {}:\n\n{}", report.since, text(&report.traffic)),
    })
}

pub fn resume(client: &mut Client, name: String, output: Output) -> Result<()> {
    let reply: serde_json::Value = client.ask(&Request::Resume { name: name.clone() })?;
    output.show(&reply, || format!("{} may call as before", printable(&name)))
}
