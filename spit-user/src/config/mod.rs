//! The configuration: a TOML file, the flags that override it, and what follows from both.

mod answers;
mod customers;
pub mod edit;
mod feeds;
mod flags;
mod policies;
mod redis;
mod screening;
mod sizes;
mod stir_shaken;
mod treatments;
mod values;
mod web;

pub use answers::{reply, templates};
pub use customers::{Customer, Expectation, OnAlert};
pub use feeds::{Feed, FeedKind};
pub use flags::{ConfigFile, DetectionFlags, RunFlags};
pub use policies::NamedPolicy;
pub use redis::{RedisTls, RedisUrl};
pub use screening::{CallMeBack, Screening, Verdicts, callee_name, caller_name};
pub use sizes::Sizes;
pub use stir_shaken::StirShaken;
pub use treatments::{EmergencyWindow, ListedAddresses, Reaction, Strangers, SuspectAction};
pub use values::{Length, Listen, Network, length, since};
pub use web::{Topic, Web, Webhook, is_on_loopback};

use crate::model::naming::Region;
use crate::model::suspicion::NamedGround;
use crate::model::trunks::{Resolved, Trunk, Trunks, number_of};
use anyhow::{Context, Result, anyhow, bail, ensure};
use ipnet::IpNet;
use serde::Deserialize;
use spit_common::number::DialPlan;
use spit_detect::{Detectors, Policy, Sensitivity, Signal};
use std::collections::BTreeSet;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use values::one_or_many;

pub const DEFAULT_FILE: &str = "/etc/spit/spit.toml";
pub const DEFAULT_SOCKET: &str = "/run/spit/spit.sock";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// `packaging/spit.toml` describes each key.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    #[serde(deserialize_with = "one_or_many")]
    pub interface: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub port: Vec<u16>,
    pub region: Option<Region>,
    #[serde(deserialize_with = "one_or_many")]
    pub trunk: Vec<Trunk>,
    pub customer: Vec<Customer>,
    #[serde(deserialize_with = "one_or_many")]
    pub own_servers: Vec<String>,
    pub restrict_for: Length,
    /// Whoever looks up the trunks' DNS names puts the answers here.
    #[serde(skip)]
    pub resolved: Resolved,
    #[serde(deserialize_with = "one_or_many")]
    pub emergency: Vec<String>,
    pub emergency_window: EmergencyWindow,
    pub listed_addresses: ListedAddresses,
    #[serde(deserialize_with = "one_or_many")]
    pub voicemail: Vec<String>,

    pub observe: bool,
    pub action: Option<Reaction>,
    pub trunk_action: Option<Reaction>,
    pub reject_code: u16,
    pub redress_url: Option<String>,
    pub divert_to: Option<String>,
    pub answers_per_second: u32,
    #[serde(deserialize_with = "one_or_many")]
    pub answer_only: Vec<Network>,
    pub strangers: Strangers,
    pub screening: Screening,
    pub call_me_back: CallMeBack,
    pub verdicts: Verdicts,

    pub suspects: SuspectAction,
    pub withheld: SuspectAction,
    pub foreign: SuspectAction,
    pub policy: Vec<NamedPolicy>,
    pub office: bool,
    #[serde(deserialize_with = "one_or_many")]
    pub not_suspect: Vec<NamedGround>,
    #[serde(deserialize_with = "one_or_many")]
    pub complaints: Vec<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub trap: Vec<String>,
    #[serde(deserialize_with = "one_or_many")]
    pub own_numbers: Vec<String>,
    pub feed: Vec<Feed>,
    pub stir_shaken: StirShaken,

    pub detectors: Detectors,
    pub sensitivity: Sensitivity,
    #[serde(deserialize_with = "one_or_many")]
    pub disable: Vec<Signal>,
    pub limit_floods: bool,
    pub first_block: Length,
    pub longest_block: Length,
    pub baseline: Option<PathBuf>,

    pub state_dir: PathBuf,
    pub pin_dir: PathBuf,
    pub socket: PathBuf,
    pub group: Option<String>,
    pub stay_attached: bool,
    pub log_format: LogFormat,
    pub call_history: bool,
    pub keep_calls: Length,
    pub history_megabytes: u32,
    pub http: Option<values::Listen>,
    pub web: Web,
    pub webhook: Vec<Webhook>,
    pub hep: Option<Hep>,
    #[serde(deserialize_with = "one_or_many")]
    pub redis: Vec<RedisUrl>,
    pub redis_tls: RedisTls,
    pub tables: Sizes,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Hep {
    pub listen: SocketAddr,
    pub key: Option<String>,
    /// With none, a listener on loopback takes whatever can reach it.
    #[serde(default, deserialize_with = "one_or_many")]
    pub senders: Vec<Network>,
    #[serde(default = "Hep::default_rate")]
    pub messages_per_second: u32,
}

