//! Connections to the TLS port.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use rustls::ClientConnection;
use shardkeep_testkit::{Authority, Client, Value, cmd, python_with_redis, wait_until};

use super::start;
use crate::support::replies::spelled;
use crate::support::{Shards, stdout};

on_1_and_4_shards!(pipelines_large_values_and_pushes_arrive_whole);

fn pipelines_large_values_and_pushes_arrive_whole(shards: Shards) {
    let (server, _authority, config) = start(shards, &[]);
    let [mut client, mut other] = [(); 2].map(|()| server.connect(&config).unwrap());
    let counts = client.pipeline((0..5000).map(|_| "INCR n"));
    assert!(counts.into_iter().eq((1..=5000).map(Value::Int)));

    let mut random = fastrand::Rng::with_seed(1);
    for len in [0, 16_383, 16_384, 262_144, 5_000_000] {
        let value: String = (0..len).map(|_| random.alphanumeric()).collect();
        client.ok(cmd!["SET", "k", &value]);
        let replies = other.pipeline(["GET k", "PING", "GET k"]);
        assert!(replies == [Value::bulk(&value), Value::simple("PONG"), Value::bulk(&value)]);
    }

    other.call("SUBSCRIBE c");
    client.call("PUBLISH c m");
    assert_eq!(spelled(other.read()), "message c m");
    client.send("BLPOP list 0");
    server.client().call("RPUSH list x");
    assert_eq!(spelled(client.read()), "list x");

    client.ok("QUIT");
    let end = client.try_read().unwrap_err().to_string();
    assert!(!end.contains("close_notify"), "{end}");
}

#[test]
fn a_client_needs_a_current_certificate_from_a_trusted_authority() {
    let (server, authority, _) = start(Shards(1), &[]);
    let namesake = Authority::new("authority");
    let identities = [
        Some(authority.issue("good")),
        None,
        Some(authority.issue_with("expired", "127.0.0.1", 2001)),
        Some(namesake.issue("foreign")),
    ];
    for (mode, admitted) in [
        ("yes", [true, false, false, false]),
        ("optional", [true, true, false, false]),
        ("no", [true; 4]),
    ] {
        server.client().ok(format!("CONFIG SET tls-auth-clients {mode}"));
        let configs = identities.each_ref().map(|it| authority.client_config(it.as_ref()));
        assert_eq!(configs.map(|config| server.connect(&config).is_ok()), admitted, "{mode}");
    }
    assert!(server.log().contains("Expired"));
}

#[test]
fn garbage_and_stalled_handshakes_are_dropped_and_hold_up_nobody() {
    let (server, _authority, config) = start(Shards(1), &[]);
    let mut hello = Vec::new();
    let name = "127.0.0.1".try_into().unwrap();
    ClientConnection::new(config.clone(), name).unwrap().write_tls(&mut hello).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut openings = vec![Vec::new(), hello[..20].to_vec(), hello.clone(), b"SET k v\r\n".into()];
    for _ in 0..50 {
        let mut damaged = hello.clone();
        damaged[random.usize(..hello.len())] = random.u8(..);
        damaged.extend((0..random.usize(..2000)).map(|_| random.u8(..)));
        openings.push(damaged);
    }
    let open = |bytes: &Vec<u8>| {
        let mut socket = TcpStream::connect(("127.0.0.1", server.tls_port())).unwrap();
        socket.write_all(bytes).unwrap();
        socket
    };
    let sockets: Vec<_> = openings.iter().map(open).collect();
    let mut client = server.connect(&config).unwrap();
    assert_eq!(client.call("EXISTS k"), Value::Int(0));
    client.wait_for_info("connected_clients", "1");
    for mut socket in sockets {
        let end = socket.read_to_end(&mut Vec::new());
        assert!(end.err().is_none_or(|error| error.kind() == ErrorKind::ConnectionReset));
    }
}

#[test]
fn the_output_limit_counts_what_tls_holds() {
    let limit = ["--client-output-buffer-limit", "normal 20mb 0 0"];
    let (server, _authority, config) = start(Shards(1), &limit);
    let (mut admin, mut client) = (server.client(), server.connect(&config).unwrap());
    admin.call("SETRANGE k 30000000 x");
    client.send("GET k");
    admin.wait_for_info("client_output_buffer_limit_disconnections", "1");
}

#[test]
fn a_client_over_maxclients_is_told_so_inside_tls() {
    let (server, _authority, config) = start(Shards(1), &[]);
    let mut admin = server.client();
    admin.ok("CONFIG SET maxclients 1");
    let mut client = Client::connect_tls(server.tls_port(), &config).unwrap();
    assert_eq!(spelled(client.read()), "ERR max number of clients reached");
    wait_until("it is closed", || admin.info_number("connected_clients") == 1);
}

#[test]
fn redis_py_logs_in_over_tls() {
    let (server, authority, _) = start(Shards(4), &["--user", "u", "on", ">pw", "+@all", "~*"]);
    let own = authority.issue("python");
    let program = "import redis, sys
_, port, ca, cert, key = sys.argv
r = redis.Redis('127.0.0.1', int(port), username='u', password='pw', ssl=True,
                ssl_ca_certs=ca, ssl_certfile=cert, ssl_keyfile=key)
r.set('k', 'v' * 100000)
print(len(r.get('k')), r.acl_whoami(), r.acl_getuser('u')['keys'])";
    let mut python = python_with_redis();
    python.args(["-c", program, &server.tls_port().to_string(), &authority.certificate]);
    assert_eq!(stdout(python.args([own.certificate, own.key])), "100000 u ['~*']\n");
}

#[test]
fn a_session_goes_on_when_its_connection_moves_to_another_core() {
    let (server, _authority, config) = start(Shards(3), crate::moving::MOVABLE);
    let clients = (0..4).map(|_| server.connect(&config).unwrap()).collect();
    crate::moving::while_moving(&server, clients, |client, round| {
        let text = round.to_string().repeat(round as usize % 7 * 9000);
        assert!(client.call(cmd!["ECHO", &text]) == Value::bulk(&text));
    });
}
