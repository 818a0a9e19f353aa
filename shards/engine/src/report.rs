//! What a shard publishes about itself, for INFO and the `save` rules.

use std::time::Duration;

use shardkeep_commands::{Shard, ShardStats};
use shardkeep_store::DbStats;

use crate::Ticket;

#[derive(Debug, Clone, Default)]
pub struct ShardReport {
    pub stats: ShardStats,
    pub(crate) stats_at_reset: ShardStats,
    pub dbs: Vec<DbStats>,
    /// The memory of its keys, values and tables.
    pub data_bytes: usize,
    /// `stats.changes` when the last snapshot began.
    pub changes_at_cut: u64,
    pub unwritten_log_bytes: usize,
    /// When the sync in flight began, on the monotonic clock.
    pub syncing_since_ms: Option<u64>,
    /// Syncs that took so long that the next one was late.
    pub delayed_syncs: u64,
    pub sync_times: SyncTimes,
    /// When its oldest unsynced frame was sealed, on the monotonic clock.
    pub(crate) unsynced_since_ms: Option<u64>,
    /// The rest shows all writes up to this one.
    pub(crate) ticket: Ticket,
    /// No key expires before this.
    pub(crate) due_ms: i64,
}

/// How long a shard's syncs took.
#[derive(Debug, Clone, Default)]
pub struct SyncTimes {
    /// The count at index `i` is of those that took more than half of `2^i` microseconds, and no more
    /// than that. The last has all longer ones too.
    pub counts: [u64; 28],
    pub total: Duration,
}

impl SyncTimes {
    pub(crate) fn add(&mut self, time: Duration) {
        let doublings = time.as_micros().next_power_of_two().ilog2() as usize;
        self.counts[doublings.min(self.counts.len() - 1)] += 1;
        self.total += time;
    }
}

/// What the cores have had to do with one another.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub batches: u64,
    /// How often the ledger was locked for a change, and for about how long in all.
    pub holds: u64,
    pub held_nanos: u64,
    /// Parts, seals and "your batch is ready", whether or not they stayed on one core.
    pub messages: u64,
}

impl ShardReport {
    /// How much a counter has grown since the statistics were reset.
    pub fn since_reset(&self, counter: impl Fn(&ShardStats) -> u64) -> u64 {
        counter(&self.stats) - counter(&self.stats_at_reset)
    }

    #[inline]
    pub(crate) fn refresh(&mut self, shard: &Shard, ticket: Ticket, may_have_written: bool) {
        self.ticket = ticket;
        self.stats = shard.stats.clone();
        if may_have_written {
            self.data_bytes = shard.keyspace.footprint().bytes;
            self.due_ms = shard.keyspace.due_ms();
            self.dbs.clear();
            self.dbs.extend((0..shard.keyspace.db_count()).map(|db| shard.keyspace.stats(db)));
        }
    }
}
