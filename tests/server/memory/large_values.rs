//! A long string is held once on its way, and a huge value holds up no writer while it is saved.

use std::process::Command;

use shardkeep_testkit::{Client, Peer, Server, Value, cmd, dataset, wait_until};

use super::*;
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, dump_path, load_in, spread_keys, stdout};

on_1_and_4_shards!(
    a_long_string_is_held_once_by_the_store_the_log_the_stream_and_its_readers,
    long_strings_keep_their_bytes_in_every_command_and_every_copy,
    a_reply_that_waits_shows_the_string_as_it_was,
    writers_go_on_while_a_huge_value_is_saved,
    a_write_to_a_huge_string_that_is_being_saved_does_not_copy_it,
);

const BACKUPS: &[&str] = &["--backup-dir", "backups", "--backup-log-interval", "1"];

fn restored(server: &Server) -> Server {
    let written = server.client().info_field("aof_written_ticket");
    server.client().wait_for_info("backup_archived_ticket", &written);
    let mut copy = Server::stopped(SHARDKEEP);
    let mut restore = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
    restore.args(["restore", "--backup-dir"]).arg(server.dir().join("backups"));
    stdout(restore.arg("--into").arg(copy.dir()));
    Shards(2).restart(&mut copy, &["--save", ""]);
    copy
}

fn a_long_string_is_held_once_by_the_store_the_log_the_stream_and_its_readers(shards: Shards) {
    let server = shards.start(&[WITH_AOF, BACKUPS].concat());
    let replica = shards.start(&["--save", ""]);
    follow(&replica, &server);
    let (mut client, value) = (server.client(), noise(60 * MB as usize, 1));
    client.ok(cmd!["SET", "k", value, "EX", 1000]);
    catch_up(&replica, &server);
    let mut readers = [server.client(), server.client()];
    readers[0].send("GET k");
    readers[1].send("MGET a k b c");
    assert!(
        readers[0].read().bytes() == value && readers[1].read().into_items()[1].bytes() == value
    );
    assert!(restored(&server).client().call("GET k").bytes() == value);
    let peak = client.info_number("used_memory_peak");
    assert!(peak < 78 * MB, "{peak}");
}

fn write_and_read_long_strings(client: &mut Client) -> Vec<Value> {
    let [a, b, c, d] = spread_keys("long");
    let [one, two, three] = [40_000, 300_000, 70_000].map(|len| noise(len, len as u64));
    client.pipeline([
        cmd!["SET", a, one],
        cmd!["SET", b, two, "PXAT", 4_102_444_800_000_i64, "NX", "GET"],
        cmd!["GETSET", a, three],
        cmd!["MGET", a, "missing", b, a, c],
        cmd!["MSET", c, two, d, one, "short", "v"],
        cmd!["APPEND", a, one],
        cmd!["SETBIT", c, 9, 1],
        cmd!["GETRANGE", b, 5, 200_000],
        cmd!["MSETNX", "e", one, "f", two, "g", three],
        cmd!["HSET", "hash", "field", two],
        cmd!["MULTI"],
        cmd!["GET", b],
        cmd!["CLIENT", "SETNAME", "name"],
        cmd!["SET", b, three, "KEEPTTL", "GET"],
        cmd!["MGET", d, c, b],
        cmd!["EXEC"],
        cmd![
            "EVAL",
            "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('GET', KEYS[2])",
            2,
            "h",
            a,
            two
        ],
        cmd!["GETEX", d, "EX", "no number"],
        cmd!["GETDEL", d],
        cmd!["PUBLISH", "news", two],
        cmd!["SET", one, two],
        cmd!["MGET", a, b, c, d, "e", "f", "g", "h", "short", one],
    ])
}

