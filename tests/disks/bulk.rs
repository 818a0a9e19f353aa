//! Dumps and bases, which pass the page cache by, and hosts on which that is hard.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardkeep_testkit::{Client, Server, cmd, dataset};

use crate::launch::{self, usual_backend};
use crate::volume::{Format, Volume};
use crate::{stacked_volumes, start_on};

on_ext4_and_xfs!(
    a_save_a_rewrite_and_a_load_leave_their_file_out_of_the_page_cache,
    a_backup_leaves_its_snapshot_out_of_the_page_cache,
    a_dump_that_is_reported_as_saved_survives_a_power_cut,
    a_disk_that_fills_up_during_a_save_keeps_the_last_dump,
);

const FALLBACK: &str = "Using buffered I/O";

/// A dump of it has as many mebibytes, and a little more.
fn write_data(client: &mut Client, mebibytes: u64) {
    let mut value = vec![0; 1 << 16];
    for key in 0..16 * mebibytes {
        fastrand::Rng::with_seed(key).fill(&mut value);
        client.ok(cmd!["SET", format!("key{key}"), value]);
    }
}

fn cached_mebibytes(file: &Path) -> u64 {
    let flags = ["--bytes", "--noheadings", "--output", "RES"];
    let output = Command::new("fincore").args(flags).arg(file).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse::<u64>().unwrap() >> 20
}

fn large_rdb_in(dir: &Path) -> PathBuf {
    let mut paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let is_large = |path: &Path| path.metadata().is_ok_and(|it| it.len() > 40 << 20);
    paths.find(|path| path.extension().is_some_and(|it| it == "rdb") && is_large(path)).unwrap()
}

fn rewrite(client: &mut Client) {
    assert_eq!(client.call("BGREWRITEAOF").error_code(), None);
    client.wait_for_background_work();
    assert_eq!(client.info_field("aof_last_bgrewrite_status"), "ok");
}

fn a_save_a_rewrite_and_a_load_leave_their_file_out_of_the_page_cache(format: Format) {
    let volume = Volume::new(format, 256);
    let mut server = start_on(&volume, 2, &[]);
    let mut client = server.client();
    write_data(&mut client, 40);
    client.ok("SAVE");
    assert_eq!(cached_mebibytes(&volume.path().join("dump.rdb")), 0);
    rewrite(&mut client);
    let (base, written) =
        (large_rdb_in(&volume.path().join("appendonlydir")), dataset(&mut client));
    assert_eq!(cached_mebibytes(&base), 0);
    assert!(!server.log().contains(FALLBACK), "{}", server.log());

    server.restart();
    assert_eq!(cached_mebibytes(&base), 0);
    dataset(&mut server.client()).assert_same(&written);
    assert!(!server.log().contains(FALLBACK), "{}", server.log());
}

fn a_backup_leaves_its_snapshot_out_of_the_page_cache(format: Format) {
    let [data, backups] = [(); 2].map(|()| Volume::new(format, 256));
    let server = start_on(&data, 2, &["--backup-dir", backups.path().to_str().unwrap()]);
    let mut client = server.client();
    client.wait_for_info("backup_snapshots_taken", "1");
    write_data(&mut client, 40);
    assert_eq!(client.call("BGSAVE BACKUP").error_code(), None);
    client.wait_for_info("backup_snapshots_taken", "2");
    assert_eq!(cached_mebibytes(&large_rdb_in(&backups.path())), 0);
}

fn a_dump_that_is_reported_as_saved_survives_a_power_cut(format: Format) {
    let (volumes, without_log) = (stacked_volumes(format), ["--appendonly", "no"]);
    let server = start_on(&volumes.0, 2, &without_log);
    let mut client = server.client();
    write_data(&mut client, 9);
    client.ok("SAVE");
    let remains = volumes.0.after_power_cut(&volumes.1);
    dataset(&mut start_on(&remains, 2, &without_log).client()).assert_same(&dataset(&mut client));
}

fn a_disk_that_fills_up_during_a_save_keeps_the_last_dump(format: Format) {
    let volume = Volume::new(format, 128);
    let mut server = start_on(&volume, 2, &["--appendonly", "no"]);
    let mut client = server.client();
    write_data(&mut client, 2);
    client.ok("SAVE");
    let saved = dataset(&mut client);
    write_data(&mut client, 24);
    volume.leave_free(12);
    assert_eq!(client.call("SAVE").error_code(), Some("ERR"));
    assert!(server.log().contains("No space left"), "{}", server.log());
    server.restart();
    dataset(&mut server.client()).assert_same(&saved);
}

/// Starts after the shell words `mount`, in a mount namespace of its own.
fn start_after(mount: &str, flags: &[&str]) -> Server {
    let prefix = format!("exec unshare --mount sh -ec '{mount}; exec \"$@\"' sh");
    let mut server = launch::through(&prefix, &[&["--shards", "2"], flags].concat());
    server.wait_until_loaded();
    server
}

#[test]
fn a_file_system_that_refuses_direct_io_gets_buffered_io() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_str().unwrap();
    let server = start_after(&format!("mount -t ramfs ramfs {path}"), &["--dir", path]);
    let mut client = server.client();
    write_data(&mut client, 5);
    client.ok("SAVE");
    assert_eq!(server.log().contains(FALLBACK), usual_backend() == "io_uring", "{}", server.log());

    let mut copy = Server::stopped(env!("CARGO_BIN_EXE_shardkeep"));
    let dump = format!("/proc/{}/root{path}/dump.rdb", server.pid());
    fs::copy(dump, copy.dir().join("dump.rdb")).unwrap();
    copy.restart_with(&[]);
    dataset(&mut copy.client()).assert_same(&dataset(&mut client));
}

#[test]
fn it_serves_and_persists_without_the_cpu_topology_or_any_of_sys_and_proc() {
    for hidden in ["/sys/devices/system", "/sys", "/proc"] {
        let mount = format!("mount -t tmpfs tmpfs {hidden}");
        let mut server = start_after(&mount, &["--appendonly", "yes"]);
        let mut client = server.client();
        assert_eq!(client.info_field("multiplexing_api"), usual_backend());
        write_data(&mut client, 3);
        rewrite(&mut client);
        client.ok("SET logged yes");
        let written = dataset(&mut client);
        server.restart();
        dataset(&mut server.client()).assert_same(&written);
    }
}
