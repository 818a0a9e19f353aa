//! Reads dumps and logs into shards, in parallel. It changes no file.

mod choice;
mod dump;
mod foreign;
mod lane;
mod left_out;
mod log;
mod relay;
mod skimmer;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use choice::{Standing, StoredLog, dump_header};
pub use dump::DumpOptions;
pub use foreign::{ForeignReport, has_preamble};
pub use left_out::LeftOut;
use shardkeep_aof::{LogError, Placement, ShardId};
use shardkeep_commands::{REDACTED, Settings, Shard, shard_under};
use shardkeep_disk::DiskError;
use shardkeep_rdb::{self as rdb, Header};

use crate::Workers;
use crate::workers::map;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("{0}. It is a torn tail, which `aof-load-truncated yes` would set aside")]
    TornTail(LogError),
    #[error("{} cannot be loaded at offset {offset}: {cause}", path.display())]
    Rdb { path: PathBuf, offset: u64, cause: rdb::Error },
    #[error("{} has a function library at offset {offset} that does not load: {cause}", path.display())]
    Library { path: PathBuf, offset: u64, cause: String },
    #[error("{} uses database {db} at offset {offset}: raise `databases` above that", path.display())]
    TooFewDatabases { path: PathBuf, offset: u64, db: u64 },
    #[error("{} has a command at offset {offset} that cannot be replayed: {cause}", path.display())]
    Replay { path: PathBuf, offset: u64, cause: String },
    #[error(
        "{} has a command at offset {offset} that shardkeep cannot replay: {cause}. If the server \
         that wrote it can, run BGREWRITEAOF there and try again",
        path.display()
    )]
    ForeignCommand { path: PathBuf, offset: u64, cause: String },
    #[error(
        "a command of the AOF failed in {0}. `propagation-error-behavior ignore` would load the rest"
    )]
    FailedReplay(String),
    #[error("{cause}. See what can be saved with: shardkeep-admin check --fix {}", path.display())]
    Damaged { cause: Box<LoadError>, path: PathBuf },
    #[error("{0}. `rdb-skip-module-data yes` would load the rest")]
    ModuleData(Box<LoadError>),
    #[error(
        "{0}. The file has RDB version {1}, which is newer than this release of shardkeep knows. Use \
         a later release, or copy the keys with commands"
    )]
    NewerDump(Box<LoadError>, u16),
    #[error("the log cannot be started: {0}")]
    CannotStartLog(String),
    #[error(
        "{} was saved after the log {} had ended, and each has writes that the other may lack. \
         Move the one that you do not want out of the way: `shardkeep-admin inspect` shows what \
         each holds",
        dump.display(),
        log.display()
    )]
    DumpApartFromLog { dump: PathBuf, log: PathBuf },
}

impl LoadError {
    /// Takes out the key, and any error text that may quote a command or a script.
    pub fn hide_user_data(&mut self) {
        match self {
            Self::Rdb { cause: rdb::Error::InKey { key, .. }, .. } => *key = REDACTED.into(),
            Self::Library { cause, .. }
            | Self::Replay { cause, .. }
            | Self::ForeignCommand { cause, .. } => *cause = REDACTED.into(),
            Self::Damaged { cause, .. } | Self::ModuleData(cause) | Self::NewerDump(cause, _) => {
                cause.hide_user_data()
            }
            _ => {}
        }
    }

    /// For a fault at `offset` of an RDB file. It tells damage from what a sound file may have.
    pub fn in_rdb(path: &Path, header: Option<Header>, offset: u64, cause: rdb::Error) -> Self {
        let is_unknown = matches!(
            cause.without_key(),
            rdb::Error::UnknownType(_) | rdb::Error::UnknownOpcode(_)
        );
        let error = Box::new(Self::Rdb { path: path.to_owned(), offset, cause });
        match header.filter(|header| is_unknown && header.is_newer_than_known()) {
            Some(header) => Self::NewerDump(error, header.version),
            None => *error,
        }
    }

