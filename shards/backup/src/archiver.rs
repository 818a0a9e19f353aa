//! Keeps an archive up with a running server. It reads the log's files as any tool would.

use std::path::Path;
use std::sync::Arc;

use shardkeep_aof::{Base, LogDir, LogError, Manifest, StoredManifest, WriteTicket};
use shardkeep_keeper::{BackupCut, Persistence};

use crate::marks::Novelty;
use crate::{
    Archive, BackupError, Harvester, Kind, Mark, MarkKind, Point, Result, Retention, Snapshot,
};

/// A snapshot is named for its time, so none is taken for a clock that has only just stepped.
const STEP_PAUSE_MS: u64 = 1000;
const MOST_POSTDATING_MS: i64 = 3_600_000;

pub struct Archiver {
    persistence: Arc<Persistence>,
    archive: Archive,
    harvester: Harvester,
    /// How far the log is archived.
    reached: Option<Point>,
    /// A base is offered once, or one that the retention does not want would be copied for ever.
    offered_base: Option<Base>,
    /// The archive is copied elsewhere, where there may be more than here.
    has_copies: bool,
    /// Of the server's start without data, if it had one.
    novelty: Novelty,
    /// The archive is to accept the server's data, once it has a state of that.
    owes_acceptance: bool,
}

fn live_manifest(dir: &LogDir) -> Result<Option<Manifest>, LogError> {
    Ok(match dir.read_manifest()? {
        Some(StoredManifest::Live(manifest)) => Some(manifest),
        _ => None,
    })
}

impl Archiver {
    /// The server has loaded its data. With `is_first`, it has not used any archive since.
    pub fn new(
        persistence: Arc<Persistence>,
        archive: Archive,
        is_first: bool,
        has_copies: bool,
    ) -> Self {
        let is_new = is_first && persistence.status().found_nothing;
        Self {
            persistence,
            archive,
            harvester: Harvester::default(),
            reached: None,
            offered_base: None,
            has_copies,
            novelty: if is_new { Novelty::New } else { Novelty::Unknown },
            owes_acceptance: false,
        }
    }

    pub fn archive(&self) -> &Archive {
        &self.archive
    }

    /// How far the log is archived.
    pub fn reached(&self) -> Option<Point> {
        self.reached
    }

    /// Archives all that is synced of the log in `dir`, and of the logs that it has replaced.
    pub fn archive_log(&mut self, dir: &LogDir) -> Result<()> {
        let missing = self.archive.forget_missing()?;
        if missing > 0 {
            tracing::warn!("{missing} files of the backups have been removed by someone else");
            (self.harvester, self.offered_base) = (Harvester::default(), None);
        }
        loop {
            let synced = self.persistence.synced_log();
            self.mark_origin()?;
            self.archive_retired(dir)?;
            let Some((history, synced)) = synced else { return Ok(()) };
            let is_done = self.reached == Some(Point { history, ticket: synced });
            if is_done && !self.persistence.status().is_log_on {
                return Ok(());
            }
            let Some(manifest) = live_manifest(dir)?.filter(|it| it.history == history) else {
                return Ok(());
            };
            let result = self.archive_live(dir, &manifest, synced);
            // A new manifest takes files away under the reader.
            let has_same_files = |now: &Manifest| {
                (now.base, &now.generations) == (manifest.base, &manifest.generations)
            };
            if result.is_ok() || live_manifest(dir)?.as_ref().is_some_and(has_same_files) {
                return result;
            }
        }
    }

    /// Call it before anything newer than the last call is archived.
    fn mark_origin(&mut self) -> Result<()> {
        let mark = self.missing_mark();
        self.owes_acceptance = mark.is_some_and(|mark| mark.kind == MarkKind::Accepted);
        if let Some(mark) = mark.filter(|_| !self.owes_acceptance) {
            self.archive.add_mark(mark)?;
        }
        self.novelty = Novelty::Seen;
        Ok(())
    }

    /// Call it when a state has been archived that is from after the last [`Self::mark_origin`].
    fn accept_own_state(&mut self) -> Result<()> {
        if self.owes_acceptance {
            self.missing_mark().map_or(Ok(()), |mark| self.archive.add_mark(mark))?;
            self.owes_acceptance = false;
        }
        Ok(())
    }

