//! Rights hold wherever a command comes from.

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd};

use super::{assert_denied, line_of, log_entries, log_in, table};
use crate::support::Shards;
use crate::support::replicas::follow;
use crate::support::replies::spelled;

on_1_and_4_shards!(
    refusals_are_answered_and_logged_as_by_redis,
    each_command_of_a_pipeline_has_the_rights_of_the_login_before_it,
);

#[test]
fn only_the_handshake_works_before_auth() {
    let server = Shards(1).start(&["--requirepass", "pw"]);
    let table = table(&server);
    assert!(table.len() > 300);
    let mut admitted = Vec::new();
    for (name, row) in table.iter().filter(|(_, row)| row[9].clone().into_items().is_empty()) {
        let mut stranger = Client::connect(server.port()).unwrap();
        let line = line_of(row);
        let reply = spelled(stranger.call(cmd![&line[0]].args(&line[1..])));
        if !reply.ends_with("NOAUTH Authentication required.") {
            admitted.push(name);
        }
        let after = stranger.try_call("COMMAND");
        assert!(after.ok().is_none_or(|reply| reply.error_code() == Some("NOAUTH")), "{name}");
    }
    assert_eq!(admitted, ["auth", "hello", "quit", "reset"]);
}

fn refusals_are_answered_and_logged_as_by_redis(shards: Shards) {
    let library = "#!lua name=l\nredis.register_function('f', function(_, a) return redis.pcall(unpack(a)) end)";
    let eval = |script, line: &str| cmd!["EVAL", script, 0].args(line.split(' '));
    let mut commands: Vec<Command> = "GET a1; GET b; GET b; MGET a1 a2 b a3; SET r 1; GET r; DEL a1; \
        PUBLISH c m; PUBLISH d m; SUBSCRIBE c d; PSUBSCRIBE c*; CONFIG GET dir; ACL WHOAMI; MULTI; \
        SET a1 1; GET b; EXEC; GET a1; RPUSH a2 1; SORT a2 BY b*; SORT a2 GET b*; SORT a2 BY nosort; \
        SORT a2 STORE r; SORT_RO a2 GET r*; FCALL f 0 GET b; FCALL f 0 GET r; FCALL f 1 b GET r; \
        AUTH u wrong; HELLO 2 AUTH nobody pw; ACL WHOAMI; RESET; ACL WHOAMI"
        .split("; ")
        .map(Command::from)
        .collect();
    for line in ["GET a1", "GET b", "DEL a1", "PUBLISH d m", "SORT a2 GET b*"] {
        commands.insert(0, eval("return redis.pcall(unpack(ARGV))", line));
        commands.insert(0, eval("return redis.acl_check_cmd(unpack(ARGV))", line));
    }
    let servers = [shards.start(&[]), Server::start(Peer::Redis8.path(), &["--save", ""])];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut admin = server.client();
        admin.ok("ACL SETUSER u on >pw +@all -del -@admin ~a* %R~r &c (+sort_ro %R~*)");
        admin.call(cmd!["FUNCTION", "LOAD", library]);
        let mut client = log_in(server, "u");
        let mut seen: Vec<_> =
            commands.iter().map(|it| format!("{it:?}: {}", spelled(client.call(it)))).collect();
        for entry in log_entries(&mut admin) {
            let fields = ["count", "reason", "context", "object", "username", "entry-id"];
            let user = entry["client-info"].split(' ').find(|it| it.starts_with("user="));
            seen.push(format!("{:?} {user:?} {}", fields.map(|name| &entry[name]), entry.len()));
        }
        seen
    });
    ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    assert_eq!(ours.len(), theirs.len());
}

fn each_command_of_a_pipeline_has_the_rights_of_the_login_before_it(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.ok("ACL SETUSER u on >pw +eval");
    let script = cmd!["EVAL", "return redis.pcall('INCR', 'n')", 0];
    let logins = [cmd!["AUTH", "u", "pw"], cmd!["AUTH", "default", "any"]];
    let replies = client.pipeline([&script, &logins[0], &script, &logins[1], &script]);
    assert_eq!([&replies[0], &replies[4]], [&Value::Int(1), &Value::Int(2)]);
    assert!(spelled(replies[2].clone()).starts_with("ERR ACL failure in script"));
}

#[test]
fn rules_name_a_renamed_command_by_its_own_name() {
    let server = Shards(1).start(&["--rename-command", "get", "fetch"]);
    server.client().ok("ACL SETUSER u on >pw +@all -get ~*");
    let mut client = log_in(&server, "u");
    assert_denied(&mut client, "FETCH k");
    let reply = client.call(cmd!["EVAL", "return redis.call('FETCH', 'k')", 0]);
    assert!(spelled(reply).contains("no permissions to run the 'get' command"));
}

#[test]
fn the_log_keeps_acllog_max_len_entries() {
    let server = Shards(1).start(&["--acllog-max-len", "2", "--user", "u", "on", ">pw", "+get"]);
    let mut client = log_in(&server, "u");
    ["GET a", "GET b", "GET c"].iter().for_each(|command| assert_denied(&mut client, command));
    let entries = log_entries(&mut server.client());
    assert_eq!(entries.iter().map(|entry| &entry["object"]).collect::<Vec<_>>(), ["c", "b"]);
}

#[test]
fn a_replica_logs_in_as_masteruser_and_its_own_users_do_not_filter_the_stream() {
    let primary = Shards(4).start(&["--requirepass", "other"]);
    let mut writer = primary.client();
    writer.ok("ACL SETUSER copier on >pw +psync +replconf +ping");
    let replica = Shards(1).start(&["--masteruser", "copier", "--masterauth", "pw"]);
    replica.client().ok("ACL SETUSER default -@write");
    follow(&replica, &primary);
    writer.ok("SET k v");
    assert_eq!(writer.call("WAIT 1 0"), Value::Int(1));
    assert_eq!(replica.client().call("GET k"), Value::bulk("v"));
    assert!(writer.call("CLIENT LIST TYPE replica").text().contains(" user=copier "));
    assert!(log_entries(&mut writer).is_empty());
}
