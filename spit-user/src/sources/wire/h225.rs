//! H.323 call signalling, told to the classifier as the SIP that means the same.
//!
//! Only the Q.931 envelope is read. The ASN.1 inside it holds nothing that the detectors use.

use super::Flow;
use std::net::IpAddr;

const CAUSE: u8 = 0x08;
const CALLING_NUMBER: u8 = 0x6c;
const CALLED_NUMBER: u8 = 0x70;
/// In H.225 this element alone has a length of two bytes.
const USER_USER: u8 = 0x7e;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Setup,
    Connect,
    ReleaseComplete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signal {
    pub kind: Kind,
    reference: u16,
    from_caller: bool,
    calling: Option<String>,
    called: Option<String>,
    cause: Option<u8>,
}

/// What follows the first group of octets, whose last has its top bit set.
fn after_octet_group(element: &[u8]) -> Option<&[u8]> {
    element.get(element.iter().position(|byte| byte & 0x80 != 0)? + 1..)
}

fn number(element: &[u8]) -> Option<String> {
    const INTERNATIONAL: u8 = 0x10;
    let digits = after_octet_group(element)?.iter().map(|byte| char::from(*byte));
    let digits: String = digits
        .filter(|character| character.is_ascii_digit() || *character == '+')
        .take(32)
        .collect();
    let plus = element[0] & 0x70 == INTERNATIONAL && !digits.starts_with(['+', '0']);
    (!digits.is_empty()).then(|| if plus { format!("+{digits}") } else { digits })
}

fn uri(number: Option<&String>, at: super::Endpoint) -> String {
    let user: String = number.map(|digits| format!("{digits}@")).unwrap_or_default();
    match at.address.ip() {
        IpAddr::V4(host) => format!("sip:{user}{host}"),
        IpAddr::V6(host) => format!("sip:{user}[{host}]"),
    }
}

impl Signal {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let [0x08, 2, high, low, kind, ref elements @ ..] = *bytes else {
            return None;
        };
        let kind: Kind = match kind {
            0x05 => Kind::Setup,
            0x07 => Kind::Connect,
            0x5a => Kind::ReleaseComplete,
            _ => return None,
        };
        let (reference, from_caller) = (u16::from_be_bytes([high & 0x7f, low]), high & 0x80 == 0);
        let mut signal: Self =
            Self { kind, reference, from_caller, calling: None, called: None, cause: None };
        let mut rest: &[u8] = elements;
        while let Some((id, element, after)) = match *rest {
            [id @ 0x80..=0xff, ref after @ ..] => Some((id, &rest[..0], after)),
            [USER_USER, high, low, ref after @ ..] => after
                .split_at_checked(u16::from_be_bytes([high, low]).into())
                .map(|(contents, after)| (USER_USER, contents, after)),
            [id, length, ref after @ ..] => {
                after.split_at_checked(length.into()).map(|(contents, after)| (id, contents, after))
            }
            _ => None,
        } {
            match id {
                CALLING_NUMBER if signal.calling.is_none() => signal.calling = number(element),
                CALLED_NUMBER => signal.called = number(element),
                CAUSE => {
                    signal.cause =
                        after_octet_group(element).and_then(|group| Some(group.first()? & 0x7f))
                }
                _ => {}
            }
            rest = after;
        }
        Some(signal)
    }

    /// The same for every message of a call.
    pub fn call_id(&self, flow: Flow) -> String {
        let caller = if self.from_caller { flow.source } else { flow.destination };
        format!("{}@{}/{}", self.reference, caller.address, caller.port)
    }

    /// The sender's URI: its calling number, or else its address.
    pub fn sender(&self, flow: Flow) -> String {
        uri(self.calling.as_ref(), flow.source)
    }

    /// The call's state is not known here, so a release is told both as a hang-up and as a failure.
    /// The call tracker heeds the one that fits.
    pub fn as_sip(&self, flow: Flow) -> Vec<(Flow, String)> {
        let forward = if self.from_caller { flow } else { flow.reverse() };
        let caller: String = format!("<{}>;tag=caller", uri(self.calling.as_ref(), forward.source));
        let target: String = uri(self.called.as_ref(), forward.destination);
        let (new, callee) = (format!("<{target}>"), format!("<{target}>;tag=callee"));
        let message = |line: String, from: &str, to: &str| {
            format!(
                "{line}\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {}\r\nCSeq: 1 INVITE\r\n\r\n",
                self.call_id(flow)
            )
        };
        let request = |method: &str, to: &str| {
            (forward, message(format!("{method} {target} SIP/2.0"), &caller, to))
        };
        let response = |status: u16| {
            (forward.reverse(), message(format!("SIP/2.0 {status} H.225"), &caller, &callee))
        };
        match self.kind {
            Kind::Setup => vec![request("INVITE", &new)],
            Kind::Connect => vec![response(200), request("ACK", &callee)],
            Kind::ReleaseComplete if self.from_caller => {
                vec![
                    request("BYE", &callee),
                    request("CANCEL", &new),
                    response(487),
                    request("ACK", &callee),
                ]
            }
            Kind::ReleaseComplete => {
                let bye = message(format!("BYE {target} SIP/2.0"), &callee, &caller);
                vec![(flow, bye), response(status(self.cause)), request("ACK", &callee)]
            }
        }
    }
}

/// Q.850 causes as RFC 3398 maps them.
const fn status(cause: Option<u8>) -> u16 {
    match cause {
        Some(1..=3 | 22 | 28) => 404,
        Some(17) => 486,
        None | Some(16 | 18..=21 | 31) => 480,
        Some(_) => 503,
    }
}
