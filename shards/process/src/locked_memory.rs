//! The limit on locked memory. Linux counts a core's rings against it, and all processes of a user
//! share it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The four rings of a core take 104 KiB on 4 KiB pages.
const CORE_BYTES: u64 = 112 << 10;
/// The executor refuses to start under a lower limit.
const LEAST_BYTES: u64 = 512 << 10;
/// The kernel frees the rings of a process a little after it has ended, so a restart waits for that.
const PAUSES: u32 = 200;
const PAUSE: Duration = Duration::from_millis(50);

pub struct LockedMemory {
    pauses_left: u32,
}

impl LockedMemory {
    pub fn needed_bytes(cores: usize) -> u64 {
        LEAST_BYTES - CORE_BYTES + CORE_BYTES * cores as u64
    }

    pub fn hard_limit_bytes() -> io::Result<u64> {
        Ok(getrlimit(Resource::RLIMIT_MEMLOCK)?.1)
    }

    pub fn raise_limit() -> io::Result<Self> {
        let limit_bytes = Self::hard_limit_bytes()?;
        if limit_bytes < LEAST_BYTES {
            return Err(ErrorKind::OutOfMemory.into());
        }
        setrlimit(Resource::RLIMIT_MEMLOCK, limit_bytes, limit_bytes)?;
        Ok(Self { pauses_left: PAUSES })
    }

    /// Calls `start` until it has the memory. How much the user's other processes hold cannot be
    /// read anywhere, so that is found by trying.
    pub fn admit_core(&mut self, mut start: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        loop {
            match start() {
                Err(error) if error.kind() == ErrorKind::OutOfMemory && self.pauses_left > 0 => {
                    self.pauses_left -= 1;
                    std::thread::sleep(PAUSE);
                }
                result => return result,
            }
        }
    }
}
