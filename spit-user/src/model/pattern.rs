//! What a list entry covers.

use crate::model::naming::{Reader, canonical, tidy};
use crate::model::scope::{Parts, Scope};
use crate::text::quoted;
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use spit_common::address::Address;
use spit_common::identity::{Identity, entry_covers};
use spit_common::key::{Key, KeyKind, Secret};
use spit_common::number::{DialPlan, Digits, MIN_PUBLIC_DIGITS, without_trunk_prefix};
use spit_common::patterns::MAX_DOMAIN;
use spit_common::sip::Traits;
use spit_detect::Subject;
use spit_detect::traffic::Signed;
use spit_shaken::{Url, plain_origid};
use std::fmt;
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    Number(Identity),
    Prefix(Identity),
    Name(Identity, String),
    /// A number with `;ext=`, and that number.
    Desk(Identity, String, Identity),
    /// It covers its subdomains.
    Domain(String),
    Range(IpNet),
    /// A STIR/SHAKEN signer, perhaps with one `origid`.
    Signer(Signed),
    /// One of the first four, for one callee or from one source.
    Scoped(Box<(Pattern, Scope)>),
}

/// Reads an address or a range of them.
pub fn network(text: &str) -> Result<IpNet> {
    let bare = text.trim().trim_start_matches('[').trim_end_matches(']');
    let address = |_| bare.parse::<IpAddr>().map(|address| address.to_canonical().into());
    let range: Option<IpNet> = bare.parse().or_else(address).ok();
    range.map(|range| range.trunc()).with_context(|| {
        format!("{} is not an address or a range such as 192.0.2.0/24", quoted(text))
    })
}

fn prefix(text: &str, plan: &DialPlan) -> Result<Identity> {
    let digits = text.strip_prefix('+').unwrap_or(text);
    ensure!(
        (1..Identity::MAX_DIGITS - 2).contains(&digits.len())
            && digits.bytes().all(|byte| byte.is_ascii_digit()),
        "{} is not a number prefix of 1 to 12 digits, such as +1900*",
        quoted(format!("{text}*"))
    );
    let digits = Digits::of(digits);
    let national = |digits: Digits| plan.country_code.then(digits);
    let is_dialling_code = [plan.international_prefix, Digits::of("00")]
        .iter()
        .any(|code| code.first(digits.count.min(code.count)) == digits);
    let abroad = digits.after(plan.international_prefix).or(digits.after(Digits::of("00")));
    let number = match (abroad, digits.after(plan.national_prefix), digits.after(plan.country_code))
    {
        _ if text.starts_with('+') => digits,
        _ if is_dialling_code => bail!(
            "{text}* would take in every foreign number, which no one prefix can say: list each country, such as +44*"
        ),
        (Some(number), ..) => number,
        (_, Some(rest), _) => national(rest),
        // A national number would begin with the national prefix.
        (.., Some(_)) if plan.national_prefix.count != 0 => digits,
        (.., None)
            if plan.country_code.count != 0 && (digits.count >= 3 || text.starts_with('0')) =>
        {
            national(digits)
        }
        _ => bail!("the country of {text}* is not known: begin it with + and the country code"),
    };
    ensure!(number.first(1).nibbles != 0, "{text}* begins with no country code");
    let number = without_trunk_prefix(number);
    Ok(Identity::international(number.nibbles, number.count as usize))
}

fn domain(text: &str) -> Result<String> {
    let name = text.trim_start_matches(['*', '@', '.']).trim_end_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let top = name.rsplit_once('.').map(|(_, top)| top);
    ensure!(
        name.split('.').all(is_label)
            && top.is_some_and(|top| top.starts_with(char::is_alphabetic)),
        "{} is not a number, a prefix such as +1900*, a SIP address, a domain or an address range",
        quoted(text)
    );
    ensure!(
        name.len() <= MAX_DOMAIN,
        "{} is longer than {MAX_DOMAIN} bytes: list a parent domain",
        quoted(text)
    );
    Ok(name)
}

/// A provider code, or where verification is off the URL of a certificate.
fn signer(text: &str) -> Result<Signed> {
    let (name, origid) =
        text.split_once(Signed::ORIGID).map_or((text, None), |(a, b)| (a, Some(b)));
    let is_code = (1..=32).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let url = || Url::parse(&format!("https://{}", name.strip_prefix("https://").unwrap_or(name)));
    let signer: String = if is_code {
        name.to_ascii_uppercase()
    } else {
        let refusal =
            || format!("{} is neither a provider code nor a certificate's URL", quoted(name));
        url().ok().with_context(refusal)?.without_scheme().to_owned()
    };
    let origid =
        origid.map(|text| plain_origid(text).context("the origid is empty")).transpose()?;
    Ok(Signed { signer, origid })
}

