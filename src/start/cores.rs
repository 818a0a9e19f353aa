//! Starts a thread for each shard.

use std::sync::Arc;

use anyhow::anyhow;
use shardkeep_aof::ShardId;
use shardkeep_engine::ShardRunner;
use shardkeep_process::{LockedMemory, os};
use shardkeep_runtime::{Seat, io_uring_advice, spawn_core};

use crate::front::{Front, Post};
use crate::server::Server;

pub fn start(server: &Arc<Server>, post: &Arc<Post>) -> anyhow::Result<()> {
    let explain = |error| anyhow!("io_uring cannot be used: {error}. {}", io_uring_advice(&error));
    let (cpus, mut memory) = (os::cpus_to_pin_to(), LockedMemory::raise_limit().map_err(explain)?);
    let shards = || ShardId::all(server.hub.shard_count());
    let runners = shards().map(|id| ShardRunner::new(server.hub.clone(), id, fastrand::u64(..)));
    let seats = runners.zip(&server.host.doorbells);
    let seats: Arc<[_]> = seats.map(|(runner, bell)| Seat::new(runner, bell.clone())).collect();
    for id in shards() {
        let cpu = cpus.iter().cycle().nth(id.index()).copied();
        let start_core = || {
            let (server, post) = (server.clone(), post.clone());
            spawn_core(id, cpu, seats.clone(), move |it| Front::new(id, server, post, it))
        };
        memory.admit_core(start_core).map_err(explain)?;
    }
    Ok(())
}
