//! What a change of the users does to the connections that are open.

use shardkeep_testkit::{Client, Value};

use super::{assert_denied, log_entries, log_in};
use crate::support::Shards;
use crate::support::replies::{pushed, spelled};

on_1_and_4_shards!(
    a_change_is_in_force_on_every_core_once_it_is_answered,
    exec_checks_each_command_again,
    a_blocked_client_that_loses_its_key_takes_nothing,
    listeners_that_lose_their_right_are_closed,
    deleting_or_killing_a_user_closes_its_connections,
);

#[track_caller]
fn assert_closed(client: &mut Client) {
    let reply = client.try_call("PING");
    assert!(reply.is_err(), "{reply:?}");
}

fn a_change_is_in_force_on_every_core_once_it_is_answered(shards: Shards) {
    let server = shards.start(&["--user", "u", "on", ">pw", "~*", "&*"]);
    let mut admin = server.client();
    let mut clients = [(); 4].map(|()| log_in(&server, "u"));
    for _ in 0..50 {
        admin.ok("ACL SETUSER u +@all");
        clients.iter_mut().for_each(|client| client.ok("SET k v"));
        admin.ok("ACL SETUSER u -set");
        clients.iter_mut().for_each(|client| assert_denied(client, "SET k v"));
    }
}

fn exec_checks_each_command_again(shards: Shards) {
    let server = shards.start(&["--user", "u", "on", ">pw", "~*", "&*", "+@all"]);
    let (mut admin, mut client) = (server.client(), log_in(&server, "u"));
    client.pipeline(["MULTI", "INCR a", "INCR b", "SELECT 1", "PUBLISH c m", "INCR a", "ECHO e"]);
    admin.ok("ACL SETUSER u resetkeys ~a resetchannels -select");
    let replies: Vec<_> = client.call("EXEC").into_items().into_iter().map(spelled).collect();
    let endings = ["1", "specified keys", "or subcommand", "used as arguments", "2", "e"];
    assert_eq!(replies.len(), endings.len());
    assert!(replies.iter().zip(endings).all(|(reply, end)| reply.ends_with(end)), "{replies:?}");
    assert_eq!(admin.call("EXISTS b"), Value::Int(0));
    assert_eq!(log_entries(&mut admin)[0]["context"], "multi");

    let replies = client.transaction(["ACL SETUSER u -config", "CONFIG GET dir"]).into_items();
    assert_eq!((&replies[0], replies[1].error_code()), (&Value::ok(), Some("NOPERM")));
}

fn a_blocked_client_that_loses_its_key_takes_nothing(shards: Shards) {
    let server = shards.start(&["--user", "u", "on", ">pw", "~*", "+@all"]);
    let mut admin = server.client();
    let [mut loser, mut keeper] = ["lost", "kept"].map(|key| {
        let mut client = log_in(&server, "u");
        client.send(format!("BLPOP {key} 0"));
        client
    });
    admin.wait_for_info("blocked_clients", "2");
    admin.ok("ACL SETUSER u resetkeys ~kept");
    admin.pipeline(["RPUSH lost x", "RPUSH kept y"]);
    assert_eq!(spelled(loser.read()), "NOPERM No permissions to access a key");
    assert_eq!(spelled(keeper.read()), "kept y");
    assert_eq!(admin.call("LLEN lost"), Value::Int(1));
}

fn listeners_that_lose_their_right_are_closed(shards: Shards) {
    let server = shards.start(&["--user", "u", "on", ">pw", "&*", "+@all"]);
    let commands = ["SUBSCRIBE a1", "SUBSCRIBE b", "SSUBSCRIBE b", "PSUBSCRIBE a?", "MONITOR"];
    let [mut keeper, losers @ ..] = commands.map(|command| {
        let mut client = log_in(&server, "u");
        client.call(command);
        client
    });
    let mut admin = server.client();
    admin.ok("ACL SETUSER u resetchannels &a* -monitor");
    assert_eq!(spelled(admin.call("PUBLISH a1 m")), "1");
    assert_eq!(spelled(admin.call("PUBLISH b m")), "0");
    assert_eq!(spelled(keeper.read()), "message a1 m");
    assert!(pushed(&mut keeper).is_empty());
    losers.into_iter().for_each(|mut client| assert_closed(&mut client));
}

fn deleting_or_killing_a_user_closes_its_connections(shards: Shards) {
    let server = shards.start(&["--user", "u", "on", ">pw", "+@all"]);
    let mut admin = server.client();
    let mut clients = [(); 4].map(|()| log_in(&server, "u"));
    assert_eq!(admin.call("CLIENT LIST").text().matches(" user=u ").count(), 4);
    assert_eq!(admin.call("CLIENT KILL USER u"), Value::Int(4));
    clients.iter_mut().for_each(assert_closed);

    let mut clients = [(); 4].map(|()| log_in(&server, "u"));
    admin.ok("ACL SETUSER u off");
    assert_eq!(admin.call("AUTH u pw").error_code(), Some("WRONGPASS"));
    clients[0].send_raw(b"ACL DELUSER u\r\nACL SETUSER u on\r\n");
    assert_eq!(clients[0].read(), Value::Int(1));
    clients.iter_mut().for_each(assert_closed);
    assert_eq!(spelled(admin.call("ACL USERS")), "default");
}

#[test]
fn the_default_user_decides_whether_a_new_connection_needs_auth() {
    let server = Shards(4).start(&[]);
    let mut admin = server.client();
    for (change, is_open) in [
        ("ACL SETUSER default >pw", false),
        ("CONFIG SET requirepass other", false),
        ("ACL SETUSER default nopass", true),
        ("ACL SETUSER default off", false),
        ("ACL SETUSER default on", true),
    ] {
        admin.ok(change);
        let reply = Client::connect(server.port()).unwrap().call("PING");
        assert_eq!(reply.error_code(), (!is_open).then_some("NOAUTH"), "{change}");
    }
    assert_eq!(admin.config("requirepass"), "");
}
