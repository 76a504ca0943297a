//! Answers a proxy that asks the verdict service about a call.

use super::{Screened, Screening, Ticket, response, tell_of_call};
use crate::api::verdicts::{Asked, Purpose, VerdictReply};
use crate::config::{SuspectAction, rejection};
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::slow_path::SlowPath;
use crate::daemon::suspects::{Suspects, Witness};
use crate::model::feedback::{Feedback, Finding};
use crate::model::log_event::{EventKind, cause};
use crate::model::suspicion::{grounds, sentence};
use spit_common::reputation::Reputation;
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
        suspects: &mut Suspects,
        asked: Asked,
        now: Time,
    ) {
        let Asked { invite, source, purpose, is_by_hand, reply } = asked;
        self.is_asked |= !is_by_hand && matches!(purpose, Purpose::Verdict);
        let (verdict, parties) = slow_path.dry_run(core, &invite, source, now);
        let mut answer = VerdictReply::passing(verdict.reason.name());
        let Some((call_info, call)) = parties else {
            return drop(reply.send(answer));
        };
        let finding = match purpose {
            Purpose::Verdict => None,
            Purpose::Challenge { passed } => {
                Some(Finding::Challenge { source: source.ip(), passed })
            }
            Purpose::Report { by } => {
                Some(Finding::Report { by, callee: Some(core.names.text(call.callee)) })
            }
        };
        if let Some(finding) = finding {
            answer.identity.clone_from(&call_info.caller);
            if let Some(caller) = call_info.caller {
                suspects.add(core, Feedback::new(caller, finding, now), now);
            }
            return drop(reply.send(answer));
        }
        let suspect = slow_path.suspect();
        suspects.note_call(core, Witness::Proxy, &call, suspect.grounds, now);
        answer.suspect = grounds(suspect.grounds).map(|ground| ground.name).collect();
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
            let result = self.screen_suspect(&core.config, &call_info, call.source(), suspect, now);
            let waiting = Waiting { call_info, call, answer, reply };
            return match result {
                Some(result) => self.tell_proxy(core, waiting, &result, now),
                None => self.screen_for_proxy(core, waiting, &invite, now),
            };
        } else if !suspect.grounds.is_empty() {
            answer.reason = sentence(suspect.grounds);
            let is_challenged = core.config.suspects == SuspectAction::Challenge
                || suspect.grounds.contains(Reputation::STRANGER) && self.is_active;
            if is_challenged && !core.config.observe {
                answer.verdict = "challenge";
                tell_of_call(core, (&call_info, &call), EventKind::ChallengeBegun, None, "", now);
            }
        } else if verdict.action != Action::PASS {
            core.unstopped.note_asked(&call, is_by_hand, now);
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
            let action = action.map(str::to_owned);
            tell_of_call(core, (&call_info, &call), kind, action, &answer.reason, now);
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
            ScreeningAction::Refuse(refusal) => answer.reject(response(&core.config, *refusal)),
        }
        let _ = reply.send(answer);
    }
}
