//! The text behind the identities that are hashes.

use super::canonical;
use hashbrown::HashMap;
use spit_common::identity::{Identity, Name};
use spit_detect::Subject;

/// Two generations. When the newer is full the older is dropped, so a name that is neither seen nor
/// kept again shows as `(unnamed)`.
#[derive(Debug)]
pub struct Names {
    newer: HashMap<Identity, Box<str>>,
    older: HashMap<Identity, Box<str>>,
    limit: usize,
}

impl Names {
    pub fn new(limit: usize) -> Self {
        Self { newer: HashMap::new(), older: HashMap::new(), limit }
    }

    pub fn learn(&mut self, name: &Name) {
        if name.identity.is_named() && !self.newer.contains_key(&name.identity) {
            self.insert(name.identity, canonical(name).into());
        }
    }

    pub fn insert(&mut self, identity: Identity, text: Box<str>) {
        if self.newer.len() >= self.limit {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(identity, text);
    }

    /// Marks a name as still in use.
    pub fn keep(&mut self, identity: Identity) {
        if identity.is_named()
            && let Some(text) = self.older.remove(&identity)
        {
            self.insert(identity, text);
        }
    }

    pub fn get(&self, identity: Identity) -> Option<&str> {
        self.newer.get(&identity).or_else(|| self.older.get(&identity)).map(AsRef::as_ref)
    }

    /// Empty unless the subject is a name that is known.
    pub fn of(&self, subject: Subject) -> &str {
        subject.identity().and_then(|identity| self.get(identity)).unwrap_or_default()
    }

    pub fn text(&self, identity: Identity) -> String {
        self.get(identity).map_or_else(|| identity.to_string(), str::to_owned)
    }
}
