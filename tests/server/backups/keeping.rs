use std::fs;

use shardkeep_testkit::{Peer, Server, cmd, dataset, wait_until};

use super::{Site, admin, outcome, restored};
use crate::support::data::{noise, write, write_sample};
use crate::support::{SHARDKEEP, Shards, WITH_AOF, load_in, rewrite};

#[test]
fn without_the_log_there_are_only_snapshots_and_redis_loads_them() {
    let mut site = Site::start(&["--appendonly", "no"]);
    let mut client = site.server.client();
    write_sample(&mut client, "sample");
    let expected = dataset(&mut client);
    client.ok("SAVE");
    assert_eq!(client.info_field("backup_restores"), "snapshots-only");
    assert!(site.server.log().contains("only the backups' snapshots can be restored"));
    site.server.kill9();
    site.files("hourly").iter().for_each(|path| fs::remove_file(path).unwrap());

    site.restart(1, &["--appendonly", "no"]);
    wait_until("the hour has its snapshot", || !site.files("hourly").is_empty());
    dataset(&mut load_in(Peer::Redis8, &site.files("hourly")[0]).client()).assert_same(&expected);
    restored(&mut site.admin("restore")).0.assert_same(&expected);
}

#[test]
fn a_backup_disk_that_fails_stops_nothing_and_the_backups_catch_up() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("mount/backups");
    fs::write(root.path().join("mount"), "in the way").unwrap();
    let own = ["--backup-dir", dir.to_str().unwrap(), "--backup-log-interval", "1"];
    let server = Shards(4).start(&[WITH_AOF, &own].concat());
    let mut client = server.client();
    client.wait_for_info("backup_status", "err");
    write(&mut client, ["SET a 1", "FLUSHALL"]);
    rewrite(&mut client);
    wait_until("the log says so", || server.log().contains("Keeping backups failed"));

    fs::remove_file(root.path().join("mount")).unwrap();
    client.wait_for_info("backup_status", "ok");
    let (data, _) = restored(admin("restore --before-last FLUSHALL --backup-dir").arg(&dir));
    assert!(data.get(0, "a").is_some());
}

#[test]
fn a_log_over_its_size_is_replaced_by_a_snapshot() {
    let site = Site::start(&["--backup-keep-log-size", "10kb"]);
    let mut client = site.server.client();
    client.ok(cmd!("SET", "large", noise(20_000, 1)));
    site.settle();
    client.wait_for_info("backup_log_bytes", "0");
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
}

#[test]
fn turning_the_log_off_and_on_begins_another_span() {
    let site = Site::start(&[]);
    let mut client = site.server.client();
    client.ok("SET a 1");
    client.ok("CONFIG SET appendonly no");
    client.ok("SET unlogged 1");
    client.ok("CONFIG SET appendonly yes");
    client.ok("SET b 1");
    site.settle();
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
    assert!(outcome(&mut site.admin("backup list")).1.matches("Can be restored").count() > 1);
}

#[test]
fn the_command_gets_each_file_as_one_argument_and_is_tried_until_it_works() {
    let root = tempfile::tempdir().unwrap();
    let copy = root.path().join("a copy; $HOME");
    let command = format!("cp -t '{}' {{}}", copy.display());
    let site = Site::start(&["--backup-command", &command, "--backup-remote-interval", "1"]);
    let mut client = site.server.client();
    client.ok("SET a 1");
    site.settle();
    client.wait_for_info("backup_command_status", "err");
    assert!(
        format!("{:?}", client.call("CONFIG SET backup-command true")).contains("Unknown option")
    );

    fs::create_dir(&copy).unwrap();
    let sent = site.backups.path().join("shardkeep-sent");
    wait_until("the log is sent", || fs::read_to_string(&sent).is_ok_and(|it| it.contains(".log")));
    restored(admin("restore --backup-dir").arg(&copy)).0.assert_same(&dataset(&mut client));
}

#[test]
fn without_a_backup_dir_nothing_is_kept_or_accepted() {
    let server = Shards(1).start(WITH_AOF);
    let mut client = server.client();
    assert_eq!(client.call("BGSAVE BACKUP").error_code(), Some("ERR"));
    assert!(client.info("persistence").keys().all(|name| !name.starts_with("backup")));
    let failed = Server::stopped(SHARDKEEP).fail_to_start(&["--backup-command", "true"]);
    assert!(failed.output.contains("need backup-dir"), "{}", failed.output);
}
