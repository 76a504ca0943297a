//! An identity in a form that means the same at every gateway, whose hashes all differ.

use super::{Names, canonical};
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};
use spit_common::identity::Identity;
use spit_common::key::Secret;
use spit_common::sip::Party;
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Spelling {
    /// A number, nobody, or a hash whose name has been lost.
    Plain(Identity),
    Named(String),
}

impl Spelling {
    pub fn of(identity: Identity, names: &Names) -> Self {
        names.get(identity).map_or(Self::Plain(identity), |text: &str| Self::Named(text.to_owned()))
    }

    /// `None` if another gateway could not tell who it is.
    pub fn known(identity: Identity, names: &Names) -> Option<Self> {
        Some(Self::of(identity, names))
            .filter(|spelling| identity.is_number() || *spelling != Self::Plain(identity))
    }

    fn party(text: &str, secret: &Secret) -> Party {
        let mut party: Party = Party::zeroed();
        party.spell(secret, &percent_encoding::percent_decode_str(text).collect::<Vec<u8>>());
        party
    }

    pub fn identity(&self, secret: &Secret) -> Identity {
        match self {
            Self::Plain(identity) => *identity,
            Self::Named(text) => Self::party(text, secret).identity(),
        }
    }

    /// See [`Party::user`].
    pub fn user(&self, secret: &Secret) -> u64 {
        match self {
            Self::Plain(identity) => identity.0,
            Self::Named(text) => Self::party(text, secret).user(secret),
        }
    }

    /// Its identity, and that as it is shown.
    pub fn read(&self, secret: &Secret) -> (Identity, String) {
        match self {
            Self::Plain(identity) => (*identity, identity.to_string()),
            Self::Named(text) => {
                let party = Self::party(text, secret);
                (party.identity(), canonical(&party.name))
            }
        }
    }

    /// Its identity, whose name is then known here.
    pub fn learn(&self, secret: &Secret, names: &mut Names) -> Identity {
        if let Self::Named(text) = self {
            names.learn(&Self::party(text, secret).name);
        }
        self.identity(secret)
    }
}

impl fmt::Display for Spelling {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(identity) => identity.fmt(formatter),
            Self::Named(text) => formatter.write_str(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::naming::Reader;
    use crate::model::naming::random_secret;

    #[test]
    fn another_gateway_reads_a_spelling_as_it_would_the_header() {
        let long = format!("sip:{}@{}.example", "u".repeat(200), "h".repeat(150));
        for uri in [
            "tel:+13125550199",
            "sip:bob@A.example",
            "sip:1001@pbx",
            "sip:host.example",
            "sip:a%20%25%FF%1B%3C@[::1]",
            "tel:name",
            &long,
        ] {
            let [mut here, mut there] = [(); 2].map(|()| {
                Reader::new(random_secret().unwrap(), crate::model::naming::dial_plan(None))
            });
            let (name, mut names) = (here.party(uri).unwrap().name, Names::new(9));
            names.learn(&name);
            let read = Spelling::known(name.identity, &names).unwrap().read(&there.secret);
            assert_eq!(read, (there.party(uri).unwrap().identity(), canonical(&name)), "{uri}");
        }
    }
}
