//! How a core's thread shares its CPU with other threads. On a CPU of its own none of this matters.
//!
//! A core that is woken should push the running thread aside while requests are few, for their latency.
//! But beside a busy client it would then take a turn for each single request. So while it is woken very
//! often it asks for SCHED_BATCH, which has the same share of the CPU but waits for it.
//!
//! Such a wait can last a whole time slice, and so can one behind any thread that the kernel favours. A
//! core that is kept waiting therefore lets go of its pin, and the kernel moves it to a CPU with room.
//! If there is none, see [`crate::crowding`].

use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::Service;
use crate::crowding::Crowding;

const PERIOD: Duration = Duration::from_millis(50);
/// Turns in a period. Waiting makes them fewer, so it takes fewer to go on than to begin.
const TURNS_TO_BEGIN: u32 = 500;
const TURNS_TO_GO_ON: u32 = 100;
/// A core with fewer turns in a period counts as idle.
const LEAST_TURNS: u32 = 10;
/// A core lets go of its pin if it has waited for its CPU for this part of the time, and for this long
/// on average. Short waits are for a client that takes turns with it, which is quickest on one CPU.
const WAITING_DIVISOR: u32 = 16;
const LONG_WAIT: Duration = Duration::from_micros(100);
/// Without its pin, it is crowded if it has long waits for this part of the time.
const CROWDED_DIVISOR: u32 = 8;
/// It takes the pin again after it was idle, or not kept waiting, for this long. Trying costs a period
/// of long waits, if the neighbour is still there.
const IDLE_TO_RETURN: Duration = Duration::from_secs(1);
const CALM_TO_RETURN: Duration = Duration::from_secs(60);

const THIS_THREAD: Pid = Pid::from_raw(0);

pub(super) struct Scheduling {
    /// False if the operator chose a policy, or the system refuses a change.
    may_choose_policy: bool,
    is_batch: bool,
    turns: u32,
    period_start: Instant,
    pin: Option<Pin>,
    crowding: Crowding,
}

struct Pin {
    home: CpuSet,
    /// The CPUs that it has taken instead.
    away: Option<CpuSet>,
    /// The thread's totals at the end of the last period, if that was a busy one.
    waited: Option<Waits>,
    last_busy: Instant,
    last_kept_waiting: Instant,
    was_crowded: bool,
}

/// How long a thread has been ready to run without a CPU, and how often it then got one.
#[derive(Clone, Copy)]
struct Waits {
    time: Duration,
    count: u64,
}

impl Waits {
    /// Not every kernel says.
    fn of_this_thread() -> Option<Self> {
        let text = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
        let mut figures = text.split_whitespace().skip(1).map(|figure| figure.parse().ok());
        Some(Self { time: Duration::from_nanos(figures.next()??), count: figures.next()?? })
    }

    fn are_long_since(self, earlier: Self, least: Duration) -> bool {
        let (time, count) =
            (self.time.saturating_sub(earlier.time), self.count.wrapping_sub(earlier.count));
        time > least && time / (count as u32).max(1) > LONG_WAIT
    }
}

/// For a thread that a core has started, which would otherwise keep that core's pin and policy.
pub(super) fn follow_main_thread() {
    _ = sched_getaffinity(Pid::this()).map(|cpus| sched_setaffinity(THIS_THREAD, &cpus));
    // SAFETY: it takes no pointers.
    if unsafe { libc::sched_getscheduler(Pid::this().as_raw()) } == libc::SCHED_OTHER {
        set_policy(libc::SCHED_OTHER);
    }
}

fn set_policy(policy: libc::c_int) -> bool {
    let priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: the pointer is to a live value, which is only read.
    unsafe { libc::sched_setscheduler(0, policy, &priority) == 0 }
}

fn pin_to(cpu: usize) -> nix::Result<CpuSet> {
    let mut home = CpuSet::new();
    home.set(cpu)?;
    sched_setaffinity(THIS_THREAD, &home).map(|()| home)
}

impl Scheduling {
    /// Pins this thread to `cpu`, where the system allows that.
    pub(super) fn begin(cpu: Option<usize>) -> Self {
        // SAFETY: it takes no pointers.
        let may_choose_policy = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
        let (now, home) = (Instant::now(), cpu.and_then(|cpu| pin_to(cpu).ok()));
        let pin = home.map(|home| Pin {
            home,
            away: None,
            waited: None,
            last_busy: now,
            last_kept_waiting: now,
            was_crowded: false,
        });
        Self {
            may_choose_policy,
            is_batch: false,
            turns: 0,
            period_start: now,
            pin,
            crowding: Crowding::new(),
        }
    }

    #[inline]
    pub(super) fn count_turn(&mut self, service: &mut impl Service, is_at_long_chore: bool) {
        self.turns += 1;
        let now = service.now();
        if now >= self.period_start + PERIOD {
            self.end_period(now);
            // A snapshot crowds all cores alike, and soon ends.
            let was_crowded = self.pin.as_ref().is_some_and(|pin| pin.was_crowded);
            self.crowding.end_period(now, was_crowded && !is_at_long_chore, service);
        }
    }

    #[cold]
    fn end_period(&mut self, now: Instant) {
        let (turns, length) = (std::mem::take(&mut self.turns), now - self.period_start);
        self.period_start = now;
        let is_batch = turns >= if self.is_batch { TURNS_TO_GO_ON } else { TURNS_TO_BEGIN };
        if self.may_choose_policy && std::mem::replace(&mut self.is_batch, is_batch) != is_batch {
            let policy = if is_batch { libc::SCHED_BATCH } else { libc::SCHED_OTHER };
            self.may_choose_policy = set_policy(policy);
        }
        self.pin.take_if(|pin| pin.review(now, length, turns >= LEAST_TURNS).is_none());
    }
}

impl Pin {
    /// `None` if someone else has set the thread's CPUs, or the system refuses a change.
    fn review(&mut self, now: Instant, period: Duration, is_busy: bool) -> Option<()> {
        let waited = is_busy.then(Waits::of_this_thread).flatten();
        let lately = waited.zip(std::mem::replace(&mut self.waited, waited));
        let has_waited = |time| lately.is_some_and(|(new, old)| new.are_long_since(old, time));
        let is_kept_waiting = has_waited(period / WAITING_DIVISOR);
        self.was_crowded = self.away.is_some() && has_waited(period / CROWDED_DIVISOR);
        if is_busy {
            self.last_busy = now;
        }
        if is_kept_waiting {
            self.last_kept_waiting = now;
        }
        let may_return =
            now - self.last_busy > IDLE_TO_RETURN || now - self.last_kept_waiting > CALM_TO_RETURN;
        let away = match self.away {
            // The main thread has all the CPUs that the process was given.
            None if is_kept_waiting => Some(sched_getaffinity(Pid::this()).ok()?),
            Some(_) if may_return => None,
            _ => return Some(()),
        };
        let old = std::mem::replace(&mut self.away, away).unwrap_or(self.home);
        sched_getaffinity(THIS_THREAD).ok().filter(|cpus| *cpus == old)?;
        sched_setaffinity(THIS_THREAD, &away.unwrap_or(self.home)).ok()
    }
}
