//! When requests are due at a fixed rate, and which connection takes each.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use anyhow::Result;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

pub const ALARM: Token = Token(usize::MAX);

/// One thread's turns in a schedule that all threads share.
pub struct Schedule {
    per_second: u64,
    next_turn: u64,
    threads: u64,
    /// A connection's index, once for each further request that it may have in flight.
    free: VecDeque<usize>,
    /// epoll's own timeout counts in milliseconds, which would be added to every latency.
    alarm: OwnedFd,
}

impl Schedule {
    pub fn new(
        per_second: u64,
        (thread, threads): (u64, u64),
        free: VecDeque<usize>,
        registry: &Registry,
    ) -> Result<Self> {
        let alarm = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        registry.register(&mut SourceFd(&alarm.as_raw_fd()), ALARM, Interest::READABLE)?;
        Ok(Self { per_second, next_turn: thread, threads, free, alarm })
    }

    /// A request that is due and has a connection to go on: that connection, and when it was due.
    /// If the next request only waits for its time, the alarm is set for it.
    pub fn take_due(&mut self, now_ns: u64) -> Result<Option<(usize, u64)>> {
        let Some(&connection) = self.free.front() else { return Ok(None) };
        let due_ns =
            (u128::from(self.next_turn) * 1_000_000_000 / u128::from(self.per_second)) as u64;
        if due_ns > now_ns {
            let it_value = Duration::from_nanos(due_ns - now_ns).try_into()?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.alarm, TimerfdTimerFlags::empty(), &once)?;
            return Ok(None);
        }
        self.free.pop_front();
        self.next_turn += self.threads;
        Ok(Some((connection, due_ns)))
    }

    pub fn release(&mut self, connection: usize) {
        self.free.push_back(connection);
    }
}
