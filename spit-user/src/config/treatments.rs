//! The keys that say what each kind of call gets, and the policy that they make.

use super::Config;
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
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

impl Config {
    /// What calls get while the entropy alarm is on, or off.
    pub fn treatments(&self, is_alarmed: bool) -> Policy {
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
            suspects: match self.suspects {
                SuspectAction::Pass => Treatment::PASS,
                SuspectAction::Warn => Treatment::WARN,
                SuspectAction::Challenge => Treatment::CHALLENGE,
                SuspectAction::Divert => Treatment::DIVERT,
                SuspectAction::Greylist => Treatment::GREYLIST,
                SuspectAction::Reject => Treatment::REJECT,
            },
            strangers: match self.strangers {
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
        let policy = self.treatments(false);
        [policy.blocked, policy.blocked_on_trunk].contains(&treatment)
    }

    /// A gateway that would not stop these callers itself, or that runs the published tests, must not
    /// have others stop them.
    pub fn shares_blocks(&self) -> bool {
        !self.observe
            && self.detectors == Detectors::Default
            && !self.blocked_calls_get(Treatment::WARN)
    }

    /// Whether a PBX is to ask some callers to press a key.
    pub fn challenges(&self) -> bool {
        self.suspects == SuspectAction::Challenge || self.strangers == Strangers::Challenge
    }

    pub fn diverts(&self) -> bool {
        self.blocked_calls_get(Treatment::DIVERT) || self.suspects == SuspectAction::Divert
    }
}
