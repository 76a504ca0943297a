//! Instants as exports and spreadsheets write them.

use crate::text::{quoted, time_of};
use anyhow::{Context, Result, bail, ensure};
use jiff::civil::{self, Date, DateTime};
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use spit_common::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Order {
    /// 31/01/2026
    Dmy,
    /// 01/31/2026
    Mdy,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Dates {
    /// The time zone of dates that name none, such as Europe/Berlin
    #[arg(long, value_name = "ZONE", default_value = "UTC", value_parser = zone)]
    pub timezone: TimeZone,
    /// How to read a date such as 01/02/2026
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<Order>,
}

/// Stands for a timestamp in the API's description.
#[derive(schemars::JsonSchema)]
#[schemars(inline, description = "", extend("format" = "date-time"))]
pub struct Rfc3339(pub String);

fn zone(name: &str) -> Result<TimeZone, jiff::Error> {
    if name == "UTC" { Ok(TimeZone::UTC) } else { TimeZone::get(name) }
}

impl Default for Dates {
    fn default() -> Self {
        Self { timezone: TimeZone::UTC, date_order: None }
    }
}

const NO_BREAK_SPACES: [char; 2] = ['\u{a0}', '\u{202f}'];

/// Seconds since 1970, or the milli-, micro- or nanoseconds that only a larger number can be.
fn epoch(text: &str) -> Option<Time> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let count: u64 = whole.parse().ok()?;
    let unit: u64 = match count {
        ..10_000_000_000 => 1_000_000_000,
        1_000_000_000_000..10_000_000_000_000 => 1_000_000,
        100_000_000_000_000..10_000_000_000_000_000 => 1000,
        100_000_000_000_000_000..10_000_000_000_000_000_000 => 1,
        _ => return None,
    };
    let (mut nanoseconds, mut place) = (count * unit, unit);
    for digit in fraction.chars() {
        place /= 10;
        nanoseconds += u64::from(digit.to_digit(10)?) * place;
    }
    Some(Time(nanoseconds))
}

fn clock(text: &str) -> Option<civil::Time> {
    let text = text.trim_start_matches([',', ' ']);
    if text.is_empty() {
        return Some(civil::Time::midnight());
    }
    let formats: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    formats.iter().find_map(|format| strtime::parse(format, text).ok()?.to_time().ok())
}

fn instant(time: Timestamp, text: &str) -> Result<Time> {
    ensure!(
        (0..10_000_000_000).contains(&time.as_second()),
        "{} is before 1970 or after 2285",
        quoted(text)
    );
    Ok(time_of(time))
}

fn is_weekday(word: &str) -> bool {
    let names = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    word.len() >= 3 && names.iter().any(|name| name.starts_with(&word.to_ascii_lowercase()))
}

/// Of `GMT+0530`, `UTC-5`, `+01:00`, and the abbreviations of North America and Europe.
fn offset(zone: &str) -> Option<Offset> {
    let hours: i32 = match zone {
        "UTC" | "GMT" | "Z" | "WET" => 0,
        "BST" | "CET" | "WEST" => 1,
        "CEST" | "EET" => 2,
        "EEST" => 3,
        "EDT" => -4,
        "EST" | "CDT" => -5,
        "CST" | "MDT" => -6,
        "MST" | "PDT" => -7,
        "PST" | "AKDT" => -8,
        "AKST" => -9,
        "HST" => -10,
        _ => {
            let signed: &str = zone.trim_start_matches("GMT").trim_start_matches("UTC");
            let digits: String = signed.strip_prefix(['+', '-'])?.replace(':', "");
            let number: i32 = digits.parse::<u16>().ok()?.into();
            let minutes: i32 =
                if digits.len() > 2 { number / 100 * 60 + number % 100 } else { number * 60 };
            return Offset::from_seconds(if signed.starts_with('-') { -60 } else { 60 } * minutes)
                .ok();
        }
    };
    Offset::from_seconds(hours * 3600).ok()
}

impl Dates {
    pub fn read(&mut self, text: &str) -> Result<Time> {
        if let Some(time) = epoch(text) {
            return Ok(time);
        }
        if text.contains(NO_BREAK_SPACES) {
            return self.read(&text.replace(NO_BREAK_SPACES, " "));
        }
        self.read_in_order(text).or_else(|error| self.read_words(text).unwrap_or(Err(error)))
    }

    /// A spreadsheet's count of days, with the time of day as its fraction.
    pub fn read_day_number(&self, days: f64) -> Result<Time> {
        let length = SignedDuration::try_from_secs_f64((days * 86_400.0).round())?;
        instant(
            self.timezone
                .to_timestamp(civil::date(1899, 12, 30).at(0, 0, 0, 0).checked_add(length)?)?,
            &days.to_string(),
        )
    }

    /// A date whose weekday, time of day and zone stand anywhere, as JavaScript, Twilio and `date` write it.
    fn read_words(&mut self, text: &str) -> Option<Result<Time>> {
        let plain: &str = text.split_once(" (").map_or(text, |(plain, _)| plain);
        let (mut date, mut time, mut zone): (Vec<&str>, Vec<&str>, Option<&str>) =
            Default::default();
        for word in plain
            .split([' ', ','])
            .filter(|word| !word.is_empty() && *word != "at" && !is_weekday(word))
        {
            let is_capitals = word.len() > 1 && word.bytes().all(|byte| byte.is_ascii_uppercase());
            match word {
                "AM" | "PM" | "am" | "pm" => time.push(word),
                _ if offset(word).is_some()
                    || is_capitals && word.ends_with('T') && word != "OCT" =>
                {
                    zone = Some(word)
                }
                _ if word.contains(':') => time.push(word),
                _ => date.push(word),
            }
        }
        let local: DateTime =
            self.local(&format!("{} {}", date.join(" "), time.join(" ")), false).ok()?;
        // Some abbreviations stand for several zones, so the one that was given comes first.
        let own: Timestamp = self.timezone.to_timestamp(local).ok()?;
        let time: Result<Timestamp> = match zone
            .filter(|zone| *zone != self.timezone.to_offset_info(own).abbreviation())
        {
            None => Ok(own),
            Some(zone) => {
                offset(zone).and_then(|offset| offset.to_timestamp(local).ok()).with_context(|| {
                    format!("the zone of {} is not known: name it with --timezone", quoted(text))
                })
            }
        };
        Some(time.and_then(|time| instant(time, text)))
    }

