//! Takes an entry off a list, with all that the daemon has built on it.

use super::Daemon;
use crate::control::replies::Removed;
use crate::lists::{Entry, List, Pattern};
use crate::notice::{Kind, Notice};
use crate::rules::{Rules, about};
use crate::store::{Change, Held, Learned};
use anyhow::{Result, bail};
use spit_common::time::Time;
use spit_detect::Subject;

impl Daemon {
    /// Taking a caller off the blocklist also ends its learned blocks and clears its evidence.
    pub fn remove(&mut self, list: List, typed: &str) -> Result<Removed> {
        let (pattern, now): (Pattern, Time) =
            (Pattern::parse(typed, &mut self.reader)?, self.kernel.now());
        let identity: String = pattern.to_string();
        let is_pardoned = |subject: Subject, name: &str| {
            list == List::Block && pattern.covers_subject(subject, name)
        };
        let mut pardoned: Vec<Subject> = self
            .blocks
            .iter()
            .filter(|(it, block)| is_pardoned(**it, &block.name))
            .map(|(it, _)| *it)
            .collect();
        let cut_off = self.slow_path.cut_off().filter(|it| is_pardoned(Subject::Source(*it), ""));
        let removed: u64 = (pardoned.len() + cut_off.count()) as u64
            + u64::from(self.rule(list, &pattern).0 > now);
        let wider: Vec<Entry> = self
            .covering(list, &pattern)?
            .into_iter()
            .filter(|it: &Entry| it.identity != identity)
            .collect();
        let warnings: Vec<String> = wider
            .iter()
            .map(|it: &Entry| format!("the entry {} covers {identity}", it.identity))
            .collect();
        if removed == 0 {
            bail!(
                "{identity} is not on the {}{}",
                list.name(),
                warnings.first().map(|it| format!(", but {it}")).unwrap_or_default()
            );
        }
        self.store.each_learned(|held: Held, learned: Learned| {
            if let Held::Block(subject) = held
                && is_pardoned(subject, &learned.name)
            {
                pardoned.push(subject);
            }
            Ok(())
        })?;
        self.store.write(now, |change: &Change| {
            pardoned
                .iter()
                .try_for_each(|subject: &Subject| change.learn(Held::Block(*subject), None))?;
            change.unlist(list, [identity.as_str()])
        })?;
        self.kernel.list(list, &pattern, Time::NEVER)?;
        for subject in &pardoned {
            self.journal.forget(Held::Block(*subject));
            self.blocks.remove(subject);
            self.kernel.bar(about(*subject), Time::NEVER)?;
        }
        if list == List::Block {
            let name = |identity| self.names.get(identity).unwrap_or_default();
            self.engine.pardon(|it: Subject| {
                pardoned.contains(&it) || is_pardoned(it, it.identity().map_or("", name))
            });
            self.slow_path.pardon_callers(&mut self.kernel, |caller, source| {
                pattern.covers(caller, name(caller), source)
                    || pardoned.iter().any(|it: &Subject| it.source() == source)
            })?;
            self.counts.events += 1;
        }
        let kind: Kind = if list == List::Block { Kind::Unblock } else { Kind::Disallow };
        self.journal.tell(Notice::new(now, kind, Some(identity.clone()), "operator"));
        Ok(Removed { identity, removed, warnings })
    }
}
