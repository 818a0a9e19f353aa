//! What the operator sees when the disk is full, slow or failing.

use std::fs;
use std::time::Duration;

use shardkeep_testkit::{Client, Server, Value, cmd, wait_until};

use crate::volume::{Format, Volume};
use crate::{stacked_volumes, start_on};

on_ext4_and_xfs!(
    a_full_disk_refuses_writes_serves_reads_loses_nothing_and_mends_itself,
    a_hanging_sync_shows_in_info_and_holds_up_no_read,
    under_always_a_hanging_sync_holds_up_only_the_reads_that_could_show_its_write,
    a_failed_sync_stops_writes_until_a_rewrite_has_stored_everything,
    writes_that_are_under_way_when_a_sync_fails_are_answered,
    a_replica_whose_disk_is_full_shows_its_link_as_down_and_then_catches_up,
    a_segment_can_grow_past_the_space_that_is_left,
    a_sync_that_fails_during_a_long_script_is_not_dropped,
    a_stop_after_a_failed_sync_stores_everything_or_exits_with_an_error,
);

/// Writes until one is refused, and returns how many were not.
fn write_until_refused(client: &mut Client, value_bytes: usize) -> i64 {
    let value = "v".repeat(value_bytes);
    for number in 0..100_000 {
        let reply = client.call(cmd!["SET", format!("key{number}"), &value]);
        if reply != Value::ok() {
            assert_eq!(reply.error_code(), Some("MISCONF"));
            return number;
        }
    }
    panic!("no write was refused");
}

fn wait_for_writes(client: &mut Client) {
    wait_until("writes resume", || client.call("SET resumed yes") == Value::ok());
}

fn a_full_disk_refuses_writes_serves_reads_loses_nothing_and_mends_itself(format: Format) {
    let volume = Volume::new(format, 128);
    let mut server = start_on(&volume, 4, &["--rdbcompression", "no"]);
    let mut client = server.client();
    client.ok("SAVE");
    let (dump, filler) = (fs::read(volume.path().join("dump.rdb")).unwrap(), volume.fill());

    let written = write_until_refused(&mut client, 32 * 1024);
    assert_eq!(client.call("PING").error_code(), Some("MISCONF"));
    assert_eq!(client.call("STRLEN key0").int(), 32 * 1024);
    assert_eq!(client.info_field("aof_last_write_status"), "err");
    assert_eq!(client.call("SAVE").error_code(), Some("ERR"));
    assert_eq!(fs::read(volume.path().join("dump.rdb")).unwrap(), dump);

    fs::remove_file(filler).unwrap();
    wait_for_writes(&mut client);
    server.restart();
    assert_eq!(server.client().call("DBSIZE").int(), written + 1);
}

fn a_hanging_sync_shows_in_info_and_holds_up_no_read(format: Format) {
    let volumes = stacked_volumes(format);
    let server = start_on(&volumes.0, 4, &[]);
    let mut client = server.client();
    client.ok("SET early yes");
    wait_until("the log is synced", || client.info_field("aof_synced_ticket") == "1");
    let manifest = volumes.0.path().join("appendonlydir/appendonly.aof.manifest");
    wait_until("the manifest says so", || {
        fs::read_to_string(&manifest).unwrap().contains("synced 1 ")
    });
    fs::File::open(manifest.parent().unwrap()).unwrap().sync_all().unwrap();
    let delayed = client.info_number("aof_delayed_fsync");

    // The image cannot be written now, so a sync hangs while the page cache above it still works.
    let frozen = volumes.1.freeze();
    client.ok("SET early still");
    wait_until("a sync has hung for 5 s", || {
        assert_eq!(client.call("PING"), Value::simple("PONG"));
        assert_eq!(client.call("GET early"), Value::bulk("still"));
        client.info_number("aof_current_fsync_time_ms") >= 5_000
    });
    assert_eq!(client.info_field("aof_synced_ticket"), "1");

    drop(frozen);
    client.wait_for_info("aof_synced_ticket", "2");
    assert_eq!(client.info_number("aof_delayed_fsync"), delayed + 1);
}

fn under_always_a_hanging_sync_holds_up_only_the_reads_that_could_show_its_write(format: Format) {
    let volumes = stacked_volumes(format);
    let server = start_on(&volumes.0, 4, &["--appendfsync", "always"]);
    let [mut writer, mut reader, mut late] = [(); 3].map(|()| server.client());
    writer.ok("MSET a 1 b 2 changed old");
    let manifest = volumes.0.path().join("appendonlydir/appendonly.aof.manifest");
    wait_until("the manifest says so", || {
        fs::read_to_string(&manifest).unwrap().contains("synced 1 ")
    });
    fs::File::open(manifest.parent().unwrap()).unwrap().sync_all().unwrap();
    let frozen = volumes.1.freeze();
    writer.send("SET changed new");
    wait_until("the sync hangs", || reader.info_number("aof_current_fsync_time_ms") > 100);
    late.send("GET changed");
    for mut reader in [(); 4].map(|()| server.client()) {
        assert_eq!(reader.call("MGET a b").into_items(), ["1", "2"].map(Value::bulk));
        assert_eq!(reader.transaction(["GET a", "EXISTS none"]).into_items()[0], Value::bulk("1"));
    }
    late.set_timeout(Duration::from_millis(200));
    assert!(late.try_read().is_err(), "a read has shown a write that is not synced");
    late.set_timeout(Duration::from_secs(60));
    drop(frozen);
    assert_eq!([writer.read(), late.read()], [Value::ok(), Value::bulk("new")]);
}

