//! Batches that follow one another, and are each one loan of all shards.
//!
//! Lending every shard and taking it back costs more than a script does. So a batch that comes right
//! behind such a loan joins its *convoy*, and is queued on no shard. The core that runs the first keeps
//! the shards and runs the others. Each has its own ticket and frames, but the shards hear only of the
//! last, and of the frames that are theirs.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use shardkeep_aof::{Body, ShardId};

use crate::inbox::Delivery;
use crate::ledger::{Outcome, Seal};

/// None is answered before all have run. With this many calls for each shard, the loan is a small part
/// of their cost.
const CALLS_A_SHARD: usize = 8;

pub(crate) struct Convoy {
    queue: Mutex<Queue>,
    /// Once it has run, if any batch has joined.
    pub(crate) last: OnceLock<Delivery>,
    /// Those of all batches but the last, in order.
    pub(crate) frames: Mutex<Vec<(ShardId, Body, Arc<Seal>)>>,
}

struct Queue {
    waiting: VecDeque<Delivery>,
    /// How many more calls may join.
    room: usize,
}

/// A batch of a convoy that has run, and waits for the last to end.
pub(crate) type Forerunner = (Delivery, Outcome);

impl Convoy {
    /// Behind a batch with this many calls.
    pub(crate) fn new(shard_count: usize, calls: usize) -> Self {
        let room = (CALLS_A_SHARD * shard_count).saturating_sub(calls);
        let queue = Mutex::new(Queue { waiting: VecDeque::new(), room });
        Self { queue, last: OnceLock::new(), frames: Mutex::default() }
    }

    /// False if it is full, or has ended.
    pub(crate) fn join(&self, delivery: Delivery) -> bool {
        let mut queue = self.queue.lock();
        let Some(room) = queue.room.checked_sub(delivery.batch.requests.len()) else {
            return false;
        };
        queue.room = room;
        queue.waiting.push_back(delivery);
        true
    }

    /// After `None` it has ended.
    pub(crate) fn next(&self) -> Option<Delivery> {
        let mut queue = self.queue.lock();
        if queue.waiting.is_empty() {
            queue.room = 0;
        }
        queue.waiting.pop_front()
    }
}
