//! Files of released formats must open for ever. tests/fixtures/make.sh made them.

use shardkeep_testkit::dataset;

use super::*;
use crate::support::log_files::{aof_dir, contents};
use crate::support::{WITH_AOF, project_file};

fn fixture(version: u64) -> Server {
    stopped_on_copy(Path::new(&project_file(&format!("tests/fixtures/format-{version}"))))
}

/// `scripts` are the files of commands that made it.
fn assert_opens_whole(version: u64, scripts: &[&str]) {
    let redis = start(Peer::Redis8.path(), &[]);
    for script in scripts {
        let commands =
            fs::read_to_string(project_file(&format!("tests/fixtures/{script}"))).unwrap();
        write(&mut redis.client(), commands.lines().filter(|line| !line.is_empty()));
    }
    let (expected, mut server) = (dataset(&mut redis.client()), fixture(version));
    let summary = stdout(&mut admin("inspect", &server.dir()));
    let format = format!("format version {version}");
    assert_says(&summary, &[&format, "generation 2: 2 shards", "generation 3: 2 shards"]);
    // The second start with the log finds its old segments under a manifest of today's format.
    for args in [&["--save", ""], WITH_AOF, WITH_AOF] {
        restart(&mut server, args);
        dataset(&mut server.client()).assert_same(&expected);
        assert_has_libraries(&server, &["based", "logged"]);
    }
}

#[test]
fn a_log_and_a_dump_of_format_1_open_whole() {
    assert_opens_whole(1, &["commands.txt"]);
}

#[test]
fn a_log_and_a_dump_of_format_2_open_whole() {
    assert_opens_whole(2, &["commands.txt", "moves.txt"]);
}

#[test]
fn a_log_and_a_dump_of_format_3_open_whole() {
    assert_opens_whole(3, &["commands.txt", "moves.txt"]);
}

#[test]
fn a_newer_format_is_refused_by_its_number_and_left_alone() {
    let mut server = fixture(1);
    let manifest = aof_dir(&server).join("appendonly.aof.manifest");
    let text = fs::read_to_string(&manifest).unwrap();
    fs::write(&manifest, text.replace("shardkeep-aof 1", "shardkeep-aof 4")).unwrap();
    let before = contents(&aof_dir(&server));
    let phrases = ["appendonly.aof.manifest", "format version 4", "newer shardkeep"];
    assert_says(&refusal(&mut server, WITH_AOF), &phrases);
    assert_says(&failure(&mut admin("check --fix --yes", &server.dir())), &phrases);
    assert!(contents(&aof_dir(&server)) == before);
}
