//! Pub/sub and keyspace notifications.

use std::thread;

use shardkeep_testkit::{Peer, Server, cmd};

use crate::support::data::write;
use crate::support::replies::{assert_answered_as_by_redis, pushed, spelled};
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    subscribing_is_answered_as_by_redis,
    messages_reach_channels_patterns_and_shard_channels,
    each_publishers_messages_arrive_in_order,
    a_message_never_splits_the_reply_of_its_own_transaction,
    a_subscriber_that_does_not_read_is_closed,
    notifications_are_those_of_redis,
    expiry_and_eviction_are_announced,
);

fn subscribing_is_answered_as_by_redis(shards: Shards) {
    let script = "UNSUBSCRIBE; SUBSCRIBE a; SUBSCRIBE a; PSUBSCRIBE a*; SSUBSCRIBE s; PING; PING hello; GET k; \
        PUBSUB NUMSUB a b; PUBSUB NUMPAT; PUBSUB CHANNELS; PUBSUB SHARDCHANNELS s*; UNSUBSCRIBE b; SUNSUBSCRIBE; \
        PUNSUBSCRIBE; GET k; RESET; PUBLISH a m; GET k";
    assert_answered_as_by_redis(&shards.start(&[]), &script.split("; ").collect::<Vec<_>>());
}

fn messages_reach_channels_patterns_and_shard_channels(shards: Shards) {
    let server = shards.start(&[]);
    let [mut both, mut sharded, mut publisher] = [(); 3].map(|()| server.client());
    both.pipeline(["SUBSCRIBE news", "PSUBSCRIBE n*"]);
    sharded.call("SSUBSCRIBE news");
    let counts = publisher.transaction([
        "PUBLISH news 1",
        "PUBLISH note 2",
        "SPUBLISH news 3",
        "PUBLISH x 4",
    ]);
    assert_eq!(spelled(counts), "2 1 1 0");
    assert_eq!(pushed(&mut both), ["message news 1", "pmessage n* news 1", "pmessage n* note 2"]);
    assert_eq!(pushed(&mut sharded), ["smessage news 3"]);
    drop(both);
    publisher.wait_for_info("pubsub_clients", "1");
    assert_eq!(publisher.call("PUBLISH news 5").int(), 0);
}

fn each_publishers_messages_arrive_in_order(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut listener = server.client();
    listener.call("PSUBSCRIBE *");
    thread::scope(|scope| {
        for (name, mut client) in (0..4).map(|name| (name, server.client())) {
            let commands =
                (0..300).flat_map(move |n| [cmd!["SET", n, n], cmd!["PUBLISH", name, n]]);
            scope.spawn(move || write(&mut client, commands));
        }
    });
    let mut next = [0; 4];
    for _ in 0..4 * 300 {
        let message = listener.read().into_items();
        let expected = &mut next[message[2].int() as usize];
        assert_eq!(message[3].int(), *expected);
        *expected += 1;
    }
}

fn a_message_never_splits_the_reply_of_its_own_transaction(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.pipeline(["HELLO 3", "SUBSCRIBE c"]);
    let reply = client.transaction(["PUBLISH c m", "CONFIG SET hz 10", "INCR n"]);
    assert_eq!(spelled(reply), "1 OK 1");
    assert_eq!(pushed(&mut client), ["message c m"]);
}

fn a_subscriber_that_does_not_read_is_closed(shards: Shards) {
    let server = shards.start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut idle, mut publisher) = (server.client(), server.client());
    idle.call("SUBSCRIBE c");
    let publish = cmd!["PUBLISH", "c", "m".repeat(100_000)];
    assert!((0..2000).any(|_| publisher.call(&publish).int() == 0));
    assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1);
}

fn notifications_are_those_of_redis(shards: Shards) {
    let script = "SET a 1; SET a 2 EX 100; APPEND a x; SETRANGE a 0 y; PERSIST a; EXPIRE a 100; GETEX a PERSIST; \
        RENAME a b; COPY b c; MOVE c 1; GETDEL b; GET b; INCR n; INCRBYFLOAT n 1.5; MSET a 1 b 2 c 3; DEL a b c; \
        EXPIRE n -1; SETEX e 100 v; GETSET e w; SETNX f v; SADD s 1 2; SMOVE s t 1; SUNIONSTORE u s t; \
        SINTERSTORE u s t; SREM s 2; SPOP t; RPUSH l 2 1; SORT l STORE m; LMOVE l m LEFT LEFT; LPOP l; \
        HSET h f v; HDEL h f; ZADD z 1 m; ZINCRBY z 1 m; ZPOPMIN z; XADD x 1-1 f v; XDEL x 1-1; SETBIT bits 1 1; \
        SET o 1; SET o 2 IFEQ 1; MSETEX 2 o 3 m 4 EX 100; SADD p 1; RENAME p o; COPY m o REPLACE; SADD p 1; \
        ZUNIONSTORE o 1 p; SORT p STORE o; BITOP ONE o bits; MOVE o 2; DELEX m IFNE 1; HSETEX h EX 100 FIELDS 2 f 1 g 2; \
        HGETEX h PERSIST FIELDS 1 f; HGETEX h EX 9 FIELDS 1 f; HGETDEL h FIELDS 1 g; HSETEX h PXAT 1 FIELDS 1 f 3";
    let flags = ["--notify-keyspace-events", "KEAmnoc"];
    let [ours, redis] =
        [shards.start(&flags), Server::start(Peer::Redis86.path(), &flags)].map(|server| {
            let (mut listener, mut client) = (server.client(), server.client());
            listener.call("PSUBSCRIBE __key*");
            let run = |command: &'static str| {
                client.call(command);
                let mut messages = pushed(&mut listener);
                // A command that is split over the shards reports their keys in no fixed order.
                if command.starts_with("MSET ") || command.starts_with("DEL ") {
                    messages.sort();
                }
                (command, messages)
            };
            script.split("; ").map(run).collect::<Vec<_>>()
        });
    ours.iter().zip(&redis).for_each(|(ours, redis)| assert_eq!(ours, redis));
}

fn expiry_and_eviction_are_announced(shards: Shards) {
    let server =
        shards.start(&["--notify-keyspace-events", "Exe", "--maxmemory-policy", "allkeys-lru"]);
    let (mut listener, mut client) = (server.client(), server.client());
    listener.call("PSUBSCRIBE *");
    write(&mut client, ["SELECT 3", "SET brief v PX 10", "SET lasting v"]);
    assert_eq!(spelled(listener.read()), "pmessage * __keyevent@3__:expired brief");
    client.ok("CONFIG SET maxmemory 1");
    assert_eq!(spelled(listener.read()), "pmessage * __keyevent@3__:evicted lasting");
}
