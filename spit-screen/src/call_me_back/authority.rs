//! Verifies both ends of a call, applies the callee's policy, and signs the token.

use super::keys::Role;
use super::link::{Link, Node};
use super::mediator::{authorities, punt};
use super::policy::Rule;
use super::{Case, LONGEST_RING, Message, Outcome, Passage, token};
use crate::validate::{self, Fallback, Fallbacks, Findings};
use crate::{ScreeningAction, ScreeningResult, lock};
use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

/// An offer ends this much before the ringing does, so that a token for voicemail is there by then.
const WINDING_UP: Duration = Duration::from_millis(500);

pub struct Authority {
    pub node: Arc<Node>,
    pub fallbacks: Mutex<Fallbacks>,
    /// The chance that it passes a case on, unless that has been done `hop_limit` times.
    pub forwarding: f64,
    pub hop_limit: u8,
    pub token_life: Duration,
}

async fn grant(gateway: &mut Link, token: String, passage: Passage) -> Result<String> {
    match gateway.ask(&Message::Grant { token: token.clone(), passage }).await? {
        Message::Granted => Ok(token),
        _ => bail!("it did not take the token"),
    }
}

impl Authority {
    pub fn reconfigure(&self, fallbacks: Fallbacks) {
        *lock(&self.fallbacks) = fallbacks;
    }

    async fn consult(
        &self,
        case: &Case,
        result: &ScreeningResult,
        is_believed: bool,
        deadline: Instant,
    ) -> Result<Outcome> {
        let (ring, call_info) = (self.node.ring(), &case.call_info);
        let member = ring
            .roster
            .with_role(Role::Gateway)
            .find(|member| member.name == case.gateway)
            .context("it is not in the roster")?;
        // A caller may see this, so it is fixed before anything is known of the callee.
        let voicemail_expires = Timestamp::now() + (deadline - Instant::now()) + self.token_life;
        let mut gateway: Link = self.node.connect(member).await?;
        let Message::Terms(terms) = gateway.ask(&Message::Inquire(call_info.clone())).await? else {
            bail!("it gave no policy");
        };
        let accepted: bool =
            match terms.apply(&call_info.provable_caller(), is_believed, Timestamp::now()) {
                Rule::Allow => true,
                Rule::Deny => false,
                Rule::Ask => {
                    gateway.send(&Message::Offer).await?;
                    matches!(
                        timeout_at(deadline - WINDING_UP, gateway.receive()).await,
                        Ok(Ok(Message::Answer { accepted: true }))
                    )
                }
            };
        if accepted {
            let token = token::issue(&ring, call_info, Timestamp::now() + self.token_life);
            return Ok(Outcome::Accepted {
                token: grant(
                    &mut gateway,
                    token,
                    Passage::Phone { warned: result.action == ScreeningAction::Warn },
                )
                .await?,
            });
        } else if !terms.has_voicemail {
            return Ok(Outcome::Declined { voicemail: None });
        }
        let passage = Passage::Voicemail { kept: terms.keeps_voicemail() };
        Ok(Outcome::Declined {
            voicemail: grant(
                &mut gateway,
                token::issue(&ring, call_info, voicemail_expires),
                passage,
            )
            .await
            .ok(),
        })
    }

    async fn decide(&self, mut upstream: Link, case: Case) -> Result<()> {
        let deadline = Instant::now() + case.ring.min(LONGEST_RING);
        debug!("deciding a call after {} hops", case.hops);
        let mut findings: Option<Findings> = None;
        if validate::needs_probes(&case.call_info) {
            upstream.send(&Message::Probe).await?;
            let Message::Found(found) = upstream.receive().await? else {
                bail!("it spoke out of turn");
            };
            findings = Some(found);
        }
        // Overload and an undeclared trunk refuse nobody, but must not lend a forger an accepted name.
        let is_believed = findings != Some(Findings::Overloaded)
            && (case.call_info.from_trunk || case.call_info.verstat.is_none());
        let mut fallbacks = *lock(&self.fallbacks);
        // One source could otherwise take every place, for as long as each call rings.
        if findings == Some(Findings::SourceLimited) {
            fallbacks.unsupported = Fallback::Reject;
        }
        let result: ScreeningResult = validate::rule(&case.call_info, findings.as_ref(), fallbacks);
        if matches!(result.action, ScreeningAction::Refuse(_)) {
            return upstream.send(&Message::Outcome(Outcome::Invalid(result))).await;
        }
        let Some(outcome) =
            upstream.unless_cancelled(self.consult(&case, &result, is_believed, deadline)).await
        else {
            return Ok(());
        };
        let outcome = outcome.inspect_err(|error| {
            self.node
                .complain(&format!("cannot ask the gateway {}", case.gateway.escape_debug()), error)
        })?;
        upstream.send(&Message::Outcome(outcome)).await
    }

    async fn attend(self: Arc<Self>, mut upstream: Link, message: Message) -> Result<()> {
        let (Message::Case(case), began) = (message, Instant::now()) else {
            bail!("it spoke out of turn");
        };
        upstream.send(&Message::Taken).await?;
        let so_far = |hops: u8| Case {
            hops,
            ring: case.ring.saturating_sub(began.elapsed()),
            ..case.clone()
        };
        if case.hops < self.hop_limit
            && rand::random_bool(self.forwarding)
            && let Some(next) = authorities(&self.node).first()
            && let Some(mut onward) = punt(&self.node, next, &so_far(case.hops + 1)).await
        {
            return Ok(tokio::io::copy_bidirectional(&mut upstream.stream, &mut onward.stream)
                .await
                .map(drop)?);
        }
        self.decide(upstream, so_far(case.hops)).await
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let callers: &[Role] = &[Role::Mediator, Role::Authority];
        self.node
            .clone()
            .serve(listener, callers, move |link, message| self.clone().attend(link, message))
            .await;
    }
}
