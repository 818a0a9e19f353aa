//! Scripts and functions that run on the shards of their keys, and cannot be told from those that do not.

use std::thread;

use shardkeep_testkit::{Client, Command, Peer, Server, Value, cmd, dataset, wait_until};

use super::eval;
use crate::support::replicas::{assert_copy, follow};
use crate::support::{Shards, WITH_AOF, bgsave, spread_keys};

const LIMITER: &str = "local count = redis.call('INCR', KEYS[1])
    if count == 1 then redis.call('PEXPIRE', KEYS[1], 100000) end
    return count";

/// A script's reach is worked out when it is called a second time, so this calls it twice.
fn is_narrow(client: &mut Client, call: &Command) -> bool {
    client.call(call.clone());
    let before = client.info_number("scripts_on_own_shards");
    client.call(call.clone());
    client.info_number("scripts_on_own_shards") > before
}

fn load(client: &mut Client, code: &str) {
    let source = format!("#!lua name=lib\n{code}");
    assert_eq!(client.call(cmd!["FUNCTION", "LOAD", "REPLACE", source]), Value::bulk("lib"));
}

#[test]
fn a_script_holds_all_shards_only_if_its_keys_are_unknown_and_gives_the_result_of_redis() {
    let (server, [first, second, ..]) = (Shards(8).start(&[]), spread_keys("key"));
    let redis = Server::start(Peer::Redis8.path(), &["--save", ""]);
    let (mut client, mut peer) = (server.client(), redis.client());
    let with_id = "return redis.call('INCR', KEYS[1] .. ':' .. redis.call('INCR', KEYS[1]))";
    for (expected, call) in [
        (true, cmd!["EVAL", "return redis.call('INCR', KEYS[1])", 1, first]),
        (
            true,
            cmd![
                "EVAL",
                "return redis.call('COPY', KEYS[1], KEYS[2], 'REPLACE')",
                2,
                first,
                second
            ],
        ),
        (
            true,
            cmd![
                "EVAL",
                "return redis.call('INCR', 'rate:' .. ARGV[1] .. ':' .. 2000000000)",
                0,
                "user"
            ],
        ),
        (true, cmd!["EVAL", "return redis.call('INCR', 1000000000) + redis.call('INCR', -7)", 0]),
        (
            true,
            cmd!["EVAL", "redis.call('SELECT', 2) return redis.call('INCR', KEYS[1])", 1, first],
        ),
        (true, cmd!["EVAL", "return redis.call('OBJECT', 'REFCOUNT', KEYS[1])", 1, "none"]),
        (true, cmd!["EVAL", with_id, 1, "{queue}"]),
        (false, cmd!["EVAL", with_id, 1, "queue"]),
        (false, cmd!["EVAL", with_id, 1, "{queue"]),
        (false, cmd!["EVAL", "return redis.call(ARGV[1], KEYS[1])", 1, first, "INCR"]),
        (false, cmd!["EVAL", "return redis.call('INCR', redis.call('GET', KEYS[1]))", 1, first]),
        (false, cmd!["EVAL", "return redis.call('DBSIZE')", 0]),
        (false, cmd!["EVAL", "return 1", 5, first]),
    ] {
        assert_eq!(is_narrow(&mut client, &call), expected, "{call:?}");
        peer.pipeline([call.clone(), call.clone()]);
        assert_eq!(client.call(call.clone()), peer.call(call.clone()), "{call:?}");
    }
    dataset(&mut client).assert_same(&dataset(&mut peer));
}

