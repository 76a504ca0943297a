//! Takes an entry off a list, with all that the daemon has built on it.

use super::{Lists, rule};
use crate::api::control::replies::Removed;
use crate::daemon::core::Core;
use crate::daemon::detection::Detection;
use crate::dataplane::rules::Rules;
use crate::model::fleet_record::Fact;
use crate::model::learned::Held;
use crate::model::lists::{List, Listed};
use crate::model::notice::{Kind, Notice};
use crate::model::pardons::Pardons;
use crate::model::pattern::Pattern;
use anyhow::{Result, bail};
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
        let pattern = Pattern::parse(typed, &mut core.reader)?;
        let (identity, spellings) = (pattern.to_string(), self.spellings(list, &pattern));
        let pardon = (list == List::Block).then(|| detection.pardons.next(now));
        let widened = core.trunks.widen(&pattern);
        let pardons: Pardons =
            widened.iter().filter_map(|wide| Some((wide.clone(), pardon?))).collect();
        let pardoned = detection.pardoned(core, &pardons)?;
        let in_force = pardoned.iter().filter(|subject| detection.blocks.contains_key(subject));
        let cut_off = detection
            .source_blocks
            .cut_off()
            .filter(|(source, _)| pardons.latest(Subject::Source(*source), "") > Time::NEVER);
        let removed = (in_force.count() + cut_off.count()) as u64
            + u64::from(rule(&core.maps, list, &pattern).0 > now);
        let wider = self
            .covering(core, list, &pattern, now)?
            .into_iter()
            .filter(|entry| !spellings.contains(&entry.identity));
        let warnings: Vec<String> =
            wider.map(|entry| format!("the entry {} covers {identity}", entry.identity)).collect();
        if removed == 0 && pardoned.is_empty() {
            let but =
                warnings.first().map(|warning| format!(", but {warning}")).unwrap_or_default();
            bail!("{identity} is not on the {}{but}", list.name());
        }
        core.store.write(now, |change| {
            pardoned.iter().try_for_each(|subject| change.learn(Held::Block(*subject), None))?;
            let gone =
                Listed { identity: &identity, until: Time::NEVER, reason: "", origin: "operator" };
            change.publish([Fact::entry(list, gone, false)])?;
            change.publish(pardon.map(|at| Fact::Pardon { identity: identity.clone(), at }))?;
            change.unlist(list, spellings.iter().map(String::as_str))
        })?;
        core.maps.list(list, &pattern, Time::NEVER)?;
        detection.enforce_pardons(core, &pardons, &pardoned)?;
        if let Some(at) = pardon.filter(|_| core.store.is_in_fleet) {
            widened.into_iter().for_each(|pattern| detection.pardons.add(pattern, at));
        }
        let kind = if list == List::Block { Kind::Unblock } else { Kind::Disallow };
        core.journal.tell(Notice::new(now, kind, Some(identity.clone()), "operator"));
        Ok(Removed { identity, removed, warnings })
    }
}
