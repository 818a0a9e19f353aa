//! What the cores have to do with one another, and replies on their way between them.

use std::collections::BTreeSet;

use shardkeep_testkit::{Client, Value, cmd};

use crate::support::data::write;
use crate::support::log_files::{aof_dir, contents};
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(long_and_short_replies_keep_their_order);

const BATCHES: i64 = 500;

/// How much `field` of INFO grows while `client` writes to most shards, one batch at a time.
fn growth_under_writes(client: &mut Client, field: &str) -> i64 {
    let before = client.info_number(field);
    for _ in 0..BATCHES {
        client.ok(cmd!["MSET"].args((0..100).flat_map(|key| [key, key])));
    }
    client.info_number(field) - before
}

#[test]
fn a_light_batch_wakes_no_other_core() {
    let server = Shards(4).start(&["--save", ""]);
    // Waking the three others would take at least 1,500.
    let wakeups = growth_under_writes(&mut server.client(), "core_wakeups");
    assert!(wakeups < BATCHES, "{wakeups}");
}

#[test]
fn a_loan_of_all_shards_wakes_no_other_core() {
    let server = Shards(16).start(&["--save", ""]);
    let (mut client, script) = (server.client(), "redis.call('SET', redis.call('DBSIZE'), 1)");
    let before = client.info_number("core_wakeups");
    (0..BATCHES).for_each(|_| assert!(client.call(cmd!["EVAL", script, 0]).is_null()));
    // Waking the others would take at least 7,500.
    let wakeups = client.info_number("core_wakeups") - before;
    assert!(wakeups < 2 * BATCHES, "{wakeups}");
}

/// Its key comes from a reply, so it borrows all shards.
const WIDE_SCRIPT: &str = "redis.call('SET', redis.call('ECHO', ARGV[1]), 1)";

/// The turns that the shards take for each of many calls of `round`.
fn turns_a_round(client: &mut Client, round: impl Fn(&mut Client, i64)) -> i64 {
    let before = client.info_number("shard_turns");
    (0..BATCHES).for_each(|number| round(client, number));
    (client.info_number("shard_turns") - before) / BATCHES
}

#[test]
fn a_run_of_loans_of_all_shards_visits_only_the_shards_that_were_used_in_between() {
    let server = Shards(64).start(WITH_AOF);
    let turns = turns_a_round(&mut server.client(), |client, key| {
        assert!(client.call(cmd!["EVAL", WIDE_SCRIPT, 0, key]).is_null());
        assert_eq!(client.call(cmd!["GET", key]).int(), 1);
    });
    // Lending each shard and taking it back would be 128.
    assert!(turns < 48, "{turns}");
}

#[test]
fn randomkey_and_each_step_of_a_scan_visit_few_shards() {
    let server = Shards(64).start(&["--save", ""]);
    let mut client = server.client();
    write(&mut client, (0..6_400).map(|key| cmd!["SET", key, "v"]));
    for command in ["RANDOMKEY", "SCAN 0"] {
        let turns = turns_a_round(&mut client, |client, _| {
            // This takes all shards out of the pool, for one turn each.
            assert_eq!(client.call("DBSIZE"), Value::Int(6_400));
            assert!(!client.call(command).is_null());
        });
        assert!(turns < 64 + 32, "{command}: {turns}");
    }
    let drawn: BTreeSet<_> = (0..2_000).map(|_| client.call("RANDOMKEY").text()).collect();
    let owners: BTreeSet<_> = drawn.iter().map(|key| Shards(64).owner_of(key)).collect();
    assert!(drawn.len() > 1_500 && owners.len() == 64, "{} keys, {owners:?}", drawn.len());
}

#[test]
fn randomkey_and_scan_find_the_keys_that_their_own_pipeline_has_left() {
    let server = Shards(4).start(&["--save", ""]);
    let mut client = server.client();
    for last in spread_keys("last") {
        write(&mut client, (0..200).map(|key| cmd!["SET", key, "v"]));
        let commands =
            [cmd!["SET", last, "v"], cmd!["DEL"].args(0..200), cmd!["RANDOMKEY"], cmd!["SCAN", 0]];
        let only = Value::bulk(&*last);
        let scanned = Value::Array(vec![Value::bulk("0"), Value::Array(vec![only.clone()])]);
        assert_eq!(client.pipeline(commands)[2..], [only, scanned]);
        client.ok("FLUSHALL");
    }
}

#[test]
fn the_keys_of_any_range_of_slots_are_on_all_shards() {
    let server = Shards(4).start(WITH_AOF);
    let slot_of = |key: &String| crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(key.as_bytes());
    let keys = (0..60_000).map(|key| key.to_string()).filter(|key| slot_of(key) % 16384 < 200);
    write(&mut server.client(), keys.map(|key| cmd!["SET", key, "v"]));
    let sizes: Vec<_> = contents(&aof_dir(&server))
        .into_iter()
        .filter(|(name, _)| name.ends_with(".log"))
        .map(|(_, bytes)| bytes.len())
        .collect();
    let (least, most) = (sizes.iter().min().unwrap(), sizes.iter().max().unwrap());
    assert!(sizes.len() == 4 && 2 * least > *most, "{sizes:?}");
}

#[test]
fn a_push_to_a_waiter_borrows_only_the_waiters_shards() {
    let (server, [queue, other, ..]) = (Shards(32).start(&["--save", ""]), spread_keys("list"));
    let [mut client, mut worker] = [(); 2].map(|()| server.client());
    let before = client.info_number("core_messages");
    for _ in 0..BATCHES {
        worker.send(cmd!["BRPOP", other, queue, 0]);
        client.call(cmd!["LPUSH", queue, "job"]);
        assert_eq!(worker.read().into_items()[1], Value::bulk("job"));
    }
    // Each of the two batches has two parts and an answer.
    let messages = client.info_number("core_messages") - before;
    assert!(messages <= 7 * BATCHES, "{messages}");
}

#[test]
fn the_ledger_hears_of_a_batch_three_times_however_many_shards_it_has() {
    let server = Shards(16).start(&["--save", "", "--appendonly", "yes", "--appendfsync", "no"]);
    let holds = growth_under_writes(&mut server.client(), "ledger_holds");
    assert!((3 * BATCHES..4 * BATCHES).contains(&holds), "{holds}");
}

fn long_and_short_replies_keep_their_order(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    let values: Vec<_> =
        (0..24).map(|key| format!("{key},").repeat([1, 9_000, 40_000][key % 3])).collect();
    values.iter().enumerate().for_each(|(key, value)| client.ok(cmd!["SET", key, value]));
    let (mut random, bulk) = (fastrand::Rng::with_seed(1), |key: usize| Value::bulk(&*values[key]));
    for _ in 0..20 {
        let (commands, expected): (Vec<_>, Vec<_>) = (0..12)
            .map(|_| match (random.u8(..4), random.usize(..23)) {
                (0, key) => {
                    (cmd!["MGET", key, key + 1], Value::Array(vec![bulk(key), bulk(key + 1)]))
                }
                (1, key) => (cmd!["EVAL", "return redis.call('GET', KEYS[1])", 1, key], bulk(key)),
                (_, key) => (cmd!["GET", key], bulk(key)),
            })
            .unzip();
        assert!(client.pipeline(commands.clone()) == expected);
        assert!(client.transaction(commands).into_items() == expected);
    }
}
