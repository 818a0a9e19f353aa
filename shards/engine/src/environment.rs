//! What the engine needs from the process around it.

use shardkeep_aof::ShardId;
use shardkeep_store::Garbage;

/// A thread that can be woken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    Core(ShardId),
    /// A shard has a little work. Its core can do it, or any other as a guest.
    Shard(ShardId),
    /// The thread that writes snapshots and manifests.
    Keeper,
    /// The thread that turns the feed into the replicas' stream.
    Feeder,
    /// The thread that follows a primary.
    Link,
}

pub trait Environment: Send + Sync {
    /// Makes sure that `listener` takes another turn. It must not block.
    fn ring(&self, listener: Listener);
    /// Unix time. It may step either way.
    fn wall_ms(&self) -> i64;
    fn monotonic_us(&self) -> u64;
    fn monotonic_ms(&self) -> u64 {
        self.monotonic_us() / 1000
    }
    /// Frees something large, away from the cores. The cores are rung once nothing is left to free.
    fn discard(&self, garbage: Garbage);
    #[deprecated = "the engine keeps its own count: see `Hub::unfreed_bytes`"]
    fn is_freeing(&self) -> bool {
        false
    }
    #[deprecated = "the engine keeps its own count: see `Hub::memory`"]
    fn used_memory_bytes(&self) -> usize {
        0
    }
}
