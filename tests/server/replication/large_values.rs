//! A value that is too long for one command is logged in several, which give the same value in a
//! restart, a replica, an export and a backup. `proto-max-bulk-len` makes 1 MiB too long here.

use std::fs;
use std::path::Path;
use std::process::Command;

use shardkeep_testkit::{Client, Dataset, Peer, Server, cmd, dataset};

use crate::support::data::{FAR_FUTURE_MS, write};
use crate::support::log_files::{aof_dir, entries};
use crate::support::replicas::{PROMPT_PEER, assert_copy, follow, syncs};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, spread_keys, stdout};

const LIMIT_BYTES: usize = 1 << 20;
const LIMIT: &[&str] = &["--proto-max-bulk-len", "1mb", "--client-query-buffer-limit", "1mb"];
const ELEMENTS: usize = 300;

fn element(number: usize) -> String {
    format!("{number:04}{}", "e".repeat(4000))
}

fn write_stream(client: &mut Client, key: &str) {
    write(client, (1..=ELEMENTS).map(|n| cmd!["XADD", key, n, "field", element(n)]));
    // Pending ids whose entries are there, trimmed away, deleted in the middle, and at the end.
    let history = "XGROUP CREATE KEY g 0; XGROUP CREATE KEY late $; XGROUP CREATECONSUMER KEY g idle; \
        XREADGROUP GROUP g a COUNT 9 STREAMS KEY >; XACK KEY g 4; XCLAIM KEY g b 0 5 6; \
        XCLAIM KEY g b 0 300 FORCE; XTRIM KEY MINID 3; XDEL KEY 6 300";
    write(client, history.replace("KEY", key).split("; "));
}

/// Makes a large value of each type, and takes each to other shards in every way.
fn write_and_move(client: &mut Client) {
    let kinds = ["string", "list", "set", "zset", "hash", "expiring", "stream"];
    let [string, list, set, zset, hash, expiring, stream] = kinds.map(spread_keys);
    for n in 0..ELEMENTS {
        let (text, score) = (element(n), [n as f64 / 3.0, f64::INFINITY][usize::from(n == 7)]);
        write(
            client,
            [
                cmd!["APPEND", &string[0], &text[..3000]],
                cmd!["RPUSH", &list[0], &text],
                cmd!["SADD", &set[0], &text],
                cmd!["ZADD", &zset[0], score.to_string(), &text],
                cmd!["HSET", &hash[0], n, &text],
                cmd!["HSET", &expiring[0], n, text.repeat(1 + 2 * usize::from(n < 128))],
            ],
        );
    }
    client.ok("CONFIG SET proto-max-bulk-len 2mb");
    client.call(cmd!["SETRANGE", &string[0], LIMIT_BYTES, "end"]).int();
    client.ok("CONFIG SET proto-max-bulk-len 1mb");
    write(client, [cmd!["HPEXPIREAT", &expiring[0], FAR_FUTURE_MS, "FIELDS", 2, 1, 2]]);
    write_stream(client, &stream[0]);

    let rename = "redis.call('RENAME', KEYS[1], KEYS[2])";
    for [first, second, third, fourth] in [&string, &list, &set, &zset, &hash, &expiring, &stream] {
        write(
            client,
            [
                cmd!["SET", second, "in the way"],
                cmd!["RENAME", first, second],
                cmd!["PEXPIREAT", second, FAR_FUTURE_MS],
                cmd!["COPY", second, third],
                cmd!["EVAL", rename, 2, third, fourth],
            ],
        );
        // Its payload is compressed, and what is logged is not.
        let payload = client.call(cmd!["DUMP", second]);
        client.ok(cmd![
            "RESTORE",
            format!("{first}:restored"),
            FAR_FUTURE_MS,
            payload.bytes(),
            "ABSTTL"
        ]);
    }
    write(
        client,
        [
            cmd!["BITOP", "NOT", &string[0], &string[1]],
            cmd!["SORT", &list[1], "ALPHA", "DESC", "STORE", &list[0]],
            cmd!["SUNIONSTORE", &set[0], &set[1], &set[3]],
            cmd!["ZUNIONSTORE", &zset[0], 2, &zset[1], &zset[3]],
            cmd!["ZRANGESTORE", &zset[2], &zset[1], 0, -1],
            cmd!["SPOP", &set[3], ELEMENTS - 1],
            cmd!["COPY", &stream[1], &stream[0], "DB", 1],
        ],
    );
}

