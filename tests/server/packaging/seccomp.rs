//! The server under tuning/seccomp.json, made stricter: a call that it lacks kills the process.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use shardkeep_testkit::{Signal, Value, cmd, dataset, redis_cli, wait_until};

use super::{ADMIN, launch};
use crate::support::data::write_sample;
use crate::support::replicas::assert_copy;
use crate::support::{Shards, bgsave, project_file, rewrite, stdout};

fn filter() -> [String; 2] {
    ["tests/server/scripts/under_seccomp.py", "tuning/seccomp.json"].map(project_file)
}

fn filtered() -> Command {
    let mut command = Command::new("python3");
    command.args(filter());
    command
}

#[test]
fn the_profile_allows_all_that_the_server_does() {
    let (copies, [script, profile]) = (tempfile::tempdir().unwrap(), filter());
    let copy = format!("cp {{}} {}", copies.path().display());
    let entry = project_file("tuning/entrypoint.sh");
    let flags = "--shards 2 --appendonly yes --backup-dir backups --backup-remote-interval 1 \
                 --unixsocket socket --unixsocketperm 700 --pidfile pid --logfile log";
    let flags: Vec<_> = flags.split_whitespace().chain(["--backup-command", &copy]).collect();
    let prefix = format!("exec python3 '{script}' '{profile}' '{entry}'");
    let mut server = launch::through(&prefix, &flags);
    server.wait_until_loaded();

    let mut client = server.client();
    write_sample(&mut client, "sample");
    wait_until("the first backup is taken", || client.info_number("backup_snapshots_taken") > 0);
    bgsave(&mut client);
    rewrite(&mut client);
    client.ok("CONFIG SET appendfsync always");
    let script = "return redis.call('SET', 'lua', cjson.encode({math.random()}))";
    assert_eq!(client.call(cmd!["EVAL", script, 0]), Value::ok());
    client.info("everything");
    wait_until("backup-command has run", || fs::read_dir(&copies).unwrap().next().is_some());

    let port = server.port().to_string();
    assert_eq!(stdout(filtered().arg(redis_cli()).args(["-p", &port, "ping"])), "PONG\n");
    let doctor = filtered().args([ADMIN, "doctor"]).current_dir(server.dir()).output().unwrap();
    assert!(String::from_utf8_lossy(&doctor.stdout).contains("Problems:"), "{doctor:?}");

    let other = Shards(1).start(&["--replicaof", "127.0.0.1", &port]);
    assert_copy(&other, &server);
    other.client().ok("REPLICAOF NO ONE");
    other.client().ok("SET promoted yes");
    client.ok(cmd!["REPLICAOF", "localhost", other.port().to_string()]);
    assert_copy(&server, &other);

    let before = dataset(&mut server.client());
    assert!(server.stop(Signal::TERM).success());
    server.restart();
    dataset(&mut server.client()).assert_same(&before);
}

#[test]
fn the_profile_allows_no_namespace_and_no_other_kind_of_socket() {
    let packet_socket = "import socket; socket.socket(socket.AF_PACKET, socket.SOCK_RAW)";
    for words in [&["unshare", "--user", "true"][..], &["python3", "-c", packet_socket]] {
        let status = filtered().args(words).status().unwrap();
        assert_eq!(status.signal(), Some(libc::SIGSYS), "{words:?}");
    }
    stdout(filtered().args(["python3", "-c", "import socket; socket.socket()"]));
}
