//! From the parameters of a question to the INVITE that they describe.

use super::Purpose;
use crate::text::{printable, quoted};
use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

/// Every header that bears on a verdict, besides From, To and Call-ID, with its parameter. The shipped
/// snippets send them all, and a test holds both them and the classifier to this table.
pub const HEADERS: [(&str, &str); 13] = [
    ("contact", "Contact"),
    ("asserted", "P-Asserted-Identity"),
    ("remote-party-id", "Remote-Party-ID"),
    ("preferred", "P-Preferred-Identity"),
    ("called-party", "P-Called-Party-ID"),
    ("replaces", "Replaces"),
    ("priority", "Priority"),
    ("diversion", "Diversion"),
    ("history-info", "History-Info"),
    ("identity", "Identity"),
    ("attestation", "P-Attestation-Indicator"),
    ("attestation-info", "Attestation-Info"),
    ("twilio-verstat", "X-Twilio-VerStat"),
];
/// `to` is the Request-URI, and `source` an address with or without a port. `result` is of a challenge, and
/// `by` of a report. `format=line` is for a dialplan that cannot read JSON.
const OTHERS: [&str; 8] =
    ["from", "to", "to-header", "call-id", "source", "result", "by", "format"];

pub struct Parameters(BTreeMap<String, String>);

/// A party may be a header's value, a URI, `user@host` or a number.
fn party(text: &str) -> String {
    // An unescaped plus arrives as a space.
    let plus = if text.starts_with(' ') { "+" } else { "" };
    match text.trim() {
        // The colon in `user@host:5080` ends no scheme.
        uri if uri.contains('<')
            || uri.split('@').next().is_some_and(|user| user.contains(':')) =>
        {
            uri.to_owned()
        }
        name if name.contains('@') => format!("sip:{plus}{name}"),
        number => format!("tel:{plus}{number}"),
    }
}

/// The level in a SHAKEN PASSporT (RFC 8588), in whatever order its claims stand. Its signature is not checked.
fn signed_level(identity: &str) -> Option<String> {
    let claims =
        BASE64_URL_SAFE_NO_PAD.decode(identity.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    Some(serde_json::from_slice::<serde_json::Value>(&claims).ok()?["attest"].as_str()?.to_owned())
}

/// The INVITE of a call between two parties as an operator has typed them. One that `is_signed` has an
/// Identity header with nothing in it.
pub fn typed_invite(caller: &str, callee: &str, is_signed: bool) -> Result<Vec<u8>> {
    let uri = |typed: &str| {
        let typed = crate::model::naming::tidy(typed)?;
        // Outside brackets, the parameters of a URI would be its header's.
        anyhow::Ok(
            Some(party(&typed))
                .filter(|uri| !uri.contains('<'))
                .map_or(typed.to_string(), |uri| format!("<{uri}>")),
        )
    };
    let to = uri(callee)?.trim_matches(['<', '>']).to_owned();
    let identity = is_signed.then(|| ("identity".to_owned(), "-".to_owned()));
    let parties = [("from".to_owned(), uri(caller)?), ("to".to_owned(), to)];
    Parameters(parties.into_iter().chain(identity).collect()).invite()
}

impl Parameters {
    pub fn new(pairs: Vec<(String, String)>) -> Result<Self> {
        let mut all: BTreeMap<String, String> = BTreeMap::new();
        for (name, value) in pairs {
            let known: Vec<&str> =
                OTHERS.into_iter().chain(HEADERS.map(|(name, _)| name)).collect();
            ensure!(
                known.contains(&name.as_str()),
                "unknown field {}: the parameters are {}",
                quoted(&name),
                known.join(", ")
            );
            ensure!(all.insert(name.clone(), value).is_none(), "{name} is given twice");
        }
        Ok(Self(all))
    }

    /// A dialplan sends a header that is not there as blanks and commas.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(String::as_str)
            .filter(|value| !value.trim_matches([' ', ',']).is_empty())
    }

    pub fn source(&self) -> Result<SocketAddr> {
        let text = self.get("source").unwrap_or_default();
        let with_port = |_| text.parse::<SocketAddr>().map(|source| source.ip());
        let address =
            text.parse::<IpAddr>().or_else(with_port).context("source must be an IP address")?;
        Ok((address.to_canonical(), 5060).into())
    }

    pub fn purpose(&self, path: &str) -> Result<Purpose> {
        Ok(match (path, self.get("result"), self.get("by")) {
            ("/challenge", Some(result @ ("passed" | "failed")), _) => {
                Purpose::Challenge { passed: result == "passed" }
            }
            ("/challenge", ..) => bail!("result must be passed or failed"),
            ("/report", _, Some(by)) if by.len() <= 100 => Purpose::Report { by: printable(by) },
            ("/last-call", _, Some(by)) => Purpose::LastCall { by: printable(by) },
            ("/report" | "/last-call", ..) => {
                bail!("by must name the subscriber, in at most 100 bytes")
            }
            _ => Purpose::Verdict,
        })
    }

    pub fn invite(&self) -> Result<Vec<u8>> {
        let to = self.get("to").map(party).filter(|uri| !uri.contains([' ', '<']));
        let (from, to) = self
            .get("from")
            .zip(to)
            .context("from must name the caller, and to must be the Request-URI")?;
        let unique = || getrandom::u64().unwrap_or_default().to_string();
        let first: [String; 4] = [
            format!("INVITE {to} SIP/2.0"),
            format!("From: {}", party(from)),
            format!("To: {}", self.get("to-header").map_or_else(|| format!("<{to}>"), party)),
            format!("Call-ID: {}", self.get("call-id").map_or_else(unique, str::to_owned)),
        ];
        let line = |(name, header): (&str, &str)| {
            Some(format!("{header}: {}", self.get(name)?.trim_matches([' ', ','])))
        };
        let level = self
            .get("identity")
            .and_then(signed_level)
            .map(|level| format!("Attestation-Info: {level}"));
        let lines = first.into_iter().chain(HEADERS.into_iter().filter_map(line)).chain(level);
        // A header may be folded, and a refusal to read it would let its call pass.
        Ok((lines.map(|line| line.replace(['\r', '\n'], " ") + "\r\n").collect::<String>()
            + "\r\n")
            .into_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use spit_common::sip::{Header, SPELLINGS};
    use std::collections::BTreeSet;

    #[test]
    fn the_classifier_the_service_and_both_snippets_know_the_same_headers() {
        let is_optional = |header: &Header| {
            !matches!(
                header,
                Header::From | Header::To | Header::CallId | Header::CSeq | Header::ReferredBy
            )
        };
        let scanned =
            SPELLINGS.iter().filter(|(name, header)| name.len() > 1 && is_optional(header));
        let read: BTreeSet<String> = scanned.map(|(name, _)| *name).map(String::from).collect();
        assert_eq!(read, HEADERS.iter().map(|(_, header)| header.to_lowercase()).collect());

        let kamailio = include_str!("../../../../packaging/kamailio-verdict.cfg");
        let asterisk = include_str!("../../../../packaging/asterisk-spit.conf");
        for (name, header) in HEADERS {
            assert!(
                kamailio.contains(&format!("\"&{name}=\" + $(hdr({header})")),
                "Kamailio lacks {header}"
            );
            assert!(
                asterisk.contains(&format!("Gosub(add,1({name},{header}))")),
                "Asterisk lacks {header}"
            );
        }
        assert_eq!(kamailio.matches("is_present_hf(").count(), HEADERS.len());
        assert_eq!(asterisk.matches("Gosub(add,1(").count(), HEADERS.len());
    }
}
