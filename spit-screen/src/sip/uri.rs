//! A SIP URI from the network, cut down to what is safe to send back out.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::{IpAddr, SocketAddr};

const LONGEST: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Uri {
    /// Empty if there is none.
    pub user: String,
    /// In lower case. An IPv6 address has its brackets.
    pub host: String,
    pub port: Option<u16>,
}

impl Uri {
    /// Reads the URI that `text` begins with, or the one in its angle brackets.
    pub fn parse(text: &str) -> Option<Self> {
        let text: &str = text.trim_start();
        let (scheme, rest): (&str, &str) = match text.split_once(':')? {
            (scheme, _) if scheme.contains(['<', '"']) => {
                text.rsplit_once('<')?.1.split_once(':')?
            }
            parts => parts,
        };
        let rest: &str =
            rest.split(|character: char| character == '>' || character.is_whitespace()).next()?;
        let (user, place) = rest.split_once('@').unwrap_or(("", rest));
        let (user, place): (&str, &str) =
            (user.split([';', ':']).next()?, place.split([';', '?', ',']).next()?);
        let (host, port): (&str, Option<u16>) = match place.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, Some(port.parse().ok()?)),
            _ => (place, None),
        };
        let uri = Self {
            user: user.to_owned(),
            host: host.trim_end_matches('.').to_ascii_lowercase(),
            port,
        };
        let holds = |text: &str, flags: &[u8]| {
            text.len() <= LONGEST
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || flags.contains(&byte))
        };
        (["sip", "sips"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
            && holds(user, b"-_.!~*'()&=+$,/%")
            && (uri.ip().is_some() || !uri.host.is_empty() && holds(host, b"-._")))
        .then_some(uri)
    }

    pub fn at(user: &str, place: SocketAddr) -> Self {
        let host =
            if place.is_ipv6() { format!("[{}]", place.ip()) } else { place.ip().to_string() };
        Self { user: user.to_owned(), host, port: Some(place.port()) }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        let bracketed: Option<&str> =
            self.host.strip_prefix('[').and_then(|rest: &str| rest.strip_suffix(']'));
        bracketed.unwrap_or(&self.host).parse().ok().map(|address: IpAddr| address.to_canonical())
    }

    pub fn socket(&self) -> Option<SocketAddr> {
        Some((self.ip()?, self.port.unwrap_or(5060)).into())
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = if self.user.is_empty() { "" } else { "@" };
        write!(formatter, "sip:{}{at}{}", self.user, self.host)?;
        self.port.map_or(Ok(()), |port: u16| write!(formatter, ":{port}"))
    }
}

impl TryFrom<String> for Uri {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not a SIP URI such as sip:bob@example.com")
    }
}

impl From<Uri> for String {
    fn from(uri: Uri) -> Self {
        uri.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_user_the_host_and_the_port_survive() {
        for (text, clean) in [
            ("sip:alice:secret@A.Example.;transport=tcp?x=y>;tag=1", Some("sip:alice@a.example")),
            (
                "\"a: <b>\" <SIPS:+1312;npdi@[2001:db8::1]:5061>",
                Some("sip:+1312@[2001:db8::1]:5061"),
            ),
            ("<sip:192.0.2.1:5070;lr>", Some("sip:192.0.2.1:5070")),
            ("tel:+13125550199", None),
            ("sip:a\"b@example.com", None),
            ("sip:a@exa\u{1b}mple.com", None),
            ("sip:a@example.com:99999", None),
            ("sip:a@", None),
        ] {
            assert_eq!(Uri::parse(text).map(String::from).as_deref(), clean, "{text}");
        }
    }
}
