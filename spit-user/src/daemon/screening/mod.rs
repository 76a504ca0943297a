//! Gets a ruling on each stranger's call, and carries it out.
//!
//! A call comes from the kernel and waits in `held`, or a proxy asks about it through `verdicts`.
//! `directory` knows who is no stranger, and `media` opens ports for the calls that are let in.

mod directory;
mod held;
mod media;
mod verdicts;

pub use verdicts::{Asked, listen};

use super::Daemon;
use crate::config::{Config, Strangers};
use crate::control::replies::ScreeningStatus;
use crate::notice::{Kind, Notice};
use crate::rules::Rules;
use anyhow::Result;
use directory::Directory;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use spit_common::address::Address;
use spit_common::key::Secret;
use spit_common::settings::Scrutiny;
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_screen::call_me_back::keys::Role;
use spit_screen::call_me_back::{Authority, Gateway, Mediator, Node};
use spit_screen::greylist::Greylist;
use spit_screen::sip::{Agent, invite};
use spit_screen::validate::{self, Doubts, Findings, Prober};
use spit_screen::{Claim, Fate, Refusal, Ruling};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tracing::info;

/// If the daemon is silent for this long, calls pass. A caller's second retransmission comes just after.
const HEARTBEAT: Duration = Duration::from_millis(1400);

/// Whose ruling it is.
pub enum Ticket {
    Held(held::Id),
    Asked(Box<verdicts::Waiting>),
}

enum Screened {
    Now(Ruling),
    Later(BoxFuture<'static, Ruling>),
}

pub struct Screening {
    pub pending: JoinSet<(Ticket, Ruling)>,
    pub directory: Arc<Directory>,
    held: BTreeMap<held::Id, held::Held>,
    media: media::Ports,
    greylist: Greylist,
    /// These three are started when a config first needs them.
    agent: Option<Agent>,
    prober: Option<Arc<Prober>>,
    gateway: Option<Arc<Gateway>>,
    /// Of a single site.
    roles: Option<(Arc<Mediator>, Arc<Authority>)>,
    rulings: BTreeMap<&'static str, u64>,
}

impl Screening {
    pub fn new(secret: Secret) -> Self {
        Self {
            pending: JoinSet::new(),
            directory: Arc::new(Directory::new(secret)),
            held: BTreeMap::new(),
            media: media::Ports::new(),
            greylist: Greylist::default(),
            agent: None,
            prober: None,
            gateway: None,
            roles: None,
            rulings: ["passed", "warned", "diverted", "refused"].map(|fate: &str| (fate, 0)).into(),
        }
    }

    /// Whether the socket or the key that are in use are not those of `new`.
    pub fn needs_restart(&self, old: &Config, new: &Config) -> bool {
        let socket = |it: &Config| (it.screening.listen, it.screening.public_address);
        self.agent.is_some() && socket(old) != socket(new)
            || self.gateway.is_some() && old.call_me_back.key != new.call_me_back.key
    }

    /// Starts what a config needs. A mode that does not need it leaves it idle.
    pub async fn prepare(&mut self, config: &Config) -> Result<()> {
        self.directory.configure(config);
        if matches!(config.strangers, Strangers::Pass | Strangers::Greylist) {
            return Ok(());
        }
        let agent: Agent = match &self.agent {
            Some(agent) => agent.clone(),
            None => self.agent.insert(config.screening.agent().await?).clone(),
        };
        let prober: Arc<Prober> =
            self.prober.insert(Arc::new(config.screening.prober(agent.clone())?)).clone();
        if let Some((mediator, authority)) = &self.roles {
            mediator.reconfigure(prober.clone());
            authority.reconfigure(config.screening.doubts());
        }
        if let Some(gateway) = &self.gateway {
            gateway.reconfigure(config.site()?);
        } else if config.strangers == Strangers::CallMeBack {
            let (node, listener) = match &config.call_me_back.key {
                Some(key) => Node::open(key, Role::Gateway).await?,
                None => {
                    let [mediator, authority, gateway] = Node::single_site().await?;
                    let roles: (Arc<Mediator>, Arc<Authority>) = (
                        Mediator::new(mediator.0, prober),
                        crate::roles::Habits::default().authority(authority.0, config),
                    );
                    tokio::spawn(roles.0.clone().serve(mediator.1));
                    tokio::spawn(roles.1.clone().serve(authority.1));
                    self.roles = Some(roles);
                    gateway
                }
            };
            let gateway: Gateway =
                Gateway::new(node, agent, self.directory.clone(), config.site()?);
            tokio::spawn(self.gateway.insert(Arc::new(gateway)).clone().serve(listener));
        }
        Ok(())
    }
}

impl Daemon {
    fn is_screening(&self) -> bool {
        self.config.strangers != Strangers::Pass
            && !self.config.observe
            && (!self.config.screening.only_during_alarm || self.engine.entropy().is_alarmed())
    }

