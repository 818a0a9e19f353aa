//! What the threads that keep backups and the cores tell each other.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_config::Config;

/// Nobody holds the lock while using a disk.
#[derive(Default)]
pub struct Backups {
    pub status: Mutex<BackupStatus>,
    pub is_wanted: AtomicBool,
    is_stopping: AtomicBool,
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
    /// When the server started without data, while the backups hold data from before.
    pub empty_start_ms: Option<i64>,
}

/// How one thread's rounds go, in Unix time.
#[derive(Clone, Default)]
pub struct Duty {
    pub busy_since_ms: Option<i64>,
    /// When the last good round began.
    pub last_good_ms: Option<i64>,
    pub error: Option<String>,
    /// It has had its last round, for an orderly stop.
    pub has_ended: bool,
}

impl BackupStatus {
    /// The duties that `config` asks for, each with the directive that does.
    fn duties(&self, config: &Config) -> impl Iterator<Item = (&'static str, &Duty)> {
        let duties = [
            config.backup_dir.is_some().then_some(("backup-dir", &self.archive)),
            (!config.backup_command.is_empty()).then_some(("backup-command", &self.command)),
            (!config.backup_remote.is_empty()).then_some(("backup-remote", &self.remote)),
        ];
        duties.into_iter().flatten()
    }
}

impl Backups {
    pub fn ask_for_snapshot(&self) {
        self.is_wanted.store(true, SeqCst);
    }

    /// Whether the keeper has stopped, so that the next round is the last.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub fn begin_stop(&self) -> Instant {
        self.is_stopping.store(true, SeqCst);
        Instant::now()
    }

    pub fn wait_for_last_rounds(&self, config: &Config, stopped: Instant) {
        let limit = Duration::from_secs(config.backup_stop_timeout_seconds);
        let have_ended = || self.status.lock().duties(config).all(|(_, duty)| duty.has_ended);
        while !have_ended() && stopped.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(5));
        }
        for (name, duty) in self.status.lock().duties(config) {
            let late = (!duty.has_ended).then_some("backup-stop-timeout has passed");
            if let Some(cause) = late.or(duty.error.as_deref()) {
                tracing::warn!(
                    "Stopping although {name} may lack the last writes: {cause}. They are in `dir`"
                );
            }
        }
    }
}
