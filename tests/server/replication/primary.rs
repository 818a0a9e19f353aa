//! shardkeep as the primary.

use std::process::Command;

use shardkeep_testkit::{Peer, Server, Signal, Value, cmd, dataset, redis_cli, wait_until};

use crate::support::data::{FAR_FUTURE_MS, noise, write, write_ballast, write_sample};
use crate::support::load::{audit, open_accounts, transfer, while_busy};
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, point, syncs};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, dump_path, load_in, shut_down, spread_keys, stdout};

#[test]
fn replicas_that_join_under_load_see_only_whole_transactions() {
    let mut primary = Shards(4).start(&[]);
    open_accounts(&mut primary.client());
    write_ballast(&mut primary.client());
    let mut replicas = Vec::from(Peer::ALL.map(|peer| Server::start(peer.path(), PROMPT_PEER)));
    replicas.push(Shards(2).start(&[]));
    while_busy(&mut primary, 2, transfer, |primary, progress| {
        progress.wait_for(1);
        primary.client().call("BGSAVE");
        replicas.iter().for_each(|replica| point(replica, primary));
        for mut client in replicas.iter().map(Server::client) {
            client.wait_for_info("master_link_status", "up");
            for _ in 0..10 {
                progress.wait_for(1);
                audit(&mut client);
            }
        }
    });
    for replica in &replicas {
        catch_up(replica, &primary);
        assert_eq!(audit(&mut replica.client()), audit(&mut primary.client()));
    }
    assert_eq!(syncs(&primary), [4, 0]);
}

#[test]
fn a_cut_link_resumes_from_the_backlog_and_a_long_break_needs_a_full_sync() {
    let primary = Shards(4).start(&["--repl-backlog-size", "100kb"]);
    let mut replica = Server::start(Peer::Redis8.path(), PROMPT_PEER);
    follow(&replica, &primary);
    let mut client = primary.client();
    for (bytes, expected) in [(1000, [1, 1]), (1 << 20, [2, 1])] {
        write(&mut client, ["SELECT 3", "INCR before"]);
        catch_up(&replica, &primary);
        replica.freeze();
        assert_eq!(client.call("CLIENT KILL TYPE replica").int(), 1);
        let end = client.info_number("master_repl_offset") + bytes as i64;
        write(&mut client, [cmd!["SET", "missed", noise(bytes, 1)]]);
        wait_until("it is in the stream", || client.info_number("master_repl_offset") > end);
        wait_until("the backlog is trimmed", || {
            client.info_number("repl_backlog_histlen") < 200_000
        });
        replica.signal(Signal::CONT);
        wait_until("the replica is back", || syncs(&primary) == expected);
        assert_copy(&replica, &primary);
    }
}

#[test]
fn wait_and_waitaof_count_the_replicas_that_have_the_writes() {
    let primary = Shards(4).start(WITH_AOF);
    let mut replicas = [Shards(2).start(WITH_AOF), Shards(1).start(&[])];
    replicas.iter().for_each(|replica| follow(replica, &primary));
    let mut client = primary.client();
    for round in 1..20 {
        assert_eq!(client.pipeline(["INCR n", "WAIT 2 0"]), [Value::Int(round), Value::Int(2)]);
        replicas.iter().for_each(|it| assert_eq!(it.client().call("GET n").int(), round));
    }
    assert_eq!(spelled(client.call("WAITAOF 1 1 0")), "1 1");
    assert_eq!(replicas[0].client().call("WAIT 0 0").error_code(), Some("ERR"));
    let role = client.call("ROLE").into_items();
    assert_eq!(role[2].clone().into_items().len(), 2);

    replicas[1].freeze();
    assert_eq!(client.pipeline(["INCR n", "WAIT 1 0", "WAIT 2 50"])[2], Value::Int(1));
    client.send("WAIT 2 0");
    replicas[1].signal(Signal::CONT);
    assert_eq!(client.read().int(), 2);
}

#[test]
fn a_replica_that_reads_nothing_is_dropped_and_holds_up_nobody() {
    let primary = Shards(2).start(&[]);
    let (mut client, mut deaf) = (primary.client(), primary.client());
    client.ok(cmd!["CONFIG", "SET", "client-output-buffer-limit", "replica 2mb 0 0"]);
    deaf.send("PSYNC ? -1");
    client.wait_for_info("connected_slaves", "1");
    let value = noise(1 << 20, 1);
    wait_until("the replica is dropped", || {
        client.ok(cmd!["SET", "key", value]);
        client.info_number("connected_slaves") == 0
    });
    client.wait_for_info("connected_clients", "1");

    client.ok("CONFIG SET repl-backlog-ttl 1");
    client.wait_for_info("repl_backlog_active", "0");
}

