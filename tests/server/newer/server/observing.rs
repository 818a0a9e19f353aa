//! COMMANDLOG and HOTKEYS, and what MONITOR and SLOWLOG show of scripts and transactions.

use std::collections::BTreeMap;

use shardkeep_testkit::{Client, Peer, Server, Value, cmd, wait_until};

use super::assert_answered_as_by;
use crate::support::replies::spelled;
use crate::support::{Shards, spread_keys};

on_1_and_4_shards!(
    large_requests_and_replies_are_logged_as_by_valkey,
    a_reply_that_comes_late_is_weighed_too,
    scripts_and_failed_transactions_are_shown_as_by_redis,
    hot_keys_are_counted_over_all_cores,
);

/// Some fields of each entry, the oldest first.
fn entries(log: Value, fields: &[usize]) -> Vec<String> {
    let pick = |entry: Vec<Value>| fields.iter().map(|at| entry[*at].clone()).collect();
    log.into_items()
        .into_iter()
        .rev()
        .map(|it| spelled(Value::Array(pick(it.into_items()))))
        .collect()
}

#[test]
fn bad_arguments_are_refused_as_by_the_others() {
    let server = Shards(1).start(&[]);
    let script = "COMMANDLOG GET x slow; COMMANDLOG GET -2 x; COMMANDLOG GET 1 x; COMMANDLOG LEN x; \
        COMMANDLOG RESET x; COMMANDLOG GET 1; COMMANDLOG RESET Slow; COMMANDLOG LEN large-reply";
    assert_answered_as_by(Peer::Valkey9, &server, script);
    let starts = "x 1 cpu; METRICS; METRICS 1; METRICS 0 cpu; METRICS 3 cpu net cpu; METRICS 2 cpu; \
        METRICS 2 cpu cpu; METRICS 2 net net; METRICS 1 x; METRICS 1 cpu COUNT 65; METRICS 1 cpu COUNT; \
        METRICS 1 cpu DURATION 0; METRICS 1 cpu SAMPLE 0; METRICS 1 cpu SLOTS 1 1; METRICS 1 cpu x y; \
        METRICS 1 net; METRICS 1 net";
    let starts: String = starts.split("; ").map(|it| format!("HOTKEYS START {it}; ")).collect();
    let rest = "HOTKEYS RESET; HOTKEYS STOP; HOTKEYS STOP; HOTKEYS RESET; HOTKEYS GET";
    assert_answered_as_by(Peer::Redis86, &server, &format!("HOTKEYS STOP; {starts}{rest}"));
}

fn large_requests_and_replies_are_logged_as_by_valkey(shards: Shards) {
    let limits = "--commandlog-request-larger-than 127 --commandlog-reply-larger-than 108 \
        --commandlog-large-request-max-len 3";
    let limits: Vec<_> = limits.split(' ').collect();
    let servers = [shards.start(&limits), Server::start(Peer::Valkey9.path(), &limits)];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut client = server.client();
        client.ok("CLIENT SETNAME me");
        client.ok("COMMANDLOG RESET large-reply");
        for bytes in [99, 100, 101, 100_000] {
            client.pipeline([cmd!["SET", "k", "v".repeat(bytes)], cmd!["GET", "k"]]);
        }
        client.call(cmd!["ECHO", "e".repeat(120)]);
        ["large-reply", "large-request"]
            .map(|log| entries(client.call(cmd!["COMMANDLOG", "GET", -1, log]), &[2, 3, 5]))
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours.each_ref().map(Vec::len), [4, 3]);
}

fn a_reply_that_comes_late_is_weighed_too(shards: Shards) {
    let server = shards.start(&["--commandlog-reply-larger-than", "200"]);
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.send("BLPOP queue 0");
    client.wait_for_info("blocked_clients", "1");
    client.ok("COMMANDLOG RESET large-reply");
    client.call(cmd!["RPUSH", "queue", "v".repeat(200)]);
    waiter.read();
    client.call("CLIENT LIST");
    let log = client.call("COMMANDLOG GET -1 large-reply");
    assert_eq!(entries(log, &[3]), ["BLPOP queue 0", "CLIENT LIST"]);
}

#[test]
fn entries_are_abridged_as_by_redis() {
    let limits =
        "--slowlog-log-slower-than 0 --slowlog-entry-max-argc 3 --slowlog-entry-max-string-len 4";
    let limits: Vec<_> = limits.split(' ').collect();
    let servers = [Shards(1).start(&limits), Server::start(Peer::Redis88.path(), &limits)];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut client = server.client();
        client.pipeline(["SET abcd abcde", "DEL a b c"]);
        entries(client.call("SLOWLOG GET 2"), &[3])
    });
    assert_eq!(ours, theirs);
}

