//! Works out what a call's treatment comes to, and carries that out for the calls that the kernel holds.
//!
//! Such a call waits in `held` as a `transaction`. `directory` knows who is no stranger, and `media` opens
//! ports for the calls that are let in.

mod directory;
mod held;
mod media;
mod transaction;

pub use directory::Directory;
pub use media::MediaPorts;

use crate::api::control::replies::ScreeningStatus;
use crate::config::{Config, reply};
use crate::daemon::calls::Waiting;
use crate::daemon::core::Core;
use crate::daemon::slow_path::{Decided, SlowPath};
use crate::dataplane::policies;
use crate::dataplane::rules::Rules;
use crate::model::log_event::EventKind;
use crate::model::suspicion::why;
use crate::roles;
use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use spit_common::key::Secret;
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::{Action, Reason};
use spit_screen::call_me_back::keys::Role;
use spit_screen::call_me_back::{Authority, Gateway, Mediator, Node};
use spit_screen::greylist::Greylist;
use spit_screen::sip::Agent;
use spit_screen::sip::redirect::Reply;
use spit_screen::validate::{self, Findings, Prober};
use spit_screen::{Refusal, ScreeningAction, ScreeningResult};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;
use tracing::info;

/// If the daemon is silent for this long, calls pass. A caller's second retransmission comes just after.
const HEARTBEAT: Duration = Duration::from_millis(1400);

/// Whose result it is.
pub enum Ticket {
    Held(held::Id),
    Asked(Box<Waiting>),
}

/// Whether there is no such call, and somebody only wants to know what it would get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trial {
    No,
    /// Its caller's domain is asked, but not its callee, and nothing is remembered.
    Probing,
    /// Nobody is asked.
    Silent,
}

pub enum Screened {
    /// It goes on as it is.
    Untouched,
    Now(ScreeningResult),
    Later(BoxFuture<'static, ScreeningResult>),
}

pub struct Screening {
    /// A task ends with nothing if whoever asked has gone.
    pub pending: JoinSet<Option<(Ticket, ScreeningResult)>>,
    pub directory: Arc<Directory>,
    pub media: MediaPorts,
    /// For the entropy alarm: whether each of the latest strangers was refused.
    pub refusals: Vec<bool>,
    /// Whether a proxy has asked about a call since it or the daemon started.
    pub is_asked: bool,
    is_active: bool,
    held: BTreeMap<held::Id, held::HeldCall>,
    greylist: Greylist,
    /// These three are started when a config first needs them.
    agent: Option<Agent>,
    prober: Option<Arc<Prober>>,
    gateway: Option<Arc<Gateway>>,
    /// Of a single site.
    roles: Option<(Arc<Mediator>, Arc<Authority>)>,
    results: BTreeMap<&'static str, u64>,
}

impl Screening {
    pub fn new(secret: Secret) -> Self {
        Self {
            pending: JoinSet::new(),
            directory: Arc::new(Directory::new(secret)),
            media: MediaPorts::default(),
            refusals: Vec::new(),
            is_asked: false,
            is_active: false,
            held: BTreeMap::new(),
            greylist: Greylist::default(),
            agent: None,
            prober: None,
            gateway: None,
            roles: None,
            results: ["passed", "warned", "diverted", "refused"].map(|action| (action, 0)).into(),
        }
    }

    /// Whether the socket or the key that are in use are not those of `new`.
    pub fn needs_restart(&self, old: &Config, new: &Config) -> bool {
        let socket = |config: &Config| (config.screening.listen, config.screening.public_address);
        self.agent.is_some() && socket(old) != socket(new)
            || self.gateway.is_some() && old.call_me_back.key != new.call_me_back.key
    }

    /// Starts what a config needs. A mode that does not need it leaves it idle.
    pub async fn prepare(&mut self, config: &Config) -> Result<()> {
        self.directory.configure(config);
        if ![Treatment::VALIDATE, Treatment::CALL_ME_BACK]
            .iter()
            .any(|it| config.strangers_may_get(*it))
        {
            return Ok(());
        }
        let agent: Agent = match &self.agent {
            Some(agent) => agent.clone(),
            None => self.agent.insert(roles::agent(&config.screening).await?).clone(),
        };
        let prober = self.prober.insert(roles::prober(&config.screening, agent.clone())?).clone();
        if let Some((mediator, authority)) = &self.roles {
            mediator.reconfigure(prober.clone());
            authority.reconfigure(config.screening.fallbacks());
        }
        if let Some(gateway) = &self.gateway {
            gateway.reconfigure(config.site()?);
        } else if config.strangers_may_get(Treatment::CALL_ME_BACK) {
            let (node, listener) = match &config.call_me_back.key {
                Some(key) => Node::open(key, Role::Gateway).await?,
                None => {
                    let [mediator, authority, gateway] = Node::single_site().await?;
                    let local = (
                        Mediator::new(mediator.0, prober),
                        roles::Habits::default().authority(authority.0, config),
                    );
                    tokio::spawn(local.0.clone().serve(mediator.1));
                    tokio::spawn(local.1.clone().serve(authority.1));
                    self.roles = Some(local);
                    gateway
                }
            };
            let gateway = Gateway::new(node, agent, self.directory.clone(), config.site()?);
            tokio::spawn(self.gateway.insert(Arc::new(gateway)).clone().serve(listener));
        }
        Ok(())
    }

