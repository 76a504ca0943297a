//! The callee's side: it knows the policies, makes the offers and redeems the tokens.

use super::keys::Role;
use super::link::{Link, Node, PATIENCE};
use super::offer::{Answer, Offer};
use super::policy::{Policy, Rule, Style, Terms};
use super::{Message, Outcome, Passage, token};
use crate::limits::{Limits, REMEMBERED};
use crate::sip::{Agent, Uri};
use crate::{CallInfo, Refusal, ScreeningAction, ScreeningResult, lock};
use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use lru::LruCache;
use rand::seq::SliceRandom;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::time::timeout;

/// What the operator has set. Callees are named by their number, or else by their user part.
#[derive(Clone, Debug)]
pub struct Site {
    pub policy: Policy,
    pub callees: BTreeMap<String, Policy>,
    /// The callees that are protected, if not all are.
    pub only: Vec<String>,
    pub voicemail: Option<Uri>,
    /// Where offers go, if not to where the caller's INVITE was going.
    pub server: Option<SocketAddr>,
    pub sip_port: u16,
    pub ring: Duration,
    /// In an hour.
    pub offers_per_caller: u32,
    pub offers_per_callee: u32,
    /// Whether strangers pass while no mediator or no authority can be reached.
    pub fails_open: bool,
}

/// What the daemon knows of its callees.
pub trait Subscribers: Send + Sync {
    fn has_registered(&self, identity: &str) -> bool;
    fn has_accepted(&self, callee: &str, caller: &str) -> bool;
    fn accept(&self, callee: &str, caller: &str);
}

#[derive(PartialEq, Eq, Hash)]
enum Share {
    Caller(String),
    Callee(String),
}

pub struct Gateway {
    node: Arc<Node>,
    agent: Agent,
    subscribers: Arc<dyn Subscribers>,
    site: Mutex<Arc<Site>>,
    /// The tokens that authorities have delivered, and that have not been used. Each has its callee.
    grants: Mutex<LruCache<String, (Passage, String)>>,
    /// Where the INVITEs that are held here were going, by Call-ID.
    doors: Mutex<LruCache<String, SocketAddr>>,
    offers: Mutex<Limits<Share>>,
}

fn user(identity: &str) -> &str {
    identity.rsplit_once('@').map_or(identity, |(user, _)| user)
}

impl Site {
    /// The host is the caller's to choose, and so counts for nothing.
    pub fn protects(&self, call_info: &CallInfo) -> bool {
        self.only.is_empty()
            || call_info.callee.iter().any(|callee| {
                self.only.iter().any(|protected| protected.eq_ignore_ascii_case(user(callee)))
            })
    }

    /// What a call gets that cannot be put to its callee.
    pub fn unattended(&self, why: &str) -> ScreeningResult {
        ScreeningResult::new(
            if self.fails_open {
                ScreeningAction::Pass
            } else {
                ScreeningAction::Refuse(Refusal::Unavailable)
            },
            why,
        )
    }

    fn listed(&self, name: &str) -> Option<Policy> {
        self.callees
            .get(name)
            .cloned()
            .or_else(|| self.only.iter().any(|protected| protected == name).then(Policy::default))
    }
}

impl Gateway {
    pub fn new(
        node: Arc<Node>,
        agent: Agent,
        subscribers: Arc<dyn Subscribers>,
        site: Site,
    ) -> Self {
        let (grants, doors) =
            (Mutex::new(LruCache::sparse(REMEMBERED)), Mutex::new(LruCache::sparse(REMEMBERED)));
        Self {
            node,
            agent,
            subscribers,
            site: Mutex::new(Arc::new(site)),
            grants,
            doors,
            offers: Mutex::default(),
        }
    }

    pub fn site(&self) -> Arc<Site> {
        lock(&self.site).clone()
    }

    pub fn reconfigure(&self, site: Site) {
        *lock(&self.site) = Arc::new(site);
    }

    /// What an INVITE with this token gets. The token is then spent.
    pub fn redeem(&self, call_info: &CallInfo, token: &str) -> ScreeningResult {
        if let Err(fault) = token::verify(token, &self.node.ring(), call_info, Timestamp::now()) {
            return ScreeningResult::refuse(Refusal::BadToken, fault);
        }
        match (lock(&self.grants).pop(token), &self.site().voicemail) {
            (Some((Passage::Phone { warned: false }, _)), _) => {
                ScreeningResult::new(ScreeningAction::Pass, "the callee accepted it")
            }
            (Some((Passage::Phone { warned: true }, _)), _) => {
                ScreeningResult::new(ScreeningAction::Warn, "the caller could not be verified")
            }
            (Some((Passage::Voicemail { kept }, callee)), Some(voicemail)) => {
                // RFC 4458.
                let target = format!(
                    ";target={};cause=408",
                    callee.replace('%', "%25").replace('@', "%40").replace(['=', ','], "")
                );
                ScreeningResult::new(
                    ScreeningAction::Divert(format!(
                        "{voicemail}{}",
                        if kept { &target } else { "" }
                    )),
                    "the callee did not accept it",
                )
            }
            _ => ScreeningResult::refuse(Refusal::BadToken, "its token has been used"),
        }
    }

    async fn ask_mediator(&self, setup: &Message, ring: Duration) -> Result<Outcome> {
        let mut mediators: Vec<_> =
            self.node.ring().roster.with_role(Role::Mediator).cloned().collect();
        mediators.shuffle(&mut rand::rng());
        let mut link: Result<Link> = Err(anyhow::anyhow!("the roster has none"));
        while let (Err(_), Some(mediator)) = (&link, mediators.pop()) {
            link = self.node.connect(&mediator).await;
        }
        let mut link = link?;
        link.send(setup).await?;
        match timeout(ring + PATIENCE, link.receive())
            .await
            .ok()
            .context("it does not answer")??
        {
            Message::Outcome(outcome) => Ok(outcome),
            _ => bail!("it spoke out of turn"),
        }
    }

