//! The real server on real file systems that lose power, fill up, stall and fail, and in control
//! groups.
//!
//! These need root: `cargo test --test disks`. `SHARDKEEP_POWER_CUTS` sets the cuts for each policy.

#[path = "../server/packaging/launch.rs"]
mod launch;
mod power_cuts;
mod service;
mod troubles;
mod volume;

use shardkeep_testkit::Server;
use volume::Volume;

fn start_on(volume: &Volume, shards: usize, flags: &[&str]) -> Server {
    let (dir, shards) = (volume.path().display().to_string(), shards.to_string());
    let common = ["--dir", &dir, "--shards", &shards, "--appendonly", "yes", "--save", ""];
    Server::start(env!("CARGO_BIN_EXE_shardkeep"), &[&common, flags].concat())
}

/// A volume, and the one that holds its image. They are dropped in this order.
fn stacked_volumes() -> (Volume, Volume) {
    let host = Volume::new(512);
    (Volume::new_in(&host.path(), 256), host)
}
