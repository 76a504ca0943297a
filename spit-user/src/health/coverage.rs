//! Where spit looks and can stop calls, and the SIP that comes in elsewhere.

use super::Finding;
use crate::config::{Config, Strangers, SuspectAction};
use crate::host::links::Link;
use crate::host::sockets::{Listener, Transport};
use crate::text::listed;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

pub const ASK_FOR_VERDICTS: &str = "set `http = 9161` under [verdicts], restart spit, and have the PBX or proxy ask there about each call";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Coverage {
    pub interfaces: Vec<String>,
    pub ports: Vec<u16>,
    pub has_verdict_service: bool,
    /// Whether a PBX or a proxy has asked there since the daemon started.
    pub is_asked: bool,
    pub has_hep: bool,
    /// Whether spit itself answers, or acts for, a caller at any address.
    pub answers_anyone: bool,
}

/// Such as `port 5060` or `ports 5060 and 5080`.
pub fn ports_text(ports: impl IntoIterator<Item = u16>) -> String {
    let ports: BTreeSet<u16> = ports.into_iter().collect();
    format!("port{} {}", if ports.len() == 1 { "" } else { "s" }, listed(ports))
}

pub fn unwatched_ports(ports: impl IntoIterator<Item = u16>) -> Option<Finding> {
    let ports: Vec<u16> = ports.into_iter().collect();
    (!ports.is_empty()).then(|| {
        let cause =
            format!("calls to {} pass unseen, since spit does not watch there", ports_text(ports));
        Finding::problem("port", cause, "add that to `port` in the config, and reload spit")
    })
}

impl Coverage {
    pub fn of(config: &Config) -> Self {
        let screens = !matches!(config.strangers, Strangers::Pass | Strangers::Challenge);
        let refuses = matches!(
            config.suspects,
            SuspectAction::Divert | SuspectAction::Greylist | SuspectAction::Reject
        );
        Self {
            interfaces: config.interface.clone(),
            ports: config.port.clone(),
            has_verdict_service: config.verdicts.is_on(),
            is_asked: false,
            has_hep: config.hep.is_some(),
            answers_anyone: config.answer_only.is_empty()
                && (screens || refuses || config.actions()[0].answers()),
        }
    }

    /// All of the `listeners` take SIP.
    pub fn check_transports(&self, listeners: &[Listener]) -> Vec<Finding> {
        let ports = |transports: &[Transport]| -> Vec<u16> {
            let wanted =
                listeners.iter().filter(|listener| transports.contains(&listener.transport));
            wanted.map(|listener| listener.address.port()).collect()
        };
        let plain = ports(&[Transport::Udp, Transport::Tcp]).into_iter();
        let mut findings =
            Vec::from_iter(unwatched_ports(plain.filter(|port| !self.ports.contains(port))));
        for (check, transport) in [("tcp", Transport::Tcp), ("tls", Transport::Tls)] {
            let ports = ports(&[transport]);
            if ports.is_empty() || self.is_asked {
                continue;
            }
            let cause =
                format!("blocked calls pass over {} on {}", transport.name(), ports_text(ports));
            findings.push(if self.has_verdict_service {
                let cause = cause + " unless the PBX or proxy asks for a verdict, which it has not done since spit started";
                Finding::hint(check, cause, "have it ask about each call, as asterisk.md, kamailio.md or freeswitch.md in the manual shows")
            } else {
                Finding::problem(check, cause + ", where the kernel cannot stop them", ASK_FOR_VERDICTS)
            });
        }
        if !ports(&[Transport::Tls]).is_empty() && !self.has_hep {
            findings.push(Finding::hint(
                "hep",
                "calls over TLS are not seen, so the detectors learn nothing from them",
                "set [hep] in the config, and have the SIP server mirror its signalling there",
            ));
        }
        findings
    }

    /// A listener on every address may be reached by way of any interface, so one of them will do.
    pub fn check_addresses(&self, listeners: &[Listener], links: &[Link]) -> Option<Finding> {
        let is_attached = |index: u32| {
            links.iter().any(|link| link.index == index && self.interfaces.contains(&link.name))
        };
        let has_listener = |link: &&Link| {
            let is_bound = |listener: &Listener| {
                link.addresses.iter().any(|range| range.addr() == listener.address.ip())
            };
            listeners.iter().filter(|listener| listener.transport != Transport::Tls).any(is_bound)
        };
        // What comes to a bridge or a bond may have passed a port that spit is attached to.
        let is_unwatched = |link: &&Link| {
            !is_attached(link.index)
                && !link.carrier.is_some_and(is_attached)
                && !link.is_loopback
                && !matches!(link.kind.as_str(), "bridge" | "bond" | "dummy")
        };
        let names: Vec<&str> = links
            .iter()
            .filter(has_listener)
            .filter(is_unwatched)
            .map(|link| link.name.as_str())
            .collect();
        (!names.is_empty()).then(|| {
            Finding::problem(
                "address",
                format!(
                    "calls that come by {} pass unseen, since spit is not attached there",
                    listed(names)
                ),
                "add that to `interface` in the config, or for a tunnel use [hep] and [verdicts]",
            )
        })
    }
}
