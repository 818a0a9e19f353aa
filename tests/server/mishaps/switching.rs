//! The log is turned on and off, by CONFIG SET and by restarts.

use std::fs;
use std::process::Command;

use shardkeep_testkit::{Peer, Server, dataset};

use super::{WITHOUT_AOF, assert_keys};
use crate::support::data::{write, write_ballast};
use crate::support::log_files::{aof_dir, entries};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, project_file, shut_down, stdout};

on_1_and_4_shards!(
    a_kill_while_a_new_log_gets_its_base_leaves_the_old_log,
    a_dump_that_was_saved_after_the_log_was_turned_off_wins,
    a_dump_from_a_run_without_the_log_wins_if_that_run_had_all_the_data,
    a_dump_and_a_log_that_each_have_writes_of_their_own_stop_the_start,
    a_run_without_the_log_that_wrote_nothing_changes_nothing,
);

/// Kills the server as soon as `command` has begun to write a base.
fn kill_in_base(server: &mut Server, command: &str) {
    let mut client = server.client();
    client.send(command);
    while entries(&aof_dir(server), "", ".base.rdb.tmp").is_empty() {
        assert!(server.is_running());
    }
    server.kill9();
}

fn a_kill_while_a_new_log_gets_its_base_leaves_the_old_log(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, &["--appendfsync", "always"]].concat());
    write_ballast(&mut server.client());
    for command in ["CONFIG SET appendonly yes", "BGREWRITEAOF"] {
        server.client().ok("CONFIG SET appendonly no");
        kill_in_base(&mut server, command);
        server.restart();
        assert_eq!(server.client().call("DBSIZE").int(), 4000, "{command}");
    }
}

#[test]
fn a_kill_while_a_new_log_gets_its_base_leaves_the_aof_of_redis() {
    let mut redis = Server::start(Peer::Redis8.path(), WITH_AOF);
    write_ballast(&mut redis.client());
    shut_down(&mut redis, "SHUTDOWN NOSAVE");
    let dir = redis.dir().display().to_string();
    let mut server = Shards(4).start(&["--dir", &dir, "--save", ""]);
    let mut client = server.client();
    write_ballast(&mut client);
    client.send("CONFIG SET appendonly yes");
    while entries(&aof_dir(&redis), "", ".base.rdb.tmp").is_empty() {
        assert!(server.is_running());
    }
    Shards(4).restart(&mut server, &[WITH_AOF, &["--dir", &dir]].concat());
    assert_eq!(server.client().call("DBSIZE").int(), 4000);
}

fn a_dump_that_was_saved_after_the_log_was_turned_off_wins(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write(
        &mut server.client(),
        ["SET logged 1", "CONFIG SET appendonly no", "SET saved 1", "SAVE"],
    );
    server.kill9();
    let mut inspect = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
    let report = stdout(inspect.arg("inspect").arg(server.dir()));
    assert!(report.contains("saved"), "{report}");

    server.restart();
    assert_keys(&server, &["logged", "saved"]);
    assert_eq!(entries(&aof_dir(&server), "displaced-", "").len(), 1);
    server.client().ok("SET later 1");
    server.restart();
    assert_keys(&server, &["later", "logged", "saved"]);
}

fn a_dump_from_a_run_without_the_log_wins_if_that_run_had_all_the_data(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    server.client().ok("SET a 1");
    shut_down(&mut server, "SHUTDOWN SAVE");
    for key in ["b", "c"] {
        shards.restart(&mut server, WITHOUT_AOF);
        server.client().ok(format!("SET {key} 1"));
        shut_down(&mut server, "SHUTDOWN");
    }
    shards.restart(&mut server, WITH_AOF);
    assert_keys(&server, &["a", "b", "c"]);
}

fn a_dump_and_a_log_that_each_have_writes_of_their_own_stop_the_start(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write(&mut server.client(), ["SET both 1", "SAVE", "SET logged 1"]);
    shards.restart(&mut server, WITHOUT_AOF);
    assert!(server.log().contains("It may hold data that this server lacks"));
    server.client().ok("SET saved 1");
    shut_down(&mut server, "SHUTDOWN");
    let output = shards.fail_to_start(&mut server, WITH_AOF).output;
    for path in [dump_path(&server), aof_dir(&server)] {
        assert!(output.contains(path.to_str().unwrap()), "{output}");
    }

    fs::rename(dump_path(&server), server.dir().with_file_name("aside.rdb")).unwrap();
    shards.restart(&mut server, WITH_AOF);
    assert_keys(&server, &["both", "logged"]);
}

fn a_run_without_the_log_that_wrote_nothing_changes_nothing(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    write(&mut server.client(), ["SET both 1", "SAVE", "SET logged 1"]);
    shards.restart(&mut server, WITHOUT_AOF);
    shut_down(&mut server, "SHUTDOWN SAVE");
    shards.restart(&mut server, WITH_AOF);
    assert_keys(&server, &["both", "logged"]);
}

#[test]
fn an_old_copy_of_the_log_beside_a_newer_dump_stops_the_start() {
    let mut server = Shards(3).start(WITH_AOF);
    let copy = server.dir().with_file_name("copy");
    server.client().ok("SET a 1");
    shut_down(&mut server, "SHUTDOWN SAVE");
    stdout(Command::new("cp").arg("-r").arg(aof_dir(&server)).arg(&copy));
    server.restart();
    server.client().ok("SET b 1");
    shut_down(&mut server, "SHUTDOWN SAVE");
    fs::remove_dir_all(aof_dir(&server)).unwrap();
    fs::rename(copy, aof_dir(&server)).unwrap();
    let output = Shards(3).fail_to_start(&mut server, WITH_AOF).output;
    assert!(output.contains("each has writes"), "{output}");
}

#[test]
fn a_newer_dump_beside_the_aof_of_redis_stops_the_takeover() {
    let mut redis = Server::start(Peer::Redis8.path(), WITH_AOF);
    redis.client().ok("SET logged 1");
    shut_down(&mut redis, "SHUTDOWN SAVE");
    let dir = redis.dir().display().to_string();
    let mut server = Shards(2).start(&["--dir", &dir]);
    write(&mut server.client(), ["SET saved 1", "SAVE"]);
    let failed = server.fail_to_start(&[WITH_AOF, &["--dir", &dir]].concat());
    assert!(failed.output.contains("each has writes"), "{}", failed.output);
}

#[test]
fn the_first_format_of_a_dumps_provenance_is_understood() {
    let mut server = Server::stopped(SHARDKEEP);
    let fixture = project_file("tests/fixtures/provenance-1/.");
    stdout(Command::new("cp").args(["-r", &fixture]).arg(server.dir()));
    Shards(2).restart(&mut server, WITH_AOF);
    assert_eq!(dataset(&mut server.client()).len(), 2);
    assert_keys(&server, &["logged", "saved"]);
}
