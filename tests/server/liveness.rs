//! Nothing that one client does keeps other work from ending, or keeps a core from sleeping.

use std::time::Duration;

use shardkeep_testkit::{Client, Value, cmd, wait_until};

use crate::support::data::write;
use crate::support::load::while_busy;
use crate::support::{Shards, bgsave, rewrite, spread_keys};

on_1_and_4_shards!(
    a_ticket_without_parts_commits,
    info_counts_the_keys_that_clients_wait_for,
    a_snapshot_and_expiry_end_under_a_stream_of_loans,
    chores_end_under_a_stream_of_scripts_that_hold_all_shards,
    clients_that_must_wait_let_the_cores_sleep,
    a_transaction_that_kills_its_own_connection_is_answered_whole,
    a_transaction_cannot_grow_past_the_query_buffer_limit,
);

const NO_SAVES: &[&str] = &["--save", ""];

fn a_ticket_without_parts_commits(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut client = server.client();
    client.call("HELLO 3");
    client.ok("CLIENT TRACKING on");
    assert_eq!(client.transaction(["PING"]).into_items(), [Value::simple("PONG")]);
    assert!(server.client().call("GET key").is_null());
}

fn a_snapshot_and_expiry_end_under_a_stream_of_loans(shards: Shards) {
    let mut server = shards.start(NO_SAVES);
    write(&mut server.client(), (0..40_000).map(|number| cmd!["SET", number, "v".repeat(100)]));
    let loan = |client: &mut Client, _, _| {
        client.try_call(cmd!["SINTER"].args(spread_keys("set"))).map(drop)
    };
    while_busy(&mut server, 12, loan, |server, progress| {
        progress.wait_for(5);
        let mut client = server.client();
        client.ok("SET brief v PX 1");
        bgsave(&mut client);
        client.wait_for_info("expired_keys", "1");
    });
}

fn chores_end_under_a_stream_of_scripts_that_hold_all_shards(shards: Shards) {
    const SCRIPT: &str = "redis.call('SET', redis.call('ECHO', ARGV[1]), ARGV[2], 'PX', ARGV[3])";
    let mut server = shards.start(&["--appendonly", "yes", "--maxmemory-policy", "allkeys-lru"]);
    write(&mut server.client(), (0..40_000).map(|number| cmd!["SET", number, "v".repeat(100)]));
    let call = |client: &mut Client, number, n| {
        client.try_call(cmd!["EVAL", SCRIPT, 0, format!("busy:{number}"), n, 600_000]).map(drop)
    };
    let rounds = while_busy(&mut server, 12, call, |server, progress| {
        progress.wait_for(5);
        let mut client = server.client();
        for key in spread_keys("brief") {
            assert!(client.call(cmd!["EVAL", SCRIPT, 0, key, "v", 1]).is_null());
        }
        client.wait_for_info("expired_keys", "4");
        bgsave(&mut client);
        rewrite(&mut client);
        client.ok("CONFIG SET maxmemory 3mb");
        wait_until("the data fits", || client.info_number("evicted_keys") > 10_000);
        client.ok("CONFIG SET maxmemory 0");
        progress.wait_for(5);
    });
    server.restart();
    let counts = server.client().call(cmd!["MGET"].args((0..12).map(|it| format!("busy:{it}"))));
    assert_eq!(counts.into_items().iter().map(|it| it.int() as u64).collect::<Vec<_>>(), rounds);
}

fn clients_that_must_wait_let_the_cores_sleep(shards: Shards) {
    let server = shards.start(&["--save", "", "--maxmemory-policy", "allkeys-lru"]);
    let (mut deaf, mut writer, mut admin) = (server.client(), server.client(), server.client());
    admin.ok(cmd!["SET", "large", "v".repeat(1 << 20)]);
    deaf.send_raw("GET large\r\n".repeat(300).as_bytes());
    wait_until("replies pile up", || {
        admin.info_number("client_recent_max_output_buffer") >= 64 << 20
    });
    admin.ok("CLIENT PAUSE 60000 WRITE");
    admin.ok("CONFIG SET maxmemory 1mb");
    writer.send("SET key value");
    admin.wait_for_info("blocked_clients", "1");

    // A thread that spins is always runnable, however busy the machine is.
    let threads = format!("/proc/{}/task", server.pid());
    wait_until("every thread sleeps", || {
        (0..5).all(|_| {
            std::thread::sleep(Duration::from_millis(7));
            std::fs::read_dir(&threads).unwrap().all(|thread| {
                std::fs::read_to_string(thread.unwrap().path().join("stat"))
                    .is_ok_and(|stat| stat.contains(") S "))
            })
        })
    });
    assert_eq!(admin.info_number("evicted_keys"), 0);
}

fn a_transaction_that_kills_its_own_connection_is_answered_whole(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let mut client = server.client();
    let kill = format!("CLIENT KILL ID {} SKIPME no", client.call("CLIENT ID").int());
    assert_eq!(client.transaction([kill.as_str(), "PING", "GET key"]).into_items().len(), 3);
    assert!(client.try_call("PING").is_err());
}

fn a_transaction_cannot_grow_past_the_query_buffer_limit(shards: Shards) {
    let server = shards.start(&["--save", "", "--client-query-buffer-limit", "1mb"]);
    let commands = std::iter::once("MULTI").chain(std::iter::repeat_n("SET key value", 100_000));
    assert!(server.client().try_pipeline(commands).is_err());
    server.client().wait_for_info("client_query_buffer_limit_disconnections", "1");
}

fn info_counts_the_keys_that_clients_wait_for(shards: Shards) {
    let server = shards.start(NO_SAVES);
    let (mut waiting, mut client) = ([server.client(), server.client()], server.client());
    client.ok("XGROUP CREATE stream group $ MKSTREAM");
    waiting[0].send("BLPOP a b a 0");
    waiting[1].send("XREADGROUP GROUP group me BLOCK 0 STREAMS stream >");
    client.wait_for_info("total_blocking_keys", "3");
    assert_eq!(client.info_number("total_blocking_keys_on_nokey"), 1);
}
