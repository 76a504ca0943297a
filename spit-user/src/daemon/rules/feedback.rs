//! Keeps the site's own feedback on callers in force: reports, calls to traps, and challenges.

use crate::api::control::replies::{Removed, Report, Reported};
use crate::daemon::core::Core;
use crate::dataplane::feedback::{FeedbackRules, Target, reporters};
use crate::dataplane::maps::Maps;
use crate::dataplane::rules::feedback_watch;
use crate::model::NotFound;
use crate::model::feedback::{Feedback, Finding};
use crate::model::feedback_watch::FeedbackWatch;
use crate::model::fleet_record::Fact;
use crate::model::lists::Entry;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::naming::canonical;
use crate::model::pattern::Pattern;
use crate::model::scope::Parts;
use crate::text::{quoted, timestamp};
use anyhow::{Result, ensure};
use spit_common::event::Event;
use spit_common::key::Key;
use spit_common::time::Time;
use std::net::IpAddr;
use tracing::warn;

/// While the store cannot be written, so many of the latest findings wait for it.
const MAX_UNSAVED: usize = 4096;
const NAMED_REPORTERS: usize = 5;

pub struct SiteFeedback {
    feedback: FeedbackRules,
    watch: FeedbackWatch,
    /// What calls have shown. It is stored once a second.
    unsaved: Vec<Feedback>,
    /// What there was no room for, until it has left the store.
    forgotten: Vec<Feedback>,
    pub lost: u64,
}

fn target(core: &mut Core) -> Target<'_, Maps> {
    Target { rules: &mut core.maps, reader: &mut core.reader, trunks: &core.trunks }
}

fn store(core: &mut Core, all: &[Feedback], forgotten: &[Feedback], now: Time) -> Result<()> {
    core.store.write(now, |change| {
        change.publish(all.iter().cloned().map(Fact::Feedback))?;
        all.iter().chain(forgotten).try_for_each(|feedback| change.set_feedback(feedback))
    })
}

/// `id` is that of the call in which it was found, if that is known.
fn tell(core: &mut Core, id: Key, Feedback { caller, finding, until }: &Feedback, now: Time) {
    let event = |kind, why: &str| LogEvent::new(now, kind, Some(caller.clone()), why);
    core.tell_event(
        id,
        match finding {
            Finding::Report { by, callee } => {
                let kind = if *until > now { EventKind::Report } else { EventKind::ReportUndone };
                LogEvent { callee: callee.clone(), ..event(kind, &format!("by {by}")) }
            }
            Finding::Trap { source } => event(EventKind::Trapped, "").at((*source).into()),
            Finding::Challenge { source, passed } => {
                event(EventKind::Challenged, if *passed { "passed" } else { "failed" })
                    .at((*source).into())
            }
        },
    );
}

impl SiteFeedback {
    pub fn load(core: &mut Core, now: Time) -> Result<Self> {
        let mut all = Self {
            feedback: FeedbackRules::new(&core.config),
            watch: feedback_watch(&core.config, &mut core.reader)?,
            unsaved: Vec::new(),
            forgotten: Vec::new(),
            lost: 0,
        };
        let (live, ended): (Vec<_>, Vec<_>) =
            core.store.feedback()?.into_iter().partition(|feedback| feedback.until > now);
        all.forgotten = ended;
        live.into_iter().for_each(|feedback| all.enforce(core, feedback, now));
        Ok(all)
    }

    pub fn reconfigure(&mut self, core: &mut Core, now: Time) -> Result<()> {
        self.watch = feedback_watch(&core.config, &mut core.reader)?;
        self.feedback.reports_to_block = FeedbackRules::reports_to_block(&core.config);
        self.feedback.refresh(&mut target(core), true, now)
    }

    pub fn expire(&mut self, core: &mut Core, now: Time) -> Result<()> {
        self.feedback.refresh(&mut target(core), false, now)
    }

