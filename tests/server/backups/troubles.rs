//! Kills, stalls and missing files, each at the worst moment.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use jiff::Timestamp;
use shardkeep_testkit::{dataset, wait_until};

use super::{Site, admin, outcome, refused_restore, restored};
use crate::support::data::write;
use crate::support::{bgsave, project_file, rewrite, stdout};

/// Whoever opens it for reading waits for a writer, as for a disk that does not answer.
fn make_pipe(path: &Path) {
    stdout(Command::new("mkfifo").arg(path));
}

fn copy_of_fixture() -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    stdout(
        Command::new("cp")
            .args(["-r", &project_file("tests/fixtures/backups-1/.")])
            .arg(copy.path()),
    );
    copy
}

#[test]
fn a_kill_as_a_rewrite_changes_the_manifest_leaves_no_gap() {
    let rarely = ["--backup-log-interval", "3600"];
    let mut site = Site::start(&rarely);
    let manifest = site.server.dir().join("appendonlydir/appendonly.aof.manifest");
    let base = || {
        let text = fs::read_to_string(&manifest).unwrap();
        text.lines().find(|line| line.starts_with("base")).unwrap().to_owned()
    };
    for _ in 0..5 {
        let (mut client, old_base) = (site.server.client(), base());
        client.wait_for_background_work();
        write(&mut client, ["INCR count", "BGREWRITEAOF"]);
        while base() == old_base {
            assert!(site.server.is_running());
        }
        site.restart(4, &rarely);
        site.settle();
    }
    let (code, text) = outcome(&mut site.admin("backup verify"));
    assert_eq!((code, text.matches("Can be restored").count()), (0, 1), "{text}");
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut site.server.client()));
}

#[test]
fn a_backup_disk_that_hangs_stops_nothing_and_the_backups_catch_up() {
    let mut site = Site::start(&[]);
    site.server.kill9();
    // To prune the first, the archiver must read the second.
    fs::write(site.backups.path().join("20200101T000000.000Z_v1_base.rdb"), "").unwrap();
    let hanging = site.backups.path().join("29990101T000000.000Z_v1_manual.rdb");
    make_pipe(&hanging);
    site.restart(4, &[]);
    let mut client = site.server.client();
    wait_until("INFO shows the stall", || client.info_number("backup_busy_sec") >= 1);
    client.wait_for_background_work();
    for round in 0..6 {
        write(&mut client, [format!("SET round {round}"), "FLUSHALL".into(), "SET a 1".into()]);
        rewrite(&mut client);
    }
    bgsave(&mut client);
    assert_eq!(client.info_number("backup_last_ok_age_sec"), -1);
    assert!(site.server.log().contains("too many rewrites behind"));

    drop(File::create(&hanging).unwrap());
    fs::remove_file(hanging).unwrap();
    site.settle();
    client.wait_for_info("backup_status", "ok");
    let (data, _) = restored(&mut site.admin("restore --before-last FLUSHALL"));
    assert_eq!(data.len(), 2);
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
}

#[test]
fn writes_are_kept_after_the_log_before_them_has_aged_out_in_idle_restarts() {
    let brief = ["--backup-keep-log-hours", "0"];
    let mut site = Site::start(&brief);
    site.server.client().ok("SET a 1");
    site.settle();
    site.restart(4, &brief);
    site.back_up();
    site.restart(4, &brief);
    site.settle();
    let mut client = site.server.client();
    for key in ["b", "c"] {
        client.ok(format!("SET {key} 1"));
        site.settle();
        restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
    }
}

#[test]
fn a_backup_dir_that_is_taken_away_is_made_anew() {
    let (site, elsewhere) = (Site::start(&[]), tempfile::tempdir().unwrap());
    let mut client = site.server.client();
    fs::rename(site.backups.path(), elsewhere.path().join("old")).unwrap();
    wait_until("it is there again", || site.backups.path().exists());
    client.ok("SET a 1");
    site.settle();
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
}

#[test]
fn a_manual_backup_that_fails_is_tried_again() {
    let site = Site::start(&[]);
    let (mut client, spool) = (site.server.client(), site.server.dir().join("dump.rdb.backup.tmp"));
    fs::create_dir(&spool).unwrap();
    client.call("BGSAVE BACKUP");
    client.wait_for_info("backup_status", "err");
    fs::remove_dir(spool).unwrap();
    client.wait_for_info("backup_status", "ok");
    assert_eq!(site.files("manual").len(), 1);
}

#[test]
fn an_earlier_command_is_not_undone_in_place_of_one_that_no_snapshot_leads_to() {
    let mut site = Site::start(&[]);
    let mut client = site.server.client();
    for commands in [["SET a 1", "FLUSHALL"], ["SET b 1", "SET c 1"], ["FLUSHALL", "SET d 1"]] {
        // One transaction is one ticket, and so one file of log.
        client.transaction(commands);
        site.settle();
    }
    site.server.kill9();
    fs::remove_file(&site.files(".log")[1]).unwrap();
    let text = refused_restore(&mut site.admin("restore --before-last FLUSHALL"));
    assert!(text.contains("no snapshot leads to it"), "{text}");
}

#[test]
fn a_dump_that_is_newer_than_the_log_is_what_a_restore_takes() {
    let mut site = Site::start(&[]);
    let mut client = site.server.client();
    write(&mut client, ["SET a 1", "SAVE", "SET b 1", "CONFIG SET appendonly no"]);
    let restore =
        |site: &Site| restored(site.admin("restore").arg("--dir").arg(site.server.dir())).0;
    restore(&site).assert_same(&dataset(&mut client));

    // A dump is dated to the second.
    let second = Timestamp::now().as_second();
    wait_until("the next second", || Timestamp::now().as_second() > second);
    write(&mut client, ["SET unlogged 1", "SAVE"]);
    let expected = dataset(&mut client);
    site.server.kill9();
    restore(&site).assert_same(&expected);
}

#[test]
fn a_file_of_log_that_has_grown_huge_is_damage_and_takes_no_memory() {
    let copy = copy_of_fixture();
    let paths = fs::read_dir(&copy).unwrap().map(|entry| entry.unwrap().path());
    File::options().write(true).open(paths.max().unwrap()).unwrap().set_len(1 << 40).unwrap();
    let (code, text) = outcome(admin("backup verify --backup-dir").arg(copy.path()));
    assert!(code == 1 && text.contains("its size is not"), "{text}");
    assert!(restored(admin("restore --backup-dir").arg(copy.path())).1.contains("Stepping over"));
}

#[test]
fn files_that_are_pruned_during_a_verify_are_no_damage() {
    let copy = copy_of_fixture();
    let pipes =
        [2020, 2021].map(|year| copy.path().join(format!("{year}0101T000000.000Z_v1_hourly.rdb")));
    pipes.iter().for_each(|path| make_pipe(path));
    let mut verify = admin("backup verify --backup-dir");
    let verify = verify.arg(copy.path()).stdout(Stdio::piped()).spawn().unwrap();
    // It has listed the files once it opens the first, and cannot end while the second is there.
    drop(File::create(&pipes[0]).unwrap());
    let pruned = copy.path().join("pruned");
    fs::remove_file(&pipes[0]).unwrap();
    fs::rename(&pipes[1], &pruned).unwrap();
    let _release = File::options().read(true).write(true).open(pruned).unwrap();
    let output = verify.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
