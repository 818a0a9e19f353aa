//! What the threads that keep backups and the cores tell each other.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

/// Nobody holds the lock while using a disk.
#[derive(Default)]
pub struct Backups {
    pub status: Mutex<BackupStatus>,
    pub is_wanted: AtomicBool,
}

#[derive(Clone, Default)]
pub struct BackupStatus {
    pub archive: Duty,
    pub command: Duty,
    pub remote: Duty,
    pub snapshots_taken: u64,
    pub last_snapshot_ms: Option<i64>,
    /// Of the newest line.
    pub span_ms: Option<(i64, i64)>,
    pub archived_ticket: u64,
    pub log_bytes: u64,
}

/// How one thread's rounds go, in Unix time.
#[derive(Clone, Default)]
pub struct Duty {
    pub busy_since_ms: Option<i64>,
    /// When the last good round began.
    pub last_good_ms: Option<i64>,
    pub error: Option<String>,
}

impl Backups {
    pub fn ask_for_snapshot(&self) {
        self.is_wanted.store(true, SeqCst);
    }
}
