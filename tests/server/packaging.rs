//! What is shipped around the server: profiles, manuals, the seccomp profile and supervision.
//!
//! The Debian package needs root, so packaging/check-deb.sh checks it.

mod backends;
pub mod launch;
mod seccomp;
mod supervised;

use std::fs;
use std::process::Command;

use shardkeep_testkit::{Signal, Value};

use crate::support::{SHARDKEEP, Shards, project_file, stdout};

const ADMIN: &str = env!("CARGO_BIN_EXE_shardkeep-admin");

#[test]
fn each_shipped_config_starts_and_keeps_what_it_promises() {
    for (file, directive, value, survives_a_kill) in [
        ("tuning/cache.conf", "maxmemory-policy", "allkeys-lfu", false),
        ("tuning/balanced.conf", "appendfsync", "everysec", true),
        ("tuning/strict.conf", "appendfsync", "always", true),
        ("tuning/redis.conf", "requirepass", "change-me", true),
    ] {
        let mut server = Shards(2).start(&[&project_file(file)]);
        assert_eq!(server.client().config(directive), value, "{file}");
        assert!(!server.log().contains("no effect"), "{file}: {}", server.log());
        server.client().ok("SET key value");
        server.restart();
        let expected = Value::Int(survives_a_kill.into());
        assert_eq!(server.client().call("EXISTS key"), expected, "{file}");
        assert!(server.stop(Signal::TERM).success(), "{file}");
        let left_files = fs::read_dir(server.dir()).unwrap().next().is_some();
        assert_eq!(left_files, survives_a_kill, "{file}");
    }
}

#[test]
fn the_config_of_the_package_loads_with_its_comments_taken_up() {
    let (folder, text) =
        (tempfile::tempdir().unwrap(), include_str!("../../packaging/shardkeep.conf"));
    let place = format!(" {}/", folder.path().display());
    let is_setting = |line: &&str| {
        line.split(' ').count() == 2 && line.starts_with(|first: char| first.is_ascii_lowercase())
    };
    let lines = text.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
    let file = folder.path().join("shardkeep.conf");
    fs::write(&file, lines.collect::<Vec<_>>().join("\n").replace(" /", &place)).unwrap();
    for dir in ["run/shardkeep", "var/log/shardkeep", "var/backups/shardkeep"] {
        fs::create_dir_all(folder.path().join(dir)).unwrap();
    }
    let server = Shards(2).start(&[file.to_str().unwrap()]);
    assert_eq!(server.client().config("maxmemory"), (4u64 << 30).to_string());
}

#[test]
fn both_programs_give_their_version() {
    for (program, name) in [(SHARDKEEP, "shardkeep"), (ADMIN, "shardkeep-admin")] {
        for flag in ["-V", "--version"] {
            let expected = format!("{name} {}\n", env!("CARGO_PKG_VERSION"));
            assert_eq!(stdout(Command::new(program).arg(flag)), expected);
        }
    }
}

#[test]
fn manuals_cover_the_subcommands_and_bash_completes_every_directive() {
    let share = tempfile::tempdir().unwrap();
    stdout(Command::new(ADMIN).arg("manuals").arg(share.path()));
    for (file, text) in [
        ("man/man1/shardkeep.1", "appendonly"),
        ("man/man1/shardkeep-admin-doctor.1", "json"),
        ("man/man1/shardkeep-admin-backup-verify.1", "SECONDS"),
        ("zsh/site-functions/_shardkeep", "--appendfsync"),
        ("fish/vendor_completions.d/shardkeep.fish", "appendfsync"),
    ] {
        assert!(fs::read_to_string(share.path().join(file)).unwrap().contains(text), "{file}");
    }
    let complete = |words: &[&str]| {
        let script = r#"source "$0"; COMP_WORDS=(shardkeep "$@"); COMP_CWORD=$#
            _shardkeep shardkeep "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
        let file = share.path().join("bash-completion/completions/shardkeep");
        stdout(Command::new("bash").args(["-c", script]).arg(file).args(words))
    };
    assert_eq!(complete(&["--appendfs"]), "--appendfsync\n");
    assert_eq!(complete(&["--appendonly", ""]), "yes no\n");
}

#[test]
fn no_package_is_built_from_a_directory_that_lacks_a_program() {
    let empty = tempfile::tempdir().unwrap();
    let mut build = Command::new(project_file("packaging/build-deb.sh"));
    let output =
        build.arg("--programs").arg(empty.path()).arg("--out").arg(empty.path()).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("has no shardkeep"), "{output:?}");
    assert_eq!(fs::read_dir(empty.path()).unwrap().count(), 0);
}

#[test]
fn the_default_shard_count_and_the_pinning_follow_the_affinity() {
    let cpu = core_affinity::get_core_ids().unwrap().pop().unwrap().id.to_string();
    let mut server = launch::through(&format!("exec taskset --cpu-list {cpu}"), &[]);
    server.wait_until_loaded();
    assert_eq!(launch::cpus_of_shards(&server), [cpu]);
}

#[test]
fn the_shards_lock_no_memory_for_buffers() {
    let mut server = launch::through("exec", &["--shards", "8"]);
    server.wait_until_loaded();
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let pinned = status.lines().find_map(|line| line.strip_prefix("VmPin:"));
    let kibibytes = pinned.unwrap().trim().trim_end_matches(" kB").parse::<u32>().unwrap();
    // Direct I/O has one small buffer, on three rings.
    assert!(kibibytes <= 3 * 64, "{kibibytes}");
}
