//! The data of Redis 8.6 and later and of Valkey 9.1, with their newer commands in use, comes in and goes back.

use std::fs;

use shardkeep_rdb::{ListpackBuilder, dump, write as rdb};
use shardkeep_testkit::{Client, Peer, Server, Value, cmd, dataset};

use super::{export_to, restart, start, stopped_on_copy, write_every_type};
use crate::support::data::{FAR_FUTURE_MS, write};
use crate::support::replicas::{PROMPT_PEER, assert_copy, follow, syncs};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, rewrite};

const SHARED: &str = "SET @s a; SET @s b IFEQ a PXAT ~; MSETEX 3 @m1 1 @m2 2 @m3 3 PXAT ~; \
    HSETEX @h PXAT ~ FIELDS 3 a 1 b 2 c 3; HGETEX @h PERSIST FIELDS 1 a; HGETDEL @h FIELDS 1 b; \
    HINCRBYFLOAT @h c 0.5";
const VALKEY: &str = "DELIFEQ @m1 1; HSETEX @h XX FNX PXAT ~ FIELDS 1 d 4; \
    GEOSEARCHSTORE @near @geo BYPOLYGON 3 13 38 14 38 13 39";
const REDIS_8_6: &str = "SET @s c IFNE a; DELEX @m1 IFEQ 1; BITOP DIFF @diff @s @m2; \
    XADD @x 1-1 a 1; XADD @x 2-1 a 2; XADD @x 3-1 a 3; XADD @x 4-1 a 4; XADD @x 5-1 a 5; \
    XGROUP CREATE @x g 0; XREADGROUP GROUP g ann COUNT 4 STREAMS @x >; XDELEX @x DELREF IDS 1 2-1; \
    XACKDEL @x g ACKED IDS 1 3-1; XTRIM @x KEEPREF MAXLEN 2; \
    XREADGROUP GROUP g bob CLAIM 0 COUNT 1 STREAMS @x >; \
    XADD @once 1-1 a 1; XCFGSET @once IDMP-DURATION 9000 IDMP-MAXSIZE 7; XADD @once IDMP p i * a 2; \
    COPY @once @once-1; COPY @once @once-2";
const REDIS_8_8: &str = "XNACK @x g FAIL IDS 1 4-1; INCREX @n BYINT 5 UBOUND 9 PXAT ~; \
    ZUNIONSTORE @counted 1 @zset AGGREGATE COUNT";

fn write_newer(client: &mut Client, peer: Peer, label: &str) {
    write_every_type(client, label, true);
    let own = match peer {
        Peer::Valkey9 => VALKEY.to_owned(),
        Peer::Redis88 => format!("{REDIS_8_6}; {REDIS_8_8}"),
        _ => REDIS_8_6.to_owned(),
    };
    let commands = format!("{SHARED}; {own}").replace('~', &FAR_FUTURE_MS.to_string());
    write(client, commands.replace('@', &format!("{label}:")).split(';'));
}

/// Each stream that has had the idempotent XADD still knows it.
#[track_caller]
fn assert_same(server: &Server, source: &Server, peer: Peer) {
    let mut client = server.client();
    dataset(&mut client).assert_same(&dataset(&mut source.client()));
    let keys = client.call("KEYS *:once*").into_items();
    assert_eq!(keys.is_empty(), peer == Peer::Valkey9);
    for key in keys {
        let facts = client.call(cmd!["XINFO", "STREAM", key.bytes()]).into_pairs();
        let fact = |name| facts.iter().find(|it| it.0 == Value::bulk(name)).unwrap().1.int();
        assert_eq!(
            ["idmp-duration", "idmp-maxsize", "iids-tracked"].map(fact),
            [9000, 7, 1],
            "{key:?}"
        );
    }
}

fn goes_in_and_back_by_files(peer: Peer) {
    for preamble in ["yes", "no"] {
        let mut source =
            start(peer.path(), &[WITH_AOF, &["--aof-use-rdb-preamble", preamble]].concat());
        write_newer(&mut source.client(), peer, "old");
        rewrite(&mut source.client());
        write_newer(&mut source.client(), peer, "new");
        // Without a preamble, its own AOF lacks the pending entries that were trimmed.
        source.restart();
        source.client().ok("SAVE");

        let mut ours = stopped_on_copy(&source.dir());
        for appendonly in ["no", "yes"] {
            restart(&mut ours, &["--appendonly", appendonly, "--save", "", "--shards", "4"]);
            assert_same(&ours, &source, peer);
        }
        write_newer(&mut ours.client(), peer, "ours");
        let formats: &[_] = if preamble == "yes" { &["rdb", "aof"] } else { &["aof --compact"] };
        for format in formats {
            assert_same(&export_to(peer, &ours.dir(), format), &ours, peer);
        }
    }
}

