//! Takes the snapshots, archives the log, and prunes.
//!
//! The keeper writes a snapshot beside the dump, and this thread moves it on. So only this thread
//! ever touches the backup disk, and only it waits when that disk is slow.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use shardkeep_aof::{Base, LogDir, LogError, StoredManifest, WriteTicket};
use shardkeep_backup::{Archive, BackupError, Harvester, Kind, Point, Retention, Snapshot};
use shardkeep_config::Config;
use shardkeep_disk::{Disk, OsDisk, temporary_path};
use shardkeep_engine::Environment;
use shardkeep_keeper::{JobKind, Parcel, Request};
use shardkeep_process::DirLock;

use crate::server::Server;

/// A snapshot costs the whole server something, so one that failed is not repeated at once.
const FIRST_RETRY_MS: u64 = 1000;
const LONGEST_RETRY_MS: u64 = 60_000;
const TICK: Duration = Duration::from_millis(100);

struct Archiver<'a> {
    server: &'a Server,
    archive: Archive,
    harvester: Harvester,
    /// How far the log is archived.
    reached: Option<Point>,
    /// A base is offered once, or one that the retention does not want would be copied for ever.
    offered_base: Option<Base>,
    was_log_on: bool,
    failed_snapshot: Option<FailedSnapshot>,
    /// The device and inode of the directory that is locked.
    identity: Option<(u64, u64)>,
    _lock: DirLock,
}

struct FailedSnapshot {
    kind: Kind,
    cause: String,
    /// When it failed, on the monotonic clock.
    at_ms: u64,
    pause_ms: u64,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

pub fn archive_for_ever(server: &Server, path: &Path) {
    while server.persistence.is_loading() {
        std::thread::sleep(Duration::from_millis(10));
    }
    if !server.configuration.get().appendonly {
        tracing::warn!("appendonly is no, so only the backups' snapshots can be restored");
    }
    let mut archiver = None;
    loop {
        let seen = log_state(server);
        let round = || {
            if archiver.take_if(|it: &mut Archiver| it.identity != identity(path)).is_some() {
                tracing::warn!(
                    "{} has been removed or replaced, and is opened anew",
                    path.display()
                );
            }
            match &mut archiver {
                Some(archiver) => archiver.round(),
                None => archiver.insert(Archiver::open(server, path)?).round(),
            }
        };
        super::report(server, "Keeping backups", |status| &mut status.archive, round);
        let seconds = server.configuration.get().backup_log_interval_seconds;
        let deadline = Instant::now() + Duration::from_secs(seconds);
        loop {
            std::thread::sleep(TICK);
            let is_wanted = archiver.is_some() && server.backups.is_wanted.load(SeqCst);
            if is_wanted || log_state(server) != seen || Instant::now() >= deadline {
                break;
            }
        }
    }
}

/// When this changes a log has ended. It is archived at once, since only a few are kept waiting.
fn log_state(server: &Server) -> (u64, bool) {
    let status = server.persistence.status();
    (status.rewrites, status.is_log_on)
}

pub(super) fn retention_of(config: &Config) -> Retention {
    Retention {
        hourly: config.backup_keep_hourly,
        daily: config.backup_keep_daily,
        manual: config.backup_keep_manual,
        log_hours: config.backup_keep_log_hours,
        log_bytes: config.backup_keep_log_bytes,
    }
}

fn spool_path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename).with_added_extension("backup")
}

impl<'a> Archiver<'a> {
    fn open(server: &'a Server, path: &Path) -> anyhow::Result<Self> {
        let spool = spool_path(&server.configuration.get());
        OsDisk.remove(&temporary_path(&spool))?;
        OsDisk.remove(&spool)?;
        let archive = Archive::open(Arc::new(OsDisk), path)?;
        let _lock = DirLock::take(path, "backups")
            .with_context(|| format!("another server keeps its backups in {}", path.display()))?;
        let harvester = Harvester::default();
        Ok(Self {
            server,
            archive,
            harvester,
            reached: None,
            offered_base: None,
            was_log_on: false,
            failed_snapshot: None,
            identity: identity(path),
            _lock,
        })
    }

    /// Each step is tried whatever became of the others: pruning may be what a full disk needs.
    fn round(&mut self) -> anyhow::Result<()> {
        let (config, now_ms) = (self.server.configuration.get(), self.server.hub.clock_ms());
        let missing = self.archive.forget_missing()?;
        if missing > 0 {
            tracing::warn!("{missing} files of the backups have been removed by someone else");
            (self.harvester, self.offered_base) = (Harvester::default(), None);
        }
        let logged = self.archive_log(&config);
        let taken = self.take_due_snapshot(&config, now_ms);
        let pruned = self.archive.prune(&retention_of(&config), now_ms);
        if pruned.is_err() {
            // The snapshot that the log builds on may have turned out damaged.
            self.offered_base = None;
        }

        let catalogue = self.archive.catalogue();
        let lines = catalogue.lines();
        // A new snapshot stands alone until the log has been archived up to it.
        let logged_line = lines.iter().rfind(|line| self.reached.is_some_and(|it| line.has(it)));
        let span_ms = logged_line
            .filter(|_| config.appendonly)
            .or(lines.last())
            .map(|line| (line.first_ms(), line.last_ms()));
        let mut status = self.server.backups.status.lock();
        (status.span_ms, status.log_bytes) = (span_ms, catalogue.log_bytes());
        status.last_snapshot_ms = catalogue.snapshots.last().map(|snapshot| snapshot.time_ms);
        status.snapshots_taken += u64::from(matches!(taken, Ok(true)));
        status.archived_ticket = self.reached.map_or(0, |point| point.ticket.0);
        logged.and(taken).and(pruned.map_err(Into::into))
    }

