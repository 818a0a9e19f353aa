//! The metrics say what has happened.

use shardkeep_testkit::{Peer, Server, Signal, cmd, wait_until};

use super::start;
use crate::support::data::{write, write_ballast};
use crate::support::replicas::{PROMPT_PEER, catch_up, follow};
use crate::support::{Shards, WITH_AOF, bgsave, rewrite, spread_keys};

#[test]
fn load_is_shown_on_the_shard_that_has_it() {
    let (server, port) = start(Shards(4), &[]);
    let (mut client, key) = (server.client(), &spread_keys("hot")[2]);
    client.ok("CONFIG RESETSTAT");
    write(&mut client, (0..300).flat_map(|_| [cmd!["INCR", key], cmd!["GET", key]]));
    assert_eq!(client.call(cmd!["LPOP", key]).error_code(), Some("WRONGTYPE"));
    assert_eq!(client.call("GET").error_code(), Some("ERR"));
    wait_until("the earlier clients have gone", || client.info_number("connected_clients") == 1);

    let page = port.scrape();
    let by_shard = |name| [0, 1, 2, 3].map(|shard| page[&format!("{name}{{shard=\"{shard}\"}}")]);
    assert_eq!(by_shard("shard_keys"), [0.0, 0.0, 1.0, 0.0]);
    assert_eq!(by_shard("shard_changes_total"), [0.0, 0.0, 300.0, 0.0]);
    assert_eq!(by_shard("shard_lookups_total"), [0.0, 0.0, 300.0, 0.0]);
    assert_eq!(by_shard("shard_clients").iter().sum::<f64>(), 1.0);
    let served = by_shard("shard_commands_total").map(|count| f64::from(count > 600.0));
    assert_eq!(served, by_shard("shard_clients"));
    let cpu_seconds = by_shard("shard_cpu_seconds_total");
    assert!(cpu_seconds[2] > 0.0 && cpu_seconds.iter().sum::<f64>() <= page["cpu_seconds_total"]);
    for (series, count) in [
        (r#"commands_total{command="incr"}"#, 300.0),
        (r#"command_duration_seconds_count{command="incr"}"#, 300.0),
        (r#"command_duration_seconds_bucket{command="incr",le="+Inf"}"#, 300.0),
        (r#"commands_failed_total{command="lpop"}"#, 1.0),
        (r#"commands_rejected_total{command="get"}"#, 1.0),
        (r#"error_replies_total{code="WRONGTYPE"}"#, 1.0),
    ] {
        assert_eq!(page[series], count, "{series}");
    }
}

#[test]
fn a_time_falls_into_the_bucket_that_bounds_it() {
    let (server, port) = start(Shards(1), &[WITH_AOF, &["--appendfsync", "always"]].concat());
    server.client().ok("SET key value");
    let page = port.scrape();
    for (name, label) in [("command", r#"command="set""#), ("aof_fsync", r#"shard="0""#)] {
        let figure = |part| page[&format!("{name}_duration_seconds_{part}{{{label}}}")];
        let prefix = format!("{name}_duration_seconds_bucket{{{label},le=\"");
        let mut bounds = page.iter().filter_map(|(series, count)| {
            Some((series.strip_prefix(&prefix)?.strip_suffix("\"}")?.parse::<f64>().ok()?, *count))
        });
        // With one time, the sum is that time.
        assert_eq!(figure("count"), 1.0, "{name}");
        let wrong = bounds.find(|(bound, count)| {
            *bound != figure("sum") && *count != f64::from(figure("sum") < *bound)
        });
        assert_eq!(wrong, None, "{name} took {}", figure("sum"));
    }
}

#[test]
fn an_unsynced_write_ages_until_it_is_synced() {
    let (server, port) = start(Shards(4), &[WITH_AOF, &["--appendfsync", "no"]].concat());
    let mut client = server.client();
    assert_eq!(port.scrape()["aof_oldest_unsynced_age_seconds"], 0.0);
    client.ok("SET key value");
    port.wait_for("aof_oldest_unsynced_age_seconds", |age| age >= 0.05);
    assert!(client.info_number("aof_oldest_unsynced_age_ms") >= 50);
    client.ok("CONFIG SET appendfsync always");
    assert_eq!(port.scrape()["aof_oldest_unsynced_age_seconds"], 0.0);
    assert_eq!(client.info_number("aof_oldest_unsynced_age_ms"), 0);
}

#[test]
fn snapshots_show_their_progress_and_their_end() {
    let (server, port) = start(Shards(4), WITH_AOF);
    let mut client = server.client();
    write_ballast(&mut client);
    assert_eq!(port.scrape()["unsaved_changes"], 4000.0);
    bgsave(&mut client);
    rewrite(&mut client);
    let page = port.scrape();
    let ends = ["saves_total", "last_save_ok", "aof_rewrites_total", "aof_last_rewrite_ok"];
    assert_eq!(ends.map(|name| page[name]), [1.0; 4]);
    assert_eq!(page["unsaved_changes"], 0.0);
    wait_until("a scrape meets a save under way", || {
        client.call("BGSAVE");
        let page = port.scrape();
        page[r#"snapshot_running{kind="save"}"#] == 1.0 && page["snapshot_progress_ratio"] > 0.0
    });
}

#[test]
fn a_primary_shows_how_far_a_stopped_replica_is_behind() {
    let (primary, port) = start(Shards(4), &[]);
    let mut replica = Server::start(Peer::Redis8.path(), PROMPT_PEER);
    follow(&replica, &primary);
    catch_up(&replica, &primary);
    let lag = |unit| format!("replica_lag_{unit}{{replica=\"127.0.0.1:{}\"}}", replica.port());
    let (bytes, seconds) = (lag("bytes"), lag("seconds"));
    port.wait_for(&bytes, |lag| lag == 0.0);
    replica.freeze();
    primary.client().ok(cmd!["SET", "key", "x".repeat(5000)]);
    port.wait_for(&bytes, |lag| lag > 5000.0);
    port.wait_for(&seconds, |lag| lag > 1.2);
    replica.signal(Signal::CONT);
    port.wait_for(&bytes, |lag| lag == 0.0);
}

#[test]
fn a_replica_shows_its_offset_and_its_link() {
    let mut primary = Server::start(Peer::Redis8.path(), PROMPT_PEER);
    let (replica, port) = start(Shards(4), &[]);
    follow(&replica, &primary);
    primary.client().ok("SET key value");
    let offset = primary.client().info_number("master_repl_offset") as f64;
    port.wait_for("replication_offset_bytes", |own| own >= offset);
    let link = ["is_replica", "primary_link_up", "primary_link_down_seconds"];
    assert_eq!(link.map(|name| port.scrape()[name]), [1.0, 1.0, 0.0]);
    primary.kill9();
    port.wait_for("primary_link_down_seconds", |seconds| seconds > 0.0);
    assert_eq!(port.scrape()["primary_link_up"], 0.0);
}

#[test]
fn a_backup_duty_that_fails_is_told_from_one_that_works() {
    let (_server, port) =
        start(Shards(1), &["--backup-dir", "backups", "--backup-command", "false"]);
    port.wait_for(r#"backup_ok{duty="command"}"#, |ok| ok == 0.0);
    let page = port.scrape();
    assert_eq!([page[r#"backup_ok{duty="archive"}"#], page["backup_snapshots_total"]], [1.0; 2]);
    let failing_age = page[r#"backup_last_ok_age_seconds{duty="command"}"#];
    assert!((0.0..=failing_age).contains(&page["backup_snapshot_age_seconds"]), "{page:?}");
}

#[test]
fn info_counts_what_was_freed_in_the_background() {
    let server = Shards(1).start(&[]);
    let mut client = server.client();
    write(&mut client, [cmd!["SADD", "large"].args(0..50_000), cmd!["UNLINK", "large"]]);
    client.wait_for_info("lazyfreed_objects", "1");
    client.ok("CONFIG RESETSTAT");
    assert_eq!(client.info_number("lazyfreed_objects"), 0);
}
