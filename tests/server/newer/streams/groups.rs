//! CLAIM, XNACK, the policies of trims, and the limits of a read.

use std::time::{Duration, Instant};

use shardkeep_testkit::{Value, cmd, dataset};

use super::{ask, fill, ids, info, pending};
use crate::support::data::write;
use crate::support::replies::pushed;
use crate::support::{Shards, WITH_AOF, rewrite, spread_keys};

#[test]
fn a_claim_takes_released_entries_then_the_longest_idle_then_new_ones_after_any_restart() {
    let mut server = Shards(4).start(WITH_AOF);
    let mut client = server.client();
    let keys = ["live", "replayed", "loaded", "restored"];
    let prepare = |client: &mut _, key| {
        fill(client, key, 7);
        let commands = [
            format!("XREADGROUP GROUP g ann COUNT 6 STREAMS {key} >"),
            format!("XCLAIM {key} g ann 0 2 IDLE 2000000"),
            format!("XCLAIM {key} g ann 0 4 IDLE 3000000"),
            format!("XNACK {key} g FAIL IDS 3 5 6 1"),
            format!("XDEL {key} 6"),
        ];
        write(client, commands);
    };
    prepare(&mut client, "loaded");
    rewrite(&mut client);
    prepare(&mut client, "replayed");
    let payload = client.call("DUMP loaded");
    client.ok(cmd!["RESTORE", "restored", 0, payload.bytes()]);
    server.restart();

    let mut client = server.client();
    prepare(&mut client, "live");
    for key in keys {
        let read = format!("XREADGROUP GROUP g bob COUNT 3 CLAIM 1000000 STREAMS {key} >");
        assert_eq!(ids(client.call(read.clone())), format!("{key} 5-0 1-0 4-0"));
        assert_eq!(ids(client.call(read)), format!("{key} 2-0 7-0"));
        let expected = "1-0:bob:2 2-0:bob:3 3-0:ann:1 4-0:bob:3 5-0:bob:2 6-0::1 7-0:bob:1";
        assert_eq!(pending(&mut client, key).join(" "), expected);
    }
}

#[test]
fn a_consumer_that_waits_with_claim_gets_an_entry_once_it_is_idle() {
    let (server, keys) = (Shards(4).start(&[]), spread_keys("stream"));
    let (mut client, mut waiter) = (server.client(), server.client());
    write(&mut client, keys.iter().map(|key| cmd!["XGROUP", "CREATE", key, "g", 0, "MKSTREAM"]));
    let read = |idle_ms: u32, block_ms: u32| {
        let read = cmd!["XREADGROUP", "GROUP", "g", "bob", "CLAIM", idle_ms, "BLOCK", block_ms];
        read.arg("STREAMS").args(&keys).args([">"; 4])
    };

    // The entry is not even pending when the wait begins, and the PING must keep its place.
    waiter.send(read(150, 0));
    waiter.send("PING");
    client.wait_for_info("blocked_clients", "1");
    let take = cmd!["XREADGROUP", "GROUP", "g", "ann", "STREAMS", keys[1], ">"];
    client.transaction([cmd!["XADD", keys[1], 1, "f", "v"], take]);
    let stream = waiter.read().into_items().remove(0).into_items();
    let entry = stream[1].clone().into_items().remove(0).into_items();
    assert!(entry[2].int() >= 150, "{entry:?}");
    assert_eq!(waiter.read(), Value::simple("PONG"));
    assert_eq!(pending(&mut client, &keys[1]), ["1-0:bob:2"]);

    for makes_idle in ["XNACK {} g FAIL IDS 1 1", "XCLAIM {} g ann 0 1 TIME 5"] {
        waiter.send(read(1_000_000, 0));
        client.wait_for_info("blocked_clients", "1");
        write(&mut client, [makes_idle.replace("{}", &keys[1])]);
        assert_eq!(ids(waiter.read()), format!("{} 1-0", keys[1]));
    }

    client.call(cmd!["XACK", keys[1], "g", 1]);
    let start = Instant::now();
    assert!(waiter.call(read(1, 250)).is_null());
    assert!(start.elapsed() >= Duration::from_millis(245));
    assert!(waiter.transaction([read(1, 0)]).into_items()[0].is_null());
}

