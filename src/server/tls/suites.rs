//! Picks protocol versions and cipher suites, from lists in OpenSSL's notation.

use anyhow::{bail, ensure};
use rustls::crypto::ring::cipher_suite::*;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};
use shardkeep_config::Config;

/// A suite's name, and the groups that it belongs to.
type Known = (&'static str, &'static str, &'static SupportedCipherSuite);

/// The groups that every suite of TLS 1.2 here belongs to.
const COMMON_GROUPS: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

#[rustfmt::skip]
static OF_TLS12: [Known; 6] = [
    ("ECDHE-ECDSA-AES256-GCM-SHA384", "ECDSA aECDSA AES AESGCM AES256", &TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AESGCM AES256", &TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-ECDSA-CHACHA20-POLY1305", "ECDSA aECDSA CHACHA20", &TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256),
    ("ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20", &TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
    ("ECDHE-ECDSA-AES128-GCM-SHA256", "ECDSA aECDSA AES AESGCM AES128", &TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AESGCM AES128", &TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
];

static OF_TLS13: [Known; 3] = [
    ("TLS_AES_256_GCM_SHA384", "", &TLS13_AES_256_GCM_SHA384),
    ("TLS_CHACHA20_POLY1305_SHA256", "", &TLS13_CHACHA20_POLY1305_SHA256),
    ("TLS_AES_128_GCM_SHA256", "", &TLS13_AES_128_GCM_SHA256),
];

/// Versions before 1.2 may be named, but are never offered.
pub fn versions(config: &Config) -> anyhow::Result<Vec<&'static SupportedProtocolVersion>> {
    let list = &config.tls_protocols;
    let is_named =
        |name| list.is_empty() || list.split(' ').any(|it| it.eq_ignore_ascii_case(name));
    let known = [("TLSv1.3", &TLS13), ("TLSv1.2", &TLS12)];
    let named: Vec<_> = known.iter().filter(|(name, _)| is_named(name)).map(|it| it.1).collect();
    ensure!(!named.is_empty(), "tls-protocols must have TLSv1.2 or TLSv1.3");
    Ok(named)
}

/// In the order of preference.
pub fn chosen(config: &Config) -> anyhow::Result<Vec<SupportedCipherSuite>> {
    let mut chosen = Vec::new();
    for version in versions(config)? {
        let (directive, known, picked) = match *version == TLS13 {
            true => ("tls-ciphersuites", &OF_TLS13[..], pick_tls13(&config.tls_ciphersuites)),
            false => ("tls-ciphers", &OF_TLS12[..], pick_tls12(&config.tls_ciphers)?),
        };
        let names: Vec<_> = known.iter().map(|(name, ..)| *name).collect();
        ensure!(!picked.is_empty(), "{directive} must allow one of {}", names.join(", "));
        chosen.extend(picked.into_iter().map(|(.., suite)| **suite));
    }
    Ok(chosen)
}

fn pick_tls13(list: &str) -> Vec<&'static Known> {
    let find = |name: &str| OF_TLS13.iter().find(|(known, ..)| *known == name.trim());
    if list.is_empty() {
        OF_TLS13.iter().collect()
    } else {
        list.split(':').filter_map(find).collect()
    }
}

/// As in OpenSSL, a name that is not known matches nothing.
fn pick_tls12(list: &str) -> anyhow::Result<Vec<&'static Known>> {
    let (mut picked, mut banned) = (Vec::<&Known>::new(), Vec::new());
    for term in (if list.is_empty() { "DEFAULT" } else { list }).split([':', ',', ' ']) {
        let matches = |(name, groups, _): &&Known| {
            let names = || groups.split(' ').chain(COMMON_GROUPS.split(' ')).chain([*name]);
            let mut parts = term.trim_start_matches(['!', '-', '+']).split('+');
            parts.all(|part| names().any(|name| name == part))
        };
        match term.as_bytes() {
            b"@SECLEVEL=0" | b"@SECLEVEL=1" | b"@SECLEVEL=2" => {}
            b"@STRENGTH" => picked.sort_by_key(|(name, ..)| name.contains("AES128")),
            [b'@', ..] => bail!("tls-ciphers: {term} is not supported; name the ciphers instead"),
            [b'!', ..] => banned.extend(OF_TLS12.iter().filter(matches)),
            [b'-', ..] => picked.retain(|suite| !matches(suite)),
            [b'+', ..] => picked.sort_by_key(matches),
            _ => {
                let new = OF_TLS12.iter().filter(|it| matches(it) && !picked.contains(it));
                picked.extend(new.collect::<Vec<_>>());
            }
        }
    }
    picked.retain(|suite| !banned.contains(suite));
    Ok(picked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cipher_list_adds_moves_removes_and_bans() {
        for (list, expected) in [
            ("aRSA:!MEDIUM:!aNULL:RC4", "AES256 CHACHA20 AES128"),
            ("ECDHE+aRSA+AES128,aRSA", "AES128 AES256 CHACHA20"),
            ("aRSA+AES128:aRSA:@STRENGTH", "AES256 CHACHA20 AES128"),
            ("HIGH:!ECDSA:+AES256", "CHACHA20 AES128 AES256"),
            ("aRSA:-AES:ECDHE-RSA-AES128-GCM-SHA256", "CHACHA20 AES128"),
            ("!AESGCM:aRSA", "CHACHA20"),
            ("RSA:DHE", ""),
        ] {
            let picked = pick_tls12(list).unwrap();
            let ciphers: Vec<_> = picked.iter().filter_map(|it| it.0.split('-').nth(2)).collect();
            assert_eq!(ciphers.join(" "), expected, "{list}");
        }
        assert!(pick_tls12("DEFAULT:@SECLEVEL=3").is_err());
    }
}
