//! Clients of the port that are wrong, slow or many.

use std::fs;
use std::io::{Read, Write};

use shardkeep_testkit::{Server, Value};

use super::{Port, response, start};
use crate::support::data::noise;
use crate::support::{SHARDKEEP, Shards};

#[test]
fn a_wrong_request_gets_its_status() {
    let (_server, port) = start(Shards(1), &[]);
    let long_header = format!("GET /livez HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(100_000));
    let many_headers = format!("GET /livez HTTP/1.1\r\n{}\r\n", "X: x\r\n".repeat(200));
    for (request, status) in [
        (&b"GET /livez?verbose HTTP/1.1\r\n\r\n"[..], 200),
        (b"GET / HTTP/1.1\r\n\r\n", 404),
        (b"POST /metrics HTTP/1.1\r\nContent-Length: 999999999999\r\n\r\nbody", 405),
        (b"*1\r\n$4\r\nPING\r\n", 400),
        (&noise(50_000, 1), 400),
        (long_header.as_bytes(), 431),
        (many_headers.as_bytes(), 431),
    ] {
        assert_eq!(port.send(request).0, status, "{}", request[..14].escape_ascii());
    }
    assert_eq!(port.send(b"HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
}

#[test]
fn a_request_may_come_in_pieces_between_others() {
    let (_server, port) = start(Shards(1), &[]);
    let mut slow = port.connect().unwrap();
    for piece in ["GE", "T /livez HT", "TP/1.1\r\n\r", "\n"] {
        assert_eq!(port.get("/livez").0, 200);
        slow.write_all(piece.as_bytes()).unwrap();
    }
    assert_eq!(response(slow).0, 200);
}

#[test]
fn clients_that_stall_keep_nobody_out_and_are_not_all_kept() {
    let (server, port) = start(Shards(1), &[]);
    let count = |what| fs::read_dir(format!("/proc/{}/{what}", server.pid())).unwrap().count();
    let (files, threads) = (count("fd"), count("task"));
    let stalls = ["", "GET /metr", "GET /metrics HTTP/1.1\r\n\r\n"].iter().cycle().take(120);
    let mut stalled: Vec<_> = stalls
        .map(|sent| {
            let mut stream = port.connect().unwrap();
            stream.write_all(sent.as_bytes()).unwrap();
            stream
        })
        .collect();
    assert_eq!(port.scrape()["ready"], 1.0);
    assert!(count("fd") <= files + 20 && count("task") <= threads);
    assert_eq!(stalled[0].read(&mut [0]).unwrap(), 0);
    assert_eq!(server.client().call("PING"), Value::simple("PONG"));
}

#[test]
fn a_port_that_is_taken_stops_the_start() {
    let (_first, Port(taken)) = start(Shards(1), &[]);
    let args = ["--metrics-port", &taken.port().to_string()];
    let output = Shards(1).fail_to_start(&mut Server::stopped(SHARDKEEP), &args).output;
    assert!(output.contains("metrics-port: cannot listen on"), "{output}");
}