/// The bytes of the arguments of the longest command in the log.
fn longest_logged_bytes(server: &Server) -> usize {
    let mut longest = 0;
    for path in entries(&aof_dir(server), "", ".log") {
        let (bytes, mut sum) = (fs::read(path).unwrap(), 0);
        // No value here has a line that starts like these.
        for line in bytes.split(|byte| *byte == b'\n') {
            match line {
                [b'*', ..] => sum = 0,
                [b'$', digits @ .., b'\r'] if !digits.is_empty() => {
                    sum += str::from_utf8(digits).unwrap().parse::<usize>().unwrap()
                }
                _ => {}
            }
            longest = longest.max(sum);
        }
    }
    longest
}

fn admin(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
    command.args(words.split(' '));
    command
}

fn exported_to_redis(dir: &Path) -> Dataset {
    let mut redis = Server::stopped(Peer::Redis8.path());
    let out = redis.dir().join("appendonly.aof");
    stdout(admin("export --format aof --dir").arg(dir).arg("--out").arg(out));
    redis.restart_with(WITH_AOF);
    dataset(&mut redis.client())
}

fn restored(backups: &Path) -> Dataset {
    let mut server = Server::stopped(SHARDKEEP);
    stdout(admin("restore --backup-dir").arg(backups).arg("--into").arg(server.dir()));
    Shards(2).restart(&mut server, WITH_AOF);
    dataset(&mut server.client())
}

#[test]
fn large_values_are_logged_in_bounded_commands_that_give_the_same_data_everywhere() {
    let backups = tempfile::tempdir().unwrap();
    let backing_up =
        ["--backup-dir", backups.path().to_str().unwrap(), "--backup-log-interval", "1"];
    let flags = [WITH_AOF, LIMIT, &["--auto-aof-rewrite-percentage", "0"]].concat();
    let mut server = Shards(4).start(&[&flags, &backing_up[..]].concat());
    let redis = Server::start(Peer::Redis8.path(), &[PROMPT_PEER, LIMIT].concat());
    let replicas = [redis, Shards(3).start(LIMIT)];
    replicas.iter().for_each(|replica| follow(replica, &server));
    let mut client = server.client();
    write_and_move(&mut client);
    let expected = dataset(&mut client);
    let longest = longest_logged_bytes(&server);
    assert!((LIMIT_BYTES / 4..LIMIT_BYTES).contains(&longest), "{longest}");

    replicas.iter().for_each(|replica| assert_copy(replica, &server));
    assert_eq!(syncs(&server), [2, 0]);
    let written = client.info_field("aof_written_ticket");
    client.wait_for_info("backup_archived_ticket", &written);
    restored(backups.path()).assert_same(&expected);
    server.kill9();
    drop(replicas);
    exported_to_redis(&server.dir()).assert_same(&expected);
    Shards(3).restart(&mut server, &flags);
    dataset(&mut server.client()).assert_same(&expected);
}

#[test]
fn a_stream_that_is_large_by_its_groups_alone_replays_the_same() {
    let mut server = Shards(4).start(&[WITH_AOF, LIMIT].concat());
    let (mut client, [from, to, copy, _]) = (server.client(), spread_keys("stream"));
    write(&mut client, [cmd!["XGROUP", "CREATE", &from, "g", 0, "MKSTREAM"]]);
    write(
        &mut client,
        (0..ELEMENTS).map(|n| cmd!["XGROUP", "CREATECONSUMER", &from, "g", element(n)]),
    );
    let rest = format!(
        "COPY {from} {copy}; XADD {from} 5 f v; XREADGROUP GROUP g c STREAMS {from} >; \
         XTRIM {from} MAXLEN 0; RENAME {from} {to}"
    );
    write(&mut client, rest.split("; "));
    for key in [to, copy] {
        let payload = client.call(cmd!["DUMP", key]);
        client.ok(cmd!["RESTORE", format!("{key}:restored"), 0, payload.bytes()]);
    }
    let expected = dataset(&mut client);
    assert!(longest_logged_bytes(&server) < LIMIT_BYTES);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}
