//! Answers the verdict service's questions. The classifier decides, and this only shows its decision.

use super::Signing;
use super::last_rung::LastCall;
use crate::api::verdicts::{Asked, Asker, Purpose, VerdictReply};
use crate::config::Config;
use crate::daemon::Daemon;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::daemon::screening::{Screened, Screening, Ticket, Trial, response};
use crate::daemon::slow_path::Decided;
use crate::model::feedback::{Feedback, Finding};
use crate::model::log_event::EventKind;
use crate::model::naming::Names;
use crate::model::suspicion::{names, why};
use spit_common::key::Key;
use spit_common::tables::Call;
use spit_common::time::Time;
use spit_common::treatment::Treatment;
use spit_common::verdict::Reason;
use spit_detect::Subject;
use spit_screen::{ScreeningAction, ScreeningResult};
use tokio::sync::oneshot;

/// A question whose call is being screened.
pub struct Waiting {
    decided: Decided,
    asker: Asker,
    answer: VerdictReply,
    reply: oneshot::Sender<VerdictReply>,
}

/// The reply for a call that passes, with all that is known of it.
fn describe(
    Decided { call, call_info, decision, .. }: &Decided,
    detection: &Detection,
) -> VerdictReply {
    let evidence =
        match detection.engine.blocking(call).and_then(|subject| detection.blocks.get(&subject)) {
            Some(block) => Some(block.why.clone()),
            None => detection.engine.assess(Subject::Caller(call.caller, call.source())),
        };
    let mut answer = VerdictReply::passing(decision.reason);
    (answer.score, answer.threshold) =
        evidence.map_or((None, None), |evidence| (evidence.score, evidence.threshold));
    (answer.reason, answer.suspect) = (why(decision), names(decision.grounds));
    (answer.identity, answer.treatment) = (call_info.caller.clone(), decision.treatment.name());
    answer
}

fn describe_last_call(last: &LastCall, names: &Names) -> VerdictReply {
    let mut reply = VerdictReply::passing(Reason::NEW_CALL);
    reply.verdict = match last {
        LastCall::Unseen => "unseen",
        LastCall::NotReportable => "none",
        LastCall::Found(call) => {
            let [caller, callee] = [call.caller, call.callee].map(|party| names.text(party));
            let pairs =
                [("from", &caller), ("to", &callee), ("source", &call.peer.ip().to_string())];
            reply.target =
                Some(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish());
            reply.identity = Some(caller);
            "found"
        }
    };
    reply
}

/// Adds what the call's treatment has come to.
fn conclude(
    answer: &mut VerdictReply,
    config: &Config,
    decided: &Decided,
    result: Option<&ScreeningResult>,
) {
    if let Some(result) = result {
        answer.reason.clone_from(&result.why);
        match &result.action {
            ScreeningAction::Pass => {}
            ScreeningAction::Warn => answer.warn(),
            ScreeningAction::Divert(uri) => {
                return (answer.verdict, answer.target) = ("divert", Some(uri.clone()));
            }
            ScreeningAction::Refuse(refusal) => {
                return answer.reject(response(config, decided, *refusal));
            }
        }
    }
    if !config.observe && decided.decision.after_screening().treatment == Treatment::CHALLENGE {
        answer.verdict = "challenge";
    }
}

/// The reply that a call would get, as far as that can be told with nothing sent and nothing changed.
pub fn preview(
    core: &Core,
    screening: &mut Screening,
    detection: &Detection,
    decided: &Decided,
    now: Time,
) -> VerdictReply {
    let mut answer = describe(decided, detection);
    let result = match screening.screen(&core.config, decided, Trial::Silent, now) {
        Screened::Now(result) => Some(result),
        Screened::Untouched | Screened::Later(_) => None,
    };
    conclude(&mut answer, &core.config, decided, result.as_ref());
    answer
}

impl Daemon {
    pub(in crate::daemon) fn answer_question(&mut self, asked: Asked, signing: Option<Signing>) {
        let (Asked { invite, source, purpose, asker, reply }, now) = (asked, self.kernel.now());
        if let Purpose::LastCall { by } = &purpose {
            self.read_events();
            let last = self.last_rung.of(source.ip().into(), by, &self.core.names, now);
            return drop(reply.send(describe_last_call(&last, &self.core.names)));
        }
        let mut decided = match self.slow_path.ask(&mut self.core, &invite, source, now) {
            Ok(decided) => decided,
            Err(reason) => return drop(reply.send(VerdictReply::passing(reason))),
        };
        let finding = match purpose {
            Purpose::Verdict | Purpose::LastCall { .. } => None,
            Purpose::Challenge { passed } => {
                Some(Finding::Challenge { source: source.ip(), passed })
            }
            Purpose::Report { by } => Some(Finding::Report {
                by,
                callee: Some(self.core.names.text(decided.call.callee)),
            }),
        };
        if let Some(finding) = finding {
            return drop(reply.send(self.take_finding(&decided, asker, finding, now)));
        }
        let answer = describe(&decided, &self.detection);
        let trial = if asker == Asker::Person { Trial::Probing } else { Trial::No };
        if asker != Asker::Person {
            self.join_call(&mut decided, asker, signing, now);
        }
        let screened = self.screening.screen(&self.core.config, &decided, trial, now);
        let mut waiting = Waiting { decided, asker, answer, reply };
        match screened {
            Screened::Untouched => self.reply(waiting, None, now),
            Screened::Now(result) => self.reply(waiting, Some(&result), now),
            Screened::Later(result) => drop(self.screening.pending.spawn(async move {
                let result = tokio::select! {
                    result = result => result,
                    () = waiting.reply.closed() => return None,
                };
                Some((Ticket::Asked(Box::new(waiting)), result))
            })),
        }
    }