    /// Goes to the mediator on behalf of a caller who has no token. Its INVITE was going to `door`.
    pub async fn mediate(&self, call_info: &CallInfo, door: Option<SocketAddr>) -> ScreeningResult {
        let site = self.site();
        if let Some(door) = door {
            lock(&self.doors).put(call_info.call_id.clone(), door);
        }
        let outcome: Result<Outcome> = self
            .ask_mediator(
                &Message::Setup { call_info: call_info.clone(), ring: site.ring },
                site.ring,
            )
            .await;
        match outcome.inspect_err(|error| self.node.complain("cannot reach a mediator", error)) {
            Ok(Outcome::Accepted { token } | Outcome::Declined { voicemail: Some(token) }) => {
                self.redeem(call_info, &token)
            }
            Ok(Outcome::Declined { voicemail: None }) => {
                ScreeningResult::refuse(Refusal::Unavailable, "the callee did not accept it")
            }
            Ok(Outcome::Invalid(result)) if matches!(result.action, ScreeningAction::Refuse(_)) => {
                result
            }
            _ => site.unattended("no authority could be reached"),
        }
    }

    /// An offer comes from this machine, which the gateway may trust. So it goes only to a callee who
    /// has registered or is listed, and never to a host that the caller chose.
    fn find_callee(
        &self,
        call_info: &CallInfo,
        site: &Site,
        door: SocketAddr,
    ) -> Option<(String, Policy, Uri)> {
        let [target, to] = call_info.callee.each_ref().map(String::as_str);
        let registered: Option<&str> = [target, to]
            .into_iter()
            .find(|callee| user(callee) == user(target) && self.subscribers.has_registered(callee));
        let (name, policy): (&str, Policy) = match registered {
            Some(identity) => (user(identity), site.listed(user(identity)).unwrap_or_default()),
            // Only a trunk names the callee in To alone. Anyone else would borrow another's policy.
            None => [target, if call_info.from_trunk { to } else { target }]
                .into_iter()
                .find_map(|callee| Some((user(callee), site.listed(user(callee))?)))?,
        };
        let as_dialled: Option<&Uri> = call_info.target.as_ref().filter(|_| name == user(target));
        let uri: Uri = match (&policy.uri, registered.filter(|identity| identity.contains('@'))) {
            (Some(uri), _) => uri.clone(),
            (None, Some(identity)) => Uri::parse(&format!("sip:{identity}"))?,
            (None, None) => Uri::at(as_dialled.map_or(name, |uri| &uri.user), door),
        };
        Some((name.to_owned(), policy, uri))
    }

    async fn attend(self: Arc<Self>, mut link: Link, message: Message) -> Result<()> {
        let (Message::Inquire(call_info), site) = (message, self.site()) else {
            bail!("it spoke out of turn");
        };
        let own: SocketAddr =
            (link.stream.get_ref().get_ref().0.local_addr()?.ip().to_canonical(), site.sip_port)
                .into();
        let door =
            site.server.or(lock(&self.doors).get(&call_info.call_id).copied()).unwrap_or(own);
        let (caller, callee) =
            (call_info.provable_caller(), self.find_callee(&call_info, &site, door));
        let allow = |share: Share, count: u32| {
            lock(&self.offers).allow(share, count, Duration::from_hours(1))
        };
        // It is taken even if there is no such callee, or the caller could tell by what is left.
        let mut may_offer = allow(Share::Caller(caller.clone()), site.offers_per_caller);
        let open = Policy { others: Some(Rule::Allow), ..Policy::default() };
        let protected = site.protects(&call_info);
        let terms: Terms = Terms {
            site: if protected { site.policy.clone() } else { Policy::default() },
            callee: if protected {
                callee.as_ref().map(|(_, policy, _)| policy.clone())
            } else {
                Some(open)
            },
            accepted_for_good: callee
                .as_ref()
                .is_some_and(|(name, ..)| self.subscribers.has_accepted(name, &caller)),
            has_voicemail: site.voicemail.is_some(),
        };
        link.send(&Message::Terms(terms)).await?;
        loop {
            match (link.receive().await?, &callee) {
                (Message::Offer, Some((name, policy, uri))) => {
                    let style = policy.offer.or(site.policy.offer).unwrap_or(Style::Message);
                    let offer = Offer { caller: caller.clone(), callee: uri.clone(), door, style };
                    let is_made = std::mem::take(&mut may_offer)
                        && allow(Share::Callee(name.clone()), site.offers_per_callee);
                    let answer: Option<Answer> = if is_made {
                        link.unless_cancelled(offer.make(self.agent.clone())).await
                    } else {
                        Some(Answer::No)
                    };
                    if answer == Some(Answer::ForGood) {
                        self.subscribers.accept(name, &caller);
                    }
                    if let Some(answer) = answer {
                        link.send(&Message::Answer { accepted: answer != Answer::No }).await?;
                    }
                }
                (Message::Grant { token, passage }, _) => {
                    let mailbox: String = callee
                        .map(|(.., uri)| format!("sip:{}@{}", uri.user, uri.host))
                        .unwrap_or_default();
                    lock(&self.grants).put(token, (passage, mailbox));
                    return link.send(&Message::Granted).await;
                }
                _ => bail!("it spoke out of turn"),
            }
        }
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        self.node
            .clone()
            .serve(listener, &[Role::Authority], move |link, message| {
                self.clone().attend(link, message)
            })
            .await;
    }
}
