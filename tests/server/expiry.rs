//! Keys expire at one moment, whatever restarts and rewrites lie between.

use std::time::{Duration, Instant};
use std::{fs, thread};

use shardkeep_testkit::{Value, cmd, dataset, wait_until};

use crate::support::data::write;
use crate::support::{Shards, WITH_AOF, contains, log_files, rewrite, spread_keys};

on_1_and_4_shards!(
    a_key_rewritten_with_a_ttl_and_then_persisted_outlives_that_ttl,
    a_restart_does_not_extend_a_ttl,
    a_key_written_after_it_expired_starts_afresh_in_the_log_too,
    expired_keys_are_not_rewritten,
    expired_keys_are_removed_without_being_read,
    keys_that_expire_all_the_time_are_swept_many_to_a_ticket,
    the_sweep_keeps_up_with_scripts_that_each_set_many_keys,
    the_expiry_of_a_watched_key_aborts_the_transaction,
);

fn sleep_ms(ms: u64) {
    thread::sleep(Duration::from_millis(ms));
}

fn a_key_rewritten_with_a_ttl_and_then_persisted_outlives_that_ttl(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    // On a busy machine the TTL may run out before the PERSIST; then try a longer one.
    let in_time = |ttl_ms: &u64| {
        client.transaction(["kept", "doomed"].map(|key| cmd!["SET", key, 10, "PX", ttl_ms]));
        rewrite(&mut client);
        let replies = client.pipeline(["INCR doomed", "INCR kept", "PERSIST kept"]);
        replies == [11, 11, 1].map(Value::Int)
    };
    let ttl_ms = [500, 2000, 10_000].into_iter().find(in_time).expect("a PERSIST within the TTL");
    server.kill9();
    sleep_ms(ttl_ms);
    server.restart();
    let replies = server.client().pipeline(["GET kept", "TTL kept", "GET doomed"]);
    assert_eq!(replies, [Value::bulk("11"), Value::Int(-1), Value::NullBulk]);
}

fn a_restart_does_not_extend_a_ttl(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, ["SET a v EX 1000", "SETEX b 1000 v", "PSETEX c 1000000 v", "MSET d v e v"]);
    write(&mut client, ["EXPIRE d 1000", "GETEX e PX 1000000"]);
    let before = dataset(&mut client);
    assert!(before.0.values().all(|entry| entry.expires_at_ms.is_some()));
    sleep_ms(5);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

fn a_key_written_after_it_expired_starts_afresh_in_the_log_too(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, ["SET counter 10 PX 1", "SET retyped v PX 1"]);
    sleep_ms(5);
    write(&mut client, ["INCR counter", "SADD retyped member"]);
    server.restart();
    let replies = server.client().pipeline(["INCR counter", "TTL counter", "SCARD retyped"]);
    assert_eq!(replies, [2, -1, 1].map(Value::Int));
}

fn expired_keys_are_not_rewritten(shards: Shards) {
    let server = shards.start(&[WITH_AOF, &["--rdbcompression", "no"]].concat());
    let mut client = server.client();
    write(&mut client, spread_keys("expired").map(|key| cmd!["SET", key, "v", "PX", 1]));
    client.ok("SET lasting v EX 1000");
    // A base keeps a key until its deletion is logged, as the clock may yet step back.
    wait_until("the expired keys are deleted", || client.call("DBSIZE") == Value::Int(1));
    rewrite(&mut client);
    let base = fs::read(log_files::base(&server)).unwrap();
    assert!(contains(&base, "lasting") && !contains(&base, "expired:"));
}

fn expired_keys_are_removed_without_being_read(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, (0..500).map(|n| cmd!["SET", n, "v", "PX", 20]));
    client.ok("SET lasting v EX 1000");
    wait_until("only one key is left", || client.call("DBSIZE") == Value::Int(1));
    client.wait_for_info("expired_keys", "500");
}

fn keys_that_expire_all_the_time_are_swept_many_to_a_ticket(shards: Shards) {
    const KEYS: i64 = 20_000;
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, (0..KEYS).map(|n| cmd!["SET", n, "v", "PX", 500 + n / 20]));
    let (start, before) = (Instant::now(), client.info_number("ledger_holds"));
    wait_until("all keys are gone", || client.call("DBSIZE") == Value::Int(0));
    let holds = client.info_number("ledger_holds") - before;
    // A round ends with a rest of 20 ms. Its tickets take 32 keys or 8 pages, and there are at most 64 of those.
    let elapsed_ms = start.elapsed().as_millis() as i64;
    let tickets = (shards.0 as i64 + 8) * (elapsed_ms / 20 + 1) + KEYS / 32;
    assert!(holds <= 3 * tickets + elapsed_ms, "{holds} in {elapsed_ms} ms");
    assert_eq!(client.info_number("expired_keys"), KEYS);
}

fn the_sweep_keeps_up_with_scripts_that_each_set_many_keys(shards: Shards) {
    const SCRIPT: &str = "local first = redis.call('INCRBY', 'next', 100)
        for n = first, first + 99 do redis.call('SET', 'key:' .. n, 'v', 'PX', 1) end";
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    let mut most_keys = 0;
    for _ in 0..60 {
        client.pipeline((0..100).map(|_| cmd!["EVAL", SCRIPT, 0]));
        most_keys = most_keys.max(client.call("DBSIZE").int());
    }
    assert_eq!(client.call("GET next"), Value::bulk("600000"));
    assert!(most_keys < 200_000, "{most_keys}");
}

fn the_expiry_of_a_watched_key_aborts_the_transaction(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    let [watched, _, _, other] = spread_keys("k");
    let watched_in_time = |ttl_ms: &u64| {
        let set = cmd!["SET", watched, "v", "PX", ttl_ms];
        let commands = [cmd!["UNWATCH"], set, cmd!["WATCH", watched], cmd!["EXISTS", watched]];
        client.pipeline(commands)[3] == Value::Int(1)
    };
    sleep_ms([100, 1000, 10_000].into_iter().find(watched_in_time).expect("a WATCH in time") + 5);
    assert_eq!(client.transaction([cmd!["SET", other, "v"]]), Value::NullArray);
}
