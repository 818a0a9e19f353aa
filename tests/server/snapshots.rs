//! A dump is one instant, in the standard format, written when Redis would write it.

use std::fs;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use shardkeep_testkit::{Client, Peer, Server, Signal, Value, cmd, dataset, wait_until};

use crate::support::data::{write, write_ballast, write_sample};
use crate::support::load::{audit, open_accounts, transfer, while_busy};
use crate::support::{Shards, bgsave, contains, dump_path, load_in, shut_down};

on_1_and_4_shards!(
    a_dump_loads_in_every_peer_with_and_without_compression_and_checksum,
    a_dump_of_nothing_loads_in_redis,
    transfers_during_bgsave_give_a_dump_that_balances,
    writes_after_bgsave_has_begun_are_not_in_the_dump,
    save_holds_only_its_caller,
    a_save_forks_no_process,
    a_second_bgsave_is_refused_and_one_during_a_rewrite_can_be_scheduled,
    a_save_resets_the_change_count_and_moves_lastsave,
    any_save_rule_that_is_met_starts_a_save,
    a_stop_saves_exactly_when_redis_would,
    dir_and_dbfilename_name_the_dump,
    a_failed_save_stops_writes_until_a_good_one,
    writes_go_on_after_a_failed_save_if_so_configured,
    a_shutdown_that_cannot_save_is_refused,
    a_crash_during_a_save_leaves_a_whole_dump,
);

fn a_dump_loads_in_every_peer_with_and_without_compression_and_checksum(shards: Shards) {
    for choice in ["yes", "no"] {
        let mut server = shards.start(&["--rdbcompression", choice, "--rdbchecksum", choice]);
        let mut client = server.client();
        write_sample(&mut client, "sample");
        client.ok("SAVE");
        let expected = dataset(&mut client);
        for peer in Peer::ALL {
            dataset(&mut load_in(peer, &dump_path(&server)).client()).assert_same(&expected);
        }
        let dump = fs::read(dump_path(&server)).unwrap();
        assert_eq!(contains(&dump, &"abc".repeat(1000)), choice == "no");
        assert_eq!(dump.ends_with(&[0; 8]), choice == "no");
        server.restart();
        dataset(&mut server.client()).assert_same(&expected);
        assert_eq!(&dump[..9], b"REDIS0009", "strings and sets need no newer version");
    }
}

fn a_dump_of_nothing_loads_in_redis(shards: Shards) {
    let server = shards.start(&[]);
    server.client().ok("SAVE");
    assert!(dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).is_empty());
}

fn transfers_during_bgsave_give_a_dump_that_balances(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    open_accounts(&mut server.client());
    write_ballast(&mut server.client());
    while_busy(&mut server, 4, transfer, |server, busy| {
        let mut client = server.client();
        for _ in 0..3 {
            busy.wait_for(2);
            let before = audit(&mut client);
            bgsave(&mut client);
            let after = audit(&mut client);
            let saved = audit(&mut load_in(Peer::Redis8, &dump_path(server)).client());
            assert!((before..=after).contains(&saved), "{saved} is not in {before}..={after}");
        }
    });
}

fn writes_after_bgsave_has_begun_are_not_in_the_dump(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    write_sample(&mut client, "s");
    write_ballast(&mut client);
    let expected = dataset(&mut client);
    let mut commands = vec![cmd!["BGSAVE"], cmd!["SREM", "s:many-words", "member-1"]];
    commands.extend((0..200).flat_map(|n| {
        let [changed, deleted, renamed] = [0, 1, 2].map(|at| format!("ballast:{}", n * 20 + at));
        [cmd!["APPEND", changed, "x"], cmd!["DEL", deleted], cmd!["RENAME", renamed, n]]
    }));
    commands
        .extend(["SWAPDB 0 3", "SET new v", "SELECT 3", "FLUSHDB", "SET new v"].map(Into::into));
    write(&mut client, commands);
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).assert_same(&expected);
}

fn save_holds_only_its_caller(shards: Shards) {
    // On a busy machine the writer may get no turn during one save.
    assert!((0..5).any(|_| is_a_write_served_during_a_save(shards)));
}

fn is_a_write_served_during_a_save(shards: Shards) -> bool {
    let mut server = shards.start(&["--save", ""]);
    write_ballast(&mut server.client());
    let (dump, before_dump_landed) = (dump_path(&server), AtomicI64::new(0));
    let count = |client: &mut Client, _, _| {
        let count = client.call("INCR count").int();
        if !dump.exists() {
            before_dump_landed.store(count, SeqCst);
        }
        Ok(())
    };
    while_busy(&mut server, 1, count, |server, busy| {
        busy.wait_for(1);
        server.client().ok("SAVE");
    });
    let at_the_cut = load_in(Peer::Redis8, &dump).client().call("GET count").int();
    before_dump_landed.into_inner() > at_the_cut
}

fn a_save_forks_no_process(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    write_sample(&mut client, "sample");
    bgsave(&mut client);
    // A child that has been waited for leaves its page faults in the parent's account.
    let stat = fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
    let faults_of_children = stat.rsplit_once(')').unwrap().1.split_whitespace().nth(8);
    assert_eq!(faults_of_children, Some("0"));
}

