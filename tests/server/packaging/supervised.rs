//! The `supervised` directive. A load and a save that take long are tested in disks/.

use std::fs;
use std::io::ErrorKind;

use shardkeep_testkit::{Signal, Value, wait_until};

use super::launch::{self, NotifySocket};
use crate::support::{dump_path, shut_down};

#[test]
fn systemd_hears_of_readiness_and_of_the_stop() {
    for (mode, is_abstract) in [("systemd", false), ("auto", false), ("systemd", true)] {
        let systemd = NotifySocket::open(is_abstract);
        let mut server = systemd.start(&["--supervised", mode, "--daemonize", "yes"]);
        let heard = systemd.read_until("READY=1\n");
        assert!(heard.ends_with("STATUS=Ready to accept connections\nREADY=1\n"), "{heard}");
        let mut client = server.client();
        client.ok("SET key value");
        assert_eq!(client.info_number("process_id"), i64::from(server.pid()), "it has forked");

        assert!(server.stop(Signal::TERM).success());
        systemd.read_until("STOPPING=1\n");
        assert!(dump_path(&server).exists());
    }
}

#[test]
fn systemd_hears_of_a_stop_that_a_client_asks_for() {
    let systemd = NotifySocket::open(false);
    let mut server = systemd.start(&["--supervised", "systemd"]);
    systemd.read_until("READY=1\n");
    shut_down(&mut server, "SHUTDOWN");
    assert_eq!(systemd.read_until("STOPPING=1\n"), "STOPPING=1\n");
}

#[test]
fn systemd_hears_why_a_stop_or_a_start_fails() {
    let systemd = NotifySocket::open(false);
    let mut server = systemd.start(&["--supervised", "systemd"]);
    systemd.read_until("READY=1\n");
    fs::create_dir(dump_path(&server)).unwrap();
    server.signal(Signal::TERM);
    systemd.read_until("STATUS=Not stopping");
    assert_eq!(server.client().call("DBSIZE"), Value::Int(0));

    server.kill9();
    fs::remove_dir(dump_path(&server)).unwrap();
    fs::write(dump_path(&server), "not a dump at all").unwrap();
    let dir = server.dir().display().to_string();
    let mut second = systemd.start(&["--supervised", "systemd", "--dir", &dir]);
    let heard = systemd.read_until("STATUS=Cannot start");
    assert!(heard.contains("dump.rdb") && !heard.contains("READY"), "{heard}");
    assert_eq!(second.wait().code(), Some(1));
}

#[test]
fn nothing_is_sent_unless_the_directive_asks() {
    let systemd = NotifySocket::open(false);
    let mut server = systemd.start(&[]);
    server.wait_until_loaded();
    assert!(server.stop(Signal::TERM).success());
    systemd.socket.set_nonblocking(true).unwrap();
    assert_eq!(systemd.socket.recv(&mut [0; 64]).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_missing_manager_is_no_reason_not_to_serve() {
    for (prefix, mode, warning) in [
        ("exec", "systemd", "NOTIFY_SOCKET is not set"),
        ("exec", "upstart", "UPSTART_JOB is not set"),
        ("exec env NOTIFY_SOCKET=\"$PWD/absent\"", "auto", "Cannot notify systemd"),
    ] {
        let mut server = launch::through(prefix, &["--shards", "1", "--supervised", mode]);
        server.wait_until_loaded();
        assert!(server.log().contains(warning), "{}", server.log());
    }
}

#[test]
fn under_upstart_the_server_stops_itself_until_it_is_continued() {
    for mode in ["upstart", "auto"] {
        let flags = ["--shards", "1", "--supervised", mode];
        let mut server = launch::through("exec env UPSTART_JOB=shardkeep", &flags);
        let status = format!("/proc/{}/status", server.pid());
        wait_until("it stops", || fs::read_to_string(&status).unwrap().contains("T (stopped)"));
        server.signal(Signal::CONT);
        server.wait_until_loaded();
    }
}
