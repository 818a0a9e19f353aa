//! `dir` is lost, and a supervisor starts the server again. And the ends of a run that is orderly.

use std::fs;
use std::process::Command;

use shardkeep_testkit::{Server, Signal, cmd, dataset, wait_until};

use super::{Site, admin, outcome, refused_restore, restored_keys};
use crate::support::clock::{server_with_own_clock, set_clock};
use crate::support::data::{write, write_sample};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, shut_down, stdout};

/// A site whose backups hold the key `old`, and whose `dir` is empty.
fn bereft(args: &[&str]) -> Site {
    let mut site = Site::start(args);
    site.server.client().ok("SET old 1");
    site.back_up();
    site.lose_dir();
    site
}

fn wait_for_doubt(site: &Site) {
    let mut client = site.server.client();
    wait_until("INFO shows the empty start", || client.info_number("backup_empty_start") > 0);
}

#[test]
fn an_empty_start_is_loud_and_does_not_pass_for_the_newest_state() {
    for appendonly in ["yes", "no"] {
        let args = [
            "--appendonly",
            appendonly,
            "--backup-keep-log-hours",
            "0",
            "--backup-keep-manual",
            "1",
        ];
        let mut site = bereft(&args);
        for _ in 0..2 {
            site.restart(4, &args);
            assert!(site.server.log().contains("STARTING EMPTY"), "{}", site.server.log());
            wait_for_doubt(&site);
        }
        site.back_up();
        let (code, text) = outcome(&mut site.admin("backup verify"));
        assert!(code == 1 && text.contains("started without data"), "{text}");
        let flags = format!(
            "doctor -- --dir {} --backup-dir {}",
            site.server.dir().display(),
            site.backups.path().display()
        );
        let (code, text) = outcome(&mut admin(&flags));
        assert!(code == 1 && text.contains("started without data"), "{text}");
        assert_eq!(restored_keys(&mut site.admin("restore")), ["old"]);

        site.server.client().ok("SET new 1");
        site.server.client().call("BGSAVE BACKUP");
        wait_until("the write is noted", || !site.files("_written_").is_empty());
        let text = refused_restore(&mut site.admin("restore"));
        let end = text.split("that start ends at ").nth(1).expect(&text).split(',').next().unwrap();
        assert_eq!(restored_keys(site.admin("restore").args(["--to", end])), ["old"]);

        stdout(&mut site.admin("backup accept"));
        site.server.client().wait_for_info("backup_empty_start", "-1");
        wait_until("the new data is the newest", || {
            restored_keys(&mut site.admin("restore")) == ["new"]
        });
    }
}

#[test]
fn a_wrong_clock_at_the_empty_start_changes_nothing() {
    for (offset, appendonly) in [("-5m", "yes"), ("-5m", "no"), ("+5m", "yes"), ("+365d", "no")] {
        let args = ["--appendonly", appendonly];
        let mut site = Site::start_on(server_with_own_clock(), &args);
        site.server.client().ok("SET old 1");
        site.back_up();
        site.lose_dir();
        set_clock(&site.server, offset);
        site.restart(4, &args);
        assert!(site.server.log().contains("STARTING EMPTY"), "{offset}");
        wait_for_doubt(&site);
        set_clock(&site.server, "+0");
        site.back_up();
        assert_eq!(restored_keys(&mut site.admin("restore")), ["old"], "{offset}");
        site.restart(4, &[&args[..], &["--backup-on-empty-start", "restore"]].concat());
        assert_eq!(site.server.client().call("GET old").text(), "1", "{offset}");
    }
}

#[test]
fn a_server_that_keeps_only_backups_restores_the_newest_each_time() {
    let args = ["--appendonly", "no", "--backup-on-empty-start", "restore"];
    let mut site = Site::start(&args);
    for count in 1..=3 {
        assert_eq!(site.server.client().call("INCR count").int(), count);
        site.back_up();
        site.restart(4, &args);
    }
}

#[test]
fn a_dump_that_has_lost_its_aof_is_refused_while_the_backups_hold_more() {
    let mut site = Site::start(&[]);
    write(&mut site.server.client(), ["SET a 1", "SAVE"]);
    super::moment(&mut site.server.client());
    site.server.client().ok("SET b 1");
    shut_down(&mut site.server, "SHUTDOWN NOSAVE");
    fs::remove_dir_all(site.server.dir().join("appendonlydir")).unwrap();
    let own = [
        "--backup-dir",
        site.backups.path().to_str().unwrap(),
        "--backup-on-empty-start",
        "restore",
    ];
    let output = site.server.fail_to_start(&[WITH_AOF, &own].concat()).output;
    assert!(output.contains("but the backups hold data"), "{output}");
    assert_eq!(
        restored_keys(site.admin("restore").arg("--dir").arg(site.server.dir())),
        ["a", "b"]
    );
}

#[test]
fn the_last_dump_is_archived_without_a_checksum_and_after_a_step_back() {
    let args = ["--appendonly", "no", "--save", "3600 1", "--rdbchecksum", "no"];
    let mut site = Site::start_on(server_with_own_clock(), &args);
    site.server.client().ok("SET a 1");
    set_clock(&site.server, "+3");
    site.back_up();
    set_clock(&site.server, "+0");
    site.server.client().ok("SET b 1");
    shut_down(&mut site.server, "SHUTDOWN");
    assert_eq!(restored_keys(&mut site.admin("restore")), ["a", "b"]);
}

