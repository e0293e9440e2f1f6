//! The cluster's secret, and the TLS that proves it.
//!
//! Two Ed25519 keys are derived from the secret, one for nodes and one for their clients. Each side presents
//! its own as a raw public key (RFC 7250), and accepts only the other.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ring::hkdf::{HKDF_SHA256, Salt};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use zeroize::Zeroizing;

use crate::device::tls_provider;

/// The secret is long because anyone who connects sees the nodes' public key, and could test guesses against
/// it.
const SECRET_DIGITS: usize = 64;
/// What comes before the seed in an Ed25519 private key (RFC 8410).
const PKCS8_HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[derive(Clone)]
pub struct ClusterSecret {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read the secret file {0:?}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("{0:?} does not hold a cluster's secret: `ecfs node secret` makes one")]
    Unfit(PathBuf),
}

/// A TLS verifier that accepts one public key.
#[derive(Debug)]
struct Only(CertificateDer<'static>);

impl ClusterSecret {
    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
        let mode = File::open(path)
            .and_then(|file| (&file).take(4096).read_to_end(&mut bytes).and(file.metadata()))
            .map_err(|error| SecretError::Unreadable(path.into(), error))?
            .mode();
        // What an editor adds around or between the digits, in any encoding, does not count.
        bytes.retain(|byte| byte.is_ascii_graphic());
        bytes.make_ascii_lowercase();
        if bytes.len() != SECRET_DIGITS || !bytes.iter().all(u8::is_ascii_hexdigit) {
            return Err(SecretError::Unfit(path.into()));
        }
        if mode & 0o004 != 0 {
            log::warn!("all users may read the secret file {path:?}; `chmod 600` mends that");
        }
        Ok(Self::derive(&bytes))
    }

    pub fn derive(secret: &[u8]) -> Self {
        let (node, client) = (derive_key(secret, b"node"), derive_key(secret, b"client"));
        let (only_node, only_client) = (Only(node.cert[0].clone()), Only(client.cert[0].clone()));
        let mut server = ServerConfig::builder_with_provider(tls_provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider has TLS 1.3")
            .with_client_cert_verifier(Arc::new(only_client))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(node)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        let mut client = ClientConfig::builder_with_provider(tls_provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("the provider has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(only_node))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(client)));
        (client.resumption, client.enable_sni) = (Resumption::disabled(), false);
        Self { client: client.into(), server: server.into() }
    }
}

fn derive_key(secret: &[u8], role: &[u8]) -> Arc<CertifiedKey> {
    let mut private = Zeroizing::new([PKCS8_HEAD, &[0; 32]].concat());
    let extracted = Salt::new(HKDF_SHA256, b"ecfs cluster").extract(secret);
    let filled =
        extracted.expand(&[role], HKDF_SHA256).and_then(|seed| seed.fill(&mut private[PKCS8_HEAD.len()..]));
    filled.expect("a seed is as long as the hash");
    let key = any_eddsa_type(&private[..].into()).expect("any 32 bytes are a seed");
    let public = key.public_key().expect("an Ed25519 key has a public half").to_vec();
    Arc::new(CertifiedKey::new(vec![public.into()], key))
}

impl Only {
    fn check(&self, presented: &CertificateDer) -> Result<(), Error> {
        if *presented == self.0 { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }
}

/// What the two verifiers have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let (key, algorithms) = (self.0[..].into(), tls_provider().signature_verification_algorithms);
            rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Only {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Only {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the client and the node each finish the handshake.
    fn shake_hands(client: Arc<ClientConfig>, server: Arc<ServerConfig>) -> bool {
        let client = rustls::ClientConnection::new(client, "node".try_into().unwrap()).unwrap();
        let server = rustls::ServerConnection::new(server).unwrap();
        let mut sides: [rustls::Connection; 2] = [client.into(), server.into()];
        for turn in 0..8 {
            let mut sent = Vec::new();
            sides[turn % 2].write_tls(&mut sent).unwrap();
            let hearer = &mut sides[(turn + 1) % 2];
            if !sent.is_empty()
                && (hearer.read_tls(&mut &sent[..]).is_err() || hearer.process_new_packets().is_err())
            {
                return false;
            }
        }
        sides.iter().all(|side| !side.is_handshaking())
    }

    #[test]
    fn each_side_refuses_the_other_unless_it_proves_the_secret() {
        let (right, wrong) = (ClusterSecret::derive(b"right"), ClusterSecret::derive(b"wrong"));
        assert!(shake_hands(ClusterSecret::derive(b"right").client, right.server.clone()));
        assert!(!shake_hands(right.client.clone(), wrong.server));

        // These clients accept the node, so that it is the node that has to refuse.
        let with_key = |key| {
            let mut client = ClientConfig::clone(&right.client);
            client.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(key));
            shake_hands(client.into(), right.server.clone())
        };
        let (known, other) = (derive_key(b"right", b"client"), derive_key(b"wrong", b"client"));
        assert!(with_key(known.clone()));
        assert!(!with_key(other.clone()));
        assert!(!with_key(Arc::new(CertifiedKey::new(known.cert.clone(), other.key.clone()))));
    }
}
