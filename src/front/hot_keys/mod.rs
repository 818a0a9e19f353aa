//! HOTKEYS: measures the run time and the bytes that each key costs.
//!
//! Each core counts the commands that it answers, in figures of its own, and a report adds those up.
//! A command's cost is shared evenly among the keys that it names.

mod tally;

use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_process::os;
use tally::Tally;

use super::observer::Call;

/// The options of HOTKEYS START.
#[derive(Clone, Copy)]
pub struct Plan {
    pub by_time: bool,
    pub by_bytes: bool,
    pub key_count: usize,
    pub duration: Option<Duration>,
    /// One in so many commands counts for its keys.
    pub sample_ratio: u32,
}

#[derive(Default)]
pub struct Figures {
    /// Of all commands.
    pub nanos: u64,
    pub bytes: u64,
    /// Of those that have counted for their keys.
    pub sampled_bytes: u64,
    /// The time that the counting itself has taken.
    pub overhead: Duration,
    pub nanos_by_key: Tally,
    pub bytes_by_key: Tally,
}

#[derive(Clone, Copy)]
struct Moment {
    time: Instant,
    /// The process's, in the kernel and outside.
    cpu_times: [Duration; 2],
}

impl Moment {
    fn now() -> Self {
        Self { time: Instant::now(), cpu_times: os::cpu_times() }
    }
}

/// One measurement, which may have ended.
pub struct Survey {
    pub plan: Plan,
    pub start_unix_ms: i64,
    start: Moment,
    end: OnceLock<Moment>,
    cores: Vec<Mutex<Figures>>,
}

impl Survey {
    pub fn new(plan: Plan, core_count: usize, start_unix_ms: i64) -> Self {
        let cores = (0..core_count).map(|_| Mutex::default()).collect();
        Self { plan, start_unix_ms, start: Moment::now(), end: OnceLock::new(), cores }
    }

    /// Also ends it, if its time is up.
    pub fn is_active(&self) -> bool {
        if self.plan.duration.is_some_and(|duration| self.start.time.elapsed() >= duration) {
            self.stop();
        }
        self.end.get().is_none()
    }

    pub fn stop(&self) {
        self.end.get_or_init(Moment::now);
    }

    /// How long it has run, and the process's CPU time in the kernel and outside.
    pub fn times(&self) -> (Duration, [Duration; 2]) {
        let (start, end) = (self.start, self.end.get().copied().unwrap_or_else(Moment::now));
        let cpu_times = [0, 1].map(|at| end.cpu_times[at].saturating_sub(start.cpu_times[at]));
        ((end.time - start.time).min(self.plan.duration.unwrap_or(Duration::MAX)), cpu_times)
    }

    pub fn total(&self, figure: impl Fn(&Figures) -> u64) -> u64 {
        self.cores.iter().map(|core| figure(&core.lock())).sum()
    }

    /// The heaviest first.
    pub fn top_keys(&self, tally: impl Fn(&Figures) -> &Tally) -> Vec<(Vec<u8>, u64)> {
        let mut sums = HashMap::<Vec<u8>, u64>::default();
        for core in &self.cores {
            for (key, count) in tally(&core.lock()).counts() {
                *sums.entry(key.into()).or_default() += count;
            }
        }
        let mut keys = Vec::from_iter(sums);
        keys.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        keys.truncate(self.plan.key_count);
        keys
    }

    fn count(&self, core: ShardId, Call { command, args, nanos, reply_bytes, .. }: Call) {
        let (began, bytes) = (Instant::now(), (args.encoded().len() + reply_bytes) as u64);
        let figures = &mut *self.cores[core.index()].lock();
        figures.nanos += nanos;
        figures.bytes += bytes;
        let keys = command.keys.of(args);
        if fastrand::u32(..self.plan.sample_ratio) == 0
            && let key_count @ 1.. = keys.clone().count() as u64
        {
            figures.sampled_bytes += bytes;
            for key in keys {
                if self.plan.by_time {
                    figures.nanos_by_key.add(key, nanos.div_ceil(key_count));
                }
                if self.plan.by_bytes {
                    figures.bytes_by_key.add(key, bytes / key_count);
                }
            }
        }
        figures.overhead += began.elapsed();
    }
}

/// The latest survey, for all cores.
#[derive(Default)]
pub struct HotKeys {
    survey: Mutex<Option<Arc<Survey>>>,
    changes: AtomicU64,
}

impl HotKeys {
    pub fn survey(&self) -> Option<Arc<Survey>> {
        self.survey.lock().clone()
    }

    /// False if one is active, which then stays.
    pub fn replace(&self, next: Option<Survey>) -> bool {
        let mut survey = self.survey.lock();
        if survey.as_ref().is_some_and(|survey| survey.is_active()) {
            return false;
        }
        *survey = next.map(Arc::new);
        self.changes.fetch_add(1, Release);
        true
    }
}

/// One core's hold on the active survey.
pub struct Follower {
    core: ShardId,
    changes_seen: u64,
    survey: Option<Arc<Survey>>,
}

impl Follower {
    pub fn new(core: ShardId) -> Self {
        Self { core, changes_seen: 0, survey: None }
    }

    /// Returns whether commands are to be counted.
    #[inline]
    pub fn refresh(&mut self, hot_keys: &HotKeys) -> bool {
        let changes = hot_keys.changes.load(Acquire);
        if std::mem::replace(&mut self.changes_seen, changes) != changes {
            self.survey = hot_keys.survey();
        }
        self.survey.take_if(|survey| !survey.is_active());
        self.survey.is_some()
    }

    pub fn count(&self, call: Call) {
        if let Some(survey) = self.survey.as_ref().filter(|survey| survey.end.get().is_none()) {
            survey.count(self.core, call);
        }
    }
}
