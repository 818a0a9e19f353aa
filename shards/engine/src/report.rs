//! What a shard publishes about itself, for INFO and the `save` rules.

use shardkeep_commands::{Shard, ShardStats};
use shardkeep_store::DbStats;

#[derive(Debug, Clone, Default)]
pub struct ShardReport {
    pub stats: ShardStats,
    pub(crate) stats_at_reset: ShardStats,
    pub dbs: Vec<DbStats>,
    /// `stats.changes` when the last snapshot began.
    pub changes_at_cut: u64,
    pub unwritten_log_bytes: usize,
    /// When the sync in flight began, on the monotonic clock.
    pub syncing_since_ms: Option<u64>,
    /// Syncs that took so long that the next one was late.
    pub delayed_syncs: u64,
}

impl ShardReport {
    /// How much a counter has grown since the statistics were reset.
    pub fn since_reset(&self, counter: impl Fn(&ShardStats) -> u64) -> u64 {
        counter(&self.stats) - counter(&self.stats_at_reset)
    }

    #[inline]
    pub(crate) fn refresh(&mut self, shard: &Shard, may_have_written: bool) {
        self.stats = shard.stats.clone();
        if may_have_written {
            self.dbs.clear();
            self.dbs.extend((0..shard.keyspace.db_count()).map(|db| shard.keyspace.stats(db)));
        }
    }
}
