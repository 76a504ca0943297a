//! The tables `[[customer]]`.

use super::values::one_or_many;
use crate::model::trunks::Trunk;
use anyhow::{Context, Error, Result, ensure};
use serde::Deserialize;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Expectation {
    #[default]
    Conversations,
    Notifications,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnAlert {
    #[default]
    Report,
    Slow,
    Suspend,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Customer {
    pub name: String,
    #[serde(deserialize_with = "one_or_many")]
    pub hosts: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub accounts: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub numbers: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub barred: Vec<String>,
    pub calls_per_second: Option<f64>,
    pub calls_at_once: Option<u32>,
    pub expect: Expectation,
    pub on_alert: OnAlert,
}

impl Customer {
    pub fn sends_notifications(&self) -> bool {
        self.expect == Expectation::Notifications
    }

    /// As a source of calls. One with neither hosts nor accounts is known only by its name in call records.
    pub fn source(&self) -> Result<Trunk> {
        let check = || {
            ensure!(
                self.calls_per_second.is_none_or(|rate| (0.001..=1e6).contains(&rate)),
                "calls-per-second must be from 0.001 to 1000000: leave it out for no limit"
            );
            ensure!(
                self.calls_at_once != Some(0),
                "calls-at-once must be above zero: leave it out for no limit"
            );
            Trunk::of_customer(&self.name, &self.hosts, &self.accounts, !self.numbers.is_empty())
        };
        ensure!(!self.name.is_empty(), "a customer needs a name");
        check().with_context(|| format!("the customer {}", crate::text::quoted(&self.name)))
    }
}

impl FromStr for Customer {
    type Err = Error;

    /// `NAME=HOST,HOST`, or a name alone.
    fn from_str(text: &str) -> Result<Self> {
        let (name, hosts) =
            text.split_once('=').map_or((text, None), |(name, hosts)| (name, Some(hosts)));
        ensure!(
            hosts.is_some() || crate::model::pattern::network(name).is_err(),
            "give the customer a name, as in acme={name}"
        );
        let hosts = hosts.into_iter().flat_map(|all| all.split(',')).map(str::to_owned).collect();
        let customer = Self { name: name.trim().to_owned(), hosts, ..Self::default() };
        customer.source().map(|_| customer)
    }
}
