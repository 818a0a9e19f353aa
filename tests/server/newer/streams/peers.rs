//! The newer state of streams on its way to and from other servers.

use std::fs;

use shardkeep_testkit::{Client, Peer, Server, Value, cmd, dataset, wait_until};

use super::{fill, ids, info, pending};
use crate::support::data::write;
use crate::support::log_files::{aof_dir, entries, file_name};
use crate::support::replicas::{PROMPT_PEER, assert_copy, follow};
use crate::support::{SHARDKEEP, Shards, WITH_AOF};

/// What XINFO STREAM says of producers, but for the counts that an AOF does not keep.
const STATE: &[&str] = &["idmp-duration", "idmp-maxsize", "pids-tracked", "iids-tracked"];
const RETRIES: [&str; 2] = ["XADD made IDMP p a * f v", "XADD made IDMPAUTO q * b 2 a 1"];

/// Uses what Redis 8.2 and 8.4 added, which must need nothing new of a replica.
fn mind_groups(client: &mut Client, key: &str) {
    fill(client, key, 9);
    let commands = [
        "XGROUP CREATE {} h 0",
        "XREADGROUP GROUP g ann COUNT 7 STREAMS {} >",
        "XREADGROUP GROUP h ann COUNT 8 STREAMS {} >",
        "XACKDEL {} g ACKED IDS 3 3 4 5",
        "XACKDEL {} h ACKED IDS 1 4",
        "XACK {} h 3",
        "XTRIM {} MINID 4 ACKED",
        "XDELEX {} DELREF IDS 1 6",
        "XADD {} DELREF MAXLEN 6 10 f v",
        "XREADGROUP GROUP g bob CLAIM 0 STREAMS {} >",
    ];
    write(client, commands.map(|command| command.replace("{}", key)));
}

/// Makes the streams `made` and `read`, and returns the ids that [`RETRIES`] must get.
fn use_everything(client: &mut Client, peer: Peer) -> Vec<Value> {
    mind_groups(client, "read");
    if peer == Peer::Redis88 {
        write(client, ["XNACK read g FATAL IDS 2 9 2", "XNACK read g SILENT IDS 1 7"]);
    }
    write(client, ["XADD made MAXLEN 0 IDMP p gone * f v", "XCFGSET made IDMP-DURATION 900"]);
    let added = client.pipeline([RETRIES[0], "XADD made IDMPAUTO q * a 1 b 2"]);
    assert_eq!(client.pipeline(RETRIES), added);
    added
}

#[track_caller]
fn assert_everything(server: &Server, added: &[Value], peer: Peer) {
    let mut client = server.client();
    client.ok("REPLICAOF NO ONE");
    assert_eq!(info(&mut client, "made", STATE), "900 100 2 2");
    assert_eq!(client.pipeline(RETRIES), added);
    if peer == Peer::Redis88 {
        let claim = "XREADGROUP GROUP g cy CLAIM 1000000 STREAMS read >";
        assert_eq!(ids(client.call(claim)), "read 9-0 2-0 7-0");
        assert_eq!(pending(&mut client, "read")[0], format!("2-0:cy:{}", i64::MAX));
    }
}

#[test]
fn a_replica_of_a_newer_redis_takes_over_its_producers_and_released_entries() {
    for peer in [Peer::Redis86, Peer::Redis88] {
        let (primary, mut ours) =
            (Server::start(peer.path(), PROMPT_PEER), Shards(4).start(WITH_AOF));
        follow(&ours, &primary);
        let added = use_everything(&mut primary.client(), peer);
        assert_copy(&ours, &primary);
        assert_eq!(info(&mut ours.client(), "made", &["iids-added", "iids-duplicates"]), "3 2");
        let expected = dataset(&mut primary.client());
        ours.restart();
        dataset(&mut ours.client()).assert_same(&expected);
        assert_everything(&ours, &added, peer);
    }
}