impl Pattern {
    const SIGNER: &str = "signer:";

    pub fn is_signer(typed: &str) -> bool {
        typed
            .trim()
            .get(..Self::SIGNER.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(Self::SIGNER))
    }

    pub fn parse(typed: &str, reader: &mut Reader) -> Result<Self> {
        let parts = Parts::of(typed);
        parts.narrow(Self::unscoped(parts.entry, reader)?, reader)
    }

    fn unscoped(typed: &str, reader: &mut Reader) -> Result<Self> {
        if Self::is_signer(typed) {
            return signer(typed.trim()[Self::SIGNER.len()..].trim_start()).map(Self::Signer);
        }
        let text = tidy(typed)?;
        let numeric = text.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
        if let Some(start) = text.strip_suffix('*') {
            return prefix(start, reader.plan).map(Self::Prefix);
        }
        let has_user = text.trim_start_matches('*').rfind('@').is_some_and(|at| at > 0);
        if !numeric && !has_user && !Reader::is_uri(&text) && !Reader::is_desk(&text) {
            return Self::host(&text);
        }
        let party = reader.party(&text)?;
        let (identity, name) = (party.identity(), canonical(&party.name));
        ensure!(!identity.is_none(), "{} names nobody", quoted(typed));
        // The operator may mean it: scanners, too, leave a server's default in From.
        let is_default = party.traits.contains(Traits::SERVER_DEFAULT);
        ensure!(
            !party.is_withheld() || is_default,
            "{} stands for every withheld caller: list the caller's Contact or address",
            quoted(typed)
        );
        if party.is_userless() {
            Self::host(&name)
        } else if party.is_desk() {
            Ok(Self::Desk(identity, name, party.base()))
        } else if numeric && identity.is_named() {
            bail!("{} is not a number of at most 15 digits", quoted(typed))
        } else if identity.is_named() {
            let host = name.rsplit_once('@').map_or("", |(_, host)| host);
            ensure!(
                !host.is_empty() && !text.ends_with(char::is_whitespace),
                "{} has no host",
                quoted(typed)
            );
            Ok(Self::Name(identity, name))
        } else if identity.digits() < MIN_PUBLIC_DIGITS as usize {
            bail!(
                "{name} is too short for a public number: write {name}@HOST for an extension, or {name}* for a prefix"
            )
        } else {
            Ok(Self::Number(identity))
        }
    }

    fn host(text: &str) -> Result<Self> {
        if text.contains([':', '/'])
            || text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        {
            network(text).map(Self::Range)
        } else {
            domain(text).map(Self::Domain)
        }
    }

    /// The length of a range among IPv6 addresses, into which IPv4 is mapped.
    pub fn range_length(range: &IpNet) -> u8 {
        range.prefix_len() + (128 - range.max_prefix_len())
    }

    /// Whether it names one caller.
    pub const fn is_one_caller(&self) -> bool {
        matches!(self, Self::Number(_) | Self::Name(..) | Self::Desk(..))
    }

    /// The most places that it takes in the table of rules.
    pub const fn rules(&self) -> u64 {
        if matches!(self, Self::Scoped(_) | Self::Signer(Signed { origid: Some(_), .. })) {
            2
        } else {
            1
        }
    }

    pub fn key(&self, secret: &Secret) -> Key {
        secret.key(match self {
            Self::Number(identity) | Self::Name(identity, _) | Self::Desk(identity, ..) => {
                KeyKind::Listed(*identity)
            }
            Self::Scoped(scoped) => scoped.1.key_kind(scoped.0.key(secret), secret),
            Self::Prefix(digits) => KeyKind::Prefix(*digits),
            Self::Domain(name) => KeyKind::Domain(secret.domain(name.as_bytes())),
            Self::Signer(_) => KeyKind::Signer(secret.domain(self.to_string().as_bytes())),
            Self::Range(range) => KeyKind::Range {
                network: range.network().into(),
                length: Self::range_length(range),
            },
        })
    }

    /// Whether it covers a caller, shown as `name`, at an address.
    pub fn covers(&self, caller: Identity, name: &str, source: Address) -> bool {
        match self {
            Self::Name(identity, _) | Self::Desk(identity, ..) => *identity == caller,
            Self::Number(number) if !Reader::is_desk(name) => *number == caller,
            Self::Prefix(_) if !Reader::is_desk(name) => {
                caller.is_number() && entry_covers(&self.to_string(), &caller.to_string())
            }
            Self::Number(_) | Self::Prefix(_) => entry_covers(&self.to_string(), name),
            Self::Domain(domain) => entry_covers(domain, name),
            Self::Range(range) => range.contains(&source.ip()),
            Self::Scoped(_) | Self::Signer(_) => false,
        }
    }

