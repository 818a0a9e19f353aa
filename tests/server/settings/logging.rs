//! Where the server's messages go, their form, and what they leave out.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use shardkeep_testkit::{Peer, Server, cmd, wait_until};

use super::SHARDS;
use crate::support::replicas::{follow, point};
use crate::support::{SHARDKEEP, Shards, dump_path};

/// What `program` sends to syslog for a script's warning. It runs with a `/dev` of its own.
fn syslog_message(program: &Path, args: &[&str]) -> (String, u32) {
    let dir = tempfile::tempdir().unwrap();
    let (path, wrapper) = (dir.path().join("log"), dir.path().join("run"));
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let script = format!(
        "#!/bin/sh\nexec unshare --map-root-user --mount sh -c \
         'mount -t tmpfs none /dev && ln -s {} /dev/log && exec \"$0\" \"$@\"' {} \"$@\"\n",
        path.display(),
        program.display()
    );
    fs::write(&wrapper, script).unwrap();
    fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755)).unwrap();
    // The socket's queue is short, so it is read from the start.
    let reader = std::thread::spawn(move || {
        let mut buffer = [0; 4096];
        let mut messages = std::iter::repeat_with(|| {
            let len = socket.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..len]).into_owned()
        });
        messages.find(|message| message.contains("100%s")).unwrap()
    });
    let server = Server::start(wrapper, &[&["--syslog-enabled", "yes"], args].concat());
    server.client().call(cmd!["EVAL", "redis.log(redis.LOG_WARNING, '100%s')", 0]);
    assert!(server.log().contains("100%s"));
    (reader.join().unwrap(), server.pid())
}

#[test]
fn syslog_gets_each_message_as_from_redis() {
    let named = ["--syslog-ident", "cache", "--syslog-facility", "local3"];
    for (program, args, priority, ident) in [
        (Peer::Redis7.path(), named.to_vec(), "<156>", "cache"),
        (SHARDKEEP.into(), [&named[..], &["--shards", "4"]].concat(), "<156>", "cache"),
        (SHARDKEEP.into(), vec!["--shards", "2"], "<132>", "redis"),
    ] {
        let (message, pid) = syslog_message(&program, &args);
        assert!(message.starts_with(priority), "{message}");
        assert!(message.trim_end().ends_with(&format!(" {ident}[{pid}]: 100%s")), "{message}");
    }
}

#[test]
fn the_formats_are_those_of_valkey() {
    let servers = [SHARDS.start(&[]), Server::start(Peer::Valkey9.path(), &[])];
    let absent = Server::stopped(SHARDKEEP);
    let mut marks = ('a'..='z').map(|letter| format!("mark-{letter}"));
    for is_replica in [false, true] {
        if is_replica {
            servers.iter().for_each(|server| point(server, &absent));
        }
        for format in ["legacy", "logfmt", "json"] {
            for time in ["legacy", "iso8601", "milliseconds"] {
                let mark = marks.next().unwrap();
                let [ours, valkeys] = servers.each_ref().map(|server| {
                    let mut client = server.client();
                    client.ok(cmd![
                        "CONFIG",
                        "SET",
                        "log-format",
                        format,
                        "log-timestamp-format",
                        time
                    ]);
                    let script = "redis.log(redis.LOG_WARNING, ARGV[1])";
                    client.call(cmd!["EVAL", script, 0, format!("{mark} says \"hello\"")]);
                    let log = server.log();
                    let line = log.lines().find(|line| line.contains(&mark)).unwrap();
                    let line =
                        line.replacen(&server.pid().to_string(), "PID", 1).replace("<lua> ", "");
                    line.replace(|it: char| it.is_ascii_digit(), "0")
                });
                assert_eq!(ours, valkeys);
            }
        }
    }
}

#[test]
fn keys_are_kept_out_of_the_log_on_request() {
    for hides in ["no", "yes"] {
        let (args, is_shown) = (["--hide-user-data-from-log", hides], hides == "no");
        let mut server = Server::stopped(SHARDKEEP);
        let record = b"\0\x07private\x01v";
        let dump = [&b"REDIS0009"[..], record, record, b"\xff", &[0; 8]].concat();
        fs::write(dump_path(&server), dump).unwrap();
        let output = SHARDS.fail_to_start(&mut server, &args).output;
        assert!(output.contains("dump.rdb"), "{output}");
        assert_eq!(output.contains("private"), is_shown, "{output}");

        let writable = [&args[..], &["--replica-read-only", "no"]].concat();
        let (primary, replica) = (Shards(2).start(&[]), SHARDS.start(&writable));
        primary.client().ok("XGROUP CREATE private group 0 MKSTREAM");
        follow(&replica, &primary);
        replica.client().call("XGROUP DESTROY private group");
        primary.client().call("XGROUP CREATECONSUMER private group consumer");
        wait_until("the failure is logged", || replica.log().contains("XGROUP: NOGROUP"));
        assert_eq!(replica.log().contains("private"), is_shown);

        let server = SHARDS.start(&[&args[..], &["--busy-reply-threshold", "10"]].concat());
        let mut runner = server.client();
        runner.send(cmd!["EVAL", "local key = 'private' while true do end", 0]);
        wait_until("the script is logged", || server.log().contains("A script has run"));
        assert_eq!(server.log().contains("private"), is_shown);
    }
}
