//! Turns the tls-* directives into what rustls needs, to serve clients and to call other servers.

mod chain;
mod files;
mod keys;
mod sessions;
mod suites;
mod trust;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};
use sessions::Sessions;
use shardkeep_config::{ClientCertificates, Config, Password};
use trust::Trust;

/// A connection keeps the one that it started with, so a new one disturbs nobody.
#[derive(Clone, Default)]
pub struct Tls {
    /// For `tls-port`.
    pub inbound: Option<Arc<ServerConfig>>,
    pub replication: Option<Arc<ClientConfig>>,
    pub migration: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Reads the files that are in use.
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let (serves, calls) = (config.tls_port != 0, config.tls_replication || config.tls_cluster);
        if !serves && !calls {
            return Ok(Self::default());
        }
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let provider =
            CryptoProvider { cipher_suites: suites::chosen(config)?, ..ring::default_provider() };
        let loader = Loader { config, provider: Arc::new(provider) };
        let Config { tls_cert_file: chain, tls_key_file: key, tls_key_file_pass, .. } = config;
        let own = loader.identity("tls", chain, key, tls_key_file_pass)?;
        let inbound = serves.then(|| loader.inbound(own.clone())).transpose()?;
        let outbound = calls.then(|| loader.outbound(own)).transpose()?;
        let replication = outbound.clone().filter(|_| config.tls_replication);
        Ok(Self { inbound, replication, migration: outbound })
    }
}

/// A certificate chain and its key, if there is one.
type Identity = Option<Arc<SingleCertAndKey>>;

struct Loader<'a> {
    config: &'a Config,
    provider: Arc<CryptoProvider>,
}

/// Runs `read` on the file that `directive` names, and names both in an error.
fn read_named<T>(
    directive: &str,
    path: PathBuf,
    read: impl FnOnce(&Path) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    read(&path).with_context(|| format!("cannot use {} as {directive}", path.display()))
}

impl Loader<'_> {
    /// `prefix` starts the names of the two directives.
    fn identity(
        &self,
        prefix: &str,
        chain: &Option<PathBuf>,
        key: &Option<PathBuf>,
        password: &Option<Password>,
    ) -> anyhow::Result<Identity> {
        let (chain_name, key_name) = (format!("{prefix}-cert-file"), format!("{prefix}-key-file"));
        ensure!(chain.is_some() == key.is_some(), "set both {chain_name} and {key_name}");
        let (Some(chain), Some(key)) = (chain, key) else { return Ok(None) };
        let mut chain = read_named(&chain_name, self.config.dir.join(chain), files::own_chain)?;
        // Where the trusted files are needed, a fault in them is reported.
        chain::complete(&mut chain, &self.trusted().unwrap_or_default());
        let certify = |path: &Path| files::key_for(chain, path, password.as_ref(), &self.provider);
        Ok(Some(Arc::new(read_named(&key_name, self.config.dir.join(key), certify)?.into())))
    }

    fn trusted(&self) -> anyhow::Result<files::Certificates> {
        let Config { dir, tls_ca_cert_file, tls_ca_cert_dir, .. } = self.config;
        let mut trusted = Vec::new();
        if let Some(path) = tls_ca_cert_file {
            trusted.extend(read_named("tls-ca-cert-file", dir.join(path), files::certificates)?);
        }
        if let Some(path) = tls_ca_cert_dir {
            trusted.extend(read_named("tls-ca-cert-dir", dir.join(path), files::hashed_directory)?);
            ensure!(
                !trusted.is_empty(),
                "tls-ca-cert-dir has no certificate under a hashed name; run `openssl rehash`"
            );
        }
        Ok(trusted)
    }

    /// `purpose` says why it is needed.
    fn trust(&self, purpose: &str) -> anyhow::Result<Arc<Trust>> {
        let trusted = self.trusted()?;
        ensure!(!trusted.is_empty(), "set tls-ca-cert-file or tls-ca-cert-dir, {purpose}");
        let is_required = self.config.tls_auth_clients == ClientCertificates::Required;
        Trust::new(trusted, self.provider.signature_verification_algorithms, is_required)
            .map(Arc::new)
    }

    fn inbound(&self, own: Identity) -> anyhow::Result<Arc<ServerConfig>> {
        let config = self.config;
        let own = own.ok_or_else(|| anyhow!("tls-port needs tls-cert-file and tls-key-file"))?;
        let builder = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&suites::versions(config)?)?;
        let builder = match config.tls_auth_clients {
            ClientCertificates::Unasked => builder.with_no_client_auth(),
            _ => builder.with_client_cert_verifier(
                self.trust("to check the clients' certificates; or set tls-auth-clients no")?,
            ),
        };
        let mut inbound = builder.with_cert_resolver(own);
        inbound.ignore_client_order = config.tls_prefer_server_ciphers;
        inbound.send_tls13_tickets = usize::from(config.tls_session_caching);
        let lifetime = Duration::from_secs(config.tls_session_cache_timeout_seconds);
        inbound.session_storage = match config.tls_session_caching {
            true => Arc::new(Sessions::new(config.tls_session_cache_size, lifetime)),
            false => Arc::new(NoServerSessionStorage {}),
        };
        Ok(Arc::new(inbound))
    }

    fn outbound(&self, own: Identity) -> anyhow::Result<Arc<ClientConfig>> {
        let Config { tls_client_cert_file: chain, tls_client_key_file: key, .. } = self.config;
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&suites::versions(self.config)?)?
            .dangerous()
            .with_custom_certificate_verifier(
                self.trust("to check the other server's certificate")?,
            );
        let password = &self.config.tls_client_key_file_pass;
        let mut outbound = match self.identity("tls-client", chain, key, password)?.or(own) {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        };
        outbound.resumption = Resumption::disabled();
        Ok(Arc::new(outbound))
    }
}
