//! Chooses the back end, by setting it up.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use shardkeep_config::IoBackend;
use shardkeep_process::LockedMemory;

use super::Backend;
use super::epoll::EpollBackend;
use super::uring::UringBackend;
use crate::Doorbell;

/// `auto` can do without locked memory, so it waits only as long as a restart usually needs.
const AUTO_PATIENCE: Duration = Duration::from_secs(2);

/// One core's back end, ready to be handed to its thread.
pub struct CoreIo(pub(crate) Box<dyn Backend>);

/// The back end that was taken.
#[derive(Debug)]
pub enum Choice {
    IoUring {
        was_asked_for: bool,
    },
    Epoll,
    /// epoll, since io_uring failed in this way.
    Fallback(io::Error),
}

impl Choice {
    pub fn is_io_uring(&self) -> bool {
        matches!(self, Self::IoUring { .. })
    }

    pub fn name(&self) -> &'static str {
        if self.is_io_uring() { "io_uring" } else { "epoll" }
    }

    pub fn reason(&self) -> String {
        let error = match self {
            Self::IoUring { was_asked_for: false } => return "it is available".into(),
            Self::IoUring { .. } | Self::Epoll => return "io-backend asks for it".into(),
            Self::Fallback(error) => error,
        };
        let state = match error.kind() {
            ErrorKind::PermissionDenied => "is blocked",
            ErrorKind::Unsupported => "is blocked or not in this kernel",
            ErrorKind::InvalidInput => "is too old in this kernel",
            ErrorKind::OutOfMemory => "gets too little locked memory",
            _ => "cannot be set up",
        };
        format!("io_uring {state}: {error}")
    }
}

/// A back end for each doorbell's core. All are set up before any core starts, so all get the same.
pub fn set_up_cores(
    wanted: IoBackend,
    doorbells: &[Arc<Doorbell>],
) -> io::Result<(Choice, Vec<CoreIo>)> {
    let was_asked_for = wanted == IoBackend::IoUring;
    let choice = match (wanted != IoBackend::Epoll).then(|| rings(doorbells, was_asked_for)) {
        Some(Ok(cores)) => return Ok((Choice::IoUring { was_asked_for }, cores)),
        Some(Err(error)) if was_asked_for => return Err(error),
        Some(Err(error)) => Choice::Fallback(error),
        None => Choice::Epoll,
    };
    let set_up =
        |doorbell: &Arc<Doorbell>| Ok(CoreIo(Box::new(EpollBackend::new(doorbell.clone())?)));
    Ok((choice, doorbells.iter().map(set_up).collect::<io::Result<_>>()?))
}

fn rings(doorbells: &[Arc<Doorbell>], is_required: bool) -> io::Result<Vec<CoreIo>> {
    let mut memory = LockedMemory::raise_limit()?;
    if LockedMemory::hard_limit_bytes()? < LockedMemory::needed_bytes(doorbells.len()) {
        // Waiting cannot help. But it is worth a try, since some kernels do not count rings.
        memory.wait_at_most(Duration::ZERO);
    } else if !is_required {
        memory.wait_at_most(AUTO_PATIENCE);
    }
    let mut cores = Vec::new();
    for doorbell in doorbells {
        let mut ring = memory.admit_core(|| UringBackend::new(doorbell.clone()))?;
        if cores.is_empty() {
            ring.try_out()?;
        }
        cores.push(CoreIo(Box::new(ring)));
    }
    Ok(cores)
}
