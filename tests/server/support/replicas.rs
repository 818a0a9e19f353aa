//! Joining servers that a test has started, and waiting for them to agree.

use shardkeep_testkit::{Server, cmd, dataset, wait_until};

/// A peer that saves nothing, and starts a full sync at once.
pub const PROMPT_PEER: &[&str] = &["--save", "", "--repl-diskless-sync-delay", "0"];

#[track_caller]
pub fn point(replica: &Server, primary: &Server) {
    replica.client().ok(cmd!["REPLICAOF", "127.0.0.1", primary.port()]);
}

#[track_caller]
pub fn follow(replica: &Server, primary: &Server) {
    point(replica, primary);
    replica.client().wait_for_info("master_link_status", "up");
}

/// Waits until `replica` has applied all that `primary` has acknowledged.
#[track_caller]
pub fn catch_up(replica: &Server, primary: &Server) {
    let (mut replica, mut primary) = (replica.client(), primary.client());
    wait_until("the link is up", || replica.info_field("master_link_status") == "up");
    // A write counts in the offset a moment after its reply. A replica refuses this.
    primary.call("WAIT 1 0");
    wait_until("the replica has caught up", || {
        let (goal, state) = (primary.info("replication"), replica.info("replication"));
        let offset = |text: &String| text.parse::<u64>().unwrap();
        state["master_link_status"] == "up"
            && state["master_replid"] == goal["master_replid"]
            && offset(&state["slave_repl_offset"]) >= offset(&goal["master_repl_offset"])
    });
}

#[track_caller]
pub fn assert_copy(replica: &Server, primary: &Server) {
    catch_up(replica, primary);
    dataset(&mut replica.client()).assert_same(&dataset(&mut primary.client()));
}

/// How many full syncs, and how many partial ones, a server has given.
pub fn syncs(primary: &Server) -> [i64; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| primary.client().info_number(name))
}
