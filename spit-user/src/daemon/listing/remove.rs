//! Takes an entry off a list, with all that the daemon has built on it.

use super::Daemon;
use crate::control::replies::Removed;
use crate::fleet::Fact;
use crate::lists::{Entry, List, Pardons, Pattern};
use crate::notice::{Kind, Notice};
use crate::rules::Rules;
use crate::store::{Change, Held, Learned, Listed};
use anyhow::{Result, bail};
use spit_common::time::Time;
use spit_detect::Subject;

impl Daemon {
    /// Taking a caller off the blocklist also ends its learned blocks and clears its evidence.
    pub fn remove(&mut self, list: List, typed: &str) -> Result<Removed> {
        let (pattern, now): (Pattern, Time) =
            (Pattern::parse(typed, &mut self.reader)?, self.kernel.now());
        let identity: String = pattern.to_string();
        let pardon: Option<Time> = (list == List::Block).then(|| self.sharing.pardons.next(now));
        let widened: Vec<Pattern> = self.declared.widen(&pattern);
        let pardons: Pardons =
            widened.iter().filter_map(|it| Some((it.clone(), pardon?))).collect();
        let spellings: Vec<String> = self.spellings(list, &pattern);
        let pardoned: Vec<Subject> = self.pardoned(&pardons)?;
        let in_force = pardoned.iter().filter(|it: &&Subject| self.blocks.contains_key(it));
        let cut_off = self
            .slow_path
            .cut_off()
            .filter(|(it, _)| pardons.latest(Subject::Source(*it), "") > Time::NEVER);
        let removed: u64 = (in_force.count() + cut_off.count()) as u64
            + u64::from(self.rule(list, &pattern).0 > now);
        let wider = self
            .covering(list, &pattern)?
            .into_iter()
            .filter(|it| !spellings.contains(&it.identity));
        let mut warnings: Vec<String> =
            wider.map(|it: Entry| format!("the entry {} covers {identity}", it.identity)).collect();
        if removed == 0 && pardoned.is_empty() {
            bail!(
                "{identity} is not on the {}{}",
                list.name(),
                warnings.first().map(|it| format!(", but {it}")).unwrap_or_default()
            );
        }
        self.store.write(now, |change: &Change| {
            pardoned.iter().try_for_each(|it: &Subject| change.learn(Held::Block(*it), None))?;
            let gone: Listed<'_> =
                Listed { identity: &identity, until: Time::NEVER, reason: "", origin: "operator" };
            change.publish([Fact::entry(list, gone, false)])?;
            change
                .publish(pardon.map(|at: Time| Fact::Pardon { identity: identity.clone(), at }))?;
            change.unlist(list, spellings.iter().map(String::as_str))
        })?;
        self.kernel.list(list, &pattern, Time::NEVER)?;
        self.enforce_pardons(&pardons, &pardoned)?;
        if let Some(at) = pardon.filter(|_| self.store.is_in_fleet) {
            widened.into_iter().for_each(|pattern| self.sharing.pardons.add(pattern, at));
        }
        let kind: Kind = if list == List::Block { Kind::Unblock } else { Kind::Disallow };
        self.journal.tell(Notice::new(now, kind, Some(identity.clone()), "operator"));
        warnings.extend(self.sharing.warning());
        Ok(Removed { identity, removed, warnings })
    }

    /// The subjects of the learned blocks, in force or past, that `pardons` void. In order.
    pub(in crate::daemon) fn pardoned(&mut self, pardons: &Pardons) -> Result<Vec<Subject>> {
        let is_void =
            |subject: Subject, it: &Learned| pardons.latest(subject, &it.name) > it.heeded;
        let mut subjects: Vec<Subject> = Vec::new();
        if !pardons.is_empty() {
            subjects.extend(
                self.blocks.iter().filter(|(it, block)| is_void(**it, block)).map(|(it, _)| *it),
            );
            self.store.each_learned(|held: Held, learned: Learned| {
                if let Held::Block(subject) = held
                    && is_void(subject, &learned)
                {
                    subjects.push(subject);
                }
                Ok(())
            })?;
        }
        subjects.sort_unstable();
        subjects.dedup();
        Ok(subjects)
    }

    /// Once the store has forgotten `pardoned`.
    pub(in crate::daemon) fn enforce_pardons(
        &mut self,
        pardons: &Pardons,
        pardoned: &[Subject],
    ) -> Result<()> {
        if pardons.is_empty() {
            return Ok(());
        }
        for subject in pardoned {
            self.journal.forget(Held::Block(*subject));
            self.release(Held::Block(*subject))?;
        }
        let covers = |it: Subject| pardons.latest(it, self.names.of(it)) > Time::NEVER;
        self.engine.pardon(|it: Subject| {
            pardoned.binary_search(&it).is_ok() || covers(it) && !self.blocks.contains_key(&it)
        });
        // The evidence has changed, and is to be saved.
        self.counts.events += 1;
        self.slow_path.pardon_callers(&mut self.kernel, |caller, source| {
            covers(Subject::Caller(caller, source))
                || pardoned.iter().any(|it: &Subject| it.source() == source)
        })
    }
}
