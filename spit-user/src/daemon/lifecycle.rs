//! Starts and stops the daemon.

use super::Daemon;
use super::customers::{Accounts, TrafficWatch};
use super::housekeeping::Housekeeping;
use super::interfaces::{self, Interfaces};
use super::operator::Watch;
use super::reload::Reload;
use super::rules::feedback::SiteFeedback;
use super::rules::feeds::Feeds;
use super::rules::lists::Import;
use super::rules::trunk_dns::TrunkDns;
use super::screening::Screening;
use super::signatures::Signatures;
use crate::api::control::server::{ControlHandle, Socket, listen};
use crate::api::http::Keyring;
use crate::api::tls::Tls;
use crate::config::{Config, RunFlags};
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::rules::assignments;
use crate::daemon::rules::lists::Lists;
use crate::daemon::sharing::Sharing;
use crate::daemon::slow_path::{HepListener, SlowPath};
use crate::dataplane::host::HostRules;
use crate::dataplane::kernel::{Kernel, Pins};
use crate::dataplane::rules::Rules;
use crate::model::lists::List;
use crate::model::naming::random_secret;
use crate::model::trunks::{Resolved, account_key};
use crate::state::exemptions::ExemptionFile;
use crate::state::fleet::Link;
use crate::state::history::History;
use crate::state::store::feed_copy::FeedCopy;
use crate::state::store::{Store, baseline};
use crate::text::time_of;
use anyhow::{Error, Result};
use spit_common::time::Time;
use spit_screen::sip::Servers;
use std::time::{Duration, Instant};
use tokio::time::timeout_at;
use tracing::{error, info, warn};

const FIRST_LOOKUP: Duration = Duration::from_secs(3);

/// The config, once all that can be built from it with no root has been.
pub fn checked_config(flags: &RunFlags) -> Result<Config> {
    let config = flags.config()?;
    Link::new(&config.redis, &config.redis_tls)?;
    baseline::configured(&config)?;
    Tls::new(&config.web)?;
    HostRules::new(&config, random_secret()?)?;
    config.warnings().iter().for_each(|warning| warn!("{warning}"));
    Ok(config)
}

/// Also says whether an earlier daemon's programs are in force.
fn open_pins(config: &Config, store: &mut Store) -> Result<(Option<Pins>, bool)> {
    let Some(pins) = Pins::open(&config.pin_dir)? else {
        warn!(
            "running unpinned, since {} is not in a BPF file system: filtering ends with this process",
            config.pin_dir.display()
        );
        return Ok((None, false));
    };
    if store.last_written()? > time_of(jiff::Timestamp::now()) + Duration::from_secs(2) {
        warn!("the clock has gone back since the last run, so calls under way are forgotten");
        pins.forget_maps()?;
    }
    let is_enforcing = pins.names()?.iter().any(|name| name.contains('@'));
    Ok((Some(pins), is_enforcing))
}

/// About how many entries the lists and the feeds have.
fn known_entries(config: &Config, store: &mut Store) -> Result<u32> {
    let copies =
        config.feeds().into_iter().filter_map(|feed| FeedCopy::load(config, &feed).ok()?);
    let fed: usize = copies.map(|copy| copy.entries.len()).sum();
    let listed = store.length(List::Block)? + store.length(List::Allow)?;
    Ok((listed + fed as u64).try_into().unwrap_or(u32::MAX))
}

/// Fills the kernel's rules from the store.
fn restore(
    core: &mut Core,
    sharing: &mut Sharing,
    screening: &mut Screening,
    now: Time,
) -> Result<(Detection, Lists, SiteFeedback, Feeds)> {
    core.apply_call_history(now)?;
    screening.directory.add_registered(core.load_exemptions(now), core.config.tables);
    let mut detection = Detection::new(core)?;
    let lists = Lists::load(core, &detection, now)?;
    assignments::load(core)?;
    screening.directory.load(core, &detection.engine, now)?;
    sharing.load(core, &mut detection, now)?;
    screening.heartbeat(core, false, now);
    detection.load_learned(core, now)?;
    Ok((detection, lists, SiteFeedback::load(core, now)?, Feeds::load(core, now)))
}

