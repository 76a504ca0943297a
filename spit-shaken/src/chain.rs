//! Holds a signer's certificate to the trusted roots (RFC 5280), and reads its provider code (RFC 8226).
//!
//! Half of the real certificates break some rule of the SHAKEN profile, so only the rules on which trust
//! depends are applied.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use p521::ecdsa::signature::hazmat::PrehashVerifier;
use ring::digest;
use x509_parser::asn1_rs::{Any, BitString, Class, Oid, Tag, oid};
use x509_parser::oid_registry as known;
use x509_parser::prelude::{
    AlgorithmIdentifier, FromDer, SubjectPublicKeyInfo, X509Certificate, X509Name,
};

use crate::{Seconds, pem};

const TN_AUTH_LIST: Oid<'static> = oid!(1.3.6.1.5.5.7.1.26);
/// A certificate with any other critical extension is not trusted.
const UNDERSTOOD: [Oid<'static>; 6] = [
    known::OID_X509_EXT_BASIC_CONSTRAINTS,
    known::OID_X509_EXT_KEY_USAGE,
    known::OID_X509_EXT_CERTIFICATE_POLICIES,
    known::OID_X509_EXT_CRL_DISTRIBUTION_POINTS,
    known::OID_X509_EXT_SUBJECT_ALT_NAME,
    TN_AUTH_LIST,
];
/// The most authorities between a signer and its root, and the most signatures that are tried for one
/// signer. Whoever serves a chain could otherwise make its search endless.
const DEEPEST: usize = 4;
const MOST_TRIES: usize = 32;
const LONGEST_CODE: usize = 32;

/// An issuer's name, and a serial number with no leading zeros.
pub(crate) type Serial = (String, Vec<u8>);

pub(crate) fn serial(issuer: &X509Name<'_>, number: &[u8]) -> Serial {
    (name_key(issuer), number.iter().copied().skip_while(|byte| *byte == 0).collect())
}

/// Names are the same whatever their case and their type of string.
pub(crate) fn name_key(name: &X509Name<'_>) -> String {
    name.to_string().to_lowercase().split_whitespace().collect::<Vec<&str>>().join(" ")
}

pub(crate) fn is_signed_by(
    key: &SubjectPublicKeyInfo<'_>,
    algorithm: &AlgorithmIdentifier<'_>,
    signature: &BitString<'_>,
    signed: &[u8],
) -> bool {
    if curve(key) != Some(known::OID_NIST_EC_P521) {
        return x509_parser::verify::verify_signature(key, algorithm, signature, signed).is_ok();
    }
    let hashes = [
        (known::OID_SIG_ECDSA_WITH_SHA256, &digest::SHA256),
        (known::OID_SIG_ECDSA_WITH_SHA384, &digest::SHA384),
        (known::OID_SIG_ECDSA_WITH_SHA512, &digest::SHA512),
    ];
    let check = |(_, hash): &(Oid<'_>, &'static digest::Algorithm)| {
        let key = p521::ecdsa::VerifyingKey::from_sec1_bytes(&key.subject_public_key.data).ok()?;
        let signature = p521::ecdsa::Signature::from_der(&signature.data).ok()?;
        key.verify_prehash(digest::digest(hash, signed).as_ref(), &signature).ok()
    };
    hashes.iter().find(|(oid, _)| *oid == algorithm.algorithm).and_then(check).is_some()
}

fn curve<'a>(key: &'a SubjectPublicKeyInfo<'_>) -> Option<Oid<'a>> {
    key.algorithm.parameters.as_ref()?.as_oid().ok()
}

/// The one provider code in TNAuthList.
fn provider_code(leaf: &X509Certificate<'_>) -> Result<String> {
    let list = leaf.extensions().iter().find(|extension| extension.oid == TN_AUTH_LIST);
    let list = list.context("its certificate has no TNAuthList")?;
    let codes = || {
        let (mut rest, mut codes) = (Any::from_der(list.value).ok()?.1.data, Vec::<&[u8]>::new());
        while !rest.is_empty() {
            let entry: Any<'_>;
            (rest, entry) = Any::from_der(rest).ok()?;
            if (entry.class(), entry.tag()) == (Class::ContextSpecific, Tag(0)) {
                // The tag should be explicit, and some authorities have made it implicit.
                let is_explicit = entry.header.is_constructed();
                codes.push(if is_explicit {
                    Any::from_der(entry.data).ok()?.1.data
                } else {
                    entry.data
                });
            } else if entry.class() == Class::Universal
                && matches!(entry.tag(), Tag::PrintableString | Tag::Ia5String | Tag::Utf8String)
            {
                // Another has left the tag out.
                codes.push(entry.data);
            }
        }
        Some(codes)
    };
    match codes().as_deref() {
        Some([code]) if is_code(code.trim_ascii()) => {
            Ok(String::from_utf8_lossy(code.trim_ascii()).to_ascii_uppercase())
        }
        _ => bail!("its certificate's TNAuthList does not hold one provider code"),
    }
}

fn is_code(code: &[u8]) -> bool {
    (1..=LONGEST_CODE).contains(&code.len())
        && code.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
}

fn period(certificate: &X509Certificate<'_>) -> RangeInclusive<Seconds> {
    let validity = certificate.validity();
    validity.not_before.timestamp()..=validity.not_after.timestamp()
}

fn is_understood(certificate: &X509Certificate<'_>) -> bool {
    let mut critical = certificate.extensions().iter().filter(|extension| extension.critical);
    critical.all(|extension| UNDERSTOOD.contains(&extension.oid))
}

