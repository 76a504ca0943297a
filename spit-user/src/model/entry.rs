//! A list entry as people and other programs write it: with wildcards, as a range, or as it is stored.
//! It means what it says, or is refused.

use super::naming::{Reader, tidy};
use super::pattern::Pattern;
use crate::model::scope::Parts;
use crate::text::quoted;
use anyhow::{Context, Result, bail, ensure};
use hashbrown::HashMap;
use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};
use phonenumber::metadata::DATABASE;
use spit_common::identity::Identity;
use spit_common::number::NumberLengths;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

/// An entry that stands for more patterns is refused.
const MAX_PATTERNS: usize = 1000;

/// Whether a number that is too short or too long for its country is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lengths {
    Checked,
    Any,
}

/// How many digits a number can have, its country code included.
fn possible_lengths(number: &str) -> Option<RangeInclusive<usize>> {
    static BY_CODE: LazyLock<HashMap<String, RangeInclusive<usize>>> = LazyLock::new(|| {
        let mut all: HashMap<String, RangeInclusive<usize>> = HashMap::new();
        for region in DATABASE.iter() {
            let (kinds, code) = (region.descriptors(), region.country_code().to_string());
            let kinds = [
                kinds.fixed_line(),
                kinds.mobile(),
                kinds.toll_free(),
                kinds.premium_rate(),
                kinds.shared_cost(),
                kinds.voip(),
                kinds.personal_number(),
            ];
            for length in kinds.into_iter().flatten().flat_map(|kind| kind.possible_length()) {
                let length = code.len() + usize::from(*length);
                let known = all.entry_ref(&code).or_insert(length..=length);
                *known = length.min(*known.start())..=length.max(*known.end());
            }
        }
        all
    });
    // North America has one length, and is spared the moment that it takes to load the others.
    if number.starts_with('1') {
        return Some(11..=11);
    }
    (1..=3).find_map(|digits| BY_CODE.get(number.get(..digits)?).cloned())
}