    /// The call that a question is about, if the daemon has heard of it.
    fn known_call(&self, decided: &Decided, asker: Asker, is_asked: bool) -> Option<Key> {
        self.core.calls.find(
            (asker == Asker::Server).then_some(decided.id),
            &decided.call,
            is_asked,
        )
    }

    /// Takes a question for one more thing that is known of its call. Only a call that spit has not seen
    /// on the wire has yet to count its hits and use up its notes.
    fn join_call(
        &mut self,
        decided: &mut Decided,
        asker: Asker,
        signing: Option<Signing>,
        now: Time,
    ) {
        self.screening.is_asked = true;
        let known = self.known_call(decided, asker, false);
        let core = &mut self.core;
        decided.id = known.unwrap_or(decided.id);
        if let Some(signing) = signing {
            core.calls.sign(decided.id, signing);
            core.write_known(decided.id);
        }
        if known.is_none() {
            let seen: Option<Call> =
                self.slow_path.with_call(&core.maps, decided.id, now, |call| *call);
            let call_id = (asker == Asker::Server).then(|| decided.call_id());
            core.calls.meet(decided.id, seen.unwrap_or(decided.call), call_id);
            core.write_known(decided.id);
            if seen.is_none() {
                self.slow_path.take_effect(core);
            }
        }
        core.calls.note_asked(decided.id);
        core.tell_suspect(decided.id, decided.decision.grounds, now);
        if decided.decision.reason.is_block() {
            core.calls.unstopped.forget_passed();
        }
        // A call that has got through screening on its way here is not screened again.
        if [EventKind::Screened, EventKind::Warned]
            .into_iter()
            .any(|kind| core.calls.has_told(decided.id, kind))
        {
            decided.decision = decided.decision.after_screening();
        }
    }

    /// A caller who has passed the challenge may still be one whose calls are marked.
    fn take_finding(
        &mut self,
        decided: &Decided,
        asker: Asker,
        finding: Finding,
        now: Time,
    ) -> VerdictReply {
        let (decision, id) =
            (decided.decision, self.known_call(decided, asker, true).unwrap_or_default());
        let mut answer = VerdictReply::passing(decision.reason);
        if matches!(finding, Finding::Challenge { passed: true, .. })
            && decision.reason.is_block()
            && decision.includes(Treatment::WARN)
        {
            answer.reason = why(&decision);
            answer.warn();
        }
        answer.identity.clone_from(&decided.call_info.caller);
        match (decided.call_info.caller.clone(), finding) {
            (Some(caller), finding) => {
                let is_promise = !matches!(finding, Finding::Challenge { passed: false, .. });
                self.feedback.add(&mut self.core, id, Feedback::new(caller, finding, now), now);
                // If this fails, it is tried again and reported within a second.
                if is_promise && !self.import.is_writing() {
                    drop(self.feedback.save(&mut self.core, now));
                }
            }
            // Nothing can be remembered of a withheld caller, but its call has a row.
            (None, Finding::Challenge { passed, .. }) => {
                self.core.tell(
                    id,
                    EventKind::Challenged,
                    None,
                    if passed { "passed" } else { "failed" },
                    now,
                );
            }
            (None, _) => {}
        }
        answer
    }

    pub(in crate::daemon) fn reply(
        &mut self,
        waiting: Waiting,
        result: Option<&ScreeningResult>,
        now: Time,
    ) {
        let (Waiting { decided, asker, mut answer, reply }, core) = (waiting, &mut self.core);
        conclude(&mut answer, &core.config, &decided, result);
        if asker != Asker::Person {
            if let Some(result) = result {
                self.screening.note_result(core, &decided, result, now);
            } else if core.config.observe && decided.decision.reason.is_block() {
                core.tell(decided.id, EventKind::Observed, None, &answer.reason, now);
            }
            if answer.verdict == "challenge" {
                core.tell(decided.id, EventKind::ChallengeBegun, None, "", now);
            }
        }
        drop(reply.send(answer));
    }
}
