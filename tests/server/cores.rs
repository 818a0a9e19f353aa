//! What the cores have to do with one another, and replies on their way between them.

use shardkeep_testkit::{Client, Value, cmd};

use crate::support::{Shards, spread_keys};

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
