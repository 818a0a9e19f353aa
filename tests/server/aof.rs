//! The log keeps every acknowledged write, and is rewritten when Redis would rewrite it.

use std::fs;
use std::thread;
use std::time::Duration;

use shardkeep_testkit::{Client, Peer, Server, Value, cmd, dataset, wait_until};

use crate::support::data::{write, write_ballast, write_sample};
use crate::support::load::{audit, open_accounts, transfer, while_busy};
use crate::support::log_files::{self, Segment, aof_dir, contents, entries};
use crate::support::{
    Shards, WITH_AOF, contains, dump_path, load_in, project_file, rewrite, spread_keys,
};

on_1_and_4_shards!(
    kill_9_loses_no_acknowledged_write_under_any_fsync_policy,
    the_reference_benchmark_survives_kill_9_and_loads_in_every_peer,
    random_commands_replay_as_they_ran,
    each_shard_logs_its_own_keys,
    commands_that_change_nothing_do_not_grow_the_log,
    appenddirname_and_appendfilename_name_the_files,
    a_rewrite_replaces_the_log_with_a_standard_dump,
    transfers_during_rewrites_balance_after_a_crash,
    a_rewrite_asked_for_during_a_save_is_scheduled,
    the_log_is_rewritten_by_itself_only_past_both_thresholds,
    the_log_can_be_turned_on_under_load,
    the_log_can_be_turned_off_and_on_again,
    info_persistence_has_every_field_that_redis_has,
    info_gives_the_true_sizes_of_the_log,
);

fn kill_9_loses_no_acknowledged_write_under_any_fsync_policy(shards: Shards) {
    let keys = |number| spread_keys(&format!("client-{number}"));
    let count_up = |client: &mut Client, number, n| {
        let replies = client.try_pipeline(keys(number).map(|key| cmd!["SET", key, n]))?;
        assert_eq!(replies, [(); 4].map(|()| Value::ok()));
        Ok(())
    };
    for policy in ["always", "everysec", "no"] {
        let mut server = shards.start(&[WITH_AOF, &["--appendfsync", policy]].concat());
        let acknowledged = while_busy(&mut server, 4, count_up, |server, busy| {
            busy.wait_for(30);
            server.kill9();
        });
        server.restart();
        for (number, last) in acknowledged.into_iter().enumerate() {
            let kept = server.client().call(cmd!["MGET"].args(keys(number))).into_items();
            let kept: Vec<_> = kept.iter().map(|value| value.int() as u64).collect();
            assert!(kept[3] >= last && kept[0] <= last + 1, "{policy}: {kept:?} after {last}");
            assert!(kept.iter().rev().is_sorted(), "{policy}: {kept:?} is no prefix of a pipeline");
        }
    }
}

fn the_reference_benchmark_survives_kill_9_and_loads_in_every_peer(shards: Shards) {
    let mut server = shards.start(&[&project_file("tuning/log-only.conf")]);
    let mut client = server.client();
    for first in [0, 10_000] {
        let add = |n| cmd!["SADD", format!("key{n}"), format!("value{n}")];
        let replies = client.transaction((first..first + 10_000).map(add));
        assert!(replies == Value::Array(vec![Value::Int(1); 10_000]));
    }
    let assert_every_key = |server: &Server| {
        let mut client = server.client();
        let sets = client.pipeline((0..20_000).map(|n| cmd!["SMEMBERS", format!("key{n}")]));
        for (n, set) in sets.into_iter().enumerate() {
            assert_eq!(set.into_items(), [Value::bulk(format!("value{n}"))]);
        }
        assert_eq!(client.call("DBSIZE"), Value::Int(20_000));
    };
    server.restart();
    assert_every_key(&server);
    server.client().ok("SAVE");
    for peer in Peer::ALL {
        assert_every_key(&load_in(peer, &dump_path(&server)));
    }
}

