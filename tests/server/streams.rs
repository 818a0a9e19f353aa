//! What the differential test cannot reach in streams and HyperLogLogs: waiting, the clock, settings
//! and size.

use std::thread;

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd, dataset, wait_until};

use crate::support::data::write;
use crate::support::{Shards, WITH_AOF, dump_path, load_in, spread_keys};

on_1_and_4_shards!(
    an_entry_wakes_every_reader_of_several_shards,
    waiting_consumers_are_served_in_order_and_a_gone_one_gets_nothing,
    a_waiting_consumer_is_told_when_its_group_or_stream_goes,
    a_wait_ends_with_its_timeout_and_never_starts_in_a_transaction,
    busy_consumers_get_each_entry_exactly_once,
    only_changes_to_entries_spoil_a_watch,
    deliveries_and_lag_survive_a_restart_from_the_log,
    a_rough_trim_takes_whole_nodes_and_replays_under_other_settings,
    a_dump_holds_a_large_stream_and_its_pending_list_as_they_were,
    a_hyperloglog_keeps_its_bytes_when_replayed_under_other_settings,
    adding_to_a_corrupt_hyperloglog_changes_nothing,
);

/// A new client, once `command` has blocked it.
fn blocked(server: &Server, command: impl Into<Command>) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let before = observer.info_number("blocked_clients");
    client.send(command);
    observer.wait_for_info("blocked_clients", &(before + 1).to_string());
    client
}

/// The ids in a reply to XREAD or XREADGROUP, each after its key.
fn ids(reply: Value) -> Vec<String> {
    let of_stream = |stream: Value| {
        let [key, entries] = stream.into_items().try_into().unwrap();
        let entries = entries.into_items().into_iter();
        entries.map(move |entry| format!("{} {}", key.text(), entry.into_items()[0].text()))
    };
    reply.into_items().into_iter().flat_map(of_stream).collect()
}

fn an_entry_wakes_every_reader_of_several_shards(shards: Shards) {
    let (server, keys) = (shards.start(&[]), spread_keys("stream"));
    let mut client = server.client();
    for (number, key) in keys.iter().enumerate() {
        let read = cmd!["XREAD", "BLOCK", 0, "STREAMS"].args(&keys).args(["$"; 4]);
        let readers = [blocked(&server, &read), blocked(&server, &read)];
        client.call(cmd!["XADD", key, number + 1, "a", 1]);
        for mut reader in readers {
            assert_eq!(ids(reader.read()), [format!("{key} {}-0", number + 1)]);
        }
        client.wait_for_info("blocked_clients", "0");
    }
}

