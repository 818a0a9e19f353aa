//! What the cores need of the host.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use shardkeep_config::IoBackend;

use crate::{Choice, Doorbell, set_up_cores};

/// Descriptors that are not for clients: some for the process, and some for each shard.
pub fn own_files(shards: usize) -> u64 {
    32 + 12 * shards as u64
}

/// Sets up the back end of one core as a start would.
pub fn try_backend(wanted: IoBackend) -> io::Result<Choice> {
    Ok(set_up_cores(wanted, &[Arc::new(Doorbell::new()?)])?.0)
}

pub fn try_io_uring() -> io::Result<()> {
    try_backend(IoBackend::IoUring).map(drop)
}

/// What would make io_uring work.
pub fn io_uring_advice(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::Unsupported => {
            "It is blocked. In a container, the default seccomp profile does that: use shardkeep's, with `--security-opt seccomp=tuning/seccomp.json`. On a host, set the sysctl kernel.io_uring_disabled to 0. A sandbox such as gVisor has none"
        }
        ErrorKind::InvalidInput => "It needs Linux 6.0 or later",
        ErrorKind::OutOfMemory => {
            "Raise the limit on locked memory (`ulimit -l`, LimitMEMLOCK), which all of a user's processes share, or use fewer shards"
        }
        _ => "Raise `ulimit -n` and `ulimit -u`, or use fewer shards",
    }
}
