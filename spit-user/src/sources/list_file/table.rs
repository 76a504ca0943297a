//! Lists as plain text and as CSV: spit's own export, address books, and the FTC's and FCC's complaints.

use super::{Contents, MAX_ENTRIES, contact, remarks};
use crate::model::lists::Draft;
use crate::text::FORMULA;
use crate::text::dates::{Dates, Order};
use crate::text::input::Input;
use crate::text::table::{Row, Table, heading};
use crate::text::{decode, quoted, timestamp};
use anyhow::{Context, Result, ensure};
use spit_common::time::Time;

/// Anything sooner, in 2001, is a count of something else, such as a spreadsheet's days.
const EARLIEST_EXPIRY: Time = Time::from_secs(1_000_000_000);

/// Of a file with several of these, the first is read.
const IDENTITY: &str = "identity number caller callerid uri address ip ipaddress cidr domain entry pattern prefix e164 msisdn cli";
/// Every column is read that is one of these, with or without one of `PLACES` before it.
const PHONES: &str =
    "phone telephone tel mobile mobilephone cell cellphone fax pager telefon handy mobil rufnummer";
const PLACES: &str = "primary home work business company companymain other car main office private assistants radio contact";
/// The FTC's and the FCC's.
const COMPLAINED_OF: &str = "companyphonenumber calleridnumber";
const COMPLAINT_DATES: &str = "createddate ticketcreated dateofissue violationdate";
const REASON: &str = "reason comment comments note notes description subject typeofcallormessge name displayname fullname lastname label category";

fn is_phone(heading: &str) -> bool {
    let is_digit = |mark: char| mark.is_ascii_digit();
    let bare = heading.trim_end_matches("value").trim_end_matches(is_digit);
    let bare = ["number", "nummer", "no"]
        .iter()
        .find_map(|end| bare.strip_suffix(end).filter(|_| bare != "rufnummer"))
        .unwrap_or(bare);
    PHONES
        .split(' ')
        .filter_map(|word| bare.strip_suffix(word))
        .any(|place| place.is_empty() || PLACES.split(' ').any(|known| known == place))
}

/// Where each field is. Without a header, an entry is followed by its reason.
#[derive(Default)]
struct Columns {
    identities: Vec<usize>,
    reason: Option<usize>,
    expires: Option<usize>,
    origin: Option<usize>,
    complained: Option<usize>,
    has_header: bool,
    is_address_book: bool,
    are_complaints: bool,
}

impl Columns {
    fn of_header(row: &Row) -> Option<Self> {
        // An entry may have "phone" or "domain" for its reason.
        let is_entry = |cell: &[u8]| {
            cell.iter().filter(|byte| byte.is_ascii_digit()).count() > 3
                || cell.iter().any(|byte| b"@+*".contains(byte))
                || !cell.ends_with(b".") && cell.contains(&b'.')
        };
        if row.iter().take(3).any(is_entry) {
            return None;
        }
        let headings: Vec<String> = row.iter().map(heading).collect();
        let find = |names: &str| {
            names.split(' ').find_map(|name| headings.iter().position(|heading| heading == name))
        };
        let phones: Vec<usize> =
            (0..headings.len()).filter(|at| is_phone(&headings[*at])).collect();
        let identities = match (find("identity").or(find(COMPLAINED_OF)), find("number")) {
            (Some(only), _) => vec![only],
            (_, number) if !phones.is_empty() => phones.iter().copied().chain(number).collect(),
            _ => vec![find(IDENTITY)?],
        };
        Some(Self {
            is_address_book: identities.len() > 1
                || !phones.is_empty() && find("name firstname lastname").is_some(),
            are_complaints: find(COMPLAINED_OF).is_some()
                && find(COMPLAINT_DATES).or(find("ticketid")).is_some(),
            identities,
            reason: find(REASON),
            expires: find("expires expiry until"),
            origin: find("origin"),
            complained: find(COMPLAINT_DATES),
            has_header: true,
        })
    }