fn random_commands_replay_as_they_ran(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    for key in spread_keys("set") {
        let fill = cmd!["SADD", key].args(0..300);
        write(&mut client, [fill, cmd!["SPOP", key], cmd!["SPOP", key, 5], cmd!["SPOP", key, 250]]);
    }
    let before = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

fn each_shard_logs_its_own_keys(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let keys = spread_keys("placed");
    server.client().ok(cmd!["MSET"].args(keys.iter().flat_map(|key| [key, "v"])));
    assert_eq!(entries(&aof_dir(&server), "appendonly.aof.", ".log").len(), shards.0);
    for shard in 0..shards.0 {
        let segment = fs::read(Segment::newest(&server, shard).path).unwrap();
        for key in &keys {
            let is_logged = contains(&segment, &format!("\r\n{key}\r\n"));
            assert_eq!(is_logged, shards.owner_of(key) == shard, "{key} and shard {shard}");
        }
    }
}

fn commands_that_change_nothing_do_not_grow_the_log(shards: Shards) {
    let server = shards.start(&[WITH_AOF, &["--appendfsync", "always"]].concat());
    let mut client = server.client();
    client.ok("SET k v");
    let segment = |shard| fs::read(Segment::newest(&server, shard).path).unwrap();
    let before: Vec<_> = (0..shards.0).map(segment).collect();
    for key in spread_keys("empty").iter().cycle().take(40) {
        write(&mut client, [cmd!["SPOP", key], cmd!["DEL", key], cmd!["SETNX", "k", "w"]]);
    }
    assert!((0..shards.0).map(segment).eq(before));
}

fn appenddirname_and_appendfilename_name_the_files(shards: Shards) {
    let names = ["--appenddirname", "journal", "--appendfilename", "mine.aof"];
    let mut server = shards.start(&[WITH_AOF, &names].concat());
    server.client().ok("SET k v");
    assert!(server.dir().join("journal/mine.aof.manifest").exists());
    assert!(!aof_dir(&server).exists());
    server.restart();
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}

fn a_rewrite_replaces_the_log_with_a_standard_dump(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write_sample(&mut client, "early");
    let old_segments = entries(&aof_dir(&server), "appendonly.aof.", ".log");
    rewrite(&mut client);
    wait_until("the old segments are gone", || old_segments.iter().all(|path| !path.exists()));
    let redis = load_in(Peer::Redis7, &log_files::base(&server));
    dataset(&mut redis.client()).assert_same(&dataset(&mut client));

    write_sample(&mut client, "late");
    let before = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

fn transfers_during_rewrites_balance_after_a_crash(shards: Shards) {
    for no_fsync in ["no", "yes"] {
        let mut server =
            shards.start(&[WITH_AOF, &["--no-appendfsync-on-rewrite", no_fsync]].concat());
        open_accounts(&mut server.client());
        write_ballast(&mut server.client());
        let rounds = while_busy(&mut server, 4, transfer, |server, busy| {
            let mut client = server.client();
            busy.wait_for(2);
            rewrite(&mut client);
            // The crash comes in the middle of the second rewrite, with two generations in use.
            write(&mut client, ["BGREWRITEAOF"]);
            busy.wait_for(2);
            server.kill9();
        });
        server.restart();
        assert!(audit(&mut server.client()) as u64 >= 10 * rounds.iter().sum::<u64>());
        assert_eq!(server.client().call("DBSIZE"), Value::Int(4000 + 500 + 1));
    }
}

fn a_rewrite_asked_for_during_a_save_is_scheduled(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    write_ballast(&mut client);
    let rewrites = client.info_number("aof_rewrites");
    let replies = client.pipeline(["BGSAVE", "BGREWRITEAOF"]);
    assert_eq!(replies[1], Value::simple("Background append only file rewriting scheduled"));
    wait_until("the rewrite has begun", || {
        let info = client.info("persistence");
        assert!(info["rdb_bgsave_in_progress"] == "0" || info["aof_rewrite_in_progress"] == "0");
        info["aof_rewrites"] == (rewrites + 1).to_string()
    });
    client.wait_for_background_work();
    assert_eq!(client.info_field("aof_last_bgrewrite_status"), "ok");
}

fn the_log_is_rewritten_by_itself_only_past_both_thresholds(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    let rewrites = client.info_number("aof_rewrites");
    write(&mut client, (0..200).map(|n| cmd!["SET", n % 4, "x".repeat(1000)]));
    let thresholds = |percentage, min_size| {
        let names = ["auto-aof-rewrite-percentage", "auto-aof-rewrite-min-size"];
        cmd!["CONFIG", "SET", names[0], percentage, names[1], min_size]
    };
    for (percentage, min_size) in [(100, "1mb"), (0, "100kb"), (i32::MAX, "100kb")] {
        client.ok(thresholds(percentage, min_size));
        // Several turns of the timer that would start one.
        thread::sleep(Duration::from_millis(300));
        assert_eq!(client.info_number("aof_rewrites"), rewrites, "{percentage}%, {min_size}");
    }
    client.ok(thresholds(100, "100kb"));
    wait_until("the log has shrunk", || client.info_number("aof_current_size") < 100_000);
    assert_eq!(client.info_number("aof_rewrites"), rewrites + 1);
}

fn the_log_can_be_turned_on_under_load(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    open_accounts(&mut server.client());
    write_ballast(&mut server.client());
    let rounds = while_busy(&mut server, 4, transfer, |server, busy| {
        busy.wait_for(2);
        // The reply says that the base is durable, so nothing more is waited for.
        server.client().ok("CONFIG SET appendonly yes");
        server.kill9();
    });
    shards.restart(&mut server, WITH_AOF);
    assert_eq!(server.client().call("DBSIZE"), Value::Int(4000 + 500 + 1));
    assert!(audit(&mut server.client()) as u64 >= 10 * rounds.iter().sum::<u64>());
}

fn the_log_can_be_turned_off_and_on_again(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, ["MSET deleted 1 kept 1", "CONFIG SET appendonly no"]);
    assert_eq!(client.info_field("aof_enabled"), "0");
    let while_off = contents(&aof_dir(&server));
    write(&mut client, ["DEL deleted", "INCR kept"]);
    assert!(contents(&aof_dir(&server)) == while_off);

    client.ok("CONFIG SET appendonly yes");
    client.wait_for_background_work();
    assert_eq!(client.info_field("aof_enabled"), "1");
    write(&mut client, ["INCR kept"]);
    server.restart();
    let values = server.client().call("MGET deleted kept").into_items();
    assert_eq!(values, [Value::NullBulk, Value::bulk("3")]);
}

fn info_persistence_has_every_field_that_redis_has(shards: Shards) {
    for args in [WITH_AOF, &[]] {
        let ours = shards.start(args).client().info("persistence");
        let redis = Server::start(Peer::Redis8.path(), args).client().info("persistence");
        let missing: Vec<_> = redis.keys().filter(|name| !ours.contains_key(*name)).collect();
        assert!(missing.is_empty(), "{missing:?}");
        // A fresh server's flags and statuses do not depend on how it works.
        let is_state = |name: &&String| {
            ["_status", "_in_progress", "_scheduled", "_enabled", "loading"]
                .iter()
                .any(|suffix| name.ends_with(suffix))
        };
        for name in redis.keys().filter(is_state) {
            assert_eq!(ours[name], redis[name], "{name}");
        }
    }
}

fn info_gives_the_true_sizes_of_the_log(shards: Shards) {
    /// The header lines of the segments may or may not be counted.
    const HEADERS: i64 = 512;
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    write_sample(&mut client, "early");
    rewrite(&mut client);
    write_sample(&mut client, "late");
    let base = fs::metadata(log_files::base(&server)).unwrap().len() as i64;
    let frames = (0..shards.0).flat_map(|shard| Segment::newest(&server, shard).frames());
    let logged = frames.map(|frame| frame.len() as i64).sum::<i64>();
    for (name, size) in [("aof_base_size", base), ("aof_current_size", base + logged)] {
        let reported = client.info_number(name);
        assert!((size..size + HEADERS).contains(&reported), "{name} is {reported}, not {size}");
    }
}

/// I/O for the old segments may still be in flight, and would be taken for the new ones'.
#[test]
fn a_new_log_never_has_the_generation_of_an_earlier_one() {
    let mut server = Shards(2).start(WITH_AOF);
    let mut client = server.client();
    write(&mut client, ["SET a 1", "CONFIG SET appendonly no"]);
    let old = log_files::base(&server);
    fs::remove_dir_all(aof_dir(&server)).unwrap();
    write(&mut client, ["CONFIG SET appendonly yes", "SET b 2"]);
    assert_ne!(log_files::base(&server), old);
    server.restart();
    assert_eq!(server.client().call("DBSIZE").int(), 2);
}
