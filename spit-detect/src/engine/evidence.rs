//! What the engine has gathered, to be kept across a restart. Blocks are kept by their owner.

use super::{Callee, Callers, Engine};
use crate::entropy::Profile;
use crate::source::Source;
use crate::training::Training;
use hashbrown::HashMap;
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
