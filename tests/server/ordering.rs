//! Clients cannot tell that the keyspace is sharded.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use shardkeep_testkit::{Client, Value, cmd};

use crate::support::data::write;
use crate::support::load::{audit, open_accounts, transfer, while_busy};
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(
    no_reader_sees_a_pipelines_later_write_without_its_earlier_ones,
    an_acknowledged_write_is_seen_from_every_connection,
    counters_are_linearizable_by_every_route,
    a_cross_shard_mset_is_seen_whole,
    a_key_being_renamed_has_exactly_one_name,
    transactions_are_seen_whole,
    watch_lets_no_update_be_lost,
    opposed_cross_shard_commands_do_not_deadlock,
    scan_returns_every_lasting_key_while_the_table_grows,
);

/// Enough connections to have one on each of four cores.
const CLIENTS: usize = 4;

fn numbers(replies: Vec<Value>) -> Vec<i64> {
    replies.iter().map(|reply| if reply.is_null() { 0 } else { reply.int() }).collect()
}

fn no_reader_sees_a_pipelines_later_write_without_its_earlier_ones(shards: Shards) {
    let keys = [spread_keys("early"), spread_keys("late")].concat();
    let round = |client: &mut Client, number, n| {
        if number == 0 {
            write(client, keys.iter().map(|key| cmd!["SET", key, n]));
            return Ok(());
        }
        let at_once = numbers(client.call(cmd!["MGET"].args(&keys)).into_items());
        assert!(at_once.iter().rev().is_sorted(), "MGET saw {at_once:?}");
        let last_first = numbers(client.pipeline(keys.iter().rev().map(|key| cmd!["GET", key])));
        assert!(last_first.is_sorted(), "a pipeline saw {last_first:?}");
        Ok(())
    };
    while_busy(&mut shards.start(WITH_AOF), CLIENTS, round, |_, busy| busy.wait_for(300));
}

fn an_acknowledged_write_is_seen_from_every_connection(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.client()).collect();
    for (n, key) in spread_keys("k").iter().cycle().take(60).enumerate() {
        clients[n % 3].ok(cmd!["SET", key, n]);
        for reader in &mut clients {
            assert_eq!(reader.call(cmd!["GET", key]).int(), n as i64);
        }
    }
}

/// Under `always`, where reads overtake the writes that wait for a sync.
fn counters_are_linearizable_by_every_route(shards: Shards) {
    const PROVEN: &str = "return redis.call(ARGV[1], KEYS[1])";
    const UNPROVEN: &str = "return redis.call(ARGV[1], redis.call('ECHO', ARGV[2]))";
    let keys = spread_keys("counter");
    // For each counter: the increments sent, the highest value answered, and the sum of the increments' replies.
    let [sent, answered, sums] = [(); 3].map(|()| keys.each_ref().map(|_| AtomicI64::new(0)));
    let round = |client: &mut Client, number, n| {
        let mut random = fastrand::Rng::with_seed(n << 8 | number as u64);
        let (at, is_write) = (random.usize(..keys.len()), random.bool());
        let (key, name) = (&keys[at], if is_write { "INCR" } else { "GET" });
        sent[at].fetch_add(is_write.into(), SeqCst);
        let least = answered[at].load(SeqCst) + i64::from(is_write);
        let reply = match random.u8(..4) {
            0 => client.call(cmd![name, key]),
            1 => client.call(cmd!["EVAL", PROVEN, 1, key, name]),
            2 => client.call(cmd!["EVAL", UNPROVEN, 0, name, key]),
            _ => client.transaction([cmd!["DBSIZE"], cmd![name, key]]).into_items().remove(1),
        };
        let value = numbers(vec![reply])[0];
        assert!((least..=sent[at].load(SeqCst)).contains(&value), "{name}: {value} after {least}");
        answered[at].fetch_max(value, SeqCst);
        sums[at].fetch_add(if is_write { value } else { 0 }, SeqCst);
        Ok(())
    };
    let mut server = shards.start(&["--appendonly", "yes", "--appendfsync", "always"]);
    while_busy(&mut server, 2 * CLIENTS, round, |_, busy| busy.wait_for(200));
    for (count, sum) in sent.map(AtomicI64::into_inner).into_iter().zip(sums) {
        assert_eq!(sum.into_inner(), count * (count + 1) / 2, "each value is given once");
    }
}

