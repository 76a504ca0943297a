//! The keys that say what each kind of call gets, and the policy that they make.

use super::{Config, NamedPolicy};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::treatment::{Policy, Treatment};
use spit_detect::Detectors;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Reaction {
    /// Say nothing
    Drop,
    /// Answer 603, or the configured code
    Reject,
    /// Answer 302 towards voicemail
    Divert,
    /// Let it ring, with a marked name and a spam label
    Warn,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Strangers {
    /// Let it ring, and judge it by its calls
    #[default]
    Pass,
    /// Have the PBX ask it to press a key
    Challenge,
    /// Refuse its first attempt, and admit a second
    Greylist,
    /// Ask its domain and its equipment first
    Validate,
    /// Validate it, and ask the callee first
    CallMeBack,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum SuspectAction {
    /// Let it ring, and only report it
    #[default]
    Pass,
    /// Let it ring, with a marked name and a spam label
    Warn,
    /// Have the PBX ask it to press a key
    Challenge,
    /// Send it to voicemail
    Divert,
    /// Refuse its first attempt, and admit a second
    Greylist,
    /// Answer 603, or the configured code
    Reject,
}

/// What an emergency call opens for the call back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EmergencyWindow {
    /// Its caller's numbers, and nobody who rings the site is screened or suspect.
    Site,
    /// Only its caller's numbers, if those can be read.
    Caller,
}

/// What is stopped of an address on the blocklist or in a blocking feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ListedAddresses {
    NewCalls,
    Everything,
}

impl Config {
    /// What calls get under one of the policies or else the site's, while the entropy alarm is on or off.
    pub fn treatments(&self, named: Option<&NamedPolicy>, is_alarmed: bool) -> Policy {
        let site = NamedPolicy::default();
        let named: &NamedPolicy = named.unwrap_or(&site);
        let [suspects, withheld, foreign] = [
            named.suspects.unwrap_or(self.suspects),
            named.withheld.unwrap_or(self.withheld),
            named.foreign.unwrap_or(self.foreign),
        ]
        .map(|action| match action {
            SuspectAction::Pass => Treatment::PASS,
            SuspectAction::Warn => Treatment::WARN,
            SuspectAction::Challenge => Treatment::CHALLENGE,
            SuspectAction::Divert => Treatment::DIVERT,
            SuspectAction::Greylist => Treatment::GREYLIST,
            SuspectAction::Reject => Treatment::REJECT,
        });
        let blocked = |reaction: Reaction| match reaction {
            Reaction::Drop => Treatment::DROP,
            Reaction::Reject => Treatment::REJECT,
            Reaction::Divert => Treatment::DIVERT,
            Reaction::Warn => Treatment::WARN,
        };
        Policy {
            blocked: blocked(self.action.unwrap_or(Reaction::Drop)),
            blocked_on_trunk: blocked(
                self.trunk_action.or(self.action).unwrap_or(Reaction::Reject),
            ),
            suspects,
            withheld,
            foreign,
            strictest_on_grounds: suspects.max(withheld).max(foreign),
            is_off: (named.filter == Some(false)).into(),
            strangers: match named.strangers.unwrap_or(self.strangers) {
                _ if self.screening.only_during_alarm && !is_alarmed => Treatment::PASS,
                Strangers::Pass => Treatment::PASS,
                Strangers::Challenge => Treatment::CHALLENGE,
                Strangers::Greylist => Treatment::GREYLIST,
                Strangers::Validate => Treatment::VALIDATE,
                Strangers::CallMeBack => Treatment::CALL_ME_BACK,
            },
        }
    }

    fn blocked_calls_get(&self, treatment: Treatment) -> bool {
        let policy = self.treatments(None, false);
        [policy.blocked, policy.blocked_on_trunk].contains(&treatment)
    }

    /// A gateway that would not stop these callers itself, or that runs the published tests, must not
    /// have others stop them.
    pub fn shares_blocks(&self) -> bool {
        !self.observe
            && self.detectors == Detectors::Default
            && !self.blocked_calls_get(Treatment::WARN)
    }

    fn all_treatments(&self) -> impl Iterator<Item = Policy> {
        self.policy.iter().map(Some).chain([None]).map(|named| self.treatments(named, true))
    }

    /// Under the site's policy or any other, and at least during an alarm.
    pub fn strangers_may_get(&self, treatment: Treatment) -> bool {
        self.all_treatments().any(|policy| policy.strangers == treatment)
    }

    /// The same for any call that is not blocked.
    pub fn some_get(&self, treatment: Treatment) -> bool {
        self.all_treatments()
            .any(|it| [it.suspects, it.withheld, it.foreign, it.strangers].contains(&treatment))
    }

    /// Whether a PBX is to ask some callers to press a key.
    pub fn challenges(&self) -> bool {
        self.some_get(Treatment::CHALLENGE)
    }

    pub fn diverts(&self) -> bool {
        self.blocked_calls_get(Treatment::DIVERT) || self.some_get(Treatment::DIVERT)
    }

    /// Whether spam can be stopped before its caller has rung enough numbers for the detectors.
    pub fn stops_first_calls(&self) -> bool {
        let has_evidence = !self.feeds().is_empty();
        self.all_treatments().any(|it| {
            it.strangers != Treatment::PASS || has_evidence && it.suspects > Treatment::WARN
        })
    }

    /// Whether those whom the site has rung and talked to become known to all of it. At a provider they are too many.
    pub fn remembers_callees(&self) -> bool {
        self.office || self.challenges() && self.customer.is_empty()
    }
}
