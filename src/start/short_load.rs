//! Keeps the first clients waiting in the kernel's queue through a short load.
//!
//! Scripts wait for the port and then write. That works on Redis, which looks at its sockets for the
//! first time after 2 MiB of its files. So only a longer load answers LOADING.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use shardkeep_config::Config;

use crate::server::Server;

const SHORT_BYTES: u64 = 2 << 20;
/// A crash under `appendfsync always` leaves up to this much padding in each segment.
const PADDING_BYTES: u64 = 256 << 10;
/// A load of little can still be long, on a disk that stalls or with a restore from the backups.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Returns once the load has ended, or is known to be long.
pub fn wait(server: &Server) {
    let (began, config) = (Instant::now(), server.configuration.get());
    let padding_bytes = if config.appendonly { config.shards as u64 * PADDING_BYTES } else { 0 };
    let (limit_bytes, log_bytes) = (SHORT_BYTES + padding_bytes, log_bytes(&config));
    // The load says how large a dump is at once, but a log only after it has checked all of it.
    let is_short = || log_bytes.max(server.persistence.load.bytes().1) <= limit_bytes;
    while server.persistence.is_loading() && is_short() && began.elapsed() < PATIENCE {
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn log_bytes(config: &Config) -> u64 {
    if !config.appendonly {
        return 0;
    }
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    let entries = fs::read_dir(config.dir.join(&config.appenddirname)).into_iter().flatten();
    let own = entries.flatten().filter(|entry| {
        entry.file_name().as_encoded_bytes().starts_with(config.appendfilename.as_bytes())
    });
    own.map(|entry| size(&entry.path())).sum()
}
