//! Address books as vCard or as a Fritz!Box writes them, and the JSON of list services.

use super::{contact, draft};
use crate::model::lists::{Draft, List};
use anyhow::{Result, ensure};
use serde::Deserialize;

/// RFC 6350, and the versions before it.
pub fn vcard(text: &str, _: List) -> Result<Vec<Draft>> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        match (line.strip_prefix([' ', '\t']), lines.last_mut()) {
            (Some(rest), Some((_, folded))) => folded.push_str(rest),
            _ => lines.push((number, line.to_owned())),
        }
    }
    let (mut drafts, mut card, mut name) = (Vec::new(), Vec::new(), String::new());
    for (number, line) in &lines {
        let mut is_quoted = false;
        let ends_name = |mark: char| {
            is_quoted ^= mark == '"';
            mark == ':' && !is_quoted
        };
        let Some((property, value)) =
            line.find(ends_name).map(|at| (&line[..at], line[at + 1..].trim()))
        else {
            continue;
        };
        let property =
            property.split(';').next().unwrap_or_default().rsplit('.').next().unwrap_or_default();
        match property.trim().to_ascii_uppercase().as_str() {
            "FN" => name = value.replace("\\,", ",").replace("\\;", ";"),
            "TEL" if !value.is_empty() => card.push((*number, value.replace('\\', ""))),
            "END" => {
                drafts.extend(card.drain(..).map(|(line, number)| contact(line, &number, &name)));
                name.clear();
            }
            _ => {}
        }
    }
    ensure!(card.is_empty(), "its last card has no END, so the file is cut short");
    Ok(drafts)
}

pub fn fritz_box(text: &str, _: List) -> Result<Vec<Draft>> {
    let document = roxmltree::Document::parse(text.trim_start())?;
    ensure!(
        document.root_element().tag_name().name().starts_with("phonebook"),
        "it is XML, but not a Fritz!Box phone book"
    );
    let (mut drafts, mut line, mut counted) = (Vec::new(), 1, 0);
    for entry in document.descendants().filter(|node| node.has_tag_name("contact")) {
        let name = entry
            .descendants()
            .find(|node| node.has_tag_name("realName"))
            .and_then(|node| node.text());
        for number in entry.descendants().filter(|node| node.has_tag_name("number")) {
            let start = number.range().start;
            line += document.input_text()[std::mem::replace(&mut counted, start)..start]
                .matches('\n')
                .count();
            let number = number.text().filter(|text| !text.trim().is_empty());
            drafts.extend(number.map(|number| contact(line, number, name.unwrap_or_default())));
        }
    }
    Ok(drafts)
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "it is JSON, but not a list of APIBAN, PhoneBlock or Spamhaus")]
enum Reply {
    Apiban {
        ipaddress: Vec<String>,
    },
    PhoneBlock {
        numbers: Vec<Rated>,
    },
    Drop {
        cidr: String,
        sblid: String,
    },
    DropMetadata {
        #[expect(dead_code, reason = "it is known by this")]
        records: u64,
    },
}

#[derive(Deserialize)]
struct Rated {
    phone: String,
    rating: Option<String>,
    votes: Option<i64>,
}

/// One value, or one on each line.
pub fn json(text: &str, _: List) -> Result<Vec<Draft>> {
    let mut drafts = Vec::new();
    for reply in serde_json::Deserializer::from_str(text).into_iter() {
        match reply? {
            Reply::Apiban { ipaddress } => {
                drafts.extend(
                    ipaddress
                        .iter()
                        .filter(|address| *address != "no new bans")
                        .map(|address| draft(0, address, "")),
                );
            }
            Reply::PhoneBlock { numbers } => {
                let is_spam = |number: &&Rated| {
                    number.votes.is_none_or(|votes| votes > 0)
                        && number.rating.as_deref() != Some("A_LEGITIMATE")
                };
                let entry = |number: &Rated| {
                    draft(0, &number.phone, number.rating.as_deref().unwrap_or_default())
                };
                drafts.extend(
                    numbers
                        .iter()
                        .filter(is_spam)
                        .map(|number| Draft { is_optional: true, ..entry(number) }),
                );
            }
            Reply::Drop { cidr, sblid } => drafts.push(draft(0, &cidr, &sblid)),
            Reply::DropMetadata { .. } => {}
        }
    }
    Ok(drafts)
}
