//! Client tracking: whoever may have cached a key hears when it changes.

use std::thread;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use crate::support::data::write;
use crate::support::replies::{assert_answered_as_by_redis, pushed, spelled};
use crate::support::{Shards, WITH_AOF, spread_keys};

on_1_and_4_shards!(
    options_are_checked_and_reported_as_by_redis,
    a_read_key_is_invalidated_once,
    caching_holds_for_one_command_or_transaction,
    broadcasts_follow_prefixes_and_spare_a_no_loop_writer,
    flushes_expiry_and_eviction_invalidate,
    an_eviction_that_cannot_make_room_is_told_before_the_next_read,
    messages_are_redirected_until_the_target_goes,
    a_broken_redirect_is_told_before_the_next_reply,
    a_full_table_invalidates_what_it_drops,
    a_woken_command_is_tracked_for_its_own_client,
    a_script_tracks_what_it_reads_and_not_what_it_declares,
    a_cache_is_never_left_stale_by_a_racing_writer,
);

const NOTHING: [&str; 0] = [];

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    client.call("HELLO 3");
    client.ok(format!("CLIENT TRACKING ON {options}"));
    client
}

fn options_are_checked_and_reported_as_by_redis(shards: Shards) {
    let script = "GETREDIR; TRACKINGINFO; CACHING yes; TRACKING maybe; TRACKING on PREFIX a; \
        TRACKING on REDIRECT 999999; TRACKING on REDIRECT x; TRACKING on REDIRECT; TRACKING on OPTIN OPTOUT; \
        TRACKING on BCAST OPTIN; TRACKING on OPTIN NOLOOP; CACHING no; CACHING yes; GETREDIR; \
        TRACKING on OPTOUT; TRACKING on BCAST; TRACKING off; TRACKING on BCAST PREFIX ab PREFIX a; \
        TRACKING on BCAST PREFIX ab PREFIX c; TRACKING on BCAST PREFIX abc; TRACKING on BCAST PREFIX d; \
        TRACKINGINFO";
    let commands: Vec<_> = script.split("; ").map(|line| format!("CLIENT {line}")).collect();
    let mut commands: Vec<_> = commands.iter().map(String::as_str).collect();
    commands.extend(["RESET", "CLIENT TRACKINGINFO"]);
    assert_answered_as_by_redis(&shards.start(&[]), &commands);
}

fn a_read_key_is_invalidated_once(shards: Shards) {
    let server = shards.start(WITH_AOF);
    let (mut reader, mut writer, keys) = (tracker(&server, ""), server.client(), spread_keys("k"));
    reader.call(cmd!["MGET"].args(&keys));
    assert_eq!(writer.info_number("tracking_total_keys"), 4);
    write(&mut writer, keys.iter().chain(&keys).map(|key| cmd!["INCR", key]));
    writer.ok("SET unread 1");
    assert_eq!(pushed(&mut reader), keys.map(|key| format!("invalidate {key}")));

    assert_eq!(spelled(reader.transaction(["GET own", "INCR own"])), "nil 1");
    assert_eq!(pushed(&mut reader), ["invalidate own"]);
    reader.call("GET own");
    reader.ok("CLIENT TRACKING OFF");
    writer.call("INCR own");
    assert_eq!(pushed(&mut reader), NOTHING);
    assert_eq!(writer.info_number("tracking_clients"), 0);

    reader.transaction(["CLIENT TRACKING ON", "GET own"]);
    assert_eq!(spelled(reader.read()), "invalidate nil");
}

fn caching_holds_for_one_command_or_transaction(shards: Shards) {
    let server = shards.start(&[]);
    let [mut opted_in, mut opted_out] = ["OPTIN", "OPTOUT"].map(|mode| tracker(&server, mode));
    for (client, choice) in
        [(&mut opted_in, "CLIENT CACHING yes"), (&mut opted_out, "CLIENT CACHING no")]
    {
        write(
            client,
            ["GET a", choice, "GET b", "GET c", choice, "MULTI", "GET d", "GET e", "EXEC", "GET f"],
        );
    }
    write(&mut server.client(), "abcdef".chars().map(|key| format!("SET {key} 1")));
    assert_eq!(pushed(&mut opted_in), ["invalidate b", "invalidate d", "invalidate e"]);
    assert_eq!(pushed(&mut opted_out), ["invalidate a", "invalidate c", "invalidate f"]);
}

fn broadcasts_follow_prefixes_and_spare_a_no_loop_writer(shards: Shards) {
    let server = shards.start(&[]);
    let mut some = tracker(&server, "BCAST PREFIX a: PREFIX b:");
    let mut writer = tracker(&server, "BCAST NOLOOP");
    writer.ok("MSET a:1 v a:2 v b:1 v c:1 v");
    assert_eq!(pushed(&mut some), ["invalidate a:1 a:2", "invalidate b:1"]);
    some.ok("SET c:2 v");
    assert_eq!(pushed(&mut writer), ["invalidate c:2"]);
}

