//! What a script sees that stops a server and starts the next.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use shardkeep_process::DirLock;
use shardkeep_testkit::{Authority, Client, Server, Signal, Value, wait_until};
use socket2::{Domain, Socket, Type};

use super::{SHARDS, spare_port};
use crate::support::{SHARDKEEP, WITH_AOF, dump_path, spread_keys, stdout};

const FILES: &[&str] = &["--pidfile", "pid", "--unixsocket", "socket", "--shards", "4"];

/// Without a pause, which would give the server time to get further.
#[track_caller]
fn spin_until<T>(mut found: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        match found() {
            Some(found) => return found,
            None => assert!(began.elapsed() < Duration::from_secs(60), "it never happened"),
        }
    }
}

fn wait_until_gone(path: &Path) {
    spin_until(|| (!path.exists()).then_some(()));
}

#[track_caller]
fn assert_let_go(server: &Server, ports: &[u16]) {
    for port in ports {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], *port)).into()).unwrap();
    }
    for lock in ["dump.rdb", "appendonlydir/appendonly.aof"] {
        assert!(!DirLock::is_held(&server.dir(), lock), "{lock}");
    }
    assert!(!DirLock::is_held(&server.dir().join("backups"), "backups"));
    // Only the thread that exits is left, and the main thread's entry. So nothing writes.
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().count();
    assert!(threads <= 2, "{threads} threads");
}

#[test]
fn a_successor_starts_at_the_first_sign_of_the_end() {
    let ((tls, tls_port), (metrics, metrics_port)) = (spare_port(), spare_port());
    let authority = Authority::new("authority");
    let own = authority.issue("server");
    let more = [
        ["--tls-port", &tls_port],
        ["--tls-cert-file", &own.certificate],
        ["--tls-key-file", &own.key],
        ["--tls-auth-clients", "no"],
        ["--metrics-port", &metrics_port],
        ["--backup-dir", "backups"],
    ];
    let args = [WITH_AOF, FILES, more.as_flattened()].concat();
    for sign in ["pid", "socket", "connection"] {
        let mut server = SHARDS.start(&args);
        let (mut client, dir) = (server.client(), server.dir());
        client.ok("SET key value");
        if sign == "connection" {
            assert!(client.try_call("SHUTDOWN").is_err());
        } else {
            server.signal(Signal::TERM);
            wait_until_gone(&dir.join(sign));
        }
        assert_let_go(&server, &[server.port(), tls.port(), metrics.port()]);

        let (mut next, port) = (Server::stopped(SHARDKEEP), server.port().to_string());
        next.spawn_with(&[&args, &["--port", &port, "--dir", dir.to_str().unwrap()][..]].concat());
        assert!(server.wait().success());
        wait_until("it is ready", || next.log().contains("Ready to accept") || !next.is_running());
        assert_eq!(server.client().call("GET key"), Value::bulk("value"));
        assert_eq!(fs::read_to_string(dir.join("pid")).unwrap(), format!("{}\n", next.pid()));
    }
}

#[test]
fn a_stop_in_the_middle_of_a_script_or_a_load_lets_go_as_early() {
    // Each core that syncs gets a worker from io_uring, which must end too.
    let more = ["--busy-reply-threshold", "10", "--appendfsync", "always"];
    let mut server = SHARDS.start(&[WITH_AOF, FILES, &more].concat());
    let (mut runner, mut admin) = (server.client(), server.client());
    runner.ok("SET key value");
    spread_keys("synced").iter().for_each(|key| runner.ok(format!("SET {key} value")));
    runner.send_raw(b"EVAL \"while true do end\" 0\r\n");
    wait_until("the script is busy", || admin.call("PING").error_code() == Some("BUSY"));
    admin.send("SHUTDOWN NOSAVE");
    wait_until_gone(&server.dir().join("pid"));
    assert_let_go(&server, &[server.port()]);
    assert!(server.wait().success());
    server.restart();
    assert_eq!(server.client().call("GET key"), Value::bulk("value"));

    // Opening a pipe waits for its writer, so this load never ends.
    let mut server = Server::stopped(SHARDKEEP);
    stdout(Command::new("mkfifo").arg(dump_path(&server)));
    server.spawn_with(FILES);
    wait_until("the port is open", || server.try_client().is_ok());
    assert_eq!(server.client().call("DBSIZE").error_code(), Some("LOADING"));
    server.signal(Signal::TERM);
    wait_until_gone(&server.dir().join("pid"));
    assert_let_go(&server, &[server.port()]);
    assert!(server.wait().success());
}

#[test]
fn the_first_command_works_as_soon_as_the_port_is_open() {
    for mode in [WITH_AOF, &["--appendonly", "yes", "--appendfsync", "always"], &[]] {
        let mut server = Server::stopped(SHARDKEEP);
        for count in 1..=3 {
            server.spawn_with(&[mode, &["--shards", "4"]].concat());
            let mut client = spin_until(|| Client::connect(server.port()).ok());
            let replies = client.pipeline(["INFO persistence", "INCR starts", "SAVE"]);
            assert!(replies[0].text().contains("loading:0"), "{mode:?}");
            assert_eq!(replies[1..], [Value::Int(count), Value::ok()], "{mode:?}");
        }
    }
}

#[test]
fn the_log_names_the_addresses_the_directory_and_the_persistence() {
    let (_holder, metrics) = spare_port();
    let mut server = SHARDS.start(&[WITH_AOF, FILES, &["--metrics-port", &metrics]].concat());
    let (port, dir) = (server.port(), server.dir().canonicalize().unwrap().display().to_string());
    for line in [
        format!("Listening on 127.0.0.1:{port}, 127.0.0.1:{metrics} (metrics), {dir}/socket\n"),
        format!("The data is in {dir}. The AOF is on, with appendfsync everysec. "),
        "dump.rdb is saved only on request".to_owned(),
    ] {
        assert!(server.log().contains(&line), "{line}");
    }
    SHARDS.restart(&mut server, &["--save", "60 5"]);
    assert!(server.log().contains("The AOF is off. dump.rdb is saved by the rules 60 5"));
}
