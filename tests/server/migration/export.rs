//! `export` and `inspect` on a log that shardkeep wrote.

use shardkeep_testkit::{Value, dataset, wait_until};

use super::*;
use crate::support::{WITH_AOF, rewrite, spread_keys};

fn start_on(shards: &str) -> Server {
    start(SHARDKEEP, &[WITH_AOF, &["--shards", shards]].concat())
}

/// The commands of an exported AOF.
fn exported(server: &Server, flags: &str) -> Vec<Vec<String>> {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("out.aof");
    stdout(
        admin(&format!("export --format aof {flags} --dir"), &server.dir()).arg("--out").arg(&out),
    );
    let bytes = fs::read(out).unwrap();
    let mut rest = &bytes[..];
    let commands =
        std::iter::from_fn(|| (!rest.is_empty()).then(|| Value::read(&mut rest).unwrap()));
    commands.map(|command| command.into_items().iter().map(Value::text).collect()).collect()
}

#[test]
fn a_log_of_several_generations_and_shard_counts_loads_in_every_peer() {
    for peer in Peer::ALL {
        let (mut server, has_field_expiry) = (start_on("4"), peer != Peer::Redis7);
        write_every_type(&mut server.client(), "base", has_field_expiry);
        rewrite(&mut server.client());
        write_every_type(&mut server.client(), "first", has_field_expiry);
        restart(&mut server, &[WITH_AOF, &["--shards", "3"]].concat());
        let mut client = server.client();
        write(&mut client, ["SWAPDB 3 15", "SELECT 2", "FLUSHDB", "SELECT 0"]);
        write_every_type(&mut client, "second", has_field_expiry);
        // Pending entries that are trimmed away, and deleted.
        write(&mut client, ["XTRIM second:stream MAXLEN 2", "XDEL second:stream 3-1"]);
        let expected = dataset(&mut client);
        for format in ["rdb", "aof", "aof --compact"] {
            dataset(&mut export_to(peer, &server.dir(), format).client()).assert_same(&expected);
        }
    }
}

#[test]
fn the_aof_is_in_commit_order_with_transactions_kept_and_one_flush() {
    let (server, [a, b, c, d]) = (start_on("4"), spread_keys("k"));
    let commands = format!(
        "SET {d} 1; SET {a} 2; FLUSHALL; SET {c} 3; MULTI; INCR {d}; SWAPDB 0 1; SELECT 1; INCR {b}; \
         EXEC; INCR {a}"
    );
    write(&mut server.client(), commands.split(';'));
    let lines: Vec<_> = exported(&server, "").iter().map(|words| words.join(" ")).collect();
    assert_eq!(lines.join("; "), format!("SELECT 0; {commands}"));
}

#[test]
fn function_libraries_and_the_writes_of_scripts_are_exported() {
    let (server, [a, b, ..]) = (start_on("4"), spread_keys("k"));
    let mut client = server.client();
    write(&mut client, [load_library("based")]);
    rewrite(&mut client);
    let script = "redis.call('INCR', KEYS[2]) redis.call('FLUSHDB') redis.call('INCR', KEYS[1])";
    write(&mut client, [load_library("logged"), cmd!["EVAL", script, 2, a, b]]);
    let lines: Vec<_> = exported(&server, "").iter().map(|words| words.join(" ")).collect();
    assert!(lines.join("; ").ends_with(&format!("MULTI; INCR {b}; FLUSHDB; INCR {a}; EXEC")));
    for (peer, format) in Peer::ALL.into_iter().flat_map(|it| [(it, "rdb"), (it, "aof")]) {
        assert_has_libraries(&export_to(peer, &server.dir(), format), &["based", "logged"]);
    }
}

