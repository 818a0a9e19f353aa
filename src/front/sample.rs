//! A copy of one core's counters, for other threads.

use std::time::Duration;

/// What a core says about itself. Counts start anew at CONFIG RESETSTAT, but for the CPU time.
#[derive(Default)]
pub struct CoreSample {
    pub cpu_time: Duration,
    pub clients: u64,
    pub blocked_clients: u64,
    pub client_buffer_bytes: u64,
    pub connections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub input_limit_closes: u64,
    pub output_limit_closes: u64,
    pub evicted_clients: u64,
    pub errors: Vec<(String, u64)>,
    /// Those that have been sent.
    pub commands: Vec<CommandSample>,
}

pub struct CommandSample {
    pub name: &'static str,
    pub calls: u64,
    pub rejected: u64,
    pub failed: u64,
    pub nanos: u64,
    /// Entry `n` counts the calls that took under `2^n` nanoseconds, and are in no earlier entry.
    pub run_times: Vec<u64>,
}