    fn missing_mark(&self) -> Option<Mark> {
        let (own, now_ms) = (self.persistence.empty_start(), self.persistence.hub().clock_ms());
        let lines = if self.novelty == Novelty::Seen {
            Vec::new()
        } else {
            self.archive.catalogue().lines()
        };
        self.archive.marks().missing((own, self.novelty), &lines, self.has_copies, now_ms)
    }

    fn archive_retired(&mut self, dir: &LogDir) -> Result<()> {
        for log in dir.retired()? {
            let mut archive = || {
                let Some(manifest) = live_manifest(&log)? else { return Ok(()) };
                self.mark_origin()?;
                // A durable base holds its tickets, so they are as good as synced.
                let limit = WriteTicket(u64::MAX);
                let reached = self.harvester.harvest(&log, &manifest, limit, &mut self.archive)?;
                self.archive.anchor(&log, &manifest, reached)
            };
            match archive() {
                Ok(()) => {}
                Err(BackupError::Damaged { cause, .. }) => {
                    tracing::warn!("The backups lack the base in {}: {cause}", log.path().display())
                }
                Err(BackupError::Log(error)) if !matches!(error, LogError::Disk(_)) => {
                    tracing::warn!("The backups will have a gap: {error}")
                }
                Err(error) => return Err(error),
            }
            log.discard()?;
        }
        Ok(())
    }

    fn archive_live(
        &mut self,
        dir: &LogDir,
        manifest: &Manifest,
        synced: WriteTicket,
    ) -> Result<()> {
        let reached = self.harvester.harvest(dir, manifest, synced, &mut self.archive)?;
        if self.offered_base != Some(manifest.base) {
            self.mark_origin()?;
            self.archive.anchor(dir, manifest, reached)?;
        }
        self.accept_own_state()?;
        (self.reached, self.offered_base) = (Some(reached), Some(manifest.base));
        if reached.ticket < synced && !self.harvester.waits_for_mark() {
            return Err(BackupError::UnreadableLog { after: reached.ticket });
        }
        Ok(())
    }

    /// The snapshot that the archive lacks, if any.
    pub fn due_snapshot(&self, retention: &Retention) -> Option<Kind> {
        let (hub, catalogue) = (self.persistence.hub(), self.archive.catalogue());
        let now_ms = hub.clock_ms();
        let is_log_too_large = || {
            let kept = retention.keep(catalogue, hub.cautious_clock_ms());
            // A piece that the newest snapshot falls into stays in any case.
            let newest_ms = kept.snapshots.last().map(|snapshot| snapshot.time_ms);
            kept.log_bytes() > retention.log_bytes
                && kept.pieces.last().map(|piece| piece.last_ms) > newest_ms
        };
        if hub.clock_step_age_ms().is_some_and(|age_ms| age_ms < STEP_PAUSE_MS) {
            None
        } else if catalogue.is_hourly_due(now_ms) {
            Some(Kind::Hourly)
        } else {
            (catalogue.has_stranded_log() || is_log_too_large() || self.owes_acceptance)
                .then_some(Kind::Base)
        }
    }

    /// Takes in the synced RDB file at `path`.
    pub fn add_snapshot(&mut self, kind: Kind, cut: BackupCut, path: &Path) -> Result<Snapshot> {
        self.mark_origin()?;
        let point = cut.history.map(|history| Point { history, ticket: cut.ticket });
        let snapshot = Snapshot { time_ms: self.time_for(kind, cut), kind, point };
        self.archive.add_snapshot(snapshot, path)?;
        self.accept_own_state().map(|()| snapshot)
    }

    /// Without a log only their times order snapshots, so a small step back must not.
    fn time_for(&self, kind: Kind, cut: BackupCut) -> i64 {
        if cut.history.is_some() || kind == Kind::Hourly {
            return cut.time_ms;
        }
        // One that the clock has reached by now may really be the later.
        let ahead = self.persistence.hub().clock_ms() + 1..cut.time_ms + MOST_POSTDATING_MS;
        let times_ms = self.archive.catalogue().snapshots.iter().map(|it| it.time_ms);
        times_ms.filter(|ms| ahead.contains(ms)).max().map_or(cut.time_ms, |ms| ms + 1)
    }

    pub fn prune(&mut self, retention: &Retention) -> Result<()> {
        let result = self.archive.prune(retention, self.persistence.hub().cautious_clock_ms());
        // The snapshot that the log builds on may have turned out damaged.
        result.inspect_err(|_| self.offered_base = None)
    }
}