    fn read_in_order(&mut self, text: &str) -> Result<Time> {
        let is_utc = text.ends_with(" UTC");
        let text = text.strip_suffix(" UTC").map_or(text, str::trim_end);
        let has_offset = text.get(16..).is_some_and(|rest| rest.contains(['Z', 'z', '+', '-']));
        let absolute = || {
            let joined = text.replace(" +", "+").replace(" -", "-");
            joined
                .parse::<Timestamp>()
                .ok()
                .or_else(|| Some(rfc2822::parse(text).ok()?.timestamp()))
        };
        let time: Timestamp = match has_offset.then(absolute).flatten() {
            Some(time) => time,
            None => {
                let local = self.local(text, has_offset)?;
                if is_utc {
                    TimeZone::UTC.to_timestamp(local)
                } else {
                    self.timezone.to_timestamp(local)
                }?
            }
        };
        instant(time, text)
    }

    fn local(&mut self, text: &str, has_offset: bool) -> Result<DateTime> {
        if !has_offset && let Ok(iso) = text.parse() {
            return Ok(iso);
        }
        if text.len() >= 12
            && let Some(compact) = ["%Y%m%d%H%M%S", "%Y%m%d%H%M"]
                .iter()
                .find_map(|format| DateTime::strptime(format, text).ok())
                .filter(|_| text.len().is_multiple_of(2))
        {
            return Ok(compact);
        }
        let unknown = || {
            format!("{} is not epoch seconds or a date such as 2026-03-01 12:00:00", quoted(text))
        };
        for format in
            ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %d, %Y", "%B %d, %Y", "%d-%b-%Y"]
        {
            if let Ok((date, used)) = strtime::BrokenDownTime::parse_prefix(format, text)
                && let (Ok(date), Some(time)) = (date.to_date(), text.get(used..).and_then(clock))
                && date.year() >= 1970
            {
                return Ok(date.to_datetime(time));
            }
        }
        let (date, time) = text.split_once([' ', ',', 'T']).unwrap_or((text, ""));
        let parts: Option<Vec<i16>> =
            date.split(['/', '.', '-']).map(|part| part.parse().ok()).collect();
        let (Some(&[first, second, third]), Some(time)) = (parts.as_deref(), clock(time)) else {
            bail!(unknown());
        };
        let (year, month, day): (i16, i16, i16) = if first > 31 {
            (first, second, third)
        } else {
            // One date that can be read in one way only settles the order for the rest.
            let evident: Option<Order> = match (first, second) {
                _ if date.contains('.') => Some(Order::Dmy),
                (13.., _) => Some(Order::Dmy),
                (_, 13..) => Some(Order::Mdy),
                _ => None,
            };
            self.date_order = self.date_order.or(evident);
            let year = if third < 100 { third + 2000 } else { third };
            match self.date_order.or((first == second).then_some(Order::Dmy)) {
                Some(Order::Dmy) => (year, second, first),
                Some(Order::Mdy) => (year, first, second),
                None => bail!(
                    "{} may have its day or its month first: pass --date-order dmy or mdy",
                    quoted(text)
                ),
            }
        };
        let date = || Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok();
        Ok(date().with_context(unknown)?.to_datetime(time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_instant_in_many_spellings() {
        for text in [
            "1773502200",
            "1773502200000",
            "1773502200.0",
            "2026-03-14T15:30:00Z",
            "2026-03-14 16:30:00 +0100",
            "2026-03-14 15:30:00",
            "202603141530",
            "20260314153000",
            "2026/03/14 15:30",
            "14.03.2026 15:30:00",
            "3/14/26 3:30 PM",
            "Mar\u{a0}14,\u{a0}2026 3:30\u{202f}PM",
            "Mar 14, 2026 3:30:00 PM",
            "Sat, 14 Mar 2026 15:30:00 +0000",
            "Sat Mar 14 2026 21:00:00 GMT+0530 (India Standard Time)",
            "11:30:00 EDT 2026-03-14",
            "2026-03-14 08:30:00 PDT",
            "Sat Mar 14 16:30:00 CET 2026",
            "Saturday, March 14, 2026 at 3:30 PM",
        ] {
            assert_eq!(Dates::default().read(text).unwrap(), Time::from_secs(1773502200), "{text}");
        }
    }

    #[test]
    fn a_date_that_names_its_zone_keeps_it() {
        let mut dates = Dates { timezone: TimeZone::fixed(jiff::tz::offset(-6)), date_order: None };
        assert_eq!(
            dates.read("2026-03-14 15:30:00 UTC").unwrap(),
            dates.read("2026-03-14 09:30:00").unwrap()
        );
    }

    #[test]
    fn an_ambiguous_date_asks_for_its_order() {
        let error = Dates::default().read("01/02/2026 10:00").unwrap_err();
        assert!(error.to_string().contains("--date-order"));
    }
}
