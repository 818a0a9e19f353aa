//! Scripts that do not end.

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use super::{eval, library};
use crate::support::{Shards, WITH_AOF, shut_down, spread_keys};

on_1_and_4_shards!(
    an_endless_script_gives_busy_until_it_is_killed,
    an_endless_function_shows_in_its_stats,
    a_script_that_has_written_yields_only_to_shutdown,
    commands_wait_for_a_script_below_the_threshold,
);

fn start(shards: Shards) -> Server {
    shards.start(&[WITH_AOF, &["--busy-reply-threshold", "20"]].concat())
}

/// Returns a client of each core, which has heard BUSY.
fn wait_until_busy(server: &Server) -> [Client; 4] {
    [(); 4].map(|()| {
        let mut client = server.client();
        wait_until("BUSY", || client.call("PING").error_code() == Some("BUSY"));
        assert_eq!(client.call("GET key").error_code(), Some("BUSY"));
        client
    })
}

fn an_endless_script_gives_busy_until_it_is_killed(shards: Shards) {
    let server = start(shards);
    let mut runner = server.client();
    assert_eq!(runner.call("SCRIPT KILL").error_code(), Some("NOTBUSY"));
    for script in [
        "spin()",
        "while true do pcall(function() while true do redis.call('GET', 'key') end end) end",
        "while true do xpcall(spin, spin) end",
        "while true do redis.pcall('INFO') end",
        "local function nest(depth) while true do
            coroutine.resume(coroutine.create(depth > 0 and nest or spin), depth - 1) end end
         nest(5)",
    ] {
        runner.send(cmd![
            "EVAL",
            format!("local function spin() while true do end end {script}"),
            0
        ]);
        let [mut killer, ..] = wait_until_busy(&server);
        assert_eq!(killer.call("FUNCTION KILL").error_code(), Some("BUSY"));
        killer.ok("SCRIPT KILL");
        let reply = format!("{:?}", runner.read());
        assert!(reply.contains("ERR Script killed by user with SCRIPT KILL..."), "{reply}");
        assert_eq!(eval(&mut killer, "for _ = 1, 50000 do end return 1"), Value::Int(1));
    }
}

fn an_endless_function_shows_in_its_stats(shards: Shards) {
    let server = start(shards);
    let mut runner = server.client();
    let reply = runner.call(cmd!["FUNCTION", "LOAD", "#!lua name=slow\nwhile true do end"]);
    assert!(format!("{reply:?}").contains("FUNCTION LOAD timeout"), "{reply:?}");
    runner.call(cmd!["FUNCTION", "LOAD", library("spin", "while true do end")]);
    runner.send("FCALL spin 0");
    let [mut client, ..] = wait_until_busy(&server);
    let running = client.call("FUNCTION STATS").into_items().swap_remove(1).into_items();
    assert_eq!(running[3], Value::Array(["FCALL", "spin", "0"].map(Value::bulk).into()));
    client.ok("FUNCTION KILL");
    assert_eq!(runner.read().error_code(), Some("ERR"));
    assert!(client.call("FUNCTION STATS").into_items()[1].is_null());
}

fn a_script_that_has_written_yields_only_to_shutdown(shards: Shards) {
    let (mut server, keys) = (start(shards), spread_keys("key"));
    let mut runner = server.client();
    runner.ok("SET acknowledged 1");
    let script = "for _, key in ipairs(ARGV) do redis.call('SET', key, 1) end while true do end";
    runner.send(cmd!["EVAL", script, 0].args(&keys));
    let [mut client, ..] = wait_until_busy(&server);
    assert_eq!(client.call("SCRIPT KILL").error_code(), Some("UNKILLABLE"));
    assert_eq!(client.call("SHUTDOWN").error_code(), Some("BUSY"));
    shut_down(&mut server, "SHUTDOWN NOSAVE");
    server.restart();
    assert_eq!(server.client().call("KEYS *"), Value::Array(vec![Value::bulk("acknowledged")]));
}

fn commands_wait_for_a_script_below_the_threshold(shards: Shards) {
    let server = shards.start(&["--busy-reply-threshold", "0"]);
    let (mut runner, mut waiters) = (server.client(), [(); 4].map(|()| server.client()));
    runner.call(cmd!["FUNCTION", "LOAD", library("spin", "while true do end")]);
    runner.send("FCALL spin 0");
    let mut killer = server.client();
    wait_until("the function", || !killer.call("FUNCTION STATS").into_items()[1].is_null());
    waiters.iter_mut().for_each(|waiter| waiter.send("SET key 1"));
    killer.ok("FUNCTION KILL");
    waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read(), Value::ok()));
}
