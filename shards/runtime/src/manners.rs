//! Whether a core that is woken pushes aside the thread that has its CPU.
//!
//! It should while requests are few, for their latency. But if it shares the CPU with a busy client,
//! it would then take a turn for each single request. So while it is woken very often it asks for
//! SCHED_BATCH, which has the same share of the CPU but waits for it. On a CPU of its own nothing
//! changes.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(100);
/// Turns in a period. Waiting makes them fewer, so it takes fewer to go on than to begin.
const TURNS_TO_BEGIN: u32 = 1000;
const TURNS_TO_GO_ON: u32 = 200;

pub(super) struct Manners {
    /// False if the operator chose a policy, or the system refuses a change.
    is_ours_to_choose: bool,
    is_waiting: bool,
    turns: u32,
    period_end: Instant,
}

impl Manners {
    pub(super) fn new() -> Self {
        // SAFETY: it takes no pointers.
        let is_ours_to_choose = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
        Self { is_ours_to_choose, is_waiting: false, turns: 0, period_end: Instant::now() }
    }

    #[inline]
    pub(super) fn count_turn(&mut self, now: Instant) {
        self.turns += 1;
        if now < self.period_end {
            return;
        }
        let enough = if self.is_waiting { TURNS_TO_GO_ON } else { TURNS_TO_BEGIN };
        let waits = std::mem::take(&mut self.turns) >= enough;
        self.period_end = now + PERIOD;
        if self.is_ours_to_choose && std::mem::replace(&mut self.is_waiting, waits) != waits {
            let policy = if waits { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
            let priority = libc::sched_param { sched_priority: 0 };
            // SAFETY: the pointer is to a live value, which is only read.
            self.is_ours_to_choose = unsafe { libc::sched_setscheduler(0, policy, &priority) } == 0;
        }
    }
}
