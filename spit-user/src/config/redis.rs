//! The keys `redis` and `[redis-tls]`. A URL may hold a password, so none is ever shown.

use anyhow::{Context, Error, Result, ensure};
use redis::{ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates};
use serde::Deserialize;
use std::fmt;
use std::path::PathBuf;

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct RedisUrl(pub ConnectionInfo);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RedisTls {
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl TryFrom<String> for RedisUrl {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        ensure!(
            !text.split(':').next().is_some_and(|scheme| scheme.contains("sentinel")),
            Self::NO_SENTINEL
        );
        // An unescaped / or ? in a password would leave a part of it where the host should be.
        let after_host: &str = text
            .trim()
            .splitn(3, '/')
            .last()
            .unwrap_or_default()
            .trim_start_matches(|character| !"/?#".contains(character));
        let info = text.trim().into_connection_info().ok();
        let is_socket = |info: &ConnectionInfo| matches!(info.addr(), ConnectionAddr::Unix(_));
        info.filter(|info| is_socket(info) || !after_host.contains('@')).map(Self).context(
            "not a Redis URL such as redis://HOST or rediss://USER:PASSWORD@HOST:PORT/DB, with any / ? # or % in the password as %XX",
        )
    }
}

impl RedisUrl {
    pub const NO_SENTINEL: &str =
        "Redis Sentinel is not supported: give the address of the primary, or use Redis Cluster";

    pub fn is_tls(&self) -> bool {
        matches!(self.0.addr(), ConnectionAddr::TcpTls { .. })
    }
}

impl PartialEq for RedisUrl {
    fn eq(&self, other: &Self) -> bool {
        let [own, its] = [self, other].map(|url| {
            let settings = url.0.redis_settings();
            (url.0.addr(), settings.username(), settings.password(), settings.db())
        });
        own == its
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.addr().fmt(formatter)
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl RedisTls {
    pub fn read(&self) -> Result<TlsCertificates> {
        let read = |(key, path): (&str, &Option<PathBuf>)| {
            let Some(path) = path else {
                return Ok(None);
            };
            let pem = std::fs::read(path)
                .with_context(|| format!("redis-tls.{key}: cannot read {}", path.display()))?;
            let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&pem);
            ensure!(
                memchr::memmem::find(pem, b"-----BEGIN").is_some(),
                "redis-tls.{key}: {} is not PEM",
                path.display()
            );
            Ok(Some(pem.to_vec()))
        };
        ensure!(
            self.certificate.is_some() == self.key.is_some(),
            "redis-tls needs both certificate and key, or neither"
        );
        let [ca, certificate, key] =
            [("ca", &self.ca), ("certificate", &self.certificate), ("key", &self.key)].map(read);
        let own = certificate?
            .zip(key?)
            .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        Ok(TlsCertificates { client_tls: own, root_cert: ca? })
    }
}