pub fn number_lengths() -> NumberLengths {
    NumberLengths {
        shortest: std::array::from_fn(|start| match possible_lengths(&format!("{start:03x}")) {
            // A service's number may be a little shorter than any line's.
            Some(lengths) => *lengths.start() as u8 - 1,
            // Satellite networks and international services belong to no region.
            None if matches!(start, 0x800 | 0x808 | 0x870 | 0x878 | 0x881..=0x888 | 0x979) => 0,
            None => u8::MAX,
        }),
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn check_length(typed: &str, number: Identity, reader: &Reader) -> Result<()> {
    let shown = number.to_string();
    let (digits, lengths) = (number.digits(), shown.strip_prefix('+').and_then(possible_lengths));
    // A national number that is too long has not been given its country code.
    let home = reader.plan.country_code;
    let longest =
        possible_lengths(&format!("{:x}", home.nibbles)).map(|all| all.end() - home.count as usize);
    let is_overlong: bool =
        !shown.starts_with('+') && longest.is_some_and(|longest| digits > longest);
    ensure!(
        !is_overlong,
        "{} is too long for a number of its region: check its digits, or begin it with + if it is foreign",
        quoted(typed)
    );
    let is_short = match &lengths {
        Some(lengths) => digits < *lengths.start(),
        None => !shown.starts_with('+') && (reader.plan.country_code.count != 0 || digits < 8),
    };
    ensure!(
        !is_short,
        "{} is too short for a whole number: write {}* for a prefix, add its area code, or give --force",
        quoted(typed),
        tidy(typed)?
    );
    // Spammers forge overlong numbers too, so one that is written in one piece is taken as it is.
    // One in several pieces is not taken for another country's just because it is too long for ours.
    let is_guessed_foreign = home.count != 0
        && shown.strip_prefix('+') == Some(&tidy(typed)?)
        && number.without_last(digits as u64 - home.count)
            != Identity::international(home.nibbles, home.count as usize);
    ensure!(
        is_digits(typed.trim().trim_start_matches('+'))
            || !is_guessed_foreign && lengths.is_none_or(|lengths| digits <= *lengths.end()),
        "{} is too long for one number: write one on each line, a range as FIRST..LAST, a foreign number with +, and a reason after a comma",
        quoted(typed)
    );
    Ok(())
}

/// The numbers that begin with `start` and go on for `rest` more digits, or any number of them.
fn block(start: &str, rest: Option<usize>, reader: &mut Reader) -> Result<Pattern> {
    let Some(rest) = rest else {
        return Pattern::parse(&format!("{start}*"), reader);
    };
    // Whole numbers are read by their length too, which a prefix cannot be.
    let mut whole =
        |filler: &str| match Pattern::parse(&format!("{start}{}", filler.repeat(rest)), reader) {
            Ok(Pattern::Number(number))
                if number.to_string().starts_with('+') && number.digits() > rest =>
            {
                Some(number.without_last(rest as u64))
            }
            _ => None,
        };
    match (whole("2"), whole("9")) {
        (Some(number), _) if rest == 0 => Ok(Pattern::Number(number)),
        (Some(low), Some(high)) if low == high && low.digits() <= 12 => Ok(Pattern::Prefix(low)),
        _ if rest == 0 => Pattern::parse(start, reader),
        _ => block(start, None, reader),
    }
}

/// The same, but a block whose prefix would be too long for one is given number by number.
fn blocks(start: &str, rest: usize, reader: &mut Reader) -> Result<Vec<Pattern>> {
    match block(start, Some(rest), reader) {
        Err(_) if (1..=2).contains(&rest) && start.len() > 8 => {
            let each: Result<Vec<_>> =
                (0..10).map(|digit| blocks(&format!("{start}{digit}"), rest - 1, reader)).collect();
            Ok(each?.concat())
        }
        one => Ok(vec![one?]),
    }
}

/// `+33162######`, `0163XXXXXX`, `33270.*`, and Asterisk's `_0[89]00X.`.
fn wildcards(typed: &str, reader: &mut Reader) -> Option<Result<Vec<Pattern>>> {
    let text: String = typed.trim().chars().filter(|mark| !" ()/".contains(*mark)).collect();
    let (text, is_asterisks) = text.strip_prefix('_').map_or((&*text, false), |rest| (rest, true));
    let ends: &[&str] = if is_asterisks { &[".", "!"] } else { &[".*", "%"] };
    let open =
        ends.iter().find_map(|end| text.strip_suffix(end)).filter(|start| !start.contains('.'));
    let (body, mut places) = (open.unwrap_or(text), Vec::<String>::new());
    let mut marks = body.strip_prefix('+').unwrap_or(body).chars();
    while let Some(mark) = marks.next() {
        places.push(match mark.to_ascii_uppercase() {
            '0'..='9' => mark.to_string(),
            'X' | '#' | '?' => "0123456789".to_owned(),
            'Z' if is_asterisks => "123456789".to_owned(),
            'N' if is_asterisks => "23456789".to_owned(),
            '[' => {
                let class: Vec<u8> =
                    marks.by_ref().take_while(|mark| *mark != ']').map(|mark| mark as u8).collect();
                class.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-').then_some(())?;
                let spans = |digit: u8| {
                    class
                        .windows(3)
                        .any(|span| span[1] == b'-' && (span[0]..=span[2]).contains(&digit))
                };
                (b'0'..=b'9')
                    .filter(|digit| class.contains(digit) || spans(*digit))
                    .map(char::from)
                    .collect()
            }
            '-' => continue,
            _ => return None,
        });
    }
    let is_pattern = open.is_some() || is_asterisks || places.iter().any(|digits| digits.len() > 1);
    // `#31#…` is a feature code, and `x22` an extension after a whole number.
    let is_code =
        !is_asterisks && open.is_none() && places.last().is_some_and(|digits| digits.len() == 1);
    // One mark on its own, after a number, is a remark.
    let is_remark = matches!(typed.trim().rsplit_once(char::is_whitespace), Some((_, mark)) if mark.len() == 1)
        && places.iter().filter(|digits| digits.len() > 1).count() + usize::from(open.is_some())
            == 1;
    (is_pattern && !is_remark && !is_code && !places.is_empty()).then(|| {
        let rest = places.iter().rev().take_while(|digits| digits.len() == 10).count();
        let mut starts = vec![if body.starts_with('+') { "+" } else { "" }.to_owned()];
        for digits in &places[..places.len() - rest] {
            ensure!(
                starts.len() * digits.len() <= MAX_PATTERNS,
                "{} stands for over {MAX_PATTERNS} prefixes",
                quoted(typed)
            );
            starts = starts
                .iter()
                .flat_map(|start| digits.chars().map(move |digit| format!("{start}{digit}")))
                .collect();
        }
        let each = |start: &String| {
            if open.is_some() {
                Ok(vec![block(start, None, reader)?])
            } else {
                blocks(start, rest, reader)
            }
        };
        let all = starts.iter().map(each).collect::<Result<Vec<_>>>()?.concat();
        ensure!(!all.is_empty(), "{} stands for no number", quoted(typed));
        Ok(all)
    })
}

/// `089 123456-0..99`, and `3125550100 - 3125550149`.
fn number_range(typed: &str, reader: &mut Reader) -> Option<Result<Vec<Pattern>>> {
    let plain = |text: &str| {
        Some(tidy(text).ok()?.into_owned()).filter(|text| is_digits(text.trim_start_matches('+')))
    };
    let spelt_out =
        ["...", "..", "…", " to ", " bis "].iter().find_map(|mark| typed.split_once(mark));
    let dashes =
        typed.match_indices(['-', '–']).map(|(at, dash)| (&typed[..at], &typed[at + dash.len()..]));
    let is_two_numbers = |(from, to): &(&str, &str)| {
        plain(from)
            .zip(plain(to))
            .is_some_and(|(from, to)| from.len() == to.len() && from.len() >= 8)
    };
    let (from, to) = spelt_out.or_else(|| dashes.into_iter().find(is_two_numbers))?;
    let (mut first, last) = (plain(from)?, plain(to)?);
    Some((|| {
        // The switchboard's 0 and then every extension, as German numbers are written.
        let extension = from
            .trim_end()
            .rsplit([' ', '-', '/'])
            .next()
            .filter(|end| end.len() < last.len() && end.len() < first.len());
        if let Some(end) = extension.filter(|_| last.len() < first.len()) {
            ensure!(
                end == "0" && last.bytes().all(|digit| digit == b'9'),
                "the ends of {} differ in length: write each in full",
                quoted(typed)
            );
            first.pop();
            return Ok(vec![block(&first, None, reader)?]);
        }
        let shared = first
            .len()
            .checked_sub(last.len())
            .with_context(|| format!("the ends of {} differ in length", quoted(typed)))?;
        let last = format!("{}{last}", &first[..shared]);
        let (plus, width) =
            (if first.starts_with('+') { "+" } else { "" }, first.trim_start_matches('+').len());
        let [mut low, high] = [&first, &last].map(|end| end.parse::<u64>().unwrap_or(u64::MAX));
        ensure!(
            low <= high && width <= 17,
            "{} does not run from one number up to another",
            quoted(typed)
        );
        let mut all = Vec::new();
        while low <= high {
            let fits = |rest: &u32| {
                low.is_multiple_of(10_u64.pow(*rest)) && low + 10_u64.pow(*rest) - 1 <= high
            };
            let rest = (1..width as u32).take_while(fits).last().unwrap_or(0);
            let text = format!("{plus}{low:0width$}");
            all.extend(blocks(&text[..text.len() - rest as usize], rest as usize, reader)?);
            low += 10_u64.pow(rest);
        }
        Ok(all)
    })())
}

/// `192.0.2.1-192.0.2.50`.
fn address_range(typed: &str) -> Option<Vec<Pattern>> {
    let (from, to) = typed.split_once('-')?;
    let ranges: IpSubnets = match (from.trim().parse().ok()?, to.trim().parse().ok()?) {
        (IpAddr::V4(from), IpAddr::V4(to)) if from <= to => Ipv4Subnets::new(from, to, 0).into(),
        (IpAddr::V6(from), IpAddr::V6(to)) if from <= to => Ipv6Subnets::new(from, to, 0).into(),
        _ => return None,
    };
    Some(ranges.map(|range: IpNet| Pattern::Range(range)).collect())
}

/// The patterns that an entry stands for. There is at least one.
pub fn read(typed: &str, reader: &mut Reader, lengths: Lengths) -> Result<Vec<Pattern>> {
    let parts = Parts::of(typed);
    let patterns =
        expand(parts.entry, reader, lengths)?.into_iter().map(|it| parts.narrow(it, reader));
    let patterns: Vec<Pattern> = patterns.collect::<Result<_>>()?;
    // A pattern is stored as text, which must mean the same at the next start.
    for pattern in &patterns {
        let stored: String = pattern.to_string();
        if stored == typed || Pattern::parse(&stored, reader).is_ok_and(|again| again == *pattern) {
            continue;
        }
        let typed = quoted(typed);
        match pattern {
            Pattern::Name(..) => bail!(
                "{typed} is too long or too odd for a SIP address: list the caller's domain or IP address"
            ),
            _ => bail!(
                "{typed} stands for {stored}, which is in no country's numbering: check its first digits"
            ),
        }
    }
    Ok(patterns)
}

fn expand(typed: &str, reader: &mut Reader, lengths: Lengths) -> Result<Vec<Pattern>> {
    let is_plain =
        is_digits(typed.trim_start_matches('+')) || typed.len() > 100 || Pattern::is_signer(typed);
    let several = || {
        address_range(typed)
            .map(Ok)
            .or_else(|| number_range(typed, reader))
            .or_else(|| wildcards(typed, reader))
    };
    if let Some(patterns) = (!is_plain).then(several).flatten() {
        return patterns;
    }
    let pattern = Pattern::parse(typed, reader)?;
    if let (Pattern::Number(number), Lengths::Checked) = (&pattern, lengths)
        && !typed.contains([':', '@'])
    {
        check_length(typed, *number, reader)?;
    }
    Ok(vec![pattern])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::naming::{dial_plan, random_secret};

    fn shown(region: &str, typed: &str) -> Result<String> {
        let mut reader = Reader::new(random_secret()?, dial_plan(region.parse().ok()));
        Ok(read(typed, &mut reader, Lengths::Checked)?
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(" "))
    }

    #[test]
    fn wildcards_and_ranges_become_prefixes() {
        for (region, typed, expected) in [
            ("FR", "+33162######", "+33162*"),
            ("FR", "01 63 XX XX XX", "+33163*"),
            ("FR", "33270.*", "+33270*"),
            ("FR", "_0377X.", "+33377*"),
            ("DE", "_0[89]00.", "+49800* +49900*"),
            ("DE", "089 123456-0..99", "+4989123456*"),
            ("US", "900*", "+1900*"),
            ("US", "312-555-01XX", "+131255501*"),
            ("US", "312.555.0199", "+13125550199"),
            ("US", "312-555-0109 - 312-555-0120", "+13125550109 +1312555011* +13125550120"),
            (
                "US",
                "+13125550100..49",
                "+1312555010* +1312555011* +1312555012* +1312555013* +1312555014*",
            ),
            ("IT", "02*", "+3902*"),
            ("", "192.0.2.1-192.0.2.3", "192.0.2.1 192.0.2.2/31"),
        ] {
            assert_eq!(shown(region, typed).unwrap(), expected, "{typed}");
        }
    }

    #[test]
    fn what_might_be_misread_is_refused_with_the_cure() {
        for (region, typed, cure) in [
            ("DE", "00*", "list each country"),
            ("US", "011*", "list each country"),
            ("US", "3125550199 2024", "after a comma"),
            ("", "3125550199 2024", "after a comma"),
            ("US", "312-555-0100-99", "FIRST..LAST"),
            ("FR", "0189623", "0189623*"),
            ("", "0189623", "0189623*"),
            ("FR", "+33189623", "+33189623*"),
            ("DE", "089 123456-5..20", "in full"),
            ("US", "3125550199..3125550100", "up to another"),
            ("IT", "392*", "country"),
            ("CH", "044555010012", "too long"),
            ("DE", "+49302312510 #", "+49302312510"),
            ("DE", "+49302312510 ?", "+49302312510"),
            ("", "00#2#5#XXXXX", "first digits"),
            ("", "+3606012345678", "first digits"),
            ("", &format!("bob@{}.example", "a".repeat(111)), "domain or IP address"),
            ("", &format!("sip:{}@{}", "%".repeat(128), "%".repeat(112)), "domain or IP address"),
        ] {
            let refusal = shown(region, typed).unwrap_err().to_string();
            assert!(refusal.contains(cure), "{typed}: {refusal}");
        }
    }
}
