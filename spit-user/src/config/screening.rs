//! The tables `[screening]`, `[call-me-back]` and `[verdicts]`.

use super::values::{Length, Listen, Network, PortRange, one_or_many};
use super::{Config, Strangers};
use crate::model::naming::{Reader, canonical, random_secret};
use crate::model::pattern::Pattern;
use crate::text::quoted;
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use spit_common::treatment::Treatment;
use spit_screen::call_me_back::keys::{Keyring, Role};
use spit_screen::call_me_back::{LONGEST_RING, Policy, Site};
use spit_screen::sip::Uri;
use spit_screen::validate::{Fallback, Fallbacks};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Screening {
    pub only_during_alarm: bool,
    pub remember: Length,
    pub max_held: usize,
    pub greylist_delay: Length,
    pub greylist_window: Length,
    pub unsupported: Fallback,
    pub unsigned: Fallback,
    pub patience: Length,
    #[serde(deserialize_with = "one_or_many")]
    pub dns: Vec<NameServer>,
    pub listen: Option<SocketAddr>,
    pub public_address: Option<IpAddr>,
    #[serde(deserialize_with = "one_or_many")]
    pub probe_also: Vec<Network>,
    pub per_source: u32,
    pub per_target: u32,
    pub overall: u32,
}

/// An address, with port 53 unless it has another.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct NameServer(SocketAddr);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct CallMeBack {
    pub key: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub only: Vec<String>,
    pub ring: Length,
    pub voicemail: Option<Uri>,
    pub server: Option<SocketAddr>,
    pub offers_per_caller: u32,
    pub offers_per_callee: u32,
    pub fail_closed: bool,
    pub media_ports: Option<PortRange>,
    pub policy: Policy,
    pub callees: BTreeMap<String, Policy>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Verdicts {
    pub http: Option<Listen>,
    pub sip: Option<Listen>,
    #[serde(deserialize_with = "one_or_many")]
    pub senders: Vec<Network>,
}

impl TryFrom<String> for NameServer {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bare = |_| text.parse::<IpAddr>().map(|ip| (ip, 53).into());
        text.parse().or_else(bare).map(Self).map_err(|_| "not the address of a name server")
    }
}

impl Default for Screening {
    fn default() -> Self {
        Self {
            only_during_alarm: false,
            remember: Length(Duration::from_hours(7 * 24)),
            max_held: 1024,
            greylist_delay: Length(Duration::from_secs(3)),
            greylist_window: Length(Duration::from_mins(10)),
            unsupported: Fallback::Reject,
            unsigned: Fallback::Pass,
            patience: Length(Duration::from_secs(2)),
            dns: Vec::new(),
            listen: None,
            public_address: None,
            probe_also: Vec::new(),
            per_source: 5,
            per_target: 50,
            overall: 200,
        }
    }
}

impl Default for CallMeBack {
    fn default() -> Self {
        Self {
            key: None,
            only: Vec::new(),
            ring: Length(Duration::from_secs(30)),
            voicemail: None,
            server: None,
            offers_per_caller: 6,
            offers_per_callee: 12,
            fail_closed: false,
            media_ports: None,
            policy: Policy::default(),
            callees: BTreeMap::new(),
        }
    }
}

impl Verdicts {
    pub const fn is_on(&self) -> bool {
        self.http.is_some() || self.sip.is_some()
    }
}

impl Default for Verdicts {
    fn default() -> Self {
        let loopback = ["127.0.0.0/8", "::1"].into_iter().filter_map(|range| range.parse().ok());
        Self { http: None, sip: None, senders: loopback.collect() }
    }
}

impl Screening {
    pub const fn fallbacks(&self) -> Fallbacks {
        Fallbacks { unsupported: self.unsupported, unsigned: self.unsigned }
    }

    /// How long after a greylisted attempt a second one is admitted.
    pub const fn second_attempt(&self) -> Range<Duration> {
        self.greylist_delay.0..self.greylist_window.0
    }

    pub fn name_servers(&self) -> Vec<SocketAddr> {
        self.dns.iter().map(|server| server.0).collect()
    }
}

/// A callee as the gateway knows it: a public number, or else a user part.
pub fn callee_name(typed: &str, reader: &mut Reader) -> Result<String> {
    let has_host: bool = typed.contains('@') || Reader::is_uri(typed);
    let name: String = canonical(
        &reader
            .party(&if has_host {
                typed.to_owned()
            } else {
                format!("{}@h", crate::model::naming::tidy(typed)?)
            })?
            .name,
    );
    match name.rsplit_once('@') {
        Some((user, _)) if !user.is_empty() => Ok(user.to_owned()),
        None if name.ends_with(|last: char| last.is_ascii_digit()) => Ok(name),
        _ => bail!("{} is not a callee's number or user name", quoted(typed)),
    }
}

