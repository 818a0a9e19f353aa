//! INFO persistence. It has every field of Redis; those about forks are 0, since there are none.

use shardkeep_engine::Environment;
use shardkeep_keeper::JobKind;

use super::{Facts, Text};

fn ok_or_err(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn seconds(ms: Option<u64>) -> i64 {
    ms.map_or(-1, |ms| (ms / 1000) as i64)
}

fn percent(done: u64, total: u64) -> String {
    format!("{:.2}", done.min(total) as f64 * 100.0 / total.max(1) as f64)
}

pub fn write(facts: &Facts, text: &mut Text) {
    let (server, status) = (facts.server, facts.server.persistence.status());
    let (is_loading, now_ms) = (server.persistence.is_loading(), server.host.monotonic_ms());
    let running_ms = |wanted| {
        status.job.filter(|(kind, _)| *kind == wanted).map(|(_, since_ms)| now_ms - since_ms)
    };
    let (keys_done, keys_total) =
        status.job.map_or((0, 0), |_| (status.job_keys_done, status.job_keys_total));
    let (keys_loaded, keys_expired) = server.persistence.load.keys();
    let changes =
        facts.over_shards(|shard| shard.stats.changes).saturating_sub(status.saved_changes);

    text.field("loading", u8::from(is_loading));
    text.field("async_loading", 0);
    ["current_cow_peak", "current_cow_size", "current_cow_size_age"]
        .iter()
        .for_each(|name| text.field(name, 0));
    text.field("current_fork_perc", percent(keys_done, keys_total));
    text.field("current_save_keys_processed", keys_done);
    text.field("current_save_keys_total", keys_total);
    text.field("current_save_buffer_bytes", server.hub.snapshot.waiting_bytes());
    text.field("rdb_changes_since_last_save", changes);
    text.field("rdb_bgsave_in_progress", u8::from(running_ms(JobKind::Save).is_some()));
    text.field("rdb_bgsave_scheduled", u8::from(status.is_save_scheduled));
    text.field("rdb_last_save_time", status.last_save_unix_ms / 1000);
    text.field("rdb_last_bgsave_status", ok_or_err(status.last_save_error.is_none()));
    text.field("rdb_last_bgsave_time_sec", seconds(status.last_save_duration_ms));
    text.field("rdb_current_bgsave_time_sec", seconds(running_ms(JobKind::Save)));
    text.field("rdb_saves", status.saves);
    text.field("rdb_last_cow_size", 0);
    text.field("rdb_last_load_keys_expired", keys_expired);
    text.field("rdb_last_load_keys_loaded", keys_loaded);
    text.field("aof_enabled", u8::from(status.is_log_on));
    text.field("aof_rewrite_in_progress", u8::from(running_ms(JobKind::Rewrite).is_some()));
    text.field("aof_rewrite_scheduled", u8::from(status.is_rewrite_scheduled));
    text.field("aof_last_rewrite_time_sec", seconds(status.last_rewrite_duration_ms));
    text.field("aof_current_rewrite_time_sec", seconds(running_ms(JobKind::Rewrite)));
    text.field("aof_last_bgrewrite_status", ok_or_err(status.rewrite_failures_in_a_row == 0));
    text.field("aof_rewrites", status.rewrites);
    text.field("aof_rewrites_consecutive_failures", status.rewrite_failures_in_a_row);
    text.field("aof_last_write_status", ok_or_err(!server.hub.has_log_fault()));
    text.field("aof_files_lost", status.log_losses);
    ["aof_last_cow_size", "module_fork_in_progress", "module_fork_last_cow_size"]
        .iter()
        .for_each(|name| text.field(name, 0));

    if status.is_log_on {
        let (syncs, points) = (
            facts.shards.iter().filter_map(|shard| shard.syncing_since_ms),
            server.hub.log_points(),
        );
        text.field("aof_current_size", status.log_bytes());
        text.field("aof_base_size", status.log_base_bytes);
        text.field("aof_pending_rewrite", u8::from(status.is_rewrite_scheduled));
        text.field(
            "aof_buffer_length",
            facts.over_shards(|shard| shard.unwritten_log_bytes as u64),
        );
        text.field("aof_pending_bio_fsync", syncs.clone().count());
        text.field("aof_delayed_fsync", facts.over_shards(|shard| shard.delayed_syncs));
        text.field(
            "aof_current_fsync_time_ms",
            syncs.min().map_or(0, |since_ms| now_ms.saturating_sub(since_ms)),
        );
        text.field("aof_oldest_unsynced_age_ms", server.hub.oldest_unsynced_age_ms());
        text.field("aof_written_ticket", points.written);
        text.field("aof_synced_ticket", points.synced);
    }
    super::backups::write(facts, text);
    if is_loading {
        let ((loaded, total), elapsed) =
            (server.persistence.load.bytes(), server.started.elapsed());
        text.field("loading_start_time", server.host.wall_ms() / 1000 - elapsed.as_secs() as i64);
        text.field("loading_total_bytes", total);
        text.field("loading_rdb_used_mem", 0);
        text.field("loading_loaded_bytes", loaded);
        text.field("loading_loaded_perc", percent(loaded, total));
        let eta_seconds =
            elapsed.as_secs_f64() * total.saturating_sub(loaded) as f64 / loaded as f64;
        text.field("loading_eta_seconds", if loaded == 0 { 1 } else { eta_seconds as u64 });
    }
}
