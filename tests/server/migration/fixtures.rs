//! Files of released formats must open for ever. tests/fixtures/make.sh made them.

use shardkeep_testkit::dataset;

use super::*;
use crate::support::log_files::{aof_dir, contents};
use crate::support::{WITH_AOF, project_file};

fn version_1() -> Server {
    stopped_on_copy(Path::new(&project_file("tests/fixtures/format-1")))
}

#[test]
fn a_log_and_a_dump_of_format_1_open_whole() {
    let redis = start(Peer::Redis8.path(), &[]);
    let commands = fs::read_to_string(project_file("tests/fixtures/commands.txt")).unwrap();
    write(&mut redis.client(), commands.lines().filter(|line| !line.is_empty()));
    let (expected, mut server) = (dataset(&mut redis.client()), version_1());
    let summary = stdout(&mut admin("inspect", &server.dir()));
    assert_says(&summary, &["generation 2: 2 shards", "generation 3: 2 shards"]);
    for args in [&["--save", ""], WITH_AOF] {
        restart(&mut server, args);
        dataset(&mut server.client()).assert_same(&expected);
        assert_has_libraries(&server, &["based", "logged"]);
    }
}

#[test]
fn a_newer_format_is_refused_by_its_number_and_left_alone() {
    let mut server = version_1();
    let manifest = aof_dir(&server).join("appendonly.aof.manifest");
    let text = fs::read_to_string(&manifest).unwrap();
    fs::write(&manifest, text.replace("shardkeep-aof 1", "shardkeep-aof 2")).unwrap();
    let before = contents(&aof_dir(&server));
    let phrases = ["appendonly.aof.manifest", "format version 2", "newer shardkeep"];
    assert_says(&refusal(&mut server, WITH_AOF), &phrases);
    assert_says(&failure(&mut admin("check --fix --yes", &server.dir())), &phrases);
    assert!(contents(&aof_dir(&server)) == before);
}
