//! Reads a typed caller with the scanner that reads From, so that the two cannot disagree.

use crate::text::{escape, quoted};
use anyhow::{Context, Result, anyhow, bail, ensure};
use bytemuck::Zeroable;
use spit_common::identity::Name;
use spit_common::key::Secret;
use spit_common::number::DialPlan;
use spit_common::sip::{Party, Span, Text};
use std::borrow::Cow;

const WINDOW: usize = 2048;
/// Leaves room in the window for every byte to be escaped.
const LONGEST: usize = 512;

pub fn random_secret() -> Result<Secret> {
    let mut secret: Secret = Secret::zeroed();
    getrandom::fill(bytemuck::bytes_of_mut(&mut secret))
        .map_err(|error| anyhow!("cannot get random bytes: {error}"))?;
    Ok(secret)
}

/// An identity as it is shown and stored. [`Reader::party`] reads it back.
pub fn canonical(name: &Name) -> String {
    if name.identity.is_named() {
        escape(name.text(), |character: char| matches!(character, '%' | '<' | '>'))
    } else {
        name.identity.to_string()
    }
}

fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.()/ ".contains(&byte))
        && text.bytes().any(|byte| byte.is_ascii_digit())
}

/// Undoes what spreadsheets, word processors and web pages do to a number.
pub fn tidy(text: &str) -> Result<Cow<'_, str>> {
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+') {
        return Ok(text.into());
    }
    let text = text.trim();
    let text = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
    if let Some((mantissa, exponent)) = text.split_once(['E', 'e'])
        && (exponent.starts_with('+') || mantissa.contains(['.', ',']))
        && is_number(&mantissa.replace(',', "."))
        && is_number(exponent)
    {
        bail!(
            "{} is in scientific notation: a spreadsheet has lost its digits. Format the column as \
             text and enter the numbers again",
            quoted(text)
        );
    }
    let plain = |character: char| match character {
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - 0xfee0),
        '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}'
        | '\u{2066}'..='\u{2069}'
        | '\u{feff}' => None,
        // A spreadsheet's thousands separator.
        ',' if text.rsplit(',').next().is_some_and(|group| group.len() == 3) => None,
        _ if character.is_whitespace() => Some(' '),
        _ => Some(character),
    };
    let typed: String = text.trim_start_matches('\'').chars().filter_map(plain).collect();
    let typed = typed.trim();
    if !is_number(typed.trim_end_matches('*')) || is_like_address(typed) {
        return Ok(text.into());
    }
    let whole = typed.strip_suffix(".0").or_else(|| typed.strip_suffix(".00"));
    let typed = whole.filter(|number| !number.contains('.')).unwrap_or(typed);
    // The zero of "+44 (0)20" is dialled only at home.
    let abroad = typed.starts_with('+') || typed.starts_with("00");
    let typed = if abroad { typed.replacen("(0)", "", 1) } else { typed.to_owned() };
    Ok(typed.replace(['-', '.', '(', ')', '/', ' '], "").into())
}

/// An IPv4 address, or shorthand for some such as `185.53.88.*`, which must not pass for a number.
fn is_like_address(text: &str) -> bool {
    let start = text.split(['/', '-', '*']).next().unwrap_or(text).trim_end_matches(['.', ' ']);
    let parts = start.split('.');
    let is_octets = parts.clone().all(|part| {
        part.len() <= 3 && !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit())
    });
    let is_shorthand = start != text
        && parts.clone().count() > 1
        && parts.clone().all(|part| part.parse::<u8>().is_ok());
    is_octets && (parts.count() == 4 || is_shorthand)
}

pub struct Reader {
    pub secret: Secret,
    pub plan: &'static DialPlan,
    text: Box<Text<WINDOW>>,
    uri: Vec<u8>,
    party: Party,
}

impl Reader {
    pub fn new(secret: Secret, plan: &'static DialPlan) -> Self {
        Self { secret, plan, text: bytemuck::zeroed_box(), uri: Vec::new(), party: Party::zeroed() }
    }

