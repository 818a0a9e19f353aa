//! Lists: blocking across shards, and large lists in snapshots and the log.

use std::collections::BTreeSet;
use std::thread;

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd, dataset};

use crate::support::data::{noise, write};
use crate::support::{Shards, WITH_AOF, dump_path, load_in, spread_keys};

on_1_and_4_shards!(
    waiters_are_served_in_the_order_of_their_arrival,
    a_push_runs_down_a_chain_of_waiters_and_the_log_repeats_it,
    a_waiter_that_has_gone_takes_nothing,
    a_wait_ends_with_a_null_at_its_timeout_or_in_a_transaction,
    waiters_see_only_the_end_of_a_transaction,
    a_move_to_a_key_of_another_type_loses_nothing,
    rename_and_sort_feed_waiters,
    competing_consumers_get_each_element_once,
    rotating_a_single_element_keeps_the_expiry_in_the_log_too,
    a_snapshot_holds_a_large_list_as_it_was_at_the_cut,
    lcs_refuses_strings_that_are_too_long_together,
);

fn bulks(texts: &[&str]) -> Value {
    Value::Array(texts.iter().map(Value::bulk).collect())
}

/// A new client that has sent `command`, once the server counts it as blocked.
fn waiter(server: &Server, command: Command) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let blocked = observer.info_number("blocked_clients");
    client.send(command);
    observer.wait_for_info("blocked_clients", &(blocked + 1).to_string());
    client
}

fn waiters_are_served_in_the_order_of_their_arrival(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let [a, b, c, queue] = spread_keys("k");
    let mut waiters = [
        cmd!["BLPOP", a, queue, 0],
        cmd!["BRPOP", queue, 0],
        cmd!["BLMOVE", queue, b, "LEFT", "LEFT", 0],
        cmd!["BLMPOP", 0, 2, c, queue, "LEFT", "COUNT", 9],
    ]
    .map(|command| waiter(&server, command));
    assert_eq!(server.client().call(cmd!["RPUSH", queue].args(1..=5)), Value::Int(5));
    let last = Value::Array(vec![Value::bulk(&queue), bulks(&["3", "4"])]);
    let expected = [bulks(&[&queue, "1"]), bulks(&[&queue, "5"]), Value::bulk("2"), last];
    assert_eq!(waiters.each_mut().map(Client::read), expected);
}

