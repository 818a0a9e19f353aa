//! Threads for loading, while the cores answer -LOADING.

use parking_lot::Mutex;
use shardkeep_keeper::{Job, Workers};

use super::Allocator;

/// Runs jobs on as many threads as the process has cores.
pub struct Threads(usize);

impl Default for Threads {
    fn default() -> Self {
        Self(std::thread::available_parallelism().map_or(1, usize::from))
    }
}

impl Workers for Threads {
    fn run(&self, jobs: Vec<Job<'_>>) {
        let (threads, jobs) = (self.0.min(jobs.len()), Mutex::new(jobs.into_iter()));
        let work = || {
            std::iter::from_fn(|| jobs.lock().next()).for_each(|job| job());
            Allocator::settle();
        };
        std::thread::scope(|scope| {
            // Where no more threads can be had, this one does the rest.
            (1..threads).for_each(|_| _ = std::thread::Builder::new().spawn_scoped(scope, work));
            work();
        });
    }
}
