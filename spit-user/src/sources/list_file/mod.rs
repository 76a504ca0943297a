//! Lists as files. `table` reads plain text and CSV, `dumps` what firewalls and PBXs print, and
//! `documents` vCard, XML and JSON. `nanpa` reads the reports of unallocated numbers.

mod documents;
mod dumps;
mod nanpa;
mod remarks;
mod table;

pub use documents::Rated;

use crate::model::lists::{Draft, Entry, List};
use crate::text::csv_cell;
use crate::text::dates::Dates;
use crate::text::decode;
use crate::text::input::Input;
use crate::text::table::Faults;
use anyhow::{Context, Result, bail, ensure};
use std::io::{BufRead, Read, Write};

/// A file with more is refused.
pub const MAX_ENTRIES: usize = 4_000_000;
/// So is a longer one of a format that has to be read whole.
const MAX_DOCUMENT: u64 = 256 << 20;

#[derive(Default)]
pub struct Contents {
    pub drafts: Vec<Draft>,
    /// The lines that could not be read.
    pub faults: Faults,
    /// The learned blocks and the reports of an export, which are not for another list.
    pub learned: u64,
    /// They are numbers that the public has complained of, which spammers often forge.
    pub are_complaints: bool,
}

type Format = fn(&str, List) -> Result<Vec<Draft>>;

fn is_bracketed_address(line: &str) -> bool {
    line.split([']', '/']).next().is_some_and(|start| crate::model::pattern::network(start).is_ok())
}

/// By the start of a file. `None` is plain text or CSV.
fn format_of(head: &str) -> Option<Format> {
    let mut lines =
        head.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let (first, begins) = (lines.next()?, |line: &str, starts: &[&str]| {
        starts.iter().any(|start| line.starts_with(start))
    });
    let is_drop = |line: &str| {
        line.split_once(" ; ").is_some_and(|(range, _)| range.parse::<ipnet::IpNet>().is_ok())
    };
    Some(match first {
        _ if nanpa_format(head).is_some() => |_, _| {
            bail!(
                "it is a report of NANPA's, which goes stale: make it a feed of the kind do-not-originate"
            )
        },
        _ if first.eq_ignore_ascii_case("BEGIN:VCARD") => documents::vcard,
        _ if begins(first, &["<?xml", "<phonebook"]) => documents::fritz_box,
        _ if first.starts_with('{') || first.starts_with('[') && !is_bracketed_address(first) => {
            documents::json
        }
        _ if lines.clone().next().is_none() && dumps::is_row_of_entries(first) => {
            dumps::row_of_entries
        }
        _ if begins(first, &["create ", "add "]) && !first.contains(['{', ',']) => {
            dumps::ipset_save
        }
        _ if first.starts_with("Name: ") && head.contains("Members:") => dumps::ipset_list,
        _ if begins(first, &["table ", "flush ruleset", "add element ", "set "])
            && head.contains('{') =>
        {
            dumps::nftables
        }
        _ if first.starts_with('/') && first.contains(": ") => dumps::asterisk_database,
        _ if is_drop(first)
            || first.starts_with("; ")
                && lines.find(|line| !line.starts_with(';')).is_some_and(is_drop) =>
        {
            dumps::spamhaus_drop
        }
        _ => return None,
    })
}

fn nanpa_format(head: &str) -> Option<Format> {
    let exchanges = nanpa::is_exchanges(head.lines().next()?).then_some(nanpa::exchanges as Format);
    exchanges.or(nanpa::is_area_codes(head).then_some(nanpa::area_codes))
}

/// Any list, or one of NANPA's reports.
pub fn read_do_not_originate(input: Input) -> Result<Contents> {
    let mut input = input.decoded()?;
    match nanpa_format(&decode(input.bytes.fill_buf()?)) {
        Some(format) => read_whole(input, format, List::Block),
        None => read(input, List::Block, &mut Dates::default()),
    }
}

/// `list` picks among the families of an Asterisk database.
pub fn read(input: Input, list: List, dates: &mut Dates) -> Result<Contents> {
    let mut input = input.decoded()?;
    let head = String::from_utf8_lossy(input.bytes.fill_buf()?).to_ascii_lowercase();
    ensure!(
        !["<!doctype html", "<html"].iter().any(|start| head.trim_start().starts_with(start)),
        "{} is a web page, and not a list",
        input.name
    );
    let Some(format) = format_of(&decode(input.bytes.fill_buf()?).replace('\r', "\n")) else {
        return table::read(input, dates);
    };
    read_whole(input, format, list)
}

fn read_whole(input: Input, format: Format, list: List) -> Result<Contents> {
    let mut bytes = Vec::new();
    input.bytes.take(MAX_DOCUMENT + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_DOCUMENT,
        "{} is longer than {} MiB",
        input.name,
        MAX_DOCUMENT >> 20
    );
    let text = decode(&bytes).replace("\r\n", "\n").replace('\r', "\n");
    let drafts = format(&text, list).with_context(|| format!("cannot read {}", input.name))?;
    ensure!(drafts.len() <= MAX_ENTRIES, "{} has more than {MAX_ENTRIES} entries", input.name);
    Ok(Contents { drafts, ..Contents::default() })
}

fn draft(line: usize, identity: &str, reason: &str) -> Draft {
    Draft {
        identity: identity.trim().to_owned(),
        line: line as u64,
        reason: reason.trim().to_owned(),
        ..Draft::default()
    }
}

/// A number in an address book, without what is dialled after it. Speed dials and service codes are
/// no callers.
fn contact(line: usize, number: &str, name: &str) -> Draft {
    let lower = number.to_ascii_lowercase();
    let is_uri = lower.contains('@');
    let end =
        [",", ";", "x", "ext"].iter().filter_map(|mark| lower.find(mark)).min().filter(|_| !is_uri);
    let whole = |end: &usize| {
        number[..*end].bytes().filter(u8::is_ascii_digit).count() >= 7
            && number[*end..].contains(|mark: char| mark.is_ascii_digit())
    };
    let number = &number[..end.filter(whole).unwrap_or(number.len())];
    let is_code = number.trim().starts_with(['*', '#'])
        || number.bytes().filter(u8::is_ascii_digit).count() < 7 && !number.ends_with('*');
    Draft {
        is_optional: is_code && !is_uri,
        ..draft(line, number.trim().trim_start_matches("tel:"), name)
    }
}

/// Writes CSV in which no cell is a formula, and which [`read`] reads back.
pub fn write(entries: impl Iterator<Item = Result<Entry>>, output: impl Write) -> Result<()> {
    let mut writer = csv::Writer::from_writer(output);
    writer.write_record(["identity", "expires", "reason", "origin", "source", "hits"])?;
    for entry in entries {
        let entry: Entry = entry?;
        let (identity, Entry { expires, reason, origin, source, hits, .. }) = (entry.text(), entry);
        let expires: String = expires.map(|time| time.to_string()).unwrap_or_default();
        let source: String = source.unwrap_or_default();
        writer.write_record([
            csv_cell(&identity),
            expires,
            csv_cell(&reason),
            csv_cell(&origin),
            source,
            hits.to_string(),
        ])?;
    }
    Ok(writer.flush()?)
}