fn flushes_expiry_and_eviction_invalidate(shards: Shards) {
    let server = shards.start(&["--maxmemory-policy", "allkeys-random"]);
    let (mut reader, mut other) = (tracker(&server, "NOLOOP"), server.client());
    for command in ["FLUSHALL", "FLUSHDB", "SWAPDB 0 1"] {
        other.ok(command);
        assert_eq!(pushed(&mut reader), ["invalidate nil"], "{command}");
    }
    reader.transaction(["SET brief v PX 20", "GET brief"]);
    assert_eq!(spelled(reader.read()), "invalidate brief");
    reader.transaction(["HSET hash a 1 b 2", "HPEXPIRE hash 20 FIELDS 1 a", "HGETALL hash"]);
    assert_eq!(spelled(reader.read()), "invalidate hash");
    reader.call("HGETALL hash");
    other.ok("CONFIG SET maxmemory 1");
    assert_eq!(spelled(reader.read()), "invalidate hash");
}

fn an_eviction_that_cannot_make_room_is_told_before_the_next_read(shards: Shards) {
    let server = shards.start(&["--maxmemory-policy", "volatile-random"]);
    let (mut reader, [cached, large, ..]) = (tracker(&server, ""), spread_keys("k"));
    let limit = server.client().info_number("used_memory") + (1 << 20);
    reader.ok(cmd!["CONFIG", "SET", "maxmemory", limit]);
    reader.pipeline([cmd!["SET", &cached, "v", "EX", 999], cmd!["GET", &cached]]);
    reader.send(cmd!["SETRANGE", &large, 2 * limit, "v"]);
    let mut seen = vec![reader.read()];
    reader.send(cmd!["GET", &cached]);
    seen.extend([reader.read(), reader.read()]);
    assert!(seen.pop().unwrap().is_null(), "{seen:?}");
    assert!(seen.into_iter().map(spelled).any(|it| it == format!("invalidate {cached}")));
}

fn messages_are_redirected_until_the_target_goes(shards: Shards) {
    let server = shards.start(&[]);
    let (mut target, mut writer) = (server.client(), server.client());
    let id = target.call("CLIENT ID").int();
    target.call("SUBSCRIBE __redis__:invalidate");
    let mut reader = tracker(&server, &format!("REDIRECT {id}"));
    assert_eq!(reader.call("CLIENT GETREDIR").int(), id);
    reader.call("MGET a b");
    writer.ok("SET a 1");
    assert_eq!(spelled(target.read()), "message __redis__:invalidate a");
    target.ok("QUIT");
    writer.ok("SET b 1");
    assert_eq!(spelled(reader.read()), format!("tracking-redir-broken {id}"));
    assert!(reader.call("CLIENT INFO").text().contains(" flags=tR "));
}

fn a_broken_redirect_is_told_before_the_next_reply(shards: Shards) {
    let server = shards.start(&[]);
    for _ in 0..20 {
        let mut target = server.client();
        let id = target.call("CLIENT ID").int();
        let mut reader = tracker(&server, &format!("REDIRECT {id}"));
        reader.call("GET k");
        target.ok("QUIT");
        reader.ok("SET k v");
        assert_eq!(pushed(&mut reader), [format!("tracking-redir-broken {id}")]);
    }
}

fn a_full_table_invalidates_what_it_drops(shards: Shards) {
    let server = shards.start(&["--tracking-table-max-keys", "10"]);
    let (mut reader, mut other) = (tracker(&server, ""), server.client());
    reader.call(cmd!["MGET"].args(0..1000));
    wait_until("the table has shrunk", || other.info_number("tracking_total_keys") == 10);
    assert_eq!(pushed(&mut reader).len(), 990);

    let mut newcomer = tracker(&server, "");
    newcomer.call("GET fresh");
    assert!(spelled(reader.read()).starts_with("invalidate "));
    assert_eq!(pushed(&mut newcomer), NOTHING);
}

fn a_woken_command_is_tracked_for_its_own_client(shards: Shards) {
    let server = shards.start(&[]);
    let (mut waiter, mut writer) = (tracker(&server, ""), tracker(&server, "NOLOOP"));
    waiter.call("LLEN to");
    writer.call("LLEN to");
    waiter.send("BLMOVE from to LEFT LEFT 0");
    writer.wait_for_info("blocked_clients", "1");
    writer.call("RPUSH from job");
    assert_eq!(pushed(&mut waiter), ["job", "invalidate to"]);
    assert_eq!(pushed(&mut writer), ["invalidate to"]);
}

fn a_script_tracks_what_it_reads_and_not_what_it_declares(shards: Shards) {
    let server = shards.start(&[]);
    let mut reader = tracker(&server, "");
    reader.call(cmd!["EVAL_RO", "return redis.call('get', 'read')", 1, "declared"]);
    server.client().call(cmd!["EVAL", "return redis.call('mset', 'read', 1, 'declared', 1)", 0]);
    assert_eq!(pushed(&mut reader), ["invalidate read"]);
}

fn a_cache_is_never_left_stale_by_a_racing_writer(shards: Shards) {
    const LAST: i64 = 500;
    let server = shards.start(WITH_AOF);
    let (mut reader, mut writer) = (tracker(&server, ""), server.client());
    writer.ok("SET counter 0");
    thread::scope(|scope| {
        scope.spawn(|| (0..LAST).for_each(|_| _ = writer.call("INCR counter")));
        // It reads again only when told to, so one lost message would leave it waiting.
        while reader.call("GET counter").int() < LAST {
            assert!(matches!(reader.read(), Value::Push(_)));
        }
    });
}
