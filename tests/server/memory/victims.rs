//! Eviction takes the best keys of the whole server, stops in time, and is not starved.

use std::thread::sleep;
use std::time::Duration;

use shardkeep_testkit::{cmd, wait_until};

use super::*;
use crate::support::load::while_busy;
use crate::support::{Shards, WITH_AOF};

on_1_and_4_shards!(
    a_flood_on_one_shard_leaves_the_hot_keys_of_all,
    a_flood_on_one_shard_drives_out_the_cold_keys_of_the_others,
    a_lower_limit_is_reached_exactly_while_keys_keep_expiring,
    keys_that_have_expired_go_before_others,
    a_database_in_which_keys_always_expire_starves_no_other,
);

fn a_flood_on_one_shard_leaves_the_hot_keys_of_all(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let (mut client, value) = (server.client(), noise(1000, 1));
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-ttl"] {
        client.ok("FLUSHALL");
        let limit = counted(&mut client) + 8 * MB;
        set_limit(&mut client, policy, limit);
        write(&mut client, (0..300).map(|n| cmd!["SET", format!("sess:{n}"), value, "EX", 90_000]));
        for round in 0..60 {
            write(&mut client, (0..300).map(|n| format!("STRLEN sess:{n}")));
            let flood = (0..400).map(|n| format!("{{cache}}:{round}:{n}"));
            write(&mut client, flood.map(|key| cmd!["SET", key, value, "EX", 900]));
        }
        assert_eq!(count_keys(&mut client, "sess:*"), 300, "{policy}");
        wait_until("the limit holds", || counted(&mut client) <= limit);
        assert!(counted(&mut client) > limit - 40_000, "{policy} evicted too much");
    }
}

fn a_flood_on_one_shard_drives_out_the_cold_keys_of_the_others(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let mut client = server.client();
    // Chance would leave e^-0.8 of the old keys.
    for (policy, old_left) in [("allkeys-lru", 900..1800), ("allkeys-random", 1900..2700)] {
        client.ok("FLUSHALL");
        set_limit(&mut client, policy, 0);
        fill(&mut client, "{b}old", 5000);
        let limit = counted(&mut client);
        set_limit(&mut client, policy, limit);
        sleep(Duration::from_millis(20));
        fill(&mut client, "{a}new", 4000);
        wait_until("the limit holds", || counted(&mut client) <= limit);
        let left = count_keys(&mut client, "{b}*");
        assert!(old_left.contains(&left), "{policy}: {left}");
        assert!(client.call("DBSIZE").int() > 4900, "{policy}");
    }
}

fn expiring_writes(client: &mut Client, number: usize, round: u64) -> std::io::Result<()> {
    let set = |n| cmd!["SET", format!("brief:{number}:{round}:{n}"), "v", "PX", 1 + n % 50];
    let replies = client.try_pipeline((0..1000).map(set))?;
    assert_eq!(replies.iter().find(|reply| reply.error_code().is_some()), None);
    Ok(())
}

fn a_lower_limit_is_reached_exactly_while_keys_keep_expiring(shards: Shards) {
    let mut server = shards.start(WITH_AOF);
    let mut client = server.client();
    fill(&mut client, "lasting", 20_000);
    let limit = counted(&mut client) - 10 * MB;
    while_busy(&mut server, 2, expiring_writes, |_, progress| {
        progress.wait_for(5);
        set_limit(&mut client, "allkeys-lru", limit);
        wait_until("the limit holds", || counted(&mut client) <= limit);
        let expired = client.info_number("expired_keys");
        progress.wait_for(5);
        wait_until("keys go on expiring", || client.info_number("expired_keys") > expired + 2000);
    });
    let lasting = count_keys(&mut client, "lasting:*");
    assert!((8500..10_200).contains(&lasting), "{lasting}");
}

fn keys_that_have_expired_go_before_others(shards: Shards) {
    let server = shards.start(&["--save", ""]);
    let (mut client, value) = (server.client(), noise(1000, 1));
    fill(&mut client, "lasting", 1000);
    write(&mut client, (0..9000).map(|n| cmd!["SET", n, value, "EX", 9000]));
    let limit = counted(&mut client) - 2 * MB;
    // The pause keeps the sweep from coming first.
    let expire = (0..9000).map(|n| cmd!["PEXPIRE", n, 1]);
    client.transaction(expire.chain([cmd!["CLIENT", "PAUSE", 60_000, "WRITE"]])).into_items();
    set_limit(&mut client, "allkeys-lru", limit);
    sleep(Duration::from_millis(5));
    client.ok("CLIENT UNPAUSE");
    client.wait_for_info("expired_keys", "9000");
    assert_eq!((client.call("DBSIZE").int(), client.info_number("evicted_keys")), (1000, 0));
}

fn a_database_in_which_keys_always_expire_starves_no_other(shards: Shards) {
    let mut server = shards.start(&["--save", ""]);
    let mut client = server.client();
    while_busy(&mut server, 3, expiring_writes, |_, progress| {
        progress.wait_for(5);
        client.ok("SELECT 9");
        write(&mut client, (0..5000).map(|n| cmd!["SET", n, "v", "PX", 20]));
        wait_until("they are swept", || client.call("DBSIZE").int() == 0);
    });
}