fn waiting_consumers_are_served_in_order_and_a_gone_one_gets_nothing(shards: Shards) {
    let (mut server, keys) = (shards.start(WITH_AOF), spread_keys("stream"));
    let mut client = server.client();
    write(&mut client, keys.iter().map(|key| cmd!["XGROUP", "CREATE", key, "g", 0, "MKSTREAM"]));
    let [gone, mut first, mut second] = ["gone", "first", "second"].map(|name| {
        let read = cmd!["XREADGROUP", "GROUP", "g", name, "COUNT", 1, "BLOCK", 0, "STREAMS"];
        blocked(&server, read.args(&keys).args([">"; 4]))
    });
    drop(gone);
    client.wait_for_info("blocked_clients", "2");
    client.transaction([1, 2, 3].map(|ms| cmd!["XADD", keys[2], ms, "a", 1]));
    assert_eq!(ids(first.read()), [format!("{} 1-0", keys[2])]);
    assert_eq!(ids(second.read()), [format!("{} 2-0", keys[2])]);
    assert_eq!(client.call(cmd!["XPENDING", keys[2], "g"]).into_items()[0], Value::Int(2));

    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

fn a_waiting_consumer_is_told_when_its_group_or_stream_goes(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    for (command, code) in [
        ("XGROUP DESTROY s g", "NOGROUP"),
        ("DEL s", "NOGROUP"),
        ("PEXPIRE s 1", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
        ("SET s text", "WRONGTYPE"),
    ] {
        client.ok("XGROUP CREATE s g $ MKSTREAM");
        let mut consumer = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        client.call(command);
        assert_eq!(consumer.read().error_code(), Some(code), "{command}");
        client.wait_for_info("blocked_clients", "0");
    }
}

fn a_wait_ends_with_its_timeout_and_never_starts_in_a_transaction(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.ok("XGROUP CREATE s g $ MKSTREAM");
    assert!(client.call("XREAD BLOCK 5 STREAMS s other 0 $").is_null());
    assert!(client.call("XREADGROUP GROUP g c BLOCK 5 STREAMS s >").is_null());
    let reads = ["XREAD BLOCK 0 STREAMS s $", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"];
    assert!(client.transaction(reads).into_items().iter().all(Value::is_null));
}

fn busy_consumers_get_each_entry_exactly_once(shards: Shards) {
    const EACH: usize = 100;
    let (server, keys) = (shards.start(&[]), spread_keys("stream"));
    let mut client = server.client();
    write(&mut client, keys.iter().map(|key| cmd!["XGROUP", "CREATE", key, "g", 0, "MKSTREAM"]));
    let consumers = ["a", "b", "c"].map(|name| {
        let read = cmd!["XREADGROUP", "GROUP", "g", name, "COUNT", 3, "BLOCK", 0, "STREAMS"];
        let (read, mut client) = (read.args(&keys).args([">"; 4]), server.client());
        thread::spawn(move || {
            let replies = std::iter::repeat_with(|| client.call(&read));
            replies.take_while(|reply| reply.error_code().is_none()).flat_map(ids).collect()
        })
    });
    let mut added = Vec::new();
    for key in keys.iter().cycle().take(EACH * keys.len()) {
        added.push(format!("{key} {}", client.call(cmd!["XADD", key, "*", "a", 1]).text()));
    }
    for key in &keys {
        wait_until("all is delivered", || {
            client.call(cmd!["XPENDING", key, "g"]).into_items()[0].int() == EACH as i64
        });
    }
    client.call(cmd!["DEL"].args(&keys));
    let mut got = consumers.map(|consumer| -> Vec<_> { consumer.join().unwrap() }).concat();
    got.sort();
    added.sort();
    assert_eq!(got, added);
}

fn only_changes_to_entries_spoil_a_watch(shards: Shards) {
    let server = shards.start(&[]);
    let (mut watcher, mut rival) = (server.client(), server.client());
    for (command, spoils) in [
        ("XADD s 1 a 1", true),
        ("XGROUP CREATE s g 0", false),
        ("XREADGROUP GROUP g c STREAMS s >", false),
        ("XAUTOCLAIM s g d 0 -", false),
        ("XACK s g 1", false),
        ("XDEL s 1", true),
    ] {
        watcher.ok("WATCH s");
        write(&mut rival, [command]);
        assert_eq!(watcher.transaction(["PING"]).is_null(), spoils, "{command}");
    }
}

fn deliveries_and_lag_survive_a_restart_from_the_log(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    let added: Vec<_> = (0..9).map(|_| client.call("XADD s * a 1").text()).collect();
    let commands = [
        cmd!["XGROUP", "CREATE", "s", "g", 0],
        "XREADGROUP GROUP g ann COUNT 4 STREAMS s >".into(),
        "XREADGROUP GROUP g bob COUNT 1 NOACK STREAMS s >".into(),
        "XREADGROUP GROUP g ann COUNT 1 STREAMS s 0".into(),
        "XREADGROUP GROUP g idle STREAMS s 0".into(),
        cmd!["XCLAIM", "s", "g", "bob", 0, added[1], added[2], "IDLE", 5_000_000],
        cmd!["XDEL", "s", added[2]],
        "XAUTOCLAIM s g cy 4000000 -".into(),
        cmd!["XCLAIM", "s", "g", "ann", 0, added[7], "FORCE", "RETRYCOUNT", 9],
    ];
    write(&mut client, commands);
    let groups = |client: &mut Client| {
        let (_, groups) = client.call("XINFO STREAM s FULL").into_pairs().pop().unwrap();
        let mut group = groups.into_items().remove(0).into_pairs();
        // No command can set a consumer's own times.
        group.retain(|(name, _)| name.text() != "consumers");
        (group, client.call("XINFO GROUPS s"), dataset(client))
    };
    let expected = groups(&mut client);
    server.restart();
    assert_eq!(groups(&mut server.client()), expected);
}

fn a_rough_trim_takes_whole_nodes_and_replays_under_other_settings(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, &["--stream-node-max-entries", "10"]].concat());
    let mut client = server.client();
    write(&mut client, (1..=100).map(|ms| cmd!["XADD", "s", ms, "a", 1]));
    assert_eq!(client.call("XTRIM s MAXLEN ~ 85"), Value::Int(10));
    assert_eq!(client.call("XTRIM s MINID ~ 55 LIMIT 25"), Value::Int(20));
    client.call("XADD s MAXLEN ~ 45 * a 1");
    assert_eq!(client.call("XLEN s"), Value::Int(51));
    let expected = dataset(&mut client);
    shards.restart(&mut server, &[WITH_AOF, &["--stream-node-max-entries", "1"]].concat());
    dataset(&mut server.client()).assert_same(&expected);
}

fn a_dump_holds_a_large_stream_and_its_pending_list_as_they_were(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    let mut client = server.client();
    write(&mut client, (1..=10_000).map(|ms| cmd!["XADD", "s", ms, "n", ms]));
    client.ok("XGROUP CREATE s g 0");
    let read = |n| format!("XREADGROUP GROUP g c{} COUNT 90 STREAMS s >", n % 3);
    write(&mut client, (0..100).map(read));
    let (expected, everything) = (dataset(&mut client), client.call("XINFO STREAM s FULL"));

    let changes = [
        "BGSAVE",
        "XDEL s 5000",
        "XACK s g 1 4000 9000",
        "XAUTOCLAIM s g thief 0 6000",
        "XREADGROUP GROUP g c0 STREAMS s >",
        "XGROUP DELCONSUMER s g c1",
        "XADD s MAXLEN 50 * a 1",
    ];
    write(&mut client, changes);
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).assert_same(&expected);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
    assert_eq!(server.client().call("XINFO STREAM s FULL"), everything);
}

