//! Decides whether a peer's certificate is trusted.
//!
//! Field certificates are often X.509 version 1, or have no subject alternative name, and the stock
//! verifiers refuse both. So chains go to webpki where it can read them, and the rest is checked
//! here.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage, RawPublicKeyEntity};
use x509_parser::oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA};
use x509_parser::prelude::{ASN1Time, FromDer, X509Certificate, X509Version};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trust {
    pub authorities: Vec<CertificateDer<'static>>,
    /// Certificates that are trusted as they are, octet for octet.
    pub pinned: Vec<CertificateDer<'static>>,
    /// The name that a server's certificate must have, in place of the host that was dialled.
    pub server_name: Option<String>,
}

#[derive(Debug)]
pub(super) struct Verifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(certificate: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    X509Certificate::from_der(certificate)
        .map(|(_, parsed)| parsed)
        .map_err(|_| CertificateError::BadEncoding.into())
}

pub(super) fn public_key(
    certificate: &CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    Ok(parse(certificate)?.public_key().raw.to_vec().into())
}

fn has_common_name(certificate: &X509Certificate<'_>, wanted: &str) -> bool {
    certificate
        .subject()
        .iter_common_name()
        .filter_map(|name| name.as_str().ok())
        .any(|name| name.eq_ignore_ascii_case(wanted))
}

fn has_alternative_name(certificate: &CertificateDer<'_>, wanted: &ServerName<'_>) -> bool {
    EndEntityCert::try_from(certificate)
        .is_ok_and(|leaf| leaf.verify_is_valid_for_subject_name(wanted).is_ok())
}

impl Verifier {
    pub fn new(trust: Trust, provider: &CryptoProvider) -> Self {
        Self {
            trust,
            algorithms: provider.signature_verification_algorithms,
        }
    }

    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = parse(leaf)?;
        let time = ASN1Time::from_timestamp(now.as_secs() as i64)
            .map_err(|_| Error::FailedToGetCurrentTime)?;
        // The dates bind a pinned certificate too.
        if time < parsed.validity().not_before {
            return Err(CertificateError::NotValidYet.into());
        }
        if !parsed.validity().is_valid_at(time) {
            return Err(CertificateError::Expired.into());
        }
        let trusted = if self.trust.pinned.contains(leaf) {
            true
        } else if parsed.version() == X509Version::V1 {
            // Version 1 has no constraints to check, so it must come straight from an authority.
            self.is_signed_by_an_authority(&parsed)
        } else {
            self.chains_to_an_authority(leaf, chain, usage, now)
        };
        if trusted {
            Ok(())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn is_signed_by_an_authority(&self, leaf: &X509Certificate<'_>) -> bool {
        // A SHA-1 signature can be forged. webpki refuses it, but the parser used here does not.
        let sha1 = [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA];
        if sha1.contains(&leaf.signature_algorithm.algorithm) {
            return false;
        }
        let mut authorities = self
            .trust
            .authorities
            .iter()
            .filter_map(|ca| parse(ca).ok());
        authorities.any(|ca| {
            ca.subject() == leaf.issuer() && leaf.verify_signature(Some(ca.public_key())).is_ok()
        })
    }

    fn chains_to_an_authority(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        usage: KeyUsage,
        now: UnixTime,
    ) -> bool {
        let Ok(leaf) = EndEntityCert::try_from(leaf) else {
            return false;
        };
        let authorities = self.trust.authorities.iter();
        let anchors: Vec<_> = authorities
            .filter_map(|ca| webpki::anchor_from_trusted_cert(ca).ok())
            .collect();
        leaf.verify_for_usage(self.algorithms.all, &anchors, chain, now, usage, None, None)
            .is_ok()
    }

    /// A certificate with alternative names must have the right one. One without is held to its
    /// common name, and only if a name is configured.
    fn verify_name(
        &self,
        leaf: &CertificateDer<'_>,
        dialled: &ServerName<'_>,
    ) -> Result<(), Error> {
        let parsed = parse(leaf)?;
        let configured = self.trust.server_name.as_deref();
        let named = if self.trust.pinned.contains(leaf) {
            true
        } else if matches!(parsed.subject_alternative_name(), Ok(None)) {
            configured.is_none_or(|wanted| has_common_name(&parsed, wanted))
        } else if let Some(wanted) = configured {
            ServerName::try_from(wanted).is_ok_and(|wanted| has_alternative_name(leaf, &wanted))
        } else {
            has_alternative_name(leaf, dialled)
        };
        if named {
            Ok(())
        } else {
            Err(CertificateError::NotValidForName.into())
        }
    }

    fn verify_tls12(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(leaf)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let candidates = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme);
        // In TLS 1.2 a scheme does not fix the curve, so it may stand for several algorithms.
        for algorithm in candidates.flat_map(|(_, algorithms)| *algorithms) {
            let verified = key.verify_signature(*algorithm, message, signed.signature());
            if verified.is_ok() {
                return Ok(HandshakeSignatureValid::assertion());
            }
        }
        Err(CertificateError::BadSignature.into())
    }
}

/// The handshake signature checks, which both traits ask for in the same words.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_tls12(message, leaf, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(
                message,
                &public_key(leaf)?,
                signed,
                &self.algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, chain, KeyUsage::server_auth(), now)?;
        self.verify_name(leaf, name)?;
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, chain, KeyUsage::client_auth(), now)?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}
