//! Which data a start loads, and how one fails.

use std::fs;
use std::net::TcpListener;

use shardkeep_testkit::{FailedStart, Peer, Server, Signal, Value, cmd, dataset, wait_until};

use crate::support::data::{write, write_ballast, write_sample};
use crate::support::log_files::{aof_dir, contents, entries};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, rewrite, spread_keys};

on_1_and_4_shards!(
    the_log_wins_over_the_dump,
    a_lone_dump_is_loaded_and_becomes_the_base,
    the_dump_of_redis_is_loaded,
    an_old_dump_can_be_restored_and_the_displaced_log_is_kept,
    a_restart_on_another_shard_count_changes_nothing,
    a_dump_loads_on_another_shard_count,
    clients_are_told_of_a_load_and_its_progress,
    a_damaged_dump_stops_the_start,
    a_key_that_comes_twice_in_a_large_dump_is_named_with_its_offset,
    redis_refuses_our_log_rather_than_start_empty,
    a_taken_port_gives_one_clear_line,
    the_port_of_another_shardkeep_is_not_shared,
    a_directory_in_use_gives_one_clear_line,
    a_bad_directive_gives_one_clear_line,
);

fn the_log_wins_over_the_dump(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write(&mut server.client(), ["SET k dumped", "SET gone v", "SAVE", "SET k logged", "DEL gone"]);
    server.restart();
    let values = server.client().call("MGET k gone").into_items();
    assert_eq!(values, [Value::bulk("logged"), Value::NullBulk]);
    shards.restart(&mut server, &["--save", ""]);
    assert_eq!(server.client().call("GET k"), Value::bulk("dumped"));
}

fn a_lone_dump_is_loaded_and_becomes_the_base(shards: Shards) {
    let mut server = shards.start(&[]);
    let mut client = server.client();
    write_sample(&mut client, "dumped");
    client.ok("SAVE");
    let dumped = dataset(&mut client);
    shards.restart(&mut server, WITH_AOF);
    let mut client = server.client();
    dataset(&mut client).assert_same(&dumped);

    write_sample(&mut client, "logged");
    let all = dataset(&mut client);
    server.kill9();
    fs::remove_file(dump_path(&server)).unwrap();
    server.restart();
    dataset(&mut server.client()).assert_same(&all);
}

fn the_dump_of_redis_is_loaded(shards: Shards) {
    for peer in [Peer::Redis7, Peer::Redis8] {
        let redis = Server::start(peer.path(), &[]);
        let mut client = redis.client();
        write_sample(&mut client, "sample");
        client.ok("SAVE");
        let mut server = Server::stopped(SHARDKEEP);
        fs::copy(dump_path(&redis), dump_path(&server)).unwrap();
        shards.restart(&mut server, &[]);
        dataset(&mut server.client()).assert_same(&dataset(&mut client));
    }
}

fn an_old_dump_can_be_restored_and_the_displaced_log_is_kept(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    write_sample(&mut client, "old");
    client.ok("SAVE");
    let (backup, old) = (fs::read(dump_path(&server)).unwrap(), dataset(&mut client));
    write(&mut client, ["FLUSHALL", "SET regretted v", "SAVE"]);
    let regretted = dataset(&mut client);
    assert!(server.stop(Signal::TERM).success());

    fs::write(dump_path(&server), backup).unwrap();
    shards.restart(&mut server, &["--appendonly", "no", "--save", ""]);
    let mut client = server.client();
    client.ok("CONFIG SET appendonly yes");
    client.wait_for_background_work();
    shards.restart(&mut server, WITH_AOF);
    dataset(&mut server.client()).assert_same(&old);

    // What was set aside is a whole log, which a server can start from.
    let displaced = entries(&aof_dir(&server), "displaced-", "");
    assert_eq!(displaced.len(), 1, "{displaced:?}");
    let mut undo = Server::stopped(SHARDKEEP);
    fs::create_dir(aof_dir(&undo)).unwrap();
    for (name, bytes) in contents(&displaced[0]) {
        fs::write(aof_dir(&undo).join(name), bytes).unwrap();
    }
    shards.restart(&mut undo, WITH_AOF);
    dataset(&mut undo.client()).assert_same(&regretted);
}

