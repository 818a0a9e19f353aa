//! Decides whether a peer's certificate is trusted, as Redis does: by its chain, not by its name.
//!
//! webpki checks the chains. It refuses two kinds of certificate that OpenSSL makes by default and
//! accepts, so those are checked here: one of version 1, and a self-signed one that is its own CA.

use anyhow::anyhow;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SubjectPublicKeyInfoDer, TrustAnchor, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage, RawPublicKeyEntity};
use x509_parser::prelude::{ParsedExtension, Validity, X509Certificate, X509Version};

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
    name: Vec<u8>,
    key: SubjectPublicKeyInfoDer<'static>,
    validity: Validity,
}

#[derive(Clone, Copy)]
enum Role {
    Client,
    Server,
}

fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding.into()),
    }
}

fn check_dates(validity: &Validity, now: UnixTime) -> Result<(), CertificateError> {
    match now.as_secs() as i64 {
        now if now < validity.not_before.timestamp() => Err(CertificateError::NotValidYet),
        now if now > validity.not_after.timestamp() => Err(CertificateError::Expired),
        _ => Ok(()),
    }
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

/// `None` for a later version.
fn key_of_version_1<'a>(der: &'a CertificateDer) -> Option<SubjectPublicKeyInfoDer<'a>> {
    let certificate = parse(der).ok().filter(|it| it.version() == X509Version::V1)?;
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
                    name: name.into(),
                    key: certificate.public_key().raw.to_vec().into(),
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
        if certificate.version() == X509Version::V1 {
            return self.check_version_1(&certificate, current);
        }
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
        checked.map_err(|error| match error {
            webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer.into(),
            other => refusal(format!("{other}")),
        })
    }

    /// It has no extensions, so all that is left to check is who signed it.
    fn check_version_1<'a>(
        &self,
        certificate: &X509Certificate,
        mut authorities: impl Iterator<Item = &'a Authority>,
    ) -> Result<(), Error> {
        let (signed, signature) =
            (certificate.tbs_certificate.as_ref(), &certificate.signature_value);
        let has_signed = |authority: &Authority| {
            authority.name == certificate.issuer().as_raw()
                && authority.anchor.name_constraints.is_none()
                && is_signed(&authority.key, self.algorithms.all, signed, &signature.data)
        };
        authorities.any(has_signed).then_some(()).ok_or_else(|| {
            let fix = "trust its issuer directly, or issue it anew as version 3";
            refusal(format!("X.509 version 1, and no trusted CA signed it with SHA-2: {fix}"))
        })
    }

    fn check_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = key_of_version_1(der) else {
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
        match key_of_version_1(der) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
            }
            None => crypto::verify_tls13_signature(message, der, signed, algorithms),
        }
    }
}

fn is_signed(
    key: &SubjectPublicKeyInfoDer,
    algorithms: &[&dyn rustls::pki_types::SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.iter().any(|it| key.verify_signature(*it, message, signature).is_ok())
    })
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
