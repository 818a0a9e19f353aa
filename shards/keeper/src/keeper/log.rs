//! Turns the log on and off, and rewrites it.
//!
//! A rewrite names the new generation in the manifest before the cut, and drops the older ones only
//! once the new base is durable. So at every moment the manifest describes a whole log.

use std::path::PathBuf;

use shardkeep_aof::{
    Base, Generation, GenerationEntry, History, LogDir, Manifest, Segment, WriteTicket,
};
use shardkeep_disk::DiskError;
use shardkeep_engine::{Cut, Listener, LogChange};

use super::snapshot::Goal;
use super::{Keeper, Then};
use crate::handle::Responder;
use crate::load::LoadError;
use crate::rdb_file::Finished;
use crate::{Answer, Refusal};

/// Each restart adds a generation, and each generation a file for each shard.
const MOST_GENERATIONS: usize = 16;
const QUIET_MS: u64 = 1000;
const LONGEST_RETRY_MS: u64 = 60_000;

pub(super) struct LiveLog {
    pub(super) dir: LogDir,
    pub(super) manifest: Manifest,
    /// The newest write ticket, and since when it has been.
    pub(super) quiet_since: (WriteTicket, u64),
}

/// A base that is being written.
pub(super) struct NewBase {
    dir: LogDir,
    entry: GenerationEntry,
    purpose: Purpose,
}

pub(super) enum Purpose {
    Rewrite,
    /// The first base of a log, for CONFIG SET or else for the start.
    TurnOn(Option<Responder>),
    /// BGREWRITEAOF with the log off: a base alone. The path is an earlier one, to delete after.
    Alone(Option<PathBuf>),
}

impl NewBase {
    pub(super) fn is_optional(&self) -> bool {
        matches!(self.purpose, Purpose::Rewrite)
    }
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

    pub(super) fn count_open_segments(&mut self, segments: &[Segment]) {
        self.last_generation = segments[0].id.generation;
        self.handle
            .edit_status()
            .open_segments
            .extend(segments.iter().map(|segment| segment.file.clone()));
    }

    pub(super) fn reason_to_rewrite(&self) -> Option<String> {
        let log = self.log.as_ref()?;
        if let Some(fault) = self.hub.log_fault() {
            return fault.needs_rewrite.then(|| {
                format!("a sync failed ({}), so its files cannot be trusted", fault.cause)
            });
        }
        let (status, percent) = (self.handle.status(), self.policy.rewrite_growth_percent);
        let (size, base_size) = (status.log_bytes(), status.log_base_bytes.max(1));
        let growth = size.saturating_sub(base_size) * 100 / base_size;
        if percent == 0 {
            None
        } else if size > self.policy.rewrite_min_bytes && growth >= percent {
            Some(format!("it has grown from {base_size} to {size} bytes"))
        } else {
            let count = log.manifest.generations.len();
            (count > MOST_GENERATIONS).then(|| format!("it has {count} generations"))
        }
    }

    pub(super) fn begin_rewrite(&mut self) -> Result<(), Refusal> {
        let result =
            if self.log.is_some() { self.begin_next_generation() } else { self.begin_lone_base() };
        result.map_err(|error| self.note_failed_rewrite(&error))
    }

    fn begin_next_generation(&mut self) -> Result<(), DiskError> {
        let log = self.log.as_ref().expect("the log is on");
        let (dir, entry) =
            (log.dir.clone(), self.entry(log.manifest.next_generation(), log.manifest.history));
        let segments = dir.create_segments(&entry)?;
        // Kept even if the write fails, since the disk may have either manifest then.
        self.log.as_mut().expect("the log is on").manifest.generations.push(entry);
        self.write_manifest()?;
        let file = self.create_file(dir.base_path(entry.generation))?;
        self.count_open_segments(&segments);
        self.begin_snapshot(
            Goal::Base(NewBase { dir, entry, purpose: Purpose::Rewrite }),
            file,
            segments,
        );
        Ok(())
    }

    /// Sets any old log aside, and returns the first generation of a new one.
    fn make_way(&self) -> Result<(LogDir, Generation, Option<PathBuf>), DiskError> {
        let dir = self.log_dir();
        let (generation, aside) = dir.supersede(self.hub.clock_ms())?;
        if let Some(aside) = &aside {
            tracing::warn!("The log that was here has been set aside in {}", aside.display());
        }
        Ok((dir, generation.max(self.last_generation.next()), aside))
    }

