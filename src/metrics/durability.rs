//! Metrics of the load, the log, and snapshots.

use std::ops::RangeInclusive;

use shardkeep_engine::{Environment, ShardReport};
use shardkeep_keeper::JobKind;

use super::page::{Page, Value};
use crate::server::Server;

/// In doublings of a microsecond: from 64 microseconds to 17 seconds.
const SYNC_TIME_BUCKETS: RangeInclusive<usize> = 6..=24;

pub fn write(server: &Server, shards: &[ShardReport], page: &mut Page) {
    let is_loading = server.persistence.is_loading();
    let (loaded, total) = server.persistence.load.bytes();
    page.gauge("loading", "Whether the data is being loaded.").is(is_loading);
    page.gauge("loading_progress_ratio", "How much of the files is loaded.").is(if is_loading {
        ratio(loaded, total)
    } else {
        1.0
    });
    page.gauge("writes_refused", "Whether writes get MISCONF, for a fault of the log or a save.")
        .by(
            "cause",
            [
                ("log", server.hub.has_log_fault()),
                ("save", server.persistence.save_failure_stops_writes()),
            ],
        );
    log(server, shards, page);
    snapshots(server, shards, page);
}

fn ratio(done: u64, total: u64) -> f64 {
    done.min(total) as f64 / total.max(1) as f64
}

fn log(server: &Server, shards: &[ShardReport], page: &mut Page) {
    let (status, policy) = (server.persistence.status(), server.configuration.get().appendfsync);
    page.gauge("aof_enabled", "Whether the log is on.").is(status.is_log_on);
    page.gauge("aof_fsync_info", "Always 1, with appendfsync.")
        .by("policy", [(policy.as_str(), true)]);
    page.gauge("aof_size_bytes", "The log with its base.")
        .maybe(status.is_log_on.then(|| status.log_bytes()));
    page.gauge("aof_buffer_bytes", "Log that is not yet written.")
        .is(shards.iter().map(|shard| shard.unwritten_log_bytes).sum::<usize>());
    page.gauge(
        "aof_oldest_unsynced_age_seconds",
        "How far back a power cut would reach; 0 if all is synced.",
    )
    .is(Value::seconds(server.hub.oldest_unsynced_age_ms()));
    page.histogram("aof_fsync_duration_seconds", "The time of each sync of the shard's segment.")
        .by_shard(shards.iter().map(sync_times));
    page.counter("aof_delayed_fsyncs", "Syncs so slow that the next was late.")
        .is(shards.iter().map(|shard| shard.delayed_syncs).sum::<u64>());
    page.counter("aof_files_lost", "How often the open log's files were removed or replaced.")
        .is(status.log_losses);
    page.counter("aof_rewrites", "Rewrites that succeeded.").is(status.rewrites);
    page.gauge("aof_last_rewrite_ok", "0 if the last rewrite failed.")
        .is(status.rewrite_failures_in_a_row == 0);
    page.gauge("aof_last_rewrite_duration_seconds", "The time that the last rewrite took.")
        .maybe(status.last_rewrite_duration_ms.map(Value::seconds));
}

fn sync_times(shard: &ShardReport) -> Value {
    let times = &shard.sync_times;
    Value::doublings(&times.counts, times.total.as_micros() as u64, 1e6, SYNC_TIME_BUCKETS)
}

fn snapshots(server: &Server, shards: &[ShardReport], page: &mut Page) {
    let (status, now_ms) = (server.persistence.status(), server.host.monotonic_ms());
    let is_running = |wanted| status.job.is_some_and(|(kind, _)| kind == wanted);
    let changes: u64 = shards.iter().map(|shard| shard.stats.changes).sum();
    page.gauge("snapshot_running", "Whether a snapshot is being written.").by(
        "kind",
        [("save", is_running(JobKind::Save)), ("rewrite", is_running(JobKind::Rewrite))],
    );
    page.gauge("snapshot_progress_ratio", "How many of its keys the running snapshot has written.")
        .is(status.job.map_or(0.0, |_| ratio(status.job_keys_done, status.job_keys_total)));
    page.gauge("snapshot_elapsed_seconds", "How long the running snapshot has run.")
        .is(Value::seconds(status.job.map_or(0, |(_, since_ms)| now_ms.saturating_sub(since_ms))));
    page.gauge("snapshot_buffer_bytes", "Saved entries that wait to be written.")
        .is(server.hub.snapshot.waiting_bytes());
    page.counter("saves", "Dumps that were saved.").is(status.saves);
    page.gauge("last_save_ok", "0 if the last save failed.").is(status.last_save_error.is_none());
    page.gauge("last_save_timestamp_seconds", "Unix time of the last good save, or of the start.")
        .is(Value::seconds(status.last_save_unix_ms));
    page.gauge("last_save_duration_seconds", "The time that the last save took.")
        .maybe(status.last_save_duration_ms.map(Value::seconds));
    page.gauge("unsaved_changes", "Changes since the last good save.")
        .is(changes.saturating_sub(status.saved_changes));
}
