//! Reads certificates and keys from PEM files.

use std::fs;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use shardkeep_config::Password;
use x509_parser::parse_x509_certificate;

const MAX_FILE_BYTES: u64 = 16 << 20;

pub type Certificates = Vec<CertificateDer<'static>>;

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    // CONFIG SET must not wait on a pipe, or read a device without end.
    let metadata = fs::metadata(path)?;
    ensure!(metadata.is_file(), "it is not a regular file");
    ensure!(metadata.len() <= MAX_FILE_BYTES, "it is too large to be a PEM file");
    let text = fs::read(path)?;
    // Editors on Windows add a byte-order mark, which OpenSSL passes over.
    Ok(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec())
}

/// At least one.
pub fn certificates(path: &Path) -> anyhow::Result<Certificates> {
    let text = read(path)?;
    let found: Result<Certificates, _> = CertificateDer::pem_slice_iter(&text).collect();
    // The parser's errors quote the file, which may hold a key.
    let found = found.map_err(|_| anyhow!("its PEM text is damaged"))?;
    ensure!(
        !found.is_empty(),
        "it has no certificate in PEM form; `openssl x509 -inform der` converts a binary one"
    );
    ensure!(found.iter().all(|it| parse_x509_certificate(it).is_ok()), "a certificate is damaged");
    Ok(found)
}

/// As OpenSSL does, this passes over files that are not named by `openssl rehash`.
pub fn hashed_directory(dir: &Path) -> anyhow::Result<Certificates> {
    let is_hashed = |(hash, number): (&str, &str)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    };
    let mut found = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let path = dir.join(&name);
        // A link may have outlived its certificate.
        if name.split_once('.').is_some_and(is_hashed) && path.exists() {
            found.extend(certificates(&path).context(name)?);
        }
    }
    Ok(found)
}

pub fn own_chain(path: &Path) -> anyhow::Result<Certificates> {
    let chain = certificates(path)?;
    let (_, own) = parse_x509_certificate(&chain[0])?;
    if !own.validity().is_valid() {
        let (path, from, to) =
            (path.display(), own.validity().not_before, own.validity().not_after);
        tracing::warn!("Peers will refuse the certificate {path}: it is valid from {from} to {to}");
    }
    Ok(chain)
}

/// rustls can pair them too, but not when the certificate has version 1.
pub fn key_for(
    chain: Certificates,
    path: &Path,
    password: Option<&Password>,
    provider: &CryptoProvider,
) -> anyhow::Result<CertifiedKey> {
    let key = super::keys::from_pem(&read(path)?, password)?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        anyhow!("the key must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519")
    })?;
    let (_, own) = parse_x509_certificate(&chain[0])?;
    ensure!(
        key.public_key().is_none_or(|public| public.as_ref() == own.public_key().raw),
        "it is not the key of the first certificate in the certificate file"
    );
    Ok(CertifiedKey::new(chain, key))
}