    /// Of feedback that is stored already.
    pub fn enforce(&mut self, core: &mut Core, feedback: Feedback, now: Time) {
        let caller = quoted(&feedback.caller);
        match self.feedback.set(feedback, &mut target(core), now) {
            Ok(forgotten) => {
                self.lost += forgotten.len() as u64;
                self.forgotten.extend(
                    forgotten.into_iter().map(|old| Feedback { until: Time::NEVER, ..old }),
                );
            }
            Err(error) => warn!("what is known of {caller} has no effect: {error:#}"),
        }
    }

    pub fn add(&mut self, core: &mut Core, id: Key, feedback: Feedback, now: Time) {
        // A report comes after its call, and does not change what that got.
        let is_report = matches!(feedback.finding, Finding::Report { .. });
        tell(core, if is_report { Key::default() } else { id }, &feedback, now);
        self.forgotten.retain(|old| old.caller != feedback.caller || old.id() != feedback.id());
        self.unsaved.push(feedback.clone());
        self.enforce(core, feedback, now);
    }

    /// What cannot be written waits.
    pub fn save(&mut self, core: &mut Core, now: Time) -> Result<()> {
        if self.unsaved.len() + self.forgotten.len() > 0 {
            if let Err(error) = store(core, &self.unsaved, &self.forgotten, now) {
                self.lost +=
                    self.unsaved.drain(..self.unsaved.len().saturating_sub(MAX_UNSAVED)).count()
                        as u64;
                self.forgotten.truncate(MAX_UNSAVED);
                return Err(error);
            }
            (self.unsaved, self.forgotten) = Default::default();
        }
        Ok(())
    }

    pub fn observe(&mut self, core: &mut Core, event: &Event, now: Time) {
        if let Some(feedback) = self.watch.note(event, &core.names) {
            self.add(core, event.id, feedback, now);
        }
    }

    /// As the operator has typed them. With no callee, `undo` takes back every report.
    pub fn report(
        &mut self,
        core: &mut Core,
        caller: &str,
        callee: Option<&str>,
        undo: bool,
        now: Time,
    ) -> Result<Reported> {
        let pattern = Pattern::parse(caller, &mut core.reader)?;
        ensure!(pattern.is_one_caller(), "{pattern} is not one caller: use spit block add");
        let caller = pattern.to_string();
        let mut read = |typed: &str| {
            let party = core.reader.party(typed)?;
            ensure!(
                party.base().is_number() || typed.contains('@'),
                "{} is not a callee's number or SIP address",
                quoted(typed)
            );
            Ok(canonical(&party.name))
        };
        let callee = callee.map(&mut read).transpose()?;
        let changes: Vec<Feedback> = if undo {
            let is_meant = |feedback: &&Feedback| matches!(&feedback.finding, Finding::Report { callee: own, .. } if callee.is_none() || *own == callee);
            let meant = self.feedback.about(&caller).iter().filter(is_meant);
            meant.map(|feedback| Feedback { until: Time::NEVER, ..feedback.clone() }).collect()
        } else {
            let by = callee.clone().unwrap_or_else(|| "the operator".to_owned());
            vec![Feedback::new(caller.clone(), Finding::Report { by, callee }, now)]
        };
        ensure!(!changes.is_empty(), NotFound(format!("there is no such report on {caller}")));
        match self.save(core, now).and_then(|()| store(core, &changes, &[], now)) {
            // A block can be lifted even so.
            Err(error) if undo => {
                warn!("the report on {caller} is undone, but that is not yet stored: {error:#}");
                self.unsaved.extend(changes.iter().cloned());
            }
            stored => stored?,
        }
        for feedback in changes {
            tell(core, Key::default(), &feedback, now);
            self.enforce(core, feedback, now);
        }
        let reports = reporters(self.feedback.about(&caller)).len();
        Ok(Reported {
            identity: caller,
            reports: reports as u64,
            blocked: reports >= self.feedback.reports_to_block,
        })
    }

