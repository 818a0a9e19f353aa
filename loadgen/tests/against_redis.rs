//! The program, run small against real Redis.

use std::fs;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use serde_json::Value as Json;
use shardkeep_testkit::{Peer, Server, Signal, Value, node_with, wait_until};

fn loadgen(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shardkeep-loadgen"));
    command.args(flags.split_whitespace());
    command
}

fn against(server: &Server, flags: &str) -> Command {
    loadgen(&format!("{flags} --port {}", server.port()))
}

fn starting_redis(flags: &str) -> Command {
    let mut command = loadgen(flags);
    command.arg("--start").arg(Peer::Redis8.path());
    command
}

fn redis() -> Server {
    Server::start(Peer::Redis8.path(), &["--save", ""])
}

#[track_caller]
fn stdout(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn figures(command: Command) -> Json {
    serde_json::from_str(&stdout(command)).unwrap()
}

#[track_caller]
fn assert_fails(mut command: Command, complaint: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && stderr.contains(complaint), "{stderr}");
}

#[track_caller]
fn assert_positive(figures: &Json, keys: &[&str]) {
    for key in keys {
        assert!(figures[key].as_f64().is_some_and(|value| value > 0.0), "{key} in {figures}");
    }
}

fn calls(server: &Server, command: &str) -> u64 {
    let stats = server.client().info("commandstats").remove(&format!("cmdstat_{command}"));
    stats.map_or(0, |stats| stats.split(['=', ',']).nth(1).unwrap().parse().unwrap())
}

#[test]
fn keys3m_loads_a_running_server_in_transactions() {
    let server =
        Server::start(Peer::Redis8.path(), &["--requirepass", "pw", "--appendonly", "yes"]);
    let report = figures(against(&server, "keys3m --json --keys 20001 -a pw"));
    assert_positive(&report, &["load_s", "resident_mib", "aof_mib", "save_s", "rdb_mib"]);
    assert!(report["restart_s"].is_null());
    assert_eq!((calls(&server, "exec"), calls(&server, "sadd")), (3, 20_001));
    let last = server.client().call("SMEMBERS key20000");
    assert_eq!(last.into_items(), [Value::bulk("value20000")]);
}

#[test]
fn keys3m_restarts_a_server_that_it_started_under_either_settings() {
    for (settings, has_aof) in [("log-only", true), ("snapshot-only", false)] {
        let flags = format!("keys3m --json --keys 15000 --settings {settings}");
        let report = figures(starting_redis(&flags));
        assert_positive(&report, &["load_s", "resident_mib", "save_s", "rdb_mib", "restart_s"]);
        assert_eq!(report["keys_checked"], 15_000.0);
        assert_eq!(report["aof_mib"].is_number(), has_aof);
    }
}

#[test]
fn keys3m_waits_out_a_rewrite_and_a_slow_load() {
    let mut command = starting_redis("keys3m --json --keys 2000");
    command.args(["--", "--auto-aof-rewrite-min-size", "1kb", "--rdb-key-save-delay", "100"]);
    command.args(["--key-load-delay", "100", "--loading-process-events-interval-bytes", "1024"]);
    let report = figures(command);
    assert_eq!(report["aof_rewrites"], 1.0);
    // The load sleeps that long, and answers -LOADING meanwhile.
    assert!(report["restart_s"].as_f64().unwrap() >= 0.2, "{report}");
}

#[test]
fn keys3m_catches_keys_lost_in_the_restart() {
    let mut command = loadgen("keys3m --keys 100 --start");
    let folder = tempfile::tempdir().unwrap();
    let (source, script) = (folder.path().join("source"), folder.path().join("forgetful"));
    let forget = "for dir; do :; done; rm -rf \"${dir:?}/appendonlydir\"";
    let redis = Peer::Redis8.path();
    fs::write(&source, format!("#!/bin/sh\n{forget}\nexec '{}' \"$@\"\n", redis.display()))
        .unwrap();
    // Copied by another process, so that no fork of this one holds the script open for writing.
    assert!(Command::new("install").arg(&source).arg(&script).status().unwrap().success());
    command.arg(script);
    assert_fails(command, "key0: expected");
}

