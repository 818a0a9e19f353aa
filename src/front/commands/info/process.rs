//! The sections of INFO about the process.

use std::time::SystemTime;

use shardkeep_keeper::REDIS_VERSION;

use super::{Facts, Text};
use crate::process::{Allocator, os};

pub fn server(Facts { server, config, .. }: &Facts, text: &mut Text) {
    let uptime_seconds = server.started.elapsed().as_secs();
    text.field("redis_version", REDIS_VERSION);
    text.field("server_name", "shardkeep");
    text.field("shardkeep_version", env!("CARGO_PKG_VERSION"));
    text.field("redis_mode", "standalone");
    text.field("os", os::description());
    text.field("arch_bits", usize::BITS);
    text.field("multiplexing_api", "io_uring");
    text.field("process_id", std::process::id());
    text.field("run_id", &server.run_id);
    text.field("tcp_port", config.port);
    text.field(
        "server_time_usec",
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
    );
    text.field("uptime_in_seconds", uptime_seconds);
    text.field("uptime_in_days", uptime_seconds / 86_400);
    text.field("hz", 10);
    text.field("executable", std::env::current_exe().unwrap_or_default().display());
    text.field("config_file", config.file.clone().unwrap_or_default().display());
    text.field("shards", config.shards);
}

fn human(bytes: usize) -> String {
    match (bytes.max(1).ilog(1024) as usize).min(5) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), &"BKMGTP"[power..=power])
        }
    }
}

pub fn memory(facts: &Facts, text: &mut Text) {
    let (used, resident) = (Allocator::used_bytes(), os::resident_bytes().unwrap_or(0));
    for (name, bytes) in [
        ("used_memory", used),
        ("used_memory_rss", resident),
        ("used_memory_peak", Allocator::peak_bytes()),
        ("total_system_memory", os::system_memory_bytes().unwrap_or(0)),
        ("maxmemory", facts.config.maxmemory_bytes as usize),
    ] {
        text.field(name, bytes);
        text.field(format_args!("{name}_human"), human(bytes));
    }
    super::scripts::memory(facts, text);
    text.field("maxmemory_policy", facts.config.maxmemory_policy.as_str());
    text.field(
        "mem_fragmentation_ratio",
        format_args!("{:.2}", resident as f64 / used.max(1) as f64),
    );
    text.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    text.field("mem_not_counted_for_evict", facts.server.hub.snapshot.waiting_bytes());
    text.field("mem_clients_normal", facts.over_cores(|core| core.buffer_bytes));
    text.field("mem_aof_buffer", facts.over_shards(|shard| shard.unwritten_log_bytes as u64));
    text.field("mem_allocator", "mimalloc");
    text.field("lazyfree_pending_objects", facts.server.host.unfreed_count());
}

pub fn replication(facts: &Facts, text: &mut Text) {
    text.field("role", "master");
    text.field("connected_slaves", 0);
    text.field("master_failover_state", "no-failover");
    text.field("master_replid", &facts.server.run_id);
    text.field("master_repl_offset", 0);
    text.field("repl_backlog_active", 0);
}

pub fn cpu(_: &Facts, text: &mut Text) {
    for (name, time) in ["used_cpu_sys", "used_cpu_user"].into_iter().zip(os::cpu_times()) {
        text.field(name, format_args!("{:.6}", time.as_secs_f64()));
        text.field(format_args!("{name}_children"), "0.000000");
    }
}
