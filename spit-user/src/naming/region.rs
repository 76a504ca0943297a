//! A country's dialling rules, from libphonenumber's metadata.

use anyhow::{Context, Error, Result};
use phonenumber::metadata::{DATABASE, Metadata};
use serde::Deserialize;
use spit_common::number::{DialPlan, Digits, Lengths};
use std::str::FromStr;

/// Where a national prefix is the rule, a longer number without one is international.
const LONGEST_BARE: u16 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Region(pub DialPlan);

impl FromStr for Region {
    type Err = Error;

    fn from_str(code: &str) -> Result<Self> {
        let metadata: &Metadata = DATABASE
            .by_id(code.trim().to_ascii_uppercase().as_str())
            .context("not a region: give a two-letter ISO country code, such as US, GB or DE")?;
        let digits = |text: &str| {
            text.bytes().all(|byte: u8| byte.is_ascii_digit()).then(|| Digits::of(text))
        };
        let international: Option<Digits> = (metadata.international_prefix())
            .and_then(|pattern| digits(pattern.as_str()))
            .or_else(|| digits(metadata.preferred_international_prefix()?));
        let national: Option<Digits> = metadata.national_prefix().and_then(digits);
        let kinds = metadata.descriptors();
        let possible = [
            kinds.fixed_line(),
            kinds.mobile(),
            kinds.toll_free(),
            kinds.premium_rate(),
            kinds.voip(),
        ]
        .into_iter()
        .flatten()
        .flat_map(|kind| kind.possible_length().iter().copied());
        let lengths = |longest: u16| {
            let kept = possible.clone().filter(|length: &u16| *length <= longest);
            Lengths(kept.fold(0, |set: u64, length: u16| set | 1 << length))
        };
        Ok(Self(DialPlan {
            country_code: Digits::of(&metadata.country_code().to_string()),
            international_prefix: international.unwrap_or_default(),
            national_prefix: national.unwrap_or_default(),
            lengths: lengths(Digits::MAX as u16),
            bare_lengths: lengths(LONGEST_BARE),
        }))
    }
}

impl TryFrom<String> for Region {
    type Error = Error;

    fn try_from(code: String) -> Result<Self> {
        code.parse()
    }
}
