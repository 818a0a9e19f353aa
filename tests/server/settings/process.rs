//! What the kernel and the clients are told about the process.

use std::fs;

use shardkeep_testkit::{Peer, Server, cmd};

use super::SHARDS;
use crate::support::SHARDKEEP;
use crate::support::replicas::point;
use crate::support::replies::spelled;

#[test]
fn the_oom_score_follows_its_directives_and_the_role_as_in_redis() {
    let args = ["--oom-score-adj", "yes", "--oom-score-adj-values", "10 20 30"];
    let (servers, absent) = (
        [SHARDS.start(&args), Server::start(Peer::Redis7.path(), &args)],
        Server::stopped(SHARDKEEP),
    );
    let read = |pid: u32| -> i32 {
        fs::read_to_string(format!("/proc/{pid}/oom_score_adj")).unwrap().trim().parse().unwrap()
    };
    let inherited = read(std::process::id());
    for server in &servers {
        let (mut client, score) = (server.client(), || read(server.pid()));
        assert_eq!(score(), (inherited + 10).min(1000));
        point(server, &absent);
        assert_eq!(score(), (inherited + 20).min(1000));
        let values = ["oom-score-adj-values", "1500 999 0"];
        client.ok(cmd!["CONFIG", "SET", "oom-score-adj", "absolute"].args(values));
        assert_eq!(score(), 999);
        client.ok("REPLICAOF NO ONE");
        assert_eq!(score(), 1000);
        client.ok("CONFIG SET oom-score-adj no");
        assert_eq!(score(), inherited);
    }
}

#[test]
fn server_cpulist_confines_every_thread_and_sets_the_default_of_shards() {
    let cpu = core_affinity::get_core_ids().unwrap().last().unwrap().id.to_string();
    let server = SHARDS.start(&["--server-cpulist", &format!("{cpu}-{cpu}:2")]);
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let statuses =
        threads.filter_map(|it| fs::read_to_string(it.unwrap().path().join("status")).ok());
    let is_confined = |status: String| status.contains(&format!("Cpus_allowed_list:\t{cpu}\n"));
    let confined: Vec<_> = statuses.map(is_confined).collect();
    assert!(confined.len() > 4 && !confined.contains(&false), "{confined:?}");

    let server = Server::start(SHARDKEEP, &["--server_cpulist", &cpu]);
    assert_eq!(server.client().info_field("shards"), "1");
    assert!(SHARDS.start(&["--server-cpulist", "3-1"]).log().contains("3-1 has no effect"));
}

#[test]
fn the_availability_zone_shows_as_in_valkey() {
    for server in [SHARDS.start(&[]), Server::start(Peer::Valkey9.path(), &[])] {
        let mut client = server.client();
        assert!(!spelled(client.call("HELLO")).contains("availability_zone"));
        client.ok("CONFIG SET availability-zone eu-1a");
        assert_eq!(client.info_field("availability_zone"), "eu-1a");
        assert!(spelled(client.call("HELLO 3")).contains("availability_zone eu-1a"));
    }
}