    fn archive_log(&mut self, config: &Config) -> anyhow::Result<()> {
        let path = config.dir.join(&config.appenddirname);
        let dir = LogDir::new(Arc::new(OsDisk), path, &config.appendfilename);
        loop {
            let before = self.server.persistence.status();
            self.archive_retired(&dir)?;
            // One more pass gets the end of a log that was turned off.
            if !before.is_log_on && !self.was_log_on {
                return Ok(());
            }
            let result = self.archive_live(&dir);
            let after = self.server.persistence.status();
            let is_rewriting = matches!(after.job, Some((JobKind::Rewrite, _)));
            match result {
                // The end of a rewrite moves files away under the reader.
                Err(_) if after.rewrites != before.rewrites => {}
                Err(error)
                    if is_rewriting
                        && matches!(error.downcast_ref(), Some(BackupError::Log(_))) =>
                {
                    return Ok(());
                }
                result => {
                    self.was_log_on = before.is_log_on || result.is_err();
                    return result;
                }
            }
        }
    }

    fn archive_retired(&mut self, dir: &LogDir) -> anyhow::Result<()> {
        for log in dir.retired()? {
            let mut archive = || {
                let Some(StoredManifest::Live(manifest)) = log.read_manifest()? else {
                    return Ok(());
                };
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
                Err(error) => return Err(error.into()),
            }
            log.discard()?;
        }
        Ok(())
    }

    fn archive_live(&mut self, dir: &LogDir) -> anyhow::Result<()> {
        let synced = self.server.hub.log_points().synced;
        let Some(StoredManifest::Live(manifest)) = dir.read_manifest()? else { return Ok(()) };
        let reached = self.harvester.harvest(dir, &manifest, synced, &mut self.archive)?;
        if self.offered_base != Some(manifest.base) {
            self.archive.anchor(dir, &manifest, reached)?;
        }
        (self.reached, self.offered_base) = (Some(reached), Some(manifest.base));
        ensure!(
            reached.ticket >= synced || manifest.clean,
            "the log cannot be read beyond ticket {}: BGREWRITEAOF replaces it",
            reached.ticket
        );
        Ok(())
    }

    /// Returns whether one was due.
    fn take_due_snapshot(&mut self, config: &Config, now_ms: i64) -> anyhow::Result<bool> {
        let (catalogue, host) = (self.archive.catalogue(), &self.server.host);
        let is_log_too_large = || {
            let kept = retention_of(config).keep(catalogue, now_ms);
            // A piece that the newest snapshot falls into stays in any case.
            let newest_ms = kept.snapshots.last().map(|snapshot| snapshot.time_ms);
            kept.log_bytes() > config.backup_keep_log_bytes
                && kept.pieces.last().map(|piece| piece.last_ms) > newest_ms
        };
        let failed = self.failed_snapshot.as_ref();
        let kind = if self.server.backups.is_wanted.swap(false, SeqCst) {
            Kind::Manual
        } else if let Some(it) = failed.filter(|it| host.monotonic_ms() < it.at_ms + it.pause_ms) {
            anyhow::bail!("{}", it.cause);
        } else if failed.is_some_and(|it| it.kind == Kind::Manual) {
            Kind::Manual
        } else if catalogue.is_hourly_due(now_ms) {
            Kind::Hourly
        } else if catalogue.has_stranded_log() || is_log_too_large() {
            Kind::Base
        } else {
            return Ok(false);
        };
        let pause_ms = failed.map_or(FIRST_RETRY_MS, |it| (2 * it.pause_ms).min(LONGEST_RETRY_MS));
        let spool = spool_path(config);
        let result = self.take_snapshot(kind, &spool);
        self.failed_snapshot = result.as_ref().err().map(|error| FailedSnapshot {
            kind,
            cause: error.to_string(),
            at_ms: host.monotonic_ms(),
            pause_ms,
        });
        OsDisk.remove(&spool)?;
        result.map(|()| true)
    }

    fn take_snapshot(&mut self, kind: Kind, spool: &Path) -> anyhow::Result<()> {
        let (cut, (answer, answered)) = (Parcel::new(None), mpsc::channel());
        let request = Request::Backup { path: spool.to_owned(), cut: cut.clone() };
        self.server.persistence.request(request, move |result| _ = answer.send(result));
        answered.recv().context("the snapshot was called off")??;
        let cut = cut.take().expect("the keeper has answered");
        let point = cut.history.map(|history| Point { history, ticket: cut.ticket });
        let snapshot = Snapshot { time_ms: cut.time_ms, kind, point };
        self.archive.add_snapshot(snapshot, spool)?;
        tracing::info!("The backup {} is made and verified", snapshot.name());
        Ok(())
    }
}