fn scripts_and_failed_transactions_are_shown_as_by_redis(shards: Shards) {
    let wide = "redis.call('select', 1) redis.call('set', 'a', 'b') redis.pcall('nothing') \
        redis.pcall('incr', 'a') return redis.call('ping')";
    let narrow = cmd!["EVAL", "return redis.call('incr', KEYS[1])", 1, "n"];
    let library =
        "#!lua name=l\nredis.register_function('f', function() redis.call('get', 'n') end)";
    let args = ["--slowlog-log-slower-than", "0", "--save", ""];
    let servers = [shards.start(&args), Server::start(Peer::Redis86.path(), &args)];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let (mut client, mut monitor) = (server.client(), server.client());
        monitor.ok("MONITOR");
        client.ok("SLOWLOG RESET");
        client.call(cmd!["EVAL", wide, 0]);
        client.call(&narrow);
        client.pipeline([&narrow, &narrow]);
        client.transaction([&narrow]);
        client.pipeline([cmd!["FUNCTION", "LOAD", library], cmd!["FCALL", "f", 0]]);
        client.pipeline(["MULTI", "GET", "Exec", "EXEC", "MULTI", "SET k v"]);
        server.client().ok("CONFIG SET maxmemory 1");
        client.pipeline(["EXEC", "ECHO end"]);
        let lines = std::iter::repeat_with(|| spelled(monitor.read()));
        let without_time_and_port = |line: String| {
            let (origin, words) = line.split_once('[').unwrap().1.split_once(']').unwrap();
            format!("{}{words}", origin.split(':').next().unwrap())
        };
        let lines = lines.take_while(|it| !it.ends_with("\"end\"")).map(without_time_and_port);
        let lines: Vec<_> =
            lines.filter(|it| !it.contains("\"INFO\"") && !it.contains("\"PING\"")).collect();
        let mut slow = entries(client.call("SLOWLOG GET -1"), &[3]);
        slow.retain(|entry| entry.starts_with(char::is_lowercase) || entry.starts_with("EVAL"));
        (lines, slow)
    });
    assert_eq!(ours, theirs);
    assert!(ours.0.contains(&r#"1 lua "set" "a" "b""#.to_owned()), "{ours:?}");
}

fn survey(client: &mut Client) -> Vec<(String, String)> {
    let fields = client.call("HOTKEYS GET").into_items().remove(0).into_pairs();
    fields.into_iter().map(|(name, value)| (name.text(), spelled(value))).collect()
}

fn hot_keys_are_counted_over_all_cores(shards: Shards) {
    let keys = spread_keys("k");
    let servers = [shards.start(&[]), Server::start(Peer::Redis86.path(), &["--save", ""])];
    let [ours, theirs] = servers.each_ref().map(|server| {
        let mut clients = [(); 4].map(|()| server.client());
        clients[0].ok("SET before v");
        clients[0].ok("HOTKEYS START METRICS 2 CPU NET COUNT 3");
        for client in &mut clients {
            client.pipeline((0..4).flat_map(|at| vec![cmd!["GET", &keys[at]]; 10 * at + 1]));
        }
        clients[1].ok("HOTKEYS STOP");
        clients[2].ok(cmd!["SET", "after", "v".repeat(10_000)]);
        survey(&mut clients[3])
    });
    assert!(ours.iter().map(|it| &it.0).eq(theirs.iter().map(|it| &it.0)), "{ours:?}");
    let [ours, theirs] = [ours, theirs].map(BTreeMap::from_iter);
    for name in ["tracking-active", "selected-slots", "total-net-bytes", "by-net-bytes"] {
        assert_eq!(ours[name], theirs[name], "{name}");
    }
    assert_eq!(ours["by-cpu-time-us"].matches("k:").count(), 3);
}

#[test]
fn a_survey_samples_and_ends_by_itself() {
    let server = Shards(1).start(&[]);
    let mut client = server.client();
    client.ok("HOTKEYS START METRICS 1 NET SAMPLE 10 DURATION 1");
    client.pipeline(["GET k"; 1000]);
    wait_until("it has ended", || client.info_field("hotkeys-tracking-active") == "0");
    let survey = BTreeMap::from_iter(survey(&mut client));
    assert_eq!(survey["collection-duration-ms"], "1000");
    let sampled = survey["total-net-bytes"].parse::<usize>().unwrap() / 25;
    assert!(sampled < 300 && !survey.contains_key("by-cpu-time-us"), "{survey:?}");
}
