//! `check` and `--fix`, and the refusals to start that point to them.

use std::io::{Seek, Write};

use shardkeep_testkit::{Value, dataset};

use super::*;
use crate::support::log_files::{Segment, aof_dir, base, contents, entries, file_name};
use crate::support::{WITH_AOF, dump_path, shut_down, spread_keys};

const ARGS: &[&str] = &["--appendonly", "yes", "--save", "", "--shards", "4"];

/// A stopped server whose log sets a key on each shard to `one`, to `two` and, after a restart, to
/// `three`. Its dump has `one`.
fn three_rounds() -> (Server, Segment) {
    let mut server = start(SHARDKEEP, ARGS);
    let mset =
        |value| cmd!["MSET"].args(spread_keys("k").iter().flat_map(|key| [key.as_str(), value]));
    write(&mut server.client(), [mset("one"), cmd!["SAVE"]]);
    server.client().ok(mset("two"));
    shut_down(&mut server, "SHUTDOWN");
    let segment = Segment::newest(&server, 2);
    server.restart();
    server.client().ok(mset("three"));
    shut_down(&mut server, "SHUTDOWN");
    (server, segment)
}

#[track_caller]
fn assert_starts_with_all(server: &mut Server, value: &str) {
    restart(server, ARGS);
    let values = server.client().call(cmd!["MGET"].args(spread_keys("k"))).into_items();
    assert_eq!(values, vec![Value::bulk(value); 4]);
}

/// The path that a refusal's command takes.
#[track_caller]
fn remedy(line: &str) -> PathBuf {
    line.trim().split_once("shardkeep-admin check --fix ").expect(line).1.into()
}

#[test]
fn a_bad_frame_is_reported_and_all_shards_are_cut_to_one_point_after_asking() {
    let (mut server, mut segment) = three_rounds();
    assert_says(&stdout(&mut admin("check", &server.dir())), &["is whole: 4 keys"]);
    let frame = segment.frame_with("two");
    segment.flip_bit_at(frame.end - 3);
    let (line, damaged) = (refusal(&mut server, ARGS), contents(&aof_dir(&server)));
    let place = format!("{} is damaged at offset {}", file_name(&segment.path), frame.start);
    assert_says(&line, &[&place]);

    for words in ["check", "check --fix"] {
        let report = failure(&mut admin(words, &remedy(&line)));
        assert_says(&report, &[&place, "ticket 1 of 3", "7 writes", "from 2"]);
        assert!(contents(&aof_dir(&server)) == damaged);
    }
    let mut answer = tempfile::tempfile().unwrap();
    answer.write_all(b"y\n").and_then(|()| answer.rewind()).unwrap();
    stdout(admin("check --fix", &remedy(&line)).stdin(answer));
    let kept = contents(&entries(&aof_dir(&server), "before-fix-", "")[0]);
    assert!(damaged.iter().all(|(name, bytes)| name.ends_with(".rdb") || kept[name] == *bytes));

    assert_starts_with_all(&mut server, "one");
    server.client().ok(cmd!["MSET"].args(spread_keys("k").iter().flat_map(|key| [key, "new"])));
    assert_starts_with_all(&mut server, "new");
}

#[test]
fn a_missing_segment_costs_what_follows_its_first_frame() {
    let (mut server, _) = three_rounds();
    let path = Segment::newest(&server, 1).path;
    fs::remove_file(&path).unwrap();
    let line = refusal(&mut server, ARGS);
    assert_says(&line, &[file_name(&path), "missing"]);
    assert_says(&stdout(&mut admin("check --fix --yes", &remedy(&line))), &["ticket 2 of 3"]);
    assert_starts_with_all(&mut server, "two");
}

#[test]
fn a_missing_segment_that_had_no_frames_costs_nothing() {
    let mut server = start(SHARDKEEP, ARGS);
    let [key, ..] = spread_keys("k");
    server.client().ok(cmd!["SET", key, "v"]);
    shut_down(&mut server, "SHUTDOWN");
    fs::remove_file(Segment::newest(&server, 3).path).unwrap();
    assert_says(&stdout(&mut admin("check --fix --yes", &server.dir())), &["0 writes", "1 keys"]);
    server.restart();
    assert_eq!(server.client().call(cmd!["GET", key]), Value::bulk("v"));
}

