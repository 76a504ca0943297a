//! Takes the operator's requests to the parts that they concern.

use super::past::answer;
use super::queries::Queries;
use crate::api::control::Request;
use crate::api::control::replies::{Removed, ReportPage, Resumed};
use crate::api::control::server::{ControlReply, ControlRequest};
use crate::daemon::Daemon;
use crate::daemon::core::Core;
use crate::daemon::dispatch::CATCH_UP_BATCHES;
use crate::daemon::rules::assignments;
use crate::daemon::rules::lists::{self, Asker};
use crate::model::lists::List;
use anyhow::{Result, bail};
use serde_json::to_value;

impl Daemon {
    pub(in crate::daemon) fn queries(&mut self) -> Queries<'_> {
        Queries {
            now: self.kernel.now(),
            core: &mut self.core,
            kernel: &self.kernel,
            detection: &self.detection,
            traffic: &self.traffic,
            accounts: &self.accounts,
            signatures: &self.signatures,
            dropped: &self.dropped,
            lists: &self.lists,
            feeds: &self.feeds,
            feedback: &self.feedback,
            slow_path: &mut self.slow_path,
            screening: &mut self.screening,
            sharing: &self.sharing,
            hep: &self.hep,
            housekeeping: &self.housekeeping,
            interfaces: &self.interfaces,
            watch: &self.watch,
        }
    }

    /// While an import is under way, other changes wait for it.
    pub(in crate::daemon) fn take_request(&mut self, asked: ControlRequest) {
        if self.import.is_under_way() && asked.request.is_change() {
            return self.import.waiting.push_back(asked);
        }
        let ControlRequest { request, token, outcome } = asked;
        // A count must hold the whole of a burst of calls that has just ended.
        (0..CATCH_UP_BATCHES).all(|_| self.read_events());
        let reply = match request {
            Request::Calls(query) => return self.reply_with_calls(&query, outcome),
            Request::CallPage(query, paging) => {
                return self.reply_with_page(&query, &paging, outcome);
            }
            Request::Summary { since } => {
                return self.summarise(since, move |summary| answer(outcome, summary));
            }
            Request::Traffic(query) => {
                let signers = &mut self.signatures.groups.signers;
                return self.traffic.report(&self.core, signers, query, outcome, self.kernel.now());
            }
            Request::Add(addition) => {
                let now = self.kernel.now();
                self.import.begin(
                    &self.lists,
                    &mut self.core,
                    &self.detection,
                    addition,
                    Asker { token, outcome },
                    now,
                );
                return self.advance_import();
            }
            Request::Reload => {
                return self.reload.begin(Some(ControlRequest { request, token, outcome }));
            }
            request => {
                self.core.journal.token = token;
                let reply = self.serve(request);
                self.core.journal.token = None;
                reply
            }
        };
        drop(outcome.send(reply));
    }

    fn advance_import(&mut self) {
        let (warning, now) = (self.sharing.warning(), self.kernel.now());
        self.import.advance(&mut self.lists, &mut self.core, &mut self.detection, warning, now);
        // A listed signer's calls must wait for the daemon by the time that the reply goes out.
        self.signatures.review_after_blocks(&self.core, now);
    }

    /// Says whether more can be done at once.
    pub(in crate::daemon) fn tend_import(&mut self) -> bool {
        if self.import.is_under_way() {
            self.advance_import();
        } else if self.reload.is_under_way() {
            return false;
        } else if let Some(request) = self.import.waiting.pop_front() {
            self.take_request(request);
        }
        self.import.is_ready()
    }

    pub(in crate::daemon) fn serve(&mut self, request: Request) -> Result<ControlReply> {
        let (core, now) = (&mut self.core, self.kernel.now());
        core.maps.rules.collect_hits()?;
        Ok(ControlReply::Value(match request {
            Request::Status | Request::Reload => {
                self.watch.note(&mut core.maps, &core.config, self.kernel.stats()?, now);
                to_value(self.queries().status()?)
            }
            Request::Top { count } => to_value(self.queries().top(count)),
            Request::Explain(query) => to_value(self.queries().explain(&query)?),
            Request::Remove { list, identity } => {
                let lifted = if list == List::Block {
                    self.feedback.lift(core, &identity, now)?
                } else {
                    None
                };
                let mut removed = match (
                    self.lists.remove(core, &mut self.detection, list, &identity, now),
                    lifted,
                ) {
                    (Ok(own), Some(reports)) => {
                        Removed { removed: own.removed + reports.removed, ..own }
                    }
                    (Err(_), Some(reports)) => reports,
                    (own, None) => own?,
                };
                removed.warnings.extend(self.sharing.warning());
                to_value(removed)
            }
            Request::Overview => to_value(self.queries().overview()?),
            Request::List(query) => {
                let unstored = |core: &Core| {
                    let mut all = lists::learned_entries(core, &self.detection, now);
                    all.extend(self.feedback.blocking_reports(now));
                    all
                };
                to_value(lists::page(core, &query, unstored, now)?)
            }
            Request::Entries { list, identity } => {
                to_value(self.lists.entries_for(core, list, &identity, now)?)
            }
            Request::Standings(callers) => to_value(self.lists.standings(core, callers, now)?),
            Request::Reports(paging) => {
                let mut reports = self.feedback.reports(now);
                to_value(ReportPage { next: paging.cut(&mut reports)?, reports })
            }
            Request::Tokens => to_value(self.list_tokens()),
            Request::AddToken { name, role } => to_value(self.add_token(name, role)?),
            Request::RemoveToken { name } => to_value(self.remove_token(&name)?),
            Request::Assign(assignment) => to_value(assignments::set(core, assignment, now)?),
            Request::Assignments(paging) => to_value(assignments::page(core, &paging)?),
            Request::Report { caller, callee, undo } => {
                to_value(self.feedback.report(core, &caller, callee.as_deref(), undo, now)?)
            }
            Request::Resume { name } => {
                self.traffic.resume(core, &name, now)?;
                to_value(Resumed { resumed: name })
            }
            Request::Accepted => to_value(self.screening.directory.accepted()),
            Request::Accept { callee, caller, accepted } => to_value(
                self.screening.directory.set_accepted(core, [&callee, &caller], accepted, now)?,
            ),
            Request::Events { since, follow } => {
                let past = since.map(|since| self.queries().history(since, "")).transpose()?;
                return Ok(ControlReply::LogEvents(
                    past.unwrap_or_default(),
                    follow.then(|| self.core.journal.follow()),
                ));
            }
            Request::Stage(_)
            | Request::Add(_)
            | Request::Calls(_)
            | Request::Traffic(_)
            | Request::CallPage(..)
            | Request::Summary { .. } => {
                bail!("this request is not served here")
            }
        }?))
    }
}