/// A caller as a policy names it. A number that is given with a domain holds at that domain alone.
pub fn caller_name(typed: &str, reader: &mut Reader) -> Result<String> {
    match (
        Pattern::parse(typed, reader)?,
        Uri::parse(&format!("sip:{}", typed.trim().trim_start_matches("sip:"))),
    ) {
        (Pattern::Range(range), _) => bail!("{range} is an address, and a policy names callers"),
        (Pattern::Number(number), Some(uri)) if !uri.user.is_empty() => {
            Ok(format!("{number}@{}", uri.host))
        }
        (pattern, _) => Ok(pattern.to_string()),
    }
}

fn canonical_policy(policy: &Policy, reader: &mut Reader) -> Result<Policy> {
    let mut names = |typed: &[String]| {
        typed.iter().map(|entry| caller_name(entry, reader)).collect::<Result<Vec<String>>>()
    };
    Ok(Policy { allow: names(&policy.allow)?, deny: names(&policy.deny)?, ..policy.clone() })
}

impl Config {
    pub fn site(&self) -> Result<Site> {
        let (own, mut reader) = (&self.call_me_back, Reader::new(random_secret()?, self.plan()));
        let mut callees: BTreeMap<String, Policy> = BTreeMap::new();
        for (typed, policy) in &own.callees {
            let mut read = || {
                anyhow::Ok((
                    callee_name(typed, &mut reader)?,
                    canonical_policy(policy, &mut reader)?,
                ))
            };
            let (name, policy) = read().with_context(|| format!("call-me-back.callees.{typed}"))?;
            ensure!(
                callees.insert(name.clone(), policy).is_none(),
                "call-me-back.callees has {name} twice"
            );
        }
        Ok(Site {
            policy: canonical_policy(&own.policy, &mut reader).context("call-me-back.policy")?,
            only: own
                .only
                .iter()
                .map(|callee| callee_name(callee, &mut reader))
                .collect::<Result<_>>()
                .context("call-me-back.only")?,
            callees,
            voicemail: own.voicemail.clone(),
            server: own.server,
            sip_port: self.port[0],
            ring: own.ring.0,
            offers_per_caller: own.offers_per_caller,
            offers_per_callee: own.offers_per_callee,
            fails_open: !own.fail_closed,
        })
    }

    pub fn fails_closed(&self) -> bool {
        self.strangers_may_get(Treatment::CALL_ME_BACK)
            && self.call_me_back.fail_closed
            && !self.observe
    }

    pub(super) fn check_screening(&self) -> Result<()> {
        let (screening, call_me_back) = (&self.screening, &self.call_me_back);
        ensure!(
            screening.greylist_delay.0 < screening.greylist_window.0,
            "screening.greylist-delay must be shorter than greylist-window"
        );
        ensure!(
            screening.patience.0 <= Duration::from_secs(10),
            "screening.patience must be at most 10s"
        );
        ensure!(
            !screening.only_during_alarm
                || self.strangers == Strangers::Pass
                || self.detection().runs(spit_detect::Signal::ENTROPY),
            "screening.only-during-alarm needs the entropy test, which is disabled"
        );
        for (key, count) in [
            ("screening.max-held", screening.max_held as u64),
            ("screening.per-source", screening.per_source.into()),
            ("screening.per-target", screening.per_target.into()),
            ("screening.overall", screening.overall.into()),
            ("call-me-back.offers-per-caller", call_me_back.offers_per_caller.into()),
            ("call-me-back.offers-per-callee", call_me_back.offers_per_callee.into()),
        ] {
            ensure!((1..=1_000_000).contains(&count), "{key} must be from 1 to 1000000");
        }
        ensure!(
            call_me_back.ring.0 <= LONGEST_RING,
            "call-me-back.ring must be at most {}s",
            LONGEST_RING.as_secs()
        );
        ensure!(call_me_back.policy.uri.is_none(), "call-me-back.policy.uri is only for a callee");
        ensure!(
            !self.verdicts.senders.is_empty(),
            "verdicts.senders is empty: name the addresses that may ask"
        );
        if let Some(key) =
            call_me_back.key.as_ref().filter(|_| self.strangers_may_get(Treatment::CALL_ME_BACK))
        {
            Keyring::read(key, Role::Gateway).context("call-me-back.key")?;
        }
        self.site().map(drop)
    }
}
