//! The protocol, and the commands that are about a connection or the server.

use shardkeep_testkit::{Client, Peer, Server, Value, cmd, wait_until};

use crate::support::Shards;
use crate::support::data::noise;

on_1_and_4_shards!(
    inline_and_split_requests_are_understood,
    a_protocol_error_is_answered_after_earlier_requests_and_ends_the_connection,
    hello_switches_between_resp2_and_resp3,
    a_password_is_required_before_anything_else,
    connection_commands_are_answered_as_redis_answers_them,
    each_connection_has_its_own_database,
    quit_is_answered_and_nothing_after_it_runs,
    clients_can_be_named_listed_and_killed,
    command_describes_commands_as_redis_does,
    info_counts_keys_and_clients,
    large_values_and_long_pipelines_arrive_intact,
);

#[track_caller]
fn assert_closed(client: &mut Client) {
    use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
    let outcome = client.try_read().map_err(|error| error.kind());
    assert!(matches!(outcome, Err(UnexpectedEof | ConnectionReset)), "{outcome:?}");
}

fn field(map: &Value, name: &str) -> Value {
    let mut pairs = map.clone().into_pairs().into_iter();
    pairs.find(|(key, _)| key.text() == name).unwrap_or_else(|| panic!("no {name} in {map:?}")).1
}

fn inline_and_split_requests_are_understood(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.send_raw(b"PING\r\n\r\nset 'a key' \"two\\nlines\"\n");
    assert_eq!([client.read(), client.read()], [Value::simple("PONG"), Value::ok()]);
    let mut other = server.client();
    for byte in cmd!["GET", "a key"].encode() {
        client.send_raw(&[byte]);
        // The round trip gives the server time to read each byte by itself.
        other.call("PING");
    }
    assert_eq!(client.read(), Value::bulk("two\nlines"));
}

fn a_protocol_error_is_answered_after_earlier_requests_and_ends_the_connection(shards: Shards) {
    let server = shards.start(&[]);
    for (n, bad) in ["*x\r\n", "*1\r\n:1\r\n", "*1\r\n$-5\r\n", "GET \"open\r\n"].iter().enumerate()
    {
        let mut client = server.client();
        client.send_raw(format!("INCR n\r\n{bad}INCR n\r\n").as_bytes());
        assert_eq!(client.read(), Value::Int(n as i64 + 1));
        let reply = client.read();
        assert!(matches!(&reply, Value::Error(text) if text.starts_with("ERR Protocol error")));
        assert_closed(&mut client);
    }
}

fn hello_switches_between_resp2_and_resp3(shards: Shards) {
    let server = shards.start(&[]);
    let replies = server.client().pipeline(["GET k", "HELLO 3", "GET k", "HELLO 2", "GET k"]);
    let [before, resp3, during, resp2, after] = replies.try_into().unwrap();
    assert_eq!([before, during, after], [Value::NullBulk, Value::Null, Value::NullBulk]);
    assert!(matches!((&resp3, &resp2), (Value::Map(_), Value::Array(_))));
    assert_eq!([field(&resp3, "proto"), field(&resp2, "proto")], [Value::Int(3), Value::Int(2)]);
    assert_eq!(field(&resp3, "mode"), Value::bulk("standalone"));
    assert_eq!(field(&resp3, "role"), Value::bulk("master"));
}

fn a_password_is_required_before_anything_else(shards: Shards) {
    let server = shards.start(&["--requirepass", "secret"]);
    let mut stranger = Client::connect(server.port()).unwrap();
    for (command, code) in [
        ("SET k v", "NOAUTH"),
        ("HELLO 3", "NOAUTH"),
        ("AUTH guess", "WRONGPASS"),
        ("AUTH someone secret", "WRONGPASS"),
        ("HELLO 3 AUTH default guess", "WRONGPASS"),
        ("CONFIG GET requirepass", "NOAUTH"),
    ] {
        assert_eq!(stranger.call(command).error_code(), Some(code), "{command}");
    }
    for login in ["AUTH secret", "AUTH default secret", "HELLO 3 AUTH default secret"] {
        let replies = Client::connect(server.port()).unwrap().pipeline([login, "EXISTS k"]);
        assert_eq!(replies[1], Value::Int(0), "{login}");
    }
    server.client().ok("CONFIG SET requirepass changed");
    assert_eq!(stranger.call("AUTH secret").error_code(), Some("WRONGPASS"));
    stranger.ok("AUTH changed");
}

