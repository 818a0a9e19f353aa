//! Times many short calls. Asking the system's clock after each would cost as much as a GET, so this
//! counts the processor's ticks, and learns from that clock what one is worth.

use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

/// By then, an interruption between the readings of the two clocks makes little difference.
const LEARNING_TIME: Duration = Duration::from_millis(500);

static FIRST_READING: LazyLock<(Instant, u64)> = LazyLock::new(|| (Instant::now(), tick()));
static NANOS_A_TICK: OnceLock<f64> = OnceLock::new();

pub struct Stopwatch {
    last_tick: u64,
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn tick() -> u64 {
    // SAFETY: every x86-64 has this instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline]
fn tick() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

#[cold]
fn learn_nanos_a_tick() -> f64 {
    let (first_instant, first_tick) = *FIRST_READING;
    let (elapsed, ticks) = (first_instant.elapsed(), tick().saturating_sub(first_tick));
    let nanos = elapsed.as_nanos() as f64 / ticks.max(1) as f64;
    if elapsed < LEARNING_TIME { nanos } else { *NANOS_A_TICK.get_or_init(|| nanos) }
}

impl Stopwatch {
    #[inline]
    pub fn start() -> Self {
        LazyLock::force(&FIRST_READING);
        Self { last_tick: tick() }
    }

    /// The ticks since the last lap.
    #[inline]
    pub fn lap(&mut self) -> u64 {
        let now = tick().max(self.last_tick);
        now - std::mem::replace(&mut self.last_tick, now)
    }

    /// For the laps that have ended.
    #[inline]
    pub fn nanos_a_tick() -> f64 {
        NANOS_A_TICK.get().copied().unwrap_or_else(learn_nanos_a_tick)
    }
}
