//! TLS with Redis and its tools, and with the certificates that OpenSSL makes.

use shardkeep_testkit::{Authority, Identity, Peer, Server, Value, cmd, wait_until};

use super::Secured;
use super::workshop::{Workshop, cli_gets_in};
use crate::support::SHARDKEEP;
use crate::support::replicas::{PROMPT_PEER, assert_copy};
use crate::support::replies::spelled;

const CALLING: &[&str] = &["--tls-replication", "yes"];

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
