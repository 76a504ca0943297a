//! What every download has in common.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::AgentScope;

/// The system's authorities and `more`, each in DER.
pub fn authorities(more: &[Vec<u8>]) -> RootCerts {
    let system = rustls_native_certs::load_native_certs().certs;
    let all = system.iter().map(|der| &der[..]).chain(more.iter().map(Vec::as_slice));
    RootCerts::from(all.map(|der| Certificate::from_der(der).to_owned()))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with no CMake")]
pub fn client(authorities: RootCerts, patience: Duration) -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder()
        .root_certs(authorities)
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
    Agent::config_builder()
        .tls_config(tls.build())
        .http_status_as_error(false)
        .timeout_global(Some(patience))
        .user_agent(concat!("spit/", env!("CARGO_PKG_VERSION")))
}

/// `most` is a whole number of KiB.
pub fn limited(source: impl Read, most: u64) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    source.take(most + 1).read_to_end(&mut bytes).context("it was cut short")?;
    let (size, unit) = if most >= 1 << 20 { (most >> 20, "MiB") } else { (most >> 10, "KiB") };
    ensure!(bytes.len() as u64 <= most, "it is longer than {size} {unit}");
    Ok(bytes)
}
