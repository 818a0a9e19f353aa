//! The kit itself, against the real servers.

use std::fs;
use std::process::Command;
use std::time::Duration;

use shardkeep_testkit::{
    Client, Data, Peer, Server, Signal, Value, cmd, dataset, python_with_redis, redis_benchmark,
    redis_check_rdb, redis_cli,
};

fn write_every_type(client: &mut Client) {
    let replies = client.pipeline([
        "SET string v PXAT 99999999999999",
        "RPUSH list b a",
        "SADD set 3 x 1",
        "ZADD zset 0.1 a inf b",
        "HSET hash f 1 g 2",
        "XADD stream 1-1 f v",
        "XADD stream 2-1 f w",
        "XGROUP CREATE stream readers 0",
        "XREADGROUP GROUP readers ann COUNT 1 STREAMS stream >",
        "SELECT 9",
        "SET string other",
        "SELECT 0",
    ]);
    assert!(replies.iter().all(|reply| reply.error_code().is_none()), "{replies:?}");
}

fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_peer_is_the_release_it_is_named_for() {
    let peers = Peer::ALL.into_iter().chain([Peer::Redis86, Peer::Redis88]);
    for (peer, version) in peers.zip(["v=7.0.", "v=8.2.", "v=9.1.", "v=8.6.", "v=8.8."]) {
        assert!(stdout(Command::new(peer.path()).arg("--version")).contains(version), "{peer:?}");
    }
}

#[test]
fn the_tools_run() {
    let server = Server::start(Peer::Redis8.path(), &[]);
    let port = server.port().to_string();
    assert_eq!(stdout(Command::new(redis_cli()).args(["-p", &port, "SAVE"])), "OK\n");
    let check = stdout(Command::new(redis_check_rdb()).arg(server.dir().join("dump.rdb")));
    assert!(check.contains("RDB looks OK"), "{check}");
    assert!(stdout(Command::new(redis_benchmark()).arg("--version")).contains("redis-benchmark"));
    let version =
        stdout(python_with_redis().args(["-c", "import redis; print(redis.__version__)"]));
    assert!(version.starts_with("8."), "{version}");
}

#[test]
fn the_same_data_is_the_same_dataset_on_every_peer_and_protocol() {
    let mut datasets = Vec::new();
    for peer in Peer::ALL {
        let server = Server::start(peer.path(), &[]);
        let mut client = server.client();
        write_every_type(&mut client);
        datasets.push(dataset(&mut client));
        client.call("HELLO 3");
        datasets.push(dataset(&mut client));
    }
    assert_eq!(datasets[0].len(), 7);
    assert_eq!(datasets[0].get(0, "string").unwrap().expires_at_ms, Some(99_999_999_999_999));
    assert_eq!(datasets[0].get(9, "string").unwrap().data, Data::String(Value::bulk("other")));
    datasets.iter().for_each(|other| other.assert_same(&datasets[0]));
}

#[test]
fn any_change_shows_in_the_dataset() {
    let server = Server::start(Peer::Redis8.path(), &[]);
    let mut client = server.client();
    write_every_type(&mut client);
    for change in [
        "PERSIST string",
        "LMOVE list list LEFT RIGHT",
        "SREM set x",
        "ZINCRBY zset 0.001 a",
        "HPEXPIREAT hash 9999999999999 FIELDS 1 f",
        "XCLAIM stream readers ann 0 1-1",
        "XGROUP CREATECONSUMER stream readers bob",
        "XACK stream readers 1-1",
        "XSETID stream 5-0",
        "MOVE set 1",
    ] {
        let before = dataset(&mut client);
        client.call(change);
        assert!(dataset(&mut client).difference(&before).is_some(), "{change}");
    }
}

#[test]
fn a_restart_keeps_the_folder_and_takes_other_arguments() {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "requirepass from-file\nsave 900 1\n").unwrap();
    let mut server = Server::start(Peer::Redis8.path(), &[config.path().to_str().unwrap()]);
    server.client().ok("SET k v");
    assert_eq!(server.client().info_number("process_id"), i64::from(server.pid()));
    assert!(server.stop(Signal::TERM).success());
    server.restart_with(&["--requirepass", "from-flag"]);
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}

#[test]
fn a_refused_start_gives_its_status_and_output() {
    let failed = Server::stopped(Peer::Redis8.path()).fail_to_start(&["--no-such-thing", "1"]);
    assert_eq!(failed.status.code(), Some(1));
    assert!(failed.output.contains("no-such-thing"), "{failed:?}");
}

#[test]
fn a_long_pipeline_is_answered_and_a_silent_server_times_out() {
    let server = Server::start(Peer::Redis8.path(), &[]);
    let mut client = server.client();
    let replies = client.pipeline((0..20_000).map(|_| cmd!["INCR", "n"]));
    assert_eq!(replies.last(), Some(&Value::Int(20_000)));
    client.set_timeout(Duration::from_millis(20));
    assert!(client.try_call("BLPOP nothing 0").is_err());
}