    /// Whether it covers the subject of some evidence, which is shown as `name`.
    pub fn covers_subject(&self, subject: Subject, name: &str) -> bool {
        self.covers(subject.identity().unwrap_or_default(), name, subject.source())
            || matches!(self, Self::Range(_))
                && !name.is_empty()
                && network(name).is_ok_and(|range| Self::Range(range) == *self)
    }

    /// The patterns that cover everything that this one does, itself first.
    pub fn and_wider(&self) -> Vec<Self> {
        let domains = |host: &str| -> Vec<Self> {
            let parents = host.match_indices('.').map(|(at, _)| &host[at + 1..]);
            std::iter::once(host)
                .chain(parents)
                .map(|parent| Self::Domain(parent.to_owned()))
                .collect()
        };
        let mut all = vec![self.clone()];
        match self {
            Self::Number(number) | Self::Prefix(number) => {
                all.extend(
                    (0..number.digits() as u64)
                        .map(|dropped| Self::Prefix(number.without_last(dropped))),
                );
            }
            Self::Scoped(scoped) => all.extend(scoped.0.and_wider()),
            Self::Signer(signed) => {
                all.push(Self::Signer(Signed { origid: None, ..signed.clone() }))
            }
            Self::Desk(.., number) => all.extend(Self::Number(*number).and_wider()),
            Self::Name(_, host) | Self::Domain(host) => {
                all.extend(domains(host.rsplit('@').next().unwrap_or(host)))
            }
            Self::Range(range) => all
                .extend(std::iter::successors(range.supernet(), IpNet::supernet).map(Self::Range)),
        }
        all.dedup();
        all
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Prefix(digits) => write!(formatter, "{digits}*"),
            Self::Name(_, text) | Self::Desk(_, text, _) | Self::Domain(text) => {
                formatter.write_str(text)
            }
            Self::Signer(signed) => {
                let name = signed.groups().into_iter().flatten().last().unwrap_or_default();
                write!(formatter, "{}{name}", Self::SIGNER)
            }
            Self::Scoped(scoped) => write!(formatter, "{}{}", scoped.0, scoped.1),
            Self::Range(one) if one.prefix_len() == one.max_prefix_len() => {
                one.addr().fmt(formatter)
            }
            Self::Range(range) => range.fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::naming::Region;
    use crate::model::naming::random_secret;

    fn parse(text: &str) -> Result<Pattern> {
        let mut reader =
            Reader::new(random_secret().unwrap(), "GB".parse::<Region>().unwrap().plan);
        let pattern = Pattern::parse(text, &mut reader)?;
        assert_eq!(Pattern::parse(&pattern.to_string(), &mut reader).unwrap(), pattern);
        Ok(pattern)
    }

    #[test]
    fn each_kind_has_one_spelling() {
        for (typed, shown) in [
            ("tel:+1-312-555-0199", "+13125550199"),
            ("+1 (900)*", "+1900*"),
            ("0871*", "+44871*"),
            ("871*", "+44871*"),
            ("44871*", "+44871*"),
            ("sip:Bob@EXAMPLE.com:5060;transport=tcp", "Bob@example.com"),
            ("1001@pbx", "1001@pbx"),
            ("<sip:02079460000;EXT=12@a.example>", "+442079460000;ext=12"),
            ("*.Spam.Example.", "spam.example"),
            ("*@spam.example", "spam.example"),
            ("sip:spam.example", "spam.example"),
            ("192.0.2.77/24", "192.0.2.0/24"),
            ("192.0.2.77/32", "192.0.2.77"),
            (
                "0871* --to 020 7946 0000 --from 192.0.2.9/24",
                "+44871* --to +442079460000 --from 192.0.2.0/24",
            ),
            ("[2001:DB8::1]", "2001:db8::1"),
        ] {
            assert_eq!(parse(typed).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn a_doubtful_entry_is_refused_with_its_cause() {
        for (typed, cause) in [
            ("1001", "too short"),
            ("90*", "country"),
            ("00*", "every foreign number"),
            ("*", "prefix"),
            ("bob", "not a number"),
            ("bob@", "no host"),
            ("192.0.2.300", "not an address"),
            ("185.53.88/24", "not an address"),
            ("192.0.2.1-50", "not a number, a prefix"),
            ("185.53.88.*", "not a number prefix"),
            ("192.0.2.0/33", "not an address"),
            ("anonymous@anonymous.invalid", "withheld"),
            ("+12345678901234567890", "15 digits"),
            ("", "nobody"),
        ] {
            let error = parse(typed).unwrap_err().to_string();
            assert!(error.contains(cause), "{typed}: {error}");
        }
    }
}
