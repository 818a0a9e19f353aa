//! Valkey's options of BGSAVE and SHUTDOWN, and a new replication id.

use shardkeep_testkit::Peer;

use super::{WITH_DEBUG, assert_answered_as_by};
use crate::support::replicas::{catch_up, follow, syncs};
use crate::support::replies::spelled;
use crate::support::{Shards, bgsave, dump_path, shut_down};

on_1_and_4_shards!(a_cancelled_save_leaves_no_file);

#[test]
fn options_are_taken_as_by_a_standalone_valkey() {
    let mut server = Shards(1).start(&[]);
    let script = "BGSAVE CANCEL; BGSAVE CANCEL x; SHUTDOWN FAILOVER; SHUTDOWN SAFE ABORT; \
        SHUTDOWN FAILOVER x";
    assert_answered_as_by(Peer::Valkey9, &server, script);
    shut_down(&mut server, "SHUTDOWN SAFE NOSAVE");
}

fn a_cancelled_save_leaves_no_file(shards: Shards) {
    let server = shards.start(WITH_DEBUG);
    let mut client = server.client();
    client.ok("DEBUG POPULATE 20000");
    // A save may end before it can be cancelled.
    let is_cancelled = (0..20).any(|_| {
        _ = std::fs::remove_file(dump_path(&server));
        let reply = spelled(client.pipeline(["BGSAVE", "BGSAVE CANCEL"]).remove(1));
        client.wait_for_background_work();
        reply == "Background saving cancelled"
    });
    assert!(is_cancelled);
    let names = std::fs::read_dir(server.dir()).unwrap().map(|it| it.unwrap().path());
    assert_eq!(names.filter(|it| it.extension().is_some_and(|it| it == "rdb")).count(), 0);
    assert_eq!(client.info_field("rdb_last_bgsave_status"), "ok");
    bgsave(&mut client);
    assert!(dump_path(&server).exists());
}

#[test]
fn a_new_replication_id_makes_the_next_sync_a_full_one() {
    let (primary, replica) = (Shards(1).start(WITH_DEBUG), Shards(1).start(&[]));
    follow(&replica, &primary);
    primary.client().pipeline(["SET k v", "DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    catch_up(&replica, &primary);
    assert_eq!(syncs(&primary), [2, 0]);
}
