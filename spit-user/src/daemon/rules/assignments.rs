//! Keeps in force the policies that subscribers have been given at run time.

use crate::api::control::Paging;
use crate::api::control::replies::AssignmentPage;
use crate::daemon::core::Core;
use crate::dataplane::rules::Rules;
use crate::model::NotFound;
use crate::model::fleet_record::Fact;
use crate::model::lists::Assignment;
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::scope::Callee;
use crate::text::{counted, listed, quoted};
use anyhow::{Result, ensure};
use spit_common::time::Time;
use std::collections::BTreeSet;
use tracing::warn;

/// Says whether the config has its policy. If not, the subscriber is treated as if it had none.
pub fn enforce(core: &mut Core, Assignment { callee, policy }: &Assignment) -> Result<bool> {
    let place = core.config.policy.iter().position(|named| Some(&named.name) == policy.as_ref());
    core.maps.assign(Callee::parse(callee, &mut core.reader)?.identity, place)?;
    Ok(place.is_some())
}

/// At a start, and when the config's policies have changed their places.
pub fn load(core: &mut Core) -> Result<()> {
    let (mut missing, mut count): (BTreeSet<String>, u64) = Default::default();
    for assignment in core.store.assignments("", usize::MAX)? {
        if !enforce(core, &assignment)? {
            missing.extend(assignment.policy);
            count += 1;
        }
    }
    if count > 0 {
        let subscribers = counted(count, "subscriber", "subscribers");
        warn!(
            "the config lacks the policy of {subscribers}: {}",
            listed(missing.iter().map(quoted))
        );
    }
    Ok(())
}

/// As the operator has typed it.
pub fn set(
    core: &mut Core,
    Assignment { callee, policy }: Assignment,
    now: Time,
) -> Result<Assignment> {
    let callee: String = Callee::parse(&callee, &mut core.reader)?.text;
    let is_known = core.store.has_assignment(&callee)?;
    if let Some(name) = &policy {
        ensure!(
            core.config.policy.iter().any(|named| named.name == *name),
            "the config has no policy {}",
            quoted(name)
        );
        ensure!(
            is_known || core.maps.rules.room_for_entries() > 0,
            "the table of rules is full: raise tables.rules and restart"
        );
    }
    ensure!(is_known || policy.is_some(), NotFound(format!("{callee} has been given no policy")));
    let assignment = Assignment { callee, policy };
    core.store.write(now, |change| {
        change.publish([Fact::Assignment(assignment.clone())])?;
        change.assign(&assignment)
    })?;
    let policy: &str = assignment.policy.as_deref().unwrap_or("none");
    core.journal.tell(LogEvent::new(
        now,
        EventKind::Policy,
        Some(assignment.callee.clone()),
        policy,
    ));
    enforce(core, &assignment).map(|_| assignment)
}

pub fn page(core: &mut Core, paging: &Paging) -> Result<AssignmentPage> {
    let (after, limit) = (paging.key()?, &paging.limit);
    let mut policies =
        core.store.assignments(after.as_deref().unwrap_or_default(), limit.saturating_add(1))?;
    let has_more: bool = policies.len() > *limit;
    policies.truncate(*limit);
    Ok(AssignmentPage {
        next: policies.last().filter(|_| has_more).map(|last| Paging::cursor(&last.callee)),
        policies,
    })
}
