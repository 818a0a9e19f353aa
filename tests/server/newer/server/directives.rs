//! The directives of Redis 8 and Valkey 9.

use std::fs;

use shardkeep_testkit::{Peer, Server};

use super::assert_answered_as_by;
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, Shards};

#[test]
fn the_files_that_redis_ships_start_the_server() {
    for peer in [Peer::Redis86, Peer::Redis88] {
        let program = fs::canonicalize(peer.path()).unwrap();
        let shipped = fs::read_to_string(program.with_file_name("../etc/redis.conf")).unwrap();
        // The package has put its own paths there.
        let is_path = |line: &&str| line.starts_with("dir ") || line.starts_with("pidfile ");
        let lines: Vec<_> = shipped.lines().filter(|line| !is_path(line)).collect();
        let mut server = Server::stopped(SHARDKEEP);
        let path = server.dir().join("redis.conf");
        fs::write(&path, lines.join("\n")).unwrap();
        Shards(1).restart(&mut server, &[path.to_str().unwrap()]);
        assert_eq!(server.client().config("slowlog-max-len"), "128");
    }
}

#[test]
fn every_directive_of_the_newer_servers_is_known() {
    let server = Shards(1).start(&[]);
    for peer in [Peer::Redis86, Peer::Redis88, Peer::Valkey9] {
        let theirs = Server::start(peer.path(), &[]).client().call("CONFIG GET *").into_pairs();
        let names: Vec<_> = theirs.into_iter().map(|(name, _)| name.text()).collect();
        let found = server.client().pipeline(names.iter().map(|name| format!("CONFIG GET {name}")));
        for (name, reply) in names.iter().zip(found) {
            assert!(!reply.into_items().is_empty(), "{name}");
        }
    }
}

#[test]
fn policies_and_event_classes_are_checked_as_by_redis() {
    let server = Shards(1).start(&[]);
    let script = "CONFIG SET maxmemory-policy x; CONFIG SET maxmemory-policy allkeys-lrm; \
        CONFIG GET maxmemory-policy; CONFIG SET notify-keyspace-events q; \
        CONFIG SET notify-keyspace-events KEgnmoc; CONFIG GET notify-keyspace-events";
    assert_answered_as_by(Peer::Redis86, &server, script);
    let mut client = server.client();
    client.ok("CONFIG SET notify-keyspace-events Kga");
    let refusal = spelled(client.call("CONFIG SET notify-keyspace-events KhS"));
    assert!(refusal.contains("single hash fields"), "{refusal}");
    assert_eq!(client.config("notify-keyspace-events"), "gaK");
}
