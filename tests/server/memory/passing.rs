//! What is only passing through the server costs no key, and shows in INFO.

use std::io;

use fastrand::Rng;
use shardkeep_testkit::{Client, Command, Server, Value, cmd, wait_until};

use super::*;
use crate::support::load::while_busy;
use crate::support::replicas::{assert_copy, catch_up, follow};
use crate::support::{Shards, WITH_AOF, bgsave, rewrite, spread_keys};

on_1_and_4_shards!(
    a_large_move_or_store_evicts_nothing,
    backups_evict_nothing,
    a_save_does_not_add_to_the_evictions,
    a_small_allowance_is_all_there,
    at_seven_tenths_of_the_limit_nothing_costs_a_key_or_a_write,
    a_replica_that_lags_shows_in_info_and_costs_no_key,
    deleted_data_stops_counting_at_once,
);

fn start_with_backups(shards: Shards) -> Server {
    shards.start(&[WITH_AOF, &["--backup-dir", "backups", "--backup-log-interval", "1"]].concat())
}

fn wait_for_backups(client: &mut Client) {
    let written = client.info_field("aof_written_ticket");
    client.wait_for_info("backup_archived_ticket", &written);
}

fn a_large_move_or_store_evicts_nothing(shards: Shards) {
    let (server, replica) = (shards.start(WITH_AOF), shards.start(&["--save", ""]));
    follow(&replica, &server);
    let (mut client, [a, b, c, d]) = (server.client(), spread_keys("big"));
    set_limit(&mut client, "allkeys-lru", 50 * MB);
    fill(&mut client, "small", 12_500);
    grow(&mut client, "RPUSH", &a, 20);
    write(&mut client, [cmd!["RENAME", a, b], cmd!["RENAME", b, a], cmd!["DEL", a]]);
    grow(&mut client, "SADD", &c, 14);
    write(&mut client, [cmd!["SUNIONSTORE", d, c, b], cmd!["SET", "one", "more"]]);
    catch_up(&replica, &server);
    assert_eq!((client.call("DBSIZE").int(), client.info_number("evicted_keys")), (12_503, 0));
}

fn backups_evict_nothing(shards: Shards) {
    let server = start_with_backups(shards);
    let mut client = server.client();
    set_limit(&mut client, "allkeys-lru", 50 * MB);
    fill(&mut client, "k", 40_000);
    wait_for_backups(&mut client);
    client.ok("SET one more");
    assert_eq!((client.call("DBSIZE").int(), client.info_number("evicted_keys")), (40_001, 0));
}

fn a_save_does_not_add_to_the_evictions(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let (mut client, value) = (server.client(), noise(MB as usize, 3));
    write(&mut client, (0..80).map(|n| cmd!["SET", n, value]));
    let full = counted(&mut client);
    set_limit(&mut client, "allkeys-lru", full);
    write(&mut client, [cmd!["BGSAVE"], cmd!["SET", "a", value], cmd!["SET", "b", value]]);
    client.wait_for_background_work();
    wait_until("the limit holds", || counted(&mut client) <= full);
    assert!((2..=3).contains(&client.info_number("evicted_keys")));
}

fn a_small_allowance_is_all_there(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    let limit = client.info_number("used_memory") + 100_000;
    set_limit(&mut client, "allkeys-lru", limit);
    let first_eviction = (1..).find(|n| {
        client.ok(cmd!["SET", format!("key:{n}"), "v".repeat(100)]);
        client.call("DBSIZE").int() < *n
    });
    assert!((600..850).contains(&first_eviction.unwrap()), "{first_eviction:?}");
    wait_until("all in use is within the limit", || {
        client.info_number("used_memory") < limit + 4096
    });
}

/// Commands that need much memory on their way, and leave the data as large as it was.
fn stir(client: &mut Client, number: usize, round: u64) -> io::Result<()> {
    let mut random = Rng::with_seed(round << 8 | number as u64);
    let ([list, moved, ..], [set, union, ..]) =
        ["list", "set"].map(|kind| spread_keys(&format!("{kind}{number}"))).into();
    let (text, large) = (format!("text{number}"), noise(2 * MB as usize, round));
    let commands: Vec<Command> = match random.u8(..9) {
        0 => vec![cmd!["RENAME", list, moved], cmd!["RENAME", moved, list]],
        1 => vec![cmd!["SUNIONSTORE", union, set, "missing"]],
        2 => vec![cmd!["SET", text, large, "EX", 1000], cmd!["SETRANGE", text, 5, "x"]],
        3 => (0..20).map(|_| cmd!["GET", text]).collect(),
        4 => (0..5).map(|_| cmd!["LRANGE", list, 0, -1]).collect(),
        5 => (0..4).map(|_| cmd!["PUBLISH", "news", large]).collect(),
        6 => vec![cmd!["EVAL", "return #redis.call('LRANGE', KEYS[1], 0, -1)", 1, list]],
        7 => vec![
            cmd!["MULTI"],
            cmd!["SET", text, large],
            cmd!["LMOVE", list, list, "LEFT", "RIGHT"],
            cmd!["EXEC"],
        ],
        _ => (0..2000).map(|n| cmd!["SET", format!("k:{n}"), &large[..1000]]).collect(),
    };
    let replies = client.try_pipeline(commands)?;
    assert_eq!(replies.iter().find(|reply| reply.error_code().is_some()), None);
    Ok(())
}

