//! Wakes a core from another thread, with a system call only if it sleeps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64};

use nix::sys::eventfd::{EfdFlags, EventFd};

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

#[repr(align(128))]
pub struct Doorbell {
    state: AtomicU8,
    wakeups: AtomicU64,
    event: EventFd,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { state: AtomicU8::new(AWAKE), wakeups: AtomicU64::new(0), event })
    }

    /// The core will start a turn after this, and see in it all that was done before.
    #[inline]
    pub fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            // Only a full counter fails, and 2^64 rings are out of reach. It is never read.
            _ = self.event.write(1);
            self.wakeups.fetch_add(1, Relaxed);
        }
    }

    /// How many rings have needed a system call.
    pub fn wakeups(&self) -> u64 {
        self.wakeups.load(Relaxed)
    }

    /// At the start of a turn.
    pub(super) fn answer(&self) {
        self.state.swap(AWAKE, AcqRel);
    }

    /// False if it was rung since the turn began.
    pub(super) fn try_sleep(&self) -> bool {
        self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok()
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
