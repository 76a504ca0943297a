//! The certificate of the HTTP port. It is read again when it changes, since most are renewed often.

use crate::config::Web;
use anyhow::{Context, Result, anyhow};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

pub struct Tls {
    /// The certificate, and the key.
    files: [PathBuf; 2],
    modified: [Option<SystemTime>; 2],
    acceptor: TlsAcceptor,
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|path| path.metadata().and_then(|file| file.modified()).ok())
}

fn read_pem(key: &str, path: &Path) -> Result<Vec<u8>> {
    let bytes = std::fs::read(path)
        .with_context(|| format!("web.{key}: cannot read {}", path.display()))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

fn load([certificate, key]: &[PathBuf; 2]) -> Result<TlsAcceptor> {
    let chain: Vec<CertificateDer<'_>> =
        CertificateDer::pem_slice_iter(&read_pem("certificate", certificate)?)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|chain| !chain.is_empty())
            .with_context(|| {
                format!("web.certificate: {} holds no certificate in PEM", certificate.display())
            })?;
    let key = PrivateKeyDer::from_pem_slice(&read_pem("key", key)?)
        .map_err(|_| anyhow!("web.key: {} holds no unencrypted key in PEM", key.display()))?;
    let builder = ServerConfig::builder_with_provider(crate::sources::https::cryptography());
    let config = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key);
    Ok(Arc::new(config.context("web.key does not go with web.certificate")?).into())
}

impl Tls {
    pub fn new(web: &Web) -> Result<Option<Self>> {
        let Some(files) = web.certificate.clone().zip(web.key.clone()).map(<[PathBuf; 2]>::from)
        else {
            return Ok(None);
        };
        Ok(Some(Self { modified: modified(&files), acceptor: load(&files)?, files }))
    }

    pub fn acceptor(&mut self) -> TlsAcceptor {
        let now = modified(&self.files);
        if std::mem::replace(&mut self.modified, now) != now {
            match load(&self.files) {
                Ok(acceptor) => self.acceptor = acceptor,
                Err(error) => warn!("the web page keeps its old certificate: {error:#}"),
            }
        }
        self.acceptor.clone()
    }
}
