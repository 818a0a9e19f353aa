//! Runs a generation's lanes side by side, and brings them together for their meetings.
//!
//! A lane that comes to a meeting is set aside, and its thread takes another. The last to come runs the
//! meeting. So a lane that waits holds no thread, and any number of threads will do.

use parking_lot::{Condvar, Mutex, MutexGuard};
use shardkeep_commands::Shard;

use super::LoadError;
use super::lane::Lane;
use crate::Workers;
use crate::workers::map;

struct Board<'a> {
    ready: Vec<Lane<'a>>,
    /// By shard: those that wait for a meeting, or have ended.
    stopped: Vec<Option<Lane<'a>>>,
    busy_threads: usize,
    failure: Option<LoadError>,
}

impl<'a> Board<'a> {
    /// Returns the lanes of its meeting, if it is the last of them.
    fn stop(&mut self, lane: Lane<'a>) -> Option<Vec<Lane<'a>>> {
        let index = lane.id.index();
        self.stopped[index] = Some(lane);
        let awaited = |index: usize| self.stopped.get(index)?.as_ref()?.awaited();
        let meeting @ (_, shards) = awaited(index)?;
        let is_whole = shards.iter().all(|shard| awaited(shard.index()) == Some(meeting));
        let shards = is_whole.then(|| shards.to_vec())?;
        shards.iter().map(|shard| self.stopped[shard.index()].take()).collect()
    }
}

fn work(board: &Mutex<Board>, has_news: &Condvar) {
    let mut board = board.lock();
    while board.failure.is_none() && (board.busy_threads > 0 || !board.ready.is_empty()) {
        let Some(mut lane) = board.ready.pop() else {
            has_news.wait(&mut board);
            continue;
        };
        board.busy_threads += 1;
        let mut result = MutexGuard::unlocked(&mut board, || lane.run());
        if result.is_ok()
            && let Some(mut lanes) = board.stop(lane)
        {
            result = MutexGuard::unlocked(&mut board, || Lane::meet(&mut lanes));
            // This thread goes on with one of them.
            (1..lanes.len()).for_each(|_| _ = has_news.notify_one());
            board.ready.append(&mut lanes);
        }
        board.busy_threads -= 1;
        board.failure = board.failure.take().or(result.err());
    }
    has_news.notify_all();
}

/// `ready` has a lane for each shard. Returns the shards.
pub(super) fn run(workers: &dyn Workers, ready: Vec<Lane>) -> Result<Vec<Shard>, LoadError> {
    let (count, stopped) = (ready.len(), ready.iter().map(|_| None).collect());
    let board = Mutex::new(Board { ready, stopped, busy_threads: 0, failure: None });
    let has_news = Condvar::new();
    map(workers, 0..count, |_| work(&board, &has_news));
    let Board { stopped, failure, .. } = board.into_inner();
    failure.map_or(Ok(()), Err)?;
    let finish = |lane: Lane| match lane.awaited() {
        Some(_) => Err(lane.waits_in_vain()),
        None => Ok(lane.into_shard()),
    };
    stopped.into_iter().map(|lane| finish(lane.expect("every lane has stopped"))).collect()
}
