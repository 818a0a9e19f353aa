//! The server's clock follows the machine's when that steps.

use jiff::Timestamp;
use shardkeep_testkit::{Client, Server, Value, cmd, dataset, wait_until};

use crate::support::clock::{server_with_own_clock, set_clock};
use crate::support::data::write;
use crate::support::{Shards, WITH_AOF, rewrite};

fn start() -> Server {
    let mut server = server_with_own_clock();
    Shards(4).restart(&mut server, WITH_AOF);
    server
}

#[track_caller]
fn assert_keeps_time(client: &mut Client) {
    let in_an_hour = Timestamp::now().as_second() + 3600;
    write(client, [cmd!["SET", "lock", 1, "PX", 100], cmd!["SET", "later", 1, "EXAT", in_an_hour]]);
    wait_until("the lock expires", || client.call("EXISTS lock").int() == 0);
    assert!((3000..=3600).contains(&client.call("TTL later").int()));
}

#[test]
fn a_clock_that_was_a_year_ahead_is_left_behind_across_restarts_too() {
    let mut server = start();
    set_clock(&server, "+365d");
    server.client().ok("SET during 1");
    set_clock(&server, "+0");
    assert_keeps_time(&mut server.client());
    server.restart();
    assert_keeps_time(&mut server.client());

    set_clock(&server, "+365d");
    server.client().ok("SET during 2");
    server.kill9();
    set_clock(&server, "+0");
    server.restart();
    assert_keeps_time(&mut server.client());
    assert_eq!(server.client().call("GET during"), Value::bulk("2"));
    assert!(server.log().contains("ahead of this machine's clock"), "{}", server.log());
}

#[test]
fn a_key_that_was_only_hidden_by_a_wrong_clock_is_in_the_new_base() {
    let mut server = start();
    let mut client = server.client();
    // A pause keeps the sweep from deleting it.
    write(&mut client, ["SET key old EX 1000", "CLIENT PAUSE 60000 WRITE"]);
    set_clock(&server, "+365d");
    rewrite(&mut client);
    set_clock(&server, "+0");
    write(&mut client, ["CLIENT UNPAUSE", "APPEND key -new"]);
    assert_eq!(client.call("GET key"), Value::bulk("old-new"));
    let expected = dataset(&mut client);
    server.restart();
    dataset(&mut server.client()).assert_same(&expected);
}

#[test]
fn a_watch_that_an_expiry_has_ended_stays_so_when_the_clock_comes_back() {
    let server = start();
    let (mut watcher, mut other) = (server.client(), server.client());
    write(&mut watcher, ["SET key 1 EX 1000", "WATCH key"]);
    set_clock(&server, "+365d");
    other.wait_for_info("expired_keys", "1");
    set_clock(&server, "+0");
    assert_eq!(watcher.transaction(["SET key 2"]), Value::NullArray);
}
