//! The values that are written the same way in the file and in flags.

use crate::text::dates::Dates;
use crate::text::time_of;
use anyhow::{Context, Error, Result, ensure};
use ipnet::IpNet;
use serde::Deserialize;
use serde::de::{self, Deserializer, IntoDeserializer};
use spit_common::time::Time;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

/// Lets a key that takes a list take one value too.
pub fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let values = match toml::Value::deserialize(deserializer)? {
        toml::Value::Array(many) => many,
        one => vec![one],
    };
    let each = values.into_iter().map(|value| T::deserialize(value.into_deserializer()));
    each.map(|read| read.map_err(|error| de::Error::custom(error.message()))).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        crate::model::pattern::network(text).map(Self)
    }
}

impl TryFrom<String> for Network {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Length(pub Duration);

pub fn length(text: &str) -> Result<Duration> {
    const CENTURY: Duration = Duration::from_hours(100 * 365 * 24);
    ensure!(
        !text.split(|character: char| !character.is_alphabetic()).any(|unit: &str| unit == "M"),
        "M may be minutes or months: write m or months"
    );
    let length = humantime::parse_duration(text)
        .ok()
        .context("not a length of time such as 2h, 30m or 7d")?;
    ensure!(
        (Duration::from_secs(1)..CENTURY).contains(&length),
        "a length of time is from 1s to 99 years"
    );
    Ok(length)
}

/// A time ago, or a date.
pub fn since(text: &str) -> Result<Time> {
    let ago = length(text).map(|length| time_of(jiff::Timestamp::now()) - length);
    ago.or_else(|_| Dates::default().read(text))
        .ok()
        .context("not a time ago such as 2h, or a date such as 2026-03-01T12:00:00Z")
}

impl TryFrom<String> for Length {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        length(&text).map(Self)
    }
}

/// An address and port. A port alone is on loopback.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let local = |_| text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        text.parse()
            .or_else(local)
            .map(Self)
            .ok()
            .context("not a port, or an address and port such as 127.0.0.1:9160")
    }
}

impl TryFrom<toml::Value> for Listen {
    type Error = Error;

    fn try_from(value: toml::Value) -> Result<Self> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

/// Written as `10000-20000`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct PortRange(pub u16, pub u16);

impl TryFrom<String> for PortRange {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let port = |word: &str| word.trim().parse::<u16>().ok();
        let ends =
            text.split_once(['-', ':']).and_then(|(first, last)| port(first).zip(port(last)));
        let ends = ends.filter(|(first, last)| (1024..=*last).contains(first));
        ends.map(|(first, last)| Self(first, last))
            .context("not a range of ports from 1024 on, such as 10000-20000")
    }
}
