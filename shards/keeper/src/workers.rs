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
    let items: Vec<T> = items.into_iter().collect();
    let (mut results, work): (Vec<_>, _) = (items.iter().map(|_| None).collect(), &work);
    let jobs = items.into_iter().zip(&mut results);
    workers.run(
        jobs.map(|(item, result)| Box::new(move || *result = Some(work(item))) as Job).collect(),
    );
    results.into_iter().flatten().collect()
}
