//! The sections of INFO about the process.

use std::time::SystemTime;

use shardkeep_keeper::REDIS_VERSION;

use super::{Facts, Text};
use crate::process::os;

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
    text.field("process_supervised", "no");
    text.field("run_id", &server.run_id);
    text.field("tcp_port", config.port);
    text.field(
        "server_time_usec",
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
    );
    text.field("uptime_in_seconds", uptime_seconds);
    text.field("uptime_in_days", uptime_seconds / 86_400);
    text.field("hz", 10);
    text.field("configured_hz", 10);
    text.field("executable", std::env::current_exe().unwrap_or_default().display());
    text.field("config_file", config.file.clone().unwrap_or_default().display());
    text.field("shards", config.shards);
}

pub fn replication(facts: &Facts, text: &mut Text) {
    text.field("role", "master");
    text.field("connected_slaves", 0);
    text.field("master_failover_state", "no-failover");
    text.field("master_replid", &facts.server.run_id);
    text.field("master_replid2", "0".repeat(40));
    text.field("master_repl_offset", 0);
    text.field("second_repl_offset", -1);
    ["active", "size", "first_byte_offset", "histlen"]
        .iter()
        .for_each(|name| text.field(format_args!("repl_backlog_{name}"), 0));
}

pub fn cpu(_: &Facts, text: &mut Text) {
    for (name, time) in ["used_cpu_sys", "used_cpu_user"].into_iter().zip(os::cpu_times()) {
        text.field(name, format_args!("{:.6}", time.as_secs_f64()));
        text.field(format_args!("{name}_children"), "0.000000");
    }
}
