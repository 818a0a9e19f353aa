//! Promotion, demotion and FAILOVER.

use shardkeep_testkit::{Peer, Server, Signal, Value, cmd, wait_until};

use crate::support::data::write;
use crate::support::load::while_busy;
use crate::support::replicas::{PROMPT_PEER, assert_copy, catch_up, follow, syncs};
use crate::support::{Shards, WITH_AOF};

/// No PING moves the old primary's offset past the new one's.
const QUIET: &[&str] = &["--repl-ping-replica-period", "3600"];

#[test]
fn sentinels_transaction_promotes_a_replica_that_serves_no_stale_data() {
    let (mut primary, replica) =
        (Shards(2).start(&[]), Shards(4).start(&["--replica-serve-stale-data", "no"]));
    follow(&replica, &primary);
    let [mut reader, mut sentinel] = [(); 2].map(|()| replica.client());
    write(&mut reader, ["MULTI", "GET key"]);
    primary.kill9();
    sentinel.wait_for_info("master_link_status", "down");
    assert_eq!(reader.call("EXEC").error_code(), Some("EXECABORT"));
    write(&mut sentinel, ["MULTI", "SLAVEOF NO ONE", "CLIENT KILL TYPE normal", "EXEC"]);
    assert_eq!(sentinel.info_field("role"), "master");
}

#[test]
fn a_migration_from_redis_and_the_way_back_need_one_full_sync() {
    let redis = Server::start(Peer::Redis8.path(), &[PROMPT_PEER, QUIET].concat());
    let (ours, sibling) = (Shards(4).start(&[WITH_AOF, QUIET].concat()), Shards(2).start(&[]));
    follow(&ours, &redis);
    follow(&sibling, &redis);
    write(&mut redis.client(), ["SELECT 1", "INCR n"]);
    catch_up(&sibling, &redis);
    catch_up(&ours, &redis);

    ours.client().ok("REPLICAOF NO ONE");
    write(&mut ours.client(), ["INCR n", "MSET a 1 b 2 c 3"]);
    for replica in [&sibling, &redis] {
        follow(replica, &ours);
        assert_copy(replica, &ours);
    }
    assert_eq!(syncs(&ours), [0, 2]);

    // No request for confirmations may follow, which would move the offset past Redis's.
    assert_eq!(ours.client().call("WAIT 2 0").int(), 2);
    catch_up(&redis, &ours);
    redis.client().ok("REPLICAOF NO ONE");
    write(&mut redis.client(), ["INCR n"]);
    follow(&ours, &redis);
    assert_copy(&ours, &redis);
    assert_copy(&sibling, &ours);
    assert_eq!(syncs(&redis), [2, 1]);
}

#[test]
fn a_demotion_ends_the_waits_that_would_write() {
    let (primary, demoted) = (Shards(2).start(&[]), Shards(4).start(&[]));
    let (mut popper, mut reader, mut queued) =
        (demoted.client(), demoted.client(), demoted.client());
    popper.send("BLPOP list 0");
    reader.send("XREAD BLOCK 0 STREAMS stream 0");
    queued.pipeline(["MULTI", "SET a 1"]);
    demoted.client().wait_for_info("blocked_clients", "2");
    follow(&demoted, &primary);
    assert_eq!(popper.read().error_code(), Some("UNBLOCKED"));
    assert_eq!(queued.call("EXEC").error_code(), Some("EXECABORT"));
    write(&mut primary.client(), ["RPUSH list x", "XADD stream 1-1 a b"]);
    assert_eq!(reader.read().into_items().len(), 1);
    assert_copy(&demoted, &primary);
}

#[test]
fn failover_swaps_roles_under_load_and_loses_no_write() {
    let mut servers = [
        Shards(4).start(&[]),
        Shards(2).start(&[]),
        Server::start(Peer::Redis8.path(), PROMPT_PEER),
    ];
    follow(&servers[1], &servers[0]);
    follow(&servers[2], &servers[0]);
    let mut acknowledged = 0;
    for (old, new) in [(0, 1), (1, 0), (0, 2), (2, 0)] {
        let port = servers[new].port();
        catch_up(&servers[new], &servers[old]);
        let count =
            |client: &mut shardkeep_testkit::Client, _, _| match client.try_call("INCR n")? {
                Value::Int(_) => Ok(()),
                _ => Err(std::io::ErrorKind::PermissionDenied.into()),
            };
        let rounds = while_busy(&mut servers[old], 2, count, |old, progress| {
            progress.wait_for(5);
            let mut client = old.client();
            let target = cmd!["FAILOVER", "TO", "127.0.0.1", port];
            wait_until("the replica is listed", || client.call(&target) == Value::ok());
            client.wait_for_info("master_failover_state", "no-failover");
            client.wait_for_info("master_link_status", "up");
        });
        acknowledged += rounds.iter().sum::<u64>() as i64;
        assert_eq!(servers[new].client().info_field("role"), "master");
        assert_eq!(servers[new].client().call("GET n").int(), acknowledged);
    }
    assert_eq!(servers.each_ref().map(|server| syncs(server)[0]), [2, 0, 0]);
}

