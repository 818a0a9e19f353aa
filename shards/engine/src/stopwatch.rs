//! Times many short calls. Asking the system's clock after each would cost as much as a GET, so this
//! counts the processor's ticks, and learns what one is worth from the time that they all took.

use std::time::Instant;

pub(crate) struct Stopwatch {
    start: Instant,
    first_tick: u64,
    last_tick: u64,
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn tick(_: Instant) -> u64 {
    // SAFETY: every x86-64 has this instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn tick(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}

impl Stopwatch {
    #[inline]
    pub(crate) fn start() -> Self {
        let start = Instant::now();
        let first_tick = tick(start);
        Self { start, first_tick, last_tick: first_tick }
    }

    /// The ticks since the last lap.
    #[inline]
    pub(crate) fn lap(&mut self) -> u64 {
        let now = tick(self.start).max(self.last_tick);
        now - std::mem::replace(&mut self.last_tick, now)
    }

    #[inline]
    pub(crate) fn nanos_a_tick(&mut self) -> f64 {
        self.lap();
        self.start.elapsed().as_nanos() as f64 / (self.last_tick - self.first_tick).max(1) as f64
    }
}