    /// Takes back the reports that a typed entry of the blocklist names, if there are any.
    pub fn lift(&mut self, core: &mut Core, typed: &str, now: Time) -> Result<Option<Removed>> {
        let Parts { entry, to, from } = Parts::of(typed);
        let mut read =
            |typed: &str| Some(Pattern::parse(typed, &mut core.reader).ok()?.to_string());
        let (Some(caller), callee, None) = (read(entry), to.map(read), from) else {
            return Ok(None);
        };
        let is_meant = |feedback: &&Feedback| match &feedback.finding {
            Finding::Report { callee: own, .. } => {
                callee.as_ref().is_none_or(|callee| own.is_some() && own == callee)
            }
            _ => false,
        };
        let removed = self.feedback.about(&caller).iter().filter(is_meant).count() as u64;
        if removed == 0 {
            return Ok(None);
        }
        self.report(core, &caller, to, true, now)?;
        Ok(Some(Removed { identity: caller, removed, warnings: Vec::new() }))
    }

    /// As entries of the blocklist: one for a caller who is blocked for everyone, or else one for each callee.
    pub fn blocking_reports(&self, now: Time) -> Vec<Entry> {
        let mut entries: Vec<Entry> = Vec::new();
        for all in self.feedback.each() {
            let reports = all.iter().filter_map(|feedback| match &feedback.finding {
                Finding::Report { by, callee } if feedback.until > now => {
                    Some((by.as_str(), callee, feedback.until))
                }
                _ => None,
            });
            let entry = |by: &str, to: Option<String>, until: Time| Entry {
                identity: all[0].caller.clone(),
                expires: Some(timestamp(until)),
                reason: format!("reported by {by}"),
                origin: "report".to_owned(),
                to,
                ..Entry::default()
            };
            match reporters(all)
                .get(self.feedback.reports_to_block - 1)
                .filter(|until| **until > now)
            {
                Some(until) => entries.push(entry(
                    &crate::text::listed(reports.map(|(by, ..)| by).take(NAMED_REPORTERS)),
                    None,
                    *until,
                )),
                None => entries.extend(
                    reports
                        .filter(|(_, callee, _)| callee.is_some())
                        .map(|(by, callee, until)| entry(by, callee.clone(), until)),
                ),
            }
        }
        entries.sort_by(|one, other| one.identity.cmp(&other.identity));
        entries
    }

    /// The latest first.
    pub fn reports(&self, now: Time) -> Vec<Report> {
        let report = |Feedback { caller, finding, until }: &Feedback| match finding {
            Finding::Report { by, callee } if *until > now => Some(Report {
                caller: caller.clone(),
                by: by.clone(),
                callee: callee.clone(),
                expires: timestamp(*until),
            }),
            _ => None,
        };
        let mut all: Vec<Report> = self.feedback.each().flatten().filter_map(report).collect();
        all.sort_by(|a, b| {
            (b.expires, &a.caller, &a.callee).cmp(&(a.expires, &b.caller, &b.callee))
        });
        all
    }

    /// Where a caller has rung a trap or has been challenged.
    pub fn sources(&self, caller: &str) -> impl Iterator<Item = IpAddr> {
        self.feedback.about(caller).iter().filter_map(|feedback| match feedback.finding {
            Finding::Trap { source } | Finding::Challenge { source, .. } => Some(source),
            Finding::Report { .. } => None,
        })
    }

    /// The callees for whom a caller is blocked.
    pub fn reported_by(&self, caller: &str) -> Vec<String> {
        let callee = |feedback: &Feedback| match &feedback.finding {
            Finding::Report { callee, .. } => callee.clone(),
            _ => None,
        };
        self.feedback.about(caller).iter().filter_map(callee).collect()
    }

    pub fn callers(&self) -> usize {
        self.feedback.callers()
    }
}
