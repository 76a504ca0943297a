//! What every download has in common.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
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
pub fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn client(authorities: RootCerts, patience: Duration) -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder()
        .root_certs(authorities)
        .unversioned_rustls_crypto_provider(cryptography());
    Agent::config_builder()
        .tls_config(tls.build())
        .http_status_as_error(false)
        .timeout_global(Some(patience))
        .user_agent(concat!("spit/", env!("CARGO_PKG_VERSION")))
}

/// For a URL of the config's. It goes by the environment's proxy, unless it is on loopback.
pub fn client_for(url: &str, patience: Duration) -> ConfigBuilder<AgentScope> {
    let builder = client(authorities(&[]), patience).https_only(url.starts_with("https:"));
    if crate::config::is_on_loopback(url) { builder.proxy(None) } else { builder }
}

/// Most errors may quote the URL, and with it a secret.
pub fn without_url(error: ureq::Error) -> anyhow::Error {
    use ureq::Error::{ConnectionFailed, HostNotFound, Io, Rustls, Timeout};
    match error {
        Io(_) | Timeout(_) | HostNotFound | ConnectionFailed | Rustls(_) => anyhow!("{error}"),
        _ => anyhow!("its URL, its server's reply or a redirection is not valid"),
    }
}

/// How long a server has asked to be left alone.
pub fn retry_after<T>(response: &ureq::http::Response<T>) -> Option<Duration> {
    let text: &str = response.headers().get("Retry-After")?.to_str().ok()?.trim();
    let until = || {
        jiff::fmt::rfc2822::parse(text)
            .ok()?
            .timestamp()
            .duration_since(jiff::Timestamp::now())
            .try_into()
            .ok()
    };
    text.parse().map(Duration::from_secs).ok().or_else(until)
}

/// `most` is a whole number of KiB.
pub fn limited(source: impl Read, most: u64) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    source.take(most + 1).read_to_end(&mut bytes).context("it was cut short")?;
    let (size, unit) = if most >= 1 << 20 { (most >> 20, "MiB") } else { (most >> 10, "KiB") };
    ensure!(bytes.len() as u64 <= most, "it is longer than {size} {unit}");
    Ok(bytes)
}