impl Hep {
    const fn default_rate() -> u32 {
        20_000
    }
}

impl Default for Config {
    fn default() -> Self {
        let policy = Policy::default();
        Self {
            interface: Vec::new(),
            port: vec![5060, 5080],
            region: None,
            trunk: Vec::new(),
            customer: Vec::new(),
            own_servers: Vec::new(),
            restrict_for: Length(Duration::from_hours(1)),
            resolved: Resolved::new(),
            emergency: Vec::new(),
            emergency_window: EmergencyWindow::Site,
            listed_addresses: ListedAddresses::NewCalls,
            voicemail: Vec::new(),
            observe: false,
            action: None,
            trunk_action: None,
            reject_code: 603,
            redress_url: None,
            divert_to: None,
            answers_per_second: 10_000,
            answer_only: Vec::new(),
            strangers: Strangers::Pass,
            screening: Screening::default(),
            call_me_back: CallMeBack::default(),
            verdicts: Verdicts::default(),
            suspects: SuspectAction::Pass,
            withheld: SuspectAction::Pass,
            foreign: SuspectAction::Pass,
            policy: Vec::new(),
            office: false,
            not_suspect: Vec::new(),
            complaints: Vec::new(),
            trap: Vec::new(),
            own_numbers: Vec::new(),
            feed: Vec::new(),
            stir_shaken: StirShaken::default(),
            detectors: policy.detectors,
            sensitivity: policy.sensitivity,
            disable: Vec::new(),
            limit_floods: true,
            first_block: Length(policy.first_block),
            longest_block: Length(policy.longest_block),
            baseline: None,
            state_dir: "/var/lib/spit".into(),
            pin_dir: "/sys/fs/bpf/spit".into(),
            socket: DEFAULT_SOCKET.into(),
            group: None,
            stay_attached: false,
            log_format: LogFormat::Text,
            call_history: true,
            keep_calls: Length(Duration::from_hours(7 * 24)),
            history_megabytes: 4096,
            http: None,
            web: Web::default(),
            webhook: Vec::new(),
            hep: None,
            redis: Vec::new(),
            redis_tls: RedisTls::default(),
            tables: Sizes::default(),
        }
    }
}

