//! Takes certificates and CRLs out of a file or a download, in PEM or DER.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use x509_parser::prelude::{FromDer, X509Certificate};

/// A DER SEQUENCE whose length takes further bytes, which no text begins with.
fn is_der(bytes: &[u8]) -> bool {
    matches!(bytes, [0x30, 0x81..=0x84, ..])
}

/// The contents of each block with this label. Whatever stands between blocks is a comment.
pub fn blocks(bytes: &[u8], label: &str) -> Result<Vec<Vec<u8>>> {
    if is_der(bytes) {
        return Ok(vec![bytes.to_vec()]);
    }
    let (text, end) = (String::from_utf8_lossy(bytes), format!("-----END {label}-----"));
    let decode = |(index, block): (usize, &str)| {
        let decoded = block.split_once(&end).and_then(|(body, _)| {
            let letters: String = body.split_whitespace().collect();
            BASE64_STANDARD_NO_PAD.decode(letters.trim_end_matches('=')).ok()
        });
        decoded.with_context(|| format!("its {label} number {} is cut short or damaged", index + 1))
    };
    text.split(&format!("-----BEGIN {label}-----")).skip(1).enumerate().map(decode).collect()
}

/// At least one, each in DER.
pub fn certificates(bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    let all: Vec<Vec<u8>> = blocks(bytes, "CERTIFICATE")?;
    ensure!(!all.is_empty(), "it holds no certificate");
    for (index, der) in all.iter().enumerate() {
        ensure!(
            X509Certificate::from_der(der).is_ok(),
            "its certificate number {} is not X.509",
            index + 1
        );
    }
    Ok(all)
}
