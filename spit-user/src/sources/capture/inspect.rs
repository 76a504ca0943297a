//! How the scanner reads one message.

use crate::model::naming::{canonical, random_secret};
use crate::sources::wire::h225::{Kind, Signal};
use crate::sources::wire::{Endpoint, Message, Transport};
use crate::text::printable;
use anyhow::Result;
use bytemuck::Zeroable;
use serde::Serialize;
use spit_common::key::Secret;
use spit_common::number::DialPlan;
use spit_common::sip::{
    HOST_WINDOW, Header, Headers, Method, Party, Span, StartLine, Text, Wanted,
};
use spit_screen::sip::invite;
use spit_shaken::Claim;
use std::net::SocketAddr;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Reading {
    pub frame: u64,
    pub method: Option<String>,
    pub status: Option<u32>,
    pub call_id: Option<String>,
    /// The sender named in From.
    pub identity: Option<String>,
    /// Whether that is a placeholder, so that the Contact stands for the caller.
    pub withheld: bool,
    pub to: Option<String>,
    pub contact: Option<String>,
    /// An INVITE with no To tag.
    pub new_call: bool,
    /// What its Identity header claims, unverified. The signer is named by the URL of its certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attestation: Option<spit_shaken::Attestation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origid: Option<String>,
    pub protocol: &'static str,
    pub transport: Option<&'static str>,
    pub source: Option<SocketAddr>,
    pub destination: Option<SocketAddr>,
}

pub struct Inspector {
    secret: Secret,
    plan: &'static DialPlan,
    text: Box<Text<HOST_WINDOW>>,
}

impl Inspector {
    pub fn new(plan: &'static DialPlan) -> Result<Self> {
        Ok(Self { secret: random_secret()?, plan, text: bytemuck::zeroed_box() })
    }

    /// `None` for an H.225 message that moves no counter.
    pub fn message(&mut self, frame: u64, message: &Message<'_>) -> Option<Reading> {
        let reading = if message.transport == Transport::H225 {
            let signal = Signal::read(message.bytes)?;
            let sender = signal.sender(message.flow);
            self.text.set(sender.as_bytes());
            Reading {
                method: (signal.kind != Kind::Connect).then(|| format!("{:?}", signal.kind)),
                status: (signal.kind == Kind::Connect).then_some(200),
                call_id: Some(signal.call_id(message.flow)),
                identity: self
                    .party(Span::new(0, sender.len()))
                    .map(|party| canonical(&party.name)),
                new_call: signal.kind == Kind::Setup,
                protocol: "h323",
                ..Reading::default()
            }
        } else {
            self.sip(message.bytes)
        };
        let socket = |end: Endpoint| Some(SocketAddr::new(end.address.ip(), end.port));
        let (source, destination) = (socket(message.flow.source), socket(message.flow.destination));
        Some(Reading {
            frame,
            transport: Some(message.transport.name()),
            source,
            destination,
            ..reading
        })
    }

    pub fn sip(&mut self, bytes: &[u8]) -> Reading {
        let bytes = bytes.trim_ascii_start();
        self.text.set(bytes);
        let (mut line, mut headers) = (StartLine::default(), Headers::default());
        let is_response =
            self.text.start_line(&mut line).is_ok() && line.method == Method::RESPONSE;
        self.text.scan(0, Wanted::ALL, &mut headers);
        let first_word = |bytes: &[u8]| {
            bytes.trim_ascii_start().split(u8::is_ascii_whitespace).next().map(printable)
        };
        let party = |header: Header| self.party(headers.get(header)?);
        let name = |party: Option<Party>| party.map(|party| canonical(&party.name));
        let from = party(Header::From);
        let identities =
            headers.has(Header::Identity).then(|| invite::headers(bytes, &["identity", "y"]));
        let identities: Vec<String> = identities.into_iter().flatten().collect();
        let claim = Claim::read(identities.iter().map(String::as_str), None).and_then(Result::ok);
        let shaken = claim.map(|claim| claim.shaken);
        Reading {
            frame: 1,
            method: first_word(bytes).filter(|_| !is_response),
            status: is_response.then_some(line.status),
            call_id: headers
                .get(Header::CallId)
                .and_then(|value| first_word(self.text.slice(value))),
            identity: name(from),
            withheld: from.is_some_and(|party| party.is_withheld()),
            to: name(party(Header::To)),
            contact: name(party(Header::Contact)),
            new_call: line.method == Method::INVITE
                && headers.get(Header::To).is_some_and(|to| self.text.find_tag(to) == Ok(None)),
            signer: shaken.as_ref().map(|it| it.x5u.without_scheme().to_owned()),
            attestation: shaken.as_ref().and_then(|it| it.attestation),
            origid: shaken.and_then(|it| it.origid),
            protocol: "sip",
            ..Reading::default()
        }
    }

    fn party(&self, mut value: Span) -> Option<Party> {
        let mut party: Party = Party::zeroed();
        self.text.addressee(&self.secret, self.plan, &mut value, &mut party).ok()?;
        (!party.identity().is_none()).then_some(party)
    }
}
