//! Gets a result on each stranger's call, and carries it out.
//!
//! A call comes from the kernel and waits in `held` as a `transaction`, or one of the `proxies` asks
//! about it. `directory` knows who is no stranger, and `media` opens ports for the calls that are let in.

mod directory;
mod held;
mod media;
mod proxies;
mod transaction;

pub use directory::Directory;
pub use media::MediaPorts;

use crate::api::control::replies::ScreeningStatus;
use crate::config::{Config, Strangers, SuspectAction, rejection};
use crate::daemon::core::Core;
use crate::daemon::slow_path::{SlowPath, Suspect};
use crate::dataplane::rules::Rules;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::suspicion::sentence;
use crate::roles;
use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use spit_common::address::Address;
use spit_common::key::Secret;
use spit_common::settings::ScreeningScope;
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_screen::call_me_back::keys::Role;
use spit_screen::call_me_back::{Authority, Gateway, Mediator, Node};
use spit_screen::greylist::Greylist;
use spit_screen::sip::redirect::Reply;
use spit_screen::sip::{Agent, invite};
use spit_screen::validate::{self, Findings, Prober};
use spit_screen::{CallInfo, Refusal, ScreeningAction, ScreeningResult};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;
use tracing::info;

/// If the daemon is silent for this long, calls pass. A caller's second retransmission comes just after.
const HEARTBEAT: Duration = Duration::from_millis(1400);

/// Whose result it is.
pub enum Ticket {
    Held(held::Id),
    Asked(Box<proxies::Waiting>),
}