#[test]
fn a_bad_base_or_manifest_leaves_only_the_dump() {
    for is_base in [true, false] {
        let (mut server, _) = three_rounds();
        let manifest = aof_dir(&server).join("appendonly.aof.manifest");
        let path = if is_base { base(&server) } else { manifest };
        let mut bytes = fs::read(&path).unwrap();
        bytes[30] ^= 1;
        fs::write(&path, bytes).unwrap();
        let line = refusal(&mut server, ARGS);
        assert_says(&line, &[file_name(&path), "offset"]);

        let hidden = server.dir().join("hidden");
        fs::rename(dump_path(&server), &hidden).unwrap();
        assert_says(&failure(&mut admin("check --fix --yes", &remedy(&line))), &["backup"]);
        fs::rename(hidden, dump_path(&server)).unwrap();
        assert_says(&stdout(&mut admin("check --fix --yes", &remedy(&line))), &["displaced-"]);
        assert_starts_with_all(&mut server, "one");
    }
}

#[test]
fn a_directory_in_use_is_checked_but_not_fixed() {
    let server = start(SHARDKEEP, ARGS);
    server.client().ok("SAVE");
    for path in [server.dir(), aof_dir(&server), base(&server), dump_path(&server)] {
        assert_says(&stdout(&mut admin("check", &path)), &["is whole"]);
        assert_says(&failure(&mut admin("check --fix --yes", &path)), &["in use"]);
    }
}

#[test]
fn the_keys_before_the_damage_in_a_dump_are_saved() {
    let mut server = start(SHARDKEEP, &[]);
    write(&mut server.client(), (0..100).map(|n| cmd!["SET", format!("key:{n}"), "value"]));
    let all = dataset(&mut server.client());
    shut_down(&mut server, "SHUTDOWN");
    let mut bytes = fs::read(dump_path(&server)).unwrap();
    bytes.truncate(bytes.len() - 12);
    fs::write(dump_path(&server), &bytes).unwrap();
    let line = refusal(&mut server, &[]);
    assert_says(&line, &["dump.rdb", "offset"]);

    assert_says(&stdout(&mut admin("check --fix --yes", &remedy(&line))), &["the 99 keys"]);
    assert_eq!(fs::read(&entries(&server.dir(), "dump.rdb.before-fix-", "")[0]).unwrap(), bytes);
    restart(&mut server, &[]);
    let saved = dataset(&mut server.client());
    assert_eq!(saved.0.iter().filter(|(key, entry)| all.0[key] == **entry).count(), 99);
}

#[test]
fn an_aof_of_redis_is_cut_before_the_damaged_transaction() {
    let good = [b"#TS:1700000000\r\n".to_vec(), resp("SET a 1")].concat();
    let bad =
        [resp("MULTI; SET a 2"), b"garbage#TS:1700000060\r\n".to_vec(), resp("EXEC; SET b 2")];
    let (mut server, path) = stopped_on_aof(&[good.clone(), bad.concat()].concat());
    let line = refusal(&mut server, ARGS);
    assert_says(&line, &["appendonly.aof", &format!("offset {}", good.len())]);

    let report = stdout(&mut admin("check --fix --yes", &remedy(&line)));
    assert_says(&report, &["2 writes", "from 2023-11-14T22:13:20.000Z", "60.000 s"]);
    assert_eq!(fs::read(path).unwrap(), good);
}

#[test]
fn a_directory_of_redis_is_fixed_so_that_redis_loads_it() {
    let mut redis = start(Peer::Redis8.path(), WITH_AOF);
    write(&mut redis.client(), ["SET a 1", "SET a 2"]);
    shut_down(&mut redis, "SHUTDOWN");
    let path = &entries(&aof_dir(&redis), "", ".incr.aof")[0];
    fs::write(path, fs::read_to_string(path).unwrap().replace("$1\r\n2", "?1\r\n2")).unwrap();
    failure(&mut admin("check", &redis.dir()));
    stdout(&mut admin("check --fix --yes", &redis.dir()));
    redis.restart();
    assert_eq!(redis.client().call("GET a"), Value::bulk("1"));
}