#[test]
fn keys3m_catches_a_missing_a_wrong_and_an_extra_key() {
    let server = redis();
    let check = || against(&server, "keys3m --keys 12000 --check-only");
    stdout(against(&server, "keys3m --keys 12000"));
    assert!(stdout(check()).contains("12,000"));
    server.client().call("SADD stray x");
    assert_fails(check(), "12001 keys instead of 12000");
    server.client().call("DEL key11999");
    assert_fails(check(), r"key11999: expected *1\r\n$10\r\nvalue11999\r\n, got *0");
    server.client().pipeline(["DEL key7", "SADD key7 value8"]);
    assert_fails(check(), "key7: expected");
}

#[test]
fn keys3m_reports_a_refused_write_and_leaves_existing_data_alone() {
    let server = redis();
    server.client().ok("CONFIG SET maxmemory 1");
    assert_fails(against(&server, "keys3m --keys 10"), "-OOM");
    server.client().pipeline(["CONFIG SET maxmemory 0", "SET mine 1"]);
    assert_fails(against(&server, "keys3m --keys 10"), "needs an empty database");
    assert_eq!(server.client().call("DBSIZE"), Value::Int(1));
}

#[test]
fn mix_sends_exactly_the_requests_that_it_counts() {
    for (op, commands) in [
        ("get", &["get"][..]),
        ("mset", &["mset"]),
        ("list", &["lpush", "rpop"]),
        ("hset", &["hset"]),
        ("zadd", &["zadd"]),
        ("xadd", &["xadd"]),
        ("rename", &["rename"]),
        ("eval", &["eval"]),
    ] {
        let server = redis();
        let flags = format!("mix --json --op {op} -n 1001 -c 5 -t 2 -d 7 -k 50 --warmup 0");
        let report = figures(against(&server, &flags));
        assert_eq!(report["operations"], 1001.0);
        assert_positive(&report, &["ops_per_s", "p50_ms", "p99_ms", "p999_ms", "max_ms"]);
        assert_eq!(commands.iter().map(|name| calls(&server, name)).sum::<u64>(), 1001, "{op}");
    }
}

#[test]
fn mix_keeps_to_its_ratio_key_count_and_value_size() {
    let server = redis();
    stdout(against(&server, "mix --ratio 9:1 -n 10000 -d 16 -k 300 --value-size 33 --warmup 0"));
    assert!((8800..9200).contains(&calls(&server, "get")));
    assert_eq!(calls(&server, "get") + calls(&server, "set"), 10_000 + 300);
    let replies = server.client().pipeline(["DBSIZE", "STRLEN key:00000299"]);
    assert_eq!(replies, [Value::Int(300), Value::Int(33)]);
}

#[test]
fn mix_carries_values_larger_than_the_socket_buffers() {
    let flags = "mix --json -n 24 -c 2 -d 4 -k 3 --value-size 3000000 --warmup 0";
    assert_eq!(figures(starting_redis(flags))["operations"], 24.0);
}

#[test]
fn mix_catches_a_wrong_value_a_missing_key_and_an_error() {
    let server = redis();
    let read = || against(&server, "mix --op get -k 4 -n 200 --warmup 0 --no-prefill");
    stdout(against(&server, "mix --op set -k 4 -n 1 --warmup 0"));
    stdout(read());
    server.client().call("COPY key:00000001 key:00000002 REPLACE");
    assert_fails(read(), "GET of key number 2: expected the value written");
    server.client().call("DEL key:00000002");
    assert_fails(read(), "got nil");
    server.client().call("SADD key:00000002 x");
    assert_fails(read(), "got -WRONGTYPE");
}

