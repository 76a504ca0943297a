//! Parts an entry from the words after it, in a list that has no header.

use crate::text::quoted;
use anyhow::{Result, ensure};
use std::net::IpAddr;

/// These stand between an entry and its reason.
const MARKS: [char; 9] = ['-', '–', '—', ':', '#', ';', '|', '=', '?'];

fn digits(text: &str) -> usize {
    text.bytes().filter(u8::is_ascii_digit).count()
}

/// Whether a word could be a part of a number, a pattern or a range.
fn is_numeric(word: &str) -> bool {
    word.chars().all(|mark| mark.is_ascii_digit() || "+-–./()*#?Xx…%".contains(mark))
}

/// Each word, with where it begins.
fn words(text: &str) -> impl Iterator<Item = (usize, &str)> {
    text.split_whitespace().map(move |word| (word.as_ptr() as usize - text.as_ptr() as usize, word))
}

/// Where the words after a number begin.
fn after_number(line: &str) -> Result<Option<usize>> {
    let is_joining =
        |word: &str| ["to", "bis", "ext", "ext."].contains(&word.to_ascii_lowercase().as_str());
    let goes_on = |at: usize, word: &str| {
        is_joining(word)
            && line[at + word.len()..]
                .trim_start()
                .starts_with(|mark: char| mark.is_ascii_digit() || mark == '+')
    };
    let Some((at, word)) = words(line).find(|(at, word)| !is_numeric(word) && !goes_on(*at, word))
    else {
        return Ok(None);
    };
    // `3125550101: Upsell`, and `3125550101#Upsell`.
    let glued = word
        .find([':', '#'])
        .filter(|end| *end > 0 && is_numeric(&word[..*end]) && !word.contains('@'));
    let end: usize = at
        + glued
            .filter(|end| {
                !word[end + 1..].starts_with(|mark: char| {
                    mark.is_ascii_hexdigit() && word.matches(':').count() > 1
                })
            })
            .unwrap_or(0);
    let entry: &str = line[..end].trim_end();
    if digits(entry) < 3 || line[end..].starts_with('<') {
        return Ok(None);
    }
    // `+49302312510 3 calls` and `089 12345 - 0 Zentrale` could each be two numbers.
    let parts: Vec<&str> = entry.split_whitespace().collect();
    let is_doubtful = match parts[..] {
        [.., "-" | "–", last] => (1..7).contains(&digits(last)),
        [.., before, last] => {
            digits(before) >= 7
                && digits(last) > 0
                && last.bytes().all(|byte| byte.is_ascii_digit())
        }
        _ => false,
    };
    ensure!(
        !is_doubtful,
        "it is not clear where the number in {} ends: write its reason after a comma or a #",
        quoted(line)
    );
    Ok(Some(end))
}

/// The entry, and its reason.
pub fn split(line: &str) -> Result<(&str, &str)> {
    // `01 62 ## ## ##` is a pattern.
    let is_comment = |(at, word): &(usize, &str)| {
        *at > 0
            && word.starts_with('#')
            && (line[*at..].trim() == "#"
                || line[*at..].contains(|mark: char| !"# ".contains(mark)))
    };
    let comment: usize = words(line)
        .filter(|(_, word)| *word == "#" || word.contains(|mark: char| mark != '#'))
        .find(is_comment)
        .map_or(line.len(), |(at, _)| at);
    let text: &str = &line[..comment];
    let first: &str = text.split_whitespace().next().unwrap_or_default();
    let is_address = first.parse::<IpAddr>().is_ok() || first.parse::<ipnet::IpNet>().is_ok();
    let end: Option<usize> = match text[first.len()..].trim_start() {
        _ if text.contains(" --") => None,
        rest if is_address => {
            rest.trim_start_matches(['-', ' ']).parse::<IpAddr>().is_err().then_some(first.len())
        }
        rest if first.contains('@')
            || first.contains('.') && !is_numeric(first) && rest.starts_with("- ") =>
        {
            Some(first.len())
        }
        _ => after_number(text)?,
    };
    let (entry, reason) = line.split_at(end.unwrap_or(comment));
    let entry: &str = entry.trim_end();
    let last_mark = entry
        .rsplit_once(char::is_whitespace)
        .filter(|(_, last)| last.chars().count() == 1 && last.starts_with(MARKS));
    Ok((
        last_mark.map_or(entry, |(entry, _)| entry.trim_end()),
        reason.trim().trim_start_matches(MARKS).trim(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_ends_where_its_reason_begins() {
        for (line, entry, reason) in [
            ("+49302312510 #", "+49302312510", ""),
            ("+49302312510 ?", "+49302312510", ""),
            ("+49302312510 # 3 calls", "+49302312510", "3 calls"),
            ("+49302312510#Upsell", "+49302312510", "Upsell"),
            ("+1 312 555 0101 - Upsell 24", "+1 312 555 0101", "Upsell 24"),
            ("(312) 555-0101 Xerox (fake)", "(312) 555-0101", "Xerox (fake)"),
            ("3125550101: Upsell", "3125550101", "Upsell"),
            ("01 62 ## ## ##", "01 62 ## ## ##", ""),
            ("01 62 ## ## ## # ARCEP", "01 62 ## ## ##", "ARCEP"),
            ("312-555-01XX dialer", "312-555-01XX", "dialer"),
            ("3125550100 - 3125550149 dialer", "3125550100 - 3125550149", "dialer"),
            ("3125550100 to 3125550149", "3125550100 to 3125550149", ""),
            ("192.0.2.1 - 192.0.2.9", "192.0.2.1 - 192.0.2.9", ""),
            ("2001:db8::1 12 scans", "2001:db8::1", "12 scans"),
            ("2001:db8::1-2001:db8::9", "2001:db8::1-2001:db8::9", ""),
            ("bob@a.example - pest", "bob@a.example", "pest"),
            ("+1900* --to +12025550100", "+1900* --to +12025550100", ""),
        ] {
            assert_eq!(split(line).unwrap(), (entry, reason), "{line}");
        }
        for line in ["+49302312510 3 calls", "089 12345 - 0 Zentrale"] {
            assert!(split(line).is_err(), "{line}");
        }
    }
}
