//! Croft and Olivier's "call me back": a stranger reaches the callee only once the callee agrees.
//!
//! A `mediator` takes the call's setup and hands it to an `authority`. That validates the caller and
//! applies the `policy` that it fetches from the callee's `gateway`, which makes the `offer`. On
//! acceptance the authority signs a `token`. The roles talk over a `link`, by their `keys`.

mod authority;
mod gateway;
pub mod keys;
mod link;
mod mediator;
mod offer;
mod policy;
mod tls;
mod token;

pub use authority::Authority;
pub use gateway::{Gateway, Site, Subscribers};
pub use link::Node;
pub use mediator::Mediator;
pub use policy::{DailyHours, Policy};

use crate::validate::Findings;
use crate::{CallInfo, ScreeningResult};
use policy::Terms;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A proxy gives up on a call that rings for three minutes.
pub const LONGEST_RING: Duration = Duration::from_secs(170);

/// All that the roles say to each other. Each connection is about one call.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Message {
    /// A gateway to the mediator, for a caller whose provider does not take part.
    Setup {
        #[serde(rename = "claim")]
        call_info: CallInfo,
        ring: Duration,
    },
    /// The mediator or an authority, to an authority. `Taken` says that it is alive.
    Case(Case),
    Taken,
    /// Probes leave from the mediator, since their source would give the authority away.
    Probe,
    Found(Findings),
    /// An authority to the callee's gateway. `Terms` answers it, and then an offer or a grant may follow.
    Inquire(CallInfo),
    Terms(Terms),
    Offer,
    Answer {
        accepted: bool,
    },
    Grant {
        token: String,
        passage: Passage,
    },
    Granted,
    /// Back the way that the case came.
    Outcome(Outcome),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Case {
    #[serde(rename = "claim")]
    call_info: CallInfo,
    gateway: String,
    /// How long the caller will yet hear ringing.
    ring: Duration,
    /// The authorities that have passed it on.
    hops: u8,
}

/// Where a token leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Passage {
    Phone {
        warned: bool,
    },
    /// A message that is not `kept` is taken all the same, so that the caller learns nothing.
    Voicemail {
        kept: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Outcome {
    Accepted {
        token: String,
    },
    /// For whatever reason. The mediator keeps it back until the ringing ends.
    Declined {
        voicemail: Option<String>,
    },
    /// The caller failed validation, which has nothing to do with the callee.
    Invalid(ScreeningResult),
    /// No authority could deal with it.
    Unattended,
}
