//! Chains that webpki does not build: the server's own, and a peer's that OpenSSL accepts although
//! the rules of the web do not.
//!
//! Such a peer's certificate has version 1, says that it is a CA, or has an extension marked critical
//! that webpki does not know. Names are not compared here, so no CA with name constraints is in such
//! a chain.

use rustls::pki_types::{
    CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::{CertificateError, Error};
use webpki::RawPublicKeyEntity;
use x509_parser::prelude::{ParsedExtension, Validity, X509Certificate};

use super::files::Certificates;

/// This also bounds the signatures that a peer can make the server check.
const MOST_INTERMEDIATES: usize = 6;

pub type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

#[derive(Clone, Copy)]
pub enum Role {
    Client,
    Server,
}

pub fn parse<'a>(der: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding.into()),
    }
}

pub fn check_dates(validity: &Validity, now: UnixTime) -> Result<(), CertificateError> {
    match now.as_secs() as i64 {
        now if now < validity.not_before.timestamp() => Err(CertificateError::NotValidYet),
        now if now > validity.not_after.timestamp() => Err(CertificateError::Expired),
        _ => Ok(()),
    }
}

pub fn is_signed(
    key: &SubjectPublicKeyInfoDer,
    algorithms: Algorithms,
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.iter().any(|it| key.verify_signature(*it, message, signature).is_ok())
    })
}

fn has_issued(issuer: &X509Certificate, subject: &X509Certificate, algorithms: Algorithms) -> bool {
    let (signed, signature) = (subject.tbs_certificate.as_ref(), &subject.signature_value.data);
    issuer.subject().as_raw() == subject.issuer().as_raw()
        && is_signed(&issuer.public_key().raw.into(), algorithms, signed, signature)
}

/// Whether no extension is damaged, or critical and without a meaning here. Any policy is accepted.
fn is_understood(certificate: &X509Certificate) -> bool {
    use ParsedExtension::*;
    certificate.extensions_map().is_ok()
        && certificate.extensions().iter().all(|extension| match extension.parsed_extension() {
            BasicConstraints(_) | KeyUsage(_) | ExtendedKeyUsage(_) | NSCertType(_) => true,
            SubjectAlternativeName(_) | CertificatePolicies(_) | CRLDistributionPoints(_) => true,
            ParseError { .. } => false,
            _ => !extension.critical,
        })
}

/// Whether a CA may stand above `below` intermediate certificates.
fn may_vouch(issuer: &X509Certificate, below: usize, role: Role, now: UnixTime) -> bool {
    use ParsedExtension::*;
    check_dates(issuer.validity(), now).is_ok()
        && is_understood(issuer)
        && issuer.extensions().iter().all(|extension| match (extension.parsed_extension(), role) {
            (BasicConstraints(it), _) => it.path_len_constraint.is_none_or(|n| below <= n as usize),
            (KeyUsage(usage), _) => usage.key_cert_sign(),
            (ExtendedKeyUsage(usage), Role::Client) => usage.client_auth,
            (ExtendedKeyUsage(usage), Role::Server) => usage.server_auth,
            (NameConstraints(_), _) => false,
            _ => true,
        })
}

/// Whether `peer` leads to one of the `authorities`. Its own dates and purpose are not checked.
pub fn is_trusted(
    peer: &X509Certificate,
    intermediates: &[CertificateDer],
    authorities: &[CertificateDer],
    (role, now, algorithms): (Role, UnixTime, Algorithms),
) -> bool {
    let authorities: Vec<_> = authorities.iter().filter_map(|der| parse(der).ok()).collect();
    let sent = intermediates.iter().take(MOST_INTERMEDIATES).filter_map(|der| parse(der).ok());
    let mut unused: Vec<_> = sent.filter(|it| it.is_ca()).collect();
    let (mut subject, mut below) = (peer.clone(), 0);
    while is_understood(&subject) {
        let vouches = |issuer: &X509Certificate| {
            may_vouch(issuer, below, role, now) && has_issued(issuer, &subject, algorithms)
        };
        if authorities.iter().any(vouches) {
            return true;
        }
        let Some(place) = unused.iter().position(vouches) else { break };
        (subject, below) = (unused.remove(place), below + 1);
    }
    false
}

/// Appends the intermediate certificates among `trusted` that lead on from the end of `chain`.
pub fn complete(chain: &mut Certificates, trusted: &Certificates) {
    while let Some(next) = next_intermediate(chain, trusted) {
        chain.push(next);
    }
}

/// It goes by names and key ids. The peer checks the signatures, and may know more algorithms.
fn next_intermediate(
    chain: &Certificates,
    trusted: &Certificates,
) -> Option<CertificateDer<'static>> {
    let is_root = |it: &X509Certificate| it.subject().as_raw() == it.issuer().as_raw();
    let last = parse(chain.last()?).ok().filter(|last| !is_root(last))?;
    let wanted_id = last.extensions().iter().find_map(|it| match it.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(id) => id.key_identifier.as_ref(),
        _ => None,
    });
    let is_issuer = |issuer: &X509Certificate| {
        issuer.subject().as_raw() == last.issuer().as_raw()
            && issuer.extensions().iter().all(|it| match it.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => wanted_id.is_none_or(|it| it == id),
                _ => true,
            })
    };
    let unused = trusted.iter().filter(|der| !chain.contains(der));
    let issuers = unused.filter_map(|der| Some((der, parse(der).ok().filter(is_issuer)?)));
    // A bundle may still hold the certificate that a renewed one has replaced.
    let (der, issuer) = issuers.max_by_key(|(_, it)| (it.validity().is_valid(), is_root(it)))?;
    (!is_root(&issuer)).then(|| der.clone())
}