    /// Tells the kernel whose calls to hold, and that we are there to take them.
    pub(super) fn attend(&mut self) {
        let scrutiny: Scrutiny = match self.config.strangers {
            _ if !self.is_screening() => Scrutiny::NOBODY,
            Strangers::CallMeBack => Scrutiny::OUTSIDERS,
            _ => Scrutiny::STRANGERS,
        };
        let until: Time =
            if self.config.fails_closed() { Time::FOREVER } else { self.kernel.now() + HEARTBEAT };
        let settings = self.kernel.settings();
        settings.attended_until = until;
        if std::mem::replace(&mut settings.scrutiny, scrutiny) != scrutiny {
            info!(
                "{} screening strangers",
                if scrutiny == Scrutiny::NOBODY { "no longer" } else { "now" }
            );
        }
    }

    pub(super) fn stop_attending(&mut self) {
        let mut fate: Fate = Fate::Refuse(Refusal::Unavailable);
        if !self.config.fails_closed() {
            (self.kernel.settings().attended_until, fate) = (Time::NEVER, Fate::Pass);
        }
        for id in self.screening.held.keys().copied().collect::<Vec<held::Id>>() {
            self.settle(id, Ruling::new(fate.clone(), "spit was stopping"));
        }
        self.save_accepted();
    }

    /// `invite` came from an address of `source`, and was going to `door`.
    fn screen(
        &mut self,
        claim: &Claim,
        source: Address,
        invite: &[u8],
        door: Option<SocketAddr>,
    ) -> Screened {
        let config: &crate::config::Screening = &self.config.screening;
        let is_full: bool = self.screening.pending.len() >= config.max_held;
        let (doubts, claim): (Doubts, Claim) = (config.doubts(), claim.clone());
        Screened::Now(
            match (
                self.config.strangers,
                self.screening.prober.clone(),
                self.screening.gateway.clone(),
            ) {
                (Strangers::Greylist, ..) => self.screening.greylist.rule(
                    &claim,
                    source,
                    config.greylist_delay.0..config.greylist_window.0,
                    Instant::now(),
                ),
                (Strangers::Validate, ..) if !validate::needs_probes(&claim) => {
                    validate::rule(&claim, None, doubts)
                }
                (Strangers::Validate, ..) if is_full => {
                    validate::rule(&claim, Some(&Findings::Overloaded), doubts)
                }
                (Strangers::Validate, Some(prober), _) => {
                    return Screened::Later(async move { validate::rule(&claim, Some(&prober.probe(&claim).await), doubts) }.boxed());
                }
                (Strangers::CallMeBack, _, Some(gateway)) => {
                    match invite::parameter(&invite::request_uri(invite), invite::TOKEN) {
                        Some(token) => gateway.redeem(&claim, token),
                        None if !gateway.site().protects(&claim) => Ruling::new(Fate::Pass, ""),
                        None if is_full => gateway.site().unattended("too many calls are waiting"),
                        None => {
                            return Screened::Later(
                                async move { gateway.mediate(&claim, door).await }.boxed(),
                            );
                        }
                    }
                }
                _ => Ruling::new(Fate::Pass, ""),
            },
        )
    }

    pub(super) fn carry_out(&mut self, ticket: Ticket, ruling: Ruling) {
        match ticket {
            Ticket::Held(id) => self.settle(id, ruling),
            Ticket::Asked(waiting) => self.tell_proxy(*waiting, &ruling),
        }
    }

    /// Counts, reports and remembers a ruling. One with no reason was no screening at all.
    fn note_ruling(&mut self, claim: &Claim, call: &Call, ruling: &Ruling) {
        let now: Time = self.kernel.now();
        if ruling.vouches && claim.caller.is_some() {
            self.vouch(call.caller, call.source(), now);
        }
        if ruling.why.is_empty() {
            return;
        }
        let (fate, kind, action): (&str, Kind, Option<String>) = match &ruling.fate {
            Fate::Pass => ("passed", Kind::Screened, None),
            Fate::Warn => ("warned", Kind::Warned, None),
            Fate::Divert(_) => ("diverted", Kind::Stopped, Some("divert".to_owned())),
            Fate::Refuse(refusal) => {
                ("refused", Kind::Stopped, Some(refusal.status().0.to_string()))
            }
        };
        self.engine.note_screened(kind == Kind::Stopped);
        *self.screening.rulings.entry(fate).or_default() += 1;
        self.tell_of_call(claim, kind, action, &ruling.why);
    }

    fn tell_of_call(&mut self, claim: &Claim, kind: Kind, action: Option<String>, why: &str) {
        let caller: String = claim.caller.clone().unwrap_or_else(|| "anonymous".to_owned());
        let notice: Notice =
            Notice::new(self.kernel.now(), kind, Some(caller), why).at(claim.source.ip().into());
        self.journal.tell(Notice { callee: Some(claim.callee[0].clone()), action, ..notice });
    }

    pub(super) fn screening_status(&self) -> ScreeningStatus {
        ScreeningStatus {
            strangers: self.config.strangers,
            active: self.is_screening(),
            held: self.screening.pending.len() as u64,
            rulings: self
                .screening
                .rulings
                .iter()
                .map(|(fate, count)| ((*fate).to_owned(), *count))
                .collect(),
        }
    }
}
