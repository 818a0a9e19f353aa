//! Where the memory is, for INFO, MEMORY and the metrics.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_engine::ShardReport;
use shardkeep_process::Allocator;

use super::Server;

/// The count of the data is not exact to the byte, and the server has many small buffers. So the sum of
/// what is itemised stands as long as it is within this, and a part of the data, of the allocator's count.
const MARGIN_BYTES: usize = 1 << 20;
const MARGIN_DIVISOR: usize = 32;

/// In bytes. Only the first two count towards `maxmemory`. A long string that several of them share is in
/// each, and once in [`Self::total`].
pub struct MemoryUse {
    pub startup: usize,
    pub data: usize,
    pub clients: usize,
    /// Their connections, and the stream that is kept for them beyond the backlog.
    pub replicas: usize,
    pub backlog: usize,
    pub log: usize,
    pub snapshot: usize,
    pub messages: usize,
    pub unfreed: usize,
    pub scripts: usize,
    /// Such as the old pages of a value that is being saved, and the buffers of backups.
    pub other: usize,
    /// All that does not count.
    pub passing: usize,
    pub peak: usize,
}

impl MemoryUse {
    /// The cores say what their connections hold.
    pub fn of(server: &Server, shards: &[ShardReport], clients: usize, replicas: usize) -> Self {
        let (hub, settings) = (&server.hub, server.hub.settings());
        let figures = &settings.scripting.figures;
        // What was kept for a replica that has gone stays for a moment.
        let lagging = if replicas > 0 { hub.replica_buffer_bytes() } else { 0 };
        let kept_stream = server.replication.backlog_bytes() as usize + hub.waiting_feed_bytes();
        let mut usage = Self {
            startup: hub.memory().startup_bytes(),
            data: shards.iter().map(|shard| shard.data_bytes).sum(),
            clients,
            replicas: replicas + lagging,
            backlog: kept_stream.saturating_sub(lagging),
            log: shards.iter().map(|shard| shard.unwritten_log_bytes).sum(),
            snapshot: hub.snapshot.waiting_bytes(),
            messages: hub.waiting_message_bytes(),
            unfreed: hub.unfreed_bytes(),
            scripts: figures.lua_bytes().iter().sum(),
            other: 0,
            passing: 0,
            peak: 0,
        };
        let margin = MARGIN_BYTES + usage.data / MARGIN_DIVISOR;
        let allocated = Allocator::used_bytes().saturating_sub(usage.counted());
        usage.passing =
            usage.itemised().clamp(allocated.saturating_sub(margin), allocated + margin);
        usage.other = usage.passing.saturating_sub(usage.itemised());
        let peak = usage.total().max(Allocator::peak_bytes()).max(hub.memory().peak_bytes());
        usage.peak = server.peak_bytes.fetch_max(peak, Relaxed).max(peak);
        usage
    }

    pub fn counted(&self) -> usize {
        self.startup + self.data
    }

    fn itemised(&self) -> usize {
        let for_others = self.clients + self.replicas + self.backlog + self.messages;
        for_others + self.log + self.snapshot + self.unfreed + self.scripts
    }

    pub fn total(&self) -> usize {
        self.counted() + self.passing
    }
}
