//! Takes an addition from its request to its reply. A long one is checked and stored on a thread, and
//! put in force a part at a time, so that the loop is never away for long.

use super::add::{Site, Stored};
use super::{Lists, not_stored, rule};
use crate::api::control::Addition;
use crate::api::control::replies::Added;
use crate::api::control::server::{ControlReply, ControlRequest};
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::model::lists::{Entry, List};
use crate::model::log_event::{EventKind, LogEvent};
use crate::state::store::Writer;
use crate::text::counted;
use anyhow::{Result, anyhow};
use spit_common::time::Time;
use std::collections::VecDeque;
use std::thread::{JoinHandle, spawn};
use tokio::sync::oneshot;

/// So many entries take a few milliseconds, and are not worth a thread.
const FEW: usize = 100;

enum Stage {
    Storing(JoinHandle<(Writer, Result<Stored>)>),
    Stored(Result<Stored>),
    Enforcing(Added),
}

struct Job {
    list: List,
    origin: String,
    is_dry_run: bool,
    asker: Asker,
}

/// Who has asked for an addition, and where its outcome goes.
pub struct Asker {
    pub token: Option<String>,
    pub outcome: oneshot::Sender<Result<ControlReply>>,
}

#[derive(Default)]
pub struct Import {
    under_way: Option<(Job, Stage)>,
    /// The changes that were asked for meanwhile.
    pub waiting: VecDeque<ControlRequest>,
}

impl Job {
    /// Tells what was stored, and queues it for [`Lists::enforce_some`].
    fn accept(
        &self,
        lists: &mut Lists,
        core: &mut Core,
        stored: Stored,
        now: Time,
    ) -> Result<Added> {
        let (Stored { mut added, changes }, list) = (stored, self.list);
        if let (Some(entry), Some((_, pattern, _))) = (&mut added.entry, changes.front()) {
            entry.hits = rule(&core.maps, list, pattern).1.into();
            if list == List::Block {
                for allowed in lists.covering(core, List::Allow, pattern, now)? {
                    added.warnings.push(format!(
                        "{} is on the allowlist, which beats every block",
                        allowed.identity
                    ));
                }
            }
        }
        if self.is_dry_run || changes.is_empty() {
            return Ok(added);
        }
        let event: LogEvent = match added.entry.clone() {
            Some(Entry { identity, expires, reason, origin, .. }) => {
                let kind = if list == List::Block { EventKind::Block } else { EventKind::Allow };
                let why = if reason.is_empty() { origin } else { reason };
                LogEvent { expires, ..LogEvent::new(now, kind, Some(identity), why) }
            }
            None => {
                let entries = counted(changes.len() as u64, "entry", "entries");
                let why = format!("{entries} to the {}, by {}", list.name(), self.origin);
                LogEvent::new(now, EventKind::Import, None, why)
            }
        };
        core.journal.tell(LogEvent { token: self.asker.token.clone(), ..event });
        let earlier = std::mem::replace(&mut lists.unenforced, changes);
        earlier.into_iter().rev().for_each(|change| lists.unenforced.push_front(change));
        Ok(added)
    }
}

impl Import {
    pub const fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// Whether a write to the store might have to wait for it.
    pub const fn is_writing(&self) -> bool {
        matches!(self.under_way, Some((_, Stage::Storing(_))))
    }

    /// Whether there is something to do that needs no waiting.
    pub fn is_ready(&self) -> bool {
        !self.is_writing() && (self.is_under_way() || !self.waiting.is_empty())
    }

    pub fn begin(
        &mut self,
        lists: &Lists,
        core: &mut Core,
        detection: &Detection,
        addition: Addition,
        asker: Asker,
        now: Time,
    ) {
        let job = Job {
            list: addition.list,
            origin: addition.origin.clone(),
            is_dry_run: addition.dry_run,
            asker,
        };
        let site = Site::of(lists, core, detection);
        let is_few = addition.drafts.len() <= FEW;
        let lifts_blocks =
            is_few && addition.list == List::Allow && !addition.dry_run && !addition.is_import;
        // Earlier changes to the lists must reach the store first.
        let is_journal_due = lifts_blocks || core.journal.has_entries();
        let written =
            if is_journal_due { core.journal.write(&mut core.store, now) } else { Ok(()) };
        let stage = match written.and_then(|()| core.store.writer()) {
            Err(error) if lifts_blocks => Stage::Stored(
                site.allow_unstored(&mut core.journal, addition, now).map(|mut stored| {
                    stored.added.warnings.push(not_stored(&error));
                    stored
                }),
            ),
            Ok(mut writer) if is_few => {
                let stored = site.add(&mut writer, addition, now);
                core.store.take_back(writer);
                Stage::Stored(stored)
            }
            Ok(mut writer) => Stage::Storing(spawn(move || {
                let stored = site.add(&mut writer, addition, now);
                (writer, stored)
            })),
            Err(error) => Stage::Stored(Err(error)),
        };
        self.under_way = Some((job, stage));
    }

    /// Does the next part, and replies after the last. `warning` is for the reply to a change.
    pub fn advance(
        &mut self,
        lists: &mut Lists,
        core: &mut Core,
        detection: &mut Detection,
        warning: Option<String>,
        now: Time,
    ) {
        let is_due = |(_, stage): &mut (Job, Stage)| !matches!(stage, Stage::Storing(thread) if !thread.is_finished());
        let Some((job, stage)) = self.under_way.take_if(is_due) else {
            return;
        };
        let added = match stage {
            Stage::Storing(thread) => thread
                .join()
                .map_err(|_| anyhow!("the import's thread failed"))
                .and_then(|(writer, stored)| {
                    core.store.take_back(writer);
                    job.accept(lists, core, stored?, now)
                }),
            Stage::Stored(stored) => stored.and_then(|stored| job.accept(lists, core, stored, now)),
            Stage::Enforcing(added) => Ok(added),
        };
        let reply = match added.and_then(|added| Ok((lists.enforce_some(core, detection)?, added)))
        {
            Ok((true, added)) => return self.under_way = Some((job, Stage::Enforcing(added))),
            Ok((false, mut added)) => {
                added.warnings.extend(warning.filter(|_| !job.is_dry_run));
                serde_json::to_value(added).map(ControlReply::Value).map_err(Into::into)
            }
            Err(error) => Err(error),
        };
        drop(job.asker.outcome.send(reply));
    }
}
