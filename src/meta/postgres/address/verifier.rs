//! Verifies a server's certificate, also one of the kinds that the PostgreSQL manual has its readers make.
//!
//! libpq takes a certificate that is of X.509 version 1, calls itself an authority, or names its host only in
//! the common name. webpki takes none of those. So such a certificate is *restated* in the form that webpki
//! wants, and webpki then makes every check, with the signature checked against what was really signed.
//! That is done only under the user's own authorities, never under the system's.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName, SignatureVerificationAlgorithm,
    UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::asn1::{Ia5String, OctetString};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{self, Decode, Encode};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

use crate::device::tls_provider;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Checks {
    Nothing,
    Chain,
    /// A certificate that is the only one trusted says which server it is, whatever its name.
    ChainAndNameUnlessPinned,
    ChainAndName,
}

#[derive(Debug)]
pub struct Verifier {
    checks: Checks,
    own: RootCertStore,
    public: RootCertStore,
    /// The only certificate that is trusted, if there is only one.
    pinned: Option<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// A certificate of version 3 that is no authority, with the original's key, issuer, dates and other extensions.
#[derive(Debug)]
struct Restated {
    certificate: CertificateDer<'static>,
    /// The part of `certificate` that its signature seems to be for.
    body: Vec<u8>,
    /// The part of the original that the signature is for.
    signed_body: Vec<u8>,
}

/// An algorithm that checks a restated certificate's signature against the original.
#[derive(Debug)]
struct AsSigned<'a>(&'a dyn SignatureVerificationAlgorithm, &'a Restated);

/// The certificate's key, as a SubjectPublicKeyInfo.
pub fn public_key_of(certificate: &CertificateDer) -> Option<Vec<u8>> {
    Certificate::from_der(certificate).ok()?.tbs_certificate.subject_public_key_info.to_der().ok()
}

/// The alternative names, and those that libpq also compares with `host`: the common name if none is of the
/// host's kind, and an address that is written as a DNS name.
fn names_in(body: &TbsCertificate, host: Option<&ServerName>) -> der::Result<Vec<GeneralName>> {
    let mut names = body.get::<SubjectAltName>()?.map_or(Vec::new(), |(_, names)| names.0);
    let mut attributes = body.subject.0.iter().flat_map(|part| part.0.iter());
    let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
    let common_name = common_name.and_then(|name| Ia5String::new(name.value.value()).ok());
    let dns_name =
        |name: &GeneralName| if let GeneralName::DnsName(name) = name { Some(name.clone()) } else { None };
    let mut texts: Vec<_> = names.iter().filter_map(dns_name).collect();
    match host {
        Some(ServerName::DnsName(_)) if texts.is_empty() => {
            names.extend(common_name.map(GeneralName::DnsName))
        }
        Some(ServerName::IpAddress(_)) => {
            if !names.iter().any(|name| matches!(name, GeneralName::IpAddress(_))) {
                texts.extend(common_name);
            }
            names.extend(
                texts.iter().filter_map(|text| text.as_str().parse::<IpAddr>().ok()).map(GeneralName::from),
            );
        }
        _ => {}
    }
    Ok(names)
}

impl Restated {
    fn new(original: &CertificateDer, host: Option<&ServerName>) -> Result<Self, Error> {
        let restate = || -> der::Result<Self> {
            let mut certificate = Certificate::from_der(original)?;
            let body = &mut certificate.tbs_certificate;
            let (signed_body, names) = (body.to_der()?, names_in(body, host)?);
            body.version = Version::V3;
            let extensions = body.extensions.get_or_insert_default();
            extensions.retain(|old| ![BasicConstraints::OID, SubjectAltName::OID].contains(&old.extn_id));
            if !names.is_empty() {
                let extn_value = OctetString::new(SubjectAltName(names).to_der()?)?;
                extensions.push(Extension { extn_id: SubjectAltName::OID, critical: false, extn_value });
            }
            Ok(Self { body: body.to_der()?, signed_body, certificate: certificate.to_der()?.into() })
        };
        restate().map_err(|_| CertificateError::BadEncoding.into())
    }
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let Self(algorithm, restated) = self;
        let message = if message == restated.body { &restated.signed_body } else { message };
        algorithm.verify_signature(key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
    }
}

/// The certificate in a form from which webpki can take the key.
fn readable<'a>(certificate: &CertificateDer<'a>) -> Result<CertificateDer<'a>, Error> {
    match ParsedCertificate::try_from(certificate) {
        Ok(_) => Ok(certificate.clone()),
        Err(_) => Ok(Restated::new(certificate, None)?.certificate),
    }
}

impl Verifier {
    pub fn new(
        checks: Checks,
        own: Vec<CertificateDer<'static>>,
        public: Vec<CertificateDer<'static>>,
    ) -> Self {
        let store = |certificates| {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(certificates);
            store
        };
        let pinned = own.first().filter(|_| own.len() == 1 && public.is_empty()).cloned();
        let algorithms = tls_provider().signature_verification_algorithms;
        Self { checks, own: store(own), public: store(public), pinned, algorithms }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        host: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let needs_name = match self.checks {
            Checks::Nothing => return Ok(ServerCertVerified::assertion()),
            Checks::Chain => false,
            Checks::ChainAndNameUnlessPinned => self.pinned.as_ref() != Some(leaf),
            Checks::ChainAndName => true,
        };
        let verify = |leaf: &CertificateDer, roots, algorithms: &[&dyn SignatureVerificationAlgorithm]| {
            let leaf = ParsedCertificate::try_from(leaf)?;
            verify_server_cert_signed_by_trust_anchor(&leaf, roots, intermediates, now, algorithms)?;
            if needs_name { verify_server_name(&leaf, host) } else { Ok(()) }
        };
        let as_restated = || {
            let restated = Restated::new(leaf, Some(host))?;
            let algorithms: Vec<_> =
                self.algorithms.all.iter().map(|each| AsSigned(*each, &restated)).collect();
            verify(&restated.certificate, &self.own, &Vec::from_iter(algorithms.iter().map(|each| each as _)))
        };
        let outcome = verify(leaf, &self.public, self.algorithms.all).or_else(|public_error| {
            match verify(leaf, &self.own, self.algorithms.all).or_else(|_| as_restated()) {
                // `Other` is a complaint about the form, which says less than that no authority is known.
                Err(Error::InvalidCertificate(CertificateError::UnknownIssuer))
                    if !matches!(public_error, Error::InvalidCertificate(CertificateError::Other(_))) =>
                {
                    Err(public_error)
                }
                outcome => outcome,
            }
        });
        outcome.map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, &readable(certificate)?, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, &readable(certificate)?, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
