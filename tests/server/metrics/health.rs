//! Liveness and readiness.

use std::fs;
use std::process::Command;

use shardkeep_testkit::{Server, Signal, cmd, wait_until};

use super::{Port, start};
use crate::support::replicas::{follow, point};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, stdout};

on_1_and_4_shards!(a_core_that_does_not_answer_is_death, a_long_script_is_not_death);

/// Waits until readiness fails for `reason`, while liveness holds.
#[track_caller]
fn becomes_unready(port: &Port, reason: &str) {
    wait_until(reason, || matches!(port.get("/readyz"), (503, text) if text.starts_with(reason)));
    wait_until("it is alive", || port.get("/livez") == (200, "ok\n".to_owned()));
    assert_eq!(port.scrape()["ready"], 0.0);
}

#[track_caller]
fn becomes_ready(port: &Port) {
    wait_until("it is ready", || port.get("/readyz") == (200, "ok\n".to_owned()));
}

#[test]
fn a_load_is_alive_but_not_ready() {
    let (mut server, port) = (Server::stopped(SHARDKEEP), Port::reserve());
    // Opening a pipe waits for its writer, so this load never ends.
    stdout(Command::new("mkfifo").arg(dump_path(&server)));
    server.spawn_with(&["--metrics-port", &port.0.port().to_string()]);
    port.wait_until_open();
    becomes_unready(&port, "loading");
    assert_eq!(port.scrape()["loading"], 1.0);
}

#[test]
fn a_disk_fault_that_refuses_writes_is_not_ready() {
    let (server, port) = start(Shards(4), &["--save", "3600 1"]);
    becomes_ready(&port);
    fs::create_dir_all(dump_path(&server).join("in-the-way")).unwrap();
    server.client().call("BGSAVE");
    becomes_unready(&port, "refusing writes");
    let page = port.scrape();
    assert_eq!([page[r#"writes_refused{cause="save"}"#], page["last_save_ok"]], [1.0, 0.0]);
    fs::remove_dir_all(dump_path(&server)).unwrap();
    server.client().call("BGSAVE");
    becomes_ready(&port);
}

#[test]
fn a_replica_is_not_ready_before_its_first_sync() {
    let mut primary = Server::stopped(SHARDKEEP);
    let (replica, port) =
        start(Shards(4), &["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    assert_eq!(port.get("/readyz").0, 503);
    becomes_unready(&port, "not synced");
    Shards(1).restart(&mut primary, &[]);
    becomes_ready(&port);

    primary.kill9();
    replica.client().ok("REPLICAOF NO ONE");
    becomes_ready(&port);
    point(&replica, &primary);
    becomes_unready(&port, "not synced");
}

#[test]
fn a_replica_that_lost_its_link_is_ready_only_if_it_may_serve_stale_data() {
    let (mut primary, (replica, port)) = (Server::stopped(SHARDKEEP), start(Shards(4), &[]));
    let former = Shards(1).start(&[]);
    follow(&replica, &former);
    point(&replica, &primary);
    becomes_ready(&port);
    replica.client().ok("CONFIG SET replica-serve-stale-data no");
    becomes_unready(&port, "stale");
    Shards(1).restart(&mut primary, &[]);
    becomes_ready(&port);
}

#[test]
fn a_shutdown_is_not_ready_unless_it_fails() {
    let (mut server, port) = start(Shards(4), &["--save", "", "--shutdown-timeout", "1000"]);
    fs::create_dir_all(dump_path(&server).join("in-the-way")).unwrap();
    assert_eq!(server.client().call("SHUTDOWN SAVE").error_code(), Some("ERR"));
    assert_eq!(port.get("/readyz").0, 200);

    // The shutdown waits for a replica that lacks the last write.
    let mut replica = Shards(1).start(&[]);
    follow(&replica, &server);
    assert_eq!(server.client().call("WAIT 1 0").int(), 1);
    replica.freeze();
    server.client().ok("SET key value");
    server.signal(Signal::TERM);
    becomes_unready(&port, "shutting down");
}

fn a_core_that_does_not_answer_is_death(shards: Shards) {
    let (server, port) = start(shards, &["--enable-debug-command", "yes"]);
    let mut client = server.client();
    client.ok("SET key value");
    let sets = r#"commands_total{command="set"}"#;
    port.wait_for(sets, |count| count == 1.0);
    client.send("DEBUG SLEEP 1000");
    wait_until("liveness fails", || port.get("/livez").0 == 503);
    assert!(port.get("/livez").1.contains("has not answered"));
    assert_eq!(port.get("/readyz").0, 503);
    port.wait_for(r#"shard_up{shard="0"}"#, |is_up| is_up == 0.0);
    assert_eq!(port.scrape()[sets], 1.0);
}

fn a_long_script_is_not_death(shards: Shards) {
    // The second is one call that takes for ever, so that its core answers nothing.
    let stuck = "string.find(string.rep('a', 100), string.rep('a*', 20) .. 'b')";
    for (script, silent) in [("while true do end", 0), (stuck, 1)] {
        let (server, port) = start(shards, &[]);
        let mut client = server.client();
        let script = format!("for round = 1, 2e7 do end {script}");
        client.send(cmd!["EVAL", script, 0]);
        port.wait_for("long_script_seconds", |seconds| seconds > 0.0);
        wait_until("only a stuck script's core is silent", || {
            let page = port.scrape();
            page.iter().filter(|(name, up)| name.starts_with("shard_up") && **up == 0.0).count()
                == silent
        });
        assert_eq!([port.get("/livez").0, port.get("/readyz").0], [200, 200]);
    }
}

#[test]
fn lost_files_of_the_log_show_in_readyz_and_the_metrics() {
    let (server, port) = start(Shards(2), WITH_AOF);
    let dir = server.dir().join("appendonlydir");
    fs::rename(&dir, server.dir().with_file_name("moved")).unwrap();
    fs::write(&dir, "in the way").unwrap();
    port.wait_for(r#"writes_refused{cause="log"}"#, |value| value == 1.0);
    let (status, reason) = port.get("/readyz");
    assert!(status == 503 && reason.contains("its files are lost"), "{reason}");
    fs::remove_file(dir).unwrap();
    port.wait_for("ready", |value| value == 1.0);
    assert_eq!(port.scrape()["aof_files_lost_total"], 1.0);
}
