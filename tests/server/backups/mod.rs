//! The server keeps backups, and the admin program brings any moment of them back.

mod empty_starts;
mod keeping;
mod moments;
mod moving;
mod remote;
mod restoring;
mod troubles;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use jiff::Timestamp;
use shardkeep_testkit::{Client, Dataset, Server, dataset, wait_until};
use tempfile::TempDir;

use crate::support::{SHARDKEEP, Shards, WITH_AOF};

/// A server and its `backup-dir`.
struct Site {
    server: Server,
    backups: TempDir,
}

impl Site {
    fn start(args: &[&str]) -> Self {
        Self::start_on(Server::stopped(SHARDKEEP), args)
    }

    fn start_on(server: Server, args: &[&str]) -> Self {
        // The next hourly snapshot would bridge a gap that a test has made.
        wait_until("the hour has time left", || Timestamp::now().as_second() % 3600 < 3555);
        let mut site = Self { server, backups: TempDir::new().unwrap() };
        site.restart(4, args);
        wait_until("the first snapshot is taken", || {
            site.server.client().info_number("backup_snapshots_taken") > 0
        });
        site
    }

    fn restart(&mut self, shards: usize, args: &[&str]) {
        let dir = self.backups.path().to_str().unwrap();
        let own = ["--backup-dir", dir, "--backup-log-interval", "1"];
        Shards(shards).restart(&mut self.server, &[WITH_AOF, &own, args].concat());
    }

    /// Waits until the backups have all that has been written.
    fn settle(&self) {
        let mut client = self.server.client();
        let written = client.info_field("aof_written_ticket");
        client.wait_for_info("backup_archived_ticket", &written);
    }

    /// Kills the server, and empties its `dir`.
    fn lose_dir(&mut self) {
        self.server.kill9();
        fs::remove_dir_all(self.server.dir()).unwrap();
        fs::create_dir(self.server.dir()).unwrap();
    }

    /// The backups whose names contain `part`, oldest first.
    fn files(&self, part: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.backups.path()).unwrap().map(Result::unwrap);
        // A mark is written under its own name with this ending, and does not count until it is renamed.
        let is_wanted = |name: &str| name.contains(part) && !name.ends_with(".mark.tmp");
        let wanted = entries.filter(|entry| is_wanted(&entry.file_name().to_string_lossy()));
        let mut paths: Vec<_> = wanted.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    }

    fn back_up(&self) -> PathBuf {
        let count = self.files("manual").len();
        assert_eq!(
            self.server.client().call("BGSAVE BACKUP").text(),
            "Background backup scheduled"
        );
        wait_until("the backup is made", || self.files("manual").len() > count);
        self.server.client().wait_for_background_work();
        self.files("manual").pop().unwrap()
    }

    fn admin(&self, words: &str) -> Command {
        let mut command = admin(words);
        command.arg("--backup-dir").arg(self.backups.path());
        command
    }
}

fn admin(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shardkeep-admin"));
    command.args(words.split_whitespace());
    command
}

/// The exit code, and all that was printed.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.code().unwrap(), text)
}

/// Runs a restore and a server on its result. Returns the data, and what the restore printed.
#[track_caller]
fn restored(command: &mut Command) -> (Dataset, String) {
    let mut server = Server::stopped(SHARDKEEP);
    let (code, text) = outcome(command.arg("--into").arg(server.dir()));
    assert_eq!(code, 0, "{text}");
    Shards(2).restart(&mut server, WITH_AOF);
    (dataset(&mut server.client()), text)
}

#[track_caller]
fn refused_restore(command: &mut Command) -> String {
    let into = TempDir::new().unwrap();
    let (code, text) = outcome(command.arg("--into").arg(into.path()));
    assert_eq!((code, fs::read_dir(&into).unwrap().count()), (1, 0), "{text}");
    text
}

/// The present millisecond and the data in it. The next write gets a later one.
fn moment(client: &mut Client) -> (String, Dataset) {
    let time = format!("{:.3}", Timestamp::now());
    std::thread::sleep(Duration::from_millis(1));
    (time, dataset(client))
}

fn damage(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    // A new file, since the old one may have other links.
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}

#[track_caller]
fn restored_keys(command: &mut Command) -> Vec<String> {
    restored(command).0.0.keys().map(|(_, key)| key.text()).collect()
}