#[test]
fn a_stop_in_a_busy_script_archives_its_last_writes() {
    let mut site = Site::start(&["--backup-log-interval", "3600", "--busy-reply-threshold", "50"]);
    let (mut client, mut scripter) = (site.server.client(), site.server.client());
    client.ok("SET a 1");
    scripter.send(cmd!["EVAL", "while true do end", 0]);
    wait_until("the script is busy", || client.call("PING").error_code() == Some("BUSY"));
    shut_down(&mut site.server, "SHUTDOWN NOSAVE");
    assert_eq!(restored_keys(&mut site.admin("restore")), ["a"]);
}

#[test]
fn writes_that_only_dir_has_yet_make_an_empty_start_a_rival() {
    let mut site = bereft(&[]);
    site.restart(4, &["--backup-log-interval", "3600"]);
    wait_for_doubt(&site);
    site.server.client().ok("SET new 1");
    let text = refused_restore(site.admin("restore").arg("--dir").arg(site.server.dir()));
    assert!(text.contains("has been written to since"), "{text}");
}

#[test]
fn an_empty_start_can_be_refused_or_can_restore_by_itself() {
    let mut site = bereft(&["--backup-on-empty-start", "refuse"]);
    let dir = site.backups.path().to_str().unwrap().to_owned();
    let refusing =
        [WITH_AOF, &["--backup-dir", &dir, "--backup-on-empty-start", "refuse"]].concat();
    let output = site.server.fail_to_start(&refusing).output;
    assert!(output.contains("but the backups hold data"), "{output}");
    assert_eq!(fs::read_dir(site.server.dir()).unwrap().count(), 0);

    // The log that this start leaves does not count as data.
    site.restart(4, &[]);
    wait_for_doubt(&site);
    site.restart(3, &["--backup-on-empty-start", "restore"]);
    let mut client = site.server.client();
    write_sample(&mut client, "later");
    site.settle();
    assert_eq!(client.call("GET old").text(), "1");
    assert_eq!(client.info_number("backup_empty_start"), -1);
    assert_eq!(outcome(&mut site.admin("backup verify")).0, 0);

    let expected = dataset(&mut client);
    site.lose_dir();
    site.restart(2, &["--backup-on-empty-start", "restore"]);
    dataset(&mut site.server.client()).assert_same(&expected);
}

#[test]
fn an_orderly_stop_archives_and_sends_its_last_writes() {
    let copy = tempfile::tempdir().unwrap();
    let command = format!("cp -t '{}'", copy.path().display());
    for appendonly in ["yes", "no"] {
        let rarely = ["--backup-log-interval", "3600", "--backup-remote-interval", "3600"];
        let more = ["--appendonly", appendonly, "--save", "3600 1", "--backup-command", &command];
        let mut site = Site::start(&[&rarely[..], &more].concat());
        site.server.client().ok(format!("SET {appendonly} 1"));
        assert!(site.server.stop(Signal::TERM).success());
        assert_eq!(restored_keys(&mut site.admin("restore")), [appendonly]);
        assert_eq!(restored_keys(admin("restore --backup-dir").arg(copy.path())), [appendonly]);
        fs::read_dir(&copy)
            .unwrap()
            .for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
    }
}

#[test]
fn a_stop_waits_for_the_backups_only_so_long() {
    let mut site =
        Site::start(&["--backup-command", "sh -c 'sleep 20'", "--backup-stop-timeout", "1"]);
    shut_down(&mut site.server, "SHUTDOWN");
    assert!(site.server.log().contains("backup-stop-timeout has passed"), "{}", site.server.log());
}

#[test]
fn restore_takes_the_config_file_and_prints_a_command_that_works_from_anywhere() {
    let root = tempfile::tempdir().unwrap();
    let (dir, file) = (root.path().join("my data"), root.path().join("redis.conf"));
    let lines =
        "appendonly yes\ndbfilename dump-6379.rdb\nappendfilename mine.aof\nbackup-dir ../backups";
    fs::create_dir(&dir).unwrap();
    fs::write(&file, format!("dir \"{}\"\n{lines}\n", dir.display())).unwrap();
    let mut server = Server::stopped(SHARDKEEP);
    Shards(4).restart(&mut server, &[file.to_str().unwrap(), "--dir", dir.to_str().unwrap()]);
    write(&mut server.client(), ["SET a 1", "FLUSHALL"]);
    shut_down(&mut server, "SHUTDOWN");

    let start_as_told = |server: &mut Server, into: &str| {
        let mut restore = admin("restore redis.conf --before-last FLUSHALL --into");
        let text = stdout(restore.arg(into).current_dir(&root));
        let words = shlex::split(text.lines().last().unwrap()).unwrap();
        assert_eq!(words[0], SHARDKEEP);
        Shards(2).restart(server, &words[1..].iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(server.client().call("GET a").text(), "1");
        let mut client = server.client();
        wait_until("the old backups are kept up", || client.info_number("backup_log_bytes") > 0);
        server.kill9();
    };
    start_as_told(&mut server, "new dir");
    stdout(Command::new("find").arg(&dir).args(["-mindepth", "1", "-delete"]));
    start_as_told(&mut server, "newer");
    fs::remove_dir(&dir).unwrap();
    let text = stdout(admin("restore redis.conf --into newest").current_dir(&root));
    assert!(text.contains("Restored 1 keys"), "{text}");
}
