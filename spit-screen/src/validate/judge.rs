//! From what the probes found to what the call gets.

use super::{Dialog, Findings, Probed};
use crate::{CallInfo, Refusal, ScreeningAction, ScreeningResult};
use serde::{Deserialize, Serialize};
use spit_common::sip::Verstat;
use std::net::IpAddr;

/// What a call gets whose caller can be neither proved nor disproved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fallback {
    Pass,
    Warn,
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fallbacks {
    /// For a domain that is silent, or has no presence service.
    pub unsupported: Fallback,
    /// For a number from a trunk that has no `verstat` result.
    pub unsigned: Fallback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Conclusion {
    Proved,
    Disproved(&'static str),
    Open(&'static str),
}

impl Probed {
    fn is_relayed(&self, call_info: &CallInfo) -> bool {
        call_info.from_trunk || self.from_domain
    }

    /// Contact is believed only if someone who is known has passed the call on, or vouches for it.
    fn made_the_call(&self, call_info: &CallInfo, equipment: IpAddr) -> bool {
        let is_believed = self.is_relayed(call_info) || self.dialog == Dialog::Confirmed;
        equipment == call_info.source.ip() || is_believed && Some(equipment) == call_info.contact
    }

    fn presence_names_it(&self, call_info: &CallInfo) -> bool {
        let notifier: Option<&IpAddr> =
            self.presence.notifier.as_ref().filter(|_| !self.from_domain);
        self.presence
            .contacts
            .iter()
            .chain(notifier)
            .any(|address| self.made_the_call(call_info, *address))
    }

    /// A user may have several phones, and only the quickest one's response to OPTIONS gets through.
    pub(super) fn hangs_on_source(&self, call_info: &CallInfo) -> bool {
        self.presence_names_it(call_info)
            && !self.answered_by.is_some_and(|address| self.made_the_call(call_info, address))
    }

    fn conclude(&self, call_info: &CallInfo) -> Conclusion {
        let (confirmed, relayed) = (self.dialog == Dialog::Confirmed, self.is_relayed(call_info));
        // A phone answers OPTIONS as it would an INVITE (RFC 3261, 11.2), so it may be busy or away.
        let is_reachable = matches!(self.options, 200..300 | 486 | 600);
        let has_presence = (200..300).contains(&self.presence.status);
        let is_registered = is_reachable || self.presence.is_open || confirmed;
        let is_absent =
            |status: u16| matches!(status, 404 | 410 | 604) || status == 480 && has_presence;
        if !is_registered && (is_absent(self.options) || is_absent(self.presence.status)) {
            return Conclusion::Disproved("it is not registered at its domain");
        } else if self.dialog == Dialog::Denied {
            return Conclusion::Disproved("its domain knows of no such call");
        }
        let is_named = self.presence_names_it(call_info);
        let is_its_equipment =
            self.answered_by.is_some_and(|address| self.made_the_call(call_info, address))
                || is_named && (relayed || self.source_answers)
                || confirmed && relayed;
        if !is_its_equipment && is_named {
            Conclusion::Disproved("the equipment that it came from does not answer")
        } else if !is_its_equipment
            && self.answered_by.is_some()
            && self.answered_by == call_info.contact
        {
            // A NAT or an outbound proxy looks the same as a forger who has copied the Contact.
            Conclusion::Open("it came by way of an address that its domain does not name")
        } else if !is_its_equipment
            && (self.answered_by.is_some() || !self.presence.contacts.is_empty())
        {
            Conclusion::Disproved("it did not come from the equipment that is registered")
        } else if self.presence.status == 0 && !confirmed {
            Conclusion::Open("its domain is silent")
        } else if self.presence.status >= 300 && !confirmed {
            Conclusion::Open("its domain has no presence service for strangers")
        } else if is_its_equipment || confirmed || relayed && is_registered {
            Conclusion::Proved
        } else {
            Conclusion::Open("its domain does not say where it is registered")
        }
    }
}

pub fn needs_probes(call_info: &CallInfo) -> bool {
    call_info.caller.is_some() && call_info.verstat.is_none()
}

fn result(conclusion: Conclusion, proof: &str, fallback: Fallback) -> ScreeningResult {
    match (conclusion, fallback) {
        (Conclusion::Proved, _) => ScreeningResult {
            proof: Verstat::PASSED,
            vouches: true,
            ..ScreeningResult::new(ScreeningAction::Pass, proof)
        },
        (Conclusion::Disproved(why), _) => ScreeningResult {
            proof: Verstat::FAILED,
            ..ScreeningResult::refuse(Refusal::Suspicious, why)
        },
        (Conclusion::Open(why), Fallback::Pass) => {
            ScreeningResult { vouches: true, ..ScreeningResult::new(ScreeningAction::Pass, why) }
        }
        (Conclusion::Open(why), Fallback::Warn) => ScreeningResult::new(ScreeningAction::Warn, why),
        (Conclusion::Open(why), Fallback::Reject) => {
            ScreeningResult::refuse(Refusal::Suspicious, why)
        }
    }
}

/// `findings` are there if the claim [`needs_probes`].
pub fn rule(
    call_info: &CallInfo,
    findings: Option<&Findings>,
    fallbacks: Fallbacks,
) -> ScreeningResult {
    if call_info.caller.is_none() {
        return ScreeningResult::refuse(Refusal::Anonymous, "it is anonymous");
    }
    if let Some(verstat) = call_info.verstat {
        let conclusion = match verstat {
            Verstat::PASSED => Conclusion::Proved,
            Verstat::FAILED => Conclusion::Disproved("its number failed STIR/SHAKEN"),
            _ => Conclusion::Open("its number is not verified"),
        };
        return result(conclusion, "its number passed STIR/SHAKEN", fallbacks.unsigned);
    }
    let conclusion: Conclusion = match findings {
        Some(Findings::Probed(probed)) => probed.conclude(call_info),
        Some(Findings::Overloaded) => {
            return ScreeningResult::new(
                ScreeningAction::Pass,
                "too many callers are being validated",
            );
        }
        Some(Findings::SourceLimited) => Conclusion::Open("its source brings too many strangers"),
        Some(Findings::NoServer) | None => {
            Conclusion::Open("its domain has no server that may be asked")
        }
    };
    result(conclusion, "its domain vouches for it", fallbacks.unsupported)
}

#[cfg(test)]
mod tests {
    use super::super::Presence;
    use super::*;

    #[test]
    fn only_the_registered_equipment_is_proved() {
        let (call_info, other) = (CallInfo::example(), "192.0.2.8".parse().unwrap());
        let source = call_info.source.ip();
        let presence = |status, contacts: &[IpAddr]| Presence {
            status,
            is_open: status == 200,
            contacts: contacts.into(),
            notifier: None,
        };
        let honest = Probed {
            presence: presence(200, &[]),
            options: 200,
            answered_by: Some(source),
            ..Probed::default()
        };
        let second_phone = Probed {
            presence: presence(200, &[other, source]),
            answered_by: Some(other),
            ..honest.clone()
        };
        let hidden = Probed { answered_by: None, ..honest.clone() };
        for (case, probed, expected) in [
            ("honest", honest.clone(), Verstat::PASSED),
            (
                "a second phone",
                Probed { source_answers: true, ..second_phone.clone() },
                Verstat::PASSED,
            ),
            ("a second phone's address, forged", second_phone, Verstat::FAILED),
            (
                "a borrowed account",
                Probed { answered_by: Some(other), ..honest.clone() },
                Verstat::FAILED,
            ),
            (
                "the phone's address, forged",
                Probed { dialog: Dialog::Denied, ..honest.clone() },
                Verstat::FAILED,
            ),
            ("unregistered", Probed { options: 404, ..Probed::default() }, Verstat::FAILED),
            (
                "do not disturb",
                Probed { options: 480, from_domain: true, ..hidden.clone() },
                Verstat::PASSED,
            ),
            (
                "hidden, and through its domain",
                Probed { from_domain: true, ..hidden.clone() },
                Verstat::PASSED,
            ),
            ("hidden, and direct", hidden, Verstat::ABSENT),
            ("no presence", Probed { presence: presence(489, &[]), ..honest }, Verstat::ABSENT),
            ("silent", Probed::default(), Verstat::ABSENT),
            (
                "away, with no presence",
                Probed { options: 480, presence: presence(489, &[]), ..Probed::default() },
                Verstat::ABSENT,
            ),
            (
                "busy, and unpublished",
                Probed { options: 486, presence: presence(404, &[]), ..Probed::default() },
                Verstat::ABSENT,
            ),
        ] {
            let fallbacks = Fallbacks { unsupported: Fallback::Reject, unsigned: Fallback::Pass };
            let result = rule(&call_info, Some(&Findings::Probed(probed)), fallbacks);
            assert_eq!(
                (result.proof, result.action == ScreeningAction::Pass),
                (expected, expected == Verstat::PASSED),
                "{case}"
            );
        }
    }

    #[test]
    fn a_phone_behind_nat_is_in_doubt_and_not_disproved() {
        let inner = "10.0.0.5".parse().ok();
        let probed = Probed { options: 200, answered_by: inner, ..Probed::default() };
        let fallbacks = Fallbacks { unsupported: Fallback::Warn, unsigned: Fallback::Pass };
        let call_info = CallInfo { contact: inner, ..CallInfo::example() };
        assert_eq!(
            rule(&call_info, Some(&Findings::Probed(probed)), fallbacks).action,
            ScreeningAction::Warn
        );
    }
}
