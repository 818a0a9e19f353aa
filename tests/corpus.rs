//! Dumps and configs from outside the project. It runs only when named:
//!
//! ```sh
//! SHARDKEEP_RDB_CORPUS=path/to/dumps SHARDKEEP_CONFIG_CORPUS=path/to/configs cargo test --test corpus
//! ```

use std::fs;
use std::path::{Path, PathBuf};

use shardkeep_testkit::{Peer, Server, Value, dataset, wait_until};

const SHARDKEEP: &str = env!("CARGO_BIN_EXE_shardkeep");
/// They keep a config from reaching outside the server's temporary `dir`.
const CONFINED: &[&str] =
    &["--pidfile", "server.pid", "--logfile", "server.log", "--daemonize", "no"];

fn files(variable: &str, extension: &str) -> Vec<PathBuf> {
    let folder = std::env::var_os(variable)
        .unwrap_or_else(|| panic!("set {variable} to a folder of .{extension} files"));
    let entries = fs::read_dir(&folder).unwrap_or_else(|error| panic!("{folder:?}: {error}"));
    let mut paths: Vec<_> = entries.map(|it| it.unwrap().path().canonicalize().unwrap()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == extension));
    paths.sort();
    assert!(!paths.is_empty(), "{folder:?} has no .{extension} file");
    paths
}

/// The server, or else its log if it refuses the dump.
fn load(program: &Path, dump: &Path, args: &[&str]) -> Result<Server, String> {
    let mut server = Server::stopped(program);
    fs::copy(dump, server.dir().join("dump.rdb")).unwrap();
    server.spawn_with(&[CONFINED, args].concat());
    let path = server.dir().join("server.log");
    let log = || fs::read_to_string(&path).unwrap_or_default();
    wait_until("the load ends", || log().contains("Ready to accept") || !server.is_running());
    if server.is_running() { Ok(server) } else { Err(log()) }
}

#[test]
fn each_dump_gives_what_redis_8_gives() {
    for dump in files("SHARDKEEP_RDB_CORPUS", "rdb") {
        eprintln!("{}", dump.display());
        let ours = load(SHARDKEEP.as_ref(), &dump, &["--shards", "4"]);
        match (ours, load(&Peer::Redis8.path(), &dump, &[])) {
            (Ok(ours), Ok(redis)) => {
                dataset(&mut ours.client()).assert_same(&dataset(&mut redis.client()));
            }
            (Err(ours), Err(redis)) if redis.to_lowercase().contains("module data") => {
                assert!(ours.contains("rdb-skip-module-data"), "{ours}");
                load(SHARDKEEP.as_ref(), &dump, &["--rdb-skip-module-data", "yes"]).unwrap();
            }
            (Err(ours), Err(_)) => assert!(ours.contains("at offset"), "{ours}"),
            (Ok(_), Err(log)) | (Err(log), Ok(_)) => panic!("only one server refuses it:\n{log}"),
        }
    }
}

#[test]
fn each_config_starts() {
    for config in files("SHARDKEEP_CONFIG_CORPUS", "conf") {
        let server = Server::start(SHARDKEEP, &[&[config.to_str().unwrap()], CONFINED].concat());
        server.client().ok("SET k v");
        assert_eq!(server.client().call("GET k"), Value::bulk("v"));
    }
}
