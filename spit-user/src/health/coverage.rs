//! Where spit looks and can stop calls, and the SIP that comes in elsewhere.

use super::Finding;
use crate::config::{Config, Reaction};
use crate::host::peers::Peers;
use crate::host::sockets::{Listener, Transport};
use crate::model::pattern::network;
use crate::model::trunks::Trunks;
use crate::text::listed;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spit_common::treatment::Treatment;
use std::collections::BTreeSet;

pub const ASK_FOR_VERDICTS: &str = "set `http = 9161` under [verdicts], restart spit, and have the PBX or proxy ask there about each call";

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Coverage {
    pub interfaces: Vec<String>,
    pub ports: Vec<u16>,
    /// The addresses of those that are declared.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    pub trunks: Vec<IpNet>,
    pub has_verdict_service: bool,
    /// Whether a PBX or a proxy has asked there since it or the daemon started.
    pub is_asked: bool,
    pub has_hep: bool,
    /// Whether anything has been mirrored there since then.
    #[serde(default)]
    pub is_mirrored: bool,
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
    pub fn of(config: &Config, trunks: &Trunks) -> Self {
        let answers = Treatment::ALL
            .iter()
            .any(|it| it.needs_daemon() && *it != Treatment::WARN && config.some_get(*it));
        Self {
            interfaces: config.interface.clone(),
            ports: config.port.clone(),
            trunks: trunks.ranges().map(|(range, _)| range).collect(),
            has_verdict_service: config.verdicts.is_on(),
            is_asked: false,
            has_hep: config.hep.is_some(),
            is_mirrored: false,
            answers_anyone: config.answer_only.is_empty()
                && (answers || matches!(config.action, Some(Reaction::Reject | Reaction::Divert))),
        }
    }

    /// The addresses that the SIP server takes for a trunk's, and the config does not.
    pub fn check_trunks(&self, peers: &Peers) -> Option<Finding> {
        let ranges = peers.trunks.iter().filter_map(|text| Some((text, network(text).ok()?)));
        let missing: Vec<&String> = ranges
            .filter(|(_, range)| !self.trunks.iter().any(|own| own.contains(range)))
            .map(|(text, _)| text)
            .collect();
        (!missing.is_empty() && !self.trunks.is_empty()).then(|| {
            let cause = format!(
                "the SIP server takes calls from {} as a trunk's, but the config does not, so their callers may turn suspect",
                listed(missing)
            );
            Finding::hint("trunk-address", cause, "add that to `trunk`, and reload spit")
        })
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
                let cause = cause + " unless the PBX or proxy asks for a verdict, which it has not done since it or spit started";
                Finding::hint(check, cause, "have it ask about each call, as asterisk.md, kamailio.md or freeswitch.md in the manual shows")
            } else {
                Finding::problem(check, cause + ", where the kernel cannot stop them", ASK_FOR_VERDICTS)
            });
        }
        if !ports(&[Transport::Tls]).is_empty() && !self.is_mirrored {
            let cause = "calls over TLS are not seen, so the detectors learn nothing from them";
            findings.push(if self.has_hep {
                let cause = format!("{cause}, unless the SIP server mirrors them, which it has not done since it or spit started");
                Finding::hint("hep", cause, "have it mirror its signalling to `hep.listen`, as transports.md in the manual shows")
            } else {
                Finding::hint("hep", cause, "set [hep] in the config, and have the SIP server mirror its signalling there")
            });
        }
        findings
    }
}
