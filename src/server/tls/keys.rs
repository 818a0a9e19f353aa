//! Private keys in PEM text: plain, or encrypted in either of OpenSSL's formats.

use anyhow::{Context, anyhow, bail};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::{Digest, Md5};
use pkcs8::EncryptedPrivateKeyInfoRef;
use pkcs8::der::Document;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use shardkeep_config::Password;

/// A core waits while a key is derived from its password. OpenSSL takes 2,048 rounds by default.
const MOST_PASSWORD_ROUNDS: u32 = 2_000_000;
const SALT_BYTES: usize = 8;

const DAMAGED: &str = "its PEM text is damaged";
const UNSUPPORTED: &str =
    "the key's encryption is not supported; convert it with `openssl pkcs8 -topk8`";
const WRONG_PASSWORD: &str = "the password is wrong";

type Key = PrivateKeyDer<'static>;

/// No error quotes the text.
pub fn from_pem(bytes: &[u8], password: Option<&Password>) -> anyhow::Result<Key> {
    let text = String::from_utf8_lossy(bytes);
    let password = password.map(Password::as_bytes).context(
        "the key is encrypted; set this directive's -pass, or decrypt it with `openssl pkey`",
    );
    if let Some(start) = text.find("-----BEGIN ENCRYPTED PRIVATE KEY-----") {
        from_pkcs8(&text[start..], password?)
    } else if let Some(scheme) = text.lines().find_map(|line| line.strip_prefix("DEK-Info:")) {
        from_traditional(&text, scheme.trim(), password?)
    } else {
        Key::from_pem_slice(bytes).map_err(|_| anyhow!("it has no private key in PEM form"))
    }
}

fn from_pkcs8(text: &str, password: &[u8]) -> anyhow::Result<Key> {
    let block = text.split_inclusive("-----END ENCRYPTED PRIVATE KEY-----").next();
    let (_, document) = block.and_then(|it| Document::from_pem(it).ok()).context(DAMAGED)?;
    let is_supported = |key: &EncryptedPrivateKeyInfoRef| {
        let derivation = key.encryption_algorithm.pbes2().and_then(|it| it.kdf.pbkdf2());
        derivation.is_some_and(|it| it.iteration_count <= MOST_PASSWORD_ROUNDS)
    };
    let key = document.decode_msg().ok().filter(is_supported).context(UNSUPPORTED)?;
    let key = key.decrypt(password).ok().context(WRONG_PASSWORD)?;
    Ok(Key::Pkcs8(key.as_bytes().to_vec().into()))
}

/// What OpenSSL wrote before version 3. `scheme` is a cipher and its IV, as in `AES-256-CBC,0F3A…`.
fn from_traditional(text: &str, scheme: &str, password: &[u8]) -> anyhow::Result<Key> {
    let (cipher, hex) = scheme.split_once(',').context(DAMAGED)?;
    let byte = |digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let iv: Vec<_> = hex.as_bytes().chunks(2).map(byte).collect::<Option<_>>().context(DAMAGED)?;
    let without_headers: Vec<_> = text.lines().filter(|line| !line.contains(':')).collect();
    let sealed =
        Key::from_pem_slice(without_headers.join("\n").as_bytes()).ok().context(DAMAGED)?;
    let decrypt = match cipher {
        "AES-128-CBC" => decrypt::<cbc::Decryptor<aes::Aes128>>,
        "AES-192-CBC" => decrypt::<cbc::Decryptor<aes::Aes192>>,
        "AES-256-CBC" => decrypt::<cbc::Decryptor<aes::Aes256>>,
        "DES-EDE3-CBC" => decrypt::<cbc::Decryptor<des::TdesEde3>>,
        _ => bail!(UNSUPPORTED),
    };
    let der = decrypt(sealed.secret_der().to_vec(), password, &iv)?;
    Key::try_from(der).ok().context(WRONG_PASSWORD)
}

fn decrypt<Cipher: KeyIvInit + BlockModeDecrypt>(
    mut bytes: Vec<u8>,
    password: &[u8],
    iv: &[u8],
) -> anyhow::Result<Vec<u8>> {
    let salt = iv.get(..SALT_BYTES).context(DAMAGED)?;
    let first = Md5::digest([password, salt].concat());
    let key = [first, Md5::digest([&first, password, salt].concat())].concat();
    let cipher = Cipher::new_from_slices(&key[..Cipher::key_size()], iv).ok().context(DAMAGED)?;
    Ok(cipher.decrypt_padded::<Pkcs7>(&mut bytes).ok().context(WRONG_PASSWORD)?.to_vec())
}
