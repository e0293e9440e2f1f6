//! Turns `sslmode` and the certificate files into the ways in which a connection is tried.
//!
//! A mode that requires TLS always verifies the server's certificate. Only `allow` and `prefer` may not.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::read_text;
use super::verifier::{Checks, Verifier, public_key_of};
use crate::device::tls_provider;
use crate::meta::DatabaseError;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TlsMode {
    Disable,
    Allow,
    Prefer,
    /// Also `verify-ca`.
    Require,
    VerifyFull,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Authorities {
    System,
    File(PathBuf),
}

/// What the URL names. For the rest, libpq's files in `~/.postgresql` are used.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsFiles {
    pub authorities: Option<Authorities>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Clone)]
pub enum Transport {
    Plain,
    Tls(MakeRustlsConnect),
}

fn unusable(path: &Path, reason: impl Display) -> DatabaseError {
    DatabaseError::Settings(format!("cannot use {path:?}: {reason}"))
}

fn default_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|path| path.exists())
}

/// A file that the URL does not name must not keep a pool from opening.
fn or_warn<T>(outcome: Result<T, DatabaseError>) -> Option<T> {
    outcome.inspect_err(|error| log::warn!("{error}")).ok()
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, DatabaseError> {
    let text = read_text(path).map_err(|error| unusable(path, error))?;
    let certificates =
        CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if certificates.iter().all(|certificate| public_key_of(certificate).is_none()) {
        return Err(unusable(path, "it has no certificate in PEM form, or a damaged one"));
    }
    Ok(certificates)
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, DatabaseError> {
    let metadata = path.metadata().map_err(|error| unusable(path, error))?;
    // As with libpq, root may share a key with a group.
    if metadata.mode() & if metadata.uid() == 0 { 0o037 } else { 0o077 } != 0 {
        return Err(unusable(path, "others may read it; `chmod 600` mends that"));
    }
    let bytes = read_text(path).map_err(|error| unusable(path, error))?;
    let key = PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| bytes.try_into().ok());
    key.ok_or_else(|| unusable(path, "it has no private key, or one with a passphrase"))
}

fn read_identity(certificate: &Path, key: Option<&Path>) -> Result<CertifiedKey, DatabaseError> {
    let chain = read_certificates(certificate)?;
    let path = key.map(PathBuf::from).or_else(|| default_file("postgresql.key"));
    let path = path.ok_or_else(|| unusable(certificate, "its key is missing; ?sslkey=FILE names it"))?;
    let key = tls_provider().key_provider.load_private_key(read_key(&path)?);
    let key = key.map_err(|error| unusable(&path, error))?;
    // The key is compared here, as the check in rustls refuses a certificate of version 1.
    if key.public_key().map(|public| public.to_vec()) != chain.first().and_then(public_key_of) {
        return Err(unusable(&path, format!("it is not the key of {certificate:?}")));
    }
    Ok(CertifiedKey::new(chain, key))
}

fn default_authorities() -> Result<Vec<CertificateDer<'static>>, DatabaseError> {
    match (default_file("root.crt"), default_file("root.crl")) {
        (None, _) => Ok(Vec::new()),
        (Some(path), None) => read_certificates(&path),
        (Some(path), Some(_)) => {
            Err(unusable(&path, "root.crl goes with it, and ecfs reads no revocation lists"))
        }
    }
}

fn verifier(mode: TlsMode, authorities: Option<&Authorities>) -> Result<Verifier, DatabaseError> {
    let system = || rustls_native_certs::load_native_certs().certs;
    let is_optional = matches!(mode, TlsMode::Allow | TlsMode::Prefer);
    let (own, public) = match authorities {
        Some(Authorities::File(path)) => (read_certificates(path)?, Vec::new()),
        Some(Authorities::System) => (Vec::new(), system()),
        None if is_optional => (default_authorities()?, Vec::new()),
        None => (or_warn(default_authorities()).unwrap_or_default(), system()),
    };
    let checks = match mode {
        _ if is_optional && own.is_empty() => Checks::Nothing,
        _ if is_optional => Checks::Chain,
        TlsMode::Require => Checks::ChainAndNameUnlessPinned,
        _ => Checks::ChainAndName,
    };
    Ok(Verifier::new(checks, own, public))
}

/// The ways to connect over TCP, in the order in which they are tried.
pub fn transports(mode: TlsMode, files: &TlsFiles) -> Result<Vec<Transport>, DatabaseError> {
    if mode == TlsMode::Disable {
        return Ok(vec![Transport::Plain]);
    }
    let builder =
        ClientConfig::builder_with_provider(tls_provider().into()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| DatabaseError::Settings(error.to_string()))?.dangerous();
    let builder =
        builder.with_custom_certificate_verifier(Arc::new(verifier(mode, files.authorities.as_ref())?));
    let key = files.key.as_deref();
    let identities = match (&files.certificate, default_file("postgresql.crt")) {
        (Some(named), _) => vec![Some(read_identity(named, key)?)],
        // The default certificate may be meant for another server, so the connection is also tried without
        // it.
        (None, Some(found)) => {
            or_warn(read_identity(&found, key)).map(Some).into_iter().chain([None]).collect()
        }
        (None, None) => vec![None],
    };
    let encrypted = identities.into_iter().map(|identity| {
        let mut config = match identity {
            Some(identity) => {
                builder.clone().with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
            }
            None => builder.clone().with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".into()];
        Transport::Tls(MakeRustlsConnect::new(config))
    });
    Ok(match mode {
        TlsMode::Allow => [Transport::Plain].into_iter().chain(encrypted).collect(),
        TlsMode::Prefer => encrypted.chain([Transport::Plain]).collect(),
        _ => encrypted.collect(),
    })
}
