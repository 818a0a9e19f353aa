//! Writes a new base: for a rewrite, or as the start of a new log.
//!
//! A rewrite names the new generation in the manifest before the cut, and drops the older ones only
//! once the new base is durable. A new log is made beside whatever is there, which stands until the
//! new manifest replaces its own. So at every moment the manifest describes a whole log.

use std::io;

use shardkeep_aof::{
    Base, Generation, GenerationEntry, History, LogDir, LogError, LogWatch, Manifest,
    StoredManifest, WriteTicket,
};
use shardkeep_disk::DiskError;

use super::Keeper;
use super::lineage::Lineage;
use super::log::{LiveLog, warn_of_litter};
use super::snapshot::Goal;
use crate::handle::Responder;
use crate::load::LoadError;
use crate::rdb_file::Finished;
use crate::{Answer, Refusal};

/// Each restart adds a generation, and each generation a file for each shard.
const MOST_GENERATIONS: usize = 16;
const LONGEST_RETRY_MS: u64 = 60_000;

/// A base that is being written.
pub(super) struct NewBase {
    site: Site,
    entry: GenerationEntry,
    purpose: Purpose,
    distrust_count: u64,
}

/// Where a new base goes.
pub(super) struct Site {
    pub(super) dir: LogDir,
    pub(super) generation: Generation,
    /// The log that it replaces, if that is whole.
    pub(super) old: Option<Manifest>,
}

pub(super) enum Purpose {
    Rewrite,
    /// The first base of a log, for CONFIG SET or else for the start.
    TurnOn(Option<Responder>),
    /// The first base of a log in place of one whose files are lost.
    Replacement,
    /// BGREWRITEAOF with the log off: a base alone.
    Alone,
}

impl NewBase {
    pub(super) fn is_optional(&self) -> bool {
        matches!(self.purpose, Purpose::Rewrite)
    }
}

