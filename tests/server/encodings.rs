//! The directives that bound Redis's compact encodings, and the order that a value keeps within them.

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd, dataset, wait_until};

use crate::support::data::write;
use crate::support::{Shards, WITH_AOF, rewrite};

const DIRECTIVES: [&str; 7] = [
    "hash-max-listpack-entries",
    "hash-max-listpack-value",
    "set-max-intset-entries",
    "set-max-listpack-entries",
    "set-max-listpack-value",
    "zset-max-listpack-entries",
    "zset-max-listpack-value",
];

fn any_change(random: &mut fastrand::Rng, key: &str) -> Command {
    let number = random.u32(..30);
    let text = match random.u8(..40) {
        _ if key == "numbers" => number.to_string(),
        0 => format!("{number:x>width$}", width = random.usize(..100)),
        _ => format!("m:{number}"),
    };
    match (key, random.u8(..4)) {
        ("hash", 0) => cmd!["HDEL", key, text],
        ("hash", _) => cmd!["HSET", key, format!("f{number}"), text],
        ("zset", 0) => cmd!["ZREM", key, text],
        ("zset", _) => cmd!["ZADD", key, number % 7, text],
        ("list", _) => cmd!["RPUSH", key, text],
        (_, 0) => cmd!["SREM", key, text],
        ("mixed", 1 | 2) => cmd!["SADD", key, number],
        _ => cmd!["SADD", key, text],
    }
}

#[test]
fn encodings_and_orders_are_those_of_redis_under_any_limits() {
    let (server, redis) = (Shards(2).start(WITH_AOF), Server::start(Peer::Redis8.path(), &[]));
    let (mut ours, mut theirs) = (server.client(), redis.client());
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let mut setup = vec![cmd!["FLUSHALL"]];
        for directive in DIRECTIVES {
            setup.push(cmd!["CONFIG", "SET", directive, random.choice([0, 3, 8, 20, 90]).unwrap()]);
        }
        setup.push(cmd!["CONFIG", "SET", "list-max-listpack-size", random.usize(1..9)]);
        write(&mut ours, setup.clone());
        write(&mut theirs, setup.clone());
        for (key, listing) in [
            ("hash", "HGETALL hash"),
            ("zset", "ZSCAN zset 0"),
            ("list", "LRANGE list 0 -1"),
            ("numbers", "SMEMBERS numbers"),
            ("mixed", "SMEMBERS mixed"),
        ] {
            let mut steps = Vec::new();
            for _ in 0..random.usize(..40) {
                steps.extend([any_change(random, key), cmd!["OBJECT", "ENCODING", key]]);
            }
            let expected = theirs.pipeline(steps.clone());
            assert_eq!(ours.pipeline(steps.clone()), expected, "{setup:?} {steps:?}");
            if !expected.iter().any(|it| ["hashtable", "skiplist"].map(Value::bulk).contains(it)) {
                assert_eq!(ours.call(listing), theirs.call(listing), "{setup:?} {steps:?}");
            }
        }
    }
}

#[test]
fn raised_limits_keep_the_order_of_large_values_through_a_rewrite_and_a_restart() {
    let limits = DIRECTIVES.map(|directive| format!("--{directive}"));
    let flags: Vec<_> = limits.iter().flat_map(|flag| [flag, "100000"]).collect();
    let flags = [WITH_AOF, &flags].concat();
    let (mut server, redis) = (Shards(2).start(&flags), Server::start(Peer::Redis8.path(), &flags));
    let fill = |numbers: std::ops::Range<u64>| {
        numbers.map(|number| number * 7919 % 10_007).flat_map(|number| {
            let text = format!("{number:.<200}");
            [
                cmd!["HSET", "hash", number, text],
                cmd!["SADD", "set", text],
                cmd!["SADD", "numbers", number << 30],
                cmd!["ZADD", "zset", number, text],
            ]
        })
    };
    for server in [&server, &redis] {
        write(&mut server.client(), fill(0..1_000));
        rewrite(&mut server.client());
        write(&mut server.client(), fill(1_000..1_200));
    }
    server.restart();
    let encodings = ["hash", "set", "numbers", "zset"].map(|key| format!("OBJECT ENCODING {key}"));
    let listings = ["HKEYS hash", "SMEMBERS set", "SMEMBERS numbers", "ZSCAN zset 0"];
    for question in encodings.iter().map(String::as_str).chain(listings) {
        assert!(server.client().call(question) == redis.client().call(question), "{question}");
    }
    dataset(&mut server.client()).assert_same(&dataset(&mut redis.client()));
}

#[test]
fn a_set_that_has_outgrown_its_intset_becomes_a_table_whatever_the_listpack_limit() {
    let server = Shards(2).start(&["--set-max-listpack-entries", "10000"]);
    let mut client = server.client();
    write(&mut client, (0..3_000).map(|number| cmd!["SADD", "numbers", number]));
    assert_eq!(client.call("OBJECT ENCODING numbers"), Value::bulk("hashtable"));
    assert_ne!(client.call("SSCAN numbers 0").into_items()[0], Value::bulk("0"));
}

#[test]
fn the_memory_of_large_values_comes_back_after_unlink() {
    let server = Shards(2).start(&[]);
    let mut client = server.client();
    let used = |client: &mut Client| client.info_field("used_memory").parse::<usize>().unwrap();
    let before = used(&mut client);
    for (command, stride) in [("SADD", 1), ("RPUSH", 1), ("HSET", 2), ("ZADD", 2)] {
        let items = (0..100_000 * stride).map(|it| format!("{it}.5"));
        write(&mut client, [cmd![command, command].args(items)]);
    }
    assert!(used(&mut client) > before + (5 << 20));
    client.call("UNLINK SADD RPUSH HSET ZADD");
    wait_until("the memory is back", || used(&mut client) < before + (256 << 10));
}
