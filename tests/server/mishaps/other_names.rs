//! A start finds no data under its own file names, but there is some under others.

use std::fs;

use shardkeep_testkit::Server;

use super::assert_keys;
use crate::support::data::write;
use crate::support::log_files::{aof_dir, entries};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path};

const SHARDS: Shards = Shards(2);

#[track_caller]
fn assert_refused(server: &mut Server, args: &[&str], advice: &str) {
    let output = SHARDS.fail_to_start(server, args).output;
    assert!(output.contains("looks like data") && output.contains(advice), "{output}");
}

#[test]
fn a_dump_or_an_aof_under_another_name_stops_the_start_and_nothing_is_made() {
    let mut server = SHARDS.start(&[]);
    write(&mut server.client(), ["SET a 1", "SAVE"]);
    assert_refused(
        &mut server,
        &[WITH_AOF, &["--dbfilename", "dump-6379.rdb"]].concat(),
        "--dbfilename dump.rdb",
    );
    assert!(!aof_dir(&server).exists());

    SHARDS.restart(&mut server, WITH_AOF);
    fs::remove_file(dump_path(&server)).unwrap();
    for renamed in [["--appenddirname", "journal"], ["--appendfilename", "mine.aof"]] {
        let advice = "--appenddirname appendonlydir --appendfilename appendonly.aof";
        assert_refused(&mut server, &[WITH_AOF, &renamed].concat(), advice);
    }

    let mut server = Server::stopped(SHARDKEEP);
    fs::write(server.dir().join("old.aof"), "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n").unwrap();
    assert_refused(&mut server, WITH_AOF, "--appendfilename old.aof");
}

#[test]
fn an_older_dump_is_not_quietly_loaded_in_place_of_an_aof_that_is_missing() {
    let mut server = SHARDS.start(WITH_AOF);
    write(&mut server.client(), ["SET a 1", "SAVE", "SET b 1"]);
    let renamed = [WITH_AOF, &["--appenddirname", "journal"]].concat();
    assert_refused(&mut server, &renamed, "the AOF that was on then is missing");
    fs::remove_dir_all(aof_dir(&server)).unwrap();
    SHARDS.restart(&mut server, WITH_AOF);
    assert!(server.log().contains("the AOF that was on then is missing"));
    assert_keys(&server, &["a"]);
}

#[test]
fn a_log_that_was_set_aside_and_never_replaced_stops_the_start() {
    let mut server = SHARDS.start(WITH_AOF);
    write(
        &mut server.client(),
        ["SET a 1", "CONFIG SET appendonly no", "CONFIG SET appendonly yes"],
    );
    server.kill9();
    for path in entries(&aof_dir(&server), "appendonly.aof", "") {
        fs::remove_file(path).unwrap();
    }
    assert_refused(&mut server, WITH_AOF, "displaced-");
}

#[test]
fn a_log_without_a_single_write_never_wins_over_a_dump() {
    let mut server = SHARDS.start(&["--dbfilename", "mine.rdb"]);
    write(&mut server.client(), ["SET a 1", "SAVE"]);
    SHARDS.restart(&mut server, &[WITH_AOF, &["--ignore-other-data-files", "yes"]].concat());
    assert!(server.log().contains("mine.rdb looks like data"));
    assert_keys(&server, &[]);
    SHARDS.restart(&mut server, &[WITH_AOF, &["--dbfilename", "mine.rdb"]].concat());
    assert_keys(&server, &["a"]);
}

#[test]
fn a_log_of_data_that_was_flushed_does_win() {
    let mut server = SHARDS.start(&["--save", ""]);
    write(&mut server.client(), ["SET a 1", "SAVE", "FLUSHALL", "CONFIG SET appendonly yes"]);
    SHARDS.restart(&mut server, WITH_AOF);
    assert_keys(&server, &[]);
}

#[test]
fn servers_can_still_share_a_directory() {
    let mut first = SHARDS.start(&["--dbfilename", "dump-6379.rdb"]);
    write(&mut first.client(), ["SET a 1", "SAVE"]);
    let dir = first.dir().display().to_string();
    assert!(!SHARDS.start(&["--dir", &dir]).log().contains("looks like data"));
    first.kill9();
    for args in [["--dbfilename", "dump-6380.rdb"], ["--save", ""]] {
        let second = SHARDS.start(&[&["--dir", &dir], &args[..]].concat());
        assert!(second.log().contains("dump-6379.rdb looks like data"));
    }
}
