//! `maxmemory`, counted over the whole server.
//!
//! Over the limit, every shard evicts its share of the excess under a ticket of its own. Writers go
//! on meanwhile, unless eviction falls behind.

use std::sync::atomic::Ordering::Relaxed;

use crate::Hub;

/// Writers wait once the excess is this part of the limit.
const SLACK_DIVISOR: usize = 64;

/// Whether a command that needs memory may run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Not yet; memory is being freed.
    Soon,
    None,
}

impl Hub {
    /// 0 is no limit.
    pub fn set_memory_limit(&self, bytes: usize) {
        self.memory_limit_bytes.store(bytes, Relaxed);
        self.ring_cores();
    }

    #[inline]
    pub(crate) fn excess_memory_bytes(&self) -> usize {
        match self.memory_limit_bytes.load(Relaxed) {
            0 => 0,
            // Evicting for a snapshot's buffers would only make it save more.
            limit => self
                .environment
                .used_memory_bytes()
                .saturating_sub(limit + self.snapshot.waiting_bytes()),
        }
    }

    #[inline]
    pub fn room(&self) -> Room {
        match self.excess_memory_bytes() {
            0 => Room::Enough,
            excess => self.room_over_limit(excess),
        }
    }

    fn room_over_limit(&self, excess_bytes: usize) -> Room {
        if self.environment.is_freeing() {
            return Room::Soon;
        }
        if self.has_log_fault() || !(0..self.shard_count()).any(|shard| self.has_victims(shard)) {
            return Room::None;
        }
        self.ring_cores();
        let slack_bytes = self.memory_limit_bytes.load(Relaxed) / SLACK_DIVISOR;
        if excess_bytes <= slack_bytes { Room::Enough } else { Room::Soon }
    }

    pub(crate) fn has_victims(&self, shard: usize) -> bool {
        self.settings().eviction.is_some_and(|eviction| {
            let report = self.shards[shard].report.lock();
            report
                .dbs
                .iter()
                .any(|db| if eviction.only_expiring { db.expiring > 0 } else { db.keys > 0 })
        })
    }
}
