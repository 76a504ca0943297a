//! `spit mediator` and `spit authority`. Neither needs root, or keeps any state.

use crate::config::{Config, ConfigFile, Listen, Network, Screening, length};
use crate::dataplane::host::HostRules;
use crate::model::naming::random_secret;
use anyhow::{Result, ensure};
use clap::Args;
use sd_notify::NotifyState;
use spit_common::time::Time;
use spit_common::verdict::Reason;
use spit_screen::call_me_back::keys::Role;
use spit_screen::call_me_back::{Authority, LONGEST_RING, Mediator, Node};
use spit_screen::sip::redirect::{self, Question, Reply};
use spit_screen::sip::{Agent, invite};
use spit_screen::validate::{Prober, Reach};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

#[derive(Debug, Args)]
pub struct Membership {
    /// This member's key from `spit keys`, with the roster beside it
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    #[command(flatten)]
    pub file: ConfigFile,
}

#[derive(Debug, Args)]
pub struct MediatorFlags {
    #[command(flatten)]
    pub membership: Membership,
    /// Where callers' proxies send their INVITEs, over UDP
    #[arg(long, value_name = "[ADDRESS:]PORT", requires = "proxy")]
    sip: Option<Listen>,
    /// A proxy that may do so (repeatable)
    #[arg(long, value_name = "CIDR", requires = "sip")]
    proxy: Vec<Network>,
    /// How long their callers hear ringing if the callee does not accept
    #[arg(long, value_name = "TIME", value_parser = length, default_value = "30s")]
    ring: Duration,
}

#[derive(Debug, Args)]
pub struct AuthorityFlags {
    #[command(flatten)]
    pub membership: Membership,
    #[command(flatten)]
    habits: Habits,
}

#[derive(Debug, Default, Args)]
pub struct Habits {
    /// The chance that a request is passed on to another authority, in percent
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=100))]
    forward: u8,
    /// A request that has been passed on this often is not passed on again
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(..=8))]
    hop_limit: u8,
    /// How long a token can be used [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = length)]
    token_life: Option<Duration>,
}

impl Habits {
    pub fn authority(&self, node: Arc<Node>, config: &Config) -> Arc<Authority> {
        Arc::new(Authority {
            node,
            fallbacks: config.screening.fallbacks().into(),
            forwarding: f64::from(self.forward) / 100.0,
            hop_limit: self.hop_limit,
            token_life: self.token_life.unwrap_or(Duration::from_secs(30)),
        })
    }
}

pub async fn agent(config: &Screening) -> Result<Agent> {
    Agent::bind(config.listen, config.public_address).await
}

pub fn prober(config: &Screening, agent: Agent) -> Result<Arc<Prober>> {
    let Screening { per_source, per_target, overall, .. } = *config;
    let also = config.probe_also.iter().map(|network| network.0).collect();
    let reach = Reach { also, per_source, per_target, overall };
    Prober::new(agent, &config.name_servers(), reach, config.patience.0).map(Arc::new)
}

async fn until_stopped(node: &Node, serving: impl Future<Output = ()>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let own = &node.ring().own;
    info!("ready, and serving as the {} {} at {}", own.role.name(), own.name, own.address);
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    tokio::select! {
        () = serving => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

pub async fn mediator(flags: &MediatorFlags, config: &Config) -> Result<()> {
    ensure!(flags.ring <= LONGEST_RING, "--ring must be at most {}s", LONGEST_RING.as_secs());
    let (node, listener) = Node::open(&flags.membership.key, Role::Mediator).await?;
    let prober = prober(&config.screening, agent(&config.screening).await?)?;
    let mediator = Mediator::new(node.clone(), prober);
    if let Some(address) = flags.sip {
        let (mut rules, mediator, ring) =
            (HostRules::new(config, random_secret()?)?, mediator.clone(), flags.ring);
        let decide = move |Question { invite, proxy }: Question| {
            // An emergency call, above all, goes on as it was.
            let decided = rules.decide(&invite, proxy.ip().into(), Time::NEVER);
            let is_ordinary = decided.is_ok_and(|decision| {
                matches!(decision.reason, Reason::NEW_CALL | Reason::STRANGER)
            });
            let call_info =
                is_ordinary.then(|| crate::dataplane::call_info::read(&rules.work, proxy));
            let (mediator, uri) = (mediator.clone(), invite::request_uri(&invite));
            async move {
                match call_info {
                    Some(call_info) => mediator.redirect(&call_info, &uri, ring).await,
                    None => Reply::redirect(&uri),
                }
            }
        };
        redirect::serve(
            address.0,
            flags.proxy.iter().map(|network| network.0).collect(),
            true,
            decide,
        )
        .await?;
    }
    until_stopped(&node, mediator.serve(listener)).await
}

pub async fn authority(flags: &AuthorityFlags, config: &Config) -> Result<()> {
    let (node, listener) = Node::open(&flags.membership.key, Role::Authority).await?;
    until_stopped(&node, flags.habits.authority(node.clone(), config).serve(listener)).await
}