#[test]
fn writes_need_the_least_number_of_replicas() {
    let primary = Shards(2).start(&["--min-replicas-to-write", "1"]);
    let mut client = primary.client();
    assert_eq!(client.call("SET a 1").error_code(), Some("NOREPLICAS"));
    let script = cmd!["EVAL", "return redis.call('SET', 'a', 1)", 0];
    assert_eq!(client.call(script).error_code(), Some("NOREPLICAS"));
    let replica = Shards(1).start(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    client.wait_for_info("min_slaves_good_slaves", "1");
    client.ok("SET a 1");
    drop(replica);
    client.wait_for_info("min_slaves_good_slaves", "0");
    assert_eq!(client.call("DEL a").error_code(), Some("NOREPLICAS"));
}

#[test]
fn messages_and_the_last_writes_before_a_stop_reach_the_replica() {
    let (mut primary, replica) =
        (Shards(4).start(&["--shutdown-timeout", "60"]), Shards(2).start(&[]));
    follow(&replica, &primary);
    let mut listener = replica.client();
    listener.call("SUBSCRIBE news");
    primary.client().call("PUBLISH news hello");
    assert_eq!(spelled(listener.read()), "message news hello");
    write_ballast(&mut primary.client());
    let keys = primary.client().call("DBSIZE");
    shut_down(&mut primary, "SHUTDOWN NOSAVE");
    assert_eq!(replica.client().call("DBSIZE"), keys);
}

#[test]
fn redis_cli_fetches_a_dump() {
    let primary = Shards(4).start(&[]);
    write_sample(&mut primary.client(), "sample");
    let (mut cli, path) =
        (Command::new(redis_cli()), dump_path(&primary).with_file_name("fetched"));
    stdout(cli.args(["-h", "127.0.0.1", "-p", &primary.port().to_string(), "--rdb"]).arg(&path));
    let copy = load_in(Peer::Redis8, &path);
    dataset(&mut copy.client()).assert_same(&dataset(&mut primary.client()));
}

#[test]
fn every_peer_takes_what_was_restored_from_any_other() {
    let primary = Shards(4).start(&[]);
    let mut client = primary.client();
    let replicas = Peer::ALL.map(|peer| Server::start(peer.path(), PROMPT_PEER));
    let dumps = replicas.each_ref().map(|peer| {
        let mut peer = peer.client();
        let library = "#!lua name=moved\nredis.register_function('one', function() return 1 end)";
        write(&mut peer, [cmd!["FUNCTION", "LOAD", library]]);
        write(&mut peer, ["SET string v", "RPUSH list a b"]);
        peer.pipeline(["DUMP string", "DUMP list", "FUNCTION DUMP"])
    });
    replicas.iter().for_each(|replica| follow(replica, &primary));
    for (number, dumps) in dumps.iter().enumerate() {
        for (kind, dump) in dumps[..2].iter().enumerate() {
            client.ok(cmd!["RESTORE", format!("{number}:{kind}"), 0, dump.bytes()]);
        }
        client.ok("FUNCTION FLUSH");
        client.ok(cmd!["FUNCTION", "RESTORE", dumps[2].bytes()]);
        for replica in &replicas {
            assert_copy(replica, &primary);
            assert_eq!(replica.client().call("FUNCTION LIST").into_items().len(), 1);
        }
    }
}

#[test]
fn expiring_fields_that_cross_shards_reach_redis_and_valkey_and_the_log() {
    let mut primary = Shards(4).start(WITH_AOF);
    let replicas = [Peer::Redis8, Peer::Valkey9].map(|it| Server::start(it.path(), PROMPT_PEER));
    replicas.iter().for_each(|replica| follow(replica, &primary));
    let [from, .., to] = spread_keys("hash");
    write(&mut primary.client(), (0..300).map(|field| cmd!["HSET", &from, field, "v"]));
    write(
        &mut primary.client(),
        [
            cmd!["SET", &to, "in the way"],
            cmd!["HPEXPIREAT", &from, FAR_FUTURE_MS, "FIELDS", 2, 7, 299],
            cmd!["PEXPIREAT", &from, FAR_FUTURE_MS + 1],
            cmd!["RENAME", &from, &to],
        ],
    );
    let before = dataset(&mut primary.client());
    for replica in &replicas {
        assert_copy(replica, &primary);
        let times = replica.client().call(cmd!["HPEXPIRETIME", &to, "FIELDS", 2, 8, 299]);
        assert_eq!(spelled(times), format!("-1 {FAR_FUTURE_MS}"));
    }
    primary.restart();
    dataset(&mut primary.client()).assert_same(&before);
}

#[test]
fn a_result_that_a_replica_would_work_out_differently_is_sent_whole() {
    let primary = Shards(1).start(&[]);
    let replicas = Peer::ALL.map(|peer| Server::start(peer.path(), PROMPT_PEER));
    replicas.iter().for_each(|replica| follow(replica, &primary));
    let mut client = primary.client();
    for number in 0..30 {
        write(
            &mut client,
            [cmd!["GEOADD", "places", 13, 38, number], cmd!["RPUSH", "list", number]],
        );
    }
    write(
        &mut client,
        [
            "GEOSEARCHSTORE near places FROMLONLAT 13 38 BYRADIUS 10 km COUNT 3",
            "SORT list BY none* ALPHA LIMIT 0 5 STORE first",
            "ZADD scores 1 a 20 b",
        ],
    );
    write(
        &mut client,
        [
            cmd!["ZRANGESTORE", "low", "scores", "-inf", " 1", "BYSCORE"],
            cmd!["ZREMRANGEBYSCORE", "scores", "-inf", " 1"],
        ],
    );
    replicas.iter().for_each(|replica| assert_copy(replica, &primary));
}
