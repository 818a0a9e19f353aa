//! Hashes: the expiry of fields, and large hashes in snapshots and the log.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use shardkeep_testkit::{Command, Peer, Server, Value, cmd, dataset};

use crate::support::data::{FAR_FUTURE_MS, noise, write};
use crate::support::{Shards, WITH_AOF, dump_path, load_in, rewrite, spread_keys};

on_1_and_4_shards!(
    expired_fields_are_removed_without_being_read,
    fields_expire_after_a_rename_a_copy_and_a_restore,
    fields_that_expired_while_the_server_was_down_are_removed,
    a_field_written_after_it_expired_starts_afresh_in_the_log_too,
    a_field_rewritten_with_a_ttl_and_then_persisted_outlives_that_ttl,
    the_expiry_of_a_field_aborts_a_transaction_that_watches_its_hash,
    a_snapshot_holds_a_large_hash_as_it_was_at_the_cut,
);

/// A packed hash, and one of several pages.
const SIZES: [usize; 2] = [10, 3000];

fn sleep_ms(ms: u64) {
    thread::sleep(Duration::from_millis(ms));
}

/// Fields that are named by numbers, and hold their names.
fn fill(key: &str, fields: Range<usize>) -> Command {
    cmd!["HSET", key].args(fields.flat_map(|n| [n, n]))
}

fn expire(key: &str, ttl_ms: u64, fields: Range<usize>) -> Command {
    cmd!["HPEXPIRE", key, ttl_ms, "FIELDS", fields.len()].args(fields)
}

fn expired_fields_are_removed_without_being_read(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let (keys, mut client) = (spread_keys("k"), server.client());
    for (key, (size, kept)) in keys.iter().zip([(10, 0), (10, 1), (9000, 0), (9000, 1)]) {
        write(&mut client, [fill(key, 0..size), expire(key, 20, kept..size)]);
    }
    client.wait_for_info("expired_subkeys", "18018");
    assert_eq!(client.info_number("expired_keys"), 0);
    assert_eq!(client.pipeline([cmd!["DBSIZE"], cmd!["HLEN", keys[3]]]), [2, 1].map(Value::Int));
    let before = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
    assert_eq!(server.client().info_number("expired_subkeys"), 0);
}

fn fields_expire_after_a_rename_a_copy_and_a_restore(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let ([a, b, c, d], mut client) = (spread_keys("k"), server.client());
    let (copy, rename) = (cmd!["COPY", a, b, "DB", 1], cmd!["RENAME", a, c]);
    let commands = [fill(&a, 0..5), expire(&a, 30, 0..2), copy, rename, cmd!["DUMP", c]];
    let payload = client.transaction(commands).into_items().remove(4);
    client.ok(cmd!["RESTORE", d, 0, payload.bytes()]);
    client.wait_for_info("expired_subkeys", "6");
}

fn fields_that_expired_while_the_server_was_down_are_removed(shards: Shards) {
    for (args, save) in [(WITH_AOF, "PING"), (&["--save", ""][..], "SAVE")] {
        let mut server = shards.start(args);
        // On a busy machine the TTL may run out before the kill; then try a longer one.
        let in_time = |ttl_ms: &u64| {
            server.restart();
            let (mut client, start) = (server.client(), Instant::now());
            for size in SIZES {
                let key = size.to_string();
                write(&mut client, [fill(&key, 0..size), expire(&key, *ttl_ms, 1..size)]);
            }
            write(&mut client, [save]);
            server.kill9();
            start.elapsed().as_millis() < u128::from(*ttl_ms)
        };
        let ttl_ms = [500, 2000, 10_000].into_iter().find(in_time).expect("a save within the TTL");
        sleep_ms(ttl_ms);
        server.restart();
        let mut client = server.client();
        assert_eq!(client.pipeline(["HLEN 10", "HLEN 3000"]), [1, 1].map(Value::Int));
        client.wait_for_info("expired_subkeys", "3008");
    }
}

