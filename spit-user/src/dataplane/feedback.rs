//! Turns feedback into rules.

use super::rules::Rules;
use crate::config::Config;
use crate::model::feedback::{Feedback, Finding};
use crate::model::naming::Reader;
use crate::model::trunks::Trunks;
use anyhow::Result;
use hashbrown::HashMap;
use spit_common::grounds::Grounds;
use spit_common::identity::Identity;
use spit_common::key::{Key, KeyKind};
use spit_common::listing::{Effects, Listing};
use spit_common::time::Time;
use std::collections::BTreeSet;

/// So many subscribers' reports block a caller for everyone. In one office, one does.
const REPORTS_TO_BLOCK: usize = 3;
/// Making room looks at every caller, so it frees up to one place in so many.
const FREED_AT_ONCE: usize = 32;
const MAX_EACH: usize = 256;

#[derive(Default)]
struct Caller {
    feedback: Vec<Feedback>,
    /// The rules that it has made.
    rules: Vec<(Key, Listing)>,
}

pub struct FeedbackRules {
    most_callers: usize,
    pub reports_to_block: usize,
    callers: HashMap<String, Caller>,
}

/// What feedback is read with, and written to.
pub struct Target<'a, R> {
    pub rules: &'a mut R,
    pub reader: &'a mut Reader,
    pub trunks: &'a Trunks,
}

/// The end of each subscriber's report, the latest first. One subscriber may have several numbers and
/// several phones, so a report counts only if both are new.
pub fn reporters(feedback: &[Feedback]) -> Vec<Time> {
    let mut reports: Vec<_> = (feedback.iter())
        .filter_map(|feedback| match &feedback.finding {
            Finding::Report { by, callee } => Some((feedback.until, by, callee)),
            _ => None,
        })
        .collect();
    reports.sort_unstable_by(|a, b| b.cmp(a));
    let (mut phones, mut callees) = (BTreeSet::new(), BTreeSet::new());
    reports.retain(|(_, by, callee)| phones.insert(*by) && callees.insert(*callee));
    reports.into_iter().map(|(until, ..)| until).collect()
}

impl Caller {
    fn enforce(
        &mut self,
        name: &str,
        reports_to_block: usize,
        target: &mut Target<'_, impl Rules>,
    ) -> Result<()> {
        let caller = target.reader.party(name)?.identity();
        let mut wanted: Vec<(KeyKind, Listing, Time)> = Vec::new();
        for Feedback { finding, until, .. } in &self.feedback {
            let mut mark = |key_kind, listing: Listing| wanted.push((key_kind, listing, *until));
            let at = |source: &std::net::IpAddr| {
                KeyKind::Caller(caller, target.trunks.source((*source).into()))
            };
            match finding {
                Finding::Report { callee, .. } => {
                    mark(
                        KeyKind::Listed(caller),
                        Listing::from(Grounds::REPORTED) | Effects::BY_CALLEE.into(),
                    );
                    if let Some(callee) = callee {
                        let callee = target.reader.party(callee)?.identity();
                        mark(KeyKind::ToCallee { caller, callee }, Effects::REPORT_BLOCK.into());
                    }
                }
                Finding::Trap { source } => mark(at(source), Grounds::TRAP.into()),
                Finding::Challenge { source, passed: true } => {
                    mark(at(source), Effects::PASSED_CHALLENGE.into())
                }
                Finding::Challenge { source, .. } => {
                    mark(at(source), Grounds::FAILED_CHALLENGE.into())
                }
            }
        }
        if let Some(until) = reporters(&self.feedback).get(reports_to_block - 1) {
            let everyone = KeyKind::ToCallee { caller, callee: Identity::NONE };
            wanted.push((everyone, Effects::REPORT_BLOCK.into(), *until));
        }
        // Of two deadlines for one rule, the later is written last.
        wanted.sort_by_key(|(.., until)| *until);
        let mut made: Vec<(Key, Listing)> = Vec::new();
        for (key_kind, listing, until) in wanted {
            let key = target.reader.secret.key(key_kind);
            target.rules.enter(key, listing, until)?;
            made.push((key, listing));
        }
        for (key, listing) in std::mem::replace(&mut self.rules, made) {
            if !self.rules.contains(&(key, listing)) {
                target.rules.enter(key, listing, Time::NEVER)?;
            }
        }
        Ok(())
    }
}

