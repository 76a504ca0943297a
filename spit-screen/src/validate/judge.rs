//! From what the probes found to what the call gets.

use super::{Dialog, Findings, Probed};
use crate::{Claim, Fate, Refusal, Ruling};
use serde::{Deserialize, Serialize};
use spit_common::sip::Verstat;
use std::net::IpAddr;

/// What a call gets whose caller can be neither proved nor disproved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Doubt {
    Pass,
    Warn,
    Reject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Doubts {
    /// For a domain that is silent, or has no presence service.
    pub unsupported: Doubt,
    /// For a number from a trunk that has no `verstat` result.
    pub unsigned: Doubt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Conclusion {
    Proved,
    Disproved(&'static str),
    Open(&'static str),
}

impl Probed {
    fn is_relayed(&self, claim: &Claim) -> bool {
        claim.from_trunk || self.from_domain
    }

    /// Contact is believed only if someone who is known has passed the call on, or vouches for it.
    fn made_the_call(&self, claim: &Claim, equipment: IpAddr) -> bool {
        let is_believed: bool = self.is_relayed(claim) || self.dialog == Dialog::Confirmed;
        equipment == claim.source.ip() || is_believed && Some(equipment) == claim.contact
    }

    fn presence_names_it(&self, claim: &Claim) -> bool {
        let notifier: Option<&IpAddr> =
            self.presence.notifier.as_ref().filter(|_| !self.from_domain);
        self.presence
            .contacts
            .iter()
            .chain(notifier)
            .any(|it: &IpAddr| self.made_the_call(claim, *it))
    }

    /// A user may have several phones, and only the quickest one's response to OPTIONS gets through.
    pub(super) fn hangs_on_source(&self, claim: &Claim) -> bool {
        self.presence_names_it(claim)
            && !self.answered_by.is_some_and(|it: IpAddr| self.made_the_call(claim, it))
    }

    fn conclude(&self, claim: &Claim) -> Conclusion {
        let (confirmed, relayed): (bool, bool) =
            (self.dialog == Dialog::Confirmed, self.is_relayed(claim));
        // A phone answers OPTIONS as it would an INVITE (RFC 3261, 11.2), so it may be busy or away.
        let is_reachable: bool = matches!(self.options, 200..300 | 486 | 600);
        let has_presence: bool = (200..300).contains(&self.presence.status);
        let is_registered: bool = is_reachable || self.presence.is_open || confirmed;
        let is_absent =
            |status: u16| matches!(status, 404 | 410 | 604) || status == 480 && has_presence;
        if !is_registered && (is_absent(self.options) || is_absent(self.presence.status)) {
            return Conclusion::Disproved("it is not registered at its domain");
        } else if self.dialog == Dialog::Denied {
            return Conclusion::Disproved("its domain knows of no such call");
        }
        let is_named: bool = self.presence_names_it(claim);
        let is_its_equipment: bool =
            self.answered_by.is_some_and(|it: IpAddr| self.made_the_call(claim, it))
                || is_named && (relayed || self.source_answers)
                || confirmed && relayed;
        if !is_its_equipment && is_named {
            Conclusion::Disproved("the equipment that it came from does not answer")
        } else if !is_its_equipment
            && self.answered_by.is_some()
            && self.answered_by == claim.contact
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

pub fn needs_probes(claim: &Claim) -> bool {
    claim.caller.is_some() && claim.verstat.is_none()
}

fn ruling(conclusion: Conclusion, proof: &str, doubt: Doubt) -> Ruling {
    match (conclusion, doubt) {
        (Conclusion::Proved, _) => {
            Ruling { proof: Verstat::PASSED, vouches: true, ..Ruling::new(Fate::Pass, proof) }
        }
        (Conclusion::Disproved(why), _) => {
            Ruling { proof: Verstat::FAILED, ..Ruling::refuse(Refusal::Suspicious, why) }
        }
        (Conclusion::Open(why), Doubt::Pass) => {
            Ruling { vouches: true, ..Ruling::new(Fate::Pass, why) }
        }
        (Conclusion::Open(why), Doubt::Warn) => Ruling::new(Fate::Warn, why),
        (Conclusion::Open(why), Doubt::Reject) => Ruling::refuse(Refusal::Suspicious, why),
    }
}

/// `findings` are there if the claim [`needs_probes`].
pub fn rule(claim: &Claim, findings: Option<&Findings>, doubts: Doubts) -> Ruling {
    if claim.caller.is_none() {
        return Ruling::refuse(Refusal::Anonymous, "it is anonymous");
    }
    if let Some(verstat) = claim.verstat {
        let conclusion: Conclusion = match verstat {
            Verstat::PASSED => Conclusion::Proved,
            Verstat::FAILED => Conclusion::Disproved("its number failed STIR/SHAKEN"),
            _ => Conclusion::Open("its number is not verified"),
        };
        return ruling(conclusion, "its number passed STIR/SHAKEN", doubts.unsigned);
    }
    let conclusion: Conclusion = match findings {
        Some(Findings::Probed(probed)) => probed.conclude(claim),
        Some(Findings::Overloaded) => {
            return Ruling::new(Fate::Pass, "too many callers are being validated");
        }
        Some(Findings::SourceLimited) => Conclusion::Open("its source brings too many strangers"),
        Some(Findings::NoServer) | None => {
            Conclusion::Open("its domain has no server that may be asked")
        }
    };
    ruling(conclusion, "its domain vouches for it", doubts.unsupported)
}

#[cfg(test)]
mod tests {
    use super::super::Presence;
    use super::*;

    #[test]
    fn only_the_registered_equipment_is_proved() {
        let (claim, other) = (Claim::example(), "192.0.2.8".parse().unwrap());
        let source = claim.source.ip();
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
            let doubts = Doubts { unsupported: Doubt::Reject, unsigned: Doubt::Pass };
            let ruling = rule(&claim, Some(&Findings::Probed(probed)), doubts);
            assert_eq!(
                (ruling.proof, ruling.fate == Fate::Pass),
                (expected, expected == Verstat::PASSED),
                "{case}"
            );
        }
    }

    #[test]
    fn a_phone_behind_nat_is_in_doubt_and_not_disproved() {
        let inner = "10.0.0.5".parse().ok();
        let probed = Probed { options: 200, answered_by: inner, ..Probed::default() };
        let doubts = Doubts { unsupported: Doubt::Warn, unsigned: Doubt::Pass };
        let claim = Claim { contact: inner, ..Claim::example() };
        assert_eq!(rule(&claim, Some(&Findings::Probed(probed)), doubts).fate, Fate::Warn);
    }
}
