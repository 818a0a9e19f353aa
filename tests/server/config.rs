//! The server is called and configured as redis-server is.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shardkeep_testkit::{Peer, Server, Value, cmd, wait_until};

use crate::support::{SHARDKEEP, Shards};

on_1_and_4_shards!(
    the_defaults_are_those_of_redis,
    a_flag_overrides_the_config_file,
    config_set_takes_all_of_its_pairs_or_none,
    each_shard_has_a_thread_pinned_to_one_core,
);

fn the_defaults_are_those_of_redis(shards: Shards) {
    let servers = [shards.start(&[]), Server::start(Peer::Redis8.path(), &[])];
    let [mut ours, mut redis] = servers.each_ref().map(Server::client);
    let names = "save dbfilename rdbcompression rdbchecksum stop-writes-on-bgsave-error appendonly \
        appendfilename appenddirname appendfsync no-appendfsync-on-rewrite aof-load-truncated \
        auto-aof-rewrite-percentage auto-aof-rewrite-min-size databases protected-mode requirepass \
        maxmemory timeout";
    for name in names.split_whitespace() {
        assert_eq!(ours.config(name), redis.config(name), "{name}");
    }
    assert_eq!(ours.config("shards"), shards.0.to_string());
}

fn a_flag_overrides_the_config_file(shards: Shards) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "# A comment\nsave 900 1\nsave 300 10\ndatabases 4\nappendfsync no\n")
        .unwrap();
    let file = file.path().to_str().unwrap();
    let mut server = shards.start(&[file, "--appendfsync", "always"]);
    let values = ["save", "databases", "appendfsync"].map(|name| server.client().config(name));
    assert_eq!(values, ["900 1 300 10", "4", "always"]);
    assert_eq!(server.client().call("SELECT 4").error_code(), Some("ERR"));

    shards.restart(&mut server, &[file, "--save", ""]);
    assert_eq!(server.client().config("save"), "");
    shards.restart(&mut server, &["--save", "900", "1"]);
    assert_eq!(server.client().config("save"), "900 1");
}

fn config_set_takes_all_of_its_pairs_or_none(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.ok(cmd!["CONFIG", "SET", "auto-aof-rewrite-min-size", "2mb", "save", "10 20"]);
    for refused in ["appendfsync sometimes", "no-such-directive 1", "databases 2"] {
        let reply = client.call(format!("CONFIG SET auto-aof-rewrite-min-size 1 {refused}"));
        assert_eq!(reply.error_code(), Some("ERR"), "{refused}");
    }
    // Other connections are served by other cores, which must all know.
    for mut other in [(); 4].map(|()| server.client()) {
        let pairs = other.call("CONFIG GET auto-aof-*-size").into_items();
        assert_eq!(pairs, ["auto-aof-rewrite-min-size", "2097152"].map(Value::bulk));
        assert_eq!(other.config("save"), "10 20");
    }
}

fn each_shard_has_a_thread_pinned_to_one_core(shards: Shards) {
    let server = shards.start(&[]);
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let mut pinned_to: Vec<usize> = threads
        .filter_map(|thread| {
            let status = fs::read_to_string(thread.ok()?.path().join("status")).ok()?;
            let cores = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?;
            cores.trim().parse().ok()
        })
        .collect();
    assert!(pinned_to.len() >= shards.0, "{pinned_to:?}");
    pinned_to.sort_unstable();
    pinned_to.dedup();
    assert!(pinned_to.len() >= shards.0.min(core_affinity::get_core_ids().unwrap().len()));
}

#[test]
fn a_shard_leaves_a_crowded_core_and_comes_back_once_it_is_idle() {
    let server = Shards(1).start(&[]);
    let is_pinned = || {
        let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let mut statuses =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
        let status = statuses.find(|status| status.starts_with("Name:\tshard-0")).unwrap();
        let cores = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        cores.unwrap().trim().parse::<usize>().is_ok()
    };
    let (cores, is_over) = (core_affinity::get_core_ids().unwrap(), AtomicBool::new(false));
    assert!(cores.len() > 1, "this test needs two cores");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert!(core_affinity::set_for_current(cores[0]));
            let started = Instant::now();
            while !is_over.load(Relaxed) && started.elapsed() < Duration::from_secs(60) {
                std::hint::spin_loop();
            }
        });
        let mut client = server.client();
        wait_until("the shard has dropped its pin", || {
            (0..20).for_each(|_| _ = client.pipeline(["INCR n"; 200]));
            !is_pinned()
        });
        is_over.store(true, Relaxed);
    });
    wait_until("the shard has its pin again", is_pinned);
}

#[test]
fn the_default_shard_count_is_that_of_the_cores_allowed() {
    // The server inherits this thread's one core.
    std::thread::spawn(|| {
        assert!(core_affinity::set_for_current(core_affinity::get_core_ids().unwrap()[0]));
        assert_eq!(Server::start(SHARDKEEP, &[]).client().config("shards"), "1");
    })
    .join()
    .unwrap();
}
