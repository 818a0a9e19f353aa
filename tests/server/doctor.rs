//! `shardkeep-admin doctor`. What it says of a full disk is tested in disks/.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shardkeep_testkit::{Value, wait_until};
use tempfile::TempDir;

use crate::packaging::launch::usual_backend;
use crate::support::{Shards, project_file, stdout, without_io_uring};

const ADMIN: &str = env!("CARGO_BIN_EXE_shardkeep-admin");

/// Turns the report into `ok`, and then a line for each check.
const READ_JSON: &str = "import json, sys
report = json.loads(sys.argv[1])
print(report['ok'])
for check in report['checks']:
    print(check['name'], check['verdict'], check['found'], check['change'], sep='|')";

struct Report(String);

impl Report {
    /// Runs the doctor after the shell words `prefix`, with these flags of the server.
    #[track_caller]
    fn after(prefix: &str, dir: &Path, flags: &str) -> Self {
        let script = format!("{prefix} \"$0\" doctor --json -- --shards 1 --dir \"$1\" {flags}");
        let output = Command::new("sh").args(["-ec", &script, ADMIN]).arg(dir).output().unwrap();
        let json = String::from_utf8(output.stdout).unwrap();
        let report = stdout(Command::new("python3").args(["-c", READ_JSON, &json]));
        let expected = if report.contains("|problem|") { (1, "False") } else { (0, "True") };
        assert_eq!(output.status.code().zip(report.lines().next()), Some(expected), "{report}");
        Self(report)
    }

    #[track_caller]
    fn of(dir: &Path, flags: &str) -> Self {
        Self::after("", dir, flags)
    }

    #[track_caller]
    fn assert_usual_backend(&self) {
        let verdict = if usual_backend() == "io_uring" { "ok" } else { "advice" };
        self.assert("io_uring", verdict, &format!("{} will be used", usual_backend()));
    }

    /// `text` must be in what was found or in what to change.
    #[track_caller]
    fn assert(&self, name: &str, verdict: &str, text: &str) {
        let start = format!("{name}|{verdict}|");
        let mut checks = self.0.lines();
        assert!(
            checks.any(|check| check.starts_with(&start) && check.contains(text)),
            "{}",
            self.0
        );
    }
}

/// The system's temporary folder may be in memory, which the doctor calls a problem.
fn folder_on_disk() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn files_in(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_sound_host_passes_and_no_file_is_left() {
    let dir = folder_on_disk();
    let mut doctor = Command::new(ADMIN);
    doctor.args(["doctor", &project_file("tuning/strict.conf"), "--", "--shards", "1"]);
    let text = stdout(doctor.current_dir(&dir));
    for part in ["strict.conf loads", "io_uring", "fdatasync", "huge-pages", "Problems: 0."] {
        assert!(text.contains(part), "{text}");
    }
    assert!(files_in(dir.path()).is_empty());
}

#[test]
fn it_works_beside_a_running_server_and_finds_its_backups() {
    let dir = folder_on_disk();
    let flags = ["--appendonly", "yes", "--backup-dir", "backups"];
    let mut server =
        Shards(2).start(&[&flags[..], &["--dir", dir.path().to_str().unwrap()]].concat());
    server.client().ok("SET key value");
    wait_until("there is a backup", || server.client().info_number("backup_snapshots_taken") > 0);
    let report = Report::of(dir.path(), &flags.join(" "));
    report.assert_usual_backend();
    report.assert("backups", "ok", "min ago");
    server.client().ok("SET other value");
    server.restart();
    assert_eq!(server.client().call("DBSIZE"), Value::Int(2));
}

#[test]
fn old_or_missing_backups_are_a_problem_once_there_is_data() {
    let dir = folder_on_disk();
    Report::of(dir.path(), "").assert("backups", "advice", "backup-dir");
    let report = || Report::of(dir.path(), "--backup-dir backups");
    report().assert("backups", "advice", "Start the server");
    fs::write(dir.path().join("dump.rdb"), "").unwrap();
    report().assert("backups", "problem", "nothing that can be restored");

    fs::create_dir(dir.path().join("backups")).unwrap();
    let old = "backups/20200102T030405.000Z_v1_hourly_1cb4c5079fc125b4-0.rdb";
    fs::write(dir.path().join(old), "").unwrap();
    report().assert("backups", "problem", "2020-01-02");
}

#[test]
fn blocked_io_uring_is_a_problem_only_if_the_config_asks_for_it() {
    let with = |flags| Report::after(&without_io_uring("EPERM"), folder_on_disk().path(), flags);
    with("").assert("io_uring", "advice", "epoll will be used, because io_uring is blocked");
    with("--io-backend epoll").assert("io_uring", "ok", "epoll will be used");
    with("--io-backend io_uring").assert("io_uring", "problem", "seccomp.json");
}

#[test]
fn low_limits_are_told_with_the_value_to_set() {
    let dir = folder_on_disk();
    let under = |flags| Report::after("ulimit -n 256; ulimit -l 2048;", dir.path(), flags);
    let report = under("");
    report.assert("open-files", "advice", "LimitNOFILE to 10044");
    report.assert("locked-memory", "ok", "2.0 MiB");
    under("--maxclients 100").assert("open-files", "ok", "256");
    let report = under("--shards 1024");
    report.assert("open-files", "problem", "too few");
    report.assert("locked-memory", "advice", "may use epoll");
    report.assert("cores", "advice", "Set `shards");
    under("--shards 1024 --io-backend io_uring").assert("locked-memory", "problem", "LimitMEMLOCK");
}

#[test]
fn settings_that_the_host_cannot_honour_are_told() {
    let report =
        Report::of(folder_on_disk().path(), "--maxmemory 999999gb --tcp-backlog 2000000000");
    report.assert("memory", "problem", "Set `maxmemory");
    report.assert("disk-space", "advice", "Add space");
    report.assert("accept-queue", "advice", "somaxconn=2000000000");
}

#[test]
fn a_directory_in_memory_is_a_problem_only_for_a_config_that_saves() {
    let dir = TempDir::new_in("/dev/shm").unwrap();
    Report::of(dir.path(), "").assert("disk-sync", "problem", "tmpfs");
    Report::of(dir.path(), "--save ''").assert("disk-sync", "ok", "saves nothing");
}

#[test]
fn a_bad_config_is_a_problem_and_the_host_is_still_checked() {
    let dir = folder_on_disk();
    let report = Report::of(dir.path(), "--apendonly yes");
    report.assert("config", "problem", "did you mean 'appendonly'");
    report.assert_usual_backend();
    Report::of(&dir.path().join("absent"), "").assert("config", "problem", "absent");
}
