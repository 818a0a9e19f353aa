//! The tls-* directives, at the start and through CONFIG SET.

use std::fs;

use rustls::HandshakeKind;
use shardkeep_testkit::{Authority, Client, Server, Value, cmd, wait_until};

use super::start;
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, Shards};

#[test]
fn a_new_certificate_serves_new_connections_and_a_bad_one_changes_nothing() {
    let (server, authority, config) = start(Shards(4), &[]);
    let (mut admin, successor) = (server.connect(&config).unwrap(), Authority::new("successor"));
    let (new, path) = (successor.issue("server"), admin.config("tls-cert-file"));
    let successors_config = successor.client_config(Some(&authority.issue("client")));
    for (name, value, cause) in [
        ("tls-cert-file", new.certificate.as_str(), "not the key of the first certificate"),
        ("tls-cert-file", &new.key, "no certificate in PEM form"),
        ("tls-key-file", &new.certificate, "no private key"),
        ("tls-cert-file", "missing", "No such file"),
        ("tls-cert-file", ".", "not a regular file"),
        ("tls-cert-file", "", "set both"),
        ("tls-ca-cert-file", "", "set tls-ca-cert-file or"),
        ("tls-ca-cert-dir", "missing", "No such file"),
        ("tls-protocols", "TLSv1.1", "must have TLSv1.2"),
        ("tls-protocols", "SSLv3", "must be one of"),
        ("tls-ciphers", "RC4", "must allow one of"),
        ("tls-ciphersuites", "TLS_AES_128_CCM_SHA256", "must allow one of"),
    ] {
        let before = admin.call("CONFIG GET *");
        let error = spelled(admin.call(cmd!["CONFIG", "SET", "timeout", 999, name, value]));
        assert!(error.starts_with("ERR CONFIG SET failed") && error.contains(cause), "{error}");
        assert_eq!(admin.call("CONFIG GET *"), before);
        server.connect(&config).unwrap();
    }

    let error = admin.call(cmd!["CONFIG", "SET", "tls-ca-cert-file", "", "tls-ca-cert-dir", "."]);
    assert!(spelled(error).contains("openssl rehash"));
    admin.ok("CONFIG SET tls-ca-cert-dir .");

    fs::copy(&new.certificate, &path).unwrap();
    fs::copy(&new.key, admin.config("tls-key-file")).unwrap();
    assert!(server.connect(&successors_config).is_err());
    admin.ok(cmd!["CONFIG", "SET", "tls-cert-file", &path]);
    server.connect(&successors_config).unwrap();
    assert!(server.connect(&config).is_err());
    assert_eq!(admin.call("PING"), Value::simple("PONG"));
}

#[test]
fn versions_and_ciphers_follow_their_directives() {
    let (server, _authority, config) = start(Shards(1), &[]);
    for (change, suite) in [
        ("tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256", "TLS13_AES_128"),
        ("tls-prefer-server-ciphers yes", "TLS13_CHACHA20"),
        ("tls-protocols tlsv1.2", "TLS_ECDHE_ECDSA_WITH_AES_256"),
        ("tls-ciphers DEFAULT:!AES256:!CHACHA20", "TLS_ECDHE_ECDSA_WITH_AES_128"),
    ] {
        server.client().ok(format!("CONFIG SET {change}"));
        let chosen = server.connect(&config).unwrap().tls().negotiated_cipher_suite().unwrap();
        assert!(format!("{chosen:?}").starts_with(suite), "{change}: {chosen:?}");
    }
}

#[test]
fn sessions_resume_only_while_they_are_cached() {
    let (server, _authority, config) = start(Shards(4), &[]);
    for (change, resumes) in [
        ("tls-protocols TLSv1.3", true),
        ("tls-session-caching no", false),
        ("tls-protocols TLSv1.2", false),
        ("tls-session-caching yes", true),
        ("tls-session-cache-timeout 0", false),
    ] {
        server.client().ok(format!("CONFIG SET {change}"));
        let kinds = [(); 2].map(|()| server.connect(&config).unwrap().tls().handshake_kind());
        let resumed = kinds.map(|kind| kind == Some(HandshakeKind::Resumed));
        assert_eq!(resumed, [false, resumes], "{change}");
    }
}

#[test]
fn a_server_with_only_a_tls_port_starts_once_it_has_what_it_needs() {
    let (authority, mut server) = (Authority::new("authority"), Server::stopped(SHARDKEEP));
    let (own, port) = (authority.issue("server"), server.port().to_string());
    let mut args = vec!["--port", "0", "--tls-port", &port];
    for (cause, fix) in [
        ("tls-port needs tls-cert-file", ["--tls-cert-file", &own.certificate]),
        ("set both tls-cert-file and tls-key-file", ["--tls-key-file", &own.key]),
        ("or set tls-auth-clients no", ["--tls-auth-clients", "no"]),
    ] {
        assert!(Shards(1).fail_to_start(&mut server, &args).output.contains(cause));
        args.extend(fix);
    }
    server.spawn_with(&args);
    wait_until("it is ready", || server.log().contains("Ready to accept"));
    Client::connect_tls(server.port(), &authority.client_config(None)).unwrap().ok("SET k v");
    assert!(server.client().try_call("PING").is_err());
}
