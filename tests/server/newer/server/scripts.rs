//! What scripts have gained: Valkey's names, all of INFO, and a way through a pause.

use shardkeep_testkit::{Peer, cmd};

use super::assert_answered_as_by;
use crate::support::Shards;
use crate::support::replies::spelled;

on_1_and_4_shards!(
    scripts_are_shown_and_may_say_server,
    info_in_a_script_has_every_section,
    code_that_declares_no_writes_passes_a_pause_of_writes,
);

fn scripts_are_shown_and_may_say_server(shards: Shards) {
    let server = shards.start(&[]);
    let script = "SCRIPT SHOW x; SCRIPT FLUSH; SCRIPT SHOW 930269f31393d0be681588b6ab08dccee7d6bb67; \
        SCRIPT LOAD return(1); SCRIPT SHOW 930269F31393D0BE681588B6AB08DCCEE7D6BB67; \
        EVAL return(server==redis) 0; EVAL return(server.call('incr',KEYS[1])) 1 n";
    assert_answered_as_by(Peer::Valkey9, &server, script);
    let mut client = server.client();
    let sha = client.call(cmd!["SCRIPT", "LOAD", "return 2"]).text();
    assert_eq!(client.call(cmd!["SCRIPT", "SHOW", sha]).text(), "return 2");
    let library = "#!lua name=l\nserver.register_function('f', function(keys) \
        return server.call('incr', keys[1]) end)";
    client.call(cmd!["FUNCTION", "LOAD", library]);
    assert_eq!([(); 2].map(|()| client.call("FCALL f 1 n").int()), [3, 4]);
}

fn info_in_a_script_has_every_section(shards: Shards) {
    let server = shards.start(&[]);
    let mut clients = [(); 4].map(|()| server.client());
    clients.iter_mut().for_each(|client| client.ok("SET k v"));
    let titles =
        |text: &str| Vec::from_iter(text.lines().filter(|it| it.starts_with('#'))).concat();
    for section in ["default", "everything", "clients"] {
        let inside =
            clients[0].call(cmd!["EVAL", "return redis.call('info', ARGV[1])", 0, section]);
        assert_eq!(titles(&inside.text()), titles(&clients[0].call(cmd!["INFO", section]).text()));
        assert_eq!(inside.text().contains("cmdstat_set:calls=4,"), section == "everything");
    }
}

fn code_that_declares_no_writes_passes_a_pause_of_writes(shards: Shards) {
    let reading = "#!lua flags=no-writes\nreturn redis.call('get', KEYS[1])";
    let library = "#!lua name=l\n\
        redis.register_function('put', function(keys) return redis.call('set', keys[1], 'new') end) \
        redis.register_function{function_name = 'Look', flags = {'no-writes'}, \
            callback = function(keys) return redis.call('get', keys[1]) end}";
    let server = shards.start(&[]);
    let [mut client, mut caller, mut undeclared] = [(); 3].map(|()| server.client());
    client.ok("SET k old");
    client.call(cmd!["FUNCTION", "LOAD", library]);
    let sha = client.call(cmd!["SCRIPT", "LOAD", reading]).text();
    client.ok("CLIENT PAUSE 600000 WRITE");
    assert_eq!(client.info_field("paused_actions"), "write");
    caller.send("FCALL put 1 k");
    undeclared.send(cmd!["EVAL", "return redis.call('set', 'k', 'new')", 0]);
    client.wait_for_info("blocked_clients", "2");
    let reads = [
        cmd!["EVAL", reading, 1, "k"],
        cmd!["EVALSHA", sha, 1, "k"],
        cmd!["FCALL", "look", 1, "k"],
    ];
    for read in &reads {
        assert_eq!(spelled(client.call(read)), "old");
    }
    assert_eq!(spelled(client.transaction(&reads)), "old old old");
    client.ok("CLIENT UNPAUSE");
    assert_eq!([caller.read(), undeclared.read()].map(spelled), ["OK", "OK"]);
}