#[test]
fn pipelines_of_scripts_keep_their_order_through_a_snapshot_a_replica_and_a_kill() {
    let (mut server, keys) = (Shards(4).start(WITH_AOF), spread_keys("count"));
    let replica = Shards(3).start(&["--save", ""]);
    follow(&replica, &server);
    let transfer = "redis.call('DECR', KEYS[1]) redis.call('INCR', KEYS[2])";
    let total = "local sum = 0
        for _, key in ipairs(redis.call('KEYS', 'count:*')) do sum = sum + redis.call('GET', key) end
        return sum";
    thread::scope(|scope| {
        for (number, mut client) in [(); 4].map(|()| server.client()).into_iter().enumerate() {
            let (keys, own) = (&keys, format!("own{number}"));
            scope.spawn(move || {
                for round in 0..100 {
                    let replies = client.pipeline([
                        cmd!["EVAL", LIMITER, 1, own],
                        cmd!["EVAL", transfer, 2, keys[number], keys[round % 4]],
                        cmd!["INCR", own],
                        cmd!["EVAL", if round % 10 == 0 { total } else { "return 0" }, 0],
                        cmd!["EVAL", LIMITER, 1, own],
                    ]);
                    let count = 3 * round as i64;
                    let numbers = [0, 2, 3, 4].map(|place| replies[place].int());
                    assert_eq!(numbers, [count + 1, count + 2, 0, count + 3]);
                }
            });
        }
        bgsave(&mut server.client());
    });
    assert!(server.client().info_number("scripts_on_own_shards") > 1000);
    assert_copy(&replica, &server);
    let before = dataset(&mut server.client());
    Shards(2).restart(&mut server, WITH_AOF);
    dataset(&mut server.client()).assert_same(&before);
}

#[test]
fn all_lua_states_share_the_random_sequence_and_the_settings_of_cjson() {
    let run = |server: Server| {
        let (mut client, mut replies) = (server.client(), Vec::new());
        let draw = "return {math.random(1000000), cjson.encode(1 / 3)}";
        for change in ["math.randomseed(7)", "cjson.encode_number_precision(3)", "return"] {
            eval(&mut client, change);
            replies.extend(spread_keys("key").map(|key| client.call(cmd!["EVAL", draw, 1, key])));
        }
        client.ok("SCRIPT FLUSH");
        replies.extend(spread_keys("key").map(|key| client.call(cmd!["EVAL", draw, 1, key])));
        (replies, client.info_number("scripts_on_own_shards"))
    };
    let ((expected, _), (replies, narrow)) = (run(Shards(1).start(&[])), run(Shards(4).start(&[])));
    assert_eq!((replies, narrow), (expected, 14));
}

#[test]
fn a_function_runs_as_it_is_at_its_place_in_the_order() {
    let (server, keys) = (Shards(4).start(&[]), spread_keys("key"));
    let mut client = server.client();
    let code = |version: i64| {
        format!(
            "#!lua name=lib\nlocal version = {version}
             redis.register_function('check', function(keys)
               return version - redis.call('INCRBY', keys[1], 0) end)"
        )
    };
    client.call(cmd!["FUNCTION", "LOAD", code(0)]);
    assert!(is_narrow(&mut client, &cmd!["FCALL", "check", 1, keys[3]]));
    thread::scope(|scope| {
        for (key, mut caller) in keys.iter().map(|key| (key, server.client())) {
            scope.spawn(move || {
                (0..600)
                    .for_each(|_| assert_eq!(caller.call(cmd!["FCALL", "check", 1, key]).int(), 0));
            });
        }
        for version in 1..60 {
            let load = cmd!["FUNCTION", "LOAD", "REPLACE", code(version)];
            client.transaction(keys.iter().map(|key| cmd!["INCR", key]).chain([load]));
            assert!(is_narrow(&mut client, &cmd!["FCALL", "CHECK", 1, keys[2]]));
        }
    });
    client.ok("FUNCTION DELETE lib");
    assert_eq!(client.call(cmd!["FCALL", "check", 1, keys[3]]).error_code(), Some("ERR"));
}

#[test]
fn a_full_sync_replaces_the_functions_on_every_shard() {
    let (primary, replica) = (Shards(2).start(&[]), Shards(4).start(&["--save", ""]));
    for (server, result) in [(&primary, 1), (&replica, 2)] {
        let callback = format!("callback=function() return {result} end, flags={{'no-writes'}}");
        load(
            &mut server.client(),
            &format!("redis.register_function{{function_name='f', {callback}}}"),
        );
    }
    let calls = spread_keys("key").map(|key| cmd!["FCALL_RO", "f", 1, key]);
    assert!(calls.iter().all(|call| is_narrow(&mut replica.client(), call)));
    follow(&replica, &primary);
    assert_copy(&replica, &primary);
    calls.into_iter().for_each(|call| assert_eq!(replica.client().call(call).int(), 1));
}