impl Keeper {
    pub(super) fn reason_to_rewrite(&self) -> Option<String> {
        let log = self.log.as_ref()?;
        if let Some(fault) = self.hub.log_fault() {
            return fault.needs_rewrite.then(|| match log.is_lost {
                true => fault.cause,
                false => format!("a sync failed ({}), so its files cannot be trusted", fault.cause),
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
        let result = if self.is_log_intact() {
            self.begin_next_generation().map_err(LogError::from)
        } else {
            let purpose = if self.log.is_some() { Purpose::Replacement } else { Purpose::Alone };
            self.make_way().and_then(|site| Ok(self.begin_log(site, &mut Some(purpose))?))
        };
        result.map_err(|error| self.note_failed_rewrite(&error))
    }

    fn begin_next_generation(&mut self) -> Result<(), DiskError> {
        let log = self.log.as_ref().expect("the log is on");
        let next = self.entry(log.manifest.next_generation(), log.manifest.history);
        let log = self.log.as_mut().expect("the log is on");
        if log.unused_segments.is_empty() {
            log.unused_segments = log.dir.create_segments(&next)?;
            // Kept even if the write fails, since the disk may have either manifest then.
            log.manifest.generations.push(next);
        }
        let (dir, entry) =
            (log.dir.clone(), *log.manifest.generations.last().expect("it is there"));
        self.tidy_log()?;
        let file = self.create_file(dir.base_path(entry.generation))?;
        let segments = std::mem::take(&mut self.log.as_mut().expect("it is on").unused_segments);
        self.count_open_segments(&segments);
        let site = Site { dir, generation: entry.generation, old: None };
        let (purpose, distrust_count) = (Purpose::Rewrite, self.hub.distrust_count());
        self.begin_snapshot(
            Goal::Base(Box::new(NewBase { site, entry, purpose, distrust_count })),
            file,
            segments,
        );
        Ok(())
    }

    /// Makes ready for a new log. A start still loads what it would have loaded before.
    pub(super) fn make_way(&mut self) -> Result<Site, LogError> {
        let (dir, is_replacement, mut old) = (self.log_dir(), self.log.is_some(), None);
        if is_replacement && let Some(claim) = &self.claim_directory {
            self.disk.create_dir(dir.path())?;
            claim().map_err(|cause| DiskError::new("use", dir.path(), io::Error::other(cause)))?;
        }
        let has_single_file = self.disk.open(&dir.single_file_path())?.is_some();
        let generation = match dir.read_manifest() {
            // Without a manifest, the start after a crash is refused, as it should be.
            _ if is_replacement => dir.begin_displacement()?,
            Ok(Some(StoredManifest::Live(manifest))) => {
                self.disk.sync_dir(dir.path())?;
                dir.remove_unlisted(old.insert(manifest))?;
                dir.begin_displacement()?
            }
            Ok(Some(StoredManifest::Foreign)) if dir.foreign_files().is_ok() => {
                dir.begin_takeover()?
            }
            Ok(None) if has_single_file => dir.begin_takeover()?,
            Ok(None | Some(StoredManifest::Superseded { .. })) => {
                dir.supersede(self.hub.clock_ms())?.0
            }
            _ => dir.begin_displacement()?,
        };
        Ok(Site { dir, generation: generation.max(self.last_generation.next()), old })
    }

    pub(super) fn turn_log_on(&mut self, responder: Option<Responder>) {
        match self.make_way() {
            Ok(site) => self.turn_log_on_at(site, responder),
            Err(error) => self.fail_to_turn_on(responder, &error),
        }
    }

    pub(super) fn turn_log_on_at(&mut self, site: Site, responder: Option<Responder>) {
        let mut purpose = Some(Purpose::TurnOn(responder));
        if let (Err(error), Some(Purpose::TurnOn(responder))) =
            (self.begin_log(site, &mut purpose), purpose)
        {
            self.fail_to_turn_on(responder, &error.into());
        }
    }

    /// Takes `purpose` only if it succeeds.
    fn begin_log(&mut self, site: Site, purpose: &mut Option<Purpose>) -> Result<(), DiskError> {
        let history = self.new_history();
        let (dir, entry) = (&site.dir, self.entry(site.generation, history));
        let is_alone = matches!(purpose, Some(Purpose::Alone));
        let prepare = || {
            let segments = if is_alone { Vec::new() } else { dir.create_segments(&entry)? };
            Ok((self.create_file(dir.base_path(entry.generation))?, segments))
        };
        let (file, segments) = prepare().inspect_err(|_: &DiskError| {
            dir.remove_generation(entry.generation).unwrap_or_else(warn_of_litter)
        })?;
        let purpose = purpose.take().expect("it was given");
        if let Purpose::TurnOn(_) = purpose {
            self.hub.release_generations_before(entry.generation);
            self.handle.edit_status().is_log_on = true;
        }
        if !is_alone {
            self.hub.forget_missed_steps();
            self.count_open_segments(&segments);
        }
        let base = NewBase { site, entry, purpose, distrust_count: self.hub.distrust_count() };
        self.begin_snapshot(Goal::Base(Box::new(base)), file, segments);
        Ok(())
    }

    fn fail_to_turn_on(&mut self, responder: Option<Responder>, error: &LogError) {
        let refusal = self.note_failed_rewrite(error);
        self.policy.log_on = false;
        match responder {
            Some(responder) => self.turn_log_off(Box::new(|_| responder(Err(refusal)))),
            None => self.fatal = Some(LoadError::CannotStartLog(error.to_string())),
        }
    }

    pub(super) fn finish_base(
        &mut self,
        mut base: NewBase,
        ticket: WriteTicket,
        file: Result<Finished, DiskError>,
        duration_ms: u64,
    ) {
        self.handle.edit_status().last_rewrite_duration_ms = Some(duration_ms);
        let file = file.and_then(|file| self.confirm_site(&base).map(|()| file));
        if file.is_err() && !base.is_optional() {
            base.site.dir.remove_generation(base.entry.generation).unwrap_or_else(warn_of_litter);
        }
        if base.is_optional() {
            base.site.old = self.log.as_ref().map(|log| log.manifest.clone());
        }
        match (file.and_then(|file| self.store_base(&mut base, ticket, file)), base.purpose) {
            (Ok(manifest), purpose) => {
                self.adopt_base(base.site, manifest, purpose, base.distrust_count)
            }
            (Err(error), Purpose::TurnOn(responder)) => {
                self.fail_to_turn_on(responder, &error.into())
            }
            (Err(error), _) => {
                // A whole base may be left.
                if self.is_log_intact() {
                    self.tidy_log().unwrap_or_else(warn_of_litter);
                }
                self.note_failed_rewrite(&error.into());
            }
        }
    }

    /// The history in which `ticket`, the base's last, was written.
    pub(super) fn history_of_base(&self, base: &NewBase, ticket: WriteTicket) -> History {
        let parent =
            self.log.as_ref().filter(|_| base.is_optional()).and_then(|it| it.manifest.parent);
        parent.filter(|(_, shared)| *shared == ticket).map_or(base.entry.history, |(it, _)| it)
    }

    /// Fails if files have been taken away while the base was written.
    fn confirm_site(&mut self, base: &NewBase) -> Result<(), DiskError> {
        let (dir, open) = (&base.site.dir, self.handle.status().open_segments);
        let cause = match (&base.purpose, open.last()) {
            (Purpose::Rewrite, _) => self.is_log_lost().then(|| "its files are lost".to_owned()),
            (Purpose::Alone, _) | (_, None) => None,
            (_, Some(segments)) => LogWatch::find_unlinked(dir, &segments.files),
        };
        cause.map_or(Ok(()), |it| Err(DiskError::new("use", dir.path(), io::Error::other(it))))
    }

    /// The one step that makes the base count. It takes `base.site.old` if it has retired that log.
    fn store_base(
        &mut self,
        NewBase { site, entry, purpose, .. }: &mut NewBase,
        ticket: WriteTicket,
        Finished { size, checksum }: Finished,
    ) -> Result<Manifest, DiskError> {
        let (is_alone, is_rewrite) =
            (matches!(purpose, Purpose::Alone), matches!(purpose, Purpose::Rewrite));
        // The backups may read it at once, and would take a log that is not all written for whole.
        if !is_rewrite || self.hub.log_points().written >= ticket {
            let retire = |old: &Manifest| site.dir.retire_ahead(old, entry.generation).is_ok();
            // Only a rewrite's old log can be moved there later: any other is kept whole.
            site.old.take_if(|old| (self.may_retire(&site.dir, old) && retire(old)) || !is_rewrite);
        }
        let manifest = Manifest {
            history: entry.history,
            parent: self.log.as_ref().filter(|_| is_rewrite).and_then(|log| log.manifest.parent),
            base: Base { generation: entry.generation, ticket, size, checksum },
            generations: if is_alone { Vec::new() } else { vec![*entry] },
            synced: ticket.max(self.hub.log_points().synced),
            clock_ms: if is_alone { self.hub.cut_ms() } else { self.hub.clock_ms() },
            clean: is_alone,
        };
        if is_alone {
            site.dir.mark_off(entry.history)?;
        }
        // From here on the disk may have either manifest.
        match &mut self.log {
            Some(log) if is_rewrite => log.is_manifest_stored = false,
            _ => self.lineage.outlived.push(entry.history),
        }
        site.dir.write_manifest(&manifest).map(|()| manifest)
    }

    /// Whether the backups want `old`. If so, it makes room for it.
    fn may_retire(&self, dir: &LogDir, old: &Manifest) -> bool {
        if !self.handle.has_backups() || old.generations.is_empty() {
            return false;
        }
        match dir.make_room_to_retire() {
            Ok(0) => {}
            Ok(_) => {
                tracing::warn!("The backups will have a gap: they are too many rewrites behind")
            }
            Err(error) => warn_of_litter(error),
        }
        true
    }

    /// Call it once `manifest` is durable.
    pub(super) fn adopt_base(
        &mut self,
        Site { dir, generation, old }: Site,
        manifest: Manifest,
        purpose: Purpose,
        distrust_count: u64,
    ) {
        if let Some(old) = old.filter(|old| self.may_retire(&dir, old))
            && let Err(error) = dir.retire(&old, generation)
        {
            tracing::warn!("The backups may miss the end of the old log: {error}");
        }
        let (size, is_alone) = (manifest.base.size, matches!(purpose, Purpose::Alone));
        tracing::info!("The log has a new base of {size} bytes");
        self.handle.edit_status().readable_log = (!is_alone).then_some((manifest.history, None));
        self.hub.release_generations_before(generation);
        self.clear_away_old_log(&dir, &manifest, is_alone).unwrap_or_else(warn_of_litter);

        let mut status = self.handle.edit_status();
        // Closing the last handle frees a file's blocks, which is too slow to do under the lock.
        let old_segments: Vec<_> =
            status.open_segments.extract_if(.., |it| it.generation < generation).collect();
        status.closed_log_bytes = size;
        status.log_base_bytes = status.log_bytes();
        status.rewrites += u64::from(!matches!(purpose, Purpose::TurnOn(None)));
        status.rewrite_failures_in_a_row = 0;
        drop((status, old_segments));

        let outlived = Vec::from_iter(is_alone.then_some(manifest.history));
        (self.lineage, self.owes_off_mark) = (Lineage { outlived, passed_over: None }, false);
        self.lone_base_dir = is_alone.then(|| dir.path().to_owned());
        self.log = (!is_alone).then(|| LiveLog::new(dir, manifest));
        self.hub.trust_log(distrust_count);
        self.end_job();
        match purpose {
            Purpose::TurnOn(Some(responder)) => responder(Ok(Answer::Done)),
            Purpose::TurnOn(None) => self.handle.finish_loading(),
            Purpose::Replacement => tracing::warn!("A new log holds all the data again"),
            Purpose::Rewrite | Purpose::Alone => {}
        }
    }

    fn clear_away_old_log(
        &self,
        dir: &LogDir,
        manifest: &Manifest,
        is_alone: bool,
    ) -> Result<(), DiskError> {
        if let Some(aside) = dir.finish_takeover(manifest)? {
            tracing::warn!(
                "The AOF has been taken over. Its files are kept in {}",
                aside.display()
            );
        }
        match dir.finish_displacement(manifest)? {
            // It is only this process's own last base.
            Some(aside) if is_alone && self.lone_base_dir.as_deref() == Some(dir.path()) => {
                self.disk.remove(&aside)?
            }
            Some(aside) => {
                tracing::warn!("The log that was here has been set aside in {}", aside.display())
            }
            None => {}
        }
        dir.remove_unlisted(manifest)
    }

    fn note_failed_rewrite(&mut self, error: &LogError) -> Refusal {
        tracing::warn!("The log's new base could not be written: {error}");
        let mut status = self.handle.edit_status();
        status.rewrite_failures_in_a_row += 1;
        let pause_ms = (500 << status.rewrite_failures_in_a_row.min(16)).min(LONGEST_RETRY_MS);
        drop(status);
        self.next_rewrite_ms = self.hub.environment().monotonic_ms() + pause_ms;
        self.end_job();
        Refusal::Failed(error.to_string())
    }
}
