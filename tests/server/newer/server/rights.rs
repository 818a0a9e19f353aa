//! Valkey's rules for databases, and the rules of servers that have more commands.

use std::fs;

use shardkeep_testkit::{Peer, Server, cmd};

use super::assert_answered_as_by;
use crate::support::replies::spelled;
use crate::support::{SHARDKEEP, Shards};

on_1_and_4_shards!(
    databases_are_guarded_as_by_valkey,
    scripts_transactions_and_waiters_keep_to_their_databases,
);

fn databases_are_guarded_as_by_valkey(shards: Shards) {
    let script = "ACL SETUSER u reset on nopass +@all ~* &* db=2,1,1; ACL SETUSER u db=; \
        ACL SETUSER u db=1,; ACL SETUSER u db=x; ACL SETUSER u db=-1; ACL SETUSER u db=99999999999; \
        ACL DRYRUN u get k; ACL DRYRUN u select 3; ACL DRYRUN u flushall; AUTH u any; GET k; PING; \
        DBSIZE; KEYS *; SCAN 0; RANDOMKEY; FLUSHDB; PUBLISH c m; SPUBLISH c m; EVAL return(1) 0; \
        WATCH k; OBJECT ENCODING k; MOVE k 1; COPY a b DB 1; SELECT 3; SELECT x; SELECT -1; \
        SWAPDB 1 2; SWAPDB 1 3; SWAPDB 0 1; MULTI; SELECT 1; GET k; EXEC; MULTI; SELECT 3; EXEC; \
        SET k v; COPY k l DB 3; COPY k l DB 3 DB 2; COPY k l REPLACE DB 2; COPY db db; MOVE k 3; \
        MOVE k x; FLUSHALL; FLUSHDB; ACL SETUSER u (+get ~a db=3) (+select); SELECT 3; GET a; GET b; \
        SET a v; SELECT 1; ACL SETUSER u clearselectors resetdbs; GET k; ACL SETUSER u alldbs; FLUSHALL";
    let server = shards.start(&[]);
    assert_answered_as_by(Peer::Valkey9, &server, script);
    assert_ne!(server.client().info_number("acl_access_denied_db"), 0);
}

fn scripts_transactions_and_waiters_keep_to_their_databases(shards: Shards) {
    let server = shards.start(&[]);
    let [mut admin, mut client, mut waiter] = [(); 3].map(|()| server.client());
    admin.ok("ACL SETUSER u on nopass +@all ~* db=0,1");
    [&mut client, &mut waiter].into_iter().for_each(|it| it.ok("AUTH u any"));
    let denied = spelled(client.call(cmd!["EVAL", "redis.call('select', 2)", 0]));
    assert!(denied.contains("No permissions to access database"), "{denied}");
    assert!(spelled(admin.call("ACL LOG 1")).contains("reason database context lua object 2"));

    client.pipeline(["MULTI", "SET k 0", "SELECT 1", "SET k 1"]);
    waiter.send("BLPOP queue 0");
    admin.wait_for_info("blocked_clients", "1");
    admin.ok("ACL SETUSER u db=1");
    assert_eq!(waiter.read().error_code(), Some("NOPERM"));
    let replies = client.call("EXEC").into_items();
    assert_eq!(
        Vec::from_iter(replies.iter().map(|it| it.error_code())),
        [Some("NOPERM"), None, None]
    );
    assert!(admin.call("GET k").is_null());

    // Every key may be read, but only in another database.
    admin.ok("ACL SETUSER u resetkeys ~list +select (+@all ~* db=2)");
    let script = "redis.call('select', 1) return redis.call('get', 'k')";
    assert_eq!(client.call("SORT list GET *").error_code(), Some("ERR"));
    client.ok("SELECT 2");
    assert!(spelled(client.call(cmd!["EVAL", script, 0])).contains("ACL failure in script"));
}

#[test]
fn rules_for_databases_are_shown_as_by_valkey() {
    let servers = [Shards(1).start(&[]), Server::start(Peer::Valkey9.path(), &["--save", ""])];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut client = server.client();
        client.ok("ACL SETUSER u db=3,1 (+get resetdbs) (+set)");
        let shown = client.pipeline(["ACL GETUSER u", "ACL LIST"]).into_iter().map(spelled);
        shown.collect::<String>().replace(" sanitize-payload", "")
    });
    assert_eq!(ours, theirs);
}

#[test]
fn users_of_a_server_with_more_commands_load_and_typos_are_named() {
    let rules = "-@all +@search +@json -@topk +ft.search -json.del +vadd +cluster|slot-stats +get";
    let mut server = Server::stopped(SHARDKEEP);
    let path = server.dir().join("users.acl");
    fs::write(&path, format!("user u on nopass ~* {rules}\n")).unwrap();
    Shards(1).restart(&mut server, &["--aclfile", "users.acl"]);
    let mut client = server.client();
    assert!(spelled(client.call("ACL LIST")).ends_with(rules));
    client.ok("ACL DRYRUN u GET k");
    assert!(spelled(client.call("ACL DRYRUN u SET k v")).contains("no permissions"));
    for (rules, named) in [
        ("-flushal", "'-flushal'"),
        ("on allkey", "'allkey'"),
        ("(+get %X~a)", "'%X~a'"),
        ("~* ~more", "'~more'"),
        ("on #hunter2", "'#(redacted)'"),
        ("on >my hunter2", "operation 3 "),
        ("(+get hunter2)", "operation 1 "),
    ] {
        fs::write(&path, format!("user u {rules}\n")).unwrap();
        let error = spelled(client.call("ACL LOAD"));
        assert!(error.contains(named) && !error.contains("hunter2"), "{error}");
    }
}
