//! Says why a caller is blocked, or how near it is.

use super::queries::{MAX_CALLERS, Queries};
use crate::api::control::replies::{Caller, Explanation};
use crate::model::lists::{Entry, List};
use crate::model::log_event::LogEvent;
use crate::model::pattern::Pattern;
use crate::model::suspicion::{grounds, sentence};
use crate::text::timestamp;
use anyhow::Result;
use spit_common::address::Address;
use spit_common::time::Time;
use spit_common::verdict::Reason;
use spit_detect::Subject;
use std::collections::BTreeSet;
use std::net::IpAddr;

const EXPLAINED_CALLERS: usize = 20;
const EXPLAINED_NOTICES: usize = 10;

fn decision(
    blocklist: &[Entry],
    allowlist: &[Entry],
    callers: &[Caller],
    calls: &[LogEvent],
) -> (bool, String) {
    let until =
        |entry: &Entry| entry.expires.map(|time| format!(" until {time}")).unwrap_or_default();
    let learned = callers.iter().find_map(|caller| {
        Some((caller.scope.as_ref().unwrap_or(&caller.source), caller.blocked_until?))
    });
    match (
        Reason::of_rules(!allowlist.is_empty(), !blocklist.is_empty(), learned.is_some()),
        learned,
    ) {
        (Some(Reason::ALLOWLIST), _) => (
            false,
            format!(
                "allowed{}, by the allowlist entry {}",
                until(&allowlist[0]),
                allowlist[0].identity
            ),
        ),
        (Some(Reason::BLOCKLIST), _) => (
            true,
            format!(
                "blocked{}, by the blocklist entry {}",
                until(&blocklist[0]),
                blocklist[0].identity
            ),
        ),
        (_, Some((source, until))) => {
            (true, format!("blocked at {source} until {until}, by the detectors"))
        }
        _ if callers.is_empty() && calls.is_empty() => {
            (false, "not blocked, and no calls from it are known".to_owned())
        }
        _ => (false, "not blocked".to_owned()),
    }
}

impl Queries<'_> {
    pub fn explain(&mut self, typed: &str) -> Result<Explanation> {
        let pattern: Pattern = Pattern::parse(typed, &mut self.core.reader)?;
        let widened: Vec<Pattern> = self.core.trunks.widen(&pattern);
        let covers = |subject: Subject, name: &str| {
            widened.iter().any(|pattern| pattern.covers_subject(subject, name))
        };
        let blocked = self
            .detection
            .blocks
            .iter()
            .filter(|(subject, block)| covers(**subject, &block.name))
            .map(|(subject, _)| *subject);
        let counted = self
            .core
            .maps
            .tables
            .counters
            .live(self.now)
            .filter(|counters| counters.setups_from > 0);
        let known = self
            .detection
            .engine
            .subjects()
            .chain(counted.map(|counters| Subject::Caller(counters.identity, counters.source)));

        let known: BTreeSet<Subject> = known
            .filter(|subject: &Subject| covers(*subject, self.core.names.of(*subject)))
            .take(MAX_CALLERS)
            .collect();
        // A block on a caller's address stops that caller too.
        let shared = known
            .iter()
            .map(|subject: &Subject| Subject::Source(subject.source()))
            .filter(|subject| self.detection.blocks.contains_key(subject));
        let mut subjects: Vec<Subject> = Vec::new();
        let ranked = self.detection.engine.by_risk(known.iter().copied(), EXPLAINED_CALLERS);
        for subject in blocked.chain(shared).chain(ranked).chain(known.iter().copied()) {
            if subjects.len() < EXPLAINED_CALLERS && !subjects.contains(&subject) {
                subjects.push(subject);
            }
        }
        let (identity, callers): (String, Vec<Caller>) =
            (pattern.to_string(), self.describe(&subjects));
        let (calls, mut history): (Vec<LogEvent>, Vec<LogEvent>) = self
            .history(Time::NEVER, &identity)?
            .into_iter()
            .partition(|event| event.kind.is_call());
        let (mut blocklist, mut allowlist) = (
            self.lists.covering(self.core, List::Block, &pattern, self.now)?,
            self.lists.covering(self.core, List::Allow, &pattern, self.now)?,
        );
        // A call that was stopped at once leaves no evidence, and only its log event has its address.
        let source: Option<IpAddr> = match subjects.as_slice() {
            [only] => Some(self.core.trunks.address(only.source()).ip()),
            [] => (calls.last().filter(|call| call.identity.as_ref() == Some(&identity)))
                .and_then(|call| call.source.as_ref()?.parse().ok()),
            _ => None,
        };
        if let Some(source) = source.filter(|_| !matches!(pattern, Pattern::Range(_))) {
            let address: Pattern = Pattern::Range(source.into());
            blocklist.extend(self.lists.covering(self.core, List::Block, &address, self.now)?);
            allowlist.extend(self.lists.covering(self.core, List::Allow, &address, self.now)?);
        }
        let (mut blocked, mut decision) = decision(&blocklist, &allowlist, &callers, &calls);
        let (standing, mut suspect) =
            (self.suspects.standing(self.core, &pattern, &subjects), Vec::new());
        if !blocklist.is_empty() || !allowlist.is_empty() {
            // The operator's entries outrank all else.
        } else if standing.is_allowed {
            (blocked, decision) = (false, "allowed, by a feed".to_owned());
        } else if let Some(by) = standing.blocked_by {
            (blocked, decision) = (true, format!("blocked, by {by}"));
        } else if !blocked {
            if !standing.suspicion.is_empty() {
                decision = format!("not blocked, but suspect: {}", sentence(standing.suspicion));
                suspect.extend(grounds(standing.suspicion).map(|ground| ground.name.to_owned()));
            }
            if !standing.reported_by.is_empty() {
                decision +=
                    &format!("; its calls to {} are stopped", standing.reported_by.join(", "));
            }
        }
        let is_at_its_address = |subject: &Subject| {
            matches!(subject, Subject::Contact(..))
                && subjects.iter().any(|own| own.source() == subject.source())
        };
        if let Some((subject, block)) = self
            .detection
            .blocks
            .iter()
            .find(|(subject, _)| !blocked && allowlist.is_empty() && is_at_its_address(subject))
        {
            decision += &format!(
                ", but calls from {} whose Contact is {} are",
                subject.source(),
                block.name
            );
        }
        let is_concerned = |(source, _): &(Address, Time)| {
            covers(Subject::Source(*source), "")
                || subjects.iter().any(|subject: &Subject| subject.source() == *source)
        };
        if let Some((source, until)) = self.detection.source_blocks.cut_off().find(is_concerned) {
            decision += &format!("; TCP from {source} is refused until {}", timestamp(until));
        }
        if blocked && self.core.config.observe {
            decision += "; its calls still pass, since spit is only observing";
        }
        history.drain(..history.len().saturating_sub(EXPLAINED_NOTICES));
        history.extend_from_slice(&calls[calls.len().saturating_sub(EXPLAINED_NOTICES / 2)..]);
        history.sort_by_key(|event| event.time);
        Ok(Explanation {
            identity,
            blocked,
            decision,
            suspect,
            blocklist,
            allowlist,
            other_callers: known.iter().filter(|subject| !subjects.contains(subject)).count()
                as u64,
            callers,
            history,
        })
    }
}
