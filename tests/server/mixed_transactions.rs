//! Transactions with commands that the server runs itself, such as CONFIG SET and ACL SETUSER.

use std::fs;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::stat::Mode;
use shardkeep_testkit::{Client, Server, Value, wait_until};

use crate::support::Shards;
use crate::support::data::write;
use crate::support::load::while_busy;
use crate::support::replies::spelled;

on_1_and_4_shards!(
    no_client_sees_the_middle_of_one,
    many_at_once_take_turns_and_shut_nobody_out,
    one_that_a_pause_holds_does_not_hold_up_the_unpause,
    one_whose_client_goes_is_still_finished,
    a_step_that_hangs_leaves_the_operator_a_way_in,
    a_pipeline_that_stops_halfway_holds_up_nobody,
);

fn expect(reply: Value, expected: &str) -> io::Result<()> {
    assert_eq!(spelled(reply), expected);
    Ok(())
}

fn no_client_sees_the_middle_of_one(shards: Shards) {
    let mut server = shards.start(&[]);
    server.client().ok("SET k v");
    let look = |client: &mut Client, number, _| match number % 3 {
        0 => expect(client.try_call("CONFIG GET timeout")?, "timeout 0"),
        1 => expect(client.try_call("GET k")?, "v"),
        _ => expect(client.try_call("SET other v")?, "OK"),
    };
    while_busy(&mut server, 6, look, |server, progress| {
        let mut operator = server.client();
        for _ in 0..50 {
            progress.wait_for(1);
            let reply = operator.transaction([
                "CONFIG SET timeout 1000 min-replicas-to-write 1",
                "ACL SETUSER default -get",
                "CLIENT LIST ID 999999",
                "ACL SETUSER default +@all",
                "CONFIG SET timeout 0 min-replicas-to-write 0",
            ]);
            assert_eq!(spelled(reply), "OK OK  OK OK");
        }
    });
}

fn many_at_once_take_turns_and_shut_nobody_out(shards: Shards) {
    let mut server = shards.start(&[]);
    let round = |client: &mut Client, number, round: u64| {
        if number == 0 {
            return expect(client.try_call("INCR plain")?, &round.to_string());
        }
        // The setting and the key always agree, unless another transaction comes between.
        let steps = format!(
            "MULTI; SET mark {number} GET; CONFIG GET maxclients; CONFIG SET maxclients 10{number}; EXEC"
        );
        let reply = spelled(client.try_pipeline(steps.split("; "))?.remove(4));
        let mark = reply.split(' ').next().unwrap();
        assert_eq!(reply, format!("{mark} maxclients 10{mark} OK"));
        Ok(())
    };
    write(&mut server.client(), ["SET mark 0", "CONFIG SET maxclients 100"]);
    while_busy(&mut server, 6, round, |_, progress| progress.wait_for(50));
}

fn one_that_a_pause_holds_does_not_hold_up_the_unpause(shards: Shards) {
    let server = shards.start(&[]);
    let (mut operator, mut client) = (server.client(), server.client());
    write(&mut client, ["MULTI", "INCR n", "CONFIG SET timeout 0"]);
    assert_eq!(spelled(operator.transaction(["INCR n", "CLIENT PAUSE 600000 WRITE"])), "1 OK");
    client.send("EXEC");
    operator.wait_for_info("blocked_clients", "1");
    operator.ok("CLIENT UNPAUSE");
    assert_eq!(spelled(client.read()), "2 OK");
}

/// A server on which ACL LOAD waits until the returned pipe is written to.
fn start_with_slow_acl_file(shards: Shards, patience_ms: &str) -> (Server, PathBuf) {
    let mut server = Server::stopped(crate::support::SHARDKEEP);
    let path = server.dir().join("users.acl");
    fs::write(&path, "").unwrap();
    let flags = ["--aclfile", path.to_str().unwrap(), "--busy-reply-threshold", patience_ms];
    shards.restart(&mut server, &flags);
    fs::remove_file(&path).unwrap();
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    (server, path)
}

const SLOW: &[u8] = b"MULTI\r\nINCR n\r\nACL LOAD\r\nCONFIG SET timeout 77\r\nEXEC\r\n";

fn one_whose_client_goes_is_still_finished(shards: Shards) {
    let (server, path) = start_with_slow_acl_file(shards, "600000");
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
    socket.write_all(SLOW).unwrap();
    // This returns when ACL LOAD has opened the other end.
    let pipe = fs::File::create(path).unwrap();
    // It has unread replies, so the connection is reset.
    socket.peek(&mut [0]).unwrap();
    drop(socket);
    let mut other = server.client();
    other.send("CONFIG GET timeout");
    other.set_timeout(Duration::from_millis(200));
    assert!(other.try_read().is_err(), "it ran in the middle of the transaction");
    drop(pipe);
    other.set_timeout(Duration::from_secs(60));
    assert_eq!(spelled(other.read()), "timeout 77");
    other.wait_for_info("connected_clients", "1");
}

fn a_step_that_hangs_leaves_the_operator_a_way_in(shards: Shards) {
    let (server, path) = start_with_slow_acl_file(shards, "50");
    let [mut client, mut operator, mut writer] = [(); 3].map(|()| server.client());
    client.send_raw(SLOW);
    let pipe = fs::File::create(path).unwrap();
    writer.send("INCR n");
    assert_eq!(operator.call("PING"), Value::simple("PONG"));
    assert!(operator.call("CLIENT LIST").text().contains("cmd=exec"));
    operator.ok("CONFIG SET timeout 5000");
    drop(pipe);
    assert_eq!(writer.read().int(), 2);
    assert_eq!(operator.config("timeout"), "77");
}

fn a_pipeline_that_stops_halfway_holds_up_nobody(shards: Shards) {
    let server = shards.start(&[]);
    let mut other = server.client();
    for rest in ["SET a", "BLPOP list 0\r\nPING\r\n", "WAIT 1 0\r\nPING\r\n", "QUIT\r\nPING\r\n"] {
        let mut client = server.client();
        client.send_raw(format!("CLIENT UNPAUSE\r\n{rest}").as_bytes());
        assert_eq!(client.read(), Value::ok());
        other.ok("SET b 1");
    }
    let mut client = server.client();
    client.send_raw(b"CLIENT UNPAUSE\r\nCLIENT PAUSE 600000 WRITE\r\nSET a 1\r\nPING\r\n");
    assert_eq!([client.read(), client.read()], [Value::ok(), Value::ok()]);
    other.ok("CLIENT UNPAUSE");
    wait_until("the write has run", || other.call("EXISTS a").int() == 1);
}
