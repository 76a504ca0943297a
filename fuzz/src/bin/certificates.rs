//! What a signer's server may send, and a CRL. A certificate is its own root here, so that its chain is searched.

#![no_main]

use spit_shaken::{Certificate, Revocations, Roots};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let roots: Roots = Roots::read(input).unwrap_or_default();
    let revocations: Revocations = Revocations::read(input, &roots).unwrap_or_default();
    let served: Vec<Vec<u8>> = spit_shaken::certificates(input).unwrap_or_default();
    if let Ok(certificate) = roots.certify(&served, 1_800_000_000) {
        drop(certificate.check(&revocations, 1_800_000_000));
        assert_eq!(Certificate::claimed_code(&served), Some(certificate.code));
    }
});
