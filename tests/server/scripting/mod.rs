//! Scripts and functions across shards, and across restarts.

mod busy;
mod debug;
mod language;
mod narrow;

use std::{fs, thread};

use shardkeep_testkit::{Client, Peer, Server, Value, cmd};

use crate::support::{Shards, WITH_AOF, dump_path, load_in, rewrite, spread_keys};

on_1_and_4_shards!(
    undeclared_keys_change_atomically,
    waiters_are_served_after_the_script,
    a_script_is_logged_as_its_effects,
    scripts_are_known_to_every_connection_in_pipeline_order,
    only_a_first_write_is_refused_for_memory,
    libraries_survive_restarts_on_other_shard_counts,
    a_library_has_one_state,
);

fn library(name: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function() {body} end)")
}

fn eval(client: &mut Client, script: &str) -> Value {
    client.call(cmd!["EVAL", script, 0])
}

fn undeclared_keys_change_atomically(shards: Shards) {
    let (server, keys) = (shards.start(&[]), spread_keys("count"));
    let script = "for _, key in ipairs(ARGV) do redis.call('INCR', key) end";
    thread::scope(|scope| {
        for mut client in [server.client(), server.client(), server.client()] {
            let keys = &keys;
            scope.spawn(move || {
                for _ in 0..200 {
                    assert!(client.call(cmd!["EVAL", script, 0].args(keys)).is_null());
                    let counts = client.call(cmd!["MGET"].args(keys)).into_items();
                    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
                }
            });
        }
    });
    assert_eq!(server.client().call(cmd!["GET", keys[3]]), Value::bulk("600"));
}

fn waiters_are_served_after_the_script(shards: Shards) {
    let (server, [from, to, ..]) = (shards.start(&[]), spread_keys("list"));
    let [mut client, mut waiter, mut listener] = [(); 3].map(|()| server.client());
    listener.call("SUBSCRIBE news");
    waiter.send(cmd!["BLMOVE", from, to, "LEFT", "LEFT", 0]);
    client.wait_for_info("blocked_clients", "1");
    let script = "redis.call('LPUSH', ARGV[1], 'a') redis.call('LPUSH', ARGV[1], 'b')
        redis.call('PUBLISH', 'news', 'pushed')
        return {redis.call('LLEN', ARGV[1]), redis.call('BLPOP', 'none', 0)}";
    let reply = client.call(cmd!["EVAL", script, 0, from]);
    assert_eq!(reply, Value::Array(vec![Value::Int(2), Value::NullBulk]));
    assert_eq!(waiter.read(), Value::bulk("b"));
    assert_eq!(listener.read().into_items()[2], Value::bulk("pushed"));
}

fn a_script_is_logged_as_its_effects(shards: Shards) {
    let (mut server, keys) = (shards.start(WITH_AOF), spread_keys("key"));
    let script = "for _, key in ipairs(ARGV) do
        redis.call('SET', key, table.concat(redis.call('TIME')) .. math.random()) end
        redis.call('SELECT', 3) redis.call('SET', 'elsewhere', 1) error('too late')";
    let mut client = server.client();
    assert_eq!(client.call(cmd!["EVAL", script, 0].args(&keys)).error_code(), Some("ERR"));
    let values = client.call(cmd!["MGET"].args(&keys));
    assert_eq!(client.call("DBSIZE"), Value::Int(4));
    server.restart();
    let mut client = server.client();
    assert_eq!(client.call(cmd!["MGET"].args(&keys)), values);
    client.ok("SELECT 3");
    assert_eq!(client.call("GET elsewhere"), Value::bulk("1"));
}

fn scripts_are_known_to_every_connection_in_pipeline_order(shards: Shards) {
    let server = shards.start(&[]);
    let sha = server.client().call(cmd!["SCRIPT", "LOAD", "return 7"]).text();
    for mut client in [(); 4].map(|()| server.client()) {
        let by_sha = || cmd!["EVALSHA", sha, 0];
        let replies = client.pipeline([
            by_sha(),
            cmd!["SCRIPT", "FLUSH"],
            by_sha(),
            cmd!["EVAL", "return 7", 0],
            by_sha(),
        ]);
        assert_eq!([&replies[0], &replies[4]], [&Value::Int(7); 2]);
        assert_eq!(replies[2].error_code(), Some("NOSCRIPT"));
    }
}

#[test]
fn only_scripts_that_were_never_loaded_are_evicted() {
    let server = Shards(4).start(&[]);
    let mut client = server.client();
    let loaded = client.call(cmd!["SCRIPT", "LOAD", "return 'loaded'"]).text();
    client.pipeline((0..600).map(|number| cmd!["EVAL", format!("return {number}"), 0]));
    assert_eq!(client.info_number("number_of_cached_scripts"), 501);
    assert_eq!(client.info_number("evicted_scripts"), 100);
    assert_eq!(client.call(cmd!["EVALSHA", loaded, 0]), Value::bulk("loaded"));
}

