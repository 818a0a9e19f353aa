//! `maxmemory-clients`, CLIENT NO-EVICT, and the limits on one client's buffers.

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use super::*;
use crate::support::Shards;

on_1_and_4_shards!(
    a_client_is_closed_for_whatever_it_holds,
    the_largest_clients_of_all_cores_go_first_and_no_more_than_must,
    long_pipelines_are_not_held_against_their_clients,
    a_client_with_no_evict_stays_until_it_turns_that_off,
    the_limits_on_one_command_and_one_reply_are_exact,
);

/// A client that has sent all but the end of a command of about this length.
fn holding(server: &Server, name: &str, bytes: i64) -> Client {
    let mut client = server.client();
    client.ok(cmd!["CLIENT", "SETNAME", name]);
    client.send_raw(
        format!("*2\r\n$4\r\nECHO\r\n${bytes}\r\n{}", "x".repeat(bytes as usize)).as_bytes(),
    );
    client
}

fn names(admin: &mut Client) -> Vec<String> {
    let list = admin.call("CLIENT LIST").text();
    let names = list.split(' ').filter_map(|field| field.strip_prefix("name="));
    let mut names: Vec<_> = names.filter(|name| !name.is_empty()).map(str::to_owned).collect();
    names.sort();
    names
}

fn a_client_is_closed_for_whatever_it_holds(shards: Shards) {
    let server = shards.start(&["--save", "", "--maxmemory", "100mb", "--maxmemory-clients", "1%"]);
    let (mut admin, name) = (server.client(), "n".repeat(1000));
    admin.call(cmd!["SETRANGE", "large", 2 * MB, "x"]).int();
    let many = |command: &str| (0..2000).map(|n| format!("{command} {n:04}{name}")).collect();
    let ways: [Vec<String>; 6] = [
        vec![format!("ECHO {}", "x".repeat(2 * MB as usize))],
        vec!["GET large".into()],
        [vec!["MULTI".into()], many("GET")].concat(),
        many("WATCH"),
        many("PSUBSCRIBE"),
        many("CLIENT TRACKING on BCAST PREFIX"),
    ];
    for (closed, commands) in (1..).zip(ways) {
        let mut client = server.client();
        assert!(commands.into_iter().any(|it| client.try_call(it).is_err()), "way {closed}");
        assert_eq!(admin.info_number("evicted_clients"), closed);
    }
    let mut deaf = server.client();
    deaf.call("SUBSCRIBE news");
    wait_until("it is closed", || admin.call(cmd!["PUBLISH", "news", name.repeat(100)]).int() == 0);
    assert_eq!((admin.info_number("evicted_clients"), admin.call("DBSIZE").int()), (7, 1));
}

fn the_largest_clients_of_all_cores_go_first_and_no_more_than_must(shards: Shards) {
    let server = shards.start(&["--save", "", "--maxmemory-clients", "11mb"]);
    let mut admin = server.client();
    let sizes = [("a", 1), ("b", 4), ("c", 2), ("d", 3)];
    let _held = sizes.map(|(name, mebibytes)| holding(&server, name, mebibytes * MB));
    wait_until("they hold it", || admin.info_number("mem_clients_normal") > 10 * MB);
    assert_eq!(names(&mut admin), ["a", "b", "c", "d"]);

    let _newcomer = holding(&server, "e", 3 * MB / 2);
    wait_until("the largest has gone", || names(&mut admin) == ["a", "c", "d", "e"]);
    admin.ok("CONFIG SET maxmemory-clients 3mb");
    assert_eq!(names(&mut admin), ["a", "e"]);
    assert_eq!(admin.info_number("evicted_clients"), 3);
}

fn long_pipelines_are_not_held_against_their_clients(shards: Shards) {
    let server = shards.start(&["--save", "", "--maxmemory-clients", "500kb"]);
    std::thread::scope(|scope| {
        for mut client in (0..4).map(|_| server.client()) {
            scope.spawn(move || fill(&mut client, "k", 20_000));
        }
    });
    assert_eq!(server.client().info_number("evicted_clients"), 0);
}

fn a_client_with_no_evict_stays_until_it_turns_that_off(shards: Shards) {
    let server = shards.start(&["--save", "", "--maxmemory-clients", "1mb"]);
    let (mut client, value) = (server.client(), noise(3 * MB as usize, 1));
    client.ok("CLIENT NO-EVICT on");
    client.ok(cmd!["SET", "k", value]);
    assert!(client.call("GET k").bytes() == value);
    client.ok("CLIENT NO-EVICT off");
    assert!(client.try_call("GET k").is_err());
}

fn the_limits_on_one_command_and_one_reply_are_exact(shards: Shards) {
    let limits =
        ["--client-query-buffer-limit", "1mb", "--client-output-buffer-limit", "normal 100kb 0 0"];
    let server = shards.start(&[&["--save", ""][..], &limits].concat());
    let mut client = server.client();
    client.ok(cmd!["SET", "k", vec![b'v'; MB as usize - 100]]);
    for len in [MB + 1, MB * 3 / 2] {
        assert!(server.client().try_call(cmd!["SET", "k", vec![b'w'; len as usize]]).is_err());
    }
    assert_eq!(client.call("GETRANGE k 0 0"), Value::bulk("v"));
    assert_eq!(client.call("GETRANGE k 0 100000").bytes().len(), 100_001);
    for last in [103_000, 150_000] {
        assert!(server.client().try_call(cmd!["GETRANGE", "k", 0, last]).is_err());
    }
    let closes = ["query", "output"].map(|it| format!("client_{it}_buffer_limit_disconnections"));
    assert_eq!(closes.map(|name| client.info_number(&name)), [2, 2]);
}