#[test]
fn a_failover_to_a_replica_that_lags_can_time_out_or_be_aborted() {
    let (primary, mut replica) = (Shards(2).start(&[]), Shards(1).start(&[]));
    let mut client = primary.client();
    assert_eq!(client.call("FAILOVER").error_code(), Some("ERR"));
    follow(&replica, &primary);
    replica.freeze();
    client.ok("SET a 1");
    client.ok("FAILOVER TIMEOUT 20");
    client.wait_for_info("master_failover_state", "no-failover");
    for (command, stage) in [
        ("FAILOVER".to_owned(), "waiting-for-sync"),
        (
            format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", replica.port()),
            "failover-in-progress",
        ),
    ] {
        client.ok(command);
        client.wait_for_info("master_failover_state", stage);
        assert_eq!(client.call("REPLICAOF NO ONE").error_code(), Some("ERR"));
        client.ok("FAILOVER ABORT");
        client.ok("SET a 2");
    }
    replica.signal(Signal::CONT);
    assert_copy(&replica, &primary);
}

#[test]
fn a_key_that_had_expired_before_a_full_sync_does_not_come_back_after_a_failover() {
    let (old, new) = (Shards(2).start(QUIET), Shards(4).start(QUIET));
    let mut client = old.client();
    // The pause keeps the key from being swept.
    client.pipeline(["MULTI", "SET n 100 PX 1", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    wait_until("the key has expired", || client.call("GET n").is_null());
    follow(&new, &old);
    wait_until("the replica is listed", || client.call("FAILOVER") == Value::ok());
    client.wait_for_info("master_failover_state", "no-failover");
    client.ok("CLIENT UNPAUSE");
    assert_eq!(new.client().call("INCR n").int(), 1);
    assert_copy(&old, &new);
}

#[test]
fn a_failover_that_comes_during_a_demotion_is_called_off() {
    let [demoted, replica, primary] =
        [(); 3].map(|()| Shards(2).start(&["--busy-reply-threshold", "0"]));
    follow(&replica, &demoted);
    let [mut script, mut demoter, mut client] = [(); 3].map(|()| demoted.client());
    script.send(cmd!["EVAL", "redis.log(redis.LOG_WARNING, 'spinning') while true do end", 0]);
    wait_until("the script runs", || demoted.log().contains("spinning"));
    demoter.send(cmd!["REPLICAOF", "127.0.0.1", primary.port()]);
    wait_until("the demotion has begun", || demoted.log().contains("now a replica"));
    client.ok("FAILOVER");
    wait_until("the script is killed", || client.call("SCRIPT KILL") == Value::ok());
    assert_eq!(demoter.read(), Value::ok());
    client.wait_for_info("master_failover_state", "no-failover");
    assert_copy(&demoted, &primary);
}

#[test]
fn a_writable_replica_frees_its_own_expired_keys_and_no_others() {
    let mut primary = Shards(2).start(&[]);
    let replica = Shards(4).start(&["--replica-read-only", "no", "--appendonly", "yes"]);
    follow(&replica, &primary);
    let mut client = replica.client();
    client.ok("SET taken own PX 100000");
    write(&mut primary.client(), ["SET theirs v PX 700", "SET taken theirs PX 700", "WAIT 1 0"]);
    primary.freeze();
    let own = "SET plain v PX 800; SET source v PX 800; RENAME source renamed; SET lasting v PX 800; \
        PERSIST lasting; HSETEX fields PX 800 FIELDS 1 f v; SELECT 1; SET swapped v PX 800; SWAPDB 1 2; \
        SELECT 0";
    write(&mut client, own.split(';'));
    client.wait_for_info("expired_keys", "3");
    client.wait_for_info("expired_subkeys", "1");
    assert_eq!(client.call("DBSIZE").int(), 3);
}