/// Names the line and its key, and never quotes the line, which may hold a password.
fn complaint(text: &[u8], error: &toml::de::Error) -> anyhow::Error {
    let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or(text);
    let index = before.iter().filter(|byte| **byte == b'\n').count();
    let text = String::from_utf8_lossy(text);
    let is_key = |word: &&str| {
        word.chars().all(|character| character.is_alphanumeric() || "-_.".contains(character))
    };
    let key = text.lines().nth(index).and_then(|line| Some(line.split_once('=')?.0.trim()));
    let key: String = key.filter(is_key).map(|key| format!(", {key}")).unwrap_or_default();
    anyhow!("line {}{key}: {}", index + 1, crate::text::printable(error.message().trim()))
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let input =
                crate::text::input::Input::new("it", std::fs::File::open(path)?)?.decoded()?;
            let mut bytes: Vec<u8> = Vec::new();
            input.bytes.take(1 << 22).read_to_end(&mut bytes)?;
            // A comment may be in any code page.
            let is_misread = |line: &[u8]| {
                let valid = line.utf8_chunks().next().filter(|chunk| !chunk.invalid().is_empty());
                valid.is_some_and(|chunk| !chunk.valid().contains('#'))
            };
            if let Some(at) = bytes.split(|byte| *byte == b'\n').position(is_misread) {
                bail!("line {} is not UTF-8: save the file as UTF-8", at + 1);
            }
            let text = String::from_utf8_lossy(&bytes);
            let config: Self =
                toml::from_str(&text).map_err(|error| complaint(text.as_bytes(), &error))?;
            ensure!(
                !format!("{config:?}").contains(char::REPLACEMENT_CHARACTER),
                "a value is not UTF-8: save the file as UTF-8"
            );
            Ok(config)
        };
        read().with_context(|| format!("bad config {}", path.display()))
    }

    /// Finds the faults that no single value shows.
    pub fn check(&self) -> Result<()> {
        ensure!(
            !self.port.is_empty() && !self.port.contains(&0),
            "port: give at least one, from 1 to 65535"
        );
        ensure!(
            self.answers_per_second > 0,
            "answers-per-second must be above zero: use action = \"drop\" for none"
        );
        ensure!(
            self.first_block.0 <= self.longest_block.0,
            "first-block is longer than longest-block"
        );
        ensure!(
            self.history_megabytes > 0,
            "history-megabytes must be above zero: use call-history = false for none"
        );
        self.tables.check()?;
        if let Some(hep) = &self.hep {
            ensure!(
                !hep.senders.is_empty() || hep.listen.ip().is_loopback(),
                "hep.senders is needed unless hep.listen is on loopback: name the addresses that may send"
            );
            ensure!(hep.messages_per_second > 0, "hep.messages-per-second must be above zero");
        }
        feeds::check(&self.feed)?;
        web::check(&self.web, &self.webhook)?;
        self.stir_shaken.check()?;
        answers::templates(self)?;
        self.check_policies()?;
        self.check_screening()
    }

    /// What is allowed, and is most likely a mistake.
    pub fn warnings(&self) -> Vec<String> {
        let is_wide =
            |range: &IpNet| range.prefix_len() < if range.addr().is_ipv4() { 8 } else { 16 };
        let ranges =
            self.trunk.iter().flat_map(|trunk| &trunk.ranges).filter(|range| is_wide(range));
        let wide = ranges.map(|range| {
            format!("the trunk {range} takes in much of the internet: anyone there is believed about who is calling, and no address is ever blocked")
        });
        let is_open = |hep: &Hep| {
            hep.key.as_deref().is_none_or(str::is_empty) && !hep.listen.ip().is_loopback()
        };
        let others = [
            (
                self.webhook.iter().any(Webhook::is_unencrypted),
                "a webhook's url begins with http://, so anyone on the way can read callers' numbers",
            ),
            (
                self.reject_code == 603
                    && self.redress_url.as_ref().is_some_and(|url| url.starts_with("http://")),
                "redress-url begins with http://, and the URL in a 603+ should begin with https://",
            ),
            (
                self.hep.as_ref().is_some_and(is_open),
                "hep has no key, so keep it on a network where nobody can forge the address of a sender",
            ),
            (
                self.challenges() && !self.verdicts.is_on(),
                "nobody is challenged, since the PBX has nowhere to ask: set verdicts.http",
            ),
        ];
        wide.chain(
            others.into_iter().filter(|(holds, _)| *holds).map(|(_, words)| words.to_owned()),
        )
        .chain(self.policy_warnings().unwrap_or_default())
        .collect()
    }

    /// Takes from the `running` config the keys that change only at a restart, and names those that
    /// differed.
    pub fn keep_startup_keys(&mut self, running: &Self) -> Vec<String> {
        let mut differing: Vec<String> = Vec::new();
        macro_rules! keep {
            ($($key:ident),*) => {$(
                if std::mem::replace(&mut self.$key, Clone::clone(&running.$key)) != running.$key {
                    differing.push(stringify!($key).replace('_', "-"));
                }
            )*};
        }
        keep!(
            state_dir, pin_dir, socket, group, log_format, http, web, hep, verdicts, tables, redis,
            redis_tls
        );
        differing
    }

    /// With each file of `complaints` as a feed.
    pub fn feeds(&self) -> Vec<Feed> {
        self.complaints
            .iter()
            .map(|path| Feed::of_complaints(path))
            .chain(self.feed.iter().cloned())
            .collect()
    }

    /// Where the daemon keeps what it learns while observing.
    pub fn learned_baseline(&self) -> PathBuf {
        self.state_dir.join("baseline.json")
    }

    pub fn plan(&self) -> &'static DialPlan {
        crate::model::naming::dial_plan(self.region)
    }

    pub fn detection(&self) -> Policy {
        Policy {
            detectors: self.detectors,
            sensitivity: self.sensitivity,
            disabled: self.disable.clone(),
            first_block: self.first_block.0,
            longest_block: self.longest_block.0,
            max_callers: self.tables.callers as usize,
            notifiers: self
                .customer
                .iter()
                .filter(|it| it.sends_notifications())
                .map(|it| number_of(&it.name))
                .collect(),
        }
    }

    /// The trunks, the customers and the own servers.
    fn sources(&self) -> Result<Vec<Trunk>> {
        let servers = (!self.own_servers.is_empty())
            .then(|| Trunk::of_own_servers(&self.own_servers).context("own-servers"));
        self.trunk
            .iter()
            .cloned()
            .map(Ok)
            .chain(self.customer.iter().map(Customer::source))
            .chain(servers)
            .collect()
    }

    pub fn trunks(&self) -> Result<Trunks> {
        Trunks::new(&self.sources()?, &self.resolved).context("trunk")
    }

    /// The DNS names among the trunks.
    pub fn trunk_domains(&self) -> BTreeSet<String> {
        self.sources().into_iter().flatten().flat_map(|trunk| trunk.domains).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(text: &str) -> String {
        let config = toml::from_str::<Config>(text).map_err(anyhow::Error::from);
        format!("{:#}", config.and_then(|it| it.check()).unwrap_err())
    }

    #[test]
    fn each_fault_is_named() {
        for (text, cause) in [
            ("prot = 5060", "unknown field `prot`"),
            ("port = 70000", "line 1"),
            ("port = []", "at least one"),
            ("region = \"XX\"", "country code"),
            ("trunk = [\"192.0.2.0/40\"]", "192.0.2.0/40"),
            ("action = \"divert\"", "divert-to"),
            ("reject-code = 404", "603, 607 or 608"),
            ("redress-url = \"https://x.example/\\r\\nVia: x\"", "redress-url"),
            ("[screening]\ndns = \"dns.example\"", "name server"),
            ("[screening]\ngreylist-delay = \"1h\"", "greylist-window"),
            ("[call-me-back]\nmedia-ports = \"20000-10000\"", "range of ports"),
            ("[call-me-back.policy]\nquiet-hours = \"22:00 - 07:00\"", "time zone"),
            ("[call-me-back.callees.bob]\nallow = [\"192.0.2.1\"]", "callees.bob"),
            ("first-block = \"soon\"", "such as 2h"),
            ("suspects = 'divert'", "divert-to"),
            ("not-suspect = 'x'", "number-block"),
            ("[[feed]]\nname = 'a'\nkind = 'block'\nurl = 'http://localhost.example/'", "https://"),
            ("[[feed]]\nname = '../a'\nkind = 'block'\nurl = '/a'", "a feed's name"),
            ("first-block = \"30M\"", "minutes or months"),
            ("[[webhook]]\nurl = 'hooks.example'", "webhook 1: url"),
            ("[[webhook]]\nurl = 'https://a.example'\nkinds = ['blocks']", "or `summary`"),
            ("[web]\nkey = '/a'", "both certificate and key"),
            ("[hep]\nlisten = \"192.0.2.1:9060\"", "hep.senders"),
        ] {
            assert!(fault(text).contains(cause), "{text}: {}", fault(text));
        }
    }

    #[test]
    fn the_packaged_file_is_the_defaults_and_its_examples_are_valid() {
        let text = include_str!("../../../packaging/spit.toml");
        assert_eq!(toml::from_str::<Config>(text).unwrap(), Config::default());
        let examples: String = text
            .lines()
            .filter(|it| !it.starts_with("# "))
            .map(|it| it.trim_start_matches('#').to_owned() + "\n")
            .collect();
        // These name files.
        let (baseline, redis_tls) = Default::default();
        let config = Config { baseline, redis_tls, ..toml::from_str(&examples).unwrap() };
        config.check().unwrap();
        assert!(config.hep.is_some());
    }
}
