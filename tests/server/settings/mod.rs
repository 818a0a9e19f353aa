//! Directives about the process, its sockets, its log and its replicas, and how it starts and stops.

mod listeners;
mod logging;
mod process;
mod replicas;
mod restarts;

use shardkeep_testkit::Server;

use crate::support::{SHARDKEEP, Shards};

const SHARDS: Shards = Shards(4);

/// A server that never runs and only holds a port, and that port.
fn spare_port() -> (Server, String) {
    let holder = Server::stopped(SHARDKEEP);
    let port = holder.port().to_string();
    (holder, port)
}
