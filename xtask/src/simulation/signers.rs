//! A carrier's trunk on which every call is signed: a large signer's honest callers, and campaigns that take a
//! new caller ID for each call.

use std::net::Ipv4Addr;

use super::customers::Business;
use super::{Draw, Kind, Week};

const HONEST_CALLERS: usize = 1500;
/// Of each kind.
const CAMPAIGNS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signing {
    /// Under the large signer, which gives each of its business customers an `origid`.
    Honest,
    /// A call centre or a sender of notifications that signs for itself.
    HonestAlone,
    OwnSigner,
    OwnOrigid,
    /// Under the large signer, with a new `origid` for each call.
    Neither,
}

impl Signing {
    pub const ALL: [Self; 5] =
        [Self::Honest, Self::HonestAlone, Self::OwnSigner, Self::OwnOrigid, Self::Neither];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Honest => "a large signer's honest callers",
            Self::HonestAlone => "call centres and notifications with their own signer",
            Self::OwnSigner => "campaigns with their own signer",
            Self::OwnOrigid => "campaigns with their own origid",
            Self::Neither => "campaigns with neither",
        }
    }

    /// The signer and the `origid` of a week's call.
    pub fn of_call(self, week: &Week, call: usize) -> (String, String) {
        let party: usize = week.calls[call].party.unwrap_or_default();
        let is_person: bool = week.parties[party].kind == Kind::Person;
        match self {
            Self::OwnSigner | Self::HonestAlone => {
                (format!("small-{party}"), format!("call-{call}"))
            }
            Self::Honest if is_person => ("large".to_owned(), format!("call-{call}")),
            Self::Neither => ("large".to_owned(), format!("call-{call}")),
            Self::Honest | Self::OwnOrigid => ("large".to_owned(), format!("customer-{party}")),
        }
    }
}

impl Week {
    pub const SIGNING_TRUNK: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);

    /// With how each of its parties signs.
    pub fn of_signers(seed: u64) -> (Self, Vec<Signing>) {
        let (mut week, mut signings) = (Self::empty(Draw::new(seed)), Vec::<Signing>::new());
        for signing in Signing::ALL {
            if signing == Signing::Honest {
                (0..HONEST_CALLERS).for_each(|_| week.add_honest_caller());
            }
            if matches!(signing, Signing::Honest | Signing::HonestAlone) {
                (0..CAMPAIGNS).for_each(|_| week.add_call_centre(1));
                [Kind::LoginCodes, Kind::Reminders]
                    .into_iter()
                    .for_each(|kind| week.add_notifier(kind));
            } else {
                for _ in 0..CAMPAIGNS {
                    week.add_dialer(Business::Dialer);
                }
            }
            signings.resize(week.parties.len(), signing);
        }
        week.calls.retain(|call| call.party.is_some());
        week.calls.iter_mut().for_each(|call| call.source = Self::SIGNING_TRUNK);
        (week.sorted(), signings)
    }
}
