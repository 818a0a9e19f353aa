//! Data that shardkeep cannot hold is named, never called damage, and skipped on request.

use std::fs;
use std::time::Duration;

use shardkeep_testkit::{Peer, Server, Value, cmd, wait_until};

use super::{
    admin, assert_says, failure, log_of, refusal, resp, restart, start, stopped_on_aof,
    stopped_on_copy,
};
use crate::support::data::write;
use crate::support::replicas::{PROMPT_PEER, catch_up, follow, point, syncs};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, rewrite, stdout};

const SKIP: &[&str] = &["--rdb-skip-module-data", "yes"];
const COUNTS: [&str; 2] = ["2 keys with an array", "1 key with a vector set: \"vectors\""];

/// Ends with only `plain` that shardkeep can hold.
fn write_unheld(redis: &Server) {
    let mut client = redis.client();
    write(
        &mut client,
        ["SET plain 1", "SET restored stale", "ARSET array 0 a 1 2.5 some-longer-text"],
    );
    write(
        &mut client,
        ["ARINSERT array b", "VADD vectors VALUES 2 1 2 a", "VADD vectors VALUES 2 2 1 b"],
    );
    let payload = client.call("DUMP array");
    client.ok(cmd!["RESTORE", "restored", 0, payload.bytes(), "REPLACE"]);
}

#[track_caller]
fn assert_has_only_plain(server: &Server) {
    assert_eq!(server.client().call("KEYS *").into_items(), [Value::bulk("plain")]);
}

#[test]
fn a_file_is_refused_by_name_and_key_or_loaded_with_a_count() {
    let redis = start(Peer::Redis88.path(), WITH_AOF);
    write_unheld(&redis);
    redis.client().ok("SAVE");
    for (appendonly, rewrites) in [("no", false), ("yes", false), ("yes", true)] {
        if rewrites {
            rewrite(&mut redis.client());
            write(&mut redis.client(), ["VADD vectors VALUES 2 3 3 c"]);
        }
        let (mut ours, args) = (stopped_on_copy(&redis.dir()), ["--appendonly", appendonly]);
        let path = ours.dir().join(if appendonly == "yes" { "appendonlydir" } else { "dump.rdb" });
        let text = refusal(&mut ours, &args);
        assert_says(&text, &["key \"", "shardkeep cannot hold a", "rdb-skip-module-data"]);
        assert!(!text.contains("--fix") && !text.contains("damage"), "{text}");
        assert_says(&failure(&mut admin("check --fix --yes", &path)), &["no damage"]);
        assert_says(&stdout(&mut admin("inspect", &path)), &[&COUNTS[..], &["keys: 1,"]].concat());
        assert_says(&failure(admin("doctor -- --dir", &ours.dir()).args(args)), &COUNTS);

        restart(&mut ours, &[&args, SKIP].concat());
        assert_has_only_plain(&ours);
        assert_says(&log_of(&ours), &COUNTS);
    }
}

#[test]
fn a_skipped_key_leaves_nothing_stale_where_it_was_moved() {
    let commands =
        "MSET plain 1 a stale b stale; VADD v VALUES 1 1 e; COPY v a REPLACE; RENAME v b";
    let (mut ours, _) = stopped_on_aof(&resp(commands));
    restart(&mut ours, &[WITH_AOF, SKIP].concat());
    assert_has_only_plain(&ours);
}

#[test]
fn a_running_server_tells_what_would_not_come_along() {
    let redis = Server::start(Peer::Redis88.path(), &["--save", ""]);
    let url = |login| format!("redis://{login}127.0.0.1:{}", redis.port());
    write(&mut redis.client(), ["SET plain 1", "CLIENT LIST"]);
    assert_says(
        &stdout(&mut admin("inspect", url("").as_ref())),
        &["redis 8.8", "all of it would"],
    );
    write_unheld(&redis);
    redis.client().ok("CONFIG SET requirepass secret");

    assert_says(&failure(&mut admin("inspect", url("").as_ref())), &["NOAUTH"]);
    let expected = [&COUNTS[..], &["lacks: ARINSERT, ARSET, VADD"]].concat();
    assert_says(&stdout(&mut admin("inspect", url(":secret@").as_ref())), &expected);
    let mut doctor = admin("doctor --from", url("").as_ref());
    assert_says(&failure(doctor.env("REDISCLI_AUTH", "secret")), &expected);
}

#[test]
fn a_replica_backs_off_or_skips() {
    let redis = Server::start(Peer::Redis88.path(), PROMPT_PEER);
    let (strict, lenient) = (Shards(2).start(&[]), Shards(4).start(SKIP));
    follow(&lenient, &redis);
    write_unheld(&redis);
    let moves =
        "MSET a stale b stale; COPY array a REPLACE; RENAME a b; RENAME plain c; RENAME c plain";
    write(&mut redis.client(), moves.split(';'));
    catch_up(&lenient, &redis);
    assert_has_only_plain(&lenient);
    assert_says(&lenient.log(), &["of the primary's commands so far"]);

    point(&strict, &redis);
    wait_until("the sync is refused", || {
        let error = strict.client().info("replication").remove("master_link_last_error");
        error.is_some_and(|error| error.contains("shardkeep cannot hold"))
    });
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(syncs(&redis), [2, 0]);
}

#[test]
fn what_a_later_release_may_write_is_no_damage_either() {
    let mut ours = Server::stopped(SHARDKEEP);
    let path = dump_path(&ours);
    fs::write(&path, b"REDIS0019\xfe\x00\x28\x03new\x00\xff\0\0\0\0\0\0\0\0").unwrap();
    let text = refusal(&mut ours, &[]);
    assert_says(&text, &["key \"new\": unknown value type 40", "RDB version 19"]);
    assert_says(&failure(&mut admin("check --fix --yes", &path)), &["no damage"]);

    let (mut ours, path) = stopped_on_aof(&resp("SET a 1; SADDEX s 9 m; SET b 2"));
    let text = refusal(&mut ours, WITH_AOF);
    assert!(text.contains("SADDEX") && !text.contains("--fix"), "{text}");
    assert_says(&failure(&mut admin("check --fix --yes", &path)), &["no damage"]);
}

#[test]
fn a_modules_key_metadata_is_dropped_only_if_the_module_allows_that() {
    for (flags, may_be_dropped) in [(1, true), (0, false)] {
        let mut ours = Server::stopped(SHARDKEEP);
        let metadata = [0xf3, 1, 8 | flags, 0x83, 0x10, 0x04, 2, 5, 0];
        let file = [&b"REDIS0013"[..], &metadata, b"\x00\x05plain\x01v\xff\0\0\0\0\0\0\0\0"];
        fs::write(dump_path(&ours), file.concat()).unwrap();
        if !may_be_dropped {
            assert_says(&refusal(&mut ours, &[]), &["key \"plain\"", "class BBCD"]);
        }
        restart(&mut ours, if may_be_dropped { &[] } else { SKIP });
        assert_has_only_plain(&ours);
    }
}
