//! Answers a proxy that asks the verdict service about a call.

use super::{Screened, Screening, Ticket, call_notice};
use crate::api::verdicts::{Asked, Opinion};
use crate::config::rejection;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::slow_path::SlowPath;
use crate::model::notice::{Kind, cause};
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_detect::Subject;
use spit_screen::{Claim, Fate, Ruling};
use tokio::sync::oneshot;

pub struct Waiting {
    claim: Claim,
    call: Call,
    opinion: Opinion,
    reply: oneshot::Sender<Opinion>,
}

impl Screening {
    pub fn answer_proxy(
        &mut self,
        core: &mut Core,
        slow_path: &mut SlowPath,
        detection: &Detection,
        asked: Asked,
        now: Time,
    ) {
        let Asked { invite, source, reply } = asked;
        let (verdict, parties) = slow_path.opinion(core, &invite, source, now);
        let mut opinion = Opinion::passing(verdict.reason.name());
        let Some((claim, call)) = parties else {
            return drop(reply.send(opinion));
        };
        let evidence = match detection
            .engine
            .blocking(&call)
            .and_then(|subject| detection.blocks.get(&subject))
        {
            Some(block) => Some(block.why.clone()),
            None => detection.engine.assess(Subject::Caller(call.caller, call.source())),
        };
        (opinion.score, opinion.threshold) =
            evidence.map_or((None, None), |evidence| (evidence.score, evidence.threshold));
        opinion.identity.clone_from(&claim.caller);
        if verdict.action == Action::HOLD {
            return self.screen_for_proxy(
                core,
                Waiting { claim, call, opinion, reply },
                &invite,
                now,
            );
        } else if verdict.action != Action::PASS {
            cause(verdict.reason).clone_into(&mut opinion.reason);
            let (kind, action) = match (verdict.action, rejection(&core.config)) {
                (Action::OBSERVE, _) | (_, Err(_)) => (Kind::Observed, None),
                (Action::WARN, _) => {
                    opinion.warn();
                    (Kind::Warned, None)
                }
                (Action::DIVERT, _) => {
                    (opinion.verdict, opinion.target) = ("divert", core.config.divert_to.clone());
                    (Kind::Stopped, Some("divert"))
                }
                // Silence would leave the caller's connection waiting.
                (_, Ok(rejection)) => {
                    opinion.reject(rejection);
                    (Kind::Stopped, Some("reject"))
                }
            };
            core.journal.tell(call_notice(
                &claim,
                kind,
                action.map(str::to_owned),
                &opinion.reason,
                now,
            ));
        }
        let _ = reply.send(opinion);
    }

    fn screen_for_proxy(
        &mut self,
        core: &mut Core,
        mut waiting: Waiting,
        invite: &[u8],
        now: Time,
    ) {
        match self.screen(&core.config, &waiting.claim, waiting.call.source(), invite, None, now) {
            Screened::Exempt => drop(waiting.reply.send(waiting.opinion)),
            Screened::Now(ruling) => self.tell_proxy(core, waiting, &ruling, now),
            Screened::Later(ruling) => drop(self.pending.spawn(async move {
                let ruling = tokio::select! {
                    ruling = ruling => ruling,
                    () = waiting.reply.closed() => return None,
                };
                Some((Ticket::Asked(Box::new(waiting)), ruling))
            })),
        }
    }

    pub(super) fn tell_proxy(
        &mut self,
        core: &mut Core,
        waiting: Waiting,
        ruling: &Ruling,
        now: Time,
    ) {
        let Waiting { claim, call, mut opinion, reply } = waiting;
        self.note_ruling(core, &claim, &call, ruling, now);
        opinion.reason.clone_from(&ruling.why);
        match &ruling.fate {
            Fate::Pass => {}
            Fate::Warn => opinion.warn(),
            Fate::Divert(uri) => (opinion.verdict, opinion.target) = ("divert", Some(uri.clone())),
            Fate::Refuse(refusal) => opinion.reject((*refusal).into()),
        }
        let _ = reply.send(opinion);
    }
}