fn a_field_written_after_it_expired_starts_afresh_in_the_log_too(shards: Shards) {
    for size in SIZES {
        let mut server = shards.start(WITH_AOF);
        let mut client = server.client();
        write(&mut client, [fill("h", 0..size), fill("all", 0..size)]);
        write(&mut client, [expire("h", 1, 1..size), expire("all", 1, 0..size)]);
        sleep_ms(3);
        let replies = client.pipeline([
            "HLEN h",
            "HEXISTS h 9",
            "EXISTS all",
            "HINCRBY h 5 1",
            "HSETNX h 6 new",
            "HSET h 7 new",
            "HDEL h 8",
            "SADD all member",
        ]);
        assert_eq!(replies, [1, 0, 0, 1, 1, 1, 0, 1].map(Value::Int));
        let before = dataset(&mut client);
        server.restart();
        dataset(&mut server.client()).assert_same(&before);
    }
}

fn a_field_rewritten_with_a_ttl_and_then_persisted_outlives_that_ttl(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    let in_time = |ttl_ms: &u64| {
        client.transaction([fill("h", 1..3), expire("h", *ttl_ms, 1..3)]);
        rewrite(&mut client);
        let commands = ["HINCRBYFLOAT h 1 0.5", "HINCRBYFLOAT h 2 0.5", "HPERSIST h FIELDS 1 1"];
        client.pipeline(commands)[2] == Value::Array(vec![Value::Int(1)])
    };
    let ttl_ms = [500, 2000, 10_000].into_iter().find(in_time).expect("an HPERSIST within the TTL");
    server.kill9();
    sleep_ms(ttl_ms);
    server.restart();
    assert_eq!(server.client().call("HGETALL h").into_items(), ["1", "1.5"].map(Value::bulk));
}

fn the_expiry_of_a_field_aborts_a_transaction_that_watches_its_hash(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    for size in SIZES {
        let watched_in_time = |ttl_ms: &u64| {
            write(&mut client, [cmd!["UNWATCH"], fill("h", 0..size), expire("h", *ttl_ms, 0..1)]);
            client.pipeline(["WATCH h", "HEXISTS h 0"])[1] == Value::Int(1)
        };
        sleep_ms(
            [100, 1000, 10_000].into_iter().find(watched_in_time).expect("a WATCH in time") + 5,
        );
        assert_eq!(client.transaction(["PING"]), Value::NullArray);

        // A field that had expired before the WATCH changes nothing by being removed.
        client.call(expire("h", 1, 1..2));
        sleep_ms(3);
        client.ok("WATCH h");
        sleep_ms(50);
        assert_eq!(client.transaction(["PING"]), Value::Array(vec![Value::simple("PONG")]));
    }
}

fn a_snapshot_holds_a_large_hash_as_it_was_at_the_cut(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, (0..20).map(|n| fill("big", n * 1000..(n + 1) * 1000)));
    client.call(cmd!["HSET", "big", "long", noise(1 << 20, 1)]);
    client.call(cmd!["HPEXPIREAT", "big", FAR_FUTURE_MS, "FIELDS", 500].args(0..500));
    let at_cut = dataset(&mut client);
    let changes = (0..300).flat_map(|n| {
        let persist = cmd!["HPERSIST", "big", "FIELDS", 1, n];
        [cmd!["HINCRBY", "big", n * 60, 1], cmd!["HDEL", "big", n * 60 + 1], persist]
    });
    write(&mut client, [cmd!["BGSAVE"]].into_iter().chain(changes));
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).assert_same(&at_cut);
    let latest = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&latest);
}

#[test]
fn a_small_hash_with_a_long_value_has_the_encoding_that_redis_gives_it() {
    let (server, redis) = (Shards(2).start(WITH_AOF), Server::start(Peer::Redis8.path(), &[]));
    let ends = ["HLEN h", "HDEL h long", "HSET h long short", "HPEXPIRE h 1 FIELDS 1 long"];
    for (len, end) in [65, 255, 256].into_iter().flat_map(|len| ends.map(|end| (len, end))) {
        let [ours, theirs] = [&server, &redis].map(|server| {
            let (mut client, long) = (server.client(), "v".repeat(len));
            write(&mut client, [cmd!["DEL", "h"], cmd!["HSET", "h", "a", 1, "long", long]]);
            client.call(end);
            sleep_ms(if end.starts_with("HPEXPIRE") { 3 } else { 0 });
            client.pipeline(["HSETNX h a 2", "HMGET h a long", "OBJECT ENCODING h"])
        });
        assert_eq!(ours, theirs, "{len} bytes, {end}");
    }
}
