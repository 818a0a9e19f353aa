//! What the topics share: starting shardkeep, placing keys on shards, and reading its files.

pub mod clock;
pub mod data;
pub mod load;
pub mod log_files;
pub mod replicas;
pub mod replies;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardkeep_testkit::{Client, FailedStart, Peer, Server, Value, redis_check_rdb};

pub const SHARDKEEP: &str = env!("CARGO_BIN_EXE_shardkeep");

pub const WITH_AOF: &[&str] = &["--appendonly", "yes", "--save", ""];

/// The shard count under test. Its methods add `--shards` to the arguments they are given.
#[derive(Clone, Copy)]
pub struct Shards(pub usize);

impl Shards {
    #[track_caller]
    pub fn start(self, args: &[&str]) -> Server {
        let mut server = Server::stopped(SHARDKEEP);
        self.restart(&mut server, args);
        server
    }

    /// A server that is still running is killed with SIGKILL first.
    #[track_caller]
    pub fn restart(self, server: &mut Server, args: &[&str]) {
        server.restart_with(&[args, &["--shards", &self.0.to_string()]].concat());
    }

    #[track_caller]
    pub fn fail_to_start(self, server: &mut Server, args: &[&str]) -> FailedStart {
        server.fail_to_start(&[args, &["--shards", &self.0.to_string()]].concat())
    }

    pub fn owner_of(self, key: &str) -> usize {
        let slot = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(key.as_bytes()) % 16384;
        usize::from(slot) % self.0
    }
}

/// Four keys that start with `label`: on four shards, one on each.
pub fn spread_keys(label: &str) -> [String; 4] {
    std::array::from_fn(|shard| {
        let mut candidates = (0..).map(|number| format!("{label}:{number}"));
        candidates.find(|key| Shards(4).owner_of(key) == shard).unwrap()
    })
}

/// A file of the repository.
pub fn project_file(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// The shell words that run a program with io_uring denied; the script says how.
pub fn without_io_uring(denial: &str) -> String {
    format!("python3 '{}' {denial}", project_file("tests/server/scripts/without_io_uring.py"))
}

pub fn dump_path(server: &Server) -> PathBuf {
    server.dir().join("dump.rdb")
}

/// Starts a peer on a copy of `dump`, which must also pass redis-check-rdb.
#[track_caller]
pub fn load_in(peer: Peer, dump: &Path) -> Server {
    let verdict = stdout(Command::new(redis_check_rdb()).arg(dump));
    assert!(verdict.contains("RDB looks OK"), "{verdict}");
    let mut server = Server::stopped(peer.path());
    fs::copy(dump, dump_path(&server)).unwrap();
    server.restart_with(&["--save", ""]);
    server
}

#[track_caller]
pub fn bgsave(client: &mut Client) {
    assert_eq!(client.call("BGSAVE"), Value::simple("Background saving started"));
    client.wait_for_background_work();
    assert_eq!(client.info_field("rdb_last_bgsave_status"), "ok");
}

#[track_caller]
pub fn rewrite(client: &mut Client) {
    let started = Value::simple("Background append only file rewriting started");
    assert_eq!(client.call("BGREWRITEAOF"), started);
    client.wait_for_background_work();
    assert_eq!(client.info_field("aof_last_bgrewrite_status"), "ok");
}

/// Sends a SHUTDOWN that must end the server cleanly.
#[track_caller]
pub fn shut_down(server: &mut Server, command: &str) {
    let reply = server.client().try_call(command);
    assert!(reply.is_err(), "{command} was answered {reply:?}");
    assert!(server.wait().success());
}

/// Runs a program that must succeed, and returns its standard output.
#[track_caller]
pub fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {}\n{out}{err}", output.status);
    out.into_owned()
}

pub fn contains(haystack: &[u8], needle: &str) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle.as_bytes())
}
