//! What narrows a list entry to one callee or to one source. It is written after the entry as its flags
//! are: `+13125550199 --to +12025550100 --from north`.

use super::naming::Reader;
use super::pattern::{Pattern, network};
use super::trunks::number_of;
use crate::text::quoted;
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind, Secret};
use std::fmt;

const TO: &str = " --to ";
const FROM: &str = " --from ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Callee {
    pub identity: Identity,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Range(IpNet),
    /// A trunk or a customer.
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope {
    pub to: Option<Callee>,
    pub from: Option<Source>,
}

/// An entry's text in its three parts.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub entry: &'a str,
    pub to: Option<&'a str>,
    pub from: Option<&'a str>,
}

impl<'a> Parts<'a> {
    pub fn of(text: &'a str) -> Self {
        let split = |text: &'a str, flag: &str| {
            text.split_once(flag).map_or((text, None), |(rest, value)| (rest, Some(value.trim())))
        };
        let (rest, from) = split(text, FROM);
        let (entry, to) = split(rest, TO);
        Self { entry, to, from }
    }

    pub const fn is_scoped(self) -> bool {
        self.to.is_some() || self.from.is_some()
    }

    /// Narrows what the entry itself has been read as.
    pub fn narrow(self, pattern: Pattern, reader: &mut Reader) -> Result<Pattern> {
        if !self.is_scoped() {
            return Ok(pattern);
        }
        ensure!(
            pattern.is_one_caller() || matches!(pattern, Pattern::Prefix(_)),
            "--to and --from are for a number, a prefix or a SIP address, and {pattern} is none"
        );
        let to = self.to.map(|typed| Callee::parse(typed, reader).context("--to")).transpose()?;
        let from = self.from.map(|typed| Source::parse(typed).context("--from")).transpose()?;
        Ok(Pattern::Scoped(Box::new((pattern, Scope { to, from }))))
    }
}

impl fmt::Display for Parts<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.entry)?;
        let flags = [(TO, self.to), (FROM, self.from)].into_iter();
        flags
            .filter_map(|(flag, value)| Some((flag, value?)))
            .try_for_each(|(flag, value)| write!(formatter, "{flag}{value}"))
    }
}

impl Callee {
    pub fn parse(typed: &str, reader: &mut Reader) -> Result<Self> {
        match Pattern::parse(typed, reader)? {
            Pattern::Number(identity) => Ok(Self { identity, text: identity.to_string() }),
            Pattern::Name(identity, text) => Ok(Self { identity, text }),
            _ => bail!("{} is not one callee's number or SIP address", quoted(typed)),
        }
    }
}

impl Source {
    fn parse(typed: &str) -> Result<Self> {
        if typed.contains([':', '/'])
            || typed.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        {
            network(typed).map(Self::Range)
        } else {
            Ok(Self::Named(typed.to_owned()))
        }
    }
}

impl Scope {
    pub fn key_kind(&self, entry: Key, secret: &Secret) -> KeyKind {
        let source: Key = match &self.from {
            None => Key::default(),
            Some(Source::Range(range)) => Pattern::Range(*range).key(secret),
            Some(Source::Named(name)) => {
                secret.key(KeyKind::Source(Address::UNKNOWN.source(number_of(name))))
            }
        };
        KeyKind::Scoped {
            entry,
            callee: self.to.as_ref().map_or(Identity::NONE, |to| to.identity),
            source,
        }
    }

    /// The range that it holds from, if any.
    pub const fn range(&self) -> Option<Pattern> {
        if let Some(Source::Range(range)) = self.from { Some(Pattern::Range(range)) } else { None }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from: Option<String> = self.from.as_ref().map(|source| match source {
            Source::Range(range) => Pattern::Range(*range).to_string(),
            Source::Named(name) => name.clone(),
        });
        Parts { entry: "", to: self.to.as_ref().map(|to| to.text.as_str()), from: from.as_deref() }
            .fmt(formatter)
    }
}
