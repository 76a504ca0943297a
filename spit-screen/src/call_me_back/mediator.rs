//! The only role that a caller ever hears from.

use super::keys::{Member, Role};
use super::link::{Link, Node};
use super::{Case, LONGEST_RING, Message, Outcome};
use crate::sip::invite::TOKEN;
use crate::sip::redirect::Reply;
use crate::validate::{Findings, Prober};
use crate::{CallInfo, Refusal, ScreeningAction, lock};
use anyhow::{Result, bail};
use rand::seq::SliceRandom;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep_until, timeout_at};

pub struct Mediator {
    node: Arc<Node>,
    prober: Mutex<Arc<Prober>>,
}

/// The authorities other than this node, in a random order.
pub(super) fn authorities(node: &Node) -> Vec<Member> {
    let ring = node.ring();
    let mut all: Vec<Member> = ring
        .roster
        .with_role(Role::Authority)
        .filter(|member| member.name != ring.own.name)
        .cloned()
        .collect();
    all.shuffle(&mut rand::rng());
    all
}

/// `None` if the authority is down.
pub(super) async fn punt(node: &Node, authority: &Member, case: &Case) -> Option<Link> {
    let attempt = async {
        let mut link: Link = node.connect(authority).await?;
        match link.ask(&Message::Case(case.clone())).await? {
            Message::Taken => Ok(link),
            _ => bail!("it did not take the call"),
        }
    };
    attempt
        .await
        .inspect_err(|error| {
            node.complain(&format!("the authority {} is passed over", authority.name), error)
        })
        .ok()
}

impl Mediator {
    pub fn new(node: Arc<Node>, prober: Arc<Prober>) -> Arc<Self> {
        Arc::new(Self { node, prober: Mutex::new(prober) })
    }

    pub fn reconfigure(&self, prober: Arc<Prober>) {
        *lock(&self.prober) = prober;
    }

    async fn follow(
        &self,
        mut link: Link,
        call_info: &CallInfo,
        findings: &mut Option<Findings>,
    ) -> Result<Outcome> {
        loop {
            match link.receive().await? {
                Message::Probe => {
                    let prober = lock(&self.prober).clone();
                    let found: Findings = match findings.take() {
                        Some(found) => found,
                        None => prober.probe(call_info).await,
                    };
                    link.send(&Message::Found(findings.insert(found).clone())).await?;
                }
                Message::Outcome(outcome) => return Ok(outcome),
                _ => bail!("it spoke out of turn"),
            }
        }
    }

    /// Whatever depends on the callee, short of acceptance, is told when the ringing ends and no sooner.
    async fn mediate(&self, call_info: &CallInfo, gateway: &str, ring: Duration) -> Outcome {
        let deadline = Instant::now() + ring.min(LONGEST_RING);
        let attempts = async {
            let mut findings: Option<Findings> = None;
            for authority in authorities(&self.node) {
                let case = Case {
                    call_info: call_info.clone(),
                    gateway: gateway.to_owned(),
                    ring: deadline - Instant::now(),
                    hops: 0,
                };
                if let Some(link) = punt(&self.node, &authority, &case).await {
                    match self.follow(link, call_info, &mut findings).await {
                        Ok(outcome) => return outcome,
                        Err(error) => self.node.complain(
                            &format!("the authority {} gave up a call", authority.name),
                            &error,
                        ),
                    }
                }
            }
            Outcome::Unattended
        };
        let outcome: Outcome =
            timeout_at(deadline, attempts).await.unwrap_or(Outcome::Declined { voicemail: None });
        if matches!(outcome, Outcome::Declined { .. }) {
            sleep_until(deadline).await;
        }
        outcome
    }

    /// What a caller's proxy is told. A call that is not mediated goes on to `uri` as it was.
    pub async fn redirect(&self, call_info: &CallInfo, uri: &str, ring: Duration) -> Reply {
        let serves = |member: &&Member| {
            call_info.target.as_ref().is_some_and(|target| {
                member.domains.iter().any(|domain| domain.eq_ignore_ascii_case(&target.host))
            })
        };
        let Some(gateway) = self.node.ring().roster.with_role(Role::Gateway).find(serves).cloned()
        else {
            return Reply::redirect(uri);
        };
        match self.mediate(call_info, &gateway.name, ring).await {
            Outcome::Accepted { token } | Outcome::Declined { voicemail: Some(token) } => {
                Reply::redirect(&format!("{uri}{TOKEN}{token}"))
            }
            Outcome::Invalid(result) if let ScreeningAction::Refuse(refusal) = result.action => {
                refusal.into()
            }
            Outcome::Invalid(_) | Outcome::Declined { voicemail: None } => {
                Refusal::Unavailable.into()
            }
            Outcome::Unattended => Reply::redirect(uri),
        }
    }

    /// A gateway can ask only about its own callees.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let attend = async |this: Arc<Self>, mut link: Link, message: Message| {
            let (Message::Setup { call_info, ring }, gateway) = (message, link.peer.name.clone())
            else {
                bail!("it spoke out of turn");
            };
            match link.unless_cancelled(this.mediate(&call_info, &gateway, ring)).await {
                Some(outcome) => link.send(&Message::Outcome(outcome)).await,
                None => Ok(()),
            }
        };
        self.node
            .clone()
            .serve(listener, &[Role::Gateway], move |link, message| {
                attend(self.clone(), link, message)
            })
            .await;
    }
}
