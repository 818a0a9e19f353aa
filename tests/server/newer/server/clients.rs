//! The filters of CLIENT LIST and KILL, the fields of CLIENT INFO, and redirects.

use shardkeep_testkit::{Client, Peer, Server, Value, cmd};

use super::assert_answered_as_by;
use crate::support::Shards;
use crate::support::replicas::follow;
use crate::support::replies::spelled;

on_1_and_4_shards!(
    filters_choose_the_clients_that_they_choose_in_valkey,
    a_client_is_counted_its_bytes_and_commands,
    a_replica_redirects_the_clients_that_ask_for_it,
);

fn field(line: &str, name: &str) -> String {
    let mut fields = line.split_whitespace().filter_map(|field| field.split_once('='));
    fields.find(|(known, _)| *known == name).unwrap().1.to_owned()
}

#[test]
fn bad_filters_are_refused_as_by_valkey() {
    let filters = "ID; TYPE; NOT-TYPE x; MAXAGE x; IDLE 0; IDLE x; NOT-IDLE 1; FLAGS Z; \
        NOT-FLAGS Z; CAPA x; NOT-CAPA x; DB x; DB 16; NOT-DB -1; USER x; NOT-USER x; SKIPME x; \
        NOT-SKIPME yes; x y; NAME a b; ID 99 98 x; TYPE primary";
    let mut script: Vec<_> = filters.split("; ").map(|it| format!("CLIENT LIST {it}")).collect();
    let rest = "KILL ID 0; KILL ID 99 98; KILL NAME x y; KILL TYPE primary; CAPA; CAPA x y; \
        IMPORT-SOURCE on; IMPORT-SOURCE off; IMPORT-SOURCE x";
    script.extend(rest.split("; ").map(|it| format!("CLIENT {it}")));
    assert_answered_as_by(Peer::Valkey9, &Shards(1).start(&[]), &script.join("; "));
}

/// The names of the clients that each filter lists, and of those that a KILL leaves.
fn choices(server: &Server) -> Vec<String> {
    let set_ups = [
        "CLIENT SETNAME a; ACL SETUSER u on nopass +@all; CLIENT SETINFO lib-name x",
        "CLIENT SETNAME b; SELECT 2; CLIENT NO-EVICT on; CLIENT NO-TOUCH on; CLIENT CAPA redirect",
        "CLIENT SETNAME c; AUTH u any; CLIENT SETINFO lib-ver 1; CLIENT NO-TOUCH on",
        "CLIENT SETNAME d; SUBSCRIBE news",
    ];
    let mut clients = set_ups.map(|_| server.client());
    let lines = clients.each_mut().map(|client| client.call("CLIENT INFO").text());
    clients.iter_mut().zip(set_ups).for_each(|(client, it)| _ = client.pipeline(it.split("; ")));
    let ([a, b, c, _], address) =
        (lines.each_ref().map(|it| field(it, "id")), field(&lines[1], "addr"));
    let filters = format!(
        "ID {a} {c} TYPE normal; ID {a} ID {b}; NOT-ID {a} {b}; TYPE pubsub; NOT-TYPE normal; \
         ADDR {address}; NOT-ADDR {address}; LADDR 127.0.0.1:{port}; NOT-LADDR 127.0.0.1:{port}; \
         USER u; NOT-USER u; SKIPME yes; MAXAGE 999; IDLE 999; NAME b; NOT-NAME b; FLAGS T; \
         FLAGS eT; NOT-FLAGS eT; FLAGS N; LIB-NAME x; NOT-LIB-NAME x; LIB-VER 1; NOT-LIB-VER 1; \
         DB 2; NOT-DB 2; DB 2 DB 0; CAPA r; NOT-CAPA r; IP 127.0.0.1; IP 127.0.0; NOT-IP 127.0.0.1",
        port = server.port()
    );
    let list = |client: &mut Client, filter: &str| {
        let text = client.call(format!("CLIENT LIST {filter}")).text();
        text.lines().map(|line| field(line, "name")).collect::<String>()
    };
    let mut choices: Vec<_> = filters.split("; ").map(|it| list(&mut clients[0], it)).collect();
    choices.push(spelled(clients[0].call(format!("CLIENT KILL ID {a} {b} {c} NOT-USER u"))));
    choices.push(list(&mut clients[0], "SKIPME no"));
    choices
}

fn filters_choose_the_clients_that_they_choose_in_valkey(shards: Shards) {
    let ours = choices(&shards.start(&[]));
    assert_eq!(ours, choices(&Server::start(Peer::Valkey9.path(), &["--save", ""])));
    assert_eq!(ours.last().unwrap(), "acd");
}

fn a_client_is_counted_its_bytes_and_commands(shards: Shards) {
    let servers = [shards.start(&[]), Server::start(Peer::Redis86.path(), &["--save", ""])];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut client = Client::connect(server.port()).unwrap();
        client.pipeline(["SET k v", "GET k", "PING", "MULTI", "INCR n", "ECHO x", "EXEC"]);
        client.call("BLPOP nothing 0.001");
        let line = client.call("CLIENT INFO").text();
        let names = line.split(' ').map(|field| field.split('=').next().unwrap().to_owned());
        (
            Vec::from_iter(names),
            ["tot-net-in", "tot-net-out", "tot-cmds"].map(|it| field(&line, it)),
        )
    });
    assert_eq!(ours, theirs);
}

fn a_replica_redirects_the_clients_that_ask_for_it(shards: Shards) {
    let (primary, replica) = (shards.start(&[]), shards.start(&[]));
    let [mut client, mut waiter, mut queuer, mut plain] = [(); 4].map(|()| replica.client());
    [&mut client, &mut waiter, &mut queuer]
        .into_iter()
        .for_each(|it| it.ok("CLIENT CAPA redirect"));
    client.ok("SET k old");
    waiter.send("BLPOP queue 0");
    queuer.pipeline(["MULTI", "GET k"]);
    plain.wait_for_info("blocked_clients", "1");
    primary.client().ok("SET k new");
    follow(&replica, &primary);

    let redirect = Value::Error(format!("REDIRECT 127.0.0.1:{}", primary.port()));
    assert_eq!(waiter.read(), redirect);
    assert_eq!(queuer.call("EXEC"), redirect);
    for command in ["GET k", "SET k v", "DBSIZE", "EVAL_RO return(1) 0"] {
        assert_eq!(client.call(command), redirect, "{command}");
    }
    assert_eq!(client.call(cmd!["EVAL", "#!lua\nreturn 1", 0]), redirect);
    assert_eq!(spelled(client.call("PING")), "PONG");
    client.ok("READONLY");
    assert_eq!(client.pipeline(["GET k", "SET k v"]), [Value::bulk("new"), redirect.clone()]);
    client.ok("READWRITE");
    assert_eq!(client.call("GET k"), redirect);
    assert_eq!(spelled(plain.call("GET k")), "new");
    assert_eq!(plain.call("SET k v").error_code(), Some("READONLY"));
}
