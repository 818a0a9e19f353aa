//! MIGRATE, to servers that these tests start.

use std::io::{BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use shardkeep_testkit::{Command, Peer, Server, Value, cmd, dataset};

use crate::support::data::{FAR_FUTURE_MS, write};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(
    keys_move_to_redis_and_stay_gone_after_a_restart,
    a_key_that_the_target_refuses_stays,
    a_key_that_changes_on_the_way_stays,
    a_change_that_watch_overlooks_keeps_the_key_too,
    a_key_that_is_only_looked_at_on_the_way_moves,
    a_target_that_fails_costs_no_key,
    the_deletion_waits_for_the_end_of_a_pause,
);

fn migrate(port: u16, db: i64, timeout_ms: u64) -> Command {
    cmd!["MIGRATE", "127.0.0.1", port, "", db, timeout_ms]
}

/// A target that the test plays by hand.
fn mock() -> (TcpListener, u16) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// Accepts the SELECT, and reads the first RESTORE.
fn receive(listener: &TcpListener) -> TcpStream {
    let mut input = BufReader::new(listener.accept().unwrap().0);
    assert_eq!(spelled(Value::read(&mut input).unwrap()), "SELECT 0");
    input.get_mut().write_all(b"+OK\r\n").unwrap();
    assert_eq!(Value::read(&mut input).unwrap().into_items()[0].text(), "RESTORE");
    input.into_inner()
}

fn keys_move_to_redis_and_stay_gone_after_a_restart(shards: Shards) {
    let (mut server, redis) =
        (shards.start(WITH_AOF), Server::start(Peer::Redis8.path(), &["--save", ""]));
    let (mut client, mut target, keys) = (server.client(), redis.client(), spread_keys("k"));
    let [a, b, c, d] = &keys;
    write(
        &mut client,
        [
            cmd!["SET", a, 1],
            cmd!["RPUSH", b].args(0..5000),
            cmd!["HSET", c, 1, 2],
            cmd!["SADD", d, 1],
        ],
    );
    let before = dataset(&mut client);
    target.ok("CONFIG SET requirepass secret");
    let to_redis = |options: &str| migrate(redis.port(), 0, 60_000).args(options.split(' '));
    client.ok(to_redis("COPY AUTH secret KEYS").args(&keys));
    dataset(&mut client).assert_same(&before);
    dataset(&mut target).assert_same(&before);

    client.call(cmd!["PEXPIREAT", a, FAR_FUTURE_MS]);
    client.ok(to_redis("REPLACE AUTH2 default secret KEYS missing").args(&keys).arg(a));
    assert!(target.call(cmd!["TTL", a]).int() > 0);
    assert_eq!(client.call(to_redis("KEYS").args(&keys)), Value::simple("NOKEY"));
    server.restart();
    assert_eq!(server.client().call("DBSIZE").int(), 0);
}

fn a_key_that_the_target_refuses_stays(shards: Shards) {
    let (server, other) = (shards.start(&[]), shards.start(&[]));
    let (mut client, mut target) = (server.client(), other.client());
    client.ok("MSET free 1 taken 2");
    target.ok("SET taken theirs");
    for (db, cause) in [(99, "ERR DB index"), (0, "BUSYKEY")] {
        let reply =
            spelled(client.call(migrate(other.port(), db, 60_000).args(["KEYS", "taken", "free"])));
        assert!(
            reply.starts_with(&format!("ERR Target instance replied with error: {cause}")),
            "{reply}"
        );
    }
    assert_eq!(spelled(client.call("MGET free taken")), "nil 2");
    assert_eq!(spelled(target.call("MGET free taken")), "1 theirs");
}

fn a_key_that_changes_on_the_way_stays(shards: Shards) {
    let (server, (listener, port)) = (shards.start(&[]), mock());
    let (mut client, mut writer) = (server.client(), server.client());
    client.ok("SET k old");
    client.send(migrate(port, 0, 60_000).args(["KEYS", "k"]));
    let mut stream = receive(&listener);
    writer.ok("SET k new");
    stream.write_all(b"+OK\r\n").unwrap();
    assert!(spelled(client.read()).starts_with("ERR Key 'k' changed during MIGRATE"));
    assert_eq!(client.call("GET k").text(), "new");
}

/// A stream `k` with an entry that is pending, and one that is not delivered yet.
const STREAM: &str = "XADD k 1-1 f v; XADD k 2-1 f v; XGROUP CREATE k g 0; \
    XREADGROUP GROUP g c COUNT 1 STREAMS k >";

/// Makes `k` with `setup`, and runs `meanwhile` while it is on its way. Returns MIGRATE's reply.
fn migrate_during(server: &Server, setup: &str, meanwhile: &str) -> String {
    let (mut client, mut other, (listener, port)) = (server.client(), server.client(), mock());
    write(&mut client, format!("FLUSHALL; {setup}").split("; "));
    client.send(migrate(port, 0, 60_000).args(["KEYS", "k"]));
    let mut stream = receive(&listener);
    write(&mut other, meanwhile.split("; "));
    stream.write_all(b"+OK\r\n").unwrap();
    spelled(client.read())
}

fn a_change_that_watch_overlooks_keeps_the_key_too(shards: Shards) {
    let (server, redis) = (shards.start(&[]), Server::start(Peer::Redis8.path(), &["--save", ""]));
    let hash = "HSET k f v g w; HEXPIRE k 9000 FIELDS 1 g";
    for (setup, change) in [
        (STREAM, "XREADGROUP GROUP g c STREAMS k >"),
        (STREAM, "XREADGROUP GROUP g c NOACK STREAMS k >"),
        (STREAM, "XREADGROUP GROUP g c STREAMS k 0"),
        (STREAM, "XREADGROUP GROUP g new STREAMS k 0"),
        (STREAM, "XACK k g 1-1"),
        (STREAM, "XCLAIM k g c 0 1-1"),
        (STREAM, "XCLAIM k g c 0 9-9 LASTID 2-1"),
        (STREAM, "XAUTOCLAIM k g c 0 0"),
        (STREAM, "XSETID k 5-5"),
        (STREAM, "XGROUP CREATE k other 0"),
        (STREAM, "XGROUP SETID k g $"),
        (STREAM, "XGROUP DESTROY k g"),
        (STREAM, "XGROUP CREATECONSUMER k g new"),
        (STREAM, "XGROUP DELCONSUMER k g c"),
        (STREAM, "EVAL redis.call('XACK','k','g','1-1') 0"),
        (STREAM, "SWAPDB 0 1; SWAPDB 0 1"),
        (STREAM, "FLUSHDB; XADD k 1-1 f v"),
        (hash, "HEXPIRE k 9000 FIELDS 1 f"),
        (hash, "HPERSIST k FIELDS 1 g"),
        ("PFADD k a", "PFCOUNT k"),
        ("PFADD k a", "PFDEBUG TODENSE k"),
    ] {
        let reply = migrate_during(&server, setup, change);
        assert!(reply.starts_with("ERR Key 'k' changed during MIGRATE"), "{change}: {reply}");
        assert_eq!(server.client().call("EXISTS k").int(), 1, "{change}");

        let [ours, theirs] = [&server, &redis].map(|server| {
            let mut watcher = server.client();
            write(&mut watcher, format!("FLUSHALL; {setup}; WATCH k").split("; "));
            write(&mut server.client(), change.split("; "));
            watcher.transaction(["PING"])
        });
        assert_eq!(ours, theirs, "WATCH and {change}");
    }
}

fn a_key_that_is_only_looked_at_on_the_way_moves(shards: Shards) {
    let server = shards.start(&[]);
    let setup = format!("{STREAM}; XGROUP SETID k g $");
    let looks = "XRANGE k - +; XPENDING k g; XACK k g 9-9; XREADGROUP GROUP g c STREAMS k >; \
        SELECT 1; XGROUP CREATE k g 0 MKSTREAM";
    assert_eq!(migrate_during(&server, &setup, looks), "OK");
    assert_eq!(server.client().call("EXISTS k").int(), 0);
}

fn a_target_that_fails_costs_no_key(shards: Shards) {
    let (server, (listener, port)) = (shards.start(&[]), mock());
    let mut client = server.client();
    client.ok("SET k v");
    for answer in [&b""[..], b"+O", b"HTTP/1.1 400 Bad Request\r\n"] {
        client.send(migrate(port, 0, 60_000).args(["KEYS", "k"]));
        receive(&listener).write_all(answer).unwrap();
        assert_eq!(client.read().error_code(), Some("IOERR"));
    }
    // Nobody answers this one.
    assert_eq!(client.call(migrate(port, 0, 20).args(["KEYS", "k"])).error_code(), Some("IOERR"));
    assert_eq!(client.call("GET k").text(), "v");
}

fn the_deletion_waits_for_the_end_of_a_pause(shards: Shards) {
    let (server, (listener, port)) = (shards.start(&[]), mock());
    let (mut client, mut operator) = (server.client(), server.client());
    client.ok("SET k v");
    client.send(migrate(port, 0, 60_000).args(["KEYS", "k"]));
    let mut stream = receive(&listener);
    operator.ok("CLIENT PAUSE 600000 WRITE");
    stream.write_all(b"+OK\r\n").unwrap();
    (0..100).for_each(|_| assert_eq!(operator.call("EXISTS k").int(), 1));
    operator.ok("CLIENT UNPAUSE");
    assert_eq!(client.read(), Value::ok());
    assert_eq!(operator.call("EXISTS k").int(), 0);
}
