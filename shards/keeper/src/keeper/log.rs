//! The open log: its manifest, its segments, and turning it off.

use shardkeep_aof::{
    Generation, GenerationEntry, History, LogDir, LogError, LogWatch, Manifest, Segment,
    StoredManifest, WriteTicket,
};
use shardkeep_disk::DiskError;
use shardkeep_engine::{Cut, Listener, LogChange};

use super::{Keeper, Then};
use crate::handle::{OpenSegments, Responder};

const QUIET_MS: u64 = 1000;

pub(super) struct LiveLog {
    pub(super) dir: LogDir,
    pub(super) manifest: Manifest,
    /// Whether the last write of `manifest` worked.
    pub(super) is_manifest_stored: bool,
    /// The segments of a rewrite that failed before its cut. The next one takes them.
    pub(super) unused_segments: Vec<Segment>,
    pub(super) watch: LogWatch,
    /// Its files are not what was written, so nothing more is done to them.
    pub(super) is_lost: bool,
    /// The newest write ticket, and since when it has been.
    quiet_since: (WriteTicket, u64),
}

impl LiveLog {
    /// `manifest` is durable.
    pub(super) fn new(dir: LogDir, manifest: Manifest) -> Self {
        Self {
            dir,
            manifest,
            is_manifest_stored: true,
            unused_segments: Vec::new(),
            watch: LogWatch::default(),
            is_lost: false,
            quiet_since: Default::default(),
        }
    }
}

pub(super) fn warn_of_litter(error: DiskError) {
    tracing::warn!("An old file of the log is left over: {error}");
}

impl Keeper {
    pub(super) fn log_dir(&self) -> LogDir {
        LogDir::new(self.disk.clone(), self.policy.log_dir.clone(), &self.policy.log_prefix)
    }

    pub(super) fn new_history(&mut self) -> History {
        History(self.random.u64(..))
    }

    pub(super) fn entry(&self, generation: Generation, history: History) -> GenerationEntry {
        GenerationEntry { generation, shards: self.hub.shard_count(), history, last: None }
    }

    /// Call it for segments that the shards are about to get.
    pub(super) fn count_open_segments(&mut self, segments: &[Segment]) {
        let generation = segments[0].id.generation;
        assert!(generation > self.last_generation, "no generation is used twice");
        self.last_generation = generation;
        self.handle.edit_status().open_segments.push(OpenSegments {
            generation,
            header_bytes: segments.iter().map(|segment| segment.size).sum(),
            files: segments.iter().map(|segment| segment.file.clone()).collect(),
        });
    }

    pub(super) fn turn_log_off(&mut self, responder: Responder) {
        self.mark_log_off();
        self.hub.cut(self.cuts(|| Cut { log: LogChange::Stop, ..Cut::default() }), false);
        self.awaited = Some((self.hub.sync_barrier(Listener::Keeper), Then::CloseLog(responder)));
    }

    /// Call it before the first write that the log will lack. It is tried again until it works.
    pub(super) fn mark_log_off(&mut self) {
        let dir = self.log.as_ref().map_or_else(|| self.log_dir(), |log| log.dir.clone());
        let result = match dir.read_manifest() {
            Ok(Some(StoredManifest::Live(manifest))) => dir.mark_off(manifest.history),
            Err(LogError::Disk(error)) => Err(error),
            _ => Ok(()),
        };
        if let (Err(error), false) = (&result, self.owes_off_mark) {
            tracing::warn!("A restore may take the end of the log for the present: {error}");
        }
        self.owes_off_mark = result.is_err();
    }

    /// Nothing after the newest cut will be logged. With `is_synced`, all before it is on disk.
    pub(super) fn close_log(&mut self, is_synced: bool) {
        self.check_log_files();
        let segments = std::mem::take(&mut self.handle.edit_status().open_segments);
        if let Some(log) = self.log.as_mut().filter(|log| is_synced && !log.is_lost) {
            log.manifest.clean = true;
            self.write_manifest_as_of(self.hub.cut_ms())
                .and_then(|()| segments.iter().try_for_each(OpenSegments::free_reserve))
                .unwrap_or_else(|error| {
                    tracing::warn!("The log is whole, but not marked as closed: {error}")
                });
        } else if let Some(fault) = self.hub.log_fault() {
            tracing::warn!("The log ends before its last writes: {}", fault.cause);
        }
        self.lineage.outlived.extend(self.log.take().map(|log| log.manifest.history));
        self.hub.trust_log(self.hub.distrust_count());
        let (synced, mut status) = (self.hub.log_points().synced, self.handle.edit_status());
        if let Some((_, end)) = &mut status.readable_log {
            end.get_or_insert(synced);
        }
        status.is_log_on = false;
    }

    pub(super) fn write_manifest(&mut self) -> Result<(), DiskError> {
        self.write_manifest_as_of(self.hub.clock_ms())
    }

    fn write_manifest_as_of(&mut self, clock_ms: i64) -> Result<(), DiskError> {
        let log = self.log.as_mut().expect("the log is on");
        assert!(!log.is_lost, "the manifest that is there may be another log's");
        log.manifest.synced = log.manifest.synced.max(self.hub.log_points().synced);
        log.manifest.clock_ms = clock_ms;
        let result = log.dir.write_manifest(&log.manifest);
        log.is_manifest_stored = result.is_ok();
        result
    }

    /// Stores the manifest, and removes the files that it does not name. No base may be under way.
    pub(super) fn tidy_log(&mut self) -> Result<(), DiskError> {
        self.write_manifest()?;
        let log = self.log.as_ref().expect("the log is on");
        log.dir.remove_unlisted(&log.manifest).unwrap_or_else(warn_of_litter);
        Ok(())
    }

    /// Only a later frame says that a frame was synced. When none comes the manifest says it, so
    /// that damage to the last frames does not pass for a torn tail.
    pub(super) fn record_quiet_sync(&mut self, now_ms: u64) {
        let (Some(log), points) = (&mut self.log, self.hub.log_points()) else { return };
        if log.quiet_since.0 != points.issued || points.synced != points.issued {
            log.quiet_since = (points.issued, now_ms);
        } else if now_ms - log.quiet_since.1 >= QUIET_MS
            && log.manifest.synced < points.synced
            && self.is_log_intact()
        {
            self.write_manifest().unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    }
}
