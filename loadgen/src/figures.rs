//! What one run measured. Each metric is declared once here, and every report derives from that.

use crate::table;

pub const MIB: f64 = 1024.0 * 1024.0;

#[derive(Debug, PartialEq)]
pub struct Metric {
    /// Its name in JSON.
    pub key: &'static str,
    pub label: &'static str,
    /// `None` for a figure that only describes the run.
    pub better: Option<Better>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Better {
    Higher,
    Lower,
}

pub mod metric {
    use super::{Better, Metric};

    const fn higher(key: &'static str, label: &'static str) -> Metric {
        Metric { key, label, better: Some(Better::Higher) }
    }

    const fn lower(key: &'static str, label: &'static str) -> Metric {
        Metric { key, label, better: Some(Better::Lower) }
    }

    const fn neutral(key: &'static str, label: &'static str) -> Metric {
        Metric { key, label, better: None }
    }

    pub const OPERATIONS: Metric = neutral("operations", "operations");
    pub const THROUGHPUT: Metric = higher("ops_per_s", "operations/s");
    pub const EFFICIENCY: Metric = higher("ops_per_server_cpu_s", "operations/server CPU s");
    pub const P50: Metric = lower("p50_ms", "p50 latency, ms");
    pub const P99: Metric = lower("p99_ms", "p99 latency, ms");
    pub const P999: Metric = lower("p999_ms", "p99.9 latency, ms");
    pub const MAX: Metric = lower("max_ms", "max latency, ms");
    pub const SERVER_CPU: Metric = neutral("server_cpu_s", "server CPU, s");
    pub const CLIENT_CPU: Metric = neutral("loadgen_cpu_s", "loadgen CPU, s");

    pub const LOAD: Metric = lower("load_s", "load, s");
    pub const SLOWEST_ROUND: Metric = lower("slowest_round_ms", "slowest transaction, ms");
    pub const REWRITES: Metric = neutral("aof_rewrites", "AOF rewrites");
    pub const RESIDENT: Metric = lower("resident_mib", "resident memory, MiB");
    pub const AOF_SIZE: Metric = lower("aof_mib", "AOF size, MiB");
    pub const SAVE: Metric = lower("save_s", "SAVE, s");
    pub const RDB_SIZE: Metric = lower("rdb_mib", "RDB size, MiB");
    pub const RESTART: Metric = lower("restart_s", "restart, s");
    pub const KEYS_CHECKED: Metric = neutral("keys_checked", "keys checked");

    pub const BGSAVE: Metric = lower("bgsave_s", "BGSAVE, s");
    pub const BGSAVE_MEMORY: Metric = lower("bgsave_extra_mib", "BGSAVE extra memory, MiB");
    pub const BGSAVE_CACHE: Metric = lower("bgsave_cache_mib", "BGSAVE extra page cache, MiB");
    pub const BGSAVE_WAIT: Metric = lower("bgsave_worst_get_ms", "BGSAVE worst GET, ms");
    pub const BGSAVE_WRITES: Metric = higher("bgsave_sets_per_s", "SETs/s during BGSAVE");

    pub const IDLE_CPU: Metric = lower("idle_cpu_percent", "idle CPU, % of a core");
    pub const RESIDENT_THINNED: Metric = lower("thinned_mib", "memory with 1 key in 10 left, MiB");
    pub const RESIDENT_EMPTIED: Metric = lower("emptied_mib", "memory with no key left, MiB");

    pub const HIT_RATE: Metric = higher("hit_percent", "hits, %");
    pub const KEYS_HELD: Metric = higher("keys_held", "keys held");
    pub const PEAK: Metric = lower("peak_resident_mib", "peak resident memory, MiB");
    pub const EVICTED: Metric = neutral("evicted_keys", "keys evicted");
    pub const WORST_WAIT: Metric = lower("worst_wait_ms", "worst wait, ms");

    pub const JOB_RATE: Metric = higher("jobs_per_s", "jobs/s");

    pub const BATCH_SIZE: Metric = neutral("ops_per_batch", "operations a batch");
    pub const HOLDS: Metric = neutral("ledger_holds_per_batch", "ledger holds a batch");
    pub const HELD: Metric = neutral("ledger_ns_per_batch", "ledger time a batch, ns");
    pub const TURNS: Metric = neutral("shard_turns_per_op", "shard turns an operation");
    pub const MESSAGES: Metric = neutral("messages_per_op", "core messages an operation");
    pub const WAKEUPS: Metric = neutral("wakeups_per_op", "core wake-ups an operation");
}

/// Values, in the order in which they are reported.
#[derive(Default)]
pub struct Figures(pub Vec<(&'static Metric, f64)>);

impl Figures {
    /// Adds a value, unless it could not be measured.
    pub fn add(&mut self, metric: &'static Metric, value: impl Into<Option<f64>>) {
        self.0.extend(value.into().filter(|value| value.is_finite()).map(|value| (metric, value)));
    }

    pub fn get(&self, wanted: &Metric) -> Option<f64> {
        self.0.iter().find(|(metric, _)| *metric == wanted).map(|&(_, value)| value)
    }

    pub fn json(&self) -> serde_json::Value {
        self.0.iter().map(|&(metric, value)| (metric.key, value)).collect()
    }

    pub fn table(&self) -> String {
        let mut rows = vec![vec!["figure".to_owned(), "value".to_owned()]];
        for &(metric, value) in &self.0 {
            rows.push(vec![metric.label.to_owned(), table::number(value)]);
        }
        table::render(&rows, 1)
    }
}
