//! A large value that crosses shards costs a few bytes in the log and the stream, and replays the same.

use std::fs;
use std::path::Path;
use std::process::Command;

use shardkeep_testkit::{Client, Peer, Server, cmd, dataset};

use super::*;
use crate::support::log_files::{aof_dir, contents, entries};
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, syncs};
use crate::support::{Shards, WITH_AOF, dump_path, load_in, shut_down, spread_keys, stdout};

/// `$0` to `$3` are keys on four shards.
fn spelled(kind: &str, template: &str) -> String {
    let keys = spread_keys(kind);
    (0..4).fold(template.to_owned(), |text, n| text.replace(&format!("${n}"), &keys[n]))
}

fn write_sources(client: &mut Client) {
    for n in 0..500 {
        let templates = [
            ("list", format!("RPUSH $0 {}", n * 7919 % 1000)),
            ("set", format!("SADD $0 member{n}")),
            ("zset", format!("ZADD $0 {n}.5 member{n}")),
            ("geo", format!("GEOADD $0 13.{n:03} 38.{n:03} place{n}")),
            ("hash", format!("HSET $0 field{n} value")),
            ("stream", format!("XADD $0 {} field value", n + 1)),
            ("text", format!("APPEND $0 {n:020}")),
        ];
        write(client, templates.map(|(kind, template)| spelled(kind, &template)));
    }
}

const MOVES: &[(&str, &str)] = &[
    ("list", "SORT $0 DESC STORE $1"),
    ("list", "RENAME $1 $2"),
    ("set", "SUNIONSTORE $1 $0 $2 $3"),
    ("set", "SINTERSTORE $2 $0 $1"),
    ("set", "SDIFFSTORE $3 $2 missing"),
    ("zset", "ZRANGESTORE $1 $0 10 -1"),
    ("zset", "ZUNIONSTORE $2 2 $0 $1 WEIGHTS 0.1 3"),
    ("zset", "ZINTERSTORE $3 2 $1 $2 AGGREGATE MAX"),
    ("geo", "GEOSEARCHSTORE $1 $0 FROMLONLAT 13 38 BYRADIUS 50 km"),
    ("hash", "COPY $0 $3 DB 2"),
    ("stream", "RENAMENX $0 $1"),
    ("text", "BITOP XOR $2 $0 $1"),
    ("text", "EVAL redis.call('RENAME',KEYS[1],KEYS[2]) 2 $2 $3"),
];

#[test]
fn moves_and_stores_take_a_few_bytes_and_give_the_same_data_everywhere() {
    let mut server = Shards(4).start(WITH_AOF);
    let replicas = [Server::start(Peer::Redis8.path(), PROMPT_PEER), Shards(3).start(WITH_AOF)];
    replicas.iter().for_each(|replica| follow(replica, &server));
    let mut client = server.client();
    write_sources(&mut client);
    let mut sizes = || {
        catch_up(&replicas[1], &server);
        let files = contents(&aof_dir(&server));
        [
            files.values().map(Vec::len).sum::<usize>() as i64,
            client.info_number("master_repl_offset"),
        ]
    };
    for (kind, template) in MOVES {
        let before = sizes();
        write(&mut server.client(), [spelled(kind, template)]);
        let after = sizes();
        assert!(
            (0..2).all(|it| (1..500).contains(&(after[it] - before[it]))),
            "{template}: {before:?} {after:?}"
        );
    }
    replicas.iter().for_each(|replica| assert_copy(replica, &server));
    assert_eq!(syncs(&server), [2, 0]);

    let (expected, [_, mut replica]) = (dataset(&mut client), replicas);
    Shards(2).restart(&mut replica, WITH_AOF);
    dataset(&mut replica.client()).assert_same(&expected);
    for shards in [4, 1] {
        Shards(shards).restart(&mut server, WITH_AOF);
        dataset(&mut server.client()).assert_same(&expected);
    }
}