/// Whether it may issue certificates with so many further authorities below it.
fn may_issue(authority: &X509Certificate<'_>, below: usize, is_root: bool) -> bool {
    let is_authority = match authority.basic_constraints() {
        Ok(Some(found)) => {
            found.value.ca
                && found.value.path_len_constraint.is_none_or(|most| below <= most as usize)
        }
        Ok(None) => is_root,
        Err(_) => false,
    };
    let usage = authority.key_usage();
    is_authority
        && usage.is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
        && is_understood(authority)
}

/// The authorities that are trusted, and further ones that may lead to those.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roots {
    roots: Vec<Vec<u8>>,
    intermediates: Vec<Vec<u8>>,
}

/// A signer's certificate, which is trusted for a time.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub code: String,
    /// When every certificate of its chain is in date.
    pub(crate) period: RangeInclusive<Seconds>,
    pub(crate) key: Vec<u8>,
    /// Its own, and those of the authorities below its root.
    pub(crate) serials: Vec<Serial>,
}

struct Search<'a> {
    /// Each with whether it is a root.
    issuers: Vec<(X509Certificate<'a>, bool)>,
    tries_left: usize,
}

impl Search<'_> {
    /// The places of the issuers from the root down to that of `subject`. With a time, all are in date then.
    fn path(
        &mut self,
        subject: &X509Certificate<'_>,
        below: usize,
        at: Option<Seconds>,
    ) -> Option<Vec<usize>> {
        let wanted: String = name_key(subject.issuer());
        for place in 0..self.issuers.len() {
            let (issuer, is_root) = &self.issuers[place];
            if name_key(issuer.subject()) != wanted
                || !may_issue(issuer, below, *is_root)
                || at.is_some_and(|at| !period(issuer).contains(&at))
                || !is_root && (below == DEEPEST || issuer.as_raw() == subject.as_raw())
            {
                continue;
            }
            self.tries_left = self.tries_left.checked_sub(1)?;
            let (algorithm, signature) = (&subject.signature_algorithm, &subject.signature_value);
            if !is_signed_by(
                issuer.public_key(),
                algorithm,
                signature,
                subject.tbs_certificate.as_ref(),
            ) {
                continue;
            } else if *is_root {
                return Some(vec![place]);
            } else if let Some(mut above) = self.path(&issuer.clone(), below + 1, at) {
                above.push(place);
                return Some(above);
            }
        }
        None
    }
}

fn parsed(all: &[Vec<u8>]) -> impl Iterator<Item = X509Certificate<'_>> {
    all.iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1))
}

impl Roots {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        Ok(Self { roots: pem::certificates(bytes)?, intermediates: Vec::new() })
    }

    pub fn add_intermediates(&mut self, bytes: &[u8]) -> Result<()> {
        self.intermediates.extend(pem::certificates(bytes)?);
        Ok(())
    }

    pub const fn count(&self) -> usize {
        self.roots.len()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = X509Certificate<'_>> {
        parsed(&self.roots).chain(parsed(&self.intermediates))
    }

    /// Takes what a signer's server sends: its certificate, and any authorities. It prefers a chain that is in
    /// date `at` that time, and [`Certificate::check`] says whether it found one.
    pub fn certify(&self, served: &[Vec<u8>], at: Seconds) -> Result<Certificate> {
        let leaf = leaf_of(served).context("there is no certificate")?;
        let code: String = provider_code(&leaf)?;
        ensure!(
            curve(leaf.public_key()) == Some(known::OID_EC_P256),
            "its certificate's key is not on the curve P-256"
        );
        ensure!(is_understood(&leaf), "its certificate has a critical extension that is not known");
        let usage = leaf.key_usage();
        ensure!(
            usage.is_ok_and(|usage| usage.is_none_or(|usage| usage.value.digital_signature())),
            "its certificate is not for signing"
        );
        let others = parsed(served).chain(parsed(&self.intermediates)).map(|other| (other, false));
        let issuers = parsed(&self.roots).map(|root| (root, true)).chain(others).collect();
        let mut search = Search { issuers, tries_left: MOST_TRIES };
        let places = (search.path(&leaf, 0, Some(at)).or_else(|| search.path(&leaf, 0, None)))
            .context("its certificate does not lead to a trusted root")?;
        let chain: Vec<&X509Certificate<'_>> =
            places.iter().map(|place| &search.issuers[*place].0).chain([&leaf]).collect();
        let overlap = |all: RangeInclusive<Seconds>, its: RangeInclusive<Seconds>| {
            *all.start().max(its.start())..=*all.end().min(its.end())
        };
        Ok(Certificate {
            code,
            period: chain.iter().map(|it| period(it)).fold(period(&leaf), overlap),
            key: leaf.public_key().subject_public_key.data.to_vec(),
            serials: chain[1..].iter().map(|it| serial(it.issuer(), it.raw_serial())).collect(),
        })
    }
}

/// It should be the first. Some servers send their chain from the root down.
fn leaf_of(served: &[Vec<u8>]) -> Option<X509Certificate<'_>> {
    parsed(served).find(|certificate| !certificate.is_ca()).or_else(|| parsed(served).next())
}

impl Certificate {
    /// The provider code that a certificate gives, whether it is trusted or not.
    pub fn claimed_code(served: &[Vec<u8>]) -> Option<String> {
        provider_code(&leaf_of(served)?).ok()
    }

    pub fn check(&self, revocations: &crate::Revocations, at: Seconds) -> Result<()> {
        ensure!(at >= *self.period.start(), "its certificate is not yet valid");
        ensure!(at <= *self.period.end(), "its certificate, or that of an authority, has expired");
        ensure!(!revocations.covers(&self.serials, at), "its certificate is revoked");
        Ok(())
    }
}
