//! A switch by hand: pause the primary, promote its replica, and demote it. No write gets lost.

use std::io;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use crate::support::load::while_busy;
use crate::support::replicas::{assert_copy, follow};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    held_writes_are_refused_after_a_demotion_that_comes_with_the_unpause,
    a_pause_is_answered_when_the_offset_has_every_write,
    writes_that_a_failover_held_are_refused_after_an_abort_and_a_demotion,
);

/// Has a write of each kind wait, on several cores.
fn held_writers(server: &Server) -> Vec<Client> {
    let writes = ["SET a 1", "MSET a 1 b 2", "BLPOP list 0", "EVAL redis.call('INCR','n') 0"];
    let mut writers = Vec::new();
    for write in writes.repeat(2) {
        let mut writer = server.client();
        writer.send(write);
        writers.push(writer);
    }
    server.client().wait_for_info("blocked_clients", "8");
    writers
}

#[track_caller]
fn assert_refused(writers: Vec<Client>, case: &str) {
    for mut writer in writers {
        let reply = spelled(writer.read());
        assert!(reply.contains("READONLY"), "{case}: {reply}");
    }
}

/// In one write, as a pipeline must be to count as one.
fn send_all(client: &mut Client, script: &str, primary: &Server) {
    let script = script.replace("DEMOTE", &format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    client.send_raw(format!("{script}; ").replace("; ", "\r\n").as_bytes());
}

fn held_writes_are_refused_after_a_demotion_that_comes_with_the_unpause(shards: Shards) {
    let (old, new) = (shards.start(WITH_AOF), Shards(2).start(&[]));
    for script in [
        "MULTI; CLIENT UNPAUSE; DEMOTE; EXEC",
        "MULTI; CLIENT UNPAUSE; INFO; DBSIZE; CONFIG SET timeout 0; DEMOTE; EXEC",
        "CLIENT UNPAUSE; DEMOTE",
        "CLIENT UNPAUSE; GET a; INFO; DEMOTE; PING",
        "MULTI; CLIENT UNPAUSE; EXEC; DEMOTE",
        "DEMOTE; CLIENT UNPAUSE",
    ] {
        let mut operator = old.client();
        operator.ok("REPLICAOF NO ONE");
        operator.ok("CLIENT PAUSE 600000 WRITE");
        let writers = held_writers(&old);
        send_all(&mut operator, script, &new);
        for _ in script.split("; ") {
            assert_eq!(operator.read().error_code(), None, "{script}");
        }
        assert_refused(writers, script);
    }
}

fn writes_that_a_failover_held_are_refused_after_an_abort_and_a_demotion(shards: Shards) {
    let (old, mut lagging, new) = (shards.start(&[]), Shards(1).start(&[]), Shards(1).start(&[]));
    follow(&lagging, &old);
    lagging.freeze();
    let mut operator = old.client();
    operator.ok("SET early 1");
    operator.ok("FAILOVER");
    let writers = held_writers(&old);
    send_all(&mut operator, "FAILOVER ABORT; DEMOTE", &new);
    assert_eq!([operator.read(), operator.read()], [Value::ok(), Value::ok()]);
    assert_refused(writers, "abort");
}

fn a_pause_is_answered_when_the_offset_has_every_write(shards: Shards) {
    let flags = ["--appendfsync", "always", "--repl-ping-replica-period", "3600"];
    let (mut old, new) = (shards.start(&[WITH_AOF, &flags].concat()), Shards(2).start(&[]));
    follow(&new, &old);
    let count = |client: &mut Client, _, _| match client.try_call("INCR n")? {
        Value::Int(_) => Ok(()),
        _ => Err(io::ErrorKind::PermissionDenied.into()),
    };
    let rounds = while_busy(&mut old, 8, count, |old, progress| {
        let (mut operator, mut offset) = (old.client(), 0);
        for _ in 0..20 {
            operator.ok("CLIENT UNPAUSE");
            progress.wait_for(1);
            let replies = operator.pipeline(["CLIENT PAUSE 600000 WRITE", "ROLE"]);
            offset = replies[1].clone().into_items()[1].int();
            operator.wait_for_info("blocked_clients", "8");
            assert_eq!(operator.info_number("master_repl_offset"), offset);
        }
        let mut replica = new.client();
        wait_until("it has caught up", || replica.info_number("slave_repl_offset") >= offset);
        replica.ok("REPLICAOF NO ONE");
        let demote = cmd!["REPLICAOF", "127.0.0.1", new.port()];
        assert_eq!(spelled(operator.transaction([cmd!["CLIENT", "UNPAUSE"], demote])), "OK OK");
    });
    assert_eq!(new.client().call("GET n").int(), rounds.iter().sum::<u64>() as i64);
    assert_copy(&old, &new);
}