#[test]
fn a_script_feeds_a_waiter_that_has_other_shards() {
    let (server, [from, to, further, _]) = (Shards(4).start(&[]), spread_keys("list"));
    let [mut client, mut first, mut second] = [(); 3].map(|()| server.client());
    let push = "return redis.call('LPUSH', ARGV[1], 'job')";
    assert!(is_narrow(&mut client, &cmd!["EVAL", push, 0, "other"]));
    first.send(cmd!["BLMOVE", from, to, "LEFT", "LEFT", 0]);
    second.send(cmd!["BLMOVE", to, further, "LEFT", "LEFT", 0]);
    client.wait_for_info("blocked_clients", "2");
    let wide_before = client.info_number("scripts_on_all_shards");
    let replies = client.pipeline([cmd!["EVAL", push, 0, from], cmd!["LLEN", further]]);
    assert_eq!(replies, [Value::Int(1), Value::Int(1)]);
    assert_eq!([first.read(), second.read()], [Value::bulk("job"), Value::bulk("job")]);
    assert_eq!(client.info_number("scripts_on_all_shards"), wide_before);
}

#[test]
fn endless_scripts_on_several_shards_are_all_killed() {
    let server = Shards(4).start(&[WITH_AOF, &["--busy-reply-threshold", "20"]].concat());
    let script = "while ARGV[1] do redis.call('GET', KEYS[1]) end";
    let [mut killer, mut runners @ ..] = [(); 5].map(|()| server.client());
    assert!(is_narrow(&mut killer, &cmd!["EVAL", script, 1, "key"]));
    for (runner, key) in runners.iter_mut().zip(spread_keys("key")) {
        runner.send(cmd!["EVAL", script, 1, key, "spin"]);
    }
    thread::scope(|scope| {
        let reading = scope.spawn(|| runners.iter_mut().map(Client::read).collect::<Vec<_>>());
        wait_until("all have ended", || {
            killer.call("SCRIPT KILL");
            reading.is_finished()
        });
        for reply in reading.join().unwrap() {
            // One that came late has met the others.
            assert!(matches!(reply.error_code(), Some("ERR" | "BUSY")), "{reply:?}");
        }
    });
    assert_eq!(killer.call("SCRIPT KILL").error_code(), Some("NOTBUSY"));
    killer.ok("SET key 1");
}

#[test]
fn a_pipeline_of_scripts_that_add_much_meets_the_limit_in_order() {
    let by_offset = "return redis.call('SETBIT', KEYS[1], 8 * ARGV[1], 1)";
    let by_length = "return redis.call('APPEND', KEYS[1], ('x'):rep(ARGV[1]))";
    for (policy, (script, first_bytes)) in ["noeviction", "allkeys-lru"]
        .into_iter()
        .flat_map(|policy| [(by_offset, 1), (by_length, 1_000_000)].map(|way| (policy, way)))
    {
        let server =
            Shards(4).start(&["--save", "", "--maxmemory", "20mb", "--maxmemory-policy", policy]);
        let mut client = server.client();
        assert!(is_narrow(&mut client, &cmd!["EVAL", script, 1, "first", first_bytes]));
        let days = (0..100).map(|day| cmd!["EVAL", script, 1, format!("day{day}"), 1_000_000]);
        let replies = client.pipeline(days.chain([cmd!["DBSIZE"]]));
        let is_refused =
            Vec::from_iter(replies[..100].iter().map(|it| it.error_code() == Some("OOM")));
        assert!(
            is_refused.is_sorted() && is_refused[99] == (policy == "noeviction"),
            "{replies:?}"
        );
        assert!((8..=22).contains(&replies[100].int()), "{policy}: {:?}", replies[100]);
    }
}

#[test]
fn a_script_in_steady_use_is_not_evicted_and_a_renamed_command_is_not_taken_for_its_old_name() {
    let renames = ["--rename-command", "type", "", "--rename-command", "keys", "type"];
    let server = Shards(4).start(&renames);
    let (mut client, keys) = (server.client(), spread_keys("key"));
    let sha = client.call(cmd!["EVAL", "return redis.sha1hex(ARGV[1])", 0, LIMITER]).text();
    client.call(cmd!["EVAL", LIMITER, 1, keys[0]]);
    for number in 0..700 {
        eval(&mut client, &format!("return {number}"));
        client.call(cmd!["EVALSHA", sha, 1, keys[number % 4]]).int();
    }
    let listing = cmd!["EVAL", "return #redis.call('TYPE', KEYS[1])", 1, "*"];
    assert!(!is_narrow(&mut client, &listing));
    assert_eq!(client.call(listing).int(), 4);
}
