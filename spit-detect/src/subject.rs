//! Whom evidence is about.

use serde::{Deserialize, Serialize};
use spit_common::address::Address;
use spit_common::identity::Identity;
use std::hash::{Hash, Hasher};

/// From can be forged, so it always includes a [source](Address::source).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Caller(Identity, Address),
    /// A caller whose From is withheld or keeps changing.
    Contact(Identity, Address),
    /// One whose Contact changes too.
    Source(Address),
}

impl Hash for Subject {
    /// In two steps, where the derived one takes four. Each call is looked up many times.
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Address { high, low } = self.source();
        state.write_u128(u128::from(self.identity().unwrap_or_default().0) << 64 | u128::from(low));
        state.write_u64(high);
    }
}

impl Subject {
    pub const fn identity(self) -> Option<Identity> {
        match self {
            Self::Caller(identity, _) | Self::Contact(identity, _) => Some(identity),
            Self::Source(_) => None,
        }
    }

    pub const fn source(self) -> Address {
        let (Self::Caller(_, source) | Self::Contact(_, source) | Self::Source(source)) = self;
        source
    }

    #[must_use]
    pub const fn at(self, source: Address) -> Self {
        match self {
            Self::Caller(identity, _) => Self::Caller(identity, source),
            Self::Contact(identity, _) => Self::Contact(identity, source),
            Self::Source(_) => Self::Source(source),
        }
    }
}
