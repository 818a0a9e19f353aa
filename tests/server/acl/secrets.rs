//! Passwords show nowhere.

use shardkeep_testkit::{Peer, Server, cmd, wait_until};

use crate::support::Shards;
use crate::support::replies::spelled;

const SECRET: &str = "hunter2";

/// Sends every command that has a password, alone and in a transaction, by its own name and with
/// `suffix`.
fn assert_nothing_shows(args: &[&str], suffix: &str) {
    let loud =
        ["--loglevel", "debug", "--slowlog-log-slower-than", "0", "--slowlog-max-len", "999"];
    let server = Shards(4).start(&[&loud, args].concat());
    let lines = format!(
        "AUTH hunter2; AUTH u hunter2; AUTH u hunter2 hunter2; HELLO 2 AUTH u hunter2; \
         HELLO 2 SETNAME n AUTH default hunter2; HELLO 2 AUTH u my hunter2; ACL SETUSER v >hunter2; \
         ACL SETUSER w <hunter2; ACL SETUSER w #hunter2; ACL SETUSER w !hunter2; \
         ACL SETUSER w (+get >hunter2); ACL SETUSER w (>hunter2; ACL DRYRUN default AUTH hunter2; \
         CONFIG SET masterauth hunter2 hz 10; CONFIG SET hz 10 tls-key-file-pass hunter2; \
         CONFIG SET primaryauth hunter2 hz x; MIGRATE 127.0.0.1 {port} k 0 9 AUTH hunter2; \
         MIGRATE 127.0.0.1 {port} k 0 9 AUTH2 u hunter2; \
         COMMAND GETKEYS MIGRATE h 1 k 0 9 AUTH hunter2; CONFIG SET requirepass hunter2",
        port = server.port(),
    );
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.ok("MONITOR");
    let mut shown = Vec::new();
    for line in lines.split("; ") {
        for line in [line.to_owned(), line.replacen(' ', &format!("{suffix} "), 1)] {
            shown.push(client.call(line.as_str()));
            shown.extend(client.pipeline(["MULTI", &line, "EXEC"]));
        }
    }
    shown.extend(client.pipeline(["SLOWLOG GET -1", &format!("ACL{suffix} LOG 99"), "ECHO end"]));
    let mut shown: Vec<_> = shown.into_iter().map(spelled).chain([server.log()]).collect();
    let monitored = std::iter::repeat_with(|| spelled(monitor.read()));
    let monitored: Vec<_> = monitored.take_while(|line| !line.ends_with("\"end\"")).collect();
    assert!(monitored.iter().any(|line| line.contains("(redacted)")));
    assert!(shown.iter().any(|text| text.contains("requirepass (redacted)")));
    shown.extend(monitored);
    shown.retain(|text| text.contains(SECRET));
    assert!(shown.is_empty(), "{shown:#?}");
}

#[test]
fn no_reply_log_or_monitor_has_a_password() {
    assert_nothing_shows(&[], "");
}

#[test]
fn nor_when_the_commands_are_renamed() {
    let names = ["auth", "hello", "acl", "config", "migrate", "command"];
    let flags = names.map(|name| format!("--rename-command {name} {name}-x"));
    assert_nothing_shows(&flags.each_ref().map(String::as_str), "-x");
}

#[test]
fn a_password_that_another_server_repeats_is_not_passed_on() {
    let other =
        Server::start(Peer::Redis8.path(), &["--save", "", "--rename-command", "auth", "x"]);
    let server = Shards(1).start(&["--masterauth", SECRET]);
    let mut client = server.client();
    client.ok("SET k v");
    let migrate = cmd!["MIGRATE", "127.0.0.1", other.port(), "k", 0, 60_000, "AUTH", SECRET];
    assert!(spelled(client.call(migrate)).ends_with("unknown command 'AUTH'"));
    client.ok(cmd!["REPLICAOF", "127.0.0.1", other.port()]);
    wait_until("the refusal is logged", || server.log().contains("unknown command 'AUTH'"));
    assert!(!server.log().contains(SECRET));
}