fn connection_commands_are_answered_as_redis_answers_them(shards: Shards) {
    let servers = [shards.start(&[]), Server::start(Peer::Redis8.path(), &[])];
    let [mut ours, mut redis] = servers.each_ref().map(Server::client);
    for command in [
        "PING",
        "pInG hello",
        "PING a b",
        "ECHO hello",
        "ECHO",
        "NOSUCH a b",
        "SELECT 15",
        "SELECT 16",
        "SELECT x",
        "AUTH needless",
        "HELLO 4",
        "HELLO 3 NOSUCH",
        "CLIENT GETNAME",
        "CLIENT SETNAME me",
        "CLIENT GETNAME",
        "CLIENT SETINFO LIB-NAME tests",
        "CLIENT NOSUCH",
        "CONFIG GET no-such-directive",
        "COMMAND GETKEYS MSET a 1 b 2",
        "RESET",
        "CLIENT GETNAME",
    ] {
        assert_eq!(ours.call(command), redis.call(command), "{command}");
    }
}

fn each_connection_has_its_own_database(shards: Shards) {
    let server = shards.start(&[]);
    let (mut one, mut other) = (server.client(), server.client());
    one.pipeline(["SET k zero", "SELECT 1", "SET k one"]);
    assert_eq!([one.call("GET k"), other.call("GET k")], ["one", "zero"].map(Value::bulk));
}

fn quit_is_answered_and_nothing_after_it_runs(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.send_raw(b"SET k before\r\nQUIT\r\nSET k after\r\n");
    assert_eq!([client.read(), client.read()], [Value::ok(), Value::ok()]);
    assert_closed(&mut client);
    assert_eq!(server.client().call("GET k"), Value::bulk("before"));
}

fn clients_can_be_named_listed_and_killed(shards: Shards) {
    let server = shards.start(&[]);
    let mut admin = server.client();
    let mut clients: Vec<_> = (0..5).map(|_| server.client()).collect();
    for (n, client) in clients.iter_mut().enumerate() {
        client.ok(format!("CLIENT SETNAME worker-{n}"));
    }
    let list = admin.call("CLIENT LIST").text();
    for (n, client) in clients.iter_mut().enumerate() {
        let id = client.call("CLIENT ID").int();
        let line = list.lines().find(|line| line.starts_with(&format!("id={id} ")));
        assert!(line.is_some_and(|line| line.contains(&format!(" name=worker-{n} "))), "{list}");
        assert_eq!(admin.call(cmd!["CLIENT", "KILL", "ID", id]), Value::Int(1));
        assert_closed(client);
    }
}

fn command_describes_commands_as_redis_does(shards: Shards) {
    let servers = [shards.start(&[]), Server::start(Peer::Redis8.path(), &[])];
    let [mut ours, mut redis] = servers.each_ref().map(Server::client);
    let all = ours.call("COMMAND").into_items();
    assert_eq!(ours.call("COMMAND COUNT").int(), all.len() as i64);
    for name in ["get", "set", "mset", "del", "rename", "sinterstore", "ping"] {
        // The name, the arity, and the first key, last key and step that clients route by.
        let [found, expected] = [&mut ours, &mut redis].map(|client| {
            let info = client.call(cmd!["COMMAND", "INFO", name]).into_items().remove(0);
            let info = info.into_items();
            [0, 1, 3, 4, 5].map(|at| info[at].clone())
        });
        assert_eq!(found, expected);
    }
}

fn info_counts_keys_and_clients(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.pipeline(["MSET a 1 b 2 c 3", "EXPIRE a 1000", "SELECT 2", "SET d 4"]);
    let keyspace = client.info("keyspace");
    assert_eq!(keyspace.len(), 2, "{keyspace:?}");
    assert!(keyspace["db0"].starts_with("keys=3,expires=1,"), "{keyspace:?}");
    assert!(keyspace["db2"].starts_with("keys=1,expires=0,"), "{keyspace:?}");
    assert_eq!(client.info_number("tcp_port"), i64::from(server.port()));
    assert_eq!(client.info_number("process_id"), i64::from(server.pid()));

    let others: Vec<_> = (0..7).map(|_| server.client()).collect();
    client.wait_for_info("connected_clients", "8");
    drop(others);
    wait_until("closed connections are forgotten", || client.info_number("connected_clients") == 1);
}

fn large_values_and_long_pipelines_arrive_intact(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    let large = noise(5 << 20, 3);
    client.ok(cmd!["SET", "large", large]);
    assert!(client.pipeline(["GET large"; 4]).iter().all(|reply| reply.bytes() == large));
    let counts = client.pipeline((0..20_000).map(|n| cmd!["INCR", format!("n:{}", n % 10)]));
    assert!(counts.iter().map(Value::int).eq((0..20_000).map(|n| n / 10 + 1)));
}

#[test]
fn the_replies_to_a_pipelined_transaction_come_together() {
    let server = Shards(4).start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    std::io::Write::write_all(&mut socket, b"MULTI\r\nINCR a\r\nINCR b\r\nEXEC\r\n").unwrap();
    let mut replies = [0; 99];
    let len = std::io::Read::read(&mut socket, &mut replies).unwrap();
    assert_eq!(&replies[..len], b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n:1\r\n:1\r\n");
}