fn a_hyperloglog_keeps_its_bytes_when_replayed_under_other_settings(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, &["--hll-sparse-max-bytes", "200"]].concat());
    let mut client = server.client();
    write(&mut client, [cmd!["PFADD", "few"].args(0..40), cmd!["PFADD", "many"].args(0..400)]);
    write(&mut client, ["PFCOUNT few", "PFCOUNT many", "PFADD many more"]);
    assert_eq!(client.call("PFDEBUG ENCODING few"), Value::simple("sparse"));
    assert_eq!(client.call("PFDEBUG ENCODING many"), Value::simple("dense"));
    client.ok("PFSELFTEST");
    let expected = dataset(&mut client);
    for limit in ["20", "3000"] {
        shards.restart(&mut server, &[WITH_AOF, &["--hll-sparse-max-bytes", limit]].concat());
        dataset(&mut server.client()).assert_same(&expected);
    }
}

fn adding_to_a_corrupt_hyperloglog_changes_nothing(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    // Its one run covers only half of the registers.
    let half = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x5f\xff";
    client.ok(cmd!["SET", "h", half]);
    for command in [cmd!["PFADD", "h"].args(0..50), "PFCOUNT h".into(), "PFMERGE h".into()] {
        assert_eq!(client.call(command).error_code(), Some("INVALIDOBJ"));
    }
    assert_eq!(client.call("GET h"), Value::bulk(half));
}
