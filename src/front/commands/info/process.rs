//! The sections of INFO about the process.

use std::time::SystemTime;

use shardkeep_keeper::REDIS_VERSION;
use shardkeep_process::os;

use super::{Facts, Text};

pub fn server(Facts { server, config, .. }: &Facts, text: &mut Text) {
    let uptime_seconds = server.started.elapsed().as_secs();
    text.field("redis_version", REDIS_VERSION);
    text.field("server_name", "shardkeep");
    text.field("shardkeep_version", env!("CARGO_PKG_VERSION"));
    text.field("redis_mode", "standalone");
    text.field("server_mode", "standalone");
    text.field("os", os::description());
    text.field("arch_bits", usize::BITS);
    let io_backend = server.host.io_backend.get().expect("a core is running");
    text.field("multiplexing_api", io_backend.name());
    text.field("io_backend_reason", io_backend.reason());
    text.field("process_id", std::process::id());
    text.field("process_supervised", shardkeep_process::supervisor::name());
    text.field("run_id", &server.run_id);
    text.field("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    text.field(
        "server_time_usec",
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
    );
    text.field("uptime_in_seconds", uptime_seconds);
    text.field("uptime_in_days", uptime_seconds / 86_400);
    text.field("hz", 10);
    text.field("configured_hz", 10);
    text.field("lru_clock", server.hub.clock_ms() / 1000 % (1 << 24));
    text.field("io_threads_active", 0);
    text.field("executable", std::env::current_exe().unwrap_or_default().display());
    text.field("config_file", config.file.clone().unwrap_or_default().display());
    text.field("availability_zone", config.availability_zone.replace(char::is_control, " "));
    text.field("shards", config.shards);
}

pub fn cpu(_: &Facts, text: &mut Text) {
    for (name, time) in ["used_cpu_sys", "used_cpu_user"].into_iter().zip(os::cpu_times()) {
        text.field(name, format_args!("{:.6}", time.as_secs_f64()));
        text.field(format_args!("{name}_children"), "0.000000");
    }
}
