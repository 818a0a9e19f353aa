//! DEBUG.

use shardkeep_testkit::{Peer, Server, Value, cmd, dataset, wait_until};

use super::{WITH_DEBUG, assert_answered_as_by};
use crate::support::data::write_sample;
use crate::support::replicas::{assert_copy, follow, syncs};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(
    debug_is_answered_as_by_redis,
    populated_keys_survive_a_restart,
    a_reload_takes_the_data_from_the_files,
    an_expired_key_stays_until_it_is_read_while_the_sweep_is_off,
);

fn debug_is_answered_as_by_redis(shards: Shards) {
    let data = "FLUSHALL; DEBUG DIGEST; SET string v; SET number 12 EX 999; RPUSH list a 1 a; \
        SADD set a b 1; SADD numbers 3 1 2; ZADD zset 1.5 a -inf b 1e100 c 3 4; HSET hash a 1 b x; \
        HSET expiring a 1 b 2; HEXPIRE expiring 999 FIELDS 1 a; XADD stream 1-1 a 1 b 2; \
        XADD stream 2-0 c 3; SELECT 3; DEBUG POPULATE 300; SET k:1 own; DEBUG POPULATE 3 k 3; \
        DEBUG POPULATE 1 long 20; MGET key:299 k:0 k:1 long:0; DBSIZE; SELECT 0; DEBUG DIGEST; \
        DEBUG DIGEST-VALUE string number list set numbers zset hash expiring stream nothing; \
        MULTI; DEBUG DIGEST-VALUE string; APPEND string w; DEBUG DIGEST; DEBUG ERROR x; EXEC";
    let bad = "DEBUG OBJECT nothing; DEBUG OBJECT; DEBUG ERROR; DEBUG DIGEST x; DEBUG POPULATE -1; \
        DEBUG POPULATE 1 k x; DEBUG POPULATE 1 a 2 c; DEBUG PROTOCOL x; DEBUG nothing";
    let kinds = "string integer double bignum null array set map attrib verbatim true false";
    let samples: String = kinds.split(' ').map(|it| format!("; DEBUG PROTOCOL {it}")).collect();
    let in_scripts = "DEBUG SET-DISABLE-DENY-SCRIPTS 1; EVAL return(redis.call('debug','digest')) 0; \
        EVAL redis.setresp(3);return(redis.call('debug','protocol','attrib')) 0; \
        EVAL return(redis.call('debug','sleep',0)) 0; \
        DEBUG SET-DISABLE-DENY-SCRIPTS 0; EVAL return(redis.pcall('debug','digest')) 0";
    let server = shards.start(WITH_DEBUG);
    assert_answered_as_by(Peer::Redis86, &server, &format!("{data}; {bad}{samples}; {in_scripts}"));

    let mut client = server.client();
    client.call("HELLO 3");
    assert!(spelled(client.call("DEBUG PROTOCOL push")).starts_with("Some real reply"));
    assert!(matches!(client.read(), Value::Push(_)));
    let object = spelled(client.call("DEBUG OBJECT number"));
    assert!(object.contains(" refcount:1 encoding:int serializedlength:2 lru:"), "{object}");
    assert_eq!(client.call("DEBUG POPULATE 9999999999").error_code(), Some("ERR"));
}

#[test]
fn no_subcommand_runs_unless_it_is_enabled() {
    let script = "DEBUG DIGEST; DEBUG POPULATE 1; MULTI; DEBUG OBJECT k; DEBUG LOG x; EXEC; \
        EVAL return(redis.pcall('debug','populate',1)) 0; DBSIZE";
    let servers = [Shards(1).start(&[]), Server::start(Peer::Redis86.path(), &["--save", ""])];
    let [ours, theirs] = servers.each_ref().map(|it| it.client().pipeline(script.split("; ")));
    assert_eq!(ours, theirs);
}

fn populated_keys_survive_a_restart(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, WITH_DEBUG].concat());
    let replies =
        server.client().pipeline(["DEBUG POPULATE 100", "APPEND key:7 !", "DEBUG DIGEST"]);
    server.restart();
    assert_eq!(server.client().call("DEBUG DIGEST"), replies[2]);
    assert_eq!(spelled(server.client().call("GET key:7")), "value:7!");
}

fn an_expired_key_stays_until_it_is_read_while_the_sweep_is_off(shards: Shards) {
    let mut server = shards.start(&[WITH_AOF, WITH_DEBUG].concat());
    let (mut client, keys) = (server.client(), spread_keys("k"));
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("CONFIG SET maxmemory-samples 6");
    keys.iter().for_each(|key| client.ok(cmd!["SET", key, "v", "PX", 20]));
    client.ok("DEBUG SLEEP 0.15");
    assert!(spelled(client.call(cmd!["DEBUG", "OBJECT", &keys[0]])).starts_with("Value at:"));
    assert_eq!(client.call("DBSIZE").int(), 4);
    assert_eq!(spelled(client.call(cmd!["MGET", &keys[0], &keys[1]])), "nil nil");
    assert!(client.call(cmd!["GET", &keys[2]]).is_null());
    assert_eq!(client.call("DBSIZE").int(), 1);
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the last key is deleted", || client.call("DBSIZE").int() == 0);
    // The log has the deletion, or this would be replayed onto the old value.
    client.call(cmd!["APPEND", &keys[0], "new"]);
    server.restart();
    assert_eq!(spelled(server.client().call(cmd!["GET", &keys[0]])), "new");
}

#[test]
fn rates_are_not_sampled_while_the_housekeeping_is_paused() {
    let server = Shards(1).start(WITH_DEBUG);
    let mut client = server.client();
    client.pipeline(["DEBUG PAUSE-CRON 1", "CONFIG RESETSTAT"]);
    (0..2).for_each(|_| client.ok("DEBUG SLEEP 0.11"));
    assert_eq!(client.info_field("instantaneous_input_kbps"), "0.00");
    client.ok("DEBUG PAUSE-CRON 0");
    wait_until("a rate shows", || client.info_field("instantaneous_input_kbps") != "0.00");
}

fn a_reload_takes_the_data_from_the_files(shards: Shards) {
    let (mut server, replica) =
        (shards.start(&[WITH_DEBUG, WITH_AOF].concat()), Shards(2).start(&[]));
    let mut client = server.client();
    assert_eq!(client.call("DEBUG RELOAD NOSAVE").error_code(), Some("ERR"));
    follow(&replica, &server);
    for reload in ["RELOAD", "LOADAOF"] {
        write_sample(&mut client, reload);
        let expected = dataset(&mut client);
        client.ok(cmd!["DEBUG", reload]);
        dataset(&mut client).assert_same(&expected);
    }
    assert_copy(&replica, &server);
    assert_eq!(syncs(&server), [1, 0]);

    client.ok("DEBUG RELOAD NOSAVE");
    assert_eq!(client.call("EXISTS RELOAD:empty LOADAOF:empty").int(), 1);
    client.ok("SET later 1");
    wait_until("the replica syncs again", || syncs(&server) == [2, 0]);
    assert_copy(&replica, &server);
    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}
