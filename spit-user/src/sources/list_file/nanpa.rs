//! NANPA's reports of the North American area codes and exchanges, read as the prefixes that nobody has been given.
//!
//! Each entry has its report's date, since new exchanges open every week.

use crate::model::lists::{Draft, List};
use crate::text::quoted;
use anyhow::{Context, Result, ensure};
use jiff::civil::Date;
use jiff::tz::TimeZone;
use std::collections::{BTreeMap, BTreeSet};

/// A state has more, so a report with fewer is only a part of one.
const FEWEST_EXCHANGES: usize = 100;

pub fn is_exchanges(first_line: &str) -> bool {
    first_line.starts_with("State") && first_line.contains("NPA-NXX")
}

pub fn is_area_codes(head: &str) -> bool {
    head.starts_with("File Date") && head.contains("NPA_ID")
}

fn drafts(text: &str, prefixes: impl Iterator<Item = String>) -> Result<Vec<Draft>> {
    let words = text.lines().next().unwrap_or_default().split([' ', ',', '\t', '"']);
    let date = words.filter_map(|word| Date::strptime("%m/%d/%Y", word).ok()).next();
    let complained = Some(
        date.context("its first line has no date")?.to_zoned_datetime(TimeZone::UTC)?.timestamp(),
    );
    let reason = "not allocated".to_owned();
    Ok(prefixes
        .map(|prefix| Draft {
            identity: format!("+1{prefix}*"),
            reason: reason.clone(),
            complained,
            ..Draft::default()
        })
        .collect())
}

/// The report of the exchanges in use: in each area code that it has, all the others.
pub fn exchanges(text: &str, _: List) -> Result<Vec<Draft>> {
    let mut used: BTreeMap<u16, BTreeSet<u16>> = BTreeMap::new();
    let columns: Vec<&str> =
        text.lines().next().unwrap_or_default().split('\t').map(str::trim).collect();
    ensure!(
        columns.get(1) == Some(&"NPA-NXX") && columns.contains(&"Company"),
        "it is not NANPA's report of the exchanges in use, with tabs between its columns"
    );
    ensure!(text.ends_with('\n'), "it is cut short");
    for (line, row) in (1..).zip(text.lines()).skip(1).filter(|(_, row)| !row.trim().is_empty()) {
        let code: &str = row.split('\t').nth(1).unwrap_or_default().trim();
        let read = || {
            code.split_once('-')
                .and_then(|(area, exchange)| area.parse().ok().zip(exchange.parse().ok()))
        };
        let (area, exchange) =
            read().with_context(|| format!("line {line}: {} is no NPA-NXX", quoted(code)))?;
        used.entry(area).or_default().insert(exchange);
    }
    ensure!(
        used.values().map(BTreeSet::len).sum::<usize>() >= FEWEST_EXCHANGES,
        "it has too few exchanges to be a whole report"
    );
    let unused = used.iter().flat_map(|(area, used)| {
        (200..1000)
            .filter(|exchange| !used.contains(exchange))
            .map(move |exchange| format!("{area}{exchange}"))
    });
    drafts(text, unused)
}

/// The database of area codes: those that are neither assigned nor in service.
pub fn area_codes(text: &str, _: List) -> Result<Vec<Draft>> {
    let table = text.split_once('\n').map_or("", |(_, rest)| rest);
    let mut reader = csv::ReaderBuilder::new().flexible(true).from_reader(table.as_bytes());
    let headings = reader.headers()?.clone();
    let place = |name: &str| {
        headings
            .iter()
            .position(|heading| heading == name)
            .with_context(|| format!("it has no column {name}"))
    };
    let (code, assigned, in_service) = (place("NPA_ID")?, place("ASSIGNED")?, place("IN_SERVICE")?);
    let rows: Vec<csv::StringRecord> = reader.records().collect::<Result<_, _>>()?;
    let unused = rows
        .iter()
        .filter(|row| (row.get(assigned), row.get(in_service)) == (Some("No"), Some("N")));
    drafts(text, unused.filter_map(|row| row.get(code)).map(str::to_owned))
}
