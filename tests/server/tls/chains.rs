//! Chains and key files that OpenSSL takes, and the rules of the web do not.

use std::fs;

use shardkeep_testkit::{Identity, Peer, cmd};

use super::Secured;
use super::workshop::{Workshop, cli_gets_in};
use crate::support::SHARDKEEP;
use crate::support::replicas::{PROMPT_PEER, assert_copy};
use crate::support::replies::spelled;

const CA: &str = "basicConstraints = critical,CA:TRUE";
const LEAF: &str = "basicConstraints = CA:FALSE";

fn ours_and_redis(trusted: &str, own: &Identity, args: &[&str]) -> [Secured; 2] {
    [
        Secured::start(SHARDKEEP, trusted, own, &[args, &["--shards", "4"]].concat()),
        Secured::start(Peer::Redis7.path(), trusted, own, args),
    ]
}

/// Writes the certificates of `names` into one file, and returns its path.
fn bundle(workshop: &Workshop, names: &[&str]) -> String {
    let read = |name| fs::read_to_string(workshop.identity(name).certificate).unwrap();
    let path = workshop.path(&names.join("+"));
    fs::write(&path, names.iter().copied().map(read).collect::<String>()).unwrap();
    path
}

#[test]
fn the_servers_chain_is_completed_from_the_trusted_certificates() {
    let workshop = Workshop::new();
    workshop.issue("upper", "ca", CA);
    workshop.issue("lower", "upper", CA);
    let (own, client) =
        (workshop.issue("own", "lower", LEAF), workshop.issue("client", "ca", LEAF));
    let (root, all) = (workshop.path("ca.crt"), bundle(&workshop, &["ca", "upper", "lower"]));
    let servers = ours_and_redis(&all, &own, &["--tls-replication", "yes"]);
    for server in &servers {
        assert!(cli_gets_in(server, &root, &client));
        server.client().ok("CONFIG SET tls-auth-clients no");
        assert!(cli_gets_in(server, &root, &client));
    }

    // It shows the same chain to a primary that knows only the root.
    let primary = Secured::start(Peer::Redis7.path(), &root, &client, PROMPT_PEER);
    primary.client().ok("SET key value");
    servers[0].client().ok(cmd!["REPLICAOF", "127.0.0.1", primary.tls_port()]);
    assert_copy(&servers[0], &primary);
}

#[test]
fn unusual_client_certificates_are_judged_as_by_redis() {
    let (workshop, namesake) = (Workshop::new(), Workshop::new());
    let root = workshop.path("ca.crt");
    let servers = ours_and_redis(&root, &workshop.issue("own", "ca", LEAF), &[]);
    let below = |name: &str, issuers: &str, own: &str| {
        let issuer = format!("{name}-issuer");
        workshop.issue(&issuer, "ca", issuers);
        let key = workshop.issue(name, &issuer, own).key;
        Identity { certificate: bundle(&workshop, &[name, &issuer]), key }
    };
    workshop.issue("short", "ca", &format!("{CA},pathlen:0"));
    workshop.issue("beyond", "short", CA);
    let key = workshop.issue("deep", "beyond", CA).key;
    let deep = Identity { certificate: bundle(&workshop, &["deep", "beyond", "short"]), key };
    let policy = "certificatePolicies = critical,1.2.3.4";
    let constrained = format!("{CA}\nnameConstraints = critical,permitted;DNS:a.example");
    let identities = [
        (workshop.issue("authority", "ca", CA), true),
        (workshop.issue("policy", "ca", policy), true),
        (workshop.issue("kind", "ca", "nsCertType = critical,client"), true),
        (below("sub-authority", CA, CA), true),
        (below("version-1", CA, ""), true),
        (below("under-policy", &format!("{CA}\n{policy}"), LEAF), true),
        (namesake.issue("authority", "ca", CA), false),
        (workshop.issue("unknown", "ca", "1.2.3.4 = critical,ASN1:NULL"), false),
        (workshop.issue("serving", "ca", &format!("{CA}\nextendedKeyUsage = serverAuth")), false),
        (workshop.issue("signer", "ca", &format!("{CA}\nkeyUsage = keyCertSign")), false),
        (below("under-leaf", LEAF, CA), false),
        (below("under-version-1", "", CA), false),
        (below("under-signer", &format!("{CA}\nkeyUsage = digitalSignature"), CA), false),
        (below("under-serving", &format!("{CA}\nextendedKeyUsage = serverAuth"), CA), false),
        (below("outside", &constrained, &format!("{CA}\nsubjectAltName = DNS:b.example")), false),
        (deep, false),
    ];
    for (server, version) in servers.iter().flat_map(|it| [(it, "TLSv1.2"), (it, "TLSv1.3")]) {
        server.client().ok(format!("CONFIG SET tls-protocols {version}"));
        for (identity, admitted) in &identities {
            let name = &identity.certificate;
            assert_eq!(cli_gets_in(server, &root, identity), *admitted, "{name} on {version}");
        }
    }
}

#[test]
fn encrypted_keys_and_files_with_a_byte_order_mark_are_read() {
    let workshop = Workshop::new();
    let (root, own) = (workshop.path("ca.crt"), workshop.issue("own", "ca", LEAF));
    let (locked, marked) = (workshop.path("locked.key"), workshop.path("marked.crt"));
    let lock =
        |how| workshop.openssl(&format!("{how} -in own.key -passout pass:open -out locked.key"));
    lock("pkey -aes256");
    fs::write(&marked, format!("\u{feff}{}", fs::read_to_string(&own.certificate).unwrap()))
        .unwrap();
    let identity = Identity { certificate: marked, key: locked.clone() };
    let servers = ours_and_redis(&root, &identity, &["--tls-key-file-pass", "open"]);
    assert!(servers.iter().all(|server| cli_gets_in(server, &root, &own)));

    let (server, mut admin) = (&servers[0], servers[0].client());
    for how in [
        "pkey -des3",
        "pkcs8 -topk8 -v2 aes128 -v2prf hmacWithSHA1",
        "rsa -traditional -aes128",
        "rsa -traditional -aes192",
        "rsa -traditional -aes256",
        "rsa -traditional -des3",
    ] {
        lock(how);
        assert!(spelled(admin.call("CONFIG SET tls-key-file-pass shut")).contains("is wrong"));
        admin.ok("CONFIG SET tls-key-file-pass open");
        assert!(cli_gets_in(server, &root, &own), "{how}");
    }
    let files = ["tls-client-cert-file", &own.certificate, "tls-client-key-file", &locked];
    let call = || cmd!["CONFIG", "SET", "tls-replication", "yes"].args(files);
    assert!(spelled(admin.call(call())).contains("the key is encrypted"));
    admin.ok(call().args(["tls-client-key-file-pass", "open"]));
    for how in ["rsa -traditional -camellia128", "pkcs8 -topk8 -scrypt"] {
        lock(how);
        assert!(spelled(admin.call("CONFIG SET tls-key-file-pass open")).contains("convert it"));
    }
}
