//! `backup-dir` through CONFIG SET.

use std::fs;
use std::path::Path;
use std::process::Command;

use shardkeep_testkit::{Client, cmd, dataset, wait_until};

use super::{Site, admin, moment, outcome, refused_restore, restored};
use crate::support::replies::spelled;
use crate::support::{Shards, WITH_AOF, rewrite, shut_down, stdout};

pub(super) const UNPROTECTED: &[&str] = &["--enable-protected-configs", "yes"];

pub(super) fn move_to(client: &mut Client, dir: &Path) {
    client.ok(cmd!["CONFIG", "SET", "backup-dir", dir.to_str().unwrap()]);
}

fn restore(dir: &Path) -> Command {
    let mut command = admin("restore --backup-dir");
    command.arg(dir);
    command
}

#[test]
fn backups_are_turned_on_and_off_and_the_gap_between_is_no_span() {
    let (server, root) = (Shards(4).start(&[WITH_AOF, UNPROTECTED].concat()), tempfile::tempdir());
    let (mut client, dir) = (server.client(), root.as_ref().unwrap().path().join("new"));
    client.ok("SET before 1");
    move_to(&mut client, &dir);
    wait_until("a snapshot is taken", || client.info_number("backup_snapshots_taken") > 0);
    client.ok("SET rewritten 1");
    let (time, first) = moment(&mut client);
    client.ok("SET later 1");
    rewrite(&mut client);
    client.ok("SET last 1");
    move_to(&mut client, Path::new(""));
    restored(&mut restore(&dir)).0.assert_same(&dataset(&mut client));
    assert_eq!(client.call("BGSAVE BACKUP").error_code(), Some("ERR"));

    client.ok("SET unarchived 1");
    let (gap, _) = moment(&mut client);
    client.ok("SET unarchived 2");
    rewrite(&mut client);
    let mut names = fs::read_dir(server.dir().join("appendonlydir")).unwrap();
    assert!(!names.any(|it| it.unwrap().file_name().to_string_lossy().starts_with("retired")));
    move_to(&mut client, &dir);
    client.ok("SET again 1");
    move_to(&mut client, Path::new(""));
    restored(&mut restore(&dir)).0.assert_same(&dataset(&mut client));
    restored(restore(&dir).args(["--to", &time])).0.assert_same(&first);
    refused_restore(restore(&dir).args(["--to", &gap]));
    assert_eq!(outcome(admin("backup verify --backup-dir").arg(&dir)).0, 0);
}

#[test]
fn a_move_leaves_both_archives_whole_and_the_command_gets_the_files_of_both() {
    let [copy, new, etc] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let (command, file) =
        (format!("cp -t {} {{}}", copy.path().display()), etc.path().join("conf"));
    fs::write(&file, "").unwrap();
    let mut site = Site::start(UNPROTECTED);
    let args =
        ["--backup-command", &command, "--backup-dir", site.backups.path().to_str().unwrap()];
    Shards(4).restart(
        &mut site.server,
        &[&[file.to_str().unwrap()], WITH_AOF, UNPROTECTED, &args].concat(),
    );
    let mut client = site.server.client();
    client.ok("SET old 1");
    move_to(&mut client, new.path());
    let at_move = dataset(&mut client);
    restored(&mut restore(copy.path())).0.assert_same(&at_move);

    move_to(&mut client, Path::new(""));
    assert!(spelled(client.call("CONFIG REWRITE")).contains("need backup-dir"));
    move_to(&mut client, new.path());
    client.ok("CONFIG REWRITE");
    assert!(fs::read_to_string(&file).unwrap().contains(new.path().to_str().unwrap()));
    client.ok("SET new 1");
    let whole = dataset(&mut client);
    shut_down(&mut site.server, "SHUTDOWN");
    restored(&mut site.admin("restore")).0.assert_same(&at_move);
    restored(&mut restore(new.path())).0.assert_same(&whole);
    restored(&mut restore(copy.path())).0.assert_same(&whole);
}

#[test]
fn without_a_log_each_new_directory_gets_a_snapshot() {
    let server = Shards(4).start(&[UNPROTECTED, &["--save", ""]].concat());
    let mut client = server.client();
    let states = ["first", "second"].map(|name| {
        client.ok(cmd!["SET", name, 1]);
        move_to(&mut client, Path::new(name));
        wait_until("a snapshot is taken", || client.info_number("backup_snapshots_taken") > 0);
        (server.dir().join(name), dataset(&mut client))
    });
    states.iter().for_each(|(dir, data)| restored(&mut restore(dir)).0.assert_same(data));
}

#[test]
fn a_directory_that_cannot_be_used_is_refused_and_the_backups_go_on() {
    let (site, other) = (Site::start(UNPROTECTED), Site::start(&[]));
    assert!(spelled(other.server.client().call("CONFIG SET backup-dir x")).contains("protected"));
    let (mut client, file) = (site.server.client(), site.server.dir().join("file"));
    fs::write(&file, "").unwrap();
    for (dir, cause) in [(&*file, "cannot create"), (other.backups.path(), "another server")] {
        let error =
            spelled(client.call(cmd!["CONFIG", "SET", "backup-dir", dir.to_str().unwrap()]));
        assert!(error.contains("argument 'backup-dir'") && error.contains(cause), "{error}");
    }
    // The same directory by another name.
    let alias = site.server.dir().join("alias");
    std::os::unix::fs::symlink(site.backups.path(), &alias).unwrap();
    move_to(&mut client, &alias);
    client.ok("SET key value");
    site.settle();
    restored(&mut site.admin("restore")).0.assert_same(&dataset(&mut client));
}

#[test]
fn a_directory_that_hangs_can_be_left() {
    let args = [UNPROTECTED, &["--backup-command", "true", "--backup-remote-interval", "1"]];
    let (site, new) = (Site::start(&args.concat()), tempfile::tempdir().unwrap());
    let (mut client, sent) = (site.server.client(), site.backups.path().join("shardkeep-sent"));
    wait_until("the files are sent", || sent.exists());
    // Reading a pipe waits for its writer.
    let pipe = site.backups.path().join("pipe");
    stdout(Command::new("mkfifo").arg(&pipe));
    wait_until("the command's thread hangs", || {
        _ = fs::remove_file(&sent);
        _ = fs::hard_link(&pipe, &sent);
        client.info_number("backup_command_busy_sec") > 0
    });
    client.ok("CONFIG SET backup-stop-timeout 1");
    move_to(&mut client, new.path());
    assert!(site.server.log().contains("although backup-command may lack the last writes"));
    client.ok("SET key value");
    site.settle();
    wait_until("the new files are sent", || new.path().join("shardkeep-sent").exists());
    restored(&mut restore(new.path())).0.assert_same(&dataset(&mut client));
}
