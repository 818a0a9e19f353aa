//! A large value that crosses shards costs a few bytes in the log and the stream, and replays the same.

use shardkeep_testkit::{Client, Peer, Server, cmd, dataset};

use super::*;
use crate::support::log_files::{aof_dir, contents};
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, syncs};
use crate::support::{Shards, WITH_AOF, dump_path, load_in, spread_keys};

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
