//! What rules mean, with Redis as the oracle.

use shardkeep_testkit::{Peer, Server, Value, cmd};

use super::{line_of, table};
use crate::support::Shards;
use crate::support::replies::{assert_answered_as_by_redis, spelled};

/// Ours, and then the servers whose commands it has.
fn servers() -> [Server; 4] {
    let start = |peer: Peer| Server::start(peer.path(), &["--save", ""]);
    [Shards(1).start(&[]), start(Peer::Redis86), start(Peer::Redis88), start(Peer::Valkey9)]
}

#[test]
fn rules_are_taken_refused_and_shown_as_by_redis() {
    let hash = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let rules = format!(
        "on; >abc >def; #{hash}; <def; !{hash}; nopass; >x off skip-sanitize-payload; resetpass; \
         ~a* %R~b %W~c %W~b %rw~d; %X~a; %~a; allkeys; ~more; resetkeys; &a &b* &a; allchannels; &c; \
         resetchannels; +GET +@Hash -hset +config|get +select|0; -select; +config -config|set; \
         +config|nothing; +config|get|x; -select|0; +get|; +nothing; +@nothing; allcommands -@admin; \
         +@admin -@admin; nocommands; (+get ~a) (+set %W~b &c); (+get; (on); (); clearselectors; \
         nonsense; +set nonsense; reset"
    );
    let mut commands = Vec::new();
    for rule in rules.split("; ") {
        commands.extend([
            format!("ACL SETUSER u {rule}"),
            "ACL GETUSER u".into(),
            "ACL LIST".into(),
        ]);
    }
    let rest = "CONFIG SET acl-pubsub-default allchannels; ACL SETUSER v (+get); ACL LIST; \
        CONFIG SET acl-pubsub-default resetchannels; ACL USERS; ACL DELUSER u default; \
        ACL DELUSER u v w u; ACL GETUSER u; CLIENT KILL USER u; ACL LOG RESET; ACL LOG; ACL LOG x; \
        ACL LOG 1 2; AUTH x; AUTH a b c; AUTH nobody x; AUTH default x; ACL DRYRUN default GET";
    commands.extend(rest.split("; ").map(String::from));
    let commands: Vec<_> = commands.iter().map(String::as_str).collect();
    assert_answered_as_by_redis(&Shards(1).start(&[]), &commands);
}

#[test]
fn every_command_has_the_categories_that_it_has_in_redis() {
    let [ours, theirs @ ..] = servers().each_ref().map(table);
    let categories = |row: &Vec<_>| spelled(Clone::clone(&row[6]));
    // The commands of Redis 8.10 have no peer to be compared with.
    let pairs = ours.iter().filter_map(|(name, row)| {
        Some((name, categories(row), categories(theirs.iter().find_map(|it| it.get(name))?)))
    });
    let differing: Vec<_> = pairs.filter(|(_, ours, theirs)| ours != theirs).collect();
    assert_eq!(differing, []);
}

#[test]
fn every_command_needs_the_rights_that_it_needs_in_redis() {
    let servers = [Shards(1).start(&[]), Server::start(Peer::Redis86.path(), &["--save", ""])];
    let known = table(&servers[1]);
    let special = "SET a 1 GET; BITFIELD a GET u8 0 OVERFLOW SAT; BITFIELD a GET u8 0 SET u8 0 1; \
        SORT a STORE b; SORT b LIMIT 0 1 STORE a; GEORADIUS a 0 0 1 km STORE b; XREAD STREAMS a b 0 0; \
        GEORADIUSBYMEMBER a m 1 km STOREDIST b; XREADGROUP GROUP g c STREAMS a >; MSET a b b a; \
        MIGRATE h 1 a 0 0; EVAL s 2 a b; EVAL_RO s 1 a; ZUNIONSTORE b 1 a; BITOP AND b a; PFMERGE b a; \
        SUBSCRIBE a b; PSUBSCRIBE a*; PSUBSCRIBE aa; SSUBSCRIBE b; PUBLISH a b; SELECT 2";
    let mut lines: Vec<Vec<_>> =
        special.split("; ").map(|line| line.split(' ').map(String::from).collect()).collect();
    let is_compared = |row: &&Vec<Value>| {
        row[9].clone().into_items().is_empty() && known.contains_key(&row[0].text())
    };
    for row in table(&servers[0]).values().filter(is_compared) {
        // With each argument in turn set apart from the others.
        let line = line_of(row);
        let has_counts = spelled(row[2].clone()).contains("movablekeys");
        for at in (1 + row[0].text().matches('|').count()..line.len()).filter(|_| !has_counts) {
            lines.push([&line[..at], &["a".into()], &line[at + 1..]].concat());
        }
        lines.push(line);
    }
    // Redis checks no key when PFMERGE has no source.
    lines.retain(|line| line[0] != "pfmerge" || line.len() > 2);
    let users = [
        "+@all %R~*",
        "+@all %W~*",
        "+@all ~1 %R~a %W~b &a*",
        "+@all ~1 %W~a %R~b &1",
        "+@read +@pubsub +select|1 ~a (+@write -@slow ~1) (+@all -@dangerous ~b &b)",
        "+@keyspace +@connection -client +client|id +@sortedset ~*",
    ];
    let mut differing = Vec::new();
    for rules in users {
        let [ours, theirs] = servers.each_ref().map(|server| {
            let mut client = server.client();
            client.ok(format!("ACL SETUSER u reset {rules}"));
            client.pipeline(lines.iter().map(|line| cmd!["ACL", "DRYRUN", "u"].args(line)))
        });
        let replies = lines.iter().zip(ours.into_iter().zip(theirs));
        differing.extend(replies.filter(|(_, (a, b))| a != b).map(|it| format!("{rules}: {it:?}")));
    }
    assert!(differing.is_empty(), "{}", differing.join("\n"));
}

#[test]
fn genpass_gives_new_digits_each_time() {
    let server = Shards(1).start(&[]);
    let mut client = server.client();
    assert_eq!(client.call("ACL GENPASS 5").text().len(), 2);
    assert_ne!(client.call("ACL GENPASS"), client.call("ACL GENPASS"));
}