#[test]
fn at_a_fixed_rate_a_stall_counts_against_every_request_that_it_holds_up() {
    let mut server = redis();
    let mut command = against(&server, "mix --json --op hset -c 1 --rate 500 -s 3 --warmup 0");
    let running = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_until("the load has begun", || calls(&server, "hset") > 0);
    server.signal(Signal::STOP);
    thread::sleep(Duration::from_millis(600));
    server.signal(Signal::CONT);
    let report: Json = serde_json::from_slice(&running.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(report["operations"], 1500.0);
    // Only one request was in flight, so counting from the send would leave p99 untouched.
    assert!(report["p99_ms"].as_f64().unwrap() > 400.0, "{report}");
    assert!(report["ops_per_s"].as_f64().unwrap() < 501.0, "{report}");
}

#[test]
fn mix_fails_when_the_server_dies() {
    let mut server = redis();
    let mut command = against(&server, "mix --op hset -c 2 -s 600 --warmup 0");
    let mut running = command.stderr(Stdio::null()).spawn().unwrap();
    wait_until("the load has begun", || calls(&server, "hset") > 0);
    server.kill9();
    assert_eq!(running.wait().unwrap().code(), Some(1));
}

#[test]
fn a_server_that_does_not_start_is_reported_with_its_log() {
    let mut command = starting_redis("mix");
    command.args(["--", "--no-such-directive", "1"]);
    assert_fails(command, "no-such-directive");
}

fn compare(flags: &str, servers: [(&str, Peer, &str); 2]) -> Command {
    let mut command = loadgen(&format!("compare --max-keys 500 --seconds 0.1 --warmup 0 {flags}"));
    for (name, peer, flags) in servers {
        command.arg("--server").arg(format!("{name}='{}' {flags}", peer.path().display()));
    }
    command
}

#[test]
fn compare_interleaves_runs_and_writes_a_table_json_and_a_chart() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [("r<8>", Peer::Redis8, "--io-threads 1"), ("valkey", Peer::Valkey9, "")];
    let flags = "--runs 2 --cases keys3m-log,strings3m,set-d32 --json-file j --svg-file s --dir .";
    let output = compare(flags, servers).current_dir(&folder).output().unwrap();
    let [table, log] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success(), "{log}");

    let turns: Vec<_> = log.lines().filter_map(|line| line.split_once("set-d32, ")).collect();
    let turns: Vec<_> = turns.iter().filter_map(|(_, rest)| rest.split(':').next()).collect();
    assert_eq!(turns, ["r<8>", "valkey", "valkey", "r<8>"]);
    assert!(table.lines().any(|line| line.contains("restart, s") && line.ends_with("x |")));

    let report: Json = serde_json::from_slice(&fs::read(folder.path().join("j")).unwrap()).unwrap();
    let speed = &report["cases"]["set-d32"]["ops_per_s"];
    let median = |server: &str| speed["servers"][server]["median"].as_f64().unwrap();
    assert!((speed["lead"].as_f64().unwrap() - median("r<8>") / median("valkey")).abs() < 1e-9);
    assert_eq!(speed["servers"]["valkey"]["runs"].as_array().unwrap().len(), 2);
    assert_positive(&report["cases"]["strings3m"]["bgsave_worst_get_ms"], &["lead"]);

    let chart = fs::read_to_string(folder.path().join("s")).unwrap();
    assert_eq!(chart.matches(">r&lt;8&gt;</text>").count(), 4 + 3 + 1, "a bar in each panel");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2, "the servers' folders are removed");
}

#[test]
fn the_release_case_deletes_every_key_and_tells_the_memory_on_the_way() {
    let servers = [("a", Peer::Redis8, ""), ("b", Peer::Valkey9, "")];
    let output = compare("--json --runs 1 --cases release", servers).output().unwrap();
    let report: Json = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["failures"], serde_json::json!([]));
    for figure in ["resident_mib", "thinned_mib", "emptied_mib"] {
        assert_positive(&report["cases"]["release"][figure], &["lead"]);
    }
}

#[test]
fn the_cases_at_the_memory_limit_tell_the_hit_rate_and_the_peak() {
    let servers = [("a", Peer::Redis8, ""), ("b", Peer::Valkey9, "")];
    let flags = "--json --runs 1 --cases cache-lfu-tags,limit-save,huge-move,huge-save";
    let report: Json =
        serde_json::from_slice(&compare(flags, servers).output().unwrap().stdout).unwrap();
    assert_eq!(report["failures"], serde_json::json!([]));
    // All keys fit, so every server misses the same reads.
    assert_eq!(report["cases"]["cache-lfu-tags"]["hit_percent"]["lead"], 1.0);
    for case in ["limit-save", "huge-move", "huge-save"] {
        assert_positive(&report["cases"][case]["peak_resident_mib"], &["lead"]);
    }
}

