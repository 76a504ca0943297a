//! Answers a proxy that asks the verdict service about a call.

use super::{Screened, Screening, Ticket, call_log_event};
use crate::api::verdicts::{Asked, VerdictReply};
use crate::config::rejection;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::slow_path::SlowPath;
use crate::model::log_event::{EventKind, cause};
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_common::verdict::Action;
use spit_detect::Subject;
use spit_screen::{CallInfo, ScreeningAction, ScreeningResult};
use tokio::sync::oneshot;

pub struct Waiting {
    call_info: CallInfo,
    call: Call,
    answer: VerdictReply,
    reply: oneshot::Sender<VerdictReply>,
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
        let (verdict, parties) = slow_path.dry_run(core, &invite, source, now);
        let mut answer = VerdictReply::passing(verdict.reason.name());
        let Some((call_info, call)) = parties else {
            return drop(reply.send(answer));
        };
        let evidence = match detection
            .engine
            .blocking(&call)
            .and_then(|subject| detection.blocks.get(&subject))
        {
            Some(block) => Some(block.why.clone()),
            None => detection.engine.assess(Subject::Caller(call.caller, call.source())),
        };
        (answer.score, answer.threshold) =
            evidence.map_or((None, None), |evidence| (evidence.score, evidence.threshold));
        answer.identity.clone_from(&call_info.caller);
        if verdict.action == Action::HOLD {
            return self.screen_for_proxy(
                core,
                Waiting { call_info, call, answer, reply },
                &invite,
                now,
            );
        } else if verdict.action != Action::PASS {
            cause(verdict.reason).clone_into(&mut answer.reason);
            let (kind, action) = match (verdict.action, rejection(&core.config)) {
                (Action::OBSERVE, _) | (_, Err(_)) => (EventKind::Observed, None),
                (Action::WARN, _) => {
                    answer.warn();
                    (EventKind::Warned, None)
                }
                (Action::DIVERT, _) => {
                    (answer.verdict, answer.target) = ("divert", core.config.divert_to.clone());
                    (EventKind::Stopped, Some("divert"))
                }
                // Silence would leave the caller's connection waiting.
                (_, Ok(rejection)) => {
                    answer.reject(rejection);
                    (EventKind::Stopped, Some("reject"))
                }
            };
            core.journal.tell(call_log_event(
                &call_info,
                kind,
                action.map(str::to_owned),
                &answer.reason,
                now,
            ));
        }
        let _ = reply.send(answer);
    }

    fn screen_for_proxy(
        &mut self,
        core: &mut Core,
        mut waiting: Waiting,
        invite: &[u8],
        now: Time,
    ) {
        match self.screen(
            &core.config,
            &waiting.call_info,
            waiting.call.source(),
            invite,
            None,
            now,
        ) {
            Screened::Exempt => drop(waiting.reply.send(waiting.answer)),
            Screened::Now(result) => self.tell_proxy(core, waiting, &result, now),
            Screened::Later(result) => drop(self.pending.spawn(async move {
                let result = tokio::select! {
                    result = result => result,
                    () = waiting.reply.closed() => return None,
                };
                Some((Ticket::Asked(Box::new(waiting)), result))
            })),
        }
    }

    pub(super) fn tell_proxy(
        &mut self,
        core: &mut Core,
        waiting: Waiting,
        result: &ScreeningResult,
        now: Time,
    ) {
        let Waiting { call_info, call, mut answer, reply } = waiting;
        self.note_result(core, &call_info, &call, result, now);
        answer.reason.clone_from(&result.why);
        match &result.fate {
            ScreeningAction::Pass => {}
            ScreeningAction::Warn => answer.warn(),
            ScreeningAction::Divert(uri) => {
                (answer.verdict, answer.target) = ("divert", Some(uri.clone()))
            }
            ScreeningAction::Refuse(refusal) => answer.reject((*refusal).into()),
        }
        let _ = reply.send(answer);
    }
}