    /// Tells the kernel whose calls to hold, and that the daemon is there to take them.
    pub fn heartbeat(&mut self, core: &mut Core, is_alarmed: bool, now: Time) {
        let config = &core.config;
        let settings = core.maps.settings();
        policies::set_treatments(config, settings, is_alarmed);
        policies::open(config, settings, Some(now));
        let is_active = settings.treats_strangers() && !config.observe;
        settings.heartbeat_until =
            if config.fails_closed() { Time::FOREVER } else { now + HEARTBEAT };
        if std::mem::replace(&mut self.is_active, is_active) != is_active {
            info!("{} screening strangers", if is_active { "now" } else { "no longer" });
        }
    }

    pub fn stop(&mut self, core: &mut Core, slow_path: &mut SlowPath, now: Time) {
        let mut action = ScreeningAction::Refuse(Refusal::Unavailable);
        if !core.config.fails_closed() {
            (core.maps.settings().heartbeat_until, action) = (Time::NEVER, ScreeningAction::Pass);
        }
        for id in self.held.keys().copied().collect::<Vec<_>>() {
            self.settle_held(
                core,
                slow_path,
                id,
                ScreeningResult::new(action.clone(), "spit was stopping"),
                now,
            );
        }
        self.directory.save_accepted(core, now);
    }

    /// What a call's treatment comes to. One that gets through screening keeps any warning that it has.
    pub fn screen(
        &mut self,
        config: &Config,
        decided: &Decided,
        trial: Trial,
        now: Time,
    ) -> Screened {
        let (mut decision, words) = (decided.decision, why(&decided.decision));
        if decision.treatment == Treatment::CALL_ME_BACK && !self.protects(decided) {
            decision = decision.without_strictest();
        }
        let (is_marked, warning) = (decision.includes(Treatment::WARN), words.clone());
        let mark = move |result: ScreeningResult| match result.action {
            ScreeningAction::Pass if is_marked => {
                ScreeningResult { action: ScreeningAction::Warn, why: warning, ..result }
            }
            _ => result,
        };
        let screened = match decision.treatment {
            _ if config.observe => return Screened::Untouched,
            Treatment::PASS | Treatment::CHALLENGE if !is_marked => Screened::Untouched,
            Treatment::GREYLIST => {
                let (call_info, source) = (&decided.call_info, decided.call.source());
                let window = config.screening.second_attempt();
                let result = match trial {
                    Trial::No => self.greylist.rule(call_info, source, window, now),
                    _ => self.greylist.preview(call_info, source, window, now),
                };
                let is_own_reason = result.vouches || decision.reason == Reason::STRANGER;
                Screened::Now(if is_own_reason {
                    result
                } else {
                    ScreeningResult { why: words, ..result }
                })
            }
            Treatment::CALL_ME_BACK if trial == Trial::No => self.call_back(config, decided),
            Treatment::VALIDATE | Treatment::CALL_ME_BACK => self.validate(config, decided, trial),
            treatment => {
                at_once(config, treatment, words).map_or(Screened::Untouched, Screened::Now)
            }
        };
        match screened {
            Screened::Untouched => Screened::Untouched,
            Screened::Now(result) => Screened::Now(mark(result)),
            Screened::Later(result) => Screened::Later(result.map(mark).boxed()),
        }
    }

    fn protects(&self, Decided { call_info, token, .. }: &Decided) -> bool {
        self.gateway
            .as_ref()
            .is_some_and(|gateway| token.is_some() || gateway.site().protects(call_info))
    }

    fn validate(&self, config: &Config, decided: &Decided, trial: Trial) -> Screened {
        let (fallbacks, call_info) = (config.screening.fallbacks(), decided.call_info.clone());
        let is_offered = decided.decision.treatment == Treatment::CALL_ME_BACK;
        // A trial of call-me-back goes as far as its validation.
        let finish = move |result: ScreeningResult| match result.action {
            ScreeningAction::Pass if is_offered => {
                ScreeningResult::new(result.action, "its callee would be asked first")
            }
            _ => result,
        };
        Screened::Now(finish(match self.prober.clone() {
            _ if !validate::needs_probes(&call_info) => validate::rule(&call_info, None, fallbacks),
            _ if trial == Trial::Silent => {
                ScreeningResult::new(ScreeningAction::Pass, "it would be validated first")
            }
            Some(prober) if self.pending.len() < config.screening.max_held => {
                let probing = async move {
                    validate::rule(&call_info, Some(&prober.probe(&call_info).await), fallbacks)
                };
                return Screened::Later(probing.map(finish).boxed());
            }
            _ => validate::rule(&call_info, Some(&Findings::Overloaded), fallbacks),
        }))
    }

