//! Rewrites that fail again and again keep neither space nor descriptors.

use std::fs;
use std::os::unix::fs::MetadataExt;

use shardkeep_testkit::{Server, dataset, wait_until};

use crate::support::data::write;
use crate::support::log_files::{aof_dir, entries};
use crate::support::{Shards, WITH_AOF, rewrite, spread_keys};

const ATTEMPTS: usize = 12;

fn descriptors(server: &Server) -> usize {
    let targets = fs::read_dir(format!("/proc/{}/fd", server.pid()))
        .unwrap()
        .flatten()
        .flat_map(|it| fs::read_link(it.path()));
    targets.filter(|target| target.starts_with(aof_dir(server))).count()
}

fn allocated_bytes(server: &Server) -> u64 {
    let files = entries(&aof_dir(server), "", ".log").into_iter().flat_map(fs::metadata);
    files.map(|file| file.blocks() * 512).sum()
}

#[test]
fn whether_they_fail_before_their_cut_or_after_with_writes_or_without() {
    for (obstacle, has_writes) in [("base.rdb.tmp", true), ("base.rdb", true), ("base.rdb", false)]
    {
        let mut server = Shards(4).start(WITH_AOF);
        let mut client = server.client();
        let obstacles: Vec<_> = (2..ATTEMPTS + 3)
            .map(|number| aof_dir(&server).join(format!("appendonly.aof.{number}.{obstacle}")))
            .collect();
        obstacles.iter().for_each(|path| fs::create_dir(path).unwrap());
        let count_up = spread_keys("count").map(|key| format!("INCR {key}"));
        write(&mut client, count_up.clone());
        let usual = descriptors(&server);
        for attempt in 1..=ATTEMPTS {
            client.call("BGREWRITEAOF");
            client.wait_for_info("aof_rewrites_consecutive_failures", &attempt.to_string());
            write(&mut client, count_up.iter().filter(|_| has_writes).cloned());
        }
        wait_until("all is given back", || {
            let files = entries(&aof_dir(&server), "", ".log").len();
            descriptors(&server) <= usual + 8
                && allocated_bytes(&server) < 4 * (9 << 20)
                && (has_writes || files == 8)
        });

        let expected = dataset(&mut client);
        server.restart();
        dataset(&mut server.client()).assert_same(&expected);
        obstacles.iter().for_each(|path| fs::remove_dir(path).unwrap());
        rewrite(&mut server.client());
    }
}