#[test]
fn replicas_get_producers_and_released_entries_in_the_stream_and_in_payloads() {
    let primary = Shards(4).start(&[]);
    let replicas = [Server::start(Peer::Redis88.path(), PROMPT_PEER), Shards(1).start(&[])];
    replicas.iter().for_each(|replica| follow(replica, &primary));
    let added = use_everything(&mut primary.client(), Peer::Redis88);
    for replica in &replicas {
        assert_copy(replica, &primary);
        assert_everything(replica, &added, Peer::Redis88);
    }

    for [from, to] in [[&primary, &replicas[0]], [&replicas[0], &replicas[1]]] {
        for key in ["made", "read"] {
            let payload = from.client().call(cmd!["DUMP", key]);
            to.client().ok(cmd!["RESTORE", key, 0, payload.bytes(), "REPLACE"]);
        }
        dataset(&mut to.client()).assert_same(&dataset(&mut primary.client()));
    }
    replicas.iter().for_each(|replica| assert_everything(replica, &added, Peer::Redis88));
}

#[test]
fn older_replicas_follow_the_newer_commands_for_groups() {
    let primary = Shards(4).start(&[]);
    let replicas = [Peer::Redis7, Peer::Valkey9].map(|it| Server::start(it.path(), PROMPT_PEER));
    replicas.iter().for_each(|replica| follow(replica, &primary));
    let mut client = primary.client();
    mind_groups(&mut client, "s");
    // No dump of this suits both replicas.
    client.call(cmd!["XADD", "long", 1, "f", vec![b'x'; 16_378]]);
    let payload = client.call("DUMP long");
    client.ok(cmd!["RESTORE", "restored", 0, payload.bytes()]);
    for replica in &replicas {
        assert_copy(replica, &primary);
        assert_eq!(replica.client().info_number("unexpected_error_replies"), 0);
    }
}

#[test]
fn the_aof_of_a_newer_redis_loads_with_a_preamble_and_without() {
    for (peer, preamble) in [(Peer::Redis86, "yes"), (Peer::Redis88, "yes"), (Peer::Redis88, "no")]
    {
        let redis = Server::start(peer.path(), &["--save", "", "--aof-use-rdb-preamble", preamble]);
        let mut client = redis.client();
        let added = use_everything(&mut client, peer);
        client.ok("CONFIG SET appendfsync always appendonly yes");
        wait_until("it has rewritten", || client.info_field("aof_rewrite_in_progress") == "0");
        mind_groups(&mut client, "later");
        write(&mut client, ["XADD later IDMP p a * f v"; 2]);

        let mut ours = Server::stopped(SHARDKEEP);
        fs::create_dir(aof_dir(&ours)).unwrap();
        for path in entries(&aof_dir(&redis), "", "") {
            fs::copy(&path, aof_dir(&ours).join(file_name(&path))).unwrap();
        }
        Shards(4).restart(&mut ours, WITH_AOF);
        dataset(&mut ours.client()).assert_same(&dataset(&mut client));
        assert_everything(&ours, &added, peer);
    }
}

#[test]
fn a_stream_is_dumped_for_the_oldest_server_that_can_hold_its_state() {
    let (redis, ours) =
        (Server::start(Peer::Redis88.path(), &["--save", ""]), Shards(1).start(&[]));
    let (mut theirs, mut client) = (redis.client(), ours.client());
    theirs.ok("CONFIG SET sanitize-dump-payload yes");
    fill(&mut theirs, "s", 1);
    client.ok(cmd!["RESTORE", "s", 0, theirs.call("DUMP s").bytes()]);
    let mut type_after = |command: &str| {
        write(&mut client, [command]);
        client.call("DUMP s").bytes()[0]
    };
    assert!(type_after("PING") <= 21);
    assert_eq!(type_after("XNACK s g FAIL IDS 1 1 FORCE"), 27);
    assert!(type_after("XACK s g 1") <= 21);
    assert_eq!(type_after("XCFGSET s IDMP-MAXSIZE 5"), 26);
    assert_eq!(type_after("XNACK s g FAIL IDS 1 1 FORCE"), 27);

    // Redis 8.8 ends a string of this length otherwise than 8.6 does.
    let long = vec![b'x'; 16_378];
    client.call(cmd!["XADD", "s", 2, long, long]);
    theirs.ok(cmd!["RESTORE", "s", 0, client.call("DUMP s").bytes(), "REPLACE"]);
    dataset(&mut theirs).assert_same(&dataset(&mut client));
}
