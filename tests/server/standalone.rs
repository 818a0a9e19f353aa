//! What a server without replicas, a cluster, modules or users says about them.

use shardkeep_testkit::cmd;

use crate::support::replies::{assert_answered_as_by_redis, spelled};
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    absent_features_are_answered_as_by_redis,
    waitaof_answers_once_the_log_is_synced,
    a_wait_for_replicas_can_be_ended,
);

fn absent_features_are_answered_as_by_redis(shards: Shards) {
    let script = "CLUSTER INFO; CLUSTER KEYSLOT k; CLUSTER NOTHING; CLUSTER HELP; READONLY; READWRITE; ASKING; \
        WAIT 0 0; WAIT 1 5; WAIT x 0; WAIT 1 -1; WAIT 1 x; WAITAOF 0 0 0; WAITAOF 0 1 5; WAITAOF 1 0 0; \
        WAITAOF 2 0 0; WAITAOF 0 -1 0; MULTI; WAIT 1 0; WAITAOF 0 1 0; MONITOR; EXEC; ACL WHOAMI; ACL USERS; \
        ACL LIST; ACL GETUSER default; ACL GETUSER other; ACL CAT nothing; ACL GENPASS 0; \
        ACL DRYRUN default GET k; ACL DRYRUN other GET k; ACL DRYRUN default NOTHING; DEBUG SLEEP 0; \
        LOLWUT VERSION x";
    let server = shards.start(&[]);
    assert_answered_as_by_redis(&server, &script.split("; ").collect::<Vec<_>>());
    let mut client = server.client();
    assert_eq!(spelled(client.call("ROLE")), "master 0 ");
    let waits = "return {redis.call('wait', 1, 0), redis.call('waitaof', 0, 1, 0)}";
    assert_eq!(spelled(client.call(cmd!["EVAL", waits, 0])), "0 0 0");
    assert!(client.call("MODULE LIST").into_items().is_empty());
    assert_eq!(client.call("MODULE UNLOAD any").error_code(), Some("ERR"));
    assert!(client.call("LOLWUT").text().contains("Redis ver. 8.6"));
}

fn waitaof_answers_once_the_log_is_synced(shards: Shards) {
    let server = shards.start(&[WITH_AOF, &["--appendfsync", "no"]].concat());
    let mut client = server.client();
    for _ in 0..3 {
        let replies = client.pipeline(["MSET a 1 b 2 c 3", "WAITAOF 1 0 0", "WAITAOF 0 0 0"]);
        assert_eq!(replies.into_iter().map(spelled).collect::<Vec<_>>(), ["OK", "1 0", "1 0"]);
        assert_eq!(client.info_field("aof_synced_ticket"), client.info_field("aof_written_ticket"));
    }
}

fn a_wait_for_replicas_can_be_ended(shards: Shards) {
    let server = shards.start(&[]);
    let (mut waiter, mut client) = (server.client(), server.client());
    let id = waiter.call("CLIENT ID").int();
    waiter.send("WAIT 1 0");
    client.wait_for_info("blocked_clients", "1");
    assert_eq!(client.call(cmd!["CLIENT", "UNBLOCK", id]).int(), 1);
    assert_eq!(waiter.read().int(), 0);
    waiter.send("WAIT 1 0");
    client.wait_for_info("blocked_clients", "1");
    drop(waiter);
    client.wait_for_info("connected_clients", "1");
}