enum Screened {
    /// Its callee is not protected.
    Exempt,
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
    rulings: BTreeMap<&'static str, u64>,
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
            rulings: ["passed", "warned", "diverted", "refused"].map(|fate| (fate, 0)).into(),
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
        if matches!(config.strangers, Strangers::Pass | Strangers::Challenge | Strangers::Greylist)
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
        } else if config.strangers == Strangers::CallMeBack {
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
        self.is_active = config.strangers != Strangers::Pass
            && !config.observe
            && (!config.screening.only_during_alarm || is_alarmed);
        let screening_scope = match config.strangers {
            _ if !self.is_active => ScreeningScope::NOBODY,
            Strangers::Challenge => ScreeningScope::NOBODY,
            Strangers::CallMeBack => ScreeningScope::OUTSIDERS,
            _ => ScreeningScope::STRANGERS,
        };
        let settings = core.maps.settings();
        settings.heartbeat_until =
            if config.fails_closed() { Time::FOREVER } else { now + HEARTBEAT };
        if std::mem::replace(&mut settings.screening_scope, screening_scope) != screening_scope {
            info!("{} screening strangers", if self.is_active { "now" } else { "no longer" });
        }
    }

    pub fn stop(&mut self, core: &mut Core, slow_path: &mut SlowPath, now: Time) {
        let mut fate = ScreeningAction::Refuse(Refusal::Unavailable);
        if !core.config.fails_closed() {
            (core.maps.settings().heartbeat_until, fate) = (Time::NEVER, ScreeningAction::Pass);
        }
        for id in self.held.keys().copied().collect::<Vec<_>>() {
            self.settle_held(
                core,
                slow_path,
                id,
                ScreeningResult::new(fate.clone(), "spit was stopping"),
                now,
            );
        }
        self.directory.save_accepted(core, now);
    }

    /// `None` if it is a stranger's too, whose screening is the stricter.
    fn screen_suspect(
        &mut self,
        config: &Config,
        call_info: &CallInfo,
        source: Address,
        suspect: Suspect,
        now: Time,
    ) -> Option<ScreeningResult> {
        let why = sentence(suspect.grounds);
        Some(match config.suspects {
            _ if !suspect.is_held => return None,
            SuspectAction::Reject => ScreeningResult::refuse(Refusal::Suspect, why),
            SuspectAction::Divert => {
                ScreeningResult::new(ScreeningAction::Divert(config.divert_to.clone()?), why)
            }
            _ if suspect.is_stranger => return None,
            SuspectAction::Greylist => {
                let result =
                    self.greylist.rule(call_info, source, config.screening.second_attempt(), now);
                if result.vouches { result } else { ScreeningResult { why, ..result } }
            }
            _ => ScreeningResult::new(ScreeningAction::Warn, why),
        })
    }

    /// `invite` came from an address of `source`, and was going to `destination`.
    fn screen(
        &mut self,
        config: &Config,
        call_info: &CallInfo,
        source: Address,
        invite: &[u8],
        destination: Option<SocketAddr>,
        now: Time,
    ) -> Screened {
        let is_full = self.pending.len() >= config.screening.max_held;
        let (fallbacks, call_info) = (config.screening.fallbacks(), call_info.clone());
        Screened::Now(match (config.strangers, self.prober.clone(), self.gateway.clone()) {
            (Strangers::Greylist, ..) => {
                self.greylist.rule(&call_info, source, config.screening.second_attempt(), now)
            }
            (Strangers::Validate, ..) if !validate::needs_probes(&call_info) => {
                validate::rule(&call_info, None, fallbacks)
            }
            (Strangers::Validate, ..) if is_full => {
                validate::rule(&call_info, Some(&Findings::Overloaded), fallbacks)
            }
            (Strangers::Validate, Some(prober), _) => {
                let probing = async move {
                    validate::rule(&call_info, Some(&prober.probe(&call_info).await), fallbacks)
                };
                return Screened::Later(probing.boxed());
            }
            (Strangers::CallMeBack, _, Some(gateway)) => {
                match invite::parameter(&invite::request_uri(invite), invite::TOKEN) {
                    Some(token) => gateway.redeem(&call_info, token),
                    None if !gateway.site().protects(&call_info) => return Screened::Exempt,
                    None if is_full => gateway.site().unattended("too many calls are waiting"),
                    None => {
                        return Screened::Later(
                            async move { gateway.mediate(&call_info, destination).await }.boxed(),
                        );
                    }
                }
            }
            _ => return Screened::Exempt,
        })
    }

    pub fn carry_out(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        ticket: Ticket,
        result: ScreeningResult,
        now: Time,
    ) {
        match ticket {
            Ticket::Held(id) => self.settle_held(core, slow_path, id, result, now),
            Ticket::Asked(waiting) => self.tell_proxy(core, *waiting, &result, now),
        }
    }

    /// Counts, reports and remembers a result.
    fn note_result(
        &mut self,
        core: &mut Core,
        call_info: &CallInfo,
        call: &Call,
        result: &ScreeningResult,
        now: Time,
    ) {
        if result.vouches && call_info.caller.is_some() {
            directory::vouch(core, call.caller, call.source(), now, now);
        }
        let (fate, kind, action) = match &result.fate {
            ScreeningAction::Pass => ("passed", EventKind::Screened, None),
            ScreeningAction::Warn => ("warned", EventKind::Warned, None),
            ScreeningAction::Divert(_) => {
                ("diverted", EventKind::Stopped, Some("divert".to_owned()))
            }
            ScreeningAction::Refuse(refusal) => (
                "refused",
                EventKind::Stopped,
                Some(response(&core.config, *refusal).status.0.to_string()),
            ),
        };
        self.refusals.push(kind == EventKind::Stopped);
        *self.rulings.entry(fate).or_default() += 1;
        tell_of_call(core, (call_info, call), kind, action, &result.why, now);
    }

    pub fn status(&self, config: &Config) -> ScreeningStatus {
        ScreeningStatus {
            strangers: config.strangers,
            active: self.is_active,
            held: self.pending.len() as u64,
            rulings: self
                .rulings
                .iter()
                .map(|(fate, count)| ((*fate).to_owned(), *count))
                .collect(),
        }
    }
}

fn response(config: &Config, refusal: Refusal) -> Reply {
    rejection(config).ok().filter(|_| refusal == Refusal::Suspect).unwrap_or_else(|| refusal.into())
}

/// The callee is the call's, which on a trunk is not always the one in the Request-URI.
fn tell_of_call(
    core: &mut Core,
    (call_info, call): (&CallInfo, &Call),
    kind: EventKind,
    action: Option<String>,
    why: &str,
    now: Time,
) {
    let caller = call_info.caller.clone().unwrap_or_else(|| "anonymous".to_owned());
    let log_event = LogEvent::new(now, kind, Some(caller), why).at(call_info.source.ip().into());
    core.journal.tell(LogEvent { callee: Some(core.names.text(call.callee)), action, ..log_event });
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
            if let Some(request) = slow_path.read_held(&mut core, &message, &first, true) {
                screening.hold(&mut core, &mut slow_path, &message, &first, request, now);
            }
            slow_path.injector.first_lines().concat()
        };
        assert_eq!(call("1", 0), "SIP/2.0 480 Temporarily Unavailable");
        assert_eq!(call("2", 1), "SIP/2.0 480 Temporarily Unavailable");
        assert!(call("3", 4).starts_with("INVITE "));
        assert_eq!(screening.refusals, [true, true, false]);
    }
}
