//! Chooses the I/O back end, and starts a thread for each shard.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use shardkeep_aof::ShardId;
use shardkeep_config::IoBackend;
use shardkeep_engine::ShardRunner;
use shardkeep_process::os;
use shardkeep_runtime::{BulkDisk, Seat, io_uring_advice, set_up_cores, start_core};

use crate::front::{Front, Post};
use crate::server::Server;

/// Returns the disk that goes with the back end.
pub fn start(server: &Arc<Server>, post: &Arc<Post>) -> anyhow::Result<BulkDisk> {
    let wanted = server.configuration.get().io_backend;
    let (choice, cores) = set_up_cores(wanted, &server.host.doorbells).map_err(|error| {
        if wanted != IoBackend::IoUring {
            return anyhow!("epoll cannot be used: {error}");
        }
        let advice = io_uring_advice(&error);
        anyhow!("io_uring cannot be used: {error}. {advice}. Or set `io-backend auto`")
    })?;
    tracing::info!("Using {} for I/O, because {}", choice.name(), choice.reason());
    let disk = if choice.is_io_uring() { BulkDisk::direct() } else { BulkDisk::buffered() };
    server.host.io_backend.set(choice).expect("the cores start once");

    let (cpus, shards) = (os::cpus_to_pin_to(), || ShardId::all(server.hub.shard_count()));
    let runners = shards().map(|id| ShardRunner::new(server.hub.clone(), id, fastrand::u64(..)));
    let seats = runners.zip(&server.host.doorbells);
    let seats: Arc<[_]> = seats.map(|(runner, bell)| Seat::new(runner, bell.clone())).collect();
    for (id, io) in shards().zip(cores) {
        let cpu = cpus.iter().cycle().nth(id.index()).copied();
        let (server, post) = (server.clone(), post.clone());
        start_core(id, cpu, io, seats.clone(), move |it| Front::new(id, server, post, it))
            .context("cannot start a thread for each shard; raise `ulimit -u`, or use fewer")?;
    }
    Ok(disk)
}
