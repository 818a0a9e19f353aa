//! Runs workers on pinned threads and gathers what they measured.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use hdrhistogram::Histogram;

use super::options::Options;
use super::worker::Worker;
use super::workload::{Lane, Workload};
use crate::control::{Control, Endpoint};

/// Open connections with a workload. They last from one run to the next.
pub struct Driver {
    workload: Workload,
    workers: Vec<(Worker, Option<CoreId>)>,
}

/// The default is a closed loop that goes on until it is stopped.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    /// Requests a second, over all threads.
    pub rate: Option<u64>,
    pub requests: Option<u64>,
}

pub struct Outcome {
    /// From the start to the last reply.
    pub elapsed: Duration,
    pub latencies_ns: Histogram<u64>,
}

impl Outcome {
    pub(super) fn histogram() -> Histogram<u64> {
        const HOUR_NS: u64 = 3600 * 1_000_000_000;
        Histogram::new_with_max(HOUR_NS, 3).expect("an hour to three digits is a valid range")
    }

    pub fn latency_ms(&self, quantile: f64) -> Option<f64> {
        let latencies = &self.latencies_ns;
        (!latencies.is_empty()).then(|| latencies.value_at_quantile(quantile) as f64 / 1e6)
    }
}

/// What the workers share with the thread that watches them.
#[derive(Default)]
pub struct Watch {
    stopped: AtomicBool,
    running: AtomicUsize,
    completed: AtomicU64,
}

impl Watch {
    /// Sleeps for at most `time`, and returns whether the workers are still at work.
    pub fn sleep(&self, time: Duration) -> bool {
        let at_work = || self.running.load(Relaxed) > 0 && !self.is_stopped();
        let started = Instant::now();
        while at_work()
            && let Some(left) = time.checked_sub(started.elapsed())
        {
            thread::park_timeout(left);
        }
        at_work()
    }

    pub fn completed(&self) -> u64 {
        self.completed.load(Relaxed)
    }

    pub(super) fn add_completed(&self, count: u64) {
        self.completed.fetch_add(count, Relaxed);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }
}

impl Driver {
    pub fn connect(options: &Options, workload: Workload, endpoint: &Endpoint) -> Result<Self> {
        // From the last core down, since servers that pin themselves start at the first.
        let allowed = core_affinity::get_core_ids().filter(|_| !options.no_pin);
        let mut cores = allowed.unwrap_or_default().into_iter().rev().cycle();
        let mut workers = (0..options.threads)
            .map(|index| Ok((Worker::new(index, options.threads, options.depth)?, cores.next())))
            .collect::<Result<Vec<_>>>()?;
        for index in 0..options.connections {
            let mut control = Control::connect(endpoint)?;
            // Proves that the server has accepted it, so that no request pays for that.
            control.call(&["PING"])?;
            let (worker, _) = &mut workers[(index % options.threads) as usize];
            worker.adopt(control.into_stream(), Lane::new(index, options.connections))?;
        }
        Ok(Self { workload, workers })
    }

    /// Keeps up the load while `meanwhile` runs on this thread, or until `pace` has run out.
    pub fn run(
        &mut self,
        pace: Pace,
        meanwhile: impl FnOnce(&Watch) -> Result<()>,
    ) -> Result<Outcome> {
        let watch = &Watch { running: self.workers.len().into(), ..Watch::default() };
        let (watcher, workload) = (&thread::current(), &self.workload);
        let started = Instant::now();
        let work = |worker: &mut Worker, core: Option<CoreId>| {
            let pinned = core.is_none_or(core_affinity::set_for_current);
            ensure!(pinned, "cannot pin a thread to a core: try --no-pin");
            worker.run(workload, pace, started, watch)
        };
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (worker, core) in &mut self.workers {
                threads.push(scope.spawn(move || {
                    let outcome = work(worker, *core);
                    watch.stopped.fetch_or(outcome.is_err(), Relaxed);
                    watch.running.fetch_sub(1, Relaxed);
                    watcher.unpark();
                    outcome
                }));
            }
            let watched = meanwhile(watch);
            watch.stopped.store(true, Relaxed);
            let mut all = Outcome { elapsed: Duration::ZERO, latencies_ns: Outcome::histogram() };
            for thread in threads {
                let outcome = thread.join().expect("a worker does not panic")?;
                all.elapsed = all.elapsed.max(outcome.elapsed);
                all.latencies_ns.add(&outcome.latencies_ns)?;
            }
            watched.map(|()| all)
        })
    }
}
