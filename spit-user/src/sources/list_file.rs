//! Lists as files: plain text, CSV, and APIBAN's JSON.

use crate::model::lists::{Draft, Entry};
use crate::text::dates::Dates;
use crate::text::input::Input;
use crate::text::table::{Faults, Row, Table, heading};
use crate::text::{quoted, timestamp};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use spit_common::time::Time;
use std::io::{BufRead, Write};

/// A file with more is refused.
pub const MAX_ENTRIES: usize = 4_000_000;

/// Anything sooner, in 2001, is a count of something else, such as a spreadsheet's days.
const EARLIEST_EXPIRY: Time = Time::from_secs(1_000_000_000);

const IDENTITY: [&str; 14] = [
    "identity",
    "number",
    "phone",
    "phonenumber",
    "telephone",
    "caller",
    "callerid",
    "uri",
    "address",
    "ip",
    "ipaddress",
    "cidr",
    "domain",
    "entry",
];
const REASON: [&str; 6] = ["reason", "comment", "comments", "note", "notes", "description"];
/// A cell that begins with one of these may be taken for a formula or a remark, or lose its zero.
const FORMULA: [char; 9] = ['=', '+', '-', '@', '\t', '\r', '\'', '#', '0'];

/// Where each field is. Without a header, an entry is followed by its reason.
#[derive(Default)]
struct Columns {
    identity: usize,
    reason: Option<usize>,
    expires: Option<usize>,
    origin: Option<usize>,
}

impl Columns {
    fn of_header(row: &Row) -> Option<Self> {
        // An entry may have "phone" or "domain" for its reason.
        let is_entry = |cell: &[u8]| {
            cell.iter().filter(|byte| byte.is_ascii_digit()).count() > 3
                || cell.iter().any(|byte| b"@+*".contains(byte))
                || !cell.ends_with(b".") && cell.contains(&b'.')
        };
        if row.iter().any(is_entry) {
            return None;
        }
        let find = |names: &[&str]| {
            names.iter().find_map(|name| row.iter().position(|cell| heading(cell) == *name))
        };
        Some(Self {
            identity: find(&IDENTITY)?,
            reason: find(&REASON),
            expires: find(&["expires", "expiry", "until"]),
            origin: find(&["origin"]),
        })
    }
}

pub struct Contents {
    pub drafts: Vec<Draft>,
    /// The learned blocks of an export, which hold at one address and are not for another list.
    pub learned: u64,
}

pub fn read(input: Input, dates: &mut Dates) -> Result<Contents> {
    let mut input = input.decoded()?;
    if input.bytes.fill_buf()?.trim_ascii_start().starts_with(b"{") {
        return apiban(input);
    }
    let mut table = Table::new(input, |row: &Row| Columns::of_header(row).is_some())?;
    ensure!(
        !table.first().is_some_and(crate::sources::records::begins_records),
        "nothing was imported from {}: it holds call records, which `spit replay` reads. To list its callers, keep only their column",
        table.name
    );
    let header = table.first().and_then(Columns::of_header);
    let mut row = Row::new();
    let has_header = header.is_some();
    let columns = header.unwrap_or(Columns { reason: Some(1), ..Columns::default() });
    let (mut drafts, mut learned, mut faults) = (Vec::new(), 0, Faults::default());
    while let Some(line) = table.read(&mut row)? {
        ensure!(drafts.len() < MAX_ENTRIES, "{} has more than {MAX_ENTRIES} entries", table.name);
        if has_header && Columns::of_header(&row).is_some() {
            continue;
        }
        match draft(&row, &columns, has_header, dates) {
            Ok(draft) if draft.origin == "learned" => learned += 1,
            Ok(draft) => drafts.push(Draft { line, ..draft }),
            Err(error) => faults.add(line, &error),
        }
    }
    faults.check().with_context(|| format!("nothing was imported from {}", table.name))?;
    Ok(Contents { drafts, learned })
}

fn draft(row: &Row, columns: &Columns, has_header: bool, dates: &mut Dates) -> Result<Draft> {
    let cell = |column: Option<usize>| {
        let bytes: &[u8] = column.and_then(|at| row.get(at)).unwrap_or_default();
        let text: &str =
            str::from_utf8(bytes).ok().context("the text is not UTF-8: save the file as UTF-8")?;
        let guarded = text.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA));
        anyhow::Ok(guarded.unwrap_or(text).trim().to_owned())
    };
    let (mut identity, mut reason) = (cell(Some(columns.identity))?, cell(columns.reason)?);
    if !has_header {
        let is_entry = |cell: &[u8]| {
            cell.len() >= 7 && cell.iter().all(|byte| b"0123456789+-./() ".contains(byte))
        };
        ensure!(
            !row.iter().skip(1).any(is_entry),
            "more than one column could be the entry: put one on each line, or head its column \"identity\""
        );
        if let Some((entry, comment)) =
            identity.split_once('#').filter(|(entry, _)| entry.ends_with([' ', '\t']))
        {
            (identity, reason) = (entry.trim().to_owned(), comment.trim().to_owned());
        }
    }
    let expires = match cell(columns.expires)?.as_str() {
        "" | "never" => None,
        date => {
            let time = dates.read(date)?;
            ensure!(
                time > EARLIEST_EXPIRY,
                "the expiry {} is not a date: format that column as dates",
                quoted(date)
            );
            Some(timestamp(time))
        }
    };
    Ok(Draft { identity, line: 0, expires, reason, origin: cell(columns.origin)? })
}

fn apiban(input: Input) -> Result<Contents> {
    #[derive(Deserialize)]
    struct Banned {
        ipaddress: Vec<String>,
    }
    let banned: Banned = serde_json::from_reader(input.bytes)
        .with_context(|| format!("{} is JSON, but not APIBAN's list of addresses", input.name))?;
    let addresses = banned.ipaddress.into_iter().filter(|address| address != "no new bans");
    let drafts = addresses.map(|identity| Draft { identity, ..Draft::default() });
    Ok(Contents { drafts: drafts.collect(), learned: 0 })
}

/// Writes CSV in which no cell is a formula, and which [`read`] reads back.
pub fn write(entries: impl Iterator<Item = Result<Entry>>, output: impl Write) -> Result<()> {
    let guarded = |text: String| if text.starts_with(FORMULA) { format!("'{text}") } else { text };
    let mut writer = csv::Writer::from_writer(output);
    writer.write_record(["identity", "expires", "reason", "origin", "source", "hits"])?;
    for entry in entries {
        let Entry { identity, expires, reason, origin, source, hits, .. } = entry?;
        let expires: String = expires.map(|time| time.to_string()).unwrap_or_default();
        let source: String = source.unwrap_or_default();
        writer.write_record([
            guarded(identity),
            expires,
            guarded(reason),
            guarded(origin),
            source,
            hits.to_string(),
        ])?;
    }
    Ok(writer.flush()?)
}