fn a_cross_shard_mset_is_seen_whole(shards: Shards) {
    let keys = spread_keys("k");
    let round = |client: &mut Client, number, n| {
        let value = format!("{number}/{n}");
        client.ok(cmd!["MSET"].args(keys.iter().flat_map(|key| [key, &value])));
        let seen = client.call(cmd!["MGET"].args(&keys)).into_items();
        assert!(seen.iter().all(|value| *value == seen[0]), "{seen:?}");
        Ok(())
    };
    while_busy(&mut shards.start(WITH_AOF), CLIENTS, round, |_, busy| busy.wait_for(200));
}

fn a_key_being_renamed_has_exactly_one_name(shards: Shards) {
    let names = spread_keys("name");
    let mut server = shards.start(WITH_AOF);
    server.client().ok(cmd!["SET", names[0], "v"]);
    let round = |client: &mut Client, number, _| {
        if number == 0 {
            write(client, (0..4).map(|at| cmd!["RENAME", names[at], names[(at + 1) % 4]]));
        } else {
            let counts = client.pipeline([cmd!["EXISTS"].args(&names), cmd!["DBSIZE"]]);
            assert_eq!(counts, [Value::Int(1), Value::Int(1)]);
        }
        Ok(())
    };
    while_busy(&mut server, CLIENTS, round, |_, busy| busy.wait_for(100));
}

fn transactions_are_seen_whole(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    open_accounts(&mut server.client());
    let rounds = while_busy(&mut server, CLIENTS, transfer, |server, busy| {
        let mut auditor = server.client();
        for _ in 0..20 {
            busy.wait_for(1);
            audit(&mut auditor);
        }
    });
    assert_eq!(audit(&mut server.client()) as u64, 10 * rounds.iter().sum::<u64>());
}

fn watch_lets_no_update_be_lost(shards: Shards) {
    let [watched, _, _, copy] = spread_keys("counter");
    let mut server = shards.start(WITH_AOF);
    server.client().ok(cmd!["SET", watched, 0]);
    let increment = |client: &mut Client, _, _| loop {
        let next = client.pipeline([cmd!["WATCH", watched], cmd!["GET", watched]])[1].int() + 1;
        if !client.transaction([cmd!["SET", watched, next], cmd!["INCR", copy]]).is_null() {
            return Ok(());
        }
    };
    let rounds = while_busy(&mut server, CLIENTS, increment, |_, busy| busy.wait_for(10));
    let total = rounds.iter().sum::<u64>() as i64;
    assert_eq!(numbers(server.client().call(cmd!["MGET", watched, copy]).into_items()), [total; 2]);
}

fn opposed_cross_shard_commands_do_not_deadlock(shards: Shards) {
    let sets = spread_keys("set");
    let mut server = shards.start(WITH_AOF);
    server.client().call(cmd!["SADD", sets[0]].args(0..8));
    let round = |client: &mut Client, number: usize, n| {
        let [here, there] = [number, number ^ (1 + n as usize % 3)].map(|at| &sets[at]);
        write(client, (0..8).map(|member| cmd!["SMOVE", here, there, member]));
        let count = client.call(cmd!["SUNIONSTORE", format!("union:{number}")].args(&sets));
        assert_eq!(count, Value::Int(8));
        Ok(())
    };
    while_busy(&mut server, CLIENTS, round, |_, busy| busy.wait_for(50));
}

fn scan_returns_every_lasting_key_while_the_table_grows(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    let lasting: BTreeSet<_> = (0..1000).map(|n| format!("lasting:{n}")).collect();
    write(&mut client, lasting.iter().map(|key| cmd!["SET", key, "v"]));
    let (mut seen, mut cursor) = (BTreeSet::new(), "0".to_owned());
    for step in 0.. {
        let reply = client.call(cmd!["SCAN", cursor, "MATCH", "lasting:*", "COUNT", 50]);
        let [next, keys] = reply.into_items().try_into().unwrap();
        seen.extend(keys.into_items().iter().map(Value::text));
        cursor = next.text();
        if cursor == "0" {
            break;
        } else if step < 10 {
            write(&mut client, (0..2000).map(|n| cmd!["SET", format!("new:{step}:{n}"), "v"]));
        }
    }
    assert_eq!(seen, lasting);
}
