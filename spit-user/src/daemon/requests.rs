//! Takes the operator's requests to the parts that they concern.

use super::queries::Queries;
use super::{Daemon, lists};
use crate::api::control::Request;
use crate::api::control::server::{ControlReply, ControlRequest};
use crate::config::RunFlags;
use anyhow::{Result, bail, ensure};
use serde_json::to_value;
use spit_common::time::Time;

/// The most batches of events that are read before a request is served.
const CATCH_UP_BATCHES: usize = 16;

impl Daemon {
    pub(super) fn queries(&mut self) -> Queries<'_> {
        Queries {
            now: self.kernel.now(),
            core: &mut self.core,
            kernel: &self.kernel,
            detection: &self.detection,
            lists: &self.lists,
            feeds: &self.feeds,
            suspects: &self.suspects,
            slow_path: &self.slow_path,
            screening: &self.screening,
            sharing: &self.sharing,
            hep: &self.hep,
            housekeeping: &self.housekeeping,
            interfaces: &self.interfaces,
            watch: &self.watch,
            recent_calls: &self.recent_calls,
        }
    }

    pub(super) fn sweep_calls(&mut self, now: Time) {
        let calls = self.core.maps.tables.calls.live(now).chain(self.slow_path.calls(now));
        self.recent_calls.sweep(&self.core, calls);
    }

    /// While an import is under way, other changes wait for it.
    pub(super) async fn take_request(&mut self, asked: ControlRequest, flags: &RunFlags) {
        if self.import.is_under_way() && asked.request.is_change() {
            return self.import.waiting.push_back(asked);
        }
        let ControlRequest { request, outcome } = asked;
        let reply = match request {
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
    pub(super) async fn tend_import(&mut self, flags: &RunFlags) -> bool {
        if self.import.is_under_way() {
            self.advance_import();
        } else if let Some(request) = self.import.waiting.pop_front() {
            self.take_request(request, flags).await;
        }
        self.import.is_ready()
    }

    fn serve(&mut self, request: Request) -> Result<ControlReply> {
        // A count must hold the whole of a burst of calls that has just ended.
        (0..CATCH_UP_BATCHES).all(|_| self.read_events());
        if matches!(request, Request::Calls(_) | Request::Overview) {
            self.sweep_calls(self.kernel.now());
        }
        let (core, now) = (&mut self.core, self.kernel.now());
        core.maps.rules.collect_hits()?;
        Ok(ControlReply::Value(match request {
            Request::Status | Request::Reload => {
                self.watch.note(&mut core.maps, &core.config, self.kernel.stats()?, now);
                to_value(self.queries().status()?)
            }
            Request::Calls(query) => {
                ensure!(
                    core.config.call_history,
                    "no calls are kept, since `call-history` is false in the config"
                );
                to_value(self.recent_calls.list(core, &query, now)?)
            }
            Request::Top { count } => to_value(self.queries().top(count)),
            Request::Overview => to_value(self.queries().overview()?),
            Request::Explain { identity } => to_value(self.queries().explain(&identity)?),
            Request::Remove { list, identity } => {
                let mut removed =
                    self.lists.remove(core, &mut self.detection, list, &identity, now)?;
                removed.warnings.extend(self.sharing.warning());
                to_value(removed)
            }
            Request::List { list, after } => {
                to_value(lists::page(core, &self.detection, list, after.as_deref(), now)?)
            }
            Request::Report { caller, callee, undo } => {
                to_value(self.suspects.report(core, &caller, callee.as_deref(), undo, now)?)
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
            Request::Stage(_) | Request::Add(_) => bail!("entries are added by an import"),
        }?))
    }
}
