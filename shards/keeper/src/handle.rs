//! The cores' side of the keeper: requests to it, and what it says about itself.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{Mutex, MutexGuard};
use shardkeep_aof::{EmptyStart, Generation, History, WriteTicket};
use shardkeep_disk::{Disk, DiskError, File};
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
    /// Drops the background save that runs, with `Done`, or else one that waits, with `Scheduled`.
    CancelSave,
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
    /// How often the open log's files were found removed or replaced.
    pub log_losses: u64,
    /// The start found no file of its own.
    pub found_nothing: bool,
    /// How far [`Persistence::sync_segments`] has synced.
    pub(crate) synced_from_outside: WriteTicket,
    pub(crate) closed_log_bytes: u64,
    /// Oldest first.
    pub(crate) open_segments: Vec<OpenSegments>,
    /// The log whose files can be read: the one that is on, or was last. Then with its end.
    pub(crate) readable_log: Option<(History, Option<WriteTicket>)>,
    /// As of the load.
    pub(crate) loaded_empty_start: Option<EmptyStart>,
}

/// The segments of a generation that the shards may still use.
#[derive(Clone)]
pub(crate) struct OpenSegments {
    pub(crate) generation: Generation,
    /// Their size without any frame.
    pub(crate) header_bytes: u64,
    pub(crate) files: Vec<Arc<dyn File>>,
}

impl OpenSegments {
    /// A file that cannot be asked counts as more than empty.
    pub(crate) fn size(&self) -> u64 {
        self.files.iter().map(|file| file.size().unwrap_or(self.header_bytes + 1)).sum()
    }

    /// Truncating gives back the space that was reserved ahead. Nothing may write to them any more.
    pub(crate) fn free_reserve(&self) -> Result<(), DiskError> {
        self.files.iter().try_for_each(|file| file.truncate(file.size()?))
    }
}

impl Status {
    pub fn open_segment_paths(&self) -> impl Iterator<Item = &Path> {
        self.open_segments.iter().flat_map(|segments| &segments.files).map(|file| file.path())
    }

    /// The size of the base and all segments.
    pub fn log_bytes(&self) -> u64 {
        self.closed_log_bytes + self.open_segments.iter().map(OpenSegments::size).sum::<u64>()
    }
}

pub struct Persistence {
    pub load: Progress,
    hub: Arc<Hub>,
    requests: Mutex<Vec<(Request, Responder)>>,
    status: Mutex<Status>,
    is_loading: AtomicBool,
    has_backups: AtomicBool,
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
            has_backups: AtomicBool::new(false),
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

    /// The log that is on, or was last, and how far it is synced. `None` until it has a manifest,
    /// and when its files are lost.
    pub fn synced_log(&self) -> Option<(History, WriteTicket)> {
        let status = self.status.lock();
        let (history, end) = status.readable_log?;
        Some((
            history,
            end.unwrap_or_else(|| self.hub.log_points().synced.max(status.synced_from_outside)),
        ))
    }

    /// The start without any data from which the data has grown, if there was one.
    pub fn empty_start(&self) -> Option<EmptyStart> {
        self.empty_start_as_of(|| self.hub.reports().iter().any(|report| report.stats.changes > 0))
    }

    /// [`Self::empty_start`], for data of which `has_changed` says whether it differs from what was loaded.
    pub(crate) fn empty_start_as_of(
        &self,
        has_changed: impl FnOnce() -> bool,
    ) -> Option<EmptyStart> {
        let loaded = self.status.lock().loaded_empty_start?;
        Some(EmptyStart { has_writes: loaded.has_writes || has_changed(), ..loaded })
    }

    /// Syncs what is written of the log, for shards that cannot do so themselves just now. It blocks.
    /// After a failure writes are refused until a rewrite has stored everything again.
    pub fn sync_segments(&self, disk: &dyn Disk) -> Result<(), DiskError> {
        // A descriptor of its own leaves any error for the shard's next sync to find as well.
        let sync = |path| disk.open(path)?.map_or(Ok(()), |file| file.sync());
        let written = self.hub.log_points().written;
        let result = self.status().open_segment_paths().map(sync).fold(Ok(()), Result::and);
        if result.is_ok() && !self.hub.has_log_fault() {
            self.status.lock().synced_from_outside = written;
        }
        result.inspect_err(|error| {
            tracing::warn!("The log could not be synced: {error}");
            self.hub.distrust_log(error.to_string());
        })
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

    /// While backups read the log, a rewrite must not delete it unread.
    pub fn set_has_backups(&self, has_backups: bool) {
        self.has_backups.store(has_backups, Release);
    }

    pub(crate) fn has_backups(&self) -> bool {
        self.has_backups.load(Acquire)
    }

    pub fn hub(&self) -> &Arc<Hub> {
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
