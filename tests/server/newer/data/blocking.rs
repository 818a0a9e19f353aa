//! Blocked clients are served by whatever gives their keys data.

use shardkeep_testkit::{Client, Command, Server, cmd, wait_until};

use crate::support::data::write;
use crate::support::replicas::follow;
use crate::support::replies::spelled;
use crate::support::{Shards, spread_keys};

on_1_and_4_shards!(
    any_arrival_of_a_key_feeds_its_waiters,
    a_move_of_exactly_so_many_waits_until_they_are_there,
    a_read_of_groups_fails_when_one_of_its_streams_expires,
    a_primarys_stream_feeds_the_readers_on_a_replica,
);

fn waiter(server: &Server, command: impl Into<Command>) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let blocked = observer.info_number("blocked_clients");
    client.send(command);
    observer.wait_for_info("blocked_clients", &(blocked + 1).to_string());
    client
}

/// Ways to bring a value from the key FROM to the key AWAITED, or from database 1.
const ARRIVALS: &[&str] = &[
    "RENAME FROM AWAITED",
    "SET AWAITED text; COPY FROM AWAITED REPLACE",
    "COPY FROM AWAITED DB 1; SELECT 1; MOVE AWAITED 0",
    "COPY FROM AWAITED DB 1; SWAPDB 0 1",
    "MULTI; SET AWAITED text; RENAME FROM AWAITED; EXEC",
    "EVAL return(redis.call('RENAME',KEYS[1],KEYS[2])) 2 FROM AWAITED",
    "EVAL return(redis.call('RENAME',ARGV[1],redis.call('ECHO',ARGV[2]))) 0 FROM AWAITED",
];

/// Runs `wait` on `reader`, feeds it through `writer` in each way, and checks the end of its reply.
fn feed_in_each_way(reader: &Server, writer: &Server, [make, wait, end]: [&str; 3], own: &[&str]) {
    let [from, awaited, other, _] = spread_keys("k");
    let fill = |line: &str| {
        line.replace("FROM ", &format!("{from} "))
            .replace("AWAITED", &awaited)
            .replace("OTHER", &other)
    };
    for way in ARRIVALS.iter().chain(own) {
        let mut waiting = waiter(reader, fill(wait));
        write(&mut writer.client(), fill(&format!("{make}; {way}")).split("; "));
        let reply = spelled(waiting.read());
        assert_eq!(reply, format!("{awaited} {end}"), "{way}");
        writer.client().ok("FLUSHALL");
        wait_until("the keys are gone", || reader.client().call("DBSIZE").int() == 0);
    }
}

const STREAMS: [&str; 3] =
    ["XADD FROM 5-5 f v", "XREAD BLOCK 0 STREAMS OTHER AWAITED 0 0", "5-5 f v"];

fn any_arrival_of_a_key_feeds_its_waiters(shards: Shards) {
    let server = shards.start(&[]);
    let lists = ["RPUSH FROM 1", "BLPOP OTHER AWAITED 0", "1"];
    let own = ["SORT FROM STORE AWAITED", "LMOVEM FROM AWAITED LEFT LEFT"];
    feed_in_each_way(&server, &server, lists, &own);
    let sorted_sets = ["GEOADD FROM 1 1 m", "BZPOPMIN OTHER AWAITED 0", "m 3377822707026402"];
    let own = [
        "SET AWAITED text; ZUNIONSTORE AWAITED 2 FROM OTHER",
        "ZRANGESTORE AWAITED FROM 0 -1",
        "GEOSEARCHSTORE AWAITED FROM BYPOLYGON 3 0 0 5 0 0 5",
        "GEORADIUS FROM 1 1 1 km STORE AWAITED",
    ];
    feed_in_each_way(&server, &server, sorted_sets, &own);
    feed_in_each_way(&server, &server, STREAMS, &[]);
}

fn a_primarys_stream_feeds_the_readers_on_a_replica(shards: Shards) {
    let (primary, replica) = (Shards(1).start(&[]), shards.start(&[]));
    follow(&replica, &primary);
    feed_in_each_way(&replica, &primary, STREAMS, &["XADD AWAITED 5-5 f v"]);
}

fn a_move_of_exactly_so_many_waits_until_they_are_there(shards: Shards) {
    let server = shards.start(&[]);
    let ([source, batch, last, _], mut client) = (spread_keys("k"), server.client());
    let mut three =
        waiter(&server, format!("BLMOVEM {source} {batch} LEFT RIGHT 0 EXACTLY 3 BULK"));
    let mut one = waiter(&server, cmd!["BLPOP", source, 0]);
    let mut next = waiter(&server, format!("BLMOVEM {batch} {last} LEFT LEFT 0 COUNT 9 OBO"));
    client.call(cmd!["RPUSH", source, "a", "b"]);
    assert_eq!(spelled(one.read()), format!("{source} a"));
    client.call(cmd!["RPUSH", source, "d"]);
    assert_eq!(client.call(cmd!["LLEN", source]).int(), 2);
    client.call(cmd!["LINSERT", source, "BEFORE", "d", "c"]);
    assert_eq!([three.read(), next.read()].map(spelled), ["b c d", "d c b"]);
    let in_transaction = format!("BLMOVEM {last} {source} LEFT LEFT 0 EXACTLY 4 BULK");
    assert_eq!(spelled(client.transaction([in_transaction])), "nil");
}

fn a_read_of_groups_fails_when_one_of_its_streams_expires(shards: Shards) {
    let server = shards.start(&[]);
    let ([lasting, brief, ..], mut client) = (spread_keys("k"), server.client());
    write(&mut client, [&lasting, &brief].map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
    let read = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {lasting} {brief} > >");
    let mut reader = waiter(&server, read);
    client.call(cmd!["PEXPIRE", brief, 20]);
    assert!(spelled(reader.read()).starts_with(&format!("NOGROUP No such key '{brief}'")));
}
