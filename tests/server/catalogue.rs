//! The command table against Redis's.

use std::collections::BTreeMap;
use std::process::Command;

use shardkeep_testkit::{Peer, Server, Value};

use crate::support::replies::{assert_answered_as_by_redis, spelled};
use crate::support::{Shards, stdout};

/// Each command and subcommand, with its arity, key positions and whether keys may be elsewhere.
fn shapes(server: &Server) -> BTreeMap<String, String> {
    let (mut rows, mut shapes) = (server.client().call("COMMAND").into_items(), BTreeMap::new());
    while let Some(row) = rows.pop().map(Value::into_items) {
        let is_movable = spelled(row[2].clone()).contains("movablekeys");
        let numbers = [1, 3, 4, 5].map(|at| row[at].int());
        shapes.insert(row[0].text(), format!("{numbers:?} {is_movable}"));
        rows.extend(row[9].clone().into_items());
    }
    shapes
}

#[test]
fn the_table_has_the_commands_of_redis_7() {
    let ours = shapes(&Shards(1).start(&[]));
    let peers = [Peer::Redis7, Peer::Redis86, Peer::Redis88, Peer::Valkey9]
        .map(|peer| shapes(&Server::start(peer.path(), &[])));
    let missing: Vec<_> = peers[0].keys().filter(|name| !ours.contains_key(*name)).collect();
    assert!(missing.is_empty(), "{missing:?}");
    let differs = |name: &&String| peers.iter().all(|peer| peer.get(*name) != ours.get(*name));
    // Those of Redis 8.10, which is no peer.
    let newest = ["blmovem", "lmovem", "sdiffcard", "sunioncard"];
    assert_eq!(ours.keys().filter(differs).collect::<Vec<_>>(), newest);
}

#[test]
fn redis_cli_shows_the_syntax_of_a_command() {
    let server = Shards(1).start(&[]);
    let mut cli = Command::new(Peer::Redis88.path().with_file_name("redis-cli"));
    let help = stdout(cli.args(["-p", &server.port().to_string(), "help", "zscan"]));
    let syntax = "key cursor [MATCH pattern] [COUNT count] [NOSCORES]";
    assert!(help.contains(syntax), "{help}");
}

#[test]
fn key_arguments_point_at_their_key_specs() {
    let docs = spelled(Shards(1).start(&[]).client().call("COMMAND DOCS sinterstore"));
    let arguments = "arguments \
        name destination type key display_text destination key_spec_index 0 \
        name key type key display_text key key_spec_index 1 flags multiple";
    assert!(docs.ends_with(arguments), "{docs}");
}

#[test]
fn keys_and_their_flags_are_found_as_by_redis() {
    let lines = [
        "GET a",
        "SET a 1",
        "SET a 1 GET",
        "MSET a 1 b 2",
        "DEL a b",
        "LMOVE a b LEFT LEFT",
        "SORT a STORE b",
        "ZUNIONSTORE a 2 b c",
        "SINTERSTORE a b c",
        "GEORADIUS a 0 0 1 km STORE b",
        "XREAD STREAMS a b 0 0",
        "MIGRATE h 1 a 0 0",
        "BLPOP a b 0",
        "ZINTERSTORE a 99 b",
    ];
    let commands = lines.map(|line| format!("COMMAND GETKEYSANDFLAGS {line}"));
    assert_answered_as_by_redis(&Shards(1).start(&[]), &commands.each_ref().map(String::as_str));
}
