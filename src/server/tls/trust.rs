//! Decides whether a peer's certificate is trusted, as Redis does: by its chain, not by its name.
//!
//! webpki checks the chains. It refuses some kinds of certificate that OpenSSL makes and accepts: a
//! self-signed one that is its own CA, which is checked here, and those that `chain` checks.

use anyhow::anyhow;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SubjectPublicKeyInfoDer, TrustAnchor, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::prelude::{ParsedExtension, Validity, X509Certificate};

use super::chain::{self, Role, check_dates, is_signed, parse};
use super::files::Certificates;

#[derive(Debug)]
pub struct Trust {
    authorities: Vec<Authority>,
    self_signed: Certificates,
    algorithms: WebPkiSupportedAlgorithms,
    requires_client_certificate: bool,
}

#[derive(Debug)]
struct Authority {
    anchor: TrustAnchor<'static>,
    der: CertificateDer<'static>,
    validity: Validity,
}

fn may_serve_as(certificate: &X509Certificate, role: Role) -> bool {
    certificate.extensions().iter().all(|extension| match (extension.parsed_extension(), role) {
        (ParsedExtension::ExtendedKeyUsage(usage), Role::Client) => usage.client_auth,
        (ParsedExtension::ExtendedKeyUsage(usage), Role::Server) => usage.server_auth,
        (ParsedExtension::NSCertType(kind), Role::Client) => kind.ssl_client(),
        (ParsedExtension::NSCertType(kind), Role::Server) => kind.ssl_server(),
        _ => true,
    })
}

/// A CA's key is often allowed to sign only certificates.
fn key_may_sign_handshakes(certificate: &X509Certificate) -> bool {
    let allows = |usage: &x509_parser::extensions::KeyUsage| {
        usage.digital_signature() || usage.key_agreement()
    };
    certificate.key_usage().is_ok_and(|usage| usage.is_none_or(|usage| allows(usage.value)))
}

/// `None` if webpki can read the certificate, and so find the key itself.
fn key_of_unusual<'a>(der: &'a CertificateDer) -> Option<SubjectPublicKeyInfoDer<'a>> {
    let certificate = EndEntityCert::try_from(der).is_err().then(|| parse(der).ok())??;
    Some(certificate.tbs_certificate.subject_pki.raw.into())
}

impl Trust {
    pub fn new(
        trusted: Certificates,
        algorithms: WebPkiSupportedAlgorithms,
        requires_client_certificate: bool,
    ) -> anyhow::Result<Self> {
        let (mut authorities, mut self_signed) = (Vec::new(), Vec::new());
        for der in &trusted {
            let certificate = parse(der)?;
            let name = certificate.subject().as_raw();
            let is_self_signed = name == certificate.issuer().as_raw();
            self_signed.extend(is_self_signed.then(|| der.clone()));
            // A bundle may hold a server's own certificate, whose key must not vouch for others.
            if certificate.basic_constraints()?.map_or(is_self_signed, |it| it.value.ca) {
                let anchor = webpki::anchor_from_trusted_cert(der).map_err(|error| {
                    anyhow!("the CA certificate '{}' is unusable: {error}", certificate.subject())
                })?;
                authorities.push(Authority {
                    anchor: anchor.to_owned(),
                    der: der.clone(),
                    validity: certificate.validity().clone(),
                });
            }
        }
        Ok(Self { authorities, self_signed, algorithms, requires_client_certificate })
    }

    fn check(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        role: Role,
    ) -> Result<(), Error> {
        let certificate = parse(der)?;
        check_dates(certificate.validity(), now)?;
        if !may_serve_as(&certificate, role) {
            return Err(CertificateError::InvalidPurpose.into());
        } else if self.self_signed.contains(der) {
            return Ok(());
        }
        let current = self.authorities.iter().filter(|it| check_dates(&it.validity, now).is_ok());
        let anchors: Vec<_> = current.map(|authority| authority.anchor.clone()).collect();
        let usage = match role {
            Role::Client => KeyUsage::client_auth(),
            Role::Server => KeyUsage::server_auth(),
        };
        let checked = EndEntityCert::try_from(der).and_then(|it| {
            let algorithms = self.algorithms.all;
            it.verify_for_usage(algorithms, &anchors, intermediates, now, usage, None, None)
                .map(drop)
        });
        use webpki::Error::{
            CaUsedAsEndEntity, UnsupportedCertVersion, UnsupportedCriticalExtension,
        };
        match checked {
            Ok(()) => Ok(()),
            Err(
                cause @ (CaUsedAsEndEntity | UnsupportedCertVersion | UnsupportedCriticalExtension),
            ) => {
                let authorities: Vec<_> =
                    self.authorities.iter().map(|it| CertificateDer::from(&*it.der)).collect();
                let terms = (role, now, self.algorithms.all);
                if key_may_sign_handshakes(&certificate)
                    && chain::is_trusted(&certificate, intermediates, &authorities, terms)
                {
                    return Ok(());
                }
                Err(refusal(format!(
                    "{cause}, and no chain of SHA-2 signatures without name constraints or unknown \
                     critical extensions leads to a trusted CA"
                )))
            }
            Err(webpki::Error::UnknownIssuer) => Err(CertificateError::UnknownIssuer.into()),
            Err(other) => Err(refusal(format!("{other}"))),
        }
    }

    fn check_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = key_of_unusual(der) else {
            return crypto::verify_tls12_signature(message, der, signed, &self.algorithms);
        };
        let scheme = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        match scheme.is_some_and(|(_, all)| is_signed(&key, all, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn check_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.algorithms;
        match key_of_unusual(der) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
            }
            None => crypto::verify_tls13_signature(message, der, signed, algorithms),
        }
    }
}

fn refusal(cause: String) -> Error {
    let cause: Box<dyn std::error::Error + Send + Sync> = cause.into();
    CertificateError::Other(rustls::OtherError(cause.into())).into()
}

/// What both of rustls's verifiers ask about a handshake's signature.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            der: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_tls12_signature(message, der, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            der: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_tls13_signature(message, der, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        self.requires_client_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(der, intermediates, now, Role::Client).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(der, intermediates, now, Role::Server).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}
