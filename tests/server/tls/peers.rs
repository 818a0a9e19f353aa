//! TLS with Redis and its tools, and with the certificates that OpenSSL makes.

use std::process::Command;

use shardkeep_testkit::{Authority, Identity, Peer, Server, Value, cmd, redis_cli, wait_until};
use tempfile::TempDir;

use super::Secured;
use crate::support::replicas::{PROMPT_PEER, assert_copy};
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, stdout};

const CALLING: &[&str] = &["--tls-replication", "yes"];

/// A folder in which `openssl` runs.
struct Workshop(TempDir);

impl Workshop {
    fn new() -> Self {
        let workshop = Self(TempDir::new().unwrap());
        workshop.self_sign("ca");
        workshop
    }

    fn openssl(&self, line: &str) {
        stdout(Command::new("openssl").args(line.split_whitespace()).current_dir(self.0.path()));
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn identity(&self, name: &str) -> Identity {
        let [certificate, key] = ["crt", "key"].map(|kind| self.path(&format!("{name}.{kind}")));
        Identity { certificate, key }
    }

    fn self_sign(&self, name: &str) -> Identity {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={name} {files}"));
        self.identity(name)
    }

    /// Without extensions, OpenSSL 3.0 makes a certificate of version 1.
    fn issue(&self, name: &str, issuer: &str, extensions: &str) -> Identity {
        std::fs::write(self.path("extensions"), extensions).unwrap();
        let options = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!(
            "req -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out csr"
        ));
        let signer = format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial");
        self.openssl(&format!("x509 -req -in csr {signer} {options} -out {name}.crt"));
        self.identity(name)
    }
}

fn cli_gets_in(server: &Secured, trusted: &str, own: &Identity) -> bool {
    let mut cli = Command::new(redis_cli());
    cli.args([
        "-h",
        "127.0.0.1",
        "-p",
        &server.tls_port().to_string(),
        "--tls",
        "--cacert",
        trusted,
    ]);
    let output = cli.args(["--cert", &own.certificate, "--key", &own.key, "PING"]).output();
    output.unwrap().stdout == b"PONG\n"
}

fn point(replica: &Server, primary: &Secured) {
    replica.client().ok(cmd!["REPLICAOF", "127.0.0.1", primary.tls_port()]);
}

#[test]
fn redis_cli_gets_in_with_the_certificates_that_redis_accepts() {
    let (workshop, namesake) = (Workshop::new(), Workshop::new());
    let (trusted, plain) = (workshop.path("ca.crt"), workshop.issue("plain", "ca", ""));
    let servers = [SHARDKEEP.into(), Peer::Redis7.path()]
        .map(|program| Secured::start(program, &trusted, &plain, &[]));
    let identities = [
        (workshop.identity("plain"), true),
        (workshop.identity("ca"), true),
        (workshop.issue("client", "ca", "nsCertType = client"), true),
        (workshop.issue("server", "ca", "nsCertType = server"), false),
        (workshop.issue("grandchild", "plain", ""), false),
        (namesake.issue("plain", "ca", ""), false),
        (namesake.identity("ca"), false),
    ];
    for (server, version) in servers.iter().flat_map(|it| [(it, "TLSv1.2"), (it, "TLSv1.3")]) {
        server.client().ok(format!("CONFIG SET tls-protocols {version}"));
        for (identity, admitted) in &identities {
            let name = &identity.certificate;
            assert_eq!(cli_gets_in(server, &trusted, identity), *admitted, "{name} on {version}");
        }
    }

    let (server, mut admin) = (&servers[0], servers[0].client());
    namesake.openssl("rehash .");
    admin.ok(cmd!["CONFIG", "SET", "tls-ca-cert-file", "", "tls-ca-cert-dir", namesake.path("")]);
    assert!(cli_gets_in(server, &trusted, &namesake.identity("plain")));
    assert!(!cli_gets_in(server, &trusted, &plain));

    // A certificate that is no CA's vouches for nobody, even from the trusted file.
    admin.ok(cmd!["CONFIG", "SET", "tls-ca-cert-file", &plain.certificate]);
    assert!(!cli_gets_in(server, &trusted, &workshop.identity("grandchild")));

    workshop.openssl("pkey -in plain.key -aes128 -passout pass:secret -out locked.key");
    let error = admin.call(cmd!["CONFIG", "SET", "tls-key-file", workshop.path("locked.key")]);
    assert!(spelled(error).contains("decrypt it with `openssl pkey`"));
}

#[test]
fn replication_runs_over_tls_from_redis_and_to_it() {
    let workshop = Workshop::new();
    let (trusted, plain) = (workshop.path("ca.crt"), workshop.issue("plain", "ca", ""));
    let [serving, calling] = ["server", "client"]
        .map(|kind| workshop.issue(kind, "ca", &format!("nsCertType = {kind}")));
    let redis =
        || Secured::start(Peer::Redis7.path(), &trusted, &plain, &[PROMPT_PEER, CALLING].concat());
    let own =
        ["--tls-client-cert-file", &calling.certificate, "--tls-client-key-file", &calling.key];
    let ours = Secured::start(SHARDKEEP, &trusted, &serving, &[CALLING, &own].concat());
    let (primary, mut random) = (redis(), fastrand::Rng::with_seed(1));
    let mut write = |server: &Server, prefix: &str| {
        let mut value = || (0..20_000).map(|_| random.alphanumeric()).collect::<String>();
        server.client().pipeline((0..100).map(|n| cmd!["SET", format!("{prefix}{n}"), value()]));
    };
    write(&primary, "before");
    point(&ours, &primary);
    assert_copy(&ours, &primary);
    write(&primary, "after");
    assert_copy(&ours, &primary);
    let announced = format!("port={},", ours.tls_port());
    assert!(primary.client().info_field("slave0").contains(&announced));

    let replica = primary;
    ours.client().ok("REPLICAOF NO ONE");
    write(&ours, "promoted");
    point(&replica, &ours);
    assert_copy(&replica, &ours);
    write(&ours, "later");
    assert_copy(&replica, &ours);
}

#[test]
fn another_server_is_judged_by_its_chain_and_not_by_its_name() {
    let (authority, stranger) = (Authority::new("authority"), Authority::new("stranger"));
    let start = |own: &Identity| Secured::start(SHARDKEEP, &authority.certificate, own, CALLING);
    let server = start(&authority.issue("server"));
    let misnamed = start(&authority.issue_with("misnamed", "elsewhere.invalid", 4000));
    let foreign = start(&stranger.issue("foreign"));
    let mut client = server.client();
    let migrate = |to: &Secured| cmd!["MIGRATE", "127.0.0.1", to.tls_port(), "k", 0, 60_000];

    client.call("SETRANGE k 1000000 x");
    assert!(spelled(client.call(migrate(&foreign))).contains("UnknownIssuer"));
    client.ok(migrate(&misnamed));
    assert_eq!(misnamed.client().call("STRLEN k"), Value::Int(1_000_001));

    point(&server, &foreign);
    wait_until("the cause is logged", || server.log().contains("the TLS handshake failed"));
    point(&server, &misnamed);
    assert_copy(&server, &misnamed);
}
