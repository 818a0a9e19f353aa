//! The cores' side of the keeper: requests to it, and what it says about itself.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{Mutex, MutexGuard};
use shardkeep_aof::{History, WriteTicket};
use shardkeep_disk::File;
use shardkeep_engine::{Hub, Listener};
use shardkeep_store::Keyspace;

use crate::Policy;
use crate::load::Progress;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SaveMode {
    /// Answer when the dump is durable.
    Wait,
    /// Answer at the cut.
    Background,
    /// As `Background`, but during a rewrite save afterwards instead of refusing.
    Schedule,
}

/// Carries something large with a request, to the keeper or back.
pub struct Parcel<T>(Arc<Mutex<Option<T>>>);

impl<T> Parcel<T> {
    pub fn new(contents: Option<T>) -> Self {
        Self(Arc::new(Mutex::new(contents)))
    }

    pub fn take(&self) -> Option<T> {
        self.0.lock().take()
    }

    pub(crate) fn fill(&self, contents: T) {
        *self.0.lock() = Some(contents);
    }
}

impl<T> Clone for Parcel<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> std::fmt::Debug for Parcel<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Parcel")
    }
}

/// Where a snapshot for the backups stands in the log.
#[derive(Debug, Clone, Copy)]
pub struct BackupCut {
    /// `None` if the log is off.
    pub history: Option<History>,
    pub ticket: WriteTicket,
    /// No write in the snapshot is later than this.
    pub time_ms: i64,
}

#[derive(Debug, Clone)]
pub enum Request {
    Save(SaveMode),
    Rewrite,
    /// Answered once the policy is in force: a log that it turns on is durable by then.
    Configure(Box<Policy>),
    /// After `Done` nothing more is logged or answered, and the process should exit.
    Shutdown {
        save: bool,
        force: bool,
    },
    /// A snapshot for replicas, in a file without a name. Its cut shows in the feed as `number`.
    Transfer {
        number: u64,
        file: Parcel<Arc<dyn File>>,
    },
    /// A snapshot for the backups, written durably to `path`. A shutdown drops it unanswered.
    Backup {
        path: PathBuf,
        cut: Parcel<BackupCut>,
    },
    /// Puts a primary's data in the place of all data, in memory and in the log. Every earlier
    /// write must have committed, and no other may be submitted until the answer.
    Replace(Parcel<Vec<Keyspace>>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    Done,
    Started,
    Scheduled,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Background save already in progress")]
    AlreadySaving,
    #[error("Background append only file rewriting already in progress")]
    AlreadyRewriting,
    #[error(
        "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
         order to schedule a BGSAVE whenever possible."
    )]
    BusyRewriting,
    #[error("the new policy is in force, but the log is failing, so earlier writes are not synced")]
    NotSynced,
    #[error("{0}")]
    Failed(String),
}

pub(crate) type Responder = Box<dyn FnOnce(Result<Answer, Refusal>) + Send>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JobKind {
    Save,
    Rewrite,
}

/// The figures of INFO persistence that the keeper knows.
#[derive(Clone, Default)]
pub struct Status {
    /// The running snapshot, and when it began on the monotonic clock.
    pub job: Option<(JobKind, u64)>,
    pub job_keys_done: u64,
    pub job_keys_total: u64,
    pub is_save_scheduled: bool,
    pub is_rewrite_scheduled: bool,
    pub saves: u64,
    pub last_save_unix_ms: i64,
    pub last_save_duration_ms: Option<u64>,
    pub last_save_error: Option<String>,
    /// The shards' count of changes at the cut of the last good save.
    pub saved_changes: u64,
    pub rewrites: u64,
    pub last_rewrite_duration_ms: Option<u64>,
    pub rewrite_failures_in_a_row: u32,
    pub is_log_on: bool,
    /// The log's size after the last rewrite or load.
    pub log_base_bytes: u64,
    pub(crate) closed_log_bytes: u64,
    pub(crate) open_segments: Vec<Arc<dyn File>>,
}

impl Status {
    pub fn open_segment_paths(&self) -> impl Iterator<Item = &Path> {
        self.open_segments.iter().map(|file| file.path())
    }

    /// The size of the base and all segments.
    pub fn log_bytes(&self) -> u64 {
        self.closed_log_bytes
            + self.open_segments.iter().filter_map(|file| file.size().ok()).sum::<u64>()
    }
}

pub struct Persistence {
    pub load: Progress,
    hub: Arc<Hub>,
    requests: Mutex<Vec<(Request, Responder)>>,
    status: Mutex<Status>,
    is_loading: AtomicBool,
    save_failure_stops_writes: AtomicBool,
}

impl Persistence {
    pub fn new(hub: Arc<Hub>) -> Arc<Self> {
        let status = Status { last_save_unix_ms: hub.clock_ms(), ..Status::default() };
        Arc::new(Self {
            load: Progress::default(),
            hub,
            requests: Mutex::default(),
            status: Mutex::new(status),
            is_loading: AtomicBool::new(true),
            save_failure_stops_writes: AtomicBool::new(false),
        })
    }

    /// `respond` runs on the keeper's thread.
    pub fn request(
        &self,
        request: Request,
        respond: impl FnOnce(Result<Answer, Refusal>) + Send + 'static,
    ) {
        self.requests.lock().push((request, Box::new(respond)));
        self.hub.environment().ring(Listener::Keeper);
    }

    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.is_loading.load(Acquire)
    }

    /// Whether writes must be refused because the last save failed.
    #[inline]
    pub fn save_failure_stops_writes(&self) -> bool {
        self.save_failure_stops_writes.load(Acquire)
    }

    pub(crate) fn hub(&self) -> &Arc<Hub> {
        &self.hub
    }

    pub(crate) fn take_requests(&self) -> Vec<(Request, Responder)> {
        std::mem::take(&mut self.requests.lock())
    }

    pub(crate) fn edit_status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    pub(crate) fn finish_loading(&self) {
        self.is_loading.store(false, Release);
    }

    pub(crate) fn set_save_failure_stops_writes(&self, stops: bool) {
        self.save_failure_stops_writes.store(stops, Release);
    }
}
