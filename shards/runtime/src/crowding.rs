//! Tells when more threads want to run than there are CPUs, and when that is over.
//!
//! A core that waits for a CPU wherever it goes makes each of its clients wait a whole time slice.
//! They are better off on another core, even a busy one. So that core *steps aside* until a CPU is free.

use std::time::{Duration, Instant};

use nix::sched::sched_getaffinity;
use nix::unistd::{Pid, SysconfVar, sysconf};

use crate::Service;

/// Periods in a row. One can be chance.
const CROWDED_PERIODS: u32 = 2;
/// It stays aside for twice as long each time that it had to leave again soon.
const SHORTEST_STAY: Duration = Duration::from_millis(500);
const LONGEST_STAY: Duration = Duration::from_secs(32);
const SOON: Duration = Duration::from_secs(2);
/// How much of one CPU must have been idle, in all, for it to come back.
const FREE_CPUS: f64 = 0.7;

pub(super) struct Crowding {
    crowded_periods: u32,
    stay: Duration,
    came_back: Option<Instant>,
    /// While it is aside: when it last looked at the idle time, and what that was.
    aside: Option<(Instant, Option<Duration>)>,
}

impl Crowding {
    pub(super) fn new() -> Self {
        Self { crowded_periods: 0, stay: SHORTEST_STAY, came_back: None, aside: None }
    }

    pub(super) fn end_period(&mut self, now: Instant, was_crowded: bool, core: &mut impl Service) {
        if let Some((looked, idle_before)) = self.aside {
            if now - looked >= self.stay {
                let idle = idle_time();
                let lately = idle.zip(idle_before).map(|(new, old)| new.saturating_sub(old));
                self.aside = Some((now, idle));
                if lately.is_none_or(|idle| idle.div_duration_f64(now - looked) >= FREE_CPUS) {
                    (self.aside, self.came_back) = (None, Some(now));
                    core.come_back();
                }
            }
            return;
        }
        self.crowded_periods = if was_crowded { self.crowded_periods + 1 } else { 0 };
        if self.crowded_periods >= CROWDED_PERIODS && core.step_aside() {
            let is_soon = self.came_back.is_some_and(|then| now - then < SOON);
            self.stay = if is_soon { LONGEST_STAY.min(2 * self.stay) } else { SHORTEST_STAY };
            (self.crowded_periods, self.aside) = (0, Some((now, idle_time())));
        }
    }
}

/// Of all the CPUs that the process may use, since the machine started.
fn idle_time() -> Option<Duration> {
    let allowed = sched_getaffinity(Pid::this()).ok()?;
    let text = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks = idle_ticks_in(&text, |cpu| allowed.is_set(cpu) == Ok(true));
    let ticks_a_second = sysconf(SysconfVar::CLK_TCK).ok()??;
    Some(Duration::from_secs(ticks) / u32::try_from(ticks_a_second).ok().filter(|it| *it > 0)?)
}

fn idle_ticks_in(text: &str, counts: impl Fn(usize) -> bool) -> u64 {
    let of_line = |line: &str| {
        let mut words = line.split_whitespace();
        words.next()?.strip_prefix("cpu")?.parse().ok().filter(|cpu| counts(*cpu))?;
        // Idle, and idle while a disk is waited for.
        words.skip(3).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()
    };
    text.lines().filter_map(of_line).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_idle_time_of_allowed_cpus_counts() {
        let text = "cpu  9 9 9 900 90 9\ncpu0 1 1 1 100 10 1\ncpu1 2 2 2 200 20 2\n\
                    cpu2 4 4 4 400 40 4\nintr 5 5 5 5 5 5\n";
        assert_eq!(idle_ticks_in(text, |cpu| cpu != 1), 550);
    }
}
