//! Rations locked memory while the cores start.
//!
//! Linux counts a core's rings against the limit on locked memory, which all processes of a user
//! share. The executor also pins buffers that shardkeep never uses, at up to three huge pages a core,
//! and does without them if they do not fit. It has no switch for that, so the soft limit is kept just
//! high enough for the rings.

use std::io::{self, ErrorKind};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The four rings of a core take 104 KiB on 4 KiB pages.
const CORE_BYTES: u64 = 112 << 10;
/// The executor refuses to start under a lower limit.
const LEAST_BYTES: u64 = 512 << 10;
/// The kernel frees the rings of a process a little after it has ended, so a restart waits for that.
const PAUSES: u32 = 20;
const PAUSE: Duration = Duration::from_millis(100);

/// Dropping it raises the soft limit to the hard one.
pub struct LockedMemory {
    ration_bytes: u64,
    hard_limit_bytes: u64,
    pauses_left: u32,
}

impl LockedMemory {
    pub fn needed_bytes(cores: usize) -> u64 {
        LEAST_BYTES - CORE_BYTES + CORE_BYTES * cores as u64
    }

    pub fn hard_limit_bytes() -> io::Result<u64> {
        Ok(getrlimit(Resource::RLIMIT_MEMLOCK)?.1)
    }

    pub fn ration() -> io::Result<Self> {
        let hard_limit_bytes = Self::hard_limit_bytes()?;
        if hard_limit_bytes < LEAST_BYTES {
            return Err(ErrorKind::OutOfMemory.into());
        }
        Ok(Self { ration_bytes: Self::needed_bytes(0), hard_limit_bytes, pauses_left: PAUSES })
    }

    /// Calls `start` until it has the memory. How much the user's other processes hold cannot be
    /// read anywhere, so that is found by trying.
    pub fn admit_core(&mut self, mut start: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        self.ration_bytes += CORE_BYTES;
        loop {
            let soft = self.ration_bytes.min(self.hard_limit_bytes);
            setrlimit(Resource::RLIMIT_MEMLOCK, soft, self.hard_limit_bytes)?;
            match start() {
                Err(error) if error.kind() == ErrorKind::OutOfMemory && self.make_room() => {}
                result => return result,
            }
        }
    }

    fn make_room(&mut self) -> bool {
        if self.ration_bytes < self.hard_limit_bytes {
            self.ration_bytes =
                self.ration_bytes.saturating_add(LEAST_BYTES.max(self.ration_bytes / 4));
        } else if self.pauses_left > 0 {
            self.pauses_left -= 1;
            std::thread::sleep(PAUSE);
        } else {
            return false;
        }
        true
    }
}

impl Drop for LockedMemory {
    fn drop(&mut self) {
        _ = setrlimit(Resource::RLIMIT_MEMLOCK, self.hard_limit_bytes, self.hard_limit_bytes);
    }
}
