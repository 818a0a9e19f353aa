//! What a restore can draw on: an archive, and what a server's own files add to it.

use std::path::Path;

use shardkeep_aof::{
    DumpHeader, EmptyStart, LogDir, LogError, Manifest, StoredManifest, WriteTicket, survey_live,
};
use shardkeep_disk::Disk;
use shardkeep_keeper::load::{Standing, StoredLog, dump_header};

use super::Surroundings;
use crate::marks::Novelty;
use crate::timeline::Timeline;
use crate::{
    Archive, BackupError, Catalogue, Harvester, Kind, Line, Marks, Point, Result, Snapshot,
};

#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub catalogue: Catalogue,
    pub marks: Marks,
    /// The time before any file was read.
    pub(super) now_ms: i64,
    /// The end of a server's whole log, and until when that is known to have been its state.
    log_end: Option<(Point, Lasted)>,
    /// When a server last wrote that log's manifest.
    log_seen_ms: i64,
    /// A server's dump that is newer than its log.
    dump: Option<Snapshot>,
}

/// How long a log's last state is known to have lasted.
#[derive(Debug, Clone, Copy)]
enum Lasted {
    UntilNow,
    /// The server went on without the log, when its clock read this if that is known.
    UntilLeft(Option<i64>),
}

impl Lasted {
    fn until_left(manifest: &Manifest) -> Self {
        Self::UntilLeft(manifest.clean.then_some(manifest.clock_ms))
    }
}

fn manifest_of(log: &LogDir) -> Result<Manifest, LogError> {
    match log.read_manifest()? {
        Some(StoredManifest::Live(manifest)) => Ok(manifest),
        _ => Err(LogError::Missing { path: log.manifest_path() }),
    }
}

impl Sources {
    /// Take `now_ms` before looking at any file.
    pub fn as_of(now_ms: i64) -> Self {
        Self { now_ms, ..Self::default() }
    }

    /// Adds an archive's files, by their names.
    pub fn add_names(&mut self, names: &[String]) -> Result<()> {
        self.catalogue.add(&Catalogue::of(names)?);
        self.marks.0.extend(Marks::of(names).0);
        Ok(())
    }

    /// Copies a server's logs into `scratch`. An error leaves all that could be read before it.
    pub fn add_logs(
        &mut self,
        live: &LogDir,
        scratch: &mut Archive,
        to: &dyn Surroundings,
    ) -> Result<()> {
        let result = self.harvest_logs(live, scratch, to);
        self.catalogue.add(scratch.catalogue());
        result
    }

    fn harvest_logs(
        &mut self,
        live: &LogDir,
        scratch: &mut Archive,
        to: &dyn Surroundings,
    ) -> Result<()> {
        let mut add = |log: &LogDir| {
            let manifest = manifest_of(log)?;
            if let Err(error) = scratch.add_base(log, &manifest) {
                to.say(&format!("Stepping over the base in {}: {error}", log.path().display()));
            }
            let end =
                Harvester::default().harvest(log, &manifest, WriteTicket(u64::MAX), scratch)?;
            Ok::<_, BackupError>((manifest, end))
        };
        for log in live.retired()? {
            if let Err(error) = add(&log) {
                to.say(&format!("Stepping over {}: {error}", log.path().display()));
            }
        }
        let (manifest, end) = add(live)?;
        if let Ok(own) = live.empty_start(&manifest) {
            self.mark_origin(own);
        }
        survey_live(live, &manifest)?.check()?;
        self.log_seen_ms = if manifest.clock_ms <= self.now_ms { manifest.clock_ms } else { 0 };
        let is_off = live.is_marked_off(manifest.history)?;
        self.log_end =
            Some((end, if is_off { Lasted::until_left(&manifest) } else { Lasted::UntilNow }));
        Ok(())
    }