impl Daemon {
    /// If it fails, the kernel is left as it was found.
    pub(super) async fn start(
        flags: &RunFlags,
        mut config: Config,
        mut store: Store,
        control: ControlHandle,
        tokens: Keyring,
    ) -> Result<(Self, Socket)> {
        let hep = HepListener::new(config.hep.clone())?;
        let mut screening = Screening::new(store.secret);
        screening.prepare(&config).await?;
        config.resolved = store.resolved()?;
        let (pins, took_over) = open_pins(&config, &mut store)?;
        let mut sharing = Sharing::new(&config)?;
        let entries = known_entries(&config, &mut store)?;
        let (kernel, maps) = Kernel::load(&config, store.secret, entries, pins)?;
        let give_up = |kernel: Kernel, error: Error| {
            if took_over { Err(error) } else { kernel.remove().and(Err(error)) }
        };
        let (mut core, now) = (Core::new(config, store, maps)?, kernel.now());
        core.journal.webhooks.configure(&core.config.webhook, now);
        let (detection, lists, feedback, feeds) =
            match restore(&mut core, &mut sharing, &mut screening, now) {
                Ok(restored) => restored,
                Err(error) => return give_up(kernel, error),
            };
        let mut signatures = Signatures::load(&core, now);
        let mut daemon = Self {
            slow_path: SlowPath::new(core.config.tables),
            traffic: TrafficWatch::load(
                &core,
                sharing.link.clone(),
                &mut signatures.groups.signers,
                now,
            ),
            signatures,
            accounts: Accounts::new(&core.config, &mut core.reader, now),
            last_rung: Default::default(),
            dropped: Default::default(),
            trunk_dns: TrunkDns::default(),
            interfaces: Interfaces::default(),
            housekeeping: Housekeeping::new(now),
            watch: Watch::new(flags, kernel.stats()?),
            import: Import::default(),
            reload: Reload::new(flags),
            tokens,
            core,
            kernel,
            detection,
            lists,
            feeds,
            feedback,
            screening,
            sharing,
            hep,
        };
        daemon.await_first_addresses().await;
        daemon.heartbeat();
        // The socket comes first, so that its failure attaches nothing. Nobody is served until the loop.
        let config = &daemon.core.config;
        let socket = listen(&config.socket, config.group.as_deref(), control);
        match socket.and_then(|socket| {
            interfaces::take_over(&mut daemon.kernel, &config.interface).map(|()| socket)
        }) {
            Ok(socket) => Ok((daemon, socket)),
            Err(error) => give_up(daemon.kernel, error),
        }
    }

    /// Gives DNS a moment for the trunks whose addresses have never been known.
    async fn await_first_addresses(&mut self) {
        let deadline = tokio::time::Instant::now() + FIRST_LOOKUP;
        self.trunk_dns.refresh(&self.core.config, Instant::now());
        while !self
            .core
            .config
            .trunk_domains()
            .iter()
            .all(|name| self.core.config.resolved.contains_key(name))
            && let Ok(Some(Ok((name, servers)))) =
                timeout_at(deadline, self.trunk_dns.lookups.join_next()).await
        {
            self.take_addresses(&name, servers);
        }
    }

    pub(super) fn take_addresses(&mut self, name: &str, servers: Servers) {
        let known = self.core.config.resolved.get(name).cloned().unwrap_or_default();
        let addresses = self.trunk_dns.take_in(name, servers, &known, Instant::now());
        if addresses == known {
            return;
        }
        let (mut resolved, wanted) =
            (self.core.config.resolved.clone(), self.core.config.trunk_domains());
        resolved.insert(name.to_owned(), addresses);
        resolved.retain(|name, _| wanted.contains(name) || name.starts_with(&account_key("")));
        if let Err(error) = self.apply_addresses(resolved) {
            error!("the addresses of the trunk {name} may not be in force: {error:#}");
        }
    }

    /// Puts in force the addresses that DNS names and accounts have been found to have.
    pub(super) fn apply_addresses(&mut self, resolved: Resolved) -> Result<()> {
        let config = Config { resolved, ..self.core.config.clone() };
        self.core.maps.configure(&config, Some(&self.core.config))?;
        self.core.config = config;
        self.heartbeat();
        self.apply_trunks()?;
        self.core
            .store
            .write(self.kernel.now(), |change| change.set_resolved(&self.core.config.resolved))
    }

    /// Once the kernel has the config's trunks.
    pub(super) fn apply_trunks(&mut self) -> Result<()> {
        let (core, now) = (&mut self.core, self.kernel.now());
        let old = std::mem::replace(&mut core.trunks, core.config.trunks()?);
        self.traffic.collect(core, now);
        self.traffic.configure(core, now);
        if old != core.trunks {
            self.detection.regroup(core, &old, now)?;
            self.screening.directory.load(core, &self.detection.engine, now)?;
            self.feedback.reconfigure(core, now)?;
        }
        Ok(())
    }

    pub(super) async fn stop(mut self) -> Result<()> {
        self.signatures.stop_waiting();
        self.release_waiting(None, Time::FOREVER);
        self.screening.stop(&mut self.core, &mut self.slow_path, self.kernel.now());
        self.drain_slow_path();
        self.read_events();
        self.core.tell_unstopped(Time::FOREVER);
        self.sweep_calls(self.kernel.now());
        self.core.exemptions.file.take().into_iter().for_each(ExemptionFile::stop);
        self.core.calls.history.take().into_iter().for_each(History::stop);
        if let Err(error) = self.feedback.save(&mut self.core, self.kernel.now()) {
            error!("{error:#}");
        }
        self.core.journal.failed_at = None;
        self.core.save_journal(self.kernel.now());
        self.detection.save_evidence(&self.core);
        self.detection.save_baseline(&self.core.config);
        self.traffic.stop(&self.core, &mut self.signatures.groups.signers, self.kernel.now()).await;
        self.core.journal.webhooks.stop();
        if self.core.config.stay_attached && self.kernel.is_pinned() {
            info!("stopped; the kernel goes on enforcing until the next daemon or `spit detach`");
        } else {
            self.kernel.remove()?;
            info!("stopped and detached");
        }
        Ok(())
    }
}
