//! Asks the cores for their counters, which also shows whether they are alive.
//!
//! A core has one question in its mailbox at most, so nothing piles up on one that is stuck, and a
//! flood of requests shares the answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_aof::ShardId;

use crate::front::{CoreSample, Post};

/// A core that leaves a question open this long is silent.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// Between a core's answer and its next question.
const REST: Duration = Duration::from_millis(10);

#[derive(Clone, Default)]
pub struct Core {
    /// The last that it gave.
    pub sample: Arc<CoreSample>,
    pub is_silent: bool,
}

#[derive(Default)]
struct Exchange {
    sample: Arc<CoreSample>,
    open_since: Option<Instant>,
    answered: Option<Instant>,
}

pub struct Cores {
    post: Arc<Post>,
    exchanges: Vec<Arc<Mutex<Exchange>>>,
}

impl Cores {
    pub fn new(post: Arc<Post>, count: usize) -> Self {
        Self { post, exchanges: (0..count).map(|_| Arc::default()).collect() }
    }

    /// `None` until each core has answered after `since` or is silent. Call again until then.
    pub fn heard_since(&self, since: Instant) -> Option<Vec<Core>> {
        let ids = ShardId::all(self.exchanges.len());
        // All are asked before any is waited for.
        let cores: Vec<_> = ids.map(|id| self.hear(id, since)).collect();
        cores.into_iter().collect()
    }

    fn hear(&self, id: ShardId, since: Instant) -> Option<Core> {
        let shared = &self.exchanges[id.index()];
        let mut exchange = shared.lock();
        let has_answered = exchange.answered >= Some(since);
        if has_answered || exchange.open_since.is_some_and(|it| it.elapsed() >= PATIENCE) {
            return Some(Core { sample: exchange.sample.clone(), is_silent: !has_answered });
        }
        if exchange.open_since.is_none() && exchange.answered.is_none_or(|it| it.elapsed() >= REST)
        {
            exchange.open_since = Some(Instant::now());
            drop(exchange);
            let shared = shared.clone();
            self.post.sample(id, move |sample| {
                let (sample, answered) = (Arc::new(sample), Some(Instant::now()));
                *shared.lock() = Exchange { sample, open_since: None, answered };
            });
        }
        None
    }
}
