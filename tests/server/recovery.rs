//! A crash leaves a state that once existed, and damage is never passed off as a crash.

use std::fs;

use shardkeep_testkit::{Command, Dataset, Server, Signal, Value, cmd, dataset};

use crate::support::data::write;
use crate::support::log_files::{self, Segment, aof_dir, contents, entries, file_name};
use crate::support::{Shards, WITH_AOF, contains, rewrite, spread_keys};

on_1_and_4_shards!(
    a_cross_shard_mset_is_whole_or_absent_after_a_segment_loses_its_tail,
    a_cross_shard_rename_is_whole_or_absent_after_a_segment_loses_its_tail,
    a_transaction_is_whole_or_absent_after_a_segment_loses_its_tail,
    a_torn_tail_is_set_aside_and_later_writes_last,
    aof_load_truncated_no_refuses_a_torn_frame_but_not_a_missing_part,
    damage_to_synced_frames_stops_the_start_and_changes_nothing,
    a_tail_lost_after_a_clean_stop_stops_the_start,
    a_missing_or_damaged_file_stops_the_start,
    the_padding_of_a_killed_server_is_no_torn_tail,
);

/// Under this policy nothing is synced for as long as a test takes, so any tail may be lost.
const UNSYNCED: &[&str] = &["--appendonly", "yes", "--save", "", "--appendfsync", "no"];

/// A server that was killed after it had run some commands and then one more write a shard.
struct Crashed {
    server: Server,
    /// The data before those commands, and at the crash.
    before: Dataset,
    after: Dataset,
}

/// The `spread_keys("key")` start with the value `old`.
fn crash_after(shards: Shards, commands: &[Command]) -> Crashed {
    let mut server = shards.start(UNSYNCED);
    let mut client = server.client();
    write(&mut client, spread_keys("key").map(|key| cmd!["SET", key, "old"]));
    let before = dataset(&mut client);
    write(&mut client, commands);
    write(&mut client, spread_keys("later").map(|key| cmd!["SET", key, "v"]));
    let after = dataset(&mut client);
    server.kill9();
    Crashed { server, before, after }
}

/// For each of `keys`, loses its frame of `commands`, or half of it. All that the commands did must
/// then be gone from every shard, and so must the writes after them.
fn assert_whole_or_absent(shards: Shards, commands: &[Command], keys: &[&String]) {
    let Crashed { mut server, after, .. } = crash_after(shards, commands);
    server.restart();
    dataset(&mut server.client()).assert_same(&after);

    for (key, halves_kept) in keys.iter().flat_map(|key| [(key, 0), (key, 1)]) {
        let Crashed { mut server, before, .. } = crash_after(shards, commands);
        let segment = Segment::newest(&server, shards.owner_of(key));
        let frame = segment.frame_with(key);
        segment.cut_at(frame.start + halves_kept * frame.len() / 2);
        server.restart();
        dataset(&mut server.client()).assert_same(&before);
    }
}

fn mset() -> Command {
    cmd!["MSET"].args(spread_keys("key").iter().flat_map(|key| [key, "new"]))
}

fn a_cross_shard_mset_is_whole_or_absent_after_a_segment_loses_its_tail(shards: Shards) {
    let keys = spread_keys("key");
    assert_whole_or_absent(shards, &[mset()], &[&keys[0], &keys[3]]);
}

fn a_cross_shard_rename_is_whole_or_absent_after_a_segment_loses_its_tail(shards: Shards) {
    let ([_, from, ..], [.., to]) = (spread_keys("key"), spread_keys("renamed"));
    assert_whole_or_absent(shards, &[cmd!["RENAME", from, to]], &[&from, &to]);
}

fn a_transaction_is_whole_or_absent_after_a_segment_loses_its_tail(shards: Shards) {
    let [first, _, second, _] = spread_keys("key");
    let commands = [cmd!["MULTI"], cmd!["DEL", first], cmd!["APPEND", second, "er"], cmd!["EXEC"]];
    assert_whole_or_absent(shards, &commands, &[&second]);
}

