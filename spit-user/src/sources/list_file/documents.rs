//! Address books as vCard or as a Fritz!Box writes them, and lists in JSON.

use super::{contact, draft, table};
use crate::model::lists::{Draft, List};
use crate::model::scope::Parts;
use crate::text::quoted;
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};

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
#[serde(untagged)]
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
    Other(Value),
}

#[derive(Deserialize)]
pub struct Rated {
    pub phone: String,
    rating: Option<String>,
    votes: Option<i64>,
}

impl Rated {
    /// One that is not has been taken off the list.
    pub fn is_spam(&self) -> bool {
        self.votes.is_none_or(|votes| votes > 0) && self.rating.as_deref() != Some("A_LEGITIMATE")
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

/// An object with a number or an address, such as one of `spit block list --json`.
fn object(fields: &Map<String, Value>, list: List, number: u64) -> Result<Vec<Draft>> {
    let is_off =
        ["enabled", "active"].iter().any(|key| fields.get(*key) == Some(&Value::Bool(false)));
    let other: &[&str] = if list == List::Block {
        &["allow", "white"]
    } else {
        &["block", "black", "deny", "reject"]
    };
    let is_for_other =
        |word: &String| other.iter().any(|start| word.to_lowercase().starts_with(start));
    let marks = ["action", "type", "list"].into_iter().filter_map(|key| fields.get(key).map(plain));
    if let Some(word) = marks.into_iter().find(is_for_other) {
        bail!("it is marked {}, and so is not for the {}", quoted(word), list.name());
    }
    let drafts =
        table::of_object(&fields.keys().collect(), &fields.values().map(plain).collect(), 0)
            .with_context(|| format!("entry {number}"))?;
    let scope = |key: &str| {
        fields.get(key).filter(|_| fields.contains_key("identity")).and_then(Value::as_str)
    };
    let narrow = |draft: Draft| Draft {
        identity: Parts { entry: &draft.identity, to: scope("to"), from: scope("from") }
            .to_string(),
        ..draft
    };
    Ok(drafts
        .into_iter()
        .filter(|draft| !is_off && !table::is_learned(draft))
        .map(narrow)
        .collect())
}

/// An array of entries, an object that holds one such array, or one entry.
fn entries(value: &Value, list: List, drafts: &mut Vec<Draft>) -> Result<()> {
    let arrays: Vec<&Value> =
        value.as_object().into_iter().flat_map(Map::values).filter(|it| it.is_array()).collect();
    let items: &[Value] = match (value, &arrays[..]) {
        (Value::Array(items), _) => items,
        (Value::Object(fields), _)
            if object(fields, list, 1)
                .is_ok_and(|own| own.iter().all(|it| !it.identity.is_empty())) =>
        {
            std::slice::from_ref(value)
        }
        (_, [Value::Array(items)]) => items,
        (_, []) => bail!("it is JSON, but holds no array of entries"),
        _ => {
            bail!("it is JSON with several arrays, which may not all belong on one list: keep one")
        }
    };
    for (number, item) in (1..).zip(items) {
        match item {
            Value::Object(fields) => drafts.extend(object(fields, list, number)?),
            Value::String(_) | Value::Number(_) => drafts.push(draft(0, &plain(item), "")),
            _ => bail!("entry {number} is neither a text nor an object"),
        }
    }
    Ok(())
}

/// One value, or one on each line.
pub fn json(text: &str, list: List) -> Result<Vec<Draft>> {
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
                let entry = |number: &Rated| {
                    draft(0, &number.phone, number.rating.as_deref().unwrap_or_default())
                };
                drafts.extend(
                    numbers
                        .iter()
                        .filter(|number| number.is_spam())
                        .map(|number| Draft { is_optional: true, ..entry(number) }),
                );
            }
            Reply::Drop { cidr, sblid } => drafts.push(draft(0, &cidr, &sblid)),
            Reply::DropMetadata { .. } => {}
            Reply::Other(value) => entries(&value, list, &mut drafts)?,
        }
    }
    Ok(drafts)
}