    /// Whether `text` is written as in a From header.
    pub fn is_uri(text: &str) -> bool {
        let begins = |scheme: &&str| {
            text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
        };
        text.contains('<') || ["sip:", "sips:", "tel:"].iter().any(begins)
    }

    /// Whether `text` is a number with `;ext=`.
    pub fn is_desk(text: &str) -> bool {
        text.split_once(";ext=").is_some_and(|(number, desk)| is_number(number) && is_number(desk))
    }

    /// Reads a number, `user@host`, a bare name, or anything that From may hold.
    pub fn party(&mut self, typed: &str) -> Result<&Party> {
        ensure!(typed.len() <= LONGEST, "{} is longer than {LONGEST} bytes", quoted(typed));
        let text = tidy(typed)?;
        let encoded =
            |user: &str| escape(user.as_bytes(), |character: char| " @:;\"".contains(character));
        self.uri.clear();
        if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+') {
            self.uri.extend_from_slice(b"tel:");
            self.uri.extend_from_slice(text.as_bytes());
        } else if Self::is_desk(&text) {
            self.uri.extend(format!("<tel:{}>", text.replace(' ', "")).bytes());
        } else if Self::is_uri(&text) {
            self.uri.extend_from_slice(text.as_bytes());
        } else if let Some((user, host)) = text.rsplit_once('@') {
            // The scanner decodes no escape in a host, but `canonical` writes them there too.
            self.uri.extend(
                format!(
                    "sip:{}@",
                    if Self::is_desk(user) { user.to_owned() } else { encoded(user) }
                )
                .bytes(),
            );
            self.uri.extend(percent_encoding::percent_decode_str(host));
        } else {
            self.uri.extend(format!("tel:{}", encoded(&text)).bytes());
        }
        self.text.set(&self.uri);
        let mut value = Span::new(0, self.uri.len());
        let read = self.text.addressee(&self.secret, self.plan, &mut value, &mut self.party);
        read.ok().with_context(|| format!("{} is not a number or a SIP address", quoted(typed)))?;
        Ok(&self.party)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::naming::Region;

    fn read(region: &str, text: &str) -> String {
        let plan = crate::model::naming::dial_plan(region.parse::<Region>().ok());
        canonical(&Reader::new(random_secret().unwrap(), plan).party(text).unwrap().name)
    }

    #[test]
    fn a_number_is_one_identity_however_it_is_typed() {
        for text in [
            "+1 (312) 555-0199",
            "312.555.0199",
            "13,125,550,199",
            "1\u{2011}312\u{a0}555\u{2013}0199",
            "011 1 312 555 0199",
            "'+13125550199",
            "=\"13125550199\"",
            "13125550199.0",
            "\u{202a}+13125550199\u{202c}",
            "\"Bob\" <sip:%2B13125550199;npdi@example.com>;tag=1",
        ] {
            assert_eq!(read("US", text), "+13125550199", "{text}");
        }
        assert_eq!(read("GB", "+44 (0)20 7946 0000"), "+442079460000");
        assert_eq!(read("GB", "020 7946 0000"), "+442079460000");
        assert_eq!(read("DE", "030/1234567"), "+49301234567");
        assert_eq!(read("IT", "06 1234 5678"), "+390612345678");
    }

    #[test]
    fn a_canonical_name_reads_back_as_itself() {
        for uri in [
            "sip:a%20b%3Bc%40d%1B%25%3C@EXAMPLE.com:5060;x",
            "sip:bob@[2001:DB8::1]:5060",
            "sip:bob@[fe80::1%eth0]",
            "sip:bob@a\u{202e}.example",
            &format!("sip:bob@{}", "™".repeat(40)),
        ] {
            let name = read("", uri);
            assert_eq!(read("", &name), name);
        }
    }

    #[test]
    fn scientific_notation_is_refused() {
        for text in ["1.31256E+10", "1,31256E+10", "4.4e11"] {
            assert!(tidy(text).unwrap_err().to_string().contains("scientific notation"));
        }
    }
}