fn a_torn_tail_is_set_aside_and_later_writes_last(shards: Shards) {
    let Crashed { mut server, .. } = crash_after(shards, &[mset()]);
    let segment = Segment::newest(&server, 0);
    let frame = segment.frame_with("new");
    segment.cut_at(frame.end - 1);
    server.restart();

    let aside = entries(&aof_dir(&server), "torn-", "");
    assert_eq!(aside.len(), 1, "{aside:?}");
    let tails = contents(&aside[0]);
    assert_eq!(tails.values().filter(|tail| contains(tail, "new")).count(), shards.0);

    // These reuse the numbers of the dropped tickets, whose other parts must not come back.
    let mut client = server.client();
    write(&mut client, [cmd!["APPEND", spread_keys("key")[0], "er"]]);
    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

fn aof_load_truncated_no_refuses_a_torn_frame_but_not_a_missing_part(shards: Shards) {
    let strict = [UNSYNCED, &["--aof-load-truncated", "no"]].concat();
    let Crashed { mut server, before, .. } = crash_after(shards, &[mset()]);
    let segment = Segment::newest(&server, 0);
    let (path, frame) = (segment.path.clone(), segment.frame_with("new"));
    segment.cut_at(frame.end - 1);
    let output = shards.fail_to_start(&mut server, &strict).output;
    assert!(output.contains(file_name(&path)) && output.contains("aof-load-truncated"), "{output}");

    fs::File::options().write(true).open(path).unwrap().set_len(frame.start as u64).unwrap();
    shards.restart(&mut server, &strict);
    dataset(&mut server.client()).assert_same(&before);
}

fn damage_to_synced_frames_stops_the_start_and_changes_nothing(shards: Shards) {
    let args = [WITH_AOF, &["--appendfsync", "always"]].concat();
    let mut server = shards.start(&args);
    let mut client = server.client();
    let [.., key] = spread_keys("key");
    for value in ["first", "second", "third", "fourth"] {
        client.ok(cmd!["SET", key, value]);
    }
    server.kill9();
    let mut segment = Segment::newest(&server, shards.owner_of(&key));
    let frame = segment.frame_with("second");
    segment.flip_bit_at(frame.end - 3);

    let damaged = contents(&aof_dir(&server));
    let output = shards.fail_to_start(&mut server, &args).output;
    assert!(output.contains(file_name(&segment.path)), "{output}");
    assert!(output.contains(&format!("offset {}", frame.start)), "{output}");
    assert!(contents(&aof_dir(&server)) == damaged);

    segment.flip_bit_at(frame.end - 3);
    shards.restart(&mut server, &args);
    assert_eq!(server.client().call(cmd!["GET", key]), Value::bulk("fourth"));
}

fn a_tail_lost_after_a_clean_stop_stops_the_start(shards: Shards) {
    let mut server = shards.start(UNSYNCED);
    server.client().ok(mset());
    assert!(server.stop(Signal::TERM).success());
    let segment = Segment::newest(&server, 0);
    let (path, frame) = (segment.path.clone(), segment.frame_with("new"));
    segment.cut_at(frame.start);
    let output = shards.fail_to_start(&mut server, UNSYNCED).output;
    assert!(output.contains(file_name(&path)), "{output}");
}

fn a_missing_or_damaged_file_stops_the_start(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    client.ok(mset());
    rewrite(&mut client);
    write(&mut client, spread_keys("later").map(|key| cmd!["SET", key, "v"]));
    let expected = dataset(&mut client);
    assert!(server.stop(Signal::TERM).success());

    let manifest = aof_dir(&server).join("appendonly.aof.manifest");
    for path in [manifest, log_files::base(&server), Segment::newest(&server, shards.0 - 1).path] {
        let whole = fs::read(&path).unwrap();
        let mut assert_refused = || {
            let output = shards.fail_to_start(&mut server, WITH_AOF).output;
            assert!(output.contains(file_name(&path)), "{output}");
        };
        fs::remove_file(&path).unwrap();
        assert_refused();
        fs::write(&path, [&whole[..30], &[whole[30] ^ 1], &whole[31..]].concat()).unwrap();
        assert_refused();
        fs::write(&path, whole).unwrap();
    }
    shards.restart(&mut server, WITH_AOF);
    dataset(&mut server.client()).assert_same(&expected);
}

fn the_padding_of_a_killed_server_is_no_torn_tail(shards: Shards) {
    let strict = ["--appendfsync", "always", "--aof-load-truncated", "no"];
    let mut server = shards.start(&[WITH_AOF, &strict].concat());
    let mut client = server.client();
    for (count, key) in spread_keys("key").iter().cycle().take(200).enumerate() {
        write(&mut client, [cmd!["RPUSH", key, count]]);
    }
    let before = dataset(&mut client);
    server.kill9();
    let path = Segment::newest(&server, 0).path;
    assert!(fs::read(&path).unwrap().ends_with(b" "));

    server.restart();
    dataset(&mut server.client()).assert_same(&before);
    assert_eq!(entries(&aof_dir(&server), "torn-", "").len(), 0);
    assert!(fs::read(&path).unwrap().ends_with(b"\r\n"));
}