fn a_restart_on_another_shard_count_changes_nothing(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write_sample(&mut server.client(), "base");
    rewrite(&mut server.client());
    for (round, count) in [3, 5 - shards.0, 7, shards.0].into_iter().enumerate() {
        // These give another result if they replay out of order, twice, or on the wrong shard.
        let mut client = server.client();
        let [a, b, c, d] = spread_keys(&format!("round-{round}"));
        let commands = format!(
            "SELECT 5; MSET {a} 1 {b} 2; FLUSHDB; MSET {c} 3 {d} 4; SWAPDB 5 6; SELECT 0; \
             SET {a} x; RENAME {a} {b}; APPEND {b} y; COPY {b} {c}; MOVE {b} 3; INCR rounds; \
             SMOVE base:many-integers {d} {round}"
        );
        write(&mut client, commands.split(';'));
        let before = dataset(&mut client);
        Shards(count).restart(&mut server, WITH_AOF);
        dataset(&mut server.client()).assert_same(&before);
    }
}

fn a_dump_loads_on_another_shard_count(shards: Shards) {
    let mut server = shards.start(&[]);
    write_sample(&mut server.client(), "sample");
    let before = dataset(&mut server.client());
    for count in [3, 5 - shards.0] {
        assert!(server.stop(Signal::TERM).success());
        Shards(count).restart(&mut server, &[]);
        dataset(&mut server.client()).assert_same(&before);
    }
}

fn clients_are_told_of_a_load_and_its_progress(shards: Shards) {
    let count = shards.0.to_string();
    for args in [WITH_AOF, &["--save", ""]] {
        let mut server = shards.start(args);
        // A load may be over before a client gets in; then the data is made larger.
        let mut rounds = 0..10;
        let info = loop {
            let round = rounds.next().expect("a client gets in during one of the loads");
            let mut client = server.client();
            write_ballast(&mut client);
            let add = |set| cmd!["SADD", format!("{round}:{set}")].args(0..1000);
            write(&mut client, (0..100).map(add).chain([cmd!["SAVE"]]));
            server.spawn_with(&[args, &["--shards", &count]].concat());
            wait_until("the port is open", || server.try_client().is_ok());
            let mut client = server.client();
            let info = client.info("persistence");
            let early = client.call("STRLEN ballast:3999");
            server.wait_until_loaded();
            assert_eq!(client.call("STRLEN ballast:3999"), Value::Int(2000));
            if early != Value::Int(2000) {
                assert_eq!(early.error_code(), Some("LOADING"), "{early:?}");
                break info;
            }
        };
        assert_eq!(info["loading"], "1");
        let bytes = |name: &str| info[name].parse::<u64>().unwrap();
        assert!(bytes("loading_loaded_bytes") <= bytes("loading_total_bytes"), "{info:?}");
        assert!(info.contains_key("loading_loaded_perc"), "{info:?}");
        assert_eq!(server.client().info_field("loading"), "0");
        wait_until("the log tells of the load", || server.log().to_lowercase().contains("load"));
    }
}

fn a_damaged_dump_stops_the_start(shards: Shards) {
    let mut server = shards.start(&[]);
    write_sample(&mut server.client(), "sample");
    assert!(server.stop(Signal::TERM).success());
    let whole = fs::read(dump_path(&server)).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for damaged in [&whole[..whole.len() / 2], &flipped] {
        fs::write(dump_path(&server), damaged).unwrap();
        let output = shards.fail_to_start(&mut server, &[]).output;
        assert!(output.contains("dump.rdb"), "{output}");
        assert!(fs::read(dump_path(&server)).unwrap() == damaged);
    }
}

