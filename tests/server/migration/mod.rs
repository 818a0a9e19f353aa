//! Data moves in from Redis and Valkey and back out, and damaged files are checked and repaired.

mod check;
mod export;
mod fixtures;
mod in_place;
mod newer_servers;
mod process;
mod round_trips;
mod takeover;
mod unheld;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use shardkeep_testkit::{Client, Peer, Server, Value, cmd};

use crate::support::data::{FAR_FUTURE_MS, write, write_sample};
use crate::support::{SHARDKEEP, stdout};

const ADMIN: &str = env!("CARGO_BIN_EXE_shardkeep-admin");
/// Both lie in the server's temporary `dir`.
const OWN_FILES: &[&str] = &["--pidfile", "server.pid", "--logfile", "server.log"];

#[track_caller]
fn restart(server: &mut Server, args: &[&str]) {
    server.restart_with(&[args, OWN_FILES].concat());
}

#[track_caller]
fn start(program: impl AsRef<Path>, args: &[&str]) -> Server {
    let mut server = Server::stopped(program);
    restart(&mut server, args);
    server
}

/// The one line with which a start is refused.
#[track_caller]
fn refusal(server: &mut Server, args: &[&str]) -> String {
    let output = server.fail_to_start(&[args, OWN_FILES].concat()).output;
    assert_eq!(output.lines().count(), 1, "{output}");
    output
}

fn log_of(server: &Server) -> String {
    fs::read_to_string(server.dir().join("server.log")).unwrap()
}

fn copy_tree(from: &Path, to: &Path) {
    stdout(Command::new("cp").arg("-rT").args([from, to]));
}

/// A shardkeep that has not run yet, on a copy of `dir`.
fn stopped_on_copy(dir: &Path) -> Server {
    let server = Server::stopped(SHARDKEEP);
    copy_tree(dir, &server.dir());
    server
}

fn admin(words: &str, path: &Path) -> Command {
    let mut command = Command::new(ADMIN);
    command.args(words.split_whitespace()).arg(path).stdin(Stdio::null());
    command
}

/// All that a run which must fail has printed.
#[track_caller]
fn failure(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let text = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
    assert_eq!(status.code(), Some(1), "{text}");
    text
}

#[track_caller]
fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

/// Starts `peer` on an export of `dir` in `format`, which may be followed by flags.
#[track_caller]
fn export_to(peer: Peer, dir: &Path, format: &str) -> Server {
    let target = match peer {
        Peer::Redis7 => "redis-7.0",
        Peer::Redis8 => "redis-7.4",
        Peer::Redis86 => "redis-8.6",
        Peer::Redis88 => "redis-8.8",
        Peer::Valkey9 => "valkey",
    };
    let (name, appendonly) =
        if format == "rdb" { ("dump.rdb", "no") } else { ("appendonly.aof", "yes") };
    let mut server = Server::stopped(peer.path());
    let words = format!("export --for {target} --format {format} --dir");
    stdout(admin(&words, dir).arg("--out").arg(server.dir().join(name)));
    restart(&mut server, &["--appendonly", appendonly, "--save", ""]);
    assert!(!log_of(&server).contains("CRITICAL"), "{}", log_of(&server));
    server
}

/// Its one function has its name, and returns that.
fn load_library(name: &str) -> shardkeep_testkit::Command {
    let code = format!("redis.register_function('{name}', function() return '{name}' end)");
    cmd!["FUNCTION", "LOAD", format!("#!lua name={name}\n{code}")]
}

#[track_caller]
fn assert_has_libraries(server: &Server, names: &[&str]) {
    for name in names {
        assert_eq!(server.client().call(cmd!["FCALL", name, 0]), Value::bulk(name));
    }
}

/// Commands parted by `;`, as RESP.
fn resp(commands: &str) -> Vec<u8> {
    commands.split(';').flat_map(|line| shardkeep_testkit::Command::from(line).encode()).collect()
}

/// A shardkeep that has not run yet, and the single AOF in its directory.
fn stopped_on_aof(bytes: &[u8]) -> (Server, PathBuf) {
    let server = Server::stopped(SHARDKEEP);
    let path = server.dir().join("appendonly.aof");
    fs::write(&path, bytes).unwrap();
    (server, path)
}

/// Every type, small and large, and commands across shards, under keys that start with `label`.
#[track_caller]
fn write_every_type(client: &mut Client, label: &str, has_field_expiry: bool) {
    write_sample(client, label);
    let key = |name: &str| format!("{label}:{name}");
    let pairs = || (0..600).flat_map(|n| [format!("{n}.5"), format!("member-{n}")]);
    write(
        client,
        [
            cmd!["RPUSH", key("long-list")].args(pairs()),
            cmd!["HSET", key("large-hash")].args(pairs()),
            cmd!["ZADD", key("large-zset")].args(pairs()),
        ],
    );
    write(client, (1..250).map(|n| cmd!["XADD", key("long-stream"), format!("{n}-1"), "n", n]));
    let mut commands = format!(
        "RPUSH @list a 1 b c; HSET @hash f v n 1; ZADD @zset -inf a 0.1 b 1e300 c inf d; \
         PEXPIREAT @zset {FAR_FUTURE_MS}; PFADD @hll a b c; SETBIT @bits 99 1; \
         GEOADD @geo 13.36 38.11 palermo; INCRBYFLOAT @float 1.5; SPOP @many-words 3; \
         XADD @stream 1-1 a b; XADD @stream 2-1 c d e f; XADD @stream 3-1 a b; XADD @stream 4-1 a b; \
         XGROUP CREATE @stream readers 0; XREADGROUP GROUP readers ann COUNT 3 STREAMS @stream >; \
         XACK @stream readers 2-1; XDEL @stream 4-1; XGROUP CREATECONSUMER @stream readers idle; \
         XGROUP CREATE @empty-stream waiting $ MKSTREAM; \
         MULTI; INCR @count; SELECT 2; MSET @a 1 @b 2 @c 3 @d 4; SELECT 0; INCR @count; EXEC; \
         LMOVE @list @other-list LEFT RIGHT; COPY @stream @copy-1; COPY @stream @copy-2; \
         SUNIONSTORE @union @words @integers; RENAME @hash @renamed"
    );
    if has_field_expiry {
        commands += &format!(
            "; HSET @fields a 1 b 2 c 3; HPEXPIREAT @fields {FAR_FUTURE_MS} FIELDS 2 a b; \
             COPY @fields @fields-1; COPY @fields @fields-2"
        );
    }
    write(client, commands.replace('@', &key("")).split(';'));
}