fn only_a_first_write_is_refused_for_memory(shards: Shards) {
    let server = shards.start(&[]);
    let mut client = server.client();
    client.ok("CONFIG SET maxmemory 1");
    let set = "return redis.call('SET', 'key', 1)";
    assert_eq!(eval(&mut client, set).error_code(), Some("OOM"));
    assert_eq!(
        client.transaction([cmd!["EVAL", set, 0]]).into_items()[0].error_code(),
        Some("OOM")
    );
    assert_eq!(eval(&mut client, "#!lua\nreturn 1").error_code(), Some("OOM"));
    assert_eq!(eval(&mut client, "return redis.call('EXISTS', 'key')"), Value::Int(0));
    assert_eq!(eval(&mut client, &format!("redis.call('DEL', 'key') {set}")), Value::ok());
    assert_eq!(eval(&mut client, &format!("#!lua flags=allow-oom\n{set}")), Value::ok());
    client.ok("CONFIG SET maxmemory 0");
    assert_eq!(eval(&mut client, set), Value::ok());
    assert_eq!(client.info("errorstats")["errorstat_OOM"], "count=3");
    assert!(client.info("commandstats")["cmdstat_set"].starts_with("calls=3,"));
}

#[test]
fn a_failed_save_stops_the_writes_of_scripts() {
    let server = Shards(4).start(&["--save", "3600 1"]);
    fs::create_dir_all(dump_path(&server).join("in-the-way")).unwrap();
    let mut client = server.client();
    client.pipeline(["SET key 1", "BGSAVE"]);
    client.wait_for_info("rdb_last_bgsave_status", "err");
    assert_eq!(eval(&mut client, "redis.call('DEL', 'key')").error_code(), Some("MISCONF"));
    assert_eq!(eval(&mut client, "#!lua\nreturn 1").error_code(), Some("MISCONF"));
    assert_eq!(eval(&mut client, "return redis.call('GET', 'key')"), Value::bulk("1"));
}

#[test]
fn scripts_see_commands_under_their_new_names() {
    let renames = ["--rename-command", "flushall", "", "--rename-command", "set", "put"];
    let mut server = Shards(4).start(&[WITH_AOF, &renames].concat());
    assert_eq!(eval(&mut server.client(), "return redis.call('put', 'key', 1)"), Value::ok());
    assert_eq!(eval(&mut server.client(), "redis.call('flushall')").error_code(), Some("ERR"));
    server.restart();
    assert_eq!(server.client().call("GET key"), Value::bulk("1"));
}

fn libraries_survive_restarts_on_other_shard_counts(shards: Shards) {
    let expect = |server: &Server, names: &[&str]| {
        let mut client = server.client();
        assert_eq!(client.call("FUNCTION LIST").into_items().len(), names.len());
        for name in names {
            assert_eq!(client.call(cmd!["FCALL", name, 0]), Value::bulk(name));
        }
    };
    let load = |client: &mut Client, name: &str| {
        let source = library(name, &format!("return '{name}'"));
        assert_eq!(client.call(cmd!["FUNCTION", "LOAD", source]), Value::bulk(name));
    };
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    ["based", "deleted"].into_iter().for_each(|name| load(&mut client, name));
    rewrite(&mut client);
    load(&mut client, "logged");
    client.ok("FUNCTION DELETE deleted");
    client.ok("FLUSHALL");
    Shards(3).restart(&mut server, WITH_AOF);
    expect(&server, &["based", "logged"]);

    // A payload and a dump go to Redis, and come back from it.
    server.client().ok("SAVE");
    let redis = load_in(Peer::Redis8, &dump_path(&server));
    expect(&redis, &["based", "logged"]);
    let payload = server.client().call("FUNCTION DUMP");
    redis.client().ok(cmd!["FUNCTION", "RESTORE", payload.bytes(), "FLUSH"]);
    load(&mut redis.client(), "restored");
    let payload = redis.client().call("FUNCTION DUMP");
    let restore = || cmd!["FUNCTION", "RESTORE", payload.bytes()];
    assert_eq!(server.client().call(restore()).error_code(), Some("ERR"));
    expect(&server, &["based", "logged"]);
    server.client().ok(restore().arg("REPLACE"));
    shards.restart(&mut server, WITH_AOF);
    expect(&server, &["based", "logged", "restored"]);
    redis.client().ok("SAVE");
    fs::copy(dump_path(&redis), dump_path(&server)).unwrap();
    shards.restart(&mut server, &["--save", ""]);
    expect(&server, &["based", "logged", "restored"]);

    for (command, header) in [("FLUSHALL", b"REDIS0010"), ("FUNCTION FLUSH", b"REDIS0009")] {
        server.client().ok(command);
        server.client().ok("SAVE");
        assert!(fs::read(dump_path(&server)).unwrap().starts_with(header));
    }
}

fn a_library_has_one_state(shards: Shards) {
    let server = shards.start(&[]);
    let source = "#!lua name=counter\nlocal count = 0
        redis.register_function('count', function() count = count + 1 return count end)";
    server.client().call(cmd!["FUNCTION", "LOAD", source]);
    for (count, mut client) in (1..).zip([(); 8].map(|()| server.client())) {
        assert_eq!(client.call("FCALL count 0"), Value::Int(count));
    }
}
