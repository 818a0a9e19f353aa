//! Clients that break the limits are refused quickly, and cost the others nothing.

use std::io::{Read, Write};
use std::net::TcpStream;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use crate::support::Shards;

on_1_and_4_shards!(
    a_request_past_a_limit_is_refused_by_name,
    a_claimed_length_takes_no_memory,
    a_client_that_does_not_read_takes_bounded_memory_and_holds_up_nobody,
    clients_past_the_buffer_limits_are_closed,
    a_client_that_has_not_logged_in_cannot_pile_up_errors,
    connections_past_maxclients_are_turned_away,
    client_text_cannot_forge_a_line,
    a_pattern_of_many_stars_gets_its_answer,
);

const NO_SAVES: &[&str] = &["--save", ""];

/// All that the server says to `request` before it closes the connection.
fn last_words(server: &Server, request: &[u8]) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    // The server may close the connection before it has read everything.
    _ = socket.write_all(request);
    let mut reply = Vec::new();
    _ = socket.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

fn used_mebibytes(client: &mut Client) -> i64 {
    client.info_number("used_memory") >> 20
}

fn a_request_past_a_limit_is_refused_by_name(shards: Shards) {
    let server = shards.start(&["--save", "", "--proto-max-bulk-len", "1mb"]);
    let refusal = |request: &[u8], cause: &str| {
        assert_eq!(last_words(&server, request), format!("-ERR Protocol error: {cause}\r\n"));
    };
    refusal(b"*1\r\n$1048577\r\n", "invalid bulk length");
    refusal(b"*2147483648\r\n", "invalid multibulk length");
    refusal(&[b'a'; 65_537], "too big inline request");

    server.client().ok("CONFIG SET requirepass secret");
    refusal(b"*11\r\n", "unauthenticated multibulk length");
    refusal(b"*1\r\n$16385\r\n", "unauthenticated bulk length");
}

fn a_claimed_length_takes_no_memory(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut claimants: Vec<_> = (0..8).map(|_| server.client()).collect();
    claimants.iter_mut().for_each(|client| client.send_raw(b"*2147483647\r\n$536870912\r\nx"));
    let mut client = server.client();
    wait_until("the claims have arrived", || {
        client.call("CLIENT LIST").text().matches("qbuf=26 ").count() == 8
    });
    assert!(used_mebibytes(&mut client) < 16);
}

fn a_client_that_does_not_read_takes_bounded_memory_and_holds_up_nobody(shards: Shards) {
    const REQUESTS: usize = 20_000;
    let server = shards.start(NO_SAVES);
    let (mut deaf, mut other) = (server.client(), server.client());
    other.ok(cmd!["SET", "large", "v".repeat(1 << 20)]);
    deaf.send_raw("GET large\r\n".repeat(REQUESTS).as_bytes());
    wait_until("its replies pile up", || {
        other.info_number("client_recent_max_output_buffer") >= 64 << 20
    });
    other.ok("SET still served");
    assert!(other.info_number("used_memory_peak") < 1 << 30, "it asked for 20 GiB");
    (0..200).for_each(|_| assert_eq!(deaf.read().bytes().len(), 1 << 20));
}

fn clients_past_the_buffer_limits_are_closed(shards: Shards) {
    let limits =
        ["--client-query-buffer-limit", "1mb", "--client-output-buffer-limit", "normal 4mb 0 0"];
    let server = shards.start(&[NO_SAVES, &limits].concat());
    let mut client = server.client();
    assert_eq!(
        last_words(&server, format!("*1\r\n$9000000\r\n{}", "x".repeat(2 << 20)).as_bytes()),
        ""
    );
    assert_eq!(client.info_number("client_query_buffer_limit_disconnections"), 1);

    client.ok(cmd!["SET", "large", "v".repeat(500_000)]);
    let mut deaf = server.client();
    deaf.send_raw("GET large\r\n".repeat(100).as_bytes());
    client.wait_for_info("client_output_buffer_limit_disconnections", "1");
}

fn a_client_that_has_not_logged_in_cannot_pile_up_errors(shards: Shards) {
    let server = shards.start(&["--save", "", "--requirepass", "secret"]);
    let mut deaf = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    // The server may close the connection before it has read everything.
    _ = deaf.write_all("a\n".repeat(400_000).as_bytes());
    let mut client = Client::connect(server.port()).unwrap();
    client.ok("AUTH secret");
    client.wait_for_info("client_output_buffer_limit_disconnections", "1");
}

fn connections_past_maxclients_are_turned_away(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut only = server.client();
    only.ok("CONFIG SET maxclients 1");
    assert_eq!(last_words(&server, b""), "-ERR max number of clients reached\r\n");
    assert_eq!(only.info_number("rejected_connections"), 1);
}

fn client_text_cannot_forge_a_line(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut client = server.client();
    let forged = "x\r\n+OK\r\nrole:forged";
    for command in [
        cmd![forged],
        cmd!["CONFIG", "SET", forged, "1"],
        cmd!["CLIENT", forged],
        cmd!["CLIENT", "SETNAME", forged],
    ] {
        assert_eq!(client.call(command).error_code(), Some("ERR"));
        assert_eq!(client.call("PING"), Value::simple("PONG"));
    }
    assert_eq!(client.info_field("role"), "master");
    assert_eq!(last_words(&server, b"POST / HTTP/1.1\r\nSET forged 1\r\n"), "");
    assert_eq!(client.call("DBSIZE").int(), 0);
}

fn a_pattern_of_many_stars_gets_its_answer(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut client = server.client();
    client.ok(cmd!["SET", "a".repeat(5_000), "v"]);
    assert_eq!(client.call(cmd!["KEYS", "a*".repeat(2_000) + "b"]).into_items(), []);
}
