//! `port`, `bind` and `tls-port` through CONFIG SET.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use shardkeep_testkit::{Authority, Client, Peer, Server, Value, cmd, wait_until};

use super::{SHARDS, spare_port};
use crate::support::replicas::{PROMPT_PEER, assert_copy, follow, syncs};
use crate::support::replies::spelled;

/// The first bytes of the answer.
fn ask(host: &str, port: u16, request: &str) -> io::Result<[u8; 5]> {
    let (mut stream, mut start) = (TcpStream::connect((host, port))?, [0; 5]);
    stream.write_all(request.as_bytes())?;
    stream.read_exact(&mut start).map(|()| start)
}

fn serves(host: &str, port: u16) -> bool {
    ask(host, port, "PING\r\n").is_ok_and(|start| start == *b"+PONG")
}

fn serves_metrics(host: &str, port: u16) -> bool {
    ask(host, port, "GET /livez HTTP/1.0\r\n\r\n").is_ok_and(|start| start == *b"HTTP/")
}

#[test]
fn the_port_moves_as_in_redis() {
    for server in [SHARDS.start(&[]), Server::start(Peer::Redis8.path(), &[])] {
        let ((holder, port), mut client) = (spare_port(), server.client());
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let taken = taken.local_addr().unwrap().port();
        let error = spelled(client.call(cmd!["CONFIG", "SET", "timeout", 77, "port", taken]));
        assert!(error.contains("argument 'port') - Unable to listen on this port"), "{error}");
        assert_eq!(client.config("timeout"), "0");
        assert_eq!(client.config("port"), server.port().to_string());
        assert!(serves("127.0.0.1", server.port()));

        client.ok(cmd!["CONFIG", "SET", "port", &port]);
        assert!(serves("127.0.0.1", holder.port()) && !serves("127.0.0.1", server.port()));
        assert_eq!(client.info_field("tcp_port"), port);
        client.ok("CONFIG SET port 0");
        assert!(!serves("127.0.0.1", holder.port()));
        client.ok(cmd!["CONFIG", "SET", "port", server.port()]);
        assert!(serves("127.0.0.1", server.port()));
    }
}

#[test]
fn the_port_moves_back_if_the_log_of_the_same_command_cannot_start() {
    let (server, (holder, port)) = (SHARDS.start(&[]), spare_port());
    fs::write(server.dir().join("appendonlydir"), "in the way").unwrap();
    let mut client = server.client();
    let error = spelled(client.call(cmd!["CONFIG", "SET", "port", port, "appendonly", "yes"]));
    assert!(error.contains("argument 'appendonly'"), "{error}");
    assert_eq!(client.config("port"), server.port().to_string());
    assert!(serves("127.0.0.1", server.port()) && !serves("127.0.0.1", holder.port()));
}

#[test]
fn bind_moves_all_ports_or_none() {
    let ((metrics, metrics_port), dir) = (spare_port(), tempfile::tempdir().unwrap());
    let file = dir.path().join("server.conf");
    fs::write(&file, "").unwrap();
    let server = SHARDS.start(&[file.to_str().unwrap(), "--metrics-port", &metrics_port]);
    let mut client = server.client();
    let reached = || {
        ["127.0.0.1", "127.0.0.2"].map(|host| {
            let is_served = serves(host, server.port());
            assert_eq!(serves_metrics(host, metrics.port()), is_served, "{host}");
            is_served
        })
    };
    for (bind, expected) in [
        ("127.0.0.2", [false, true]),
        ("127.0.0.1 127.0.0.2", [true, true]),
        ("*", [true, true]),
        ("127.0.0.1", [true, false]),
    ] {
        client.ok(cmd!["CONFIG", "SET", "bind", bind]);
        assert_eq!(reached(), expected, "{bind}");
    }

    // The old listeners have had to make way by the time that this fails.
    let _taken = TcpListener::bind(("127.0.0.3", metrics.port())).unwrap();
    let error = spelled(client.call("CONFIG SET bind *"));
    assert!(error.contains("argument 'bind') - Failed to bind to specified addresses"), "{error}");
    assert_eq!((reached(), client.config("bind")), ([true, false], "127.0.0.1".to_owned()));

    let (_holder, port) = spare_port();
    client.ok(cmd!["CONFIG", "SET", "bind", "127.0.0.2", "port", &port]);
    client.ok("CONFIG REWRITE");
    let text = fs::read_to_string(file).unwrap();
    assert!(
        text.contains("bind 127.0.0.2\n") && text.contains(&format!("port {port}\n")),
        "{text}"
    );
}

#[test]
fn the_tls_port_opens_swaps_and_closes() {
    let (server, (holder, port)) = (SHARDS.start(&[]), spare_port());
    let (authority, mut client) = (Authority::new("authority"), server.client());
    let (own, config) = (authority.issue("server"), authority.client_config(None));
    let serves_tls = |port| {
        let reply = Client::connect_tls(port, &config).and_then(|mut it| it.try_call("PING"));
        reply.is_ok_and(|reply| reply == Value::simple("PONG"))
    };
    let error = spelled(client.call(cmd!["CONFIG", "SET", "tls-port", &port]));
    assert!(error.contains("tls-port needs tls-cert-file"), "{error}");
    assert!(Client::connect(holder.port()).is_err());

    let files = ["tls-cert-file", &own.certificate, "tls-key-file", &own.key];
    client.ok(cmd!["CONFIG", "SET", "tls-port", &port, "tls-auth-clients", "no"].args(files));
    assert!(serves_tls(holder.port()));
    let error = spelled(client.call(cmd!["CONFIG", "SET", "tls-port", server.port()]));
    assert!(error.contains("Address already in use"), "{error}");
    assert!(serves_tls(holder.port()) && serves("127.0.0.1", server.port()));

    client.ok(cmd!["CONFIG", "SET", "tls-port", server.port(), "port", &port]);
    assert!(serves_tls(server.port()) && serves("127.0.0.1", holder.port()));
    let mut secured = Client::connect_tls(server.port(), &config).unwrap();
    secured.ok("CONFIG SET tls-port 0");
    assert!(Client::connect(server.port()).is_err());
    assert_eq!(secured.call("PING"), Value::simple("PONG"));
}

#[test]
fn the_primary_hears_of_a_new_port_without_a_full_sync() {
    let (primary, replica) = (Server::start(Peer::Redis8.path(), PROMPT_PEER), SHARDS.start(&[]));
    follow(&replica, &primary);
    let ((_holder, port), mut client) = (spare_port(), replica.client());
    primary.client().ok("SET key value");
    assert_copy(&replica, &primary);
    client.ok(cmd!["CONFIG", "SET", "port", &port]);
    wait_until("the primary lists the new port", || {
        primary.client().call("INFO replication").text().contains(&format!("port={port},"))
    });
    assert_eq!(syncs(&primary), [1, 1]);
}
