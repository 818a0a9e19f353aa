//! Certificates for tests, and the settings of a client that uses them.

use std::fs;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

/// A certificate authority, whose files last as long as it does.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    dir: TempDir,
    /// The path of its own certificate.
    pub certificate: String,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().expect("a key"));
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let pem = params.self_signed(&key).expect("signing").pem();
        let dir = TempDir::with_prefix("shardkeep-tls-").expect("making a temporary folder");
        let certificate = write(&dir, "ca.crt", &pem);
        Self { issuer: Issuer::new(params, key), dir, certificate }
    }

    /// A certificate for 127.0.0.1, as a server and as a client.
    pub fn issue(&self, name: &str) -> Identity {
        self.issue_with(name, "127.0.0.1", 4000)
    }

    pub fn issue_with(&self, name: &str, host: &str, last_year: i32) -> Identity {
        let mut params = CertificateParams::new([host.to_owned()]).expect("a host name");
        params.distinguished_name.push(DnType::CommonName, name);
        params.not_after = date_time_ymd(last_year, 12, 31);
        let key = KeyPair::generate().expect("a key");
        let pem = params.signed_by(&key, &self.issuer).expect("signing").pem();
        Identity {
            certificate: write(&self.dir, &format!("{name}.crt"), &pem),
            key: write(&self.dir, &format!("{name}.key"), &key.serialize_pem()),
        }
    }

    /// For a client that trusts this authority.
    pub fn client_config(&self, identity: Option<&Identity>) -> Arc<ClientConfig> {
        let read = |path| CertificateDer::from_pem_file(path).expect("reading a certificate");
        let mut roots = RootCertStore::empty();
        roots.add(read(&self.certificate)).expect("a CA certificate");
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("ring has both versions")
            .with_root_certificates(roots);
        Arc::new(match identity {
            Some(Identity { certificate, key }) => {
                let key = PrivateKeyDer::from_pem_file(key).expect("reading a key");
                builder.with_client_auth_cert(vec![read(certificate)], key).expect("a pair")
            }
            None => builder.with_no_client_auth(),
        })
    }
}

fn write(dir: &TempDir, name: &str, text: &str) -> String {
    let path = dir.path().join(name);
    fs::write(&path, text).expect("writing a PEM file");
    path.display().to_string()
}