fn a_failed_sync_stops_writes_until_a_rewrite_has_stored_everything(format: Format) {
    let volumes = stacked_volumes(format);
    let mut server = start_on(&volumes.0, 4, &[]);
    let mut client = server.client();
    // The image is sparse, so the device now fails every write to a block that was never written.
    let filler = volumes.1.fill();
    let written = write_until_refused(&mut client, 200);
    assert_eq!(client.call("STRLEN key0").int(), 200);
    assert!(client.info_number("aof_synced_ticket") < written);

    fs::remove_file(filler).unwrap();
    wait_for_writes(&mut client);
    assert!(server.log().contains("a sync failed"), "{}", server.log());
    wait_until("the log is synced", || client.info_number("aof_synced_ticket") == written + 1);
    server.kill9();
    let remains = volumes.0.after_power_cut(&volumes.1);
    assert_eq!(start_on(&remains, 4, &[]).client().call("DBSIZE").int(), written + 1);
}

fn writes_that_are_under_way_when_a_sync_fails_are_answered(format: Format) {
    let volumes = stacked_volumes(format);
    let server = start_on(&volumes.0, 4, &[]);
    let _filler = volumes.1.fill();
    std::thread::scope(|scope| {
        for mut client in (0..16).map(|_| server.client()) {
            scope.spawn(move || write_until_refused(&mut client, 10));
        }
    });
    assert_eq!(server.client().info_field("aof_last_write_status"), "err");
}

fn a_replica_whose_disk_is_full_shows_its_link_as_down_and_then_catches_up(format: Format) {
    let volume = Volume::new(format, 128);
    let replica = start_on(&volume, 2, &["--replica-serve-stale-data", "no"]);
    let primary = Server::start(env!("CARGO_BIN_EXE_shardkeep"), &["--shards", "2", "--save", ""]);
    let mut client = replica.client();
    client.ok(cmd!["REPLICAOF", "127.0.0.1", primary.port()]);
    client.wait_for_info("master_link_status", "up");

    let filler = volume.fill();
    primary.client().ok(cmd!["SET", "large", "v".repeat(16 << 20)]);
    client.wait_for_info("master_link_status", "down");
    assert_eq!(client.call("GET other").error_code(), Some("MASTERDOWN"));

    fs::remove_file(filler).unwrap();
    wait_until("it has caught up", || client.call("STRLEN large") == Value::Int(16 << 20));
}

fn a_segment_can_grow_past_the_space_that_is_left(format: Format) {
    let volume = Volume::new(format, 128);
    let mut server = start_on(&volume, 2, &["--auto-aof-rewrite-percentage", "0"]);
    volume.leave_free(64);
    let (mut client, value) = (server.client(), "v".repeat(1 << 20));
    // All of it goes to one segment, which ends up twice as large as the free space.
    for _ in 0..48 {
        client.ok(cmd!["SET", "key", &value]);
    }
    assert_eq!(client.info_field("aof_last_write_status"), "ok");
    server.restart();
    assert_eq!(server.client().call("STRLEN key").int(), 1 << 20);
}

fn a_sync_that_fails_during_a_long_script_is_not_dropped(format: Format) {
    let volumes = stacked_volumes(format);
    // The shards' own syncs are then half a minute away.
    let flags = ["--appendfsync", "no", "--busy-reply-threshold", "100"];
    let mut server = start_on(&volumes.0, 2, &flags);
    let (mut client, mut scripter) = (server.client(), server.client());
    let _filler = volumes.1.fill();
    // More than can fit in the blocks that the full volume has already given to the image.
    client.ok(cmd!["SET", "acknowledged", "v".repeat(24 << 20)]);
    scripter.send(cmd!["EVAL", "while true do end", 0]);
    wait_until("the sync has failed", || server.log().contains("The log could not be synced"));
    wait_until("the script is busy", || client.call("PING").error_code().is_some());
    assert!(client.try_call("SHUTDOWN NOSAVE").is_err());
    assert_eq!(server.wait().code(), Some(1));
}

fn a_stop_after_a_failed_sync_stores_everything_or_exits_with_an_error(format: Format) {
    for is_mended in [true, false] {
        let volumes = stacked_volumes(format);
        let mut server = start_on(&volumes.0, 2, &[]);
        let (mut client, filler) = (server.client(), volumes.1.fill());
        let written = write_until_refused(&mut client, 200);
        wait_until("a rewrite has failed", || {
            client.info_field("aof_last_bgrewrite_status") == "err"
        });
        if is_mended {
            fs::remove_file(filler).unwrap();
        }
        assert!(client.try_call("SHUTDOWN NOSAVE").is_err());
        assert_eq!(server.wait().code(), Some(i32::from(!is_mended)), "{}", server.log());
        if is_mended {
            let remains = volumes.0.after_power_cut(&volumes.1);
            assert_eq!(start_on(&remains, 2, &[]).client().call("DBSIZE").int(), written);
        }
    }
}
