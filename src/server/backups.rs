//! What the threads that keep backups and the cores tell each other.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::unistd::{AccessFlags, access};
use parking_lot::Mutex;
use shardkeep_backup::Archive;
use shardkeep_config::Config;
use shardkeep_disk::OsDisk;
use shardkeep_process::DirLock;

use super::environment::Bell;

const POLL_INTERVAL: Duration = Duration::from_millis(5);

type Waiter = Box<dyn FnOnce() + Send>;

/// Nobody holds a lock while using a disk.
#[derive(Default)]
pub struct Backups {
    /// `None` while the backups are off.
    pub tenure: Mutex<Option<Arc<Tenure>>>,
    pub is_wanted: AtomicBool,
    is_stopping: AtomicBool,
    /// Those who have changed `backup-dir`.
    waiters: Mutex<Vec<Waiter>>,
    bell: Bell,
}

/// The time for which one directory is `backup-dir`. It has threads of its own, so that one that hangs
/// on its disk does not hold up the next.
#[derive(Default)]
pub struct Tenure {
    pub dir: PathBuf,
    /// The server has used no archive before.
    pub is_first: bool,
    /// How many earlier archivers did not end in time, and may still use their file for snapshots.
    pub stragglers: u32,
    pub status: Mutex<BackupStatus>,
    /// Its next round is its last.
    pub is_ending: AtomicBool,
    /// The log's files now belong to the next tenure.
    pub is_over: AtomicBool,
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
            Some(("backup-dir", &self.archive)),
            (!config.backup_command.is_empty()).then_some(("backup-command", &self.command)),
            (!config.backup_remote.is_empty()).then_some(("backup-remote", &self.remote)),
        ];
        duties.into_iter().flatten()
    }
}

impl Tenure {
    pub const LOCK: &str = "backups";

    /// Warns of each duty that did not get all that there was.
    pub fn report_end(&self, config: &Config, what: &str) {
        for (name, duty) in self.status.lock().duties(config) {
            let late = (!duty.has_ended).then_some("backup-stop-timeout has passed");
            if let Some(cause) = late.or(duty.error.as_deref()) {
                tracing::warn!(
                    "{what} although {name} may lack the last writes: {cause}. They are in `dir`"
                );
            }
        }
    }

    pub fn has_ended(&self, config: &Config) -> bool {
        self.status.lock().duties(config).all(|(_, duty)| duty.has_ended)
    }
}

impl Backups {
    pub fn status(&self) -> BackupStatus {
        self.tenure.lock().as_ref().map(|it| it.status.lock().clone()).unwrap_or_default()
    }

    pub fn ask_for_snapshot(&self) {
        self.is_wanted.store(true, SeqCst);
    }

    /// Calls `then` once the old `backup-dir` has had its last round, and the new one has begun.
    pub(super) fn after_handover(&self, then: impl FnOnce() + Send + 'static) {
        self.waiters.lock().push(Box::new(then));
        self.bell.ring();
    }

    /// Waits for a change of `backup-dir`, and returns what to call once it is carried out.
    pub fn wait_for_change(&self) -> Vec<Waiter> {
        self.bell.wait(Duration::from_secs(3600));
        std::mem::take(&mut self.waiters.lock())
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
        let (tenure, path) = (|| self.tenure.lock().clone(), config.backup_path());
        // A handover may be under way.
        let has_ended = |it: Arc<Tenure>| Some(&it.dir) == path.as_ref() && it.has_ended(config);
        wait_within_timeout(config, stopped, || tenure().map_or(path.is_none(), has_ended));
        tenure().inspect(|it| it.report_end(config, "Stopping"));
    }
}

/// Waits until `backup-stop-timeout` after `began` at most.
pub fn wait_within_timeout(config: &Config, began: Instant, is_done: impl Fn() -> bool) {
    let limit = Duration::from_secs(config.backup_stop_timeout_seconds);
    while !is_done() && began.elapsed() < limit {
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// A start needs this, lest the operator believe in copies that nobody makes.
pub fn check_backup_senders(config: &Config) -> anyhow::Result<()> {
    let has_senders = !config.backup_command.is_empty() || !config.backup_remote.is_empty();
    ensure!(
        config.backup_dir.is_some() || !has_senders,
        "backup-command and backup-remote need backup-dir"
    );
    Ok(())
}

/// Makes the `new` directory if it is missing. A working archive is not given up for one that is not.
pub(super) fn check_backup_dir(new: Option<PathBuf>, old: Option<PathBuf>) -> anyhow::Result<()> {
    let Some(new) = new else { return Ok(()) };
    Archive::open(Arc::new(OsDisk), &new)?;
    access(&new, AccessFlags::W_OK)
        .with_context(|| format!("cannot write to {}", new.display()))?;
    let real = |path: &Path| path.canonicalize().ok();
    ensure!(
        !DirLock::is_held(&new, Tenure::LOCK) || old.is_some_and(|old| real(&old) == real(&new)),
        "another server keeps its backups in {}",
        new.display()
    );
    Ok(())
}
