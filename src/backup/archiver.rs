//! The thread that takes the snapshots, archives the log, and prunes.
//!
//! The keeper writes a snapshot beside the dump, and this thread moves it on. So only this thread
//! ever touches the backup disk, and only it waits when that disk is slow.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use shardkeep_aof::LogDir;
use shardkeep_backup::{Archive, Archiver, Kind, Retention};
use shardkeep_config::Config;
use shardkeep_disk::{Disk, OsDisk, temporary_path};
use shardkeep_engine::Environment;
use shardkeep_keeper::load::dump_header;
use shardkeep_keeper::{BackupCut, Parcel, Request};
use shardkeep_process::DirLock;
use shardkeep_runtime::BulkDisk;

use super::{TICK, pause};
use crate::server::{Server, Tenure};

/// A snapshot costs the whole server something, so one that failed is not repeated at once.
const FIRST_RETRY_MS: u64 = 1000;
const LONGEST_RETRY_MS: u64 = 60_000;

/// `backup-dir`, open and locked.
struct Rounds<'a> {
    server: &'a Server,
    tenure: &'a Tenure,
    archiver: Archiver,
    failed_snapshot: Option<FailedSnapshot>,
    /// How many dumps had been saved when the last snapshot was asked for.
    saves_before_snapshot: u64,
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