    fn begin_lone_base(&mut self) -> Result<(), DiskError> {
        let (history, (dir, generation, aside)) = (self.new_history(), self.make_way()?);
        let entry = self.entry(generation, history);
        let file = self.create_file(dir.base_path(entry.generation))?;
        let purpose =
            Purpose::Alone(aside.filter(|_| self.lone_base_dir.as_deref() == Some(dir.path())));
        self.begin_snapshot(Goal::Base(NewBase { dir, entry, purpose }), file, Vec::new());
        Ok(())
    }

    pub(super) fn turn_log_on(&mut self, responder: Option<Responder>) {
        self.lone_base_dir = None;
        match self.make_way() {
            Ok((dir, generation, _)) => self.begin_first_base(dir, generation, responder),
            Err(error) => self.fail_to_turn_on(responder, &error),
        }
    }

    /// Starts a log. The manifest that is in `dir` stands until the base is durable.
    pub(super) fn begin_first_base(
        &mut self,
        dir: LogDir,
        generation: Generation,
        responder: Option<Responder>,
    ) {
        let history = self.new_history();
        let entry = self.entry(generation, history);
        let prepared = dir
            .create_segments(&entry)
            .and_then(|segments| Ok((self.create_file(dir.base_path(generation))?, segments)));
        match prepared {
            Ok((file, segments)) => {
                self.hub.release_generations_before(entry.generation);
                self.count_open_segments(&segments);
                self.handle.edit_status().is_log_on = true;
                let base = NewBase { dir, entry, purpose: Purpose::TurnOn(responder) };
                self.begin_snapshot(Goal::Base(base), file, segments);
            }
            Err(error) => self.fail_to_turn_on(responder, &error),
        }
    }

    fn fail_to_turn_on(&mut self, responder: Option<Responder>, error: &DiskError) {
        let refusal = self.note_failed_rewrite(error);
        self.policy.log_on = false;
        match responder {
            Some(responder) => self.turn_log_off(Box::new(|_| responder(Err(refusal)))),
            None => self.fatal = Some(LoadError::CannotStartLog(error.to_string())),
        }
    }

    pub(super) fn turn_log_off(&mut self, responder: Responder) {
        self.hub.cut(self.cuts(|| Cut { log: LogChange::Stop, ..Cut::default() }), false);
        self.awaited = Some((self.hub.sync_barrier(Listener::Keeper), Then::CloseLog(responder)));
    }

    /// Nothing more will be logged. With `is_synced`, all that was is on disk.
    pub(super) fn close_log(&mut self, is_synced: bool) {
        let segments = std::mem::take(&mut self.handle.edit_status().open_segments);
        if let Some(log) = self.log.as_mut().filter(|_| is_synced) {
            log.manifest.clean = true;
            // Truncating gives back the space that was reserved ahead.
            let result = self
                .write_manifest()
                .and_then(|()| segments.iter().try_for_each(|file| file.truncate(file.size()?)));
            result.unwrap_or_else(|error| {
                tracing::warn!("The log is whole, but not marked as closed: {error}")
            });
        } else if let Some(fault) = self.hub.log_fault() {
            tracing::warn!("The log ends before its last writes: {}", fault.cause);
        }
        self.log = None;
        self.handle.edit_status().is_log_on = false;
    }

    pub(super) fn finish_base(
        &mut self,
        base: NewBase,
        ticket: WriteTicket,
        file: Result<Finished, DiskError>,
        duration_ms: u64,
    ) {
        let NewBase { dir, entry, purpose } = base;
        let is_alone = matches!(purpose, Purpose::Alone(_));
        let is_retired = file.is_ok() && self.retire_ahead(entry.generation, ticket);
        let result = file.and_then(|Finished { size, checksum }| {
            let manifest = Manifest {
                history: entry.history,
                parent: self.log.as_ref().and_then(|log| log.manifest.parent),
                base: Base { generation: entry.generation, ticket, size, checksum },
                generations: if is_alone { Vec::new() } else { vec![entry] },
                synced: ticket.max(self.hub.log_points().synced),
                clock_ms: self.hub.clock_ms(),
                clean: is_alone,
            };
            dir.write_manifest(&manifest).map(|()| manifest)
        });
        self.handle.edit_status().last_rewrite_duration_ms = Some(duration_ms);
        match (result, purpose) {
            (Ok(manifest), purpose) if is_retired => self.switch_to_base(dir, manifest, purpose),
            (Ok(manifest), purpose) => self.adopt_base(dir, manifest, purpose),
            (Err(error), Purpose::TurnOn(responder)) => self.fail_to_turn_on(responder, &error),
            (Err(error), _) => _ = self.note_failed_rewrite(&error),
        }
    }

