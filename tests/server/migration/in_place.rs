//! `export --in-place`.

use std::fs;

use shardkeep_testkit::{Peer, Server, dataset};

use super::{
    admin, assert_has_libraries, assert_says, copy_tree, failure, load_library, restart, start,
    stopped_on_copy, write_every_type,
};
use crate::support::data::write;
use crate::support::{SHARDKEEP, shut_down, stdout};

const NAMES: [&str; 6] =
    ["--dbfilename", "my.rdb", "--appenddirname", "logs", "--appendfilename", "my log"];

fn peer_on_copy(peer: Peer, ours: &Server, args: &[&str]) -> Server {
    let mut server = Server::stopped(peer.path());
    copy_tree(&ours.dir(), &server.dir());
    restart(&mut server, args);
    server
}

#[test]
fn the_other_server_starts_on_the_directory_and_gives_it_back() {
    for (peer, target) in [(Peer::Redis86, "redis"), (Peer::Valkey9, "valkey")] {
        let config =
            |appendonly| [&NAMES[..], &["--appendonly", appendonly, "--save", ""]].concat();
        let mut ours = start(SHARDKEEP, &[&config("yes")[..], &["--shards", "4"]].concat());
        ours.client().ok("SAVE");
        write_every_type(&mut ours.client(), "ours", true);
        write(&mut ours.client(), [load_library("kept")]);
        let (expected, dir) = (dataset(&mut ours.client()), ours.dir());
        let export = || {
            let mut command = admin(&format!("export --in-place --for {target} --dir"), &dir);
            command.args(NAMES);
            command
        };
        assert_says(&failure(&mut export()), &["stop its server first"]);
        ours.kill9();
        assert_says(
            &stdout(&mut export()),
            &["is ready for", "logs/exported-", "my.rdb.before-export-"],
        );
        // As after a crash in the middle.
        stdout(&mut export());

        dataset(&mut peer_on_copy(peer, &ours, &config("no")).client()).assert_same(&expected);
        let theirs = peer_on_copy(peer, &ours, &config("yes"));
        dataset(&mut theirs.client()).assert_same(&expected);
        assert_has_libraries(&theirs, &["kept"]);

        write(&mut theirs.client(), ["SET later 1"]);
        let mut back = stopped_on_copy(&theirs.dir());
        restart(&mut back, &config("yes"));
        dataset(&mut back.client()).assert_same(&dataset(&mut theirs.client()));
    }
}

#[test]
fn a_dump_that_is_ahead_of_the_log_is_what_counts() {
    let mut ours = start(SHARDKEEP, &["--appendonly", "yes"]);
    write(&mut ours.client(), ["SET k old", "CONFIG SET appendonly no", "SET k new"]);
    let expected = dataset(&mut ours.client());
    shut_down(&mut ours, "SHUTDOWN SAVE");
    stdout(&mut admin("export --in-place --dir", &ours.dir()));
    for appendonly in ["no", "yes"] {
        let theirs = peer_on_copy(Peer::Redis7, &ours, &["--appendonly", appendonly]);
        dataset(&mut theirs.client()).assert_same(&expected);
    }
}

#[test]
fn a_lone_dump_gets_an_aof_on_request_and_a_refusal_changes_nothing() {
    let mut ours = start(SHARDKEEP, &[]);
    write(&mut ours.client(), ["HSETEX h EX 9000 FIELDS 1 f v"]);
    let expected = dataset(&mut ours.client());
    shut_down(&mut ours, "SHUTDOWN SAVE");
    let (dir, before) = (ours.dir(), fs::read(ours.dir().join("dump.rdb")).unwrap());
    let refusal = failure(&mut admin("export --in-place --for redis-7.0 --dir", &dir));
    assert_says(&refusal, &["\"h\" has fields that expire"]);
    assert_eq!(fs::read(dir.join("dump.rdb")).unwrap(), before);

    assert_says(&stdout(&mut admin("export --in-place --dir", &dir)), &["has no AOF"]);
    stdout(&mut admin("export --in-place --format aof --dir", &dir));
    // As after a kill before the dump got its name.
    let base = dir.join("appendonlydir/appendonly.aof.1.base.rdb");
    fs::hard_link(base, dir.join("dump.rdb.tmp")).unwrap();
    failure(&mut admin("export --in-place --for redis-7.0 --dir", &dir));
    let theirs = peer_on_copy(Peer::Redis8, &ours, &["--appendonly", "yes"]);
    dataset(&mut theirs.client()).assert_same(&expected);
}