#[test]
fn thousands_of_moves_among_other_writes_replay_in_their_order() {
    let mut server = Shards(16).start(WITH_AOF);
    let (mut client, mut random) = (server.client(), fastrand::Rng::with_seed(1));
    let commands = (0..20_000).map(|n| {
        let (from, to) = (random.u32(..40), random.u32(..40));
        match random.u8(..10) {
            0 => cmd!["SET", from, format!("{n:500}"), "PX", [1, 10_000_000][n % 2]],
            1..4 => cmd!["RENAME", from, to],
            4 => cmd!["COPY", from, to, "REPLACE"],
            5 => cmd!["SELECT", n % 2],
            _ => cmd!["APPEND", from, n],
        }
    });
    client.pipeline(commands.collect::<Vec<_>>());
    std::thread::sleep(std::time::Duration::from_millis(5));
    let expected = dataset(&mut server.client());
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

#[test]
fn a_running_snapshot_has_a_moved_value_once_and_under_its_old_name() {
    let server = Shards(4).start(&["--save", ""]);
    let (mut client, [a, b, c, d]) = (server.client(), spread_keys("big"));
    fill(&mut client, "ballast", 20_000);
    grow(&mut client, "RPUSH", &a, 1);
    grow(&mut client, "SADD", &c, 1);
    let expected = dataset(&mut client);
    write(
        &mut client,
        [cmd!["BGSAVE"], cmd!["RENAME", a, b], cmd!["COPY", b, d], cmd!["RENAME", d, c]],
    );
    client.wait_for_background_work();
    dataset(&mut load_in(Peer::Redis8, &dump_path(&server)).client()).assert_same(&expected);
}

/// Replaces `from` in the only frame of a segment that has it, and mends that frame's checksum.
fn forge(segment: &Path, from: &str, to: &str) {
    let text = String::from_utf8(fs::read(segment).unwrap()).unwrap();
    let (start, id) = (text.rfind("#F ").unwrap(), Vec::from_iter(text.split([' ', '\r']).take(8)));
    let (line, contents) = text[start..].split_once("\r\n").unwrap();
    assert!(contents.contains(from) && from.len() == to.len());
    let (fields, contents) = (&line[..line.len() - 16], contents.replacen(from, to, 1));
    let history = u64::from_str_radix(id[3], 16).unwrap();
    let dealt_shard = id[7].parse::<u64>().unwrap() | 1 << 32;
    let binding = [history, id[5].parse().unwrap(), dealt_shard, start as u64];
    let checked =
        [binding.map(u64::to_le_bytes).as_flattened(), fields.as_bytes(), contents.as_bytes()]
            .concat();
    let sum = crc::Crc::<u64>::new(&crc::CRC_64_XZ).checksum(&checked);
    fs::write(segment, format!("{}{fields}{sum:016x}\r\n{contents}", &text[..start])).unwrap();
}

#[test]
fn a_meeting_that_the_segments_do_not_agree_on_stops_the_start_and_can_be_repaired() {
    for (shard, from, to, cause) in [
        (1, "0:0,1", "0:0,7", "damaged"),
        (0, "0:0,1", "0:1,0", "damaged"),
        (0, "0:0,1", "9:0,1", "damaged"),
        (0, "{b}to", "{a}to", "needs other shards"),
    ] {
        let mut server = Shards(2).start(WITH_AOF);
        write(&mut server.client(), [cmd!["SET", "{a}from", "v".repeat(900)]]);
        server.client().ok("RENAME {a}from {b}to");
        shut_down(&mut server, "SHUTDOWN");
        forge(&entries(&aof_dir(&server), "", ".log")[shard], from, to);
        let failure = Shards(2).fail_to_start(&mut server, WITH_AOF);
        assert!(failure.output.contains(cause), "{to}: {}", failure.output);

        let mut fix = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
        stdout(fix.args(["check", "--fix", "--yes"]).arg(server.dir()));
        Shards(2).restart(&mut server, WITH_AOF);
        assert_eq!(server.client().call("STRLEN {a}from").int(), 900);
    }
}