    /// The log that is about to be replaced, if the backups want it.
    fn log_to_retire(&self) -> Option<&LiveLog> {
        let log = self.log.as_ref().filter(|_| self.has_backups)?;
        match log.dir.make_room_to_retire() {
            Ok(0) => {}
            Ok(_) => {
                tracing::warn!("The backups will have a gap: they are too many rewrites behind")
            }
            Err(error) => tracing::warn!("An old file of the log is left over: {error}"),
        }
        Some(log)
    }

    /// Returns whether the log, which ends with `last`, is now kept for the backups.
    fn retire_ahead(&self, next: Generation, last: WriteTicket) -> bool {
        // The backups may read it at once, and would take a log that is not all written for whole.
        self.hub.log_points().written >= last
            && self
                .log_to_retire()
                .is_some_and(|old| old.dir.retire_ahead(&old.manifest, next).is_ok())
    }

    /// Call it once `manifest` is durable.
    pub(super) fn adopt_base(&mut self, dir: LogDir, manifest: Manifest, purpose: Purpose) {
        if let Some(old) = self.log_to_retire()
            && let Err(error) = dir.retire(&old.manifest, manifest.base.generation)
        {
            tracing::warn!("The backups may miss the end of the old log: {error}");
        }
        self.switch_to_base(dir, manifest, purpose);
    }

    fn switch_to_base(&mut self, dir: LogDir, manifest: Manifest, purpose: Purpose) {
        let Base { generation, size, .. } = manifest.base;
        tracing::info!("The log has a new base of {size} bytes");
        self.hub.release_generations_before(generation);
        // A failure here comes up again below.
        if let Ok(Some(aside)) = dir.finish_takeover(&manifest) {
            tracing::warn!(
                "The AOF has been taken over. Its files are kept in {}",
                aside.display()
            );
        }
        let mut removed = dir.remove_unlisted(&manifest);
        if let Purpose::Alone(Some(earlier)) = &purpose {
            removed = removed.and_then(|()| self.disk.remove(earlier));
        }
        removed
            .unwrap_or_else(|error| tracing::warn!("An old file of the log is left over: {error}"));

        let mut status = self.handle.edit_status();
        let old_count = status.open_segments.len().saturating_sub(self.hub.shard_count());
        // Closing the last handle frees a file's blocks, which is too slow to do under the lock.
        let old_segments: Vec<_> = status.open_segments.drain(..old_count).collect();
        status.closed_log_bytes = size;
        status.log_base_bytes = status.log_bytes();
        status.rewrites += u64::from(!matches!(purpose, Purpose::TurnOn(None)));
        status.rewrite_failures_in_a_row = 0;
        drop((status, old_segments));

        self.lone_base_dir = matches!(purpose, Purpose::Alone(_)).then(|| dir.path().to_owned());
        self.log = self.lone_base_dir.is_none().then(|| LiveLog {
            dir,
            manifest,
            quiet_since: Default::default(),
        });
        self.end_job();
        match purpose {
            Purpose::TurnOn(Some(responder)) => responder(Ok(Answer::Done)),
            Purpose::TurnOn(None) => self.handle.finish_loading(),
            Purpose::Rewrite | Purpose::Alone(_) => {}
        }
    }

    fn note_failed_rewrite(&mut self, error: &DiskError) -> Refusal {
        tracing::warn!("The log's new base could not be written: {error}");
        let mut status = self.handle.edit_status();
        status.rewrite_failures_in_a_row += 1;
        let pause_ms = (500 << status.rewrite_failures_in_a_row.min(16)).min(LONGEST_RETRY_MS);
        drop(status);
        self.next_rewrite_ms = self.hub.environment().monotonic_ms() + pause_ms;
        self.end_job();
        Refusal::Failed(error.to_string())
    }

    pub(super) fn write_manifest(&mut self) -> Result<(), DiskError> {
        let LiveLog { dir, manifest, .. } = self.log.as_mut().expect("the log is on");
        manifest.synced = manifest.synced.max(self.hub.log_points().synced);
        manifest.clock_ms = self.hub.clock_ms();
        dir.write_manifest(manifest)
    }

    /// Only a later frame says that a frame was synced. When none comes the manifest says it, so
    /// that damage to the last frames does not pass for a torn tail.
    pub(super) fn record_quiet_sync(&mut self, now_ms: u64) {
        let (Some(log), points) = (&mut self.log, self.hub.log_points()) else { return };
        if log.quiet_since.0 != points.issued || points.synced != points.issued {
            log.quiet_since = (points.issued, now_ms);
        } else if now_ms - log.quiet_since.1 >= QUIET_MS && log.manifest.synced < points.synced {
            self.write_manifest().unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    }
}
