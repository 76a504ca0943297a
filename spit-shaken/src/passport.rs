//! Reads one value of an Identity header: a PASSporT in its full form, and its parameters.

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use crate::Seconds;

/// A real one has about 500 bytes, and one with a name and a logo about 2,000.
const LONGEST: usize = 16_384;
const LONGEST_URL: usize = 512;
/// It should be a UUID. A longer one is cut.
const LONGEST_ORIGID: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attestation {
    A,
    B,
    C,
}

impl Attestation {
    pub const fn name(self) -> &'static str {
        match self {
            Self::A => "A",
            Self::B => "B",
            Self::C => "C",
        }
    }
}

/// Where a signer's certificate is: by HTTPS, on port 443 or 8443, with no user and no query.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Url(String);

impl Url {
    const SCHEME: &str = "https://";

    pub fn parse(text: &str) -> Result<Self> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(&byte);
        ensure!(text.len() <= LONGEST_URL, "its x5u is longer than {LONGEST_URL} bytes");
        ensure!(text.bytes().all(is_plain), "its x5u is no URL");
        let (_, rest) = (text.split_at_checked(Self::SCHEME.len()))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(Self::SCHEME))
            .context("its x5u is not HTTPS")?;
        ensure!(!rest.contains(['?', '#', ';']), "its x5u has a query, a fragment or parameters");
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        ensure!(!authority.contains('@'), "its x5u names a user");
        let url = Self(format!("{}{}{path}", Self::SCHEME, authority.to_ascii_lowercase()));
        ensure!(!url.host().is_empty(), "its x5u names no host");
        ensure!(
            matches!(&authority[url.host().len()..], "" | ":443" | ":8443"),
            "its x5u is on neither port 443 nor 8443"
        );
        Ok(url)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn without_scheme(&self) -> &str {
        &self.0[Self::SCHEME.len()..]
    }

    pub fn host(&self) -> &str {
        let authority: &str = self.without_scheme().split('/').next().unwrap_or_default();
        let end = authority.find(']').map(|at| at + 1).or_else(|| authority.find(':'));
        &authority[..end.unwrap_or(authority.len())]
    }
}

#[derive(Deserialize)]
struct Jose {
    alg: String,
    typ: Option<String>,
    ppt: Option<String>,
    x5u: String,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Numbers {
    One(String),
    Many(Vec<String>),
}

#[derive(Deserialize)]
struct Party {
    tn: Option<Numbers>,
}

impl Party {
    fn numbers(self) -> Vec<String> {
        match self.tn {
            None => Vec::new(),
            Some(Numbers::One(number)) => vec![number],
            Some(Numbers::Many(all)) => all,
        }
    }
}

#[derive(Deserialize)]
struct Claims {
    attest: Option<Attestation>,
    orig: Party,
    dest: Party,
    div: Option<Party>,
    iat: Number,
    origid: Option<String>,
}

/// What a header claims. None of it has been verified.
#[derive(Clone, Debug)]
pub struct Passport {
    /// The text that the signature covers.
    pub signed: String,
    pub(crate) signature: Vec<u8>,
    pub x5u: Url,
    /// Only a SHAKEN PASSporT has these two.
    pub attestation: Option<Attestation>,
    pub origid: Option<String>,
    /// These are empty where a party is a URI, and no number.
    pub(crate) orig: Vec<String>,
    pub(crate) dest: Vec<String>,
    /// Only a `div` PASSporT has it: the number that forwarded the call.
    pub(crate) div: Vec<String>,
    pub(crate) iat: Seconds,
}

fn base64(part: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()
}

fn json<T: DeserializeOwned>(part: &str, what: &str) -> Result<T> {
    let bytes = base64(part).with_context(|| format!("its {what} cannot be decoded"))?;
    // The parser's own words would quote the caller's text.
    serde_json::from_slice(&bytes).ok().with_context(|| format!("its {what} cannot be read"))
}

fn parameter<'a>(parameters: &'a str, name: &str) -> Option<&'a str> {
    let (_, value) = (parameters.split(';').filter_map(|pair| pair.split_once('=')))
        .find(|(its, _)| its.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches(['"', '<', '>']))
}