fn at_seven_tenths_of_the_limit_nothing_costs_a_key_or_a_write(shards: Shards) {
    const CLIENTS: usize = 2;
    let (mut server, replica) = (start_with_backups(shards), Shards(2).start(&["--save", ""]));
    let (mut client, mut deaf) = (server.client(), server.client());
    client.ok(cmd!["CONFIG", "SET", "client-output-buffer-limit", "pubsub 64mb 0 0"]);
    deaf.call("SUBSCRIBE news");
    fill(&mut client, "k", 2000);
    for number in 0..CLIENTS {
        let [set, union, ..] = spread_keys(&format!("set{number}"));
        grow(&mut client, "RPUSH", &spread_keys(&format!("list{number}"))[0], 2);
        grow(&mut client, "SADD", &set, 1);
        let text = cmd!["SETRANGE", format!("text{number}"), 2 * MB - 1, "x"];
        write(&mut client, [cmd!["SUNIONSTORE", union, set], text]);
    }
    let (keys, limit) = (client.call("DBSIZE"), counted(&mut client) * 10 / 7);
    let mut random = Rng::with_seed(shards.0 as u64);
    while_busy(&mut server, CLIENTS, stir, |server, progress| {
        for policy in ["allkeys-lru", "noeviction", "volatile-ttl", "allkeys-lfu"] {
            set_limit(&mut client, policy, limit);
            let mut chores = [0, 1, 2];
            random.shuffle(&mut chores);
            for chore in chores {
                match chore {
                    0 => _ = client.call("BGSAVE SCHEDULE"),
                    1 => _ = client.call("BGREWRITEAOF"),
                    _ => {
                        replica.client().ok("REPLICAOF NO ONE");
                        follow(&replica, server);
                    }
                }
                progress.wait_for(2);
            }
        }
    });
    assert_eq!((client.call("DBSIZE"), client.info_number("evicted_keys")), (keys, 0));
    assert!(client.info_number("used_memory_peak") > limit, "the buffers never passed the limit");
    assert_copy(&replica, &server);
}

fn a_replica_that_lags_shows_in_info_and_costs_no_key(shards: Shards) {
    let (server, mut replica) = (shards.start(&["--save", ""]), shards.start(&["--save", ""]));
    follow(&replica, &server);
    let mut client = server.client();
    fill(&mut client, "k", 1000);
    let before = counted(&mut client);
    set_limit(&mut client, "allkeys-lru", before);
    replica.freeze();
    (0..40).for_each(|_| fill(&mut client, "k", 1000));
    wait_until("its stream shows", || client.info_number("mem_clients_slaves") > 20 * MB);
    let stats = client.call("MEMORY STATS").into_pairs();
    let (_, shown) = stats.iter().find(|(name, _)| *name == Value::bulk("clients.slaves")).unwrap();
    assert!(shown.int() > 20 * MB && client.info_number("used_memory") > before + 20 * MB);
    assert_eq!((counted(&mut client), client.info_number("evicted_keys")), (before, 0));
    replica.kill9();
    client.wait_for_info("mem_clients_slaves", "0");
}

fn deleted_data_stops_counting_at_once(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let mut client = server.client();
    let empty = counted(&mut client);
    set_limit(&mut client, "noeviction", empty + 5 * MB);
    for deletion in ["UNLINK k", "FLUSHALL ASYNC"] {
        client.call(cmd!["SETRANGE", "k", 6 * MB, "x"]).int();
        assert_eq!(client.call("SET other v").error_code(), Some("OOM"));
        write(&mut client, [deletion, "SET other v", "DEL other"]);
        assert_eq!(counted(&mut client), empty);
    }
    bgsave(&mut client);
    rewrite(&mut client);
    assert_eq!(counted(&mut client), empty);
}
