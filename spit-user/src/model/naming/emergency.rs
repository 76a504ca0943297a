//! The numbers whose calls always pass, in every way that they are dialled.

use super::{Reader, Region};
use anyhow::Result;
use spit_common::identity::Identity;
use spit_common::number::{Digits, MIN_PUBLIC_DIGITS};

const TABLE: &str = include_str!("emergency-numbers.txt");
/// Travellers and phones' defaults bring these to every region.
const EVERYWHERE: [&str; 4] = ["112", "911", "999", "000"];
/// What a PBX takes for an outside line.
const OUTSIDE_LINES: [&str; 3] = ["", "9", "0"];

/// Each region's code, with its numbers.
fn regions() -> impl Iterator<Item = (&'static str, impl Iterator<Item = &'static str>)> {
    let rows =
        TABLE.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once(' '));
    rows.map(|(code, numbers)| (code, numbers.split(' ').filter(|word| *word != "|")))
}

fn digits_text(digits: Digits) -> String {
    let count = digits.count as usize;
    format!("{:0count$x}", digits.nibbles)[..count].to_owned()
}

/// What a short number is read as behind each prefix. A spelling that is a full public number of
/// its own is left out.
fn spellings(number: &str, reader: &mut Reader, found: &mut Vec<Identity>) -> Result<()> {
    let [country, abroad, at_home] =
        [reader.plan.country_code, reader.plan.international_prefix, reader.plan.national_prefix]
            .map(digits_text);
    let country = if country.is_empty() && number == "911" { "1" } else { &country };
    let in_full = Digits::of(&format!("{country}{number}"));
    let in_full = Identity::international(in_full.nibbles, in_full.count as usize);
    let mut prefixes: Vec<String> =
        ["+", "00", &abroad].map(|prefix| format!("{prefix}{country}")).into();
    for line in OUTSIDE_LINES {
        prefixes.extend(["", country, &at_home].map(|next| format!("{line}{next}")));
    }
    for prefix in prefixes {
        let dialled = reader.party(&format!("{prefix}{number}"))?.dialled;
        if dialled == in_full || dialled.digits() < MIN_PUBLIC_DIGITS as usize {
            found.push(dialled);
        }
    }
    Ok(())
}

/// The built-in numbers of a region, and those in `added`, as [`Party::dialled`] has them.
///
/// Only a region's own numbers take prefixes, since 9000 is an extension where 000 is no emergency.
///
/// [`Party::dialled`]: spit_common::sip::Party::dialled
pub fn numbers(
    region: Option<Region>,
    added: &[String],
    reader: &mut Reader,
) -> Result<Vec<Identity>> {
    let own: Vec<&str> = match region {
        Some(region) => {
            regions().filter(|(code, _)| *code == region.code).flat_map(|region| region.1).collect()
        }
        None => EVERYWHERE[..2].to_vec(),
    };
    let is_short = |text: &&str| {
        text.len() < MIN_PUBLIC_DIGITS as usize && text.bytes().all(|byte| byte.is_ascii_digit())
    };
    let short = added
        .iter()
        .map(String::as_str)
        .filter(|number| is_short(number) && !EVERYWHERE.contains(number));
    let mut found: Vec<Identity> = Vec::new();
    for number in own.into_iter().chain(short) {
        spellings(number, reader, &mut found)?;
    }
    for number in EVERYWHERE.into_iter().chain(added.iter().map(String::as_str)) {
        found.push(reader.party(number)?.dialled);
    }
    found.sort_unstable();
    found.dedup();
    Ok(found)
}

/// North America's 933 only reads out the address that 911 would get, however it is dialled.
pub fn test_numbers(region: Option<Region>, reader: &mut Reader) -> Result<Vec<Identity>> {
    let mut found: Vec<Identity> = Vec::new();
    if region.is_none() || reader.plan.country_code == Digits::of("1") {
        spellings("933", reader, &mut found)?;
    }
    Ok(found)
}

/// For a site whose region is not set: every region's numbers, but for the few that are as long as
/// an ordinary extension.
pub fn numbers_of_all_regions() -> Vec<Identity> {
    let all =
        regions().flat_map(|(_, numbers)| numbers).filter(|number| !matches!(number.len(), 4 | 5));
    let mut all: Vec<Identity> = all
        .map(Digits::of)
        .map(|digits| Identity::as_dialled(digits.nibbles, digits.count as usize))
        .collect();
    all.sort_unstable();
    all.dedup();
    all
}