fn goes_in_and_back_by_replication(peer: Peer) {
    let (source, ours) = (Server::start(peer.path(), PROMPT_PEER), Shards(4).start(WITH_AOF));
    write_newer(&mut source.client(), peer, "old");
    follow(&ours, &source);
    write_newer(&mut source.client(), peer, "new");
    assert_copy(&ours, &source);
    assert_same(&ours, &source, peer);
    assert_eq!(syncs(&source), [1, 0]);

    ours.client().ok("REPLICAOF NO ONE");
    let target = Server::start(peer.path(), PROMPT_PEER);
    follow(&target, &ours);
    write_newer(&mut ours.client(), peer, "ours");
    assert_copy(&target, &ours);
    assert_same(&target, &ours, peer);
    assert_eq!(syncs(&ours), [1, 0]);
    assert!(!target.log().contains("CRITICAL"), "{}", target.log());
}

#[test]
fn redis_8_6_goes_in_and_back() {
    goes_in_and_back_by_files(Peer::Redis86);
    goes_in_and_back_by_replication(Peer::Redis86);
}

#[test]
fn redis_8_8_goes_in_and_back() {
    goes_in_and_back_by_files(Peer::Redis88);
    goes_in_and_back_by_replication(Peer::Redis88);
}

#[test]
fn valkey_9_1_goes_in_and_back() {
    goes_in_and_back_by_files(Peer::Valkey9);
    goes_in_and_back_by_replication(Peer::Valkey9);
}

fn listpack(elements: &[&str]) -> Vec<u8> {
    let (mut builder, mut out) = (ListpackBuilder::new(), Vec::new());
    elements.iter().for_each(|element| builder.push(element.as_bytes()));
    rdb::plain_string(&mut out, builder.finish());
    out
}

#[test]
fn hashes_with_templates_load_as_plain_ones() {
    let (names, packed_names) = (&b"\x02\x03age\x04name"[..], listpack(&["age", "name"]));
    let (values, packed_values) = (&b"\xc0\x2a\x03Ann"[..], listpack(&["7", "42", "Ann"]));
    let file = [
        &b"REDIS0015\xf2\x07"[..],
        names,
        b"\xfe\x00\x1e\x01a",
        &packed_values,
        b"\x20\x01b\x07",
        values,
        b"\xff\0\0\0\0\0\0\0\0",
    ];
    let mut server = Server::stopped(SHARDKEEP);
    fs::write(dump_path(&server), file.concat()).unwrap();
    Shards(4).restart(&mut server, WITH_AOF);

    let payloads = [
        [&b"\x1d\x00"[..], &packed_names, &packed_values],
        [b"\x1d\x01", names, &packed_values],
        [b"\x1f\x00", &packed_names, values],
        [b"\x1f\x01", names, values],
    ];
    for (key, payload) in ["c", "d", "e", "f"].into_iter().zip(payloads) {
        // A primary sends them without a checksum.
        let payload = [&payload.concat()[..], b"\x0f\0\0\0\0\0\0\0\0\0"].concat();
        server.client().ok(cmd!["RESTORE", key, 0, payload]);
    }
    let mut outside_its_file = [b"\x20\x07", values].concat();
    dump::seal(&mut outside_its_file, 0, 15);
    assert_eq!(
        server.client().call(cmd!["RESTORE", "g", 0, outside_its_file]).error_code(),
        Some("ERR")
    );

    server.restart();
    for key in ["a", "b", "c", "d", "e", "f"] {
        let fields = server.client().call(cmd!["HGETALL", key]).into_items();
        assert_eq!(fields, ["age", "42", "name", "Ann"].map(Value::bulk), "{key}");
    }
}

#[test]
fn counters_and_idle_times_survive_a_dump_and_a_full_sync() {
    for (policy, option, figure) in
        [("allkeys-lfu", "FREQ", 200), ("volatile-lru", "IDLETIME", 5000)]
    {
        let args =
            &[PROMPT_PEER, &["--maxmemory-policy", policy, "--lfu-decay-time", "0"]].concat();
        let mut ours = Shards(4).start(args);
        let mut client = ours.client();
        write(&mut client, [cmd!["SET", "small", "v"], cmd!["RPUSH", "large"].args(0..50_000)]);
        write(&mut client, ["SETRANGE huge 17000000 x"]);
        for key in ["small", "large", "huge"] {
            let payload = client.call(cmd!["DUMP", key]);
            client.ok(cmd!["RESTORE", key, 0, payload.bytes(), "REPLACE", option, figure]);
        }
        let assert_kept = |server: &Server| {
            for key in ["small", "large", "huge"] {
                let found = server.client().call(cmd!["OBJECT", option, key]).int();
                assert!((figure - 1..figure + 100).contains(&found), "{key}: {option} {found}");
            }
        };
        for replica in [Shards(2).start(args), Server::start(Peer::Redis86.path(), args)] {
            follow(&replica, &ours);
            assert_kept(&replica);
        }
        client.ok("SAVE");
        ours.restart();
        assert_kept(&ours);
    }
}