    /// Whether the file is sound, and has something that this server lacks. No repair helps then, nor
    /// does trying again.
    pub fn is_beyond_this_server(&self) -> bool {
        match self {
            Self::Rdb { cause, .. } => {
                matches!(cause.without_key(), rdb::Error::Unsupported(_) | rdb::Error::Module(_))
            }
            Self::ModuleData(_)
            | Self::NewerDump(..)
            | Self::ForeignCommand { .. }
            | Self::Library { .. }
            | Self::TooFewDatabases { .. } => true,
            _ => false,
        }
    }
}

/// How far a load has come.
#[derive(Default)]
pub struct Progress {
    pub(crate) total_bytes: AtomicU64,
    pub(crate) loaded_bytes: AtomicU64,
    pub(crate) keys_loaded: AtomicU64,
    pub(crate) keys_expired: AtomicU64,
}

impl Progress {
    /// How many are loaded, of how many.
    pub fn bytes(&self) -> (u64, u64) {
        (self.loaded_bytes.load(Relaxed), self.total_bytes.load(Relaxed))
    }

    /// How many were loaded, and how many were left out as expired.
    pub fn keys(&self) -> (u64, u64) {
        (self.keys_loaded.load(Relaxed), self.keys_expired.load(Relaxed))
    }
}

pub struct Loader<'a> {
    workers: &'a dyn Workers,
    progress: &'a Progress,
    settings: Settings,
    /// As configured. Only our own log says when a HyperLogLog turned dense.
    hll_sparse_max_bytes: usize,
    now_ms: i64,
    shards: Vec<Shard>,
    placement: Placement,
    stream_db: u32,
    left_out: LeftOut,
}

fn empty_shards(count: usize) -> Vec<Shard> {
    ShardId::all(count).map(|id| Shard::new(id, 0)).collect()
}

impl<'a> Loader<'a> {
    pub fn new(
        workers: &'a dyn Workers,
        progress: &'a Progress,
        settings: &Settings,
        now_ms: i64,
        shard_count: usize,
    ) -> Self {
        Self {
            workers,
            progress,
            settings: settings.for_replay(),
            hll_sparse_max_bytes: settings.hll_sparse_max_bytes,
            now_ms,
            shards: empty_shards(shard_count),
            placement: Placement::default(),
            stream_db: 0,
            left_out: LeftOut::default(),
        }
    }

    /// The database that a primary's stream starts in, after the dump that was loaded.
    pub fn stream_db(&self) -> u32 {
        self.stream_db
    }

    /// The data, spread over `shard_count` shards.
    pub fn finish(mut self, shard_count: usize) -> Vec<Shard> {
        for line in self.left_out.lines(self.settings.hides_user_data) {
            tracing::warn!("Skipped, as rdb-skip-module-data says: {line}");
        }
        self.reshard(shard_count, Placement::default());
        let dbs = self
            .shards
            .iter()
            .flat_map(|shard| (0..shard.keyspace.db_count()).map(|db| shard.keyspace.stats(db)));
        self.progress.keys_loaded.store(dbs.map(|db| db.keys as u64).sum(), Relaxed);
        self.shards
    }

    /// Moves every entry to the shard that it has among `count`. Only pointers move.
    fn reshard(&mut self, count: usize, placement: Placement) {
        let is_alike = std::mem::replace(&mut self.placement, placement) == placement || count == 1;
        if is_alike && count == self.shards.len() {
            return;
        }
        let mut old = std::mem::replace(&mut self.shards, empty_shards(count));
        self.shards[0].keyspace.libraries = old[0].keyspace.libraries.take();
        let sorted = map(self.workers, old, |shard| {
            let mut by_shard: Vec<Vec<_>> = (0..count).map(|_| Vec::new()).collect();
            shard.keyspace.drain(|db, entry| {
                by_shard[shard_under(placement, entry.key(), count).index()].push((db, entry))
            });
            by_shard
        });
        for by_shard in sorted {
            map(self.workers, self.shards.iter_mut().zip(by_shard), |(shard, entries)| {
                entries.into_iter().for_each(|(db, entry)| _ = shard.keyspace.insert(db, entry));
            });
        }
    }
}
