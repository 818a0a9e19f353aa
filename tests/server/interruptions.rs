//! Stops at bad moments, and tails that are no frames, leave whole files and no growing litter.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;

use shardkeep_testkit::{Server, Signal, cmd, dataset};

use crate::support::{Shards, WITH_AOF, dump_path};

on_1_and_4_shards!(
    kills_during_saves_and_rewrites_leave_no_growing_litter,
    sigterm_during_a_load_harms_no_file,
    a_tail_of_zeros_or_garbage_is_set_aside_unless_that_is_forbidden,
);

fn fill(server: &Server, keys: usize) {
    let commands =
        (0..keys).map(|number| cmd!["SET", format!("key{number}"), format!("{number:0100}")]);
    server.client().pipeline(commands);
}

fn names_in(dir: &Path) -> Vec<String> {
    fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

fn kills_during_saves_and_rewrites_leave_no_growing_litter(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    fill(&server, 10_000);
    let expected = dataset(&mut server.client());
    for command in ["BGSAVE", "BGREWRITEAOF"].repeat(4) {
        assert_eq!(server.client().call(command).error_code(), None);
        server.restart();
    }
    dataset(&mut server.client()).assert_same(&expected);
    assert!(
        names_in(&server.dir()).iter().all(|name| name == "appendonlydir" || name == "dump.rdb")
    );
    // The manifest, a base, and the segments that hold the data and those that are open.
    assert!(names_in(&server.dir().join("appendonlydir")).len() <= 2 + 2 * shards.0);
}

fn sigterm_during_a_load_harms_no_file(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    fill(&server, 100_000);
    server.client().ok("SAVE");
    let dump = fs::read(dump_path(&server)).unwrap();
    // A rule makes the server save when it stops, which must not happen with half the data.
    server.spawn_with(&["--save", "900 1", "--shards", &shards.0.to_string()]);
    while !server.log().contains("Loading") {
        std::thread::yield_now();
    }
    assert!(server.stop(Signal::TERM).success());
    if server.log().contains("Stopping during the load") {
        assert_eq!(fs::read(dump_path(&server)).unwrap(), dump);
    }
    server.restart();
    assert_eq!(server.client().call("DBSIZE").int(), 100_000);
}

fn a_tail_of_zeros_or_garbage_is_set_aside_unless_that_is_forbidden(shards: Shards) {
    for tail in [&[0; 4096][..], b"#F 99 1 1 98 3 0123456789abcdef\r\nabc and so on"] {
        let mut server = shards.start(WITH_AOF);
        fill(&server, 100);
        server.kill9();
        let segment = server.dir().join("appendonlydir/appendonly.aof.1.0.log");
        OpenOptions::new().append(true).open(segment).unwrap().write_all(tail).unwrap();

        let refusal = server.fail_to_start(&[WITH_AOF, &["--aof-load-truncated", "no"]].concat());
        assert!(refusal.output.contains("appendonly.aof.1.0.log is damaged at offset"));
        shards.restart(&mut server, WITH_AOF);
        assert_eq!(server.client().call("DBSIZE").int(), 100);
        assert!(server.log().contains(&format!("The {} bytes after ticket", tail.len())));
    }
}
