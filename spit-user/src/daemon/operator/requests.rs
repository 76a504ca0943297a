//! Takes the operator's requests to the parts that they concern.

use super::queries::Queries;
use crate::api::control::replies::{Overview, Removed};
use crate::api::control::server::{ControlReply, ControlRequest};
use crate::api::control::{CallQuery, Request};
use crate::config::RunFlags;
use crate::daemon::Daemon;
use crate::daemon::dispatch::CATCH_UP_BATCHES;
use crate::daemon::rules::{assignments, lists};
use crate::model::call_history::{Party, PastCall, Search};
use crate::model::lists::List;
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use anyhow::{Result, anyhow, bail};
use serde_json::{Value, to_value};
use spit_common::event::FirstEvent;
use spit_common::identity::Identity;
use spit_common::time::Time;
use tokio::sync::oneshot;

/// The calls that the web page shows.
const SHOWN_CALLS: usize = 12;
const ASSIGNMENTS_AT_ONCE: usize = 5000;

fn party(typed: &str, reader: &mut Reader) -> Result<Party> {
    if typed.eq_ignore_ascii_case(&Identity::NONE.to_string()) {
        return Ok(Party::Name(Identity::NONE.to_string()));
    }
    Ok(match Pattern::parse(typed, reader)? {
        Pattern::Range(range) => Party::Source(range),
        Pattern::Prefix(digits) => Party::Prefix(digits.to_string()),
        Pattern::Domain(name) => Party::Domain(name),
        Pattern::Signer(signed) => Party::Signer(signed),
        one => Party::Name(one.to_string()),
    })
}

fn search(query: &CallQuery, reader: &mut Reader) -> Result<Search> {
    let callee = query.to.as_deref().map(|typed| party(typed, reader)).transpose()?;
    if matches!(callee, Some(Party::Source(_) | Party::Signer(_))) {
        bail!(
            "--to takes a number, a prefix, a SIP address or a domain, and no IP address or signer"
        );
    }
    let cut = |id: &str| {
        id.trim()[..id.trim().floor_char_boundary(FirstEvent::LONGEST_CALL_ID)].to_owned()
    };
    Ok(Search {
        since: Time::from_secs(query.since.as_secs()),
        until: query.until.unwrap_or(Time::FOREVER),
        party: query.party.as_deref().map(|typed| party(typed, reader)).transpose()?,
        call_id: query.call_id.as_deref().map(cut),
        count: query.count.min(CallQuery::MOST),
        callee,
    })
}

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

    /// Has the history's thread reply, with what `wrap` makes of the calls that it finds.
    fn reply_with_calls(
        &mut self,
        query: &CallQuery,
        outcome: oneshot::Sender<Result<ControlReply>>,
        wrap: impl FnOnce(Result<Vec<PastCall>>) -> Result<Value> + Send + 'static,
    ) {
        let reply = move |calls: Result<Vec<PastCall>>| {
            drop(outcome.send(wrap(calls).map(ControlReply::Value)))
        };
        self.sweep_calls(self.kernel.now());
        match (&self.core.calls.history, search(query, &mut self.core.reader)) {
            (None, _) => reply(Err(anyhow!(
                "no calls are kept, since `call-history` is false in the config"
            ))),
            (_, Err(error)) => reply(Err(error)),
            (Some(history), Ok(search)) => history.search(search, reply),
        }
    }

    /// While an import is under way, other changes wait for it.
    pub(in crate::daemon) async fn take_request(
        &mut self,
        asked: ControlRequest,
        flags: &RunFlags,
    ) {
        if self.import.is_under_way() && asked.request.is_change() {
            return self.import.waiting.push_back(asked);
        }
        let ControlRequest { request, outcome } = asked;
        // A count must hold the whole of a burst of calls that has just ended.
        (0..CATCH_UP_BATCHES).all(|_| self.read_events());
        let reply = match request {
            Request::Calls(query) => {
                return self.reply_with_calls(&query, outcome, |calls| Ok(to_value(calls?)?));
            }
            Request::Traffic(query) => {
                let signers = &mut self.signatures.groups.signers;
                return self.traffic.report(&self.core, signers, query, outcome, self.kernel.now());
            }
            Request::Overview => {
                let overview =
                    self.core.maps.rules.collect_hits().and_then(|()| self.queries().overview());
                let query = CallQuery { count: SHOWN_CALLS, ..CallQuery::default() };
                return self.reply_with_calls(&query, outcome, |calls| {
                    Ok(to_value(Overview { calls: calls.ok(), ..overview? })?)
                });
            }
            Request::Add(addition) => {
                let now = self.kernel.now();
                self.import.begin(
                    &self.lists,
                    &mut self.core,
                    &self.detection,
                    addition,
                    outcome,
                    now,
                );
                return self.advance_import();
            }
            Request::Reload => self.reload(flags).await.and_then(|()| self.serve(request)),
            request => self.serve(request),
        };
        drop(outcome.send(reply));
    }

    fn advance_import(&mut self) {
        let (warning, now) = (self.sharing.warning(), self.kernel.now());
        self.import.advance(&mut self.lists, &mut self.core, &mut self.detection, warning, now);
    }

    /// Says whether more can be done at once.
    pub(in crate::daemon) async fn tend_import(&mut self, flags: &RunFlags) -> bool {
        if self.import.is_under_way() {
            self.advance_import();
        } else if let Some(request) = self.import.waiting.pop_front() {
            self.take_request(request, flags).await;
        }
        self.import.is_ready()
    }

    fn serve(&mut self, request: Request) -> Result<ControlReply> {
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
            Request::List { list, after } => {
                let mut page = lists::page(core, &self.detection, list, after.as_deref(), now)?;
                if list == List::Block && after.is_none() {
                    page.entries.extend(self.feedback.blocking_reports(now));
                }
                to_value(page)
            }
            Request::Assign(assignment) => to_value(assignments::set(core, assignment, now)?),
            Request::Assignments { after } => {
                to_value(core.store.assignments(&after, ASSIGNMENTS_AT_ONCE)?)
            }
            Request::Report { caller, callee, undo } => {
                to_value(self.feedback.report(core, &caller, callee.as_deref(), undo, now)?)
            }
            Request::Resume { name } => {
                self.traffic.resume(core, &name, now)?;
                Ok(serde_json::json!({ "resumed": name }))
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
            | Request::Overview => {
                bail!("this request is not served here")
            }
        }?))
    }
}