#[test]
fn compare_reports_a_failed_case_and_keeps_the_rest() {
    let servers = [("a", Peer::Redis8, "--rename-command HSET ''"), ("b", Peer::Redis8, "")];
    let output = compare("--json --runs 1 --cases hset,zadd", servers).output().unwrap();
    let report: Json = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(report["failures"].as_array().unwrap().len(), 1);
    assert!(report["failures"][0]["error"].as_str().unwrap().contains("unknown command"));
    assert!(report["cases"]["hset"]["ops_per_s"]["lead"].is_null());
    assert_positive(&report["cases"]["zadd"]["ops_per_s"], &["lead"]);
}

#[test]
fn a_sweep_measures_each_chosen_row_and_stops_at_an_error() {
    let sweep = |flags: &str, own_flags: &str| {
        let mut command = loadgen(&format!("--json sweep {flags} --seconds 0.001"));
        for (name, flags) in [("a", own_flags), ("b", "")] {
            let server = format!("{name}='{}' {flags}", Peer::Redis8.path().display());
            command.args(["--server", &server]);
        }
        command
    };
    for (flags, rows) in [
        ("commands --shrink 500 --only small", 140..200),
        ("memory --shrink 20 --only 1100,1000000", 16..17),
    ] {
        let report = figures(sweep(flags, ""));
        let measured = report["rows"].as_object().unwrap();
        assert!(rows.contains(&measured.len()), "{}", measured.len());
        measured.values().for_each(|row| assert_positive(row, &["lead"]));
    }
    let output = sweep("commands --shrink 500 --only LLEN", "--rename-command LLEN ''").output();
    let message = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(message.contains("small list: LLEN, on a") && message.contains("unknown command"));
}

#[test]
fn the_bgsave_cases_tell_the_latency_of_reads_and_of_synced_writes() {
    let servers = [("a", Peer::Redis8, ""), ("b", Peer::Valkey9, "")];
    let report = figures(compare("--json --runs 1 --cases bgsave-get,bgsave-sync", servers));
    for case in ["bgsave-get", "bgsave-sync"] {
        assert_positive(&report["cases"][case]["p99_ms"], &["lead"]);
    }
}

fn job_rates(cases: &str, prepare: impl FnOnce(&mut Command)) -> Json {
    let servers = [("a", Peer::Redis8, ""), ("b", Peer::Valkey9, "")];
    let mut command = compare(&format!("--json --runs 1 --cases {cases}"), servers);
    prepare(&mut command);
    serde_json::from_slice(&command.output().unwrap().stdout).unwrap()
}

#[test]
fn the_bullmq_cases_finish_their_jobs_or_say_what_they_lack() {
    let node = node_with(&["bullmq@6", "ioredis@6"]);
    let search_path = std::env::var_os("PATH").unwrap();
    let own_folder = std::path::Path::new(node.get_program()).parent().map(ToOwned::to_owned);
    let folders = own_folder.into_iter().chain(std::env::split_paths(&search_path));
    let report = job_rates("bullmq,bullmq-tag", |command| {
        command.envs(node.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.env("PATH", std::env::join_paths(folders).unwrap());
    });
    for case in ["bullmq", "bullmq-tag"] {
        assert_positive(&report["cases"][case]["jobs_per_s"], &["lead"]);
    }
    let report = job_rates("bullmq", |command| _ = command.env("PATH", "/nowhere"));
    assert!(report["failures"][0]["error"].as_str().unwrap().contains("needs node, with bullmq"));
}

#[test]
#[ignore = "it needs Ruby with Sidekiq, which .ci/run installs before it runs this"]
fn the_sidekiq_case_finishes_its_jobs() {
    assert_positive(&job_rates("sidekiq", |_| ())["cases"]["sidekiq"]["jobs_per_s"], &["lead"]);
}
