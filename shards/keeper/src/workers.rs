//! How a load spreads over the cores without this crate starting a thread.

pub type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

pub trait Workers {
    /// Runs every job, side by side if it can, and returns when all have ended.
    fn run(&self, jobs: Vec<Job<'_>>);
}

/// Runs the jobs one after another.
pub struct InTurn;

impl Workers for InTurn {
    fn run(&self, jobs: Vec<Job<'_>>) {
        jobs.into_iter().for_each(|job| job());
    }
}

/// One job for each item. The results are in the items' order.
pub(crate) fn map<T: Send, R: Send>(
    workers: &dyn Workers,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    map_beside(workers, items, || (), work).0
}

/// [`map`], with one more job that runs `other`.
pub(crate) fn map_beside<T: Send, R: Send, O: Send>(
    workers: &dyn Workers,
    items: impl IntoIterator<Item = T>,
    other: impl FnOnce() -> O + Send,
    work: impl Fn(T) -> R + Sync,
) -> (Vec<R>, O) {
    let items: Vec<T> = items.into_iter().collect();
    let (mut results, work): (Vec<_>, _) = (items.iter().map(|_| None).collect(), &work);
    let mut other_result = None;
    let mut jobs: Vec<Job> = vec![Box::new(|| other_result = Some(other()))];
    for (item, result) in items.into_iter().zip(&mut results) {
        jobs.push(Box::new(move || *result = Some(work(item))));
    }
    workers.run(jobs);
    (results.into_iter().flatten().collect(), other_result.expect("every job has run"))
}