    fn drafts(&self, row: &Row, line: u64, dates: &mut Dates) -> Result<Vec<Draft>> {
        let cell = |column: Option<usize>| {
            let text = decode(column.and_then(|at| row.get(at)).unwrap_or_default());
            text.strip_prefix('\'')
                .filter(|rest| rest.starts_with(FORMULA))
                .unwrap_or(&text)
                .trim()
                .to_owned()
        };
        let expires = match cell(self.expires).as_str() {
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
        let shared = Draft {
            line,
            expires,
            reason: cell(self.reason),
            origin: cell(self.origin),
            ..Draft::default()
        };
        let mut drafts = Vec::new();
        for at in &self.identities {
            let text = cell(Some(*at));
            // A letter in a name might be another in another code page.
            ensure!(
                str::from_utf8(row.get(*at).unwrap_or_default()).is_ok() || !text.contains('@'),
                "{} is not UTF-8: save the file as UTF-8",
                quoted(&text)
            );
            if self.is_address_book {
                let numbers = text
                    .split(":::")
                    .filter(|number| !number.trim().is_empty())
                    .map(|number| contact(0, number, ""));
                drafts.extend(numbers.map(|Draft { identity, is_optional, .. }| Draft {
                    identity,
                    is_optional,
                    ..shared.clone()
                }));
            } else if self.are_complaints {
                // Consumers type these dates too. One that cannot be read counts as today.
                let mut american = Dates { date_order: Some(Order::Mdy), ..Dates::default() };
                drafts.push(Draft {
                    identity: north_american(&text),
                    complained: american.read(&cell(self.complained)).ok().map(timestamp),
                    is_optional: true,
                    ..shared.clone()
                });
            } else if self.has_header {
                drafts.push(Draft { identity: text, ..shared.clone() });
            } else {
                drafts.push(with_comment(row, Draft { identity: text, ..shared.clone() })?);
            }
        }
        Ok(drafts)
    }
}

/// Whatever the site's own region is. Anything but ten digits is a consumer's guess.
fn north_american(text: &str) -> String {
    let digits: String = text.trim_end_matches(".0").chars().filter(char::is_ascii_digit).collect();
    let national = digits.strip_prefix('1').unwrap_or(&digits);
    if national.len() == 10 && !national.starts_with(['0', '1']) {
        format!("+1{national}")
    } else {
        String::new()
    }
}

/// Of a file with no header.
fn with_comment(row: &Row, draft: Draft) -> Result<Draft> {
    let is_entry = |cell: &[u8]| {
        cell.len() >= 7 && cell.iter().all(|byte| b"0123456789+-./() ".contains(byte))
    };
    ensure!(
        !row.iter().skip(1).any(is_entry),
        "more than one column could be the entry: put one on each line, or head its column \"identity\""
    );
    let (entry, words) = remarks::split(&draft.identity)?;
    let reasons: Vec<&str> =
        [words, &draft.reason].into_iter().filter(|text| !text.is_empty()).collect();
    Ok(Draft { identity: entry.to_owned(), reason: reasons.join(", "), ..draft })
}

/// One object of a JSON array. Its keys are read as a header is.
pub fn of_object(keys: &Row, values: &Row, number: u64) -> Result<Vec<Draft>> {
    let columns =
        Columns::of_header(keys).context("none of its keys names a number or an address")?;
    columns.drafts(values, number, &mut Dates::default())
}

/// A learned block or a report holds only where it was made.
pub fn is_learned(draft: &Draft) -> bool {
    matches!(&*draft.origin, "learned" | "report")
}

pub fn read(input: Input, dates: &mut Dates) -> Result<Contents> {
    let mut table = Table::new(input, |row| Columns::of_header(row).is_some())?;
    let header = table.first().and_then(Columns::of_header);
    let columns =
        header.unwrap_or(Columns { identities: vec![0], reason: Some(1), ..Columns::default() });
    let (mut row, mut contents) =
        (Row::new(), Contents { are_complaints: columns.are_complaints, ..Contents::default() });
    let mut is_first = true;
    while let Some(line) = table.read(&mut row)? {
        ensure!(
            !(std::mem::take(&mut is_first) && crate::sources::records::begins_records(&row)),
            "nothing was imported from {}: it holds call records, which `spit replay` reads. To list its callers, keep only their column",
            table.name
        );
        ensure!(
            contents.drafts.len() < MAX_ENTRIES,
            "{} has more than {MAX_ENTRIES} entries",
            table.name
        );
        if columns.has_header
            && Columns::of_header(&row).is_some_and(|again| again.identities == columns.identities)
        {
            continue;
        }
        match columns.drafts(&row, line, dates) {
            Ok(drafts) if drafts.first().is_some_and(is_learned) => contents.learned += 1,
            Ok(drafts) => contents.drafts.extend(drafts),
            Err(error) => contents.faults.add(line, &error),
        }
    }
    Ok(contents)
}