pub fn archive_until_end(server: &Server, tenure: &Tenure) {
    while server.persistence.is_loading() {
        std::thread::sleep(Duration::from_millis(10));
    }
    if !server.configuration.get().appendonly {
        tracing::warn!("appendonly is no, so only the backups' snapshots can be restored");
    }
    let (path, mut rounds, mut is_first) = (&tenure.dir, None, tenure.is_first);
    let is_ending = || server.backups.is_stopping() || tenure.is_ending.load(SeqCst);
    loop {
        let (seen, is_last) = (log_state(server), is_ending());
        let round = || {
            ensure!(!tenure.is_over.load(SeqCst), "backup-dir has changed");
            if rounds.take_if(|it: &mut Rounds| it.identity != identity(path)).is_some() {
                tracing::warn!(
                    "{} has been removed or replaced, and is opened anew",
                    path.display()
                );
            }
            let open = rounds.take().map_or_else(|| Rounds::open(server, tenure, is_first), Ok)?;
            is_first = false;
            // The last round gives up the lock, before anyone hears that it has ended.
            if is_last { open.last_round() } else { rounds.insert(open).round() }
        };
        super::report(
            server,
            tenure,
            "Keeping backups",
            |status| &mut status.archive,
            is_last,
            round,
        );
        if is_last {
            return;
        }
        pause(server.configuration.get().backup_log_interval_seconds, || {
            let is_wanted = rounds.is_some() && server.backups.is_wanted.load(SeqCst);
            is_wanted || log_state(server) != seen || is_ending()
        });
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

fn spool_path(config: &Config, tenure: &Tenure) -> PathBuf {
    let extension = match tenure.stragglers {
        0 => "backup".to_owned(),
        count => format!("{count}.backup"),
    };
    config.dir.join(&config.dbfilename).with_added_extension(extension)
}

fn log_dir(config: &Config) -> LogDir {
    LogDir::new(Arc::new(OsDisk), config.dir.join(&config.appenddirname), &config.appendfilename)
}

impl<'a> Rounds<'a> {
    fn open(server: &'a Server, tenure: &'a Tenure, is_first: bool) -> anyhow::Result<Self> {
        let (config, path) = (server.configuration.get(), &tenure.dir);
        OsDisk.remove(&temporary_path(&spool_path(&config, tenure)))?;
        OsDisk.remove(&spool_path(&config, tenure))?;
        // Not with direct I/O: a backup disk that hangs would hold up the thread that saves use.
        let archive = Archive::open(Arc::new(BulkDisk::buffered()), path)?;
        let _lock = DirLock::take(path, Tenure::LOCK)
            .with_context(|| format!("another server keeps its backups in {}", path.display()))?;
        let has_copies = !config.backup_command.is_empty() || !config.backup_remote.is_empty();
        let archiver = Archiver::new(server.persistence.clone(), archive, is_first, has_copies);
        Ok(Self {
            server,
            tenure,
            archiver,
            failed_snapshot: None,
            saves_before_snapshot: 0,
            identity: identity(path),
            _lock,
        })
    }

    /// Each step is tried whatever became of the others: pruning may be what a full disk needs.
    fn round(&mut self) -> anyhow::Result<()> {
        let config = self.server.configuration.get();
        let logged = self.archiver.archive_log(&log_dir(&config));
        let taken = self.take_due_snapshot(&config);
        let pruned = self.archiver.prune(&retention_of(&config));

        let (archive, reached) = (self.archiver.archive(), self.archiver.reached());
        let (catalogue, lines) = (archive.catalogue(), archive.catalogue().lines());
        // A new snapshot stands alone until the log has been archived up to it.
        let logged_line = lines.iter().rfind(|line| reached.is_some_and(|it| line.has(it)));
        let span_ms = logged_line
            .filter(|_| config.appendonly)
            .or(lines.last())
            .map(|line| (line.first_ms(), line.last_ms()));
        let latest_ms = self.server.hub.clock_ms();
        let times_ms = catalogue.snapshots.iter().map(|snapshot| snapshot.time_ms);
        let mut status = self.tenure.status.lock();
        (status.span_ms, status.log_bytes) = (span_ms, catalogue.log_bytes());
        // One that a wrong clock has dated would look fresh until then.
        status.last_snapshot_ms = times_ms.filter(|ms| *ms <= latest_ms).max();
        status.snapshots_taken += u64::from(matches!(taken, Ok(true)));
        status.archived_ticket = reached.map_or(0, |point| point.ticket.0);
        status.empty_start_ms = archive.marks().doubt(&lines).map(|doubt| doubt.empty_start_ms);
        logged?;
        taken?;
        Ok(pruned?)
    }

    /// Takes no snapshot. It archives the log's end, or else the dump that a stop has left.
    fn last_round(mut self) -> anyhow::Result<()> {
        let config = self.server.configuration.get();
        self.archiver.archive_log(&log_dir(&config))?;
        if !self.server.backups.is_stopping() {
            return Ok(());
        }
        let dump = config.dir.join(&config.dbfilename);
        let saved = dump_header(&OsDisk, &dump).and_then(|header| header.provenance);
        let is_newer = self.server.persistence.status().saves > self.saves_before_snapshot;
        if let Some(saved) = saved.filter(|it| is_newer && !it.is_blank() && !config.appendonly) {
            let cut =
                BackupCut { history: None, ticket: Default::default(), time_ms: saved.time_ms };
            self.archiver.add_snapshot(Kind::Base, cut, &dump)?;
        }
        Ok(())
    }

    /// Returns whether one was due.
    fn take_due_snapshot(&mut self, config: &Config) -> anyhow::Result<bool> {
        let (host, failed) = (&self.server.host, self.failed_snapshot.as_ref());
        let kind = if self.tenure.is_ending.load(SeqCst) {
            return Ok(false);
        } else if self.server.backups.is_wanted.swap(false, SeqCst) {
            Kind::Manual
        } else if let Some(it) = failed.filter(|it| host.monotonic_ms() < it.at_ms + it.pause_ms) {
            bail!("{}", it.cause);
        } else if failed.is_some_and(|it| it.kind == Kind::Manual) {
            Kind::Manual
        } else if let Some(kind) = self.archiver.due_snapshot(&retention_of(config)) {
            kind
        } else {
            return Ok(false);
        };
        let pause_ms = failed.map_or(FIRST_RETRY_MS, |it| (2 * it.pause_ms).min(LONGEST_RETRY_MS));
        let spool = spool_path(config, self.tenure);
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
        let saves = self.server.persistence.status().saves;
        let request = Request::Backup { path: spool.to_owned(), cut: cut.clone() };
        self.server.persistence.request(request, move |result| _ = answer.send(result));
        let mut has_caught_up = false;
        loop {
            match answered.recv_timeout(TICK) {
                Ok(answer) => break answer.map(drop)?,
                // A keeper that has stopped answers nothing.
                Err(RecvTimeoutError::Timeout) if !self.server.backups.is_stopping() => {}
                Err(_) => bail!("the snapshot was called off"),
            }
            // A change of `backup-dir` may not wait for a long snapshot. The last round reports errors.
            if self.tenure.is_ending.load(SeqCst) && !std::mem::replace(&mut has_caught_up, true) {
                _ = self.archiver.archive_log(&log_dir(&self.server.configuration.get()));
            }
        }
        ensure!(!self.tenure.is_over.load(SeqCst), "backup-dir has changed");
        let cut = cut.take().expect("the keeper has answered");
        let snapshot = self.archiver.add_snapshot(kind, cut, spool)?;
        self.saves_before_snapshot = saves;
        tracing::info!("The backup {} is made and verified", snapshot.name());
        Ok(())
    }
}
