//! The limit on locked memory. Linux may count io_uring's rings against it, and all processes of a
//! user share it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{SysconfVar, sysconf};

/// A core's submissions, its completions and its list of buffers. Each takes whole pages.
const RING_PARTS_BYTES: [u64; 3] = [16 << 10, 36 << 10, 4 << 10];
/// The executor for direct I/O does not start under a lower limit.
const DIRECT_IO_BYTES: u64 = 512 << 10;
/// The kernel frees the rings of a process a little after it has ended, so a restart waits for that.
const PAUSES: u32 = 200;
const PAUSE: Duration = Duration::from_millis(50);

pub struct LockedMemory {
    pauses_left: u32,
}

impl LockedMemory {
    pub fn needed_bytes(cores: usize) -> u64 {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().unwrap_or(4096) as u64;
        let parts = RING_PARTS_BYTES.map(|bytes| bytes.next_multiple_of(page_bytes));
        DIRECT_IO_BYTES + parts.iter().sum::<u64>() * cores as u64
    }

    pub fn hard_limit_bytes() -> io::Result<u64> {
        Ok(getrlimit(Resource::RLIMIT_MEMLOCK)?.1)
    }

    pub fn raise_limit() -> io::Result<Self> {
        let limit_bytes = Self::hard_limit_bytes()?;
        setrlimit(Resource::RLIMIT_MEMLOCK, limit_bytes, limit_bytes)?;
        Ok(Self { pauses_left: PAUSES })
    }

    pub fn wait_at_most(&mut self, time: Duration) {
        self.pauses_left = self.pauses_left.min(time.div_duration_f64(PAUSE) as u32);
    }

    /// Calls `start` until it has the memory. How much the user's other processes hold cannot be
    /// read anywhere, so that is found by trying.
    pub fn admit_core<T>(&mut self, mut start: impl FnMut() -> io::Result<T>) -> io::Result<T> {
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
