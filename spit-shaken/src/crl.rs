//! The certificates that are revoked. Nearly all real ones name one indirect CRL, which the policy
//! administrator signs, and whose entries name their own issuers (RFC 5280, section 5.3.3).

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use x509_parser::oid_registry::OID_X509_EXT_ISSUER;
use x509_parser::prelude::{
    CertificateRevocationList, FromDer, GeneralName, ReasonCode, RevokedCertificate,
    SubjectAlternativeName, X509Name,
};

use crate::chain::{Roots, Serial, is_signed_by, name_key, serial};
use crate::{Seconds, pem};

#[derive(Clone, Debug, Default)]
pub struct Revocations {
    /// Each with the time from which it is revoked.
    revoked: HashMap<Serial, Seconds>,
    /// When the first of the lists is due to be replaced.
    pub next_update: Option<Seconds>,
}

/// An entry that names none has the issuer of the entry before it.
fn issuer_of<'a>(entry: &'a RevokedCertificate<'a>) -> Result<Option<X509Name<'a>>> {
    let Some(extension) = entry.extensions().iter().find(|it| it.oid == OID_X509_EXT_ISSUER) else {
        return Ok(None);
    };
    let names = SubjectAlternativeName::from_der(extension.value).map(|(_, it)| it.general_names);
    let directory_name = |name: GeneralName<'a>| match name {
        GeneralName::DirectoryName(name) => Some(name),
        _ => None,
    };
    let name = names.unwrap_or_default().into_iter().find_map(directory_name);
    name.context("an entry's issuer cannot be read").map(Some)
}

impl Revocations {
    /// A list whose signer is among the `roots` must bear its signature. The administrator's own certificate
    /// is under no such root, so any other list is believed for where the operator has taken it from.
    pub fn read(bytes: &[u8], roots: &Roots) -> Result<Self> {
        let (lists, mut all) = (pem::blocks(bytes, "X509 CRL")?, Self::default());
        ensure!(!lists.is_empty(), "it holds no CRL");
        for der in &lists {
            let (_, list) =
                CertificateRevocationList::from_der(der).ok().context("it is no CRL")?;
            let signers: Vec<_> = roots
                .all()
                .filter(|it| name_key(it.subject()) == name_key(list.issuer()))
                .collect();
            let (algorithm, signed) = (&list.signature_algorithm, list.tbs_cert_list.as_ref());
            let mut keys = signers.iter().map(|signer| signer.public_key());
            ensure!(
                signers.is_empty()
                    || keys.any(|key| is_signed_by(key, algorithm, &list.signature_value, signed)),
                "its signature is not that of its issuer"
            );
            let mut issuer: X509Name<'_> = list.issuer().clone();
            for entry in list.iter_revoked_certificates() {
                issuer = issuer_of(entry)?.unwrap_or(issuer);
                if entry.reason_code().is_none_or(|(_, code)| code != ReasonCode::RemoveFromCRL) {
                    all.revoked.insert(
                        serial(&issuer, entry.raw_serial()),
                        entry.revocation_date.timestamp(),
                    );
                }
            }
            let due = list.next_update().map(|time| time.timestamp());
            all.next_update = all.next_update.into_iter().chain(due).min();
        }
        Ok(all)
    }

    pub fn count(&self) -> usize {
        self.revoked.len()
    }

    pub(crate) fn covers(&self, serials: &[Serial], at: Seconds) -> bool {
        serials.iter().filter_map(|serial| self.revoked.get(serial)).any(|since| *since <= at)
    }
}