fn a_push_runs_down_a_chain_of_waiters_and_the_log_repeats_it(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let [a, b, c, d] = spread_keys("k");
    let mut waiters = [
        cmd!["BLPOP", d, 0],
        cmd!["BRPOPLPUSH", c, d, 0],
        cmd!["BLMOVE", b, c, "LEFT", "RIGHT", 0],
        cmd!["BLMOVE", a, b, "LEFT", "RIGHT", 0],
    ]
    .map(|command| waiter(&server, command));
    let mut client = server.client();
    let replies = client.pipeline([cmd!["RPUSH", a, "job", "next"], cmd!["EXISTS", b, c, d]]);
    assert_eq!(replies, [2, 0].map(Value::Int));
    let job = || Value::bulk("job");
    assert_eq!(waiters.each_mut().map(Client::read), [bulks(&[&d, "job"]), job(), job(), job()]);
    let before = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

fn a_waiter_that_has_gone_takes_nothing(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let ([queue, _, _, other], mut client) = (spread_keys("k"), server.client());
    let gone = [cmd!["BLPOP", queue, 0], cmd!["BRPOPLPUSH", queue, other, 0]];
    drop(gone.map(|command| waiter(&server, command)));
    client.wait_for_info("blocked_clients", "0");
    let replies = client.pipeline([cmd!["RPUSH", queue, "job"], cmd!["LLEN", queue]]);
    assert_eq!(replies, [1, 1].map(Value::Int));
}

fn a_wait_ends_with_a_null_at_its_timeout_or_in_a_transaction(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let ([a, b, ..], mut client) = (spread_keys("k"), server.client());
    let commands = [
        cmd!["BLPOP", a, b, "0.01"],
        cmd!["BLMPOP", "0.01", 2, a, b, "LEFT"],
        cmd!["BRPOPLPUSH", a, b, "0.01"],
    ];
    assert_eq!(client.pipeline(&commands), vec![Value::NullArray; 3]);
    let too_far = client.call(cmd!["BLPOP", a, "0xFFFFFFFFFFFFFF"]);
    assert_eq!(too_far, Value::Error("ERR timeout is out of range".into()));
    let nulls = vec![Value::NullArray, Value::NullArray, Value::NullBulk];
    assert_eq!(client.transaction(commands), Value::Array(nulls));
}

fn waiters_see_only_the_end_of_a_transaction(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let [queue, other, ..] = spread_keys("k");
    let mut blocked = waiter(&server, cmd!["BLPOP", other, queue, 0]);
    let mut client = server.client();
    client.transaction([cmd!["RPUSH", queue, "withdrawn"], cmd!["DEL", queue]]);
    client.transaction([cmd!["LPUSH", queue, "first"], cmd!["LPUSH", queue, "second"]]);
    assert_eq!(blocked.read(), bulks(&[&queue, "second"]));
}

fn a_move_to_a_key_of_another_type_loses_nothing(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let [queue, text, ..] = spread_keys("k");
    let mut mover = waiter(&server, cmd!["BRPOPLPUSH", queue, text, 0]);
    let mut popper = waiter(&server, cmd!["BLPOP", queue, 0]);
    write(&mut server.client(), [cmd!["SET", text, "v"], cmd!["RPUSH", queue, "job"]]);
    assert_eq!(mover.read().error_code(), Some("WRONGTYPE"));
    assert_eq!(popper.read(), bulks(&[&queue, "job"]));
}

fn rename_and_sort_feed_waiters(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let [source, sorted, renamed, moved] = spread_keys("k");
    let mut first = waiter(&server, cmd!["BLPOP", sorted, 0]);
    let mut second = waiter(&server, cmd!["BRPOPLPUSH", renamed, moved, 0]);
    let mut client = server.client();
    write(&mut client, [cmd!["RPUSH", source, 3, 1, 2], cmd!["SORT", source, "STORE", sorted]]);
    client.ok(cmd!["RENAME", source, renamed]);
    assert_eq!([first.read(), second.read()], [bulks(&[&sorted, "1"]), Value::bulk("2")]);
    let before = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

/// The timeouts are short, so that they race with the pushes.
fn competing_consumers_get_each_element_once(shards: Shards) {
    const JOBS: i64 = 600;
    let server = shards.start(WITH_AOF);
    let [a, b, c, done] = spread_keys("k");
    let consume = |mut client: Client, command: Command| {
        while client.call(cmd!["LLEN", done]).int() < JOBS {
            if let Value::Array(pair) = client.call(&command) {
                client.call(cmd!["RPUSH", done, pair[1].bytes()]);
            }
        }
    };
    let mut client = server.client();
    thread::scope(|scope| {
        for command in [
            cmd!["BLPOP", a, b, c, "0.001"],
            cmd!["BRPOP", c, a, "0.002"],
            cmd!["BLMOVE", a, c, "LEFT", "RIGHT", "0.001"],
            cmd!["BRPOPLPUSH", b, done, "0.001"],
        ] {
            let client = server.client();
            scope.spawn(|| consume(client, command));
        }
        (0..JOBS).for_each(|job| _ = client.call(cmd!["RPUSH", [&a, &b][job as usize % 2], job]));
    });
    let jobs = client.call(cmd!["LRANGE", done, 0, -1]).into_items();
    assert_eq!([jobs.len(), BTreeSet::from_iter(jobs).len()], [JOBS as usize; 2]);
    assert_eq!(client.call("DBSIZE"), Value::Int(1));
}

fn rotating_a_single_element_keeps_the_expiry_in_the_log_too(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write(&mut server.client(), ["RPUSH ring a", "EXPIRE ring 1000", "BRPOPLPUSH ring ring 0"]);
    server.restart();
    assert!(server.client().call("TTL ring").int() > 0);
}

fn a_snapshot_holds_a_large_list_as_it_was_at_the_cut(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, (0..50).map(|n| cmd!["RPUSH", "big"].args(n * 1000..(n + 1) * 1000)));
    client.call(cmd!["LINSERT", "big", "AFTER", 25_000, noise(1 << 20, 1)]);
    let at_cut = dataset(&mut client);
    let changes = (0..300).flat_map(|n| {
        [cmd!["LSET", "big", n * 150, "new"], cmd!["LPOP", "big"], cmd!["RPUSH", "big", n]]
    });
    write(&mut client, [cmd!["BGSAVE"]].into_iter().chain(changes));
    write(&mut client, ["LREM big 0 new", "LTRIM big 5000 -5000"]);
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).assert_same(&at_cut);
    let latest = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&latest);
}

fn lcs_refuses_strings_that_are_too_long_together(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let ([a, b, ..], mut client) = (spread_keys("k"), server.client());
    client.ok(cmd!["MSET", a, noise(20_000, 1), b, noise(20_000, 2)]);
    let refusal = "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len";
    assert_eq!(client.call(cmd!["LCS", a, b]), Value::Error(refusal.into()));
}