fn long_strings_keep_their_bytes_in_every_command_and_every_copy(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, BACKUPS].concat());
    let replicas = [Server::start(Peer::Redis8.path(), PROMPT_PEER), Shards(3).start(WITH_AOF)];
    replicas.iter().for_each(|replica| follow(replica, &server));
    let redis = Server::start(Peer::Redis8.path(), PROMPT_PEER);
    let [got, wanted] = [&server, &redis].map(|it| write_and_read_long_strings(&mut it.client()));
    assert_eq!(got.iter().zip(&wanted).position(|(got, wanted)| got != wanted), None);

    let mut muted = server.client();
    muted.send_raw(b"CLIENT REPLY SKIP\r\nGET f\r\nSTRLEN f\r\n");
    assert_eq!(muted.read(), Value::Int(300_000));
    server.client().ok(cmd!["SETEX", "brief", 1000, noise(50_000, 1)]);
    let expected = dataset(&mut server.client());
    replicas.iter().for_each(|replica| assert_copy(replica, &server));
    dataset(&mut restored(&server).client()).assert_same(&expected);
    drop(replicas);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

fn a_reply_that_waits_shows_the_string_as_it_was(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let (mut slow, mut client, mut value) =
        (server.client(), server.client(), noise(20 * MB as usize, 1));
    client.ok(cmd!["SET", "k", value]);
    // First in the request's buffer, and then in one of its own.
    for byte in [1, 2] {
        slow.send("GET k");
        wait_until("the reply waits", || {
            client.info_number("client_recent_max_output_buffer") > MB
        });
        client.call(cmd!["SETRANGE", "k", value.len() - 1, [byte]]).int();
        assert!(slow.read().bytes() == value);
        *value.last_mut().unwrap() = byte;
    }
    assert!(client.call("GET k").bytes() == value);
}

fn writers_go_on_while_a_huge_value_is_saved(shards: Shards) {
    const KEYS: usize = 9000;
    let server = shards.start(&["--save", ""]);
    let (mut client, old) = (server.client(), noise(4000, 1));
    grow(&mut client, "RPUSH", "huge", 160);
    client.ok("SELECT 1");
    write(&mut client, (0..KEYS).map(|n| cmd!["SET", n, old]));
    // Touching it makes it the first piece. The old values are more than the queue holds.
    write(&mut client, ["BGSAVE", "SELECT 0", "RPUSH huge more", "SELECT 1"]);
    write(&mut client, (0..KEYS).map(|n| cmd!["SET", n, "new"]));
    let unfinished = std::fs::metadata(dump_path(&server).with_extension("rdb.tmp")).unwrap();
    assert!(unfinished.len() < 155 * MB as u64, "the writers waited for the whole value");
    client.wait_for_background_work();

    let redis = load_in(Peer::Redis8, &dump_path(&server));
    let mut saved = redis.client();
    assert_eq!(saved.call("LLEN huge").int(), 160 * MB / 10_000);
    saved.ok("SELECT 1");
    assert!(saved.pipeline((0..KEYS).map(|n| cmd!["GET", n])).iter().all(|it| it.bytes() == old));
}

fn a_write_to_a_huge_string_that_is_being_saved_does_not_copy_it(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let (mut client, mut value) = (server.client(), noise(60 * MB as usize, 1));
    client.ok(cmd!["SET", "k", value, "EX", 1000]);
    for byte in [1, 2] {
        let offsets = (0..500).map(|n| value.len() - 1 - n * 100_000);
        let writes = offsets.clone().map(|offset| cmd!["SETRANGE", "k", offset, [byte]]);
        write(&mut client, [cmd!["BGSAVE"]].into_iter().chain(writes).collect::<Vec<_>>());
        client.wait_for_background_work();
        let redis = load_in(Peer::Redis8, &dump_path(&server));
        assert!(
            redis.client().call("GET k").bytes() == value && redis.client().call("TTL k").int() > 0
        );
        offsets.collect::<Vec<_>>().into_iter().for_each(|offset| value[offset] = byte);
    }
    assert!(client.call("GET k").bytes() == value);
    let peak = client.info_number("used_memory_peak");
    assert!(peak < 78 * MB, "{peak}");
}
