//! The flags that stand for keys of the config, and outrank them.

use super::values::Listen;
use super::{
    Config, Customer, DEFAULT_FILE, LogFormat, Reaction, RedisUrl, Strangers, SuspectAction,
};
use crate::model::naming::Region;
use crate::model::trunks::Trunk;
use anyhow::{Context, Result};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::de::DeserializeOwned;
use spit_detect::{Detectors, Sensitivity, Signal};
use std::path::{Path, PathBuf};

/// Reads a flag's value as the config reads the key's.
fn one_of<T>(names: impl Into<PossibleValuesParser>) -> impl TypedValueParser<Value = T>
where
    T: DeserializeOwned + Clone + Send + Sync + 'static,
{
    names.into().try_map(|name| toml::Value::String(name).try_into::<T>())
}

fn replace<T: Clone>(key: &mut T, flag: &Option<T>) {
    if let Some(value) = flag {
        key.clone_from(value);
    }
}

fn replace_all<T: Clone>(key: &mut Vec<T>, flags: &[T]) {
    if !flags.is_empty() {
        *key = flags.to_vec();
    }
}

#[derive(Clone, Debug, Default, Args)]
pub struct ConfigFile {
    /// The TOML config [default: /etc/spit/spit.toml, if it exists]
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

impl ConfigFile {
    pub fn path(&self) -> Option<&Path> {
        self.config.as_deref().or(Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()))
    }

    pub fn read(&self) -> Result<Config> {
        self.path().map_or_else(|| Ok(Config::default()), Config::read)
    }
}

#[derive(Clone, Debug, Default, Args)]
pub struct DetectionFlags {
    #[command(flatten)]
    pub file: ConfigFile,
    /// The country whose national numbers are read, such as US or DE
    #[arg(long, value_name = "CC")]
    pub region: Option<Region>,
    /// A trusted peer that carries many callers: a range, a DNS name, or NAME= and several of those
    /// with commas between (repeatable)
    #[arg(long, value_name = "[NAME=]HOST")]
    pub trunk: Vec<Trunk>,
    /// A customer: NAME= and its ranges with commas between, or its name in call records (repeatable)
    #[arg(long, value_name = "NAME=HOST")]
    pub customer: Vec<Customer>,
    /// A number or SIP URI of voicemail (repeatable)
    #[arg(long, value_name = "URI")]
    pub voicemail: Vec<String>,
    /// The corrected tests, or those of the papers as published
    #[arg(long, value_parser = one_of::<Detectors>(["default", "paper"]))]
    pub detectors: Option<Detectors>,
    /// Trades the speed of a block for safety [default: normal]
    #[arg(long, value_parser = one_of::<Sensitivity>(["cautious", "normal", "strict"]))]
    pub sensitivity: Option<Sensitivity>,
    /// Switch a test off (repeatable)
    #[arg(long, value_name = "TEST", value_parser = one_of::<Signal>(Signal::ALL.iter().map(|signal| signal.name).collect::<Vec<_>>()))]
    pub disable: Vec<Signal>,
    /// A baseline from `spit train`
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,
    /// What a suspect call gets [default: pass]
    #[arg(long)]
    pub suspects: Option<SuspectAction>,
    /// Complaints, which make callers suspect: one number a line, or the FTC's or FCC's CSV (repeatable)
    #[arg(long, value_name = "FILE")]
    pub complaints: Vec<PathBuf>,
}

impl DetectionFlags {
    pub fn config(&self) -> Result<Config> {
        let mut config = self.file.read()?;
        config.region = self.region.or(config.region);
        replace_all(&mut config.trunk, &self.trunk);
        replace_all(&mut config.customer, &self.customer);
        replace_all(&mut config.voicemail, &self.voicemail);
        replace(&mut config.detectors, &self.detectors);
        replace(&mut config.sensitivity, &self.sensitivity);
        replace_all(&mut config.disable, &self.disable);
        replace(&mut config.suspects, &self.suspects);
        replace_all(&mut config.complaints, &self.complaints);
        config.baseline = self.baseline.clone().or(config.baseline);
        Ok(config)
    }
}

#[derive(Clone, Debug, Default, Args)]
pub struct RunFlags {
    /// An interface to attach to (repeatable)
    #[arg(long, short, value_name = "IFACE")]
    pub interface: Vec<String>,
    /// A SIP or H.225 port (repeatable) [default: 5060 and 5080]
    #[arg(long, value_name = "N")]
    pub port: Vec<u16>,
    /// Decide and report, but stop nothing; also learns a baseline
    #[arg(long)]
    pub observe: bool,
    /// What a blocked INVITE gets [default: drop, and reject on a trunk]
    #[arg(long)]
    pub action: Option<Reaction>,
    /// The status of a rejection: 603, 607 or 608 [default: 603]
    #[arg(long, value_name = "CODE")]
    pub reject_code: Option<u16>,
    /// Where a wrongly blocked caller can appeal
    #[arg(long, value_name = "URL")]
    pub redress_url: Option<String>,
    /// The voicemail URI for --action divert
    #[arg(long, value_name = "URI")]
    pub divert_to: Option<String>,
    /// What a caller with no history gets
    #[arg(long)]
    pub strangers: Option<Strangers>,
    #[command(flatten)]
    pub detection: DetectionFlags,
    /// Where lists and evidence are kept [default: /var/lib/spit]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Where links and maps are pinned [default: /sys/fs/bpf/spit]
    #[arg(long, value_name = "DIR")]
    pub pin_dir: Option<PathBuf>,
    /// Go on enforcing after a clean stop, as for an upgrade
    #[arg(long)]
    pub stay_attached: bool,
    /// Serve the web page and /metrics; a port alone is on loopback
    #[arg(long, value_name = "[ADDRESS:]PORT")]
    pub http: Option<Listen>,
    /// Share evidence, blocks and lists with other gateways (repeatable, for a cluster's nodes)
    #[arg(long, value_name = "URL", env = "SPIT_REDIS", hide_env_values = true)]
    pub redis: Vec<String>,
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    #[arg(skip)]
    pub socket: Option<PathBuf>,
}

impl RunFlags {
    pub fn config(&self) -> Result<Config> {
        let mut config = self.detection.config()?;
        replace_all(&mut config.interface, &self.interface);
        replace_all(&mut config.port, &self.port);
        config.observe |= self.observe;
        config.action = self.action.or(config.action);
        replace(&mut config.reject_code, &self.reject_code);
        config.redress_url = self.redress_url.clone().or(config.redress_url);
        config.divert_to = self.divert_to.clone().or(config.divert_to);
        replace(&mut config.strangers, &self.strangers);
        replace(&mut config.state_dir, &self.state_dir);
        replace(&mut config.pin_dir, &self.pin_dir);
        replace(&mut config.socket, &self.socket);
        config.stay_attached |= self.stay_attached;
        config.http = self.http.or(config.http);
        replace(&mut config.log_format, &self.log_format);
        let redis =
            self.redis.iter().filter(|url| !url.is_empty()).cloned().map(RedisUrl::try_from);
        replace_all(
            &mut config.redis,
            &redis.collect::<Result<Vec<RedisUrl>>>().context("--redis")?,
        );
        config.check()?;
        Ok(config)
    }
}