impl Passport {
    /// `None` for a kind that says nothing of who signed the call, such as `rcd` or `rph`.
    pub fn parse(value: &str) -> Result<Option<Self>> {
        ensure!(value.len() <= LONGEST, "it is longer than {LONGEST} bytes");
        let (token, parameters) = value.split_once(';').unwrap_or((value, ""));
        let (token, ppt) = (token.trim().trim_matches('"'), parameter(parameters, "ppt"));
        let is_known = |ppt: Option<&str>| matches!(ppt, Some("shaken" | "div"));
        let parts: Vec<&str> = token.split('.').collect();
        if parts.len() != 3 || parts[0].is_empty() {
            // Before SHAKEN the header held a bare signature, and other kinds may have the compact form.
            ensure!(!is_known(ppt), "it is no PASSporT in the full form");
            return Ok(None);
        }
        let jose: Jose = match json(parts[0], "header") {
            Err(_) if ppt.is_some() && !is_known(ppt) => return Ok(None),
            jose => jose?,
        };
        if !is_known(jose.ppt.as_deref()) && !is_known(ppt) {
            return Ok(None);
        }
        ensure!(ppt.is_none() || ppt == jose.ppt.as_deref(), "its two ppt differ");
        ensure!(
            jose.alg == "ES256" && parameter(parameters, "alg").is_none_or(|alg| alg == "ES256"),
            "its algorithm is not ES256"
        );
        ensure!(jose.typ.as_deref() == Some("passport"), "its typ is not passport");
        let x5u = Url::parse(&jose.x5u)?;
        let info = parameter(parameters, "info").context("it has no info parameter")?;
        ensure!(info == jose.x5u, "its info parameter is not its x5u");

        let claims: Claims = json(parts[1], "claims")?;
        let is_shaken = jose.ppt.as_deref() == Some("shaken");
        match (is_shaken, &claims) {
            (true, Claims { attest: None, .. }) => bail!("it has no attest"),
            (true, Claims { origid: None, .. }) => bail!("it has no origid"),
            (false, Claims { div: None, .. }) => bail!("it has no div"),
            _ => {}
        }
        Ok(Some(Self {
            signed: token[..parts[0].len() + 1 + parts[1].len()].to_owned(),
            signature: base64(parts[2]).context("its signature cannot be decoded")?,
            x5u,
            attestation: claims.attest.filter(|_| is_shaken),
            origid: claims.origid.filter(|_| is_shaken).as_deref().and_then(plain_origid),
            orig: claims.orig.numbers(),
            dest: claims.dest.numbers(),
            div: claims.div.map(Party::numbers).unwrap_or_default(),
            iat: claims.iat.as_f64().unwrap_or_default() as Seconds,
        }))
    }

    /// Whether `origid` is the last of its claims, as it is where those are in alphabetical order.
    pub fn ends_in_origid(&self) -> bool {
        let claims: Vec<u8> =
            self.signed.split_once('.').and_then(|(_, it)| base64(it)).unwrap_or_default();
        let last = claims.rsplit(|byte| *byte == b',').next().unwrap_or_default();
        last.trim_ascii_start().starts_with(b"\"origid\"")
    }

    /// The values of one header line. A comma ends a value unless it is in a URL's brackets.
    pub fn values(line: &str) -> impl Iterator<Item = &str> {
        let mut is_in_url: bool = false;
        let is_end = move |letter: char| {
            is_in_url = letter == '<' || is_in_url && letter != '>';
            letter == ',' && !is_in_url
        };
        line.split(is_end).map(str::trim).filter(|value| !value.is_empty())
    }
}

/// As it is shown and listed: in lower case, with `_` for anything that a UUID or a URN would not have.
pub fn plain_origid(text: &str) -> Option<String> {
    let plain = |letter: char| match letter {
        '-' | '.' | ':' => letter,
        _ if letter.is_ascii_alphanumeric() => letter.to_ascii_lowercase(),
        _ => '_',
    };
    (!text.is_empty()).then(|| text.chars().take(LONGEST_ORIGID).map(plain).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_https_on_its_two_ports_with_no_user_and_no_query() {
        for (text, host) in [
            ("HTTPS://CR.example/A.pem", "cr.example"),
            ("https://cr.example:8443/a", "cr.example"),
            ("https://[2001:db8::1]:443/a", "[2001:db8::1]"),
        ] {
            assert_eq!(Url::parse(text).unwrap().host(), host);
        }
        for text in [
            "http://cr.example/a",
            "https://cr.example:22/a",
            "https://a@cr.example/a",
            "https://cr.example/a?b",
            "https://cr.example\\@b/",
            "https:///a",
            "https://[::1]x/",
            "https://cr.example/\r\n",
        ] {
            assert!(Url::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn other_kinds_of_identity_are_left_alone() {
        for value in ["\"ZYNBbHC00VMZr2kZt6Vm\"", "..c2ln;info=<https://a.example/b>;ppt=rcd"] {
            assert!(Passport::parse(value).unwrap().is_none(), "{value}");
        }
        assert!(Passport::parse("..c2ln;info=<https://a.example/b>;ppt=shaken").is_err());
    }

    #[test]
    fn a_comma_in_a_url_ends_no_value() {
        let values: Vec<_> = Passport::values("a;info=<https://x/1,2>, b,").collect();
        assert_eq!(values, ["a;info=<https://x/1,2>", "b"]);
    }
}