fn a_key_that_comes_twice_in_a_large_dump_is_named_with_its_offset(shards: Shards) {
    let record = |number: u32| format!("\0\x06k{number:05}\x01v").into_bytes();
    let mut dump = b"REDIS0009".to_vec();
    dump.extend((0..20_000).flat_map(record));
    let offset = dump.len();
    dump.extend([7, 20_000].into_iter().flat_map(record).chain([0xff]).chain([0; 8]));
    let mut server = Server::stopped(SHARDKEEP);
    fs::write(dump_path(&server), dump).unwrap();
    let output = shards.fail_to_start(&mut server, &[]).output;
    assert!(output.contains("k00007") && output.contains(&format!("offset {offset}:")), "{output}");
}

fn redis_refuses_our_log_rather_than_start_empty(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    server.client().ok("SET k v");
    server.kill9();
    let dir = server.dir();
    for peer in Peer::ALL {
        let args = ["--appendonly", "yes", "--dir", dir.to_str().unwrap()];
        let output = Server::stopped(peer.path()).fail_to_start(&args).output;
        assert!(output.contains("manifest"), "{peer:?}: {output}");
    }
    server.restart();
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}

/// The last line that the server printed must name the trouble, and must be no panic.
#[track_caller]
fn assert_one_clear_line(failed: &FailedStart, culprit: &str) {
    let last_line = failed.output.lines().last().unwrap_or_default();
    assert!(last_line.contains(culprit) && !failed.output.contains("panicked"), "{failed:?}");
}

fn refusal(shards: Shards, args: &[&str]) -> FailedStart {
    shards.fail_to_start(&mut Server::stopped(SHARDKEEP), args)
}

fn a_taken_port_gives_one_clear_line(shards: Shards) {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert_one_clear_line(&refusal(shards, &["--port", &port]), &port);
}

fn the_port_of_another_shardkeep_is_not_shared(shards: Shards) {
    let first = shards.start(&[]);
    let port = first.port().to_string();
    assert_one_clear_line(&refusal(shards, &["--port", &port]), &port);
}

fn a_directory_in_use_gives_one_clear_line(shards: Shards) {
    let mut first = shards.start(WITH_AOF);
    let dir = first.dir();
    let dir = dir.to_str().unwrap();
    assert_one_clear_line(&refusal(shards, &[WITH_AOF, &["--dir", dir]].concat()), dir);
    first.client().ok("SET k v");
    first.restart();
    assert_eq!(first.client().call("GET k"), Value::bulk("v"));
}

fn a_bad_directive_gives_one_clear_line(shards: Shards) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "timeout 0\napendonly yes\n").unwrap();
    for (args, culprit) in [
        (&["--no-such-directive", "1"][..], "no-such-directive"),
        (&["--appendfsync", "sometimes"], "appendfsync"),
        (&[file.path().to_str().unwrap()], "line 2"),
    ] {
        let failed = refusal(shards, args);
        assert_one_clear_line(&failed, culprit);
        assert_eq!(failed.output.lines().count(), 1, "{failed:?}");
    }
}

#[test]
fn a_rewrite_with_the_log_off_leaves_the_log_of_another_server_alone() {
    let mut owner = Shards(2).start(WITH_AOF);
    let dir = owner.dir().display().to_string();
    let neighbour = Shards(2).start(&["--dir", &dir, "--dbfilename", "other.rdb", "--save", ""]);
    assert_eq!(neighbour.client().call("BGREWRITEAOF").error_code(), Some("ERR"));
    owner.client().ok("SET key value");
    owner.restart();
    assert_eq!(owner.client().call("GET key").text(), "value");
}

#[test]
fn a_rewrite_in_a_new_directory_keeps_the_log_that_it_displaces() {
    let mut earlier = Shards(2).start(WITH_AOF);
    earlier.kill9();
    let server = Shards(2).start(&["--save", "", "--enable-protected-configs", "yes"]);
    let mut client = server.client();
    rewrite(&mut client);
    client.ok(cmd!["CONFIG", "SET", "dir", earlier.dir().display().to_string()]);
    rewrite(&mut client);
    rewrite(&mut client);
    let names = fs::read_dir(earlier.dir().join("appendonlydir"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("displaced-")).count(), 1);
}
