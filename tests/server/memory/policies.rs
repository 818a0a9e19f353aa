//! `maxmemory` and its policies, and the sweep of expired keys.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use shardkeep_testkit::{Client, Command, Value, cmd, wait_until};

use crate::support::data::write;
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    without_eviction_only_growth_is_refused,
    every_policy_keeps_to_the_limit_and_to_its_candidates,
    ranking_policies_spare_the_keys_that_they_favour,
    data_saved_at_the_limit_loads_under_the_same_limit,
    evictions_are_logged,
    the_sweep_reaches_every_database_and_is_logged,
);

const VALUE_BYTES: i64 = 4000;
/// About 1,000 keys.
const ROOM_BYTES: i64 = 4 << 20;

fn set(label: &str, number: i64) -> Command {
    cmd!["SETRANGE", format!("{label}:{number}"), VALUE_BYTES - 1, "x"]
}

/// `ttl` gives each key's seconds to live.
fn fill(client: &mut Client, label: &str, numbers: Range<i64>, ttl: impl Fn(i64) -> Option<i64>) {
    for group in numbers.collect::<Vec<_>>().chunks(20) {
        let expire = |n| ttl(n).map(|seconds| cmd!["EXPIRE", format!("{label}:{n}"), seconds]);
        write(client, group.iter().flat_map(|n| [Some(set(label, *n)), expire(*n)]).flatten());
    }
}

fn count(client: &mut Client, label: &str) -> usize {
    client.call(format!("KEYS {label}:*")).into_items().len()
}

/// Empties the server, and returns its new limit.
fn limit(client: &mut Client, policy: &str) -> i64 {
    client.ok("FLUSHALL");
    client.wait_for_info("lazyfree_pending_objects", "0");
    let bytes = client.info_number("used_memory") + ROOM_BYTES;
    client.ok(cmd!["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", bytes]);
    bytes
}

fn fill_until_refused(client: &mut Client) {
    assert!((0..5000).any(|n| client.call(set("k", n)).error_code() == Some("OOM")));
}

fn without_eviction_only_growth_is_refused(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    for policy in ["noeviction", "volatile-lru"] {
        limit(&mut client, policy);
        fill_until_refused(&mut client);
        assert_eq!(client.transaction(["GET k:0", "SET k v"]).error_code(), Some("EXECABORT"));
        assert_eq!(client.call("STRLEN k:0").int(), VALUE_BYTES);
        write(&mut client, (0..400).map(|n| format!("DEL k:{n}")));
        client.ok("SET k v");
        assert_eq!(client.info_number("evicted_keys"), 0);
    }
}

fn every_policy_keeps_to_the_limit_and_to_its_candidates(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    let all = ["allkeys-lru", "allkeys-lfu", "allkeys-random"];
    for policy in
        all.into_iter().chain(["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"])
    {
        let bytes = limit(&mut client, policy);
        fill(&mut client, "lasting", 0..200, |_| None);
        fill(&mut client, "brief", 0..2000, |_| Some(10_000));
        wait_until("use is at the limit", || {
            client.info_number("used_memory") < bytes + ROOM_BYTES / 8
        });
        let (lasting, brief) = (count(&mut client, "lasting"), count(&mut client, "brief"));
        assert_eq!(lasting < 200, all.contains(&policy), "{policy}: {lasting}");
        assert!((700..1200).contains(&(lasting + brief)), "{policy}: {lasting} + {brief}");
    }
}

fn ranking_policies_spare_the_keys_that_they_favour(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    for policy in ["allkeys-lru", "volatile-lru", "allkeys-lfu", "volatile-lfu", "volatile-ttl"] {
        let bytes = limit(&mut client, policy);
        fill(&mut client, "favoured", 0..200, |_| Some(20_000));
        fill(&mut client, "other", 0..700, |_| Some(10_000));
        if policy.ends_with("lru") {
            // Use is recorded to a hundredth of a second.
            thread::sleep(Duration::from_millis(20));
        }
        for _ in 0..40 {
            write(&mut client, (0..200).map(|n| format!("STRLEN favoured:{n}")));
        }
        client.ok(cmd!["CONFIG", "SET", "maxmemory", bytes - ROOM_BYTES / 2]);
        wait_until("keys are evicted", || client.call("DBSIZE").int() < 550);
        // Chance would leave about 110.
        let favoured = count(&mut client, "favoured");
        assert!(favoured > 180, "{policy}: {favoured}");
    }
}

fn data_saved_at_the_limit_loads_under_the_same_limit(shards: Shards) {
    for persistence in [&["--save", ""][..], WITH_AOF] {
        let mut server = shards.start(persistence);
        let mut client = server.client();
        let bytes = limit(&mut client, "noeviction").to_string();
        fill_until_refused(&mut client);
        client.ok("SAVE");
        let before = count(&mut client, "k");
        for policy in ["noeviction", "allkeys-lru"] {
            shards.restart(
                &mut server,
                &[persistence, &["--maxmemory", &bytes, "--maxmemory-policy", policy]].concat(),
            );
            let mut client = server.client();
            // The next write finds any excess that the load has left.
            client.call("SET one more");
            let lost = before - count(&mut client, "k");
            assert!(
                lost <= if policy == "noeviction" { 0 } else { before / 20 },
                "{policy}: {lost}"
            );
        }
    }
}

fn evictions_are_logged(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    limit(&mut client, "allkeys-random");
    fill(&mut client, "k", 0..2000, |_| None);
    client.ok("CONFIG SET maxmemory 0");
    let before = client.call("KEYS *").sorted();
    assert!(client.info_number("evicted_keys") > 500);
    server.restart();
    assert_eq!(server.client().call("KEYS *").sorted(), before);
}

fn the_sweep_reaches_every_database_and_is_logged(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    for db in [15, 7, 0] {
        client.ok(cmd!["SELECT", db]);
        write(
            &mut client,
            (0..3000).map(|n| cmd!["SET", n, "v", "PX", if n % 3 == 0 { 10_000_000 } else { 30 }]),
        );
    }
    client.wait_for_info("expired_keys", "6000");
    assert_eq!(client.call("DBSIZE"), Value::Int(1000));
    server.restart();
    let mut client = server.client();
    assert_eq!((client.call("DBSIZE").int(), client.info_number("expired_keys")), (1000, 0));
}
