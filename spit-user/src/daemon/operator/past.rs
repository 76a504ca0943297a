//! Answers questions about past calls. The history's thread gives the reply.

use crate::api::control::replies::CallPage;
use crate::api::control::server::ControlReply;
use crate::api::control::{CallQuery, Paging};
use crate::daemon::Daemon;
use crate::daemon::core::Core;
use crate::daemon::rules::lists;
use crate::model::NotFound;
use crate::model::call_history::{Party, PastCall, Place, Search};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::Reader;
use crate::model::pattern::Pattern;
use crate::model::summary::Summary;
use crate::text::{time_of, timestamp};
use anyhow::{Context, Result, bail};
use serde::Serialize;
use spit_common::event::FirstEvent;
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::collections::BTreeSet;
use std::time::Duration;
use tokio::sync::oneshot;
use tracing::error;

/// Fewer digits are searched for as a part of a number.
const WHOLE_NUMBER: usize = 10;
const NAMED_ALERTS: usize = 20;

type Outcome = oneshot::Sender<Result<ControlReply>>;

pub fn answer(outcome: Outcome, reply: Result<impl Serialize>) {
    drop(
        outcome.send(reply.and_then(|reply| Ok(ControlReply::Value(serde_json::to_value(reply)?)))),
    );
}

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

/// What someone has typed into a search field.
fn loose_party(typed: &str, core: &mut Core, now: Time) -> Result<Party> {
    let digits: String = typed.chars().filter(char::is_ascii_digit).collect();
    let is_number = !digits.is_empty()
        && typed.chars().all(|mark| mark.is_ascii_digit() || " +-()/".contains(mark));
    match party(typed, &mut core.reader) {
        Ok(party) if !is_number || digits.len() >= WHOLE_NUMBER && !digits.starts_with('0') => {
            Ok(party)
        }
        _ if is_number => {
            Ok(Party::Containing(digits.trim_start_matches('0').to_owned(), Vec::new()))
        }
        _ => Ok(Party::Containing(typed.to_owned(), lists::named(core, typed, now)?)),
    }
}

fn search(query: &CallQuery, core: &mut Core, now: Time) -> Result<Search> {
    let loose =
        query.search.as_deref().map(|typed| loose_party(typed.trim(), core, now)).transpose()?;
    let reader: &mut Reader = &mut core.reader;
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
        party: query.party.as_deref().map(|typed| party(typed, reader)).transpose()?.or(loose),
        kept_away: query.kept_away,
        before: None,
        call_id: query.call_id.as_deref().map(cut),
        count: query.count.min(CallQuery::MOST),
        callee,
    })
}

fn place(cursor: &str) -> Result<Place> {
    let read =
        || cursor.split_once('.').and_then(|(time, row)| time.parse().ok().zip(row.parse().ok()));
    read().context(Paging::BAD_CURSOR)
}

/// The events of one kind since a time.
fn events(core: &mut Core, kind: EventKind, since: Time) -> Result<Vec<LogEvent>> {
    let mut all = core.store.history(since, &format!(r#""kind":"{}""#, kind.name()))?;
    all.extend(core.journal.unwritten.iter().filter(|event| event.kind == kind).cloned());
    all.retain(|event| event.kind == kind && time_of(event.time) >= since);
    Ok(all)
}

impl Daemon {
    fn find_calls(
        &mut self,
        search: Result<Search>,
        reply: impl FnOnce(Result<Vec<PastCall>>) + Send + 'static,
    ) {
        self.sweep_calls(self.kernel.now());
        match (&self.core.calls.history, search) {
            (None, _) => reply(Err(NotFound(
                "no calls are kept, since `call-history` is false in the config".to_owned(),
            )
            .into())),
            (_, Err(error)) => reply(Err(error)),
            (Some(history), Ok(search)) => history.search(search, reply),
        }
    }

    pub(super) fn reply_with_calls(&mut self, query: &CallQuery, outcome: Outcome) {
        let search = search(query, &mut self.core, self.kernel.now());
        self.find_calls(search, |calls| answer(outcome, calls));
    }

    pub(super) fn reply_with_page(&mut self, query: &CallQuery, paging: &Paging, outcome: Outcome) {
        let limit: usize = paging.limit.clamp(1, CallQuery::MOST);
        let search = search(query, &mut self.core, self.kernel.now()).and_then(|search| {
            Ok(Search {
                before: paging.after.as_deref().map(place).transpose()?,
                count: limit + 1,
                ..search
            })
        });
        let page = move |mut calls: Vec<PastCall>| {
            calls.reverse();
            let last: Option<Place> = (calls.len() > limit).then(|| calls[limit - 1].place);
            calls.truncate(limit);
            CallPage { calls, next: last.map(|(time, row)| format!("{time}.{row}")) }
        };
        self.find_calls(search, move |calls| answer(outcome, calls.map(page)));
    }

    /// All but its calls.
    fn begin_summary(&mut self, since: Time) -> Result<Summary> {
        let blocks = events(&mut self.core, EventKind::Block, since)?;
        let alerts = events(&mut self.core, EventKind::Alert, since)?;
        let alerted: BTreeSet<String> =
            alerts.into_iter().filter_map(|event| event.identity).collect();
        Ok(Summary {
            since: timestamp(since),
            state: self.queries().status()?.summary,
            blocks: blocks.iter().filter(|event| event.evidence.is_some()).count() as u64,
            alerts: alerted.into_iter().take(NAMED_ALERTS).collect(),
            ..Summary::default()
        })
    }

    pub(super) fn summarise(
        &mut self,
        since: Time,
        reply: impl FnOnce(Result<Summary>) + Send + 'static,
    ) {
        let since = Time::from_secs(since.as_secs());
        self.sweep_calls(self.kernel.now());
        match (self.begin_summary(since), &self.core.calls.history) {
            (Ok(mut summary), Some(history)) => history.tally(since, move |tally| {
                reply(tally.map(|tally| summary.add_calls(tally)).map(|()| summary))
            }),
            (summary, _) => reply(summary),
        }
    }

    pub(in crate::daemon) fn send_daily_summaries(&mut self, now: Time) {
        let queues = self.core.journal.webhooks.awaiting_summary(now);
        if !queues.is_empty() {
            self.summarise(now - Duration::from_hours(24), move |summary| match summary {
                Ok(summary) => queues.iter().for_each(|queue| queue.push_summary(&summary, now)),
                Err(error) => error!("the daily summary was not sent: {error:#}"),
            });
        }
    }
}
