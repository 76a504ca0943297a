//! TLS 1.3 in which each end shows a bare public key (RFC 7250) that the roster must list.

use super::keys::Keyring;
use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme, version,
};
use std::sync::Arc;
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Names the version of the messages.
const PROTOCOL: &[u8] = b"spit/1";
/// What precedes an Ed25519 key in its SubjectPublicKeyInfo (RFC 8410).
const KEY_INFO: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

pub fn bare_key<'a>(shown: &'a CertificateDer<'_>) -> &'a [u8] {
    shown.strip_prefix(&KEY_INFO).unwrap_or_default()
}

#[derive(Debug)]
struct Listed {
    keys: Vec<Vec<u8>>,
    provider: Arc<CryptoProvider>,
}

impl Listed {
    fn check(&self, shown: &CertificateDer<'_>) -> Result<(), Error> {
        let is_listed = self.keys.iter().any(|key| key == bare_key(shown));
        is_listed.then_some(()).ok_or(CertificateError::UnknownIssuer.into())
    }
}

/// What the two kinds of verifier have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(CertificateError::BadSignature.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &shown.as_ref().into(),
                signature,
                algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Listed {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(shown).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Listed {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(shown).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds with no CMake"
)]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

/// No session is ever resumed, so a retired key stops working at once.
pub fn ends(ring: &Keyring) -> Result<(TlsConnector, TlsAcceptor)> {
    let provider = Arc::new(provider());
    let signer: Arc<dyn SigningKey> =
        ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(&ring.secret[..]))?;
    let shown: Vec<CertificateDer<'static>> =
        signer.public_key().map(|key| key.to_vec().into()).into_iter().collect();
    let own = Arc::new(CertifiedKey::new(shown, signer));
    let keys: Vec<Vec<u8>> =
        ring.roster.members.iter().flat_map(|member| member.public_keys()).collect();
    let listed = Arc::new(Listed { keys, provider: provider.clone() });
    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(listed.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.clone())));
    (client.alpn_protocols, client.resumption, client.enable_sni) =
        (vec![PROTOCOL.into()], Resumption::disabled(), false);
    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&version::TLS13])?
        .with_client_cert_verifier(listed)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own)));
    (server.alpn_protocols, server.send_tls13_tickets) = (vec![PROTOCOL.into()], 0);
    server.session_storage = Arc::new(NoServerSessionStorage {});
    Ok((Arc::new(client).into(), Arc::new(server).into()))
}