    /// Adds a server's dump if its `log` is damaged, missing or behind. Add all else first.
    pub fn add_dump(
        &mut self,
        disk: &dyn Disk,
        path: &Path,
        log: Option<&LogDir>,
        scratch: &mut Archive,
        to: &dyn Surroundings,
    ) -> Result<()> {
        let Some(DumpHeader { provenance, made_ms, .. }) = dump_header(disk, path) else {
            return Ok(());
        };
        // What a wrong clock has dated in the future does not make the dump old.
        let ends_ms = self.catalogue.lines().into_iter().map(|line| line.last_ms());
        let known_ms = ends_ms.filter(|ms| *ms <= self.now_ms).max().unwrap_or(i64::MIN);
        let whole_log = log.zip(self.log_end).and_then(|(dir, (end, _))| {
            let manifest = manifest_of(dir).ok()?;
            let standing =
                StoredLog::Own(manifest.clone())
                    .standing_of(dir, path, self.now_ms, |_| Some((end.ticket, known_ms)));
            Some((standing, end, manifest))
        });
        let no_time = || BackupError::Damaged {
            path: path.to_owned(),
            cause: "it does not say when it was saved",
        };
        let time_ms = match (&provenance, &whole_log) {
            (Some(_), Some((Standing::Behind | Standing::Level, ..))) => return Ok(()),
            (Some(it), Some((Standing::Ahead, end, _))) => {
                let lines = self.catalogue.lines();
                let log_ms = lines.iter().filter(|line| line.has(*end)).map(Line::last_ms).max();
                it.time_ms.max(log_ms.unwrap_or(0).max(self.log_seen_ms) + 1)
            }
            (Some(it), _) if it.time_ms > known_ms => it.time_ms,
            // It may hold writes up to the end of that second.
            (None, _) if made_ms.ok_or_else(no_time)? > known_ms => {
                made_ms.unwrap_or(0).saturating_add(999)
            }
            _ => return Ok(()),
        };
        if let Some((_, end, manifest)) = whole_log {
            to.say(&format!("{} is newer than the log", path.display()));
            self.log_end = Some((end, Lasted::until_left(&manifest)));
        }
        self.mark_origin(provenance.and_then(|it| it.empty_start));
        let snapshot = Snapshot { time_ms, kind: Kind::Base, point: None };
        scratch.add_snapshot(snapshot, path)?;
        self.catalogue.snapshots.insert(snapshot);
        self.dump = Some(snapshot);
        Ok(())
    }

    /// The server may not have been able to leave it in its backups.
    fn mark_origin(&mut self, own: Option<EmptyStart>) {
        let lines = self.catalogue.lines();
        self.marks.0.extend(self.marks.missing(
            (own, Novelty::Unknown),
            &lines,
            false,
            self.now_ms,
        ));
    }

    fn ends_with_log(&self, line: &Line) -> bool {
        self.log_end.is_some_and(|(end, _)| line.has(end) && line.last_ticket() <= end.ticket)
    }

    /// Until when the last state of `line` is known to have lasted, beyond what the line itself says.
    pub(super) fn end_of(&self, line: &Line, timeline: &Timeline) -> Option<i64> {
        match self.log_end.filter(|_| self.ends_with_log(line))? {
            (_, Lasted::UntilNow) => Some(self.now_ms),
            // An unlogged write may have come in that very millisecond.
            (end, Lasted::UntilLeft(reading_ms)) => {
                Some(timeline.true_ms(end.ticket, reading_ms? - 1)).filter(|ms| *ms <= self.now_ms)
            }
        }
    }

    /// The last time at which a server is known to have had the last state of `line`.
    pub(super) fn last_seen_ms(&self, line: &Line) -> i64 {
        let last_ms = Timeline::of(line, Some(self.now_ms)).last_ms();
        if self.ends_with_log(line) { last_ms.max(self.log_seen_ms) } else { last_ms }
    }

    pub(super) fn is_servers_newest(&self, line: &Line) -> bool {
        self.dump.map_or_else(|| self.ends_with_log(line), |dump| line.snapshots.contains(&dump))
    }
}
