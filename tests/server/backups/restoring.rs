use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_testkit::{dataset, wait_until};

use super::{Site, admin, damage, moment, outcome, refused_restore, restored};
use crate::support::data::{write, write_sample};
use crate::support::{Shards, project_file, rewrite, shut_down, spread_keys};

#[test]
fn any_millisecond_comes_back_across_rewrites_restarts_and_shard_counts() {
    let (mut site, mut moments) = (Site::start(&[]), Vec::new());
    for (round, shards) in [1, 3, 4].into_iter().enumerate() {
        let mut client = site.server.client();
        write_sample(&mut client, &format!("before-{round}"));
        write(&mut client, ["INCR count", "RPUSH list x", "SWAPDB 0 1", "MSET a 1 b 2 c 3"]);
        moments.push(moment(&mut client));
        write(&mut client, ["INCR count", "RENAME a renamed", "SWAPDB 0 1"]);
        rewrite(&mut client);
        write(&mut client, ["INCR count"]);
        moments.push(moment(&mut client));
        write(&mut client, ["INCR count"]);
        match round {
            0 => shut_down(&mut site.server, "SHUTDOWN"),
            1 => _ = site.back_up(),
            _ => {}
        }
        site.restart(shards, &[]);
    }
    write(&mut site.server.client(), ["SET last 1"]);
    site.settle();
    for (time, expected) in &moments {
        let (data, text) = restored(site.admin("restore").args(["--to", time]));
        data.assert_same(expected);
        assert!(text.contains(&format!("{} keys as of {time}", expected.len())), "{text}");
    }
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut site.server.client()));
    let (code, text) = outcome(&mut site.admin("backup verify"));
    assert_eq!((code, text.matches("Can be restored").count()), (0, 1), "{text}");
}

#[test]
fn rewrites_and_snapshots_amid_writes_leave_no_gap() {
    let site = Site::start(&[]);
    let (mut client, is_done) = (site.server.client(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            while !is_done.load(Relaxed) {
                client.transaction(spread_keys("count").map(|key| format!("INCR {key}")));
            }
        });
        let disturbing = scope.spawn(|| {
            for _ in 0..4 {
                site.back_up();
                site.server.client().call("BGREWRITEAOF");
                site.server.client().wait_for_background_work();
            }
        });
        let outcome = disturbing.join();
        is_done.store(true, Relaxed);
        outcome.and(writing.join()).unwrap();
    });
    site.settle();
    let expected = dataset(&mut client);
    wait_until("there is one span", || {
        outcome(&mut site.admin("backup list")).1.matches("Can be restored").count() == 1
    });
    // From each snapshot in turn, the log must lead to the same state.
    let copy = tempfile::tempdir().unwrap();
    let link = |path: &PathBuf| fs::hard_link(path, copy.path().join(path.file_name().unwrap()));
    site.files(".log").iter().try_for_each(link).unwrap();
    for snapshot in site.files("hourly").iter().take(1).chain(&site.files("manual")) {
        link(snapshot).unwrap();
        restored(admin("restore --backup-dir").arg(copy.path())).0.assert_same(&expected);
    }
}

#[test]
fn a_replica_is_restored_to_before_and_after_its_full_sync() {
    let (site, primary) = (Site::start(&[]), Shards(1).start(&[]));
    let mut client = site.server.client();
    write(&mut client, ["SET own 1", "FLUSHDB"]);
    primary.client().ok("SET in-snapshot 1");
    client.ok(format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    client.wait_for_info("master_link_status", "up");
    primary.client().ok("SET in-stream 1");
    wait_until("the replica has it", || client.call("EXISTS in-stream").int() == 1);
    site.settle();
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut primary.client()));
    let (before, _) = restored(&mut site.admin("restore --before-last FLUSHDB"));
    assert!(before.len() == 1 && before.get(0, "own").is_some());
}

#[test]
fn a_flush_is_undone_exactly_from_writes_that_are_not_archived_yet() {
    let mut site = Site::start(&["--backup-log-interval", "3600"]);
    let mut client = site.server.client();
    write(&mut client, ["SET a 1", "SET just-before 1", "FLUSHALL", "SET after 1"]);
    rewrite(&mut client);
    write(&mut client, ["SET b 1", "MULTI", "SET inside 1", "FLUSHDB", "EXEC", "SET c 1"]);
    site.server.kill9();
    let keys = |words: &str| {
        let (data, _) = restored(site.admin(words).arg("--dir").arg(site.server.dir()));
        data.0.keys().map(|(_, key)| key.text()).collect::<Vec<_>>()
    };
    assert_eq!(keys("restore --before-last flushall"), ["a", "just-before"]);
    assert_eq!(keys("restore --before-last FLUSHDB"), ["after", "b"]);
    assert_eq!(keys("restore"), ["c"]);
    assert!(refused_restore(&mut site.admin("restore --before-last SWAPDB")).contains("no SWAPDB"));
}

#[test]
fn damage_is_stepped_over_and_reported() {
    let mut site = Site::start(&[]);
    let mut client = site.server.client();
    write_sample(&mut client, "first");
    let newest = site.back_up();
    write(&mut client, ["SET second 1"]);
    site.settle();
    let before_last_piece = dataset(&mut client);
    write(&mut client, ["SET third 1"]);
    site.settle();
    let whole = dataset(&mut client);
    site.server.kill9();

    damage(&newest);
    damage(&site.server.dir().join("appendonlydir/appendonly.aof.manifest"));
    let (data, text) = restored(site.admin("restore").arg("--dir").arg(site.server.dir()));
    data.assert_same(&whole);
    assert!(text.contains("Stepping over") && text.contains("Not all of"), "{text}");
    assert_eq!(outcome(&mut site.admin("backup list")).0, 0);
    let (code, text) = outcome(&mut site.admin("backup verify --json"));
    assert_eq!((code, text.matches("is damaged").count()), (1, 1), "{text}");
    assert!(text.starts_with('{') && text.contains(r#""ok":false"#), "{text}");

    damage(&site.files(".log").pop().unwrap());
    restored(&mut site.admin("restore")).0.assert_same(&before_last_piece);
}

#[test]
fn the_first_format_restores_and_a_moment_outside_it_is_refused_with_the_spans() {
    let fixture = project_file("tests/fixtures/backups-1");
    let on_fixture = |words: &str| {
        let mut command = admin(words);
        command.args(["--backup-dir", &fixture]);
        command
    };
    let (data, _) = restored(&mut on_fixture("restore --before-last FLUSHALL"));
    assert_eq!(data.0.keys().map(|(_, key)| key.text()).collect::<Vec<_>>(), ["a", "b", "list"]);
    let text = refused_restore(&mut on_fixture("restore --to 2020-01-01T00:00:00Z"));
    assert!(text.contains("is not covered") && text.contains("\n  from 20"), "{text}");
    assert_eq!(outcome(&mut on_fixture("backup verify")).0, 0);
    assert_eq!(outcome(&mut on_fixture("backup list --max-age 0")).0, 1);

    let taken = tempfile::tempdir().unwrap();
    fs::write(taken.path().join("dump.rdb"), "mine").unwrap();
    assert!(outcome(on_fixture("restore").arg("--into").arg(taken.path())).1.contains("not empty"));
    assert_eq!(fs::read(taken.path().join("dump.rdb")).unwrap(), b"mine");
}