#[test]
fn an_acked_trim_goes_past_pending_entries_and_keeps_the_lag_known() {
    let args = [WITH_AOF, &["--stream-node-max-entries", "3", "--notify-keyspace-events", "Kt"]];
    let mut server = Shards(1).start(&args.concat());
    let (mut client, mut listener) = (server.client(), server.client());
    fill(&mut client, "s", 12);
    write(&mut client, ["XREADGROUP GROUP g ann COUNT 9 STREAMS s >", "XACK s g 1 3 7 8 9"]);
    listener.call("SUBSCRIBE __keyspace@0__:s");
    assert_eq!(ask(&mut client, "XTRIM s MAXLEN ~ 0 LIMIT 3 ACKED"), "2");
    // The second node could not have gone whole, so the trim ends with it.
    assert_eq!(ask(&mut client, "XTRIM s MAXLEN 9 ACKED"), "0");
    assert_eq!(ask(&mut client, "XADD s ACKED MAXLEN 8 13 f v"), "13-0");
    assert_eq!(ask(&mut client, "XTRIM s MAXLEN 0 ACKED"), "0");
    let events = pushed(&mut listener).join(" ").replace("message __keyspace@0__:s ", "");
    assert_eq!(events, "xtrim xadd xtrim");

    server.restart();
    let mut client = server.client();
    assert_eq!(ids(client.call("XREAD COUNT 5 STREAMS s 0")), "s 2-0 4-0 5-0 6-0 10-0");
    assert_eq!(info(&mut client, "s", &["length", "max-deleted-entry-id"]), "8 0-0");
    assert!(ask(&mut client, "XINFO GROUPS s").ends_with("entries-read 9 lag 4"));
}

#[test]
fn maxcount_and_maxsize_bound_a_read_over_all_its_streams() {
    let mut server = Shards(4).start(WITH_AOF);
    let mut client = server.client();
    ["a", "b"].into_iter().for_each(|key| fill(&mut client, key, 3));
    // A stream's key takes 11 bytes here, and an entry 31.
    for (limits, expected) in [
        ("MAXCOUNT 4", "a 1-0 2-0 3-0 b 1-0"),
        ("MAXCOUNT 3", "a 1-0 2-0 3-0"),
        ("COUNT 2 MAXCOUNT 3", "a 1-0 2-0 b 1-0"),
        ("MAXSIZE 1", "a 1-0"),
        ("MAXSIZE 42", "a 1-0"),
        ("MAXSIZE 43", "a 1-0 2-0"),
        ("COUNT 1 MAXSIZE 53", "a 1-0"),
        ("COUNT 1 MAXSIZE 54", "a 1-0 b 1-0"),
    ] {
        assert_eq!(
            ids(client.call(format!("XREAD {limits} STREAMS a b 0 0"))),
            expected,
            "{limits}"
        );
    }
    for (limits, error) in [
        ("MAXCOUNT 0", "ERR MAXCOUNT must be a positive integer"),
        ("MAXSIZE -1", "ERR MAXSIZE must be a positive integer"),
        ("MAXCOUNT 1 COUNT 2", "ERR MAXCOUNT must be greater than or equal to COUNT"),
    ] {
        assert_eq!(ask(&mut client, format!("XREAD {limits} STREAMS a 0")), error);
    }

    // What is held back is not delivered either.
    for (read, expected) in [
        ("ann MAXSIZE 43 STREAMS a b > >", "a 1-0 2-0"),
        ("ann MAXCOUNT 2 STREAMS a b > >", "a 3-0 b 1-0"),
        ("ann MAXCOUNT 1 STREAMS a b 0 0", "a 1-0"),
        ("bob MAXCOUNT 2 CLAIM 0 STREAMS b a > >", "b 1-0 2-0"),
    ] {
        assert_eq!(ids(client.call(format!("XREADGROUP GROUP g {read}"))), expected);
    }
    assert_eq!(pending(&mut client, "a"), ["1-0:ann:2", "2-0:ann:1", "3-0:ann:1"]);
    assert_eq!(pending(&mut client, "b"), ["1-0:bob:2", "2-0:bob:1"]);
    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}
