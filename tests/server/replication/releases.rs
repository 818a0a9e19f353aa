//! Each replica gets a sync and a stream that its release takes, or a refusal.

use shardkeep_testkit::{Peer, Server, Value, cmd, wait_until};

use crate::support::data::{noise, write};
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, syncs};
use crate::support::{Shards, spread_keys};

/// Streams with all that some release lacks, which also go as RESTORE.
fn write_streams(server: &Server, label: &str) {
    let (mut client, [key, restored, long, _]) = (server.client(), spread_keys(label));
    let commands = "XADD @ 1-1 a 1; XGROUP CREATE @ g 0; XGROUP CREATECONSUMER @ g idle; \
        XREADGROUP GROUP g ann STREAMS @ >; XCFGSET @ IDMP-MAXSIZE 5; XADD @ IDMP p i * a 2; \
        MULTI; XADD @ IDMPAUTO p * a 3; INCR count; EXEC";
    write(&mut client, commands.replace('@', &key).split(';'));
    // At this length, servers differ on the layout of a listpack.
    write(&mut client, [cmd!["XADD", &long, "1-1", "f", "x".repeat(16_378)]]);
    write(&mut client, [cmd!["XADD", &long, "IDMP", "p", "i", "*", "f", "y".repeat(40_000)]]);
    let noisy = format!("{label}:noisy");
    let add =
        |seed| cmd!["XADD", &noisy, "IDMPAUTO", "p", "*", "f", noise(1 + seed as usize % 90, seed)];
    write(&mut client, (0..500).map(add));
    for source in [key, long, noisy] {
        let payload = client.call(cmd!["DUMP", source]);
        client.ok(cmd!["RESTORE", format!("{restored}:{source}"), 0, payload.bytes()]);
    }
}

#[test]
fn every_release_follows_streams_with_newer_state() {
    let (primary, middle) = (Shards(4).start(&[]), Shards(2).start(&[]));
    write_streams(&primary, "old");
    follow(&middle, &primary);
    let peers = Peer::ALL.into_iter().chain([Peer::Redis86, Peer::Redis88]);
    let replicas: Vec<_> = peers.map(|peer| Server::start(peer.path(), PROMPT_PEER)).collect();
    let last = Server::start(Peer::Valkey9.path(), PROMPT_PEER);
    replicas.iter().for_each(|replica| follow(replica, &primary));
    follow(&last, &middle);
    write_streams(&primary, "new");
    // Going on from an offset shows that each has counted the stand-ins right.
    replicas.iter().for_each(|replica| catch_up(replica, &primary));
    primary.client().call("CLIENT KILL TYPE replica");
    write_streams(&primary, "later");
    for replica in replicas.iter().chain([&middle, &last]) {
        assert_copy(replica, &primary);
        assert!(!replica.log().contains("CRITICAL"), "{}", replica.log());
    }
    assert_eq!(syncs(&primary), [6, 6]);
}

#[test]
fn an_entry_that_xnack_released_stays_pending_on_an_older_release() {
    let (primary, replica) =
        (Shards(2).start(&[]), Server::start(Peer::Redis86.path(), PROMPT_PEER));
    let commands = "XADD s 1-1 a 1; XADD s 2-1 a 2; XGROUP CREATE s g 0; \
        XREADGROUP GROUP g ann STREAMS s >; XNACK s g FAIL IDS 1 1-1";
    write(&mut primary.client(), commands.split(';'));
    follow(&replica, &primary);
    write(&mut primary.client(), ["MULTI", "XNACK s g FAIL IDS 1 2-1", "SET after 1", "EXEC"]);
    let more = "XADD s 3-1 a 3; XNACK s g FATAL IDS 1 3-1 FORCE; XGROUP DELCONSUMER s g ann";
    write(&mut primary.client(), more.split(';'));
    let payload = primary.client().call("DUMP s");
    primary.client().ok(cmd!["RESTORE", "copy", 0, payload.bytes()]);
    catch_up(&replica, &primary);
    for key in ["s", "copy"] {
        let claimed =
            replica.client().call(cmd!["XPENDING", key, "g", "IDLE", 99_000, "-", "+", 9]);
        assert_eq!(claimed.into_items().len(), 3, "{key}");
    }
    assert_eq!(replica.client().call("GET after"), Value::bulk("1"));
    assert_eq!(syncs(&primary), [1, 0]);
}

#[test]
fn a_release_without_field_expiry_is_refused_and_keeps_its_data() {
    let (primary, replica) =
        (Shards(2).start(&[]), Server::start(Peer::Redis7.path(), PROMPT_PEER));
    follow(&replica, &primary);
    write(&mut primary.client(), ["SET before 1"]);
    catch_up(&replica, &primary);
    write(&mut primary.client(), ["HSETEX session EX 9000 FIELDS 1 f v"]);
    let refusal = "key \"session\": a hash with fields that expire";
    wait_until("it is refused again", || replica.log().matches(refusal).count() >= 2);
    assert!(primary.log().contains(refusal) && !replica.log().contains("CRITICAL"));
    assert_eq!(replica.client().call("KEYS *").into_items(), [Value::bulk("before")]);
    assert_eq!(syncs(&primary), [2, 0]);
}
