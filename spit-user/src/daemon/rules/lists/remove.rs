//! Takes an entry off a list, with all that the daemon has built on it.

use super::{Lists, not_stored, rule};
use crate::api::control::replies::Removed;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::rules::Rules;
use crate::model::NotFound;
use crate::model::entry::{self, Lengths};
use crate::model::fleet_record::Fact;
use crate::model::learned::LearnedKey;
use crate::model::lists::{List, Listed};
use crate::model::log_event::{EventKind, LogEvent};
use crate::model::pattern::Pattern;
use crate::model::unblocks::Unblocks;
use crate::text::quoted;
use anyhow::{Context, Result, bail};
use spit_common::time::Time;
use spit_detect::Subject;

impl Lists {
    /// Taking a caller off the blocklist also ends its learned blocks and clears its evidence.
    pub fn remove(
        &self,
        core: &mut Core,
        detection: &mut Detection,
        list: List,
        typed: &str,
        now: Time,
    ) -> Result<Removed> {
        let mut patterns = entry::read(typed, &mut core.reader, Lengths::Any)?;
        let is_range = patterns.len() > 1;
        patterns.retain(|pattern| !is_range || rule(&core.maps, list, pattern).0 > now);
        let each = patterns
            .into_iter()
            .map(|pattern| self.remove_one(core, detection, list, pattern, now));
        let join = |all: Removed, next: Removed| Removed {
            identity: typed.to_owned(),
            removed: all.removed + next.removed,
            ..all
        };
        let removed = each.collect::<Result<Vec<_>>>()?.into_iter().reduce(join);
        removed
            .with_context(|| NotFound(format!("{} is not on the {}", quoted(typed), list.name())))
    }

    fn remove_one(
        &self,
        core: &mut Core,
        detection: &mut Detection,
        list: List,
        pattern: Pattern,
        now: Time,
    ) -> Result<Removed> {
        let (identity, spellings) = (pattern.to_string(), self.spellings(list, &pattern));
        let clears_evidence = list == List::Block && !matches!(pattern, Pattern::Scoped(_));
        let unblock = clears_evidence.then(|| detection.unblocks.next(now));
        let widened = core.trunks.widen(&pattern);
        let unblocks: Unblocks =
            widened.iter().filter_map(|wide| Some((wide.clone(), unblock?))).collect();
        let unblocked = detection.unblocked(core, &unblocks)?;
        let in_force = unblocked.iter().filter(|subject| detection.blocks.contains_key(subject));
        let cut_off = detection
            .source_blocks
            .cut_off()
            .filter(|(source, _)| unblocks.latest(Subject::Source(*source), "") > Time::NEVER);
        let removed = (in_force.count() + cut_off.count()) as u64
            + u64::from(rule(&core.maps, list, &pattern).0 > now);
        let wider = self
            .covering(core, list, &pattern, now)
            .unwrap_or_default()
            .into_iter()
            .filter(|entry| !spellings.contains(&entry.text()));
        let mut warnings: Vec<String> =
            wider.map(|entry| format!("the entry {} covers {identity}", entry.identity)).collect();
        if removed == 0 && unblocked.is_empty() {
            let but =
                warnings.first().map(|warning| format!(", but {warning}")).unwrap_or_default();
            bail!(NotFound(format!("{identity} is not on the {}{but}", list.name())));
        }
        core.maps.list(list, &pattern, Time::NEVER)?;
        detection.enforce_unblocks(core, &unblocks, &unblocked)?;
        unblocked.iter().for_each(|subject| core.journal.learn(LearnedKey::Block(*subject), None));
        let gone =
            |identity| Listed { identity, until: Time::NEVER, reason: "", origin: "operator" };
        spellings.iter().for_each(|spelling| core.journal.list(list, gone(spelling)));
        core.journal.publish(Fact::entry(list, gone(&identity), false));
        unblock
            .into_iter()
            .for_each(|at| core.journal.publish(Fact::Unblock { identity: identity.clone(), at }));
        warnings.extend(core.journal.write(&mut core.store, now).err().as_ref().map(not_stored));
        if let Some(at) = unblock.filter(|_| core.store.is_in_fleet) {
            widened.into_iter().for_each(|pattern| detection.unblocks.add(pattern, at));
        }
        let kind = if list == List::Block { EventKind::Unblock } else { EventKind::Disallow };
        core.journal.tell(LogEvent::new(now, kind, Some(identity.clone()), "operator"));
        Ok(Removed { identity, removed, warnings })
    }
}
