//! The directives of a stock redis.conf that shape the process, on the running server.

use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shardkeep_testkit::{Value, wait_until};

use super::*;
use crate::support::shut_down;

fn assert_answers_ping(mut stream: impl Read + Write) {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
}

/// Ends a daemon that a failing test leaves behind, for as long as its pid file says that it runs.
struct Daemon(PathBuf);

impl Daemon {
    fn pid(&self) -> Option<i32> {
        fs::read_to_string(&self.0).ok()?.trim().parse().ok()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(pid) = self.pid() {
            _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

#[test]
fn a_daemon_detaches_and_keeps_a_pid_file_and_a_log_file() {
    let mut server = Server::stopped(SHARDKEEP);
    let daemon = Daemon(server.dir().join("server.pid"));
    server.spawn_with(&[&["--daemonize", "yes"], OWN_FILES].concat());
    let parent = server.pid();
    assert!(server.wait().success());
    wait_until("it is ready", || log_of(&server).contains("Ready to accept connections"));
    let pid = daemon.pid().unwrap();
    assert_eq!(server.client().info_number("process_id"), pid.into());
    assert_ne!(pid as u32, parent);
    assert_eq!(server.log(), "");

    // As logrotate does.
    fs::remove_file(server.dir().join("server.log")).unwrap();
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    wait_until("the pid file is gone", || daemon.pid().is_none());
    assert_says(&log_of(&server), &["SIGTERM", "DB saved"]);
}

#[test]
fn a_unix_socket_serves_with_its_permissions_and_goes_at_the_end() {
    let mut server = start(SHARDKEEP, &["--unixsocket", "server.sock", "--unixsocketperm", "700"]);
    let path = server.dir().join("server.sock");
    server.restart();
    assert_answers_ping(UnixStream::connect(&path).unwrap());
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    shut_down(&mut server, "SHUTDOWN");
    assert!(!path.exists());
}

#[test]
fn it_listens_on_ipv6_beside_ipv4() {
    let server = start(SHARDKEEP, &["--bind", "127.0.0.1", "::1"]);
    assert_answers_ping(TcpStream::connect((Ipv6Addr::LOCALHOST, server.port())).unwrap());
    assert_eq!(server.client().call("PING"), Value::simple("PONG"));
}

#[test]
fn timeout_closes_an_idle_client_but_not_a_blocked_one() {
    let server = start(SHARDKEEP, &["--timeout", "4"]);
    let mut blocked = server.client();
    blocked.send("BLPOP queue 0");
    let closed = server.client().try_read().unwrap_err();
    assert_ne!(closed.kind(), std::io::ErrorKind::WouldBlock);
    server.client().call("RPUSH queue job");
    assert_eq!(blocked.read().into_items()[1], Value::bulk("job"));
}

#[test]
fn a_renamed_command_has_only_its_new_name_and_its_writes_outlast_the_name() {
    let renames = ["--rename-command", "APPEND", "extend", "--rename-command", "FLUSHALL", ""];
    let mut server = start(SHARDKEEP, &[&["--appendonly", "yes"], &renames[..]].concat());
    let mut client = server.client();
    for refused in ["APPEND k v", "FLUSHALL"] {
        assert_says(&format!("{:?}", client.call(refused)), &["unknown command"]);
    }
    assert_eq!(client.call("EXTEND k v"), Value::Int(1));
    restart(&mut server, &["--appendonly", "yes"]);
    assert_eq!(server.client().call("GET k"), Value::bulk("v"));
}

#[test]
fn config_rewrite_keeps_comments_and_its_settings_outlast_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("redis.conf");
    fs::write(&path, "# Why so long\ntimeout 300\n").unwrap();
    let mut server = start(SHARDKEEP, &[path.to_str().unwrap()]);
    write(&mut server.client(), ["CONFIG SET timeout 600 maxmemory 1gb", "CONFIG REWRITE"]);
    assert!(fs::read_to_string(&path).unwrap().starts_with("# Why so long\ntimeout 600\n"));
    server.restart();
    assert_eq!(server.client().config("maxmemory"), "1073741824");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