fn a_second_bgsave_is_refused_and_one_during_a_rewrite_can_be_scheduled(shards: Shards) {
    let server = shards.start(&["--appendonly", "yes"]);
    let mut client = server.client();
    write_ballast(&mut client);
    let busy = Value::Error("ERR Background save already in progress".into());
    assert_eq!(client.pipeline(["BGSAVE", "BGSAVE", "SAVE"])[1..], [busy.clone(), busy]);
    client.wait_for_background_work();

    fs::remove_file(dump_path(&server)).unwrap();
    let replies = client.pipeline(["BGREWRITEAOF", "BGSAVE", "BGSAVE SCHEDULE"]);
    assert_eq!(replies[1].error_code(), Some("ERR"));
    assert_eq!(replies[2], Value::simple("Background saving scheduled"));
    wait_until("the scheduled save has run", || dump_path(&server).exists());
}

fn a_save_resets_the_change_count_and_moves_lastsave(shards: Shards) {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    let server = shards.start(&[]);
    let mut client = server.client();
    let at_start = client.call("LASTSAVE").int();
    write(&mut client, ["MSET a 1 b 2", "SADD s x y z", "DEL nothing", "GET a"]);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 5);
    wait_until("the next second", || now() > at_start + 1);
    bgsave(&mut client);
    let saved_at = client.call("LASTSAVE").int();
    assert!((at_start + 1..=now()).contains(&saved_at));
    assert_eq!(client.info_number("rdb_last_save_time"), saved_at);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 0);
    assert_eq!(client.info_number("rdb_saves"), 1);
}

fn any_save_rule_that_is_met_starts_a_save(shards: Shards) {
    let server = shards.start(&["--save", "3600 1 1 3 1 1000"]);
    let mut client = server.client();
    client.ok("MSET a 1 b 2");
    wait_until("the rule's time is up", || client.info_number("uptime_in_seconds") > 2);
    assert!(!dump_path(&server).exists(), "two changes meet no rule");
    client.ok("SET c 3");
    wait_until("there is a dump", || dump_path(&server).exists());
    assert_eq!(load_in(Peer::Redis8, &dump_path(&server)).client().call("DBSIZE"), Value::Int(3));
}

fn a_stop_saves_exactly_when_redis_would(shards: Shards) {
    type Stop = fn(&mut Server);
    let stops: [(Stop, [bool; 2]); 5] = [
        (|server| shut_down(server, "SHUTDOWN"), [true, false]),
        (|server| shut_down(server, "SHUTDOWN SAVE"), [true, true]),
        (|server| shut_down(server, "SHUTDOWN NOSAVE"), [false, false]),
        (|server| assert!(server.stop(Signal::TERM).success()), [true, false]),
        (|server| assert!(server.stop(Signal::INT).success()), [true, false]),
    ];
    for (row, (stop, saves)) in stops.into_iter().enumerate() {
        for (rules, saves) in ["3600 1", ""].into_iter().zip(saves) {
            let mut server = shards.start(&["--save", rules]);
            server.client().ok("SET k v");
            stop(&mut server);
            server.restart();
            let kept = server.client().call("EXISTS k") == Value::Int(1);
            assert_eq!(kept, saves, "stop {row} with the rules {rules:?}");
        }
    }
}

fn dir_and_dbfilename_name_the_dump(shards: Shards) {
    let elsewhere = tempfile::tempdir().unwrap();
    let dir = elsewhere.path().to_str().unwrap();
    let mut server = shards.start(&["--dir", dir, "--dbfilename", "other.rdb"]);
    write(&mut server.client(), ["SET k v", "SAVE"]);
    assert!(elsewhere.path().join("other.rdb").exists() && !dump_path(&server).exists());
    server.restart();
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}

/// Puts a folder where the dump belongs, which stops even root, and has a save fail on it.
fn fail_a_save(server: &Server) {
    fs::create_dir_all(dump_path(server).join("in-the-way")).unwrap();
    let mut client = server.client();
    write(&mut client, ["SET k v", "BGSAVE"]);
    client.wait_for_info("rdb_last_bgsave_status", "err");
}

fn a_failed_save_stops_writes_until_a_good_one(shards: Shards) {
    let server = shards.start(&["--save", "3600 1"]);
    fail_a_save(&server);
    let mut client = server.client();
    for refused in ["SET k w", "MSET a 1 b 2 c 3 d 4", "RENAME k l"] {
        assert_eq!(client.call(refused).error_code(), Some("MISCONF"), "{refused}");
    }
    assert_eq!(client.pipeline(["GET k", "DBSIZE"]), [Value::bulk("v"), Value::Int(1)]);
    fs::remove_dir_all(dump_path(&server)).unwrap();
    bgsave(&mut client);
    client.ok("SET k w");
}

fn writes_go_on_after_a_failed_save_if_so_configured(shards: Shards) {
    let server = shards.start(&["--save", "3600 1", "--stop-writes-on-bgsave-error", "no"]);
    fail_a_save(&server);
    server.client().ok("SET k w");
}

fn a_shutdown_that_cannot_save_is_refused(shards: Shards) {
    let mut server = shards.start(&["--save", "3600 1"]);
    fail_a_save(&server);
    assert_eq!(server.client().call("SHUTDOWN").error_code(), Some("ERR"));
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
    shut_down(&mut server, "SHUTDOWN NOSAVE");
}

fn a_crash_during_a_save_leaves_a_whole_dump(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    let mut client = server.client();
    write(&mut client, ["SET k v", "SAVE"]);
    write_ballast(&mut client);
    write(&mut client, ["BGSAVE"]);
    server.restart();
    let keys = server.client().call("DBSIZE").int();
    assert!(keys == 1 || keys == 4001, "{keys} keys are neither the old dump nor the new");
}