#[test]
fn a_compact_aof_has_only_the_final_state_in_commands_of_64_elements() {
    let server = start_on("4");
    let commands = [cmd!["SET", "gone", 1], cmd!["DEL", "gone"], cmd!["RPUSH", "l"].args(0..130)];
    write(&mut server.client(), commands);
    let sizes: Vec<_> = exported(&server, "--compact").iter().map(Vec::len).collect();
    assert_eq!(sizes, [2, 2 + 64, 2 + 64, 2 + 2]);
}

#[test]
fn times_that_have_passed_since_do_not_change_what_an_export_gives() {
    let mut server = start_on("4");
    let mut client = server.client();
    let commands = "SET kept 1 PX 3000; SET gone 1 PX 3000; HSET h kept 1 gone 1; \
                    HPEXPIRE h 3000 FIELDS 2 kept gone";
    write(&mut client, commands.split(';'));
    rewrite(&mut client);
    let commands = "INCR kept; PERSIST kept; INCR gone; HINCRBY h kept 1; HPERSIST h FIELDS 1 kept; \
                    SET late 1 PX 100; APPEND late 2; PERSIST late";
    write(&mut client, commands.split(';'));
    // Killed, it cannot log that they expired; a copy shows when they have.
    server.kill9();
    let mut witness = stopped_on_copy(&server.dir());
    restart(&mut witness, WITH_AOF);
    let mut client = witness.client();
    wait_until("the times have passed", || client.call("HGET h gone").is_null());
    let expected = dataset(&mut client);
    for (peer, format) in [Peer::Redis8, Peer::Valkey9]
        .into_iter()
        .flat_map(|peer| ["rdb", "aof", "aof --compact"].map(|format| (peer, format)))
    {
        let loaded = export_to(peer, &server.dir(), format);
        let mut client = loaded.client();
        wait_until("the field has expired", || client.call("HGET h gone").is_null());
        dataset(&mut client).assert_same(&expected);
    }
}

#[test]
fn an_export_that_cannot_be_right_is_refused_and_leaves_no_file() {
    let (server, folder) = (start_on("1"), tempfile::tempdir().unwrap());
    write(&mut server.client(), ["HSET h f v", "HEXPIRE h 9999 FIELDS 1 f"]);
    let out = folder.path().join("out");
    for format in ["rdb", "aof"] {
        let mut export =
            admin(&format!("export --for redis-7.0 --format {format} --dir"), &server.dir());
        assert_says(&failure(export.arg("--out").arg(&out)), &["\"h\"", "expire"]);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
    fs::write(&out, "precious").unwrap();
    let mut export = admin("export --format rdb --dir", &server.dir());
    assert_says(&failure(export.arg("--out").arg(&out)), &["exists"]);
}

#[test]
fn inspect_summarises_the_data_and_filters_the_log() {
    let server = start_on("4");
    let commands = [cmd!["SET", "user:1", "a b"], cmd!["RPUSH", "queue"].args(0..500)];
    write(&mut server.client(), commands);
    write(&mut server.client(), ["SELECT 2", "SADD user:2 x", "FLUSHDB", "SAVE"]);
    let summary = stdout(&mut admin("inspect", &server.dir()));
    assert_says(&summary, &["format version 3", "logged writes: 4, from 2", "keys: 2", "list: 1"]);
    assert!(
        summary.split("largest keys").nth(1).unwrap().lines().nth(1).unwrap().ends_with("queue")
    );
    let summary = stdout(&mut admin("inspect", &server.dir().join("dump.rdb")));
    assert_says(&summary, &["RDB version 9", "by shardkeep", "string: 1"]);

    let printed = |words| {
        let text = stdout(&mut admin(words, &server.dir()));
        text.lines().map(|line| line.split_once("Z ").unwrap().1.to_owned()).collect::<Vec<_>>()
    };
    let on_users = ["[0] SET user:1 \"a b\"", "[2] SADD user:2 x", "[2] FLUSHDB"];
    assert_eq!(printed("inspect --key user:*"), on_users);
    assert_eq!(printed("inspect --command flushdb"), ["[2] FLUSHDB"]);
    assert_eq!(printed("inspect --log").len(), 4);
}
