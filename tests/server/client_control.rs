//! CLIENT PAUSE, KILL, UNBLOCK, REPLY and LIST, and RESET.

use std::thread;
use std::time::Duration;

use shardkeep_testkit::{Value, cmd};

use crate::support::Shards;
use crate::support::data::write;
use crate::support::replies::{pushed, spelled};

on_1_and_4_shards!(
    a_write_pause_holds_writes_and_expiry_but_not_reads,
    a_pause_ends_by_itself,
    kill_and_list_select_by_filter,
    unblock_ends_a_wait_as_a_timeout_or_an_error,
    replies_can_be_skipped_or_turned_off,
    reset_returns_a_connection_to_its_first_state,
);

fn a_write_pause_holds_writes_and_expiry_but_not_reads(shards: Shards) {
    let server = shards.start(&[]);
    let [mut operator, mut writer, mut publisher, mut queuer] = [(); 4].map(|()| server.client());
    write(&mut queuer, ["MULTI", "INCR queued"]);
    operator.ok("CLIENT PAUSE 600000 WRITE");
    writer.send_raw(b"GET k\r\nSET k v\r\nGET k\r\n");
    assert!(writer.read().is_null());
    publisher.send("PUBLISH c m");
    queuer.send("EXEC");
    operator.wait_for_info("blocked_clients", "3");
    assert_eq!(operator.call("DBSIZE").int(), 0);
    operator.ok("CLIENT UNPAUSE");
    assert_eq!(pushed(&mut writer), ["OK", "v"]);
    assert_eq!([publisher.read(), queuer.read()].map(spelled), ["0", "1"]);

    // On a busy machine the key may be swept before the pause; then try a longer life.
    let paused_in_time = |ttl_ms: &u64| {
        let set = format!("SET brief v PX {ttl_ms}");
        let replies = operator.pipeline([
            "CLIENT UNPAUSE",
            &set,
            "CLIENT PAUSE 600000 WRITE",
            "EXISTS brief",
        ]);
        replies[3].int() == 1
    };
    let ttl_ms = [100, 1000, 10_000].into_iter().find(paused_in_time).expect("a pause in time");
    thread::sleep(Duration::from_millis(ttl_ms + 250));
    assert_eq!(spelled(operator.transaction(["GET brief", "DBSIZE"])), "nil 3");
    operator.ok("CLIENT UNPAUSE");
    operator.wait_for_info("db0", "keys=2,expires=0,avg_ttl=0");
}

fn a_pause_ends_by_itself(shards: Shards) {
    let server = shards.start(&[]);
    let (mut operator, mut client) = (server.client(), server.client());
    operator.ok("CLIENT PAUSE 50 ALL");
    client.ok("SET k v");
    assert_eq!(operator.call("GET k").text(), "v");
}

fn kill_and_list_select_by_filter(shards: Shards) {
    let server = shards.start(&[]);
    let [mut operator, mut listener, mut waiter, mut plain] = [(); 4].map(|()| server.client());
    let waiter_id = waiter.call("CLIENT ID").int();
    listener.call("SUBSCRIBE c");
    plain.call("PING");
    waiter.send("BLPOP q 0");
    operator.wait_for_info("blocked_clients", "1");
    operator.wait_for_info("connected_clients", "4");
    let listed = operator.call("CLIENT LIST TYPE pubsub").text();
    assert!(listed.lines().count() == 1 && listed.contains(" flags=P db=0 sub=1 "), "{listed}");
    let listed = operator.call(cmd!["CLIENT", "LIST", "ID", waiter_id]).text();
    assert!(listed.contains(" flags=b ") && listed.contains(" cmd=blpop "), "{listed}");

    assert_eq!(operator.call("CLIENT KILL MAXAGE 100000").int(), 0);
    assert_eq!(operator.call("CLIENT KILL TYPE pubsub").int(), 1);
    assert_eq!(operator.call(cmd!["CLIENT", "KILL", "ID", waiter_id]).int(), 1);
    assert_eq!(spelled(operator.transaction(["RPUSH q job", "PUBLISH c m"])), "1 0");
    assert_eq!(operator.call("LLEN q").int(), 1);
    assert_eq!(operator.call("CLIENT KILL USER default SKIPME no").int(), 2);
    for mut client in [operator, listener, waiter, plain] {
        assert!(client.try_call("PING").is_err());
    }
}

fn unblock_ends_a_wait_as_a_timeout_or_an_error(shards: Shards) {
    let server = shards.start(&[]);
    let (mut operator, mut waiter) = (server.client(), server.client());
    let unblock = format!("CLIENT UNBLOCK {}", waiter.call("CLIENT ID").int());
    assert_eq!(operator.call(unblock.clone()).int(), 0);
    for (reason, reply) in [("", "nil"), ("ERROR", "UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        waiter.send("BLPOP a b c 0");
        operator.wait_for_info("blocked_clients", "1");
        assert_eq!(operator.call(format!("{unblock} {reason}")).int(), 1);
        assert_eq!(pushed(&mut waiter), [reply]);
    }
    operator.call("RPUSH a job");
    assert_eq!(operator.call("LLEN a").int(), 1);
}

fn replies_can_be_skipped_or_turned_off(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    let script = "INCR n; CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY OFF; INCR n; NOTHING; INFO; \
        CLIENT REPLY ON; INCR n; CLIENT REPLY SKIP; INFO; ECHO last; ";
    client.send_raw(script.replace("; ", "\r\n").as_bytes());
    assert_eq!(pushed(&mut client), ["1", "3", "OK", "5", "last"]);
}

fn reset_returns_a_connection_to_its_first_state(shards: Shards) {
    let server = shards.start(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    write(
        &mut client,
        [
            "HELLO 3 SETNAME old",
            "SELECT 1",
            "WATCH k",
            "CLIENT TRACKING ON",
            "SUBSCRIBE c",
            "MULTI",
        ],
    );
    assert_eq!(client.call("RESET"), Value::simple("RESET"));
    let line = client.call("CLIENT INFO").text();
    for field in [" name= ", " flags=N db=0 sub=0 ", " multi=-1 watch=0 ", " redir=-1 resp=2 "] {
        assert!(line.contains(field), "{line}");
    }
    other.ok("CONFIG SET requirepass secret");
    client.pipeline(["AUTH secret", "RESET"]);
    assert_eq!(client.call("GET k").error_code(), Some("NOAUTH"));
}
