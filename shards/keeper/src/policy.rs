//! The directives about persistence.

use std::path::PathBuf;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SyncPolicy {
    Always,
    EverySecond,
    /// `appendfsync no`. It still syncs now and then, or old damage would pass for a torn tail.
    Rarely,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Policy {
    pub dump_path: PathBuf,
    pub save_rules: Vec<SaveRule>,
    pub compress: bool,
    pub checksum_dumps: bool,
    pub stop_writes_on_save_error: bool,
    pub skip_module_data: bool,
    pub log_on: bool,
    pub log_dir: PathBuf,
    pub log_prefix: String,
    pub sync: SyncPolicy,
    pub hold_syncs_during_snapshots: bool,
    pub load_torn_log: bool,
    /// 0 turns automatic rewrites off.
    pub rewrite_growth_percent: u64,
    pub rewrite_min_bytes: u64,
}

impl Policy {
    /// Redis's defaults, without its save rules.
    pub fn in_dir(dir: PathBuf) -> Self {
        Self {
            dump_path: dir.join("dump.rdb"),
            save_rules: Vec::new(),
            compress: true,
            checksum_dumps: true,
            stop_writes_on_save_error: true,
            skip_module_data: false,
            log_on: false,
            log_dir: dir.join("appendonlydir"),
            log_prefix: "appendonly.aof".to_owned(),
            sync: SyncPolicy::EverySecond,
            hold_syncs_during_snapshots: false,
            load_torn_log: true,
            rewrite_growth_percent: 100,
            rewrite_min_bytes: 64 << 20,
        }
    }
}
