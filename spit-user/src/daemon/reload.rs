//! Reads the config again, and puts it in force.
//!
//! A thread reads and checks it, which takes a tenth of a second for a new region. Calls are served meanwhile.
//! The operator's requests wait, so whatever is asked once a reload has begun sees the new config.

use super::rules::assignments;
use super::{Daemon, checked_config, interfaces};
use crate::api::control::server::ControlRequest;
use crate::config::{Config, RunFlags};
use crate::dataplane::kernel::interface_index;
use crate::dataplane::rules::Rules;
use crate::model::naming::Reader;
use crate::state::store::baseline;
use anyhow::{Result, ensure};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

pub struct Reload {
    flags: RunFlags,
    /// It has at most one task.
    pub reading: JoinSet<Result<Config>>,
    /// `None` for a signal.
    asked: Option<ControlRequest>,
}

impl Reload {
    pub fn new(flags: &RunFlags) -> Self {
        Self { flags: flags.clone(), reading: JoinSet::new(), asked: None }
    }

    pub fn is_under_way(&self) -> bool {
        !self.reading.is_empty()
    }

    pub fn begin(&mut self, asked: Option<ControlRequest>) {
        let flags: RunFlags = self.flags.clone();
        self.reading.spawn_blocking(move || checked_config(&flags));
        self.asked = asked;
    }
}

impl Daemon {
    pub(super) async fn finish_reload(&mut self, read: Result<Config>) {
        let applied: Result<()> = async { self.apply_config(read?).await }.await;
        match (self.reload.asked.take(), applied) {
            (Some(ControlRequest { request, outcome, .. }), applied) => {
                drop(outcome.send(applied.and_then(|()| self.serve(request))));
            }
            (None, Ok(())) => info!("reloaded the config"),
            (None, Err(error)) => {
                error!("the config was not reloaded, and the old one stays in force: {error:#}");
            }
        }
    }

    async fn apply_config(&mut self, config: Config) -> Result<()> {
        let old = self.core.config.clone();
        let mut config = Config { resolved: old.resolved.clone(), ..config };
        let unapplied = config.keep_startup_keys(&old);
        ensure!(!config.interface.is_empty(), "it names no interface");
        let mut added = config.interface.iter().filter(|name| !old.interface.contains(name));
        added.clone().try_for_each(|name| interface_index(name).map(drop))?;
        self.detection.save_baseline(&old);
        let baseline = baseline::configured_or_learned(&config)?;
        if self.screening.needs_restart(&old, &config) {
            warn!("screening.listen, public-address and call-me-back.key change only at a restart");
        }
        self.screening.prepare(&config).await?;
        let applied = added.try_for_each(|name| interfaces::attach(&mut self.kernel, name));
        let applied = applied.and_then(|()| self.core.maps.configure(&config, Some(&old)));
        interfaces::detach_others(
            &mut self.kernel,
            if applied.is_ok() { &config.interface } else { &old.interface },
        )?;
        applied?;
        if !unapplied.is_empty() {
            warn!("these keys change only at a restart: {}", unapplied.join(", "));
        }
        self.detection.reconfigure(&config, baseline);
        self.core.config = config;
        self.core.apply_call_history(self.kernel.now())?;
        self.heartbeat();
        self.apply_trunks()?;
        if (self.core.config.region, &self.core.config.trunk) != (old.region, &old.trunk) {
            self.core.reader = Reader::new(self.core.store.secret, self.core.config.plan());
            self.lists.begin_scan(true);
        }
        if !self
            .core
            .config
            .policy
            .iter()
            .map(|it| &it.name)
            .eq(old.policy.iter().map(|it| &it.name))
        {
            assignments::load(&mut self.core)?;
        }
        self.accounts.configure(&self.core.config, &mut self.core.reader);
        self.signatures.configure(&self.core, self.kernel.now());
        self.core.journal.webhooks.configure(&self.core.config.webhook, self.kernel.now());
        self.feeds.reconfigure(&self.core.config);
        self.feedback.reconfigure(&mut self.core, self.kernel.now())
    }
}