impl FeedbackRules {
    pub fn new(config: &Config) -> Self {
        Self {
            most_callers: config.tables.callers as usize / 2,
            reports_to_block: Self::reports_to_block(config),
            callers: HashMap::new(),
        }
    }

    pub const fn reports_to_block(config: &Config) -> usize {
        if config.office { 1 } else { REPORTS_TO_BLOCK }
    }

    pub fn each(&self) -> impl Iterator<Item = &[Feedback]> {
        self.callers.values().map(|caller| caller.feedback.as_slice())
    }

    pub fn about(&self, caller: &str) -> &[Feedback] {
        self.callers.get(caller).map_or(&[], |caller| &caller.feedback)
    }

    pub fn callers(&self) -> usize {
        self.callers.len()
    }

    /// Forgets some of the callers on whom there is nothing stronger or newer than `new`.
    fn make_room(
        &mut self,
        new: &Feedback,
        target: &mut Target<'_, impl Rules>,
    ) -> Result<Vec<Feedback>> {
        let worth =
            |caller: &Caller| caller.feedback.iter().map(Feedback::worth).max().unwrap_or_default();
        let mut weaker: Vec<_> =
            self.callers.iter().map(|(name, caller)| (worth(caller), name)).collect();
        let weakest: u8 =
            weaker.iter().map(|((strength, _), _)| *strength).min().unwrap_or_default();
        weaker.retain(|(worth, _)| worth.0 == weakest && *worth <= new.worth());
        weaker.sort_unstable();
        let names: Vec<String> = weaker
            .into_iter()
            .take(self.most_callers / FREED_AT_ONCE)
            .map(|(_, name)| name.clone())
            .collect();
        let mut forgotten: Vec<Feedback> = Vec::new();
        for (name, mut caller) in names.iter().filter_map(|name| self.callers.remove_entry(name)) {
            forgotten.append(&mut caller.feedback);
            caller.enforce(&name, self.reports_to_block, target)?;
        }
        Ok(forgotten)
    }

    /// Gives what there was no room for. That may be `new` itself.
    pub fn set(
        &mut self,
        new: Feedback,
        target: &mut Target<'_, impl Rules>,
        now: Time,
    ) -> Result<Vec<Feedback>> {
        let (name, id, mut forgotten) = (new.caller.clone(), new.id(), Vec::new());
        if new.until > now
            && self.callers.len() >= self.most_callers
            && !self.callers.contains_key(&name)
        {
            forgotten = self.make_room(&new, target)?;
            if forgotten.is_empty() {
                return Ok(vec![new]);
            }
        }
        let caller = self.callers.entry(name.clone()).or_default();
        caller.feedback.retain(|old| old.id() != id);
        caller.feedback.extend((new.until > now).then_some(new));
        if caller.feedback.len() > MAX_EACH {
            caller.feedback.sort_by_key(Feedback::worth);
            forgotten.push(caller.feedback.remove(0));
        }
        let enforced = caller.enforce(&name, self.reports_to_block, target);
        if caller.feedback.is_empty() {
            self.callers.remove(&name);
        }
        enforced.map(|()| forgotten)
    }

    /// Ends what has expired. With `all`, it also makes every other rule anew, as after a change of trunks.
    pub fn refresh(
        &mut self,
        target: &mut Target<'_, impl Rules>,
        all: bool,
        now: Time,
    ) -> Result<()> {
        for (name, caller) in &mut self.callers {
            let before = caller.feedback.len();
            caller.feedback.retain(|feedback| feedback.until > now);
            if all || caller.feedback.len() < before {
                caller.enforce(name, self.reports_to_block, target)?;
            }
        }
        self.callers.retain(|_, caller| !caller.feedback.is_empty());
        Ok(())
    }
}
