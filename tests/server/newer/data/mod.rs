//! The newer commands on strings, hashes, lists, sets and keys. Where a peer has one, the differential
//! tests compare its replies.

mod blocking;
mod copies;

use std::thread;
use std::time::Duration;

use shardkeep_testkit::{Client, Peer, Server, cmd, dataset, wait_until};

use crate::support::data::write;
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(several_elements_move_in_either_order, sets_are_counted_without_a_result);

/// Each line is a command, ` => ` and the start of its spelled reply.
#[track_caller]
fn assert_dialogue(client: &mut Client, lines: &str) {
    for (command, expected) in lines.lines().filter_map(|line| line.trim().split_once(" => ")) {
        let reply = client.call(command);
        let (is_error, reply) = (reply.error_code().is_some(), spelled(reply));
        assert!(
            reply == expected || (is_error && reply.starts_with(expected)),
            "{command}: {reply}"
        );
    }
}

fn several_elements_move_in_either_order(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    for (case, (how, moved, source, target)) in [
        ("LEFT LEFT COUNT 2 OBO", "b a", "c d", "b a x"),
        ("LEFT LEFT COUNT 2 BULK", "a b", "c d", "a b x"),
        ("LEFT RIGHT EXACTLY 2 OBO", "a b", "c d", "x a b"),
        ("RIGHT LEFT COUNT 2 OBO", "c d", "a b", "c d x"),
        ("RIGHT RIGHT COUNT 2 OBO", "d c", "a b", "x d c"),
        ("RIGHT RIGHT COUNT 9 BULK", "a b c d", "", "x a b c d"),
        ("RIGHT LEFT", "d", "a b c", "d x"),
        ("LEFT LEFT EXACTLY 5 BULK", "nil", "a b c d", "x"),
    ]
    .into_iter()
    .enumerate()
    {
        let [from, to, ..] = spread_keys(&format!("case{case}-"));
        write(&mut client, [format!("RPUSH {from} a b c d"), format!("RPUSH {to} x")]);
        assert_eq!(spelled(client.call(format!("LMOVEM {from} {to} {how}"))), moved, "{how}");
        let lists = [from, to].map(|key| spelled(client.call(cmd!["LRANGE", key, 0, -1])));
        assert_eq!(lists, [source, target], "{how}");
    }
    assert_dialogue(
        &mut client,
        "RPUSH ring a b c => 3
        PEXPIREAT ring 4102444800000 => 1
        LMOVEM ring ring LEFT LEFT EXACTLY 2 OBO => b a
        LMOVEM ring ring LEFT RIGHT COUNT 1 BULK => b
        LMOVEM ring ring RIGHT RIGHT COUNT 3 OBO => b c a
        PEXPIRETIME ring => 4102444800000
        SET text v => OK
        LMOVEM ring text LEFT LEFT => WRONGTYPE
        LMOVEM none text LEFT LEFT => nil
        LMOVEM ring other LEFT LEFT COUNT 0 OBO => ERR count
        LMOVEM ring other LEFT LEFT COUNT 1 => ERR syntax
        LMOVEM ring other LEFT LEFT COUNT 1 ALL => ERR syntax
        BLMOVEM ring other LEFT LEFT 0.01 EXACTLY 4 OBO => nil
        LRANGE ring 0 -1 => b c a",
    );
    let before = dataset(&mut client);
    server.kill9();
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

fn sets_are_counted_without_a_result(shards: Shards) {
    let dialogue = "SADD a 1 2 3 x => 4
        SADD b 3 4 y => 3
        SADD c 4 y 1 => 3
        SUNIONCARD 4 b a c none => 6
        SUNIONCARD 3 a b c APPROX LIMIT 5 => 5
        SUNIONCARD 2 a b LIMIT 2 => 2
        SUNIONCARD 1 none => 0
        SDIFFCARD 3 a b c LIMIT 0 => 2
        SDIFFCARD 2 a b LIMIT 1 => 1
        SDIFFCARD 2 none a => 0
        SDIFFCARD 2 a b APPROX => ERR syntax
        SUNIONCARD 3 a b => ERR Number of keys
        SET text v => OK
        SUNIONCARD 2 a text => WRONGTYPE";
    assert_dialogue(&mut shards.start(&[]).client(), dialogue);
}

#[test]
fn a_polygon_as_wide_as_the_map_finds_all_that_is_in_it() {
    let dialogue = "GEOADD g -169 1 west 0 1 middle 169 1 east 175 1 beyond 0 50 north => 5
        GEOSEARCHSTORE found g BYPOLYGON 4 -170 0 170 0 170 2 -170 2 => 3
        ZRANGE found 0 -1 => west middle east
        GEOSEARCH g BYPOLYGON 3 -90 40 90 40 0 85 => north";
    assert_dialogue(&mut Shards(1).start(&[]).client(), dialogue);
}

#[test]
fn rights_to_keys_are_needed_as_in_redis() {
    let lines = [
        "SET a 1 IFEQ 2",
        "SET a 1 IFDNE 2 GET",
        "DELEX a",
        "DELEX a IFNE 1",
        "DIGEST a",
        "MSETEX 2 a 1 b 2 NX",
        "INCREX a",
        "HGETDEL a FIELDS 1 f",
        "HGETEX a FIELDS 1 f",
        "HSETEX a FIELDS 1 f v",
    ];
    let [ours, redis] =
        [Shards(1).start(&[]), Server::start(Peer::Redis88.path(), &[])].map(|server| {
            let mut client = server.client();
            client.ok("ACL SETUSER writer +@all %W~a %R~b");
            let questions = ["COMMAND GETKEYSANDFLAGS", "ACL DRYRUN writer"];
            lines.map(|line| {
                questions.map(|question| spelled(client.call(format!("{question} {line}"))))
            })
        });
    assert_eq!(ours, redis);
}

#[test]
fn over_maxmemory_only_the_writes_that_add_are_refused() {
    let dialogue = "HSET h f 1 g 2 => 2
        MSET a 1 b 2 => OK
        CONFIG SET maxmemory 1 => OK
        HSETEX h FIELDS 1 f 2 => OOM
        MSETEX 1 a 2 => OOM
        INCREX a => OOM
        LMOVEM l m LEFT LEFT => OOM
        HEXPIRE h 100 FIELDS 1 f => 1
        HGETEX h PERSIST FIELDS 1 f => 1
        HGETDEL h FIELDS 1 g => 2
        DELEX a IFEQ 1 => 1
        DELIFEQ b 2 => 1";
    assert_dialogue(&mut Shards(4).start(&[]).client(), dialogue);
}

#[test]
fn lrm_spares_the_keys_that_are_changed_and_not_those_that_are_read() {
    const KEYS: usize = 200;
    let server = Shards(4).start(&["--maxmemory-samples", "20"]);
    let mut client = server.client();
    let each = |line: &'static str| (0..KEYS).map(move |n| line.replace('#', &n.to_string()));
    for policy in ["allkeys-lrm", "volatile-lrm"] {
        write(&mut client, [cmd!["CONFIG", "SET", "maxmemory", 0, "maxmemory-policy", policy]]);
        client.ok("FLUSHALL");
        for line in [
            "SETRANGE changed:# 9999 x",
            "EXPIRE changed:# 1000",
            "SETRANGE read:# 9999 x",
            "EXPIRE read:# 1000",
            "SETRANGE changed:# 0 y",
            "STRLEN read:#",
        ] {
            write(&mut client, each(line));
            // Longer than a tick of the keys' clock.
            thread::sleep(Duration::from_millis(15));
        }
        client.wait_for_info("lazyfree_pending_objects", "0");
        let limit = client.info_number("used_memory") - KEYS as i64 / 3 * 10_000;
        client.ok(cmd!["CONFIG", "SET", "maxmemory", limit]);
        let mut count = |pattern| client.call(cmd!["KEYS", pattern]).into_items().len();
        wait_until("keys are evicted", || count("read:*") < KEYS - 30);
        assert_eq!(count("changed:*"), KEYS, "{policy}");
    }
}

#[test]
fn under_lrm_a_key_is_idle_since_its_last_change() {
    let server = Shards(1).start(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.call("SADD s 1");
    let payload = client.call("DUMP s");
    client.ok(cmd!["RESTORE", "s", 0, payload.bytes(), "REPLACE", "IDLETIME", 1000]);
    write(
        &mut client,
        ["CONFIG SET maxmemory-policy allkeys-lrm", "SCARD s", "TOUCH s", "SADD s 1"],
    );
    assert!(client.call("OBJECT IDLETIME s").int() >= 1000);
    client.call("SADD s 2");
    assert!(client.call("OBJECT IDLETIME s").int() < 100);
}
