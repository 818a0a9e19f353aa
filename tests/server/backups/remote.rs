use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use shardkeep_testkit::{cmd, dataset, python_with, wait_until};

use super::moving::{UNPROTECTED, move_to};
use super::{Site, admin, outcome, restored};
use crate::support::data::{noise, write_sample};
use crate::support::{project_file, shut_down};

const KEY: &str = "test-access-key";
const SECRET: &str = "test-secret-key";

struct S3 {
    process: Child,
    url: String,
}

impl S3 {
    /// Its listings have two names a page.
    fn start(cut: &Path) -> Self {
        let mut python = python_with("moto[s3]==5.* flask==3.* flask-cors");
        python.arg(project_file("tests/server/scripts/s3_server.py")).arg(cut);
        python.env("MOTO_S3_DEFAULT_MAX_KEYS", "2").env("AWS_EC2_METADATA_DISABLED", "true");
        python.env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET);
        let mut s3 =
            Self { process: python.stdout(Stdio::piped()).spawn().unwrap(), url: String::new() };
        let port = BufReader::new(s3.process.stdout.take().unwrap()).lines().next();
        s3.url = format!("http://127.0.0.1:{}/backups/site/one", port.unwrap().unwrap());
        s3
    }

    fn admin(&self, words: &str) -> Command {
        let mut command = admin(words);
        command.args(["--remote", &self.url]).env_remove("AWS_SESSION_TOKEN");
        command.env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET);
        command
    }

    fn wait_for_all_of(&self, site: &Site) {
        site.settle();
        wait_until("the store has what the disk has", || {
            outcome(&mut self.admin("backup list")) == outcome(&mut site.admin("backup list"))
        });
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn the_store_follows_backup_dir_when_it_moves() {
    let (notes, new) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let s3 = S3::start(&notes.path().join("cut"));
    let keys = ["--backup-remote-access-key", KEY, "--backup-remote-secret-key", SECRET];
    let mut site = Site::start(&[&["--backup-remote", &s3.url], &keys[..], UNPROTECTED].concat());
    let mut client = site.server.client();
    client.ok("SET old 1");
    move_to(&mut client, new.path());
    restored(&mut s3.admin("restore")).0.assert_same(&dataset(&mut client));
    client.ok("SET new 1");
    let whole = dataset(&mut client);
    shut_down(&mut site.server, "SHUTDOWN");
    restored(&mut s3.admin("restore")).0.assert_same(&whole);
    let (code, text) = outcome(&mut s3.admin("backup verify"));
    assert_eq!(code, 0, "{text}");
}

#[test]
fn the_store_alone_restores_even_after_an_upload_was_cut_off() {
    let notes = tempfile::tempdir().unwrap();
    let cut = notes.path().join("cut");
    let s3 = S3::start(&cut);
    let args = [
        ["--backup-remote", &s3.url],
        ["--backup-remote-access-key", KEY],
        ["--backup-remote-secret-key", SECRET],
        ["--backup-remote-interval", "1"],
        ["--backup-keep-manual", "1"],
        ["--rdbcompression", "no"],
    ];
    let mut site = Site::start(args.as_flattened());
    let mut client = site.server.client();
    write_sample(&mut client, "sample");
    let outdated = site.back_up();
    s3.wait_for_all_of(&site);
    client.call("BGSAVE BACKUP");
    wait_until("the first backup is pruned", || !outdated.exists());
    s3.wait_for_all_of(&site);
    let before_cut = dataset(&mut client);

    fs::write(&cut, "").unwrap();
    client.ok(cmd!("SET", "large", noise(9 << 20, 1)));
    wait_until("a part is tried again", || fs::read_to_string(&cut).unwrap().lines().count() > 1);
    let whole = dataset(&mut client);
    let shown = format!("{:?}{}", client.call("CONFIG GET *"), site.server.log());
    assert!(!shown.contains(KEY) && !shown.contains(SECRET));
    assert!(format!("{:?}", client.call("CONFIG SET backup-remote x")).contains("immutable"));
    site.server.kill9();
    restored(&mut s3.admin("restore")).0.assert_same(&before_cut);

    fs::remove_file(&cut).unwrap();
    site.restart(4, args.as_flattened());
    s3.wait_for_all_of(&site);
    drop(site);
    restored(&mut s3.admin("restore")).0.assert_same(&whole);

    // A new machine has neither the data nor the local backups.
    let restoring = [args.as_flattened(), &["--backup-on-empty-start", "restore"]].concat();
    let mut site = Site::start(&restoring);
    dataset(&mut site.server.client()).assert_same(&whole);
    site.server.client().ok("SET last 1");
    let whole = dataset(&mut site.server.client());
    shut_down(&mut site.server, "SHUTDOWN");
    restored(&mut s3.admin("restore")).0.assert_same(&whole);
    assert_eq!(outcome(&mut s3.admin("backup verify")).0, 0);
}
