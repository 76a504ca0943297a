//! Recognises the four columns that are needed by the words of their headings, and by what they hold.

use super::cells;
use super::field::Field;
use crate::text::dates::{Dates, Order};
use crate::text::decode;
use crate::text::table::Row;
use spit_common::time::Time;
use std::net::IpAddr;
use std::ops::Range;

/// A spreadsheet's numbers for the years 2010 to 2049.
const DAY_NUMBERS: Range<f64> = 40_179.0..54_789.0;
const YEAR_2001: Time = Time::from_secs(978_307_200);

/// The words that say a field, those that hint at it, and those that rule it out. A word that ends in `*`
/// may go on.
const fn vocabulary(field: Field) -> [&'static str; 3] {
    match field {
        Field::Start => [
            "start* begin* setup origination initiat* invite seiz* inicio debut",
            "date* time* when created datum zeit* fecha",
            "end* answer* connect* disconnect* stop* releas* hangup update* modified zone",
        ],
        Field::Caller => [
            "caller* calling* from ani cli clid cgpn anum* aparty anrufer* appelant llamante",
            "orig* src source a von remote",
            "name ip channel trunk device port account called",
        ],
        Field::Callee => [
            "callee* called* dial* to dnis cld cdpn bnum* bparty angerufen* appele llamado",
            "dest* dst term* b ziel* nach did ddi",
            "name ip channel trunk device port account code prefix",
        ],
        Field::Talk => [
            "bill* talk* conversation* connected",
            "dur* sec secs second* length dauer* sekunden",
            "ring* wait* hold* queue* pdd setup ivr rate cost price amount increment",
        ],
        _ => [""; 3],
    }
}

/// `callStartTime` and `Call_Start Time` are both `call start time`.
pub fn words(heading: &[u8]) -> Vec<String> {
    let (mut spaced, mut follows_small): (String, bool) = (String::new(), false);
    for mark in decode(heading).chars() {
        if mark.is_uppercase() && follows_small || !mark.is_alphabetic() {
            spaced.push(' ');
        }
        let plain: char = if "éèÉ".contains(mark) { 'e' } else { mark.to_ascii_lowercase() };
        spaced.extend(mark.is_alphabetic().then_some(plain));
        follows_small = mark.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

/// 2 if a heading says the field, 1 if it hints at it, and otherwise 0.
pub fn strength(field: Field, heading: &[u8]) -> u8 {
    let words: Vec<String> = words(heading);
    let is = |known: &str, word: &String| {
        known.strip_suffix('*').map_or(known == word, |start| word.starts_with(start))
    };
    match vocabulary(field)
        .map(|all| all.split_whitespace().any(|known| words.iter().any(|word| is(known, word))))
    {
        [_, _, true] | [false, false, _] => 0,
        [true, ..] => 2,
        _ => 1,
    }
}

/// The cells of a column that are not empty.
pub fn filled(samples: &[Row], at: usize) -> impl Iterator<Item = String> + Clone {
    let rows = samples.iter().filter(|row| !cells::are_types(row));
    rows.filter_map(move |row| Some(cells::text(row.get(at)?).into_owned()))
        .filter(|text| !text.is_empty())
}

/// Whether there are cells, and most of them pass.
fn mostly(cells: impl Iterator<Item = String>, test: impl Fn(&str) -> bool) -> bool {
    let (passed, all) = cells
        .fold((0, 0), |(passed, all): (u32, u32), text| (passed + u32::from(test(&text)), all + 1));
    2 * passed > all
}

pub fn day_number(text: &str) -> Option<f64> {
    text.replace(',', ".").parse().ok().filter(|days| DAY_NUMBERS.contains(days))
}

pub fn holds_day_numbers(samples: &[Row], at: usize) -> bool {
    mostly(filled(samples, at), |text| day_number(text).is_some())
}

/// A time of day, with no date.
pub fn holds_clock(samples: &[Row], at: usize) -> bool {
    mostly(filled(samples, at), |text| text.contains(':') && is_time(&format!("2020-01-20 {text}")))
}

fn is_time(text: &str) -> bool {
    let latest: Time = Time::from_secs(2_000_000_000);
    let reads =
        |order: Order| Dates { date_order: Some(order), ..Dates::default() }.read(text).ok();
    // Ten digits may as well be a number. Those of North America begin with a 2 or more.
    let is_plausible =
        |time: Time| time > YEAR_2001 && (time < latest || text.parse::<f64>().is_err());
    reads(Order::Dmy).or_else(|| reads(Order::Mdy)).is_some_and(is_plausible)
}

fn is_party(text: &str) -> bool {
    let party: &str = cells::party(text);
    let is_number = party.bytes().filter(u8::is_ascii_digit).count() >= 3
        && party.bytes().all(|byte| b"0123456789+-./() *#'".contains(&byte))
        && party.parse::<IpAddr>().is_err()
        && (!party.contains('.') || party.matches('.').count() > 1);
    let is_date = party.contains(['-', '/', '.']) && is_time(party);
    is_number && !is_date || party.contains('@') || party.starts_with("tel:")
}

pub fn holds(field: Field, samples: &[Row], at: usize) -> bool {
    mostly(filled(samples, at), |text| match field {
        Field::Start => is_time(text) || day_number(text).is_some(),
        Field::Talk => cells::seconds(text).is_ok_and(|length| length.as_secs() < 1_000_000),
        _ => is_party(text),
    })
}

/// The columns that could be a field, and whether their headings speak for that. Only the best are given.
pub fn candidates(
    field: Field,
    header: &Row,
    samples: &[Row],
    is_free: impl Fn(usize) -> bool,
) -> (Vec<usize>, bool) {
    let mut all: Vec<usize> =
        (0..header.len()).filter(|at| is_free(*at) && holds(field, samples, *at)).collect();
    let best: u8 = all.iter().map(|at| strength(field, &header[*at])).max().unwrap_or(0);
    all.retain(|at| strength(field, &header[*at]) == best);
    (all, best > 0)
}
