//! Where a replica calls from, whether it evicts, and what it does with a command that fails.

use std::fs;
use std::net::TcpListener;

use shardkeep_testkit::{Server, Value, cmd, dataset, wait_until};

use super::SHARDS;
use crate::support::data::{noise, write};
use crate::support::replicas::{assert_copy, catch_up, follow, syncs};
use crate::support::{SHARDKEEP, Shards, WITH_AOF};

#[test]
fn the_link_and_migrate_call_from_bind_source_addr() {
    let (primary, server) =
        (Shards(2).start(&[]), SHARDS.start(&["--bind-source-addr", "127.0.0.7"]));
    let (target, mut client) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.client());
    client.ok("SET key value");
    client.send(cmd![
        "MIGRATE",
        "127.0.0.1",
        target.local_addr().unwrap().port(),
        "key",
        0,
        60_000
    ]);
    assert_eq!(target.accept().unwrap().1.ip().to_string(), "127.0.0.7");
    assert_eq!(client.read().error_code(), Some("IOERR"));

    follow(&server, &primary);
    assert!(primary.client().info_field("slave0").starts_with("ip=127.0.0.7,"));
    // As in Redis, a source that cannot be used does not keep the link down.
    client.ok("CONFIG SET bind-source-addr ::1");
    client.call("CLIENT KILL TYPE master");
    wait_until("the link is back", || {
        primary.client().call("INFO replication").text().contains("ip=127.0.0.1,")
    });
    assert!(server.log().contains("without bind-source-addr ::1"));
}

#[test]
fn a_replica_evicts_only_if_told_to_and_then_stays_in_step() {
    let (primary, mut replica) = (Shards(2).start(&[]), SHARDS.start(WITH_AOF));
    let (mut writer, mut client, value) = (primary.client(), replica.client(), noise(10_000, 1));
    let mut fill = |label: &str| {
        write(&mut writer, (0..500).map(|n| cmd!["SET", format!("{label}{n}"), &value]));
    };
    let limit = client.info_number("used_memory_startup") + (1 << 20);
    client.ok(cmd!["CONFIG", "SET", "maxmemory", limit, "maxmemory-policy", "allkeys-lru"]);
    fill("a");
    follow(&replica, &primary);
    assert_copy(&replica, &primary);
    assert_eq!(client.info_number("evicted_keys"), 0);

    client.ok("CONFIG SET replica-ignore-maxmemory no");
    let is_within_limit =
        |replica: &Server| (1..110).contains(&replica.client().call("DBSIZE").int());
    wait_until("the excess is evicted", || is_within_limit(&replica));
    fill("b");
    // Most of these fail on the replica.
    write(&mut writer, (0..500).map(|n| cmd!["RENAME", format!("a{n}"), format!("c{n}")]));
    catch_up(&replica, &primary);
    wait_until("the stream's excess is evicted", || is_within_limit(&replica));
    assert!(client.info_number("unexpected_error_replies") > 0);
    assert_eq!((syncs(&primary), writer.call("DBSIZE")), ([1, 0], Value::Int(1000)));

    let other = Shards(2).start(&[]);
    write(&mut other.client(), (0..500).map(|n| cmd!["SET", n, &value]));
    follow(&replica, &other);
    wait_until("a full sync's excess is evicted", || is_within_limit(&replica));

    // The evictions are in its log.
    client.ok("CONFIG SET replica-ignore-maxmemory yes");
    client.ok("REPLICAOF NO ONE");
    client.ok("CONFIG SET maxmemory 0");
    client.ok("SET last 1");
    let before = dataset(&mut client);
    SHARDS.restart(&mut replica, WITH_AOF);
    dataset(&mut replica.client()).assert_same(&before);
}

const EVICTING: &[&str] =
    &["--replica-ignore-maxmemory", "no", "--maxmemory-policy", "allkeys-lru"];

#[test]
fn a_replica_that_has_evicted_gives_the_others_a_full_sync_once_it_is_promoted() {
    let [primary, exact] = [(); 2].map(|()| Shards(2).start(&[]));
    let evicting = SHARDS.start(EVICTING);
    let mut client = evicting.client();
    let limit = client.info_number("used_memory_startup") + (1 << 20);
    client.ok(cmd!["CONFIG", "SET", "maxmemory", limit]);
    [&exact, &evicting].into_iter().for_each(|replica| follow(replica, &primary));
    write(&mut primary.client(), (0..500).map(|n| cmd!["SET", n, noise(10_000, 1)]));
    [&exact, &evicting].into_iter().for_each(|replica| catch_up(replica, &primary));
    wait_until("it has evicted", || client.info_number("evicted_keys") > 0);
    client.ok("CONFIG SET maxmemory 0");
    client.ok("REPLICAOF NO ONE");
    client.ok("SET promoted yes");
    follow(&exact, &evicting);
    assert_copy(&exact, &evicting);
    assert_eq!(syncs(&evicting), [1, 0]);
}

#[test]
fn a_replica_that_may_evict_excuses_no_failure_before_it_has() {
    let args = [EVICTING, &["--maxmemory", "1gb", "--replica-read-only", "no"]].concat();
    let (primary, replica) = (Shards(2).start(&[]), SHARDS.start(&args));
    follow(&replica, &primary);
    replica.client().ok("SET key text");
    primary.client().call("RPUSH key element");
    wait_until("it syncs again", || syncs(&primary)[0] == 2);
    assert_copy(&replica, &primary);
}

#[test]
fn a_failed_command_of_the_primary_stops_a_replica_that_is_told_to() {
    for behavior in ["ignore", "panic", "panic-on-replicas"] {
        let args = ["--replica-read-only", "no", "--propagation-error-behavior", behavior];
        let (primary, mut replica) = (Shards(2).start(&[]), SHARDS.start(&args));
        follow(&replica, &primary);
        replica.client().ok("SET key text");
        primary.client().call("RPUSH key element");
        if behavior == "ignore" {
            wait_until("it syncs again", || syncs(&primary)[0] == 2);
            assert_copy(&replica, &primary);
        } else {
            assert_eq!(replica.wait().code(), Some(1));
            assert!(replica.log().contains("RPUSH: WRONGTYPE"));
        }
    }
}

#[test]
fn only_panic_refuses_an_aof_with_a_command_that_fails() {
    let mut server = Server::stopped(SHARDKEEP);
    let aof =
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n*3\r\n$5\r\nRPUSH\r\n$1\r\nk\r\n$1\r\nv\r\n";
    fs::write(server.dir().join("appendonly.aof"), aof).unwrap();
    let args = |behavior| [WITH_AOF, &["--propagation-error-behavior", behavior]].concat();
    let output = SHARDS.fail_to_start(&mut server, &args("panic")).output;
    assert!(output.contains("WRONGTYPE") && output.contains("would load the rest"), "{output}");
    assert!(!output.contains("--fix"), "{output}");
    SHARDS.restart(&mut server, &args("panic-on-replicas"));
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}