    fn call_back(&self, config: &Config, decided: &Decided) -> Screened {
        let (call_info, destination) = (decided.call_info.clone(), decided.destination);
        match (self.gateway.clone(), &decided.token) {
            (None, _) => Screened::Untouched,
            (Some(gateway), Some(token)) => Screened::Now(gateway.redeem(&call_info, token)),
            (Some(gateway), None) if self.pending.len() >= config.screening.max_held => {
                Screened::Now(gateway.site().unattended("too many calls are waiting"))
            }
            (Some(gateway), None) => Screened::Later(
                async move { gateway.mediate(&call_info, destination).await }.boxed(),
            ),
        }
    }

    /// Counts, reports and remembers a result.
    pub fn note_result(
        &mut self,
        core: &mut Core,
        decided: &Decided,
        result: &ScreeningResult,
        now: Time,
    ) {
        let Decided { id, call, call_info, decision, .. } = decided;
        if result.vouches && call_info.caller.is_some() {
            directory::vouch(core, call.caller, call.source(), now, now);
        }
        // A proxy also gets results for the blocks that on the wire are the kernel's work.
        let is_screened = decision.on_wire(false, true).action == Action::HOLD;
        let (name, kind, action) = match &result.action {
            ScreeningAction::Pass => ("passed", EventKind::Screened, None),
            ScreeningAction::Warn => ("warned", EventKind::Warned, None),
            ScreeningAction::Divert(_) => {
                ("diverted", EventKind::Stopped, Some("divert".to_owned()))
            }
            ScreeningAction::Refuse(_) if !is_screened => {
                ("refused", EventKind::Stopped, Some("reject".to_owned()))
            }
            ScreeningAction::Refuse(refusal) => (
                "refused",
                EventKind::Stopped,
                Some(response(&core.config, decided, *refusal).status.0.to_string()),
            ),
        };
        if core.tell(*id, kind, action.as_deref(), &result.why, now) && is_screened {
            self.refusals.push(kind == EventKind::Stopped);
            *self.results.entry(name).or_default() += 1;
        }
    }

    pub fn status(&self, config: &Config) -> ScreeningStatus {
        ScreeningStatus {
            strangers: config.strangers,
            active: self.is_active,
            held: self.pending.len() as u64,
            results: self
                .results
                .iter()
                .map(|(action, count)| ((*action).to_owned(), *count))
                .collect(),
        }
    }
}

/// The result of a treatment that needs no screening. A proxy cannot drop a call, since silence would leave
/// the caller's connection waiting.
fn at_once(config: &Config, treatment: Treatment, why: String) -> Option<ScreeningResult> {
    let action = match treatment {
        Treatment::DROP | Treatment::REJECT => ScreeningAction::Refuse(Refusal::Suspect),
        Treatment::DIVERT => ScreeningAction::Divert(config.divert_to.clone()?),
        _ => ScreeningAction::Warn,
    };
    Some(ScreeningResult::new(action, why))
}

pub fn response(config: &Config, decided: &Decided, refusal: Refusal) -> Reply {
    reply(config, decided.rejection)
        .ok()
        .filter(|_| refusal == Refusal::Suspect)
        .unwrap_or_else(|| refusal.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::slow_path::tests::{over, request};
    use crate::sources::wire::Transport;
    use spit_common::event::PuntHeader;
    use spit_common::packet::UdpHeader;

    #[test]
    fn a_stranger_is_refused_and_passes_with_a_second_attempt() {
        let (mut core, _folder) = Core::in_memory("strangers = 'greylist'");
        let (mut screening, mut slow_path) =
            (Screening::new(core.store.secret), SlowPath::new(core.config.tables));
        let mut call = |call_id: &str, after: u64| {
            let (invite, now) =
                (request("INVITE", "alice", call_id), Core::NOON + Duration::from_secs(after));
            let (message, first) = (
                over(Transport::Udp(UdpHeader(1)), &invite),
                PuntHeader { time: now, ..PuntHeader::default() },
            );
            screening.heartbeat(&mut core, false, now);
            screening.take_held(&mut core, &mut slow_path, &message, &first, true, now);
            slow_path.injector.first_lines().concat()
        };
        assert_eq!(call("1", 0), "SIP/2.0 480 Temporarily Unavailable");
        assert_eq!(call("2", 1), "SIP/2.0 480 Temporarily Unavailable");
        assert!(call("3", 4).starts_with("INVITE "));
        assert_eq!(screening.refusals, [true, true, false]);
    }
}
