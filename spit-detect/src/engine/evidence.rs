//! What the engine has gathered, to be kept across a restart. Blocks are kept by their owner.

use super::{Callee, Callers, Engine, Subject};
use crate::entropy::Profile;
use crate::source::Source;
use crate::training::Training;
use hashbrown::HashMap;
use indexmap::map::Entry;
use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::identity::Identity;
use spit_common::time::Time;
use std::borrow::Cow;

#[derive(Serialize, Deserialize)]
pub struct Evidence<'a> {
    callers: Cow<'a, Callers>,
    callees: Cow<'a, HashMap<Identity, Callee>>,
    sources: Cow<'a, HashMap<Address, Source>>,
    began: Time,
    profile: Profile,
    training: Cow<'a, Option<Training>>,
}

impl Engine {
    pub fn evidence(&self) -> Evidence<'_> {
        Evidence {
            callers: Cow::Borrowed(&self.callers),
            callees: Cow::Borrowed(&self.callees),
            sources: Cow::Borrowed(&self.sources),
            began: self.began,
            profile: self.entropy.profile,
            training: Cow::Borrowed(&self.training),
        }
    }

    /// Moves the evidence to the sources that its addresses now belong to.
    pub fn regroup(&mut self, source_of: impl Fn(Address) -> Address) {
        let moved = |subject: &Subject| subject.at(source_of(subject.source()));
        let callers: Vec<_> =
            self.callers.extract_if(.., |subject, _| moved(subject) != *subject).collect();
        for (subject, caller) in callers {
            match self.callers.entry(moved(&subject)) {
                Entry::Vacant(place) => drop(place.insert(caller)),
                Entry::Occupied(place) => {
                    let known = place.into_mut();
                    known.history.merge(caller.history);
                    (known.seen, known.local) =
                        (known.seen.max(caller.seen), known.local || caller.local);
                }
            }
        }
        let sources: Vec<_> =
            self.sources.extract_if(|source, _| source_of(*source) != *source).collect();
        for (address, source) in sources {
            let address = source_of(address);
            let is_better = |known: &Source| source.has_honest_use() && !known.has_honest_use();
            if address.trunk().is_none() && self.sources.get(&address).is_none_or(is_better) {
                self.sources.insert(address, source);
            }
        }
        self.blocks.retain(|subject, _| moved(subject) == *subject);
        for subject in self.callees.values_mut().flat_map(|callee| &mut callee.held_on_s) {
            *subject = moved(subject);
        }
    }

    /// Training goes on only if it has been started, and the profile only under its own baseline.
    pub fn restore_evidence(&mut self, evidence: Evidence<'_>) {
        self.callers = evidence.callers.into_owned();
        self.callees = evidence.callees.into_owned();
        self.sources = evidence.sources.into_owned();
        self.began = evidence.began;
        self.entropy.restore(&evidence.profile);
        if self.training.is_some() {
            self.training = evidence.training.into_owned().or(self.training.take());
        }
    }
}
