//! Cuts a damaged log back to its last whole ticket, on all shards at once.

use std::path::{Path, PathBuf};

use shardkeep_disk::DiskError;

use crate::recovery::copy_and_sync;
use crate::{
    BodyReader, Damage, GenerationEntry, GenerationReader, History, LogDir, LogError, Manifest,
    SegmentId, SegmentReader, ShardId, WriteTicket,
};

/// The writes that can still be read in what a repair drops.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Loss {
    pub bytes: u64,
    pub writes: u64,
    /// Unix times of the first and the last.
    pub span_ms: Option<(i64, i64)>,
}

impl Loss {
    pub fn add(&mut self, writes: u64, time_ms: Option<i64>) {
        self.writes += writes;
        if let Some(time_ms) = time_ms {
            let (first, last) = self.span_ms.unwrap_or((time_ms, time_ms));
            self.span_ms = Some((first.min(time_ms), last.max(time_ms)));
        }
    }
}

/// A repair that has been worked out, and has changed nothing yet.
pub struct Repair {
    manifest: Manifest,
    /// The generations that keep a ticket, closed, each with where its readable segments are to end.
    kept: Vec<(GenerationEntry, Vec<(ShardId, u64)>)>,
    /// The last ticket that is kept.
    pub last: WriteTicket,
    /// Its time, unless only the base is kept.
    pub last_time_ms: Option<i64>,
    /// The newest ticket that is known to have existed.
    pub newest: WriteTicket,
    pub loss: Loss,
}

impl Repair {
    /// `bad_frame` is the place of a frame that is whole, but must not be kept.
    pub fn plan(
        dir: &LogDir,
        manifest: Manifest,
        bad_frame: Option<(&Path, u64)>,
    ) -> Result<Self, LogError> {
        let mut repair = Self {
            kept: Vec::new(),
            last: manifest.base.ticket,
            last_time_ms: None,
            newest: manifest.synced,
            loss: Loss::default(),
            manifest,
        };
        for entry in repair.manifest.generations.clone() {
            let after = repair.last;
            let mut reader = GenerationReader::over(readable_segments(dir, &entry)?, &entry, after);
            while let Some(header) = reader.ticket()
                && reader.frames().all(|(it, ..)| bad_frame != Some((it.path(), it.offset())))
            {
                (repair.last, repair.last_time_ms) = (header.ticket, Some(header.time_ms));
                reader.advance()?;
            }
            let segments = reader.into_segments();
            if repair.last > after {
                let ends = segments.iter().map(|it| (it.shard(), it.offset())).collect();
                repair.kept.push((GenerationEntry { last: Some(repair.last), ..entry }, ends));
            }
            segments.into_iter().try_for_each(|segment| repair.count_rest(segment, &entry))?;
        }
        repair.newest = repair.newest.max(repair.last);
        Ok(repair)
    }

    fn count_rest(
        &mut self,
        mut segment: SegmentReader,
        entry: &GenerationEntry,
    ) -> Result<(), DiskError> {
        let mut bodies = BodyReader::default();
        self.loss.bytes += segment.size() - segment.offset();
        while segment.offset() < segment.size() {
            if let Some((header, body)) = segment.frame()
                && entry.last.is_none_or(|last| header.ticket <= last)
            {
                self.newest = self.newest.max(header.ticket);
                _ = bodies.for_each(body, |_| {
                    self.loss.add(1, Some(header.time_ms));
                    Ok::<_, Damage>(())
                });
            }
            segment.advance()?;
        }
        Ok(())
    }

    /// Returns the directory with copies of the manifest and the segments as they were.
    ///
    /// The new manifest is the one step that counts: a crash before it leaves the damage to be found
    /// again, and what follows it only frees space.
    pub fn apply(self, dir: &LogDir, history: History, now_ms: i64) -> Result<PathBuf, LogError> {
        let disk = dir.disk();
        let aside = dir.create_subdir(&dir.unused_name("before-fix", now_ms)?)?;
        let segments = dir.data_files()?.into_iter().map(|(name, _)| name);
        for name in segments.filter(|name| name.ends_with(".log")).chain([dir.manifest_name()]) {
            let from = dir.open(dir.path().join(&name))?;
            copy_and_sync(&*from, 0..from.size()?, &*disk.create(&aside.join(name))?, 0)?;
        }
        disk.sync_dir(&aside)?;

        for (entry, ends) in &self.kept {
            for shard in ShardId::all(entry.shards) {
                let path = dir.segment_path(entry.generation, shard);
                if ends.iter().any(|(readable, _)| *readable == shard) {
                    disk.open_writable(&path)?.sync()?;
                } else {
                    let id =
                        SegmentId { history: entry.history, generation: entry.generation, shard };
                    disk.replace(&path, id.header_line().as_bytes())?;
                }
            }
        }
        let manifest = Manifest {
            history,
            parent: Some((self.manifest.history, self.last)),
            generations: self.kept.iter().map(|(entry, _)| *entry).collect(),
            synced: self.last,
            clock_ms: self.manifest.clock_ms.max(self.last_time_ms.unwrap_or(0)),
            clean: true,
            ..self.manifest
        };
        if dir.is_marked_off(self.manifest.history)? {
            dir.mark_off(history)?;
        }
        dir.write_manifest(&manifest)?;
        for (entry, ends) in &self.kept {
            for (shard, end) in ends {
                disk.open_writable(&dir.segment_path(entry.generation, *shard))?.truncate(*end)?;
            }
        }
        dir.remove_unlisted(&manifest)?;
        Ok(aside)
    }
}

/// A ticket with a part in any other segment lacks that part, which ends the good part there.
fn readable_segments(
    dir: &LogDir,
    entry: &GenerationEntry,
) -> Result<Vec<SegmentReader>, LogError> {
    ShardId::all(entry.shards)
        .map(|shard| SegmentReader::open(dir, entry, shard))
        .filter(|opened| {
            !matches!(opened, Err(LogError::Missing { .. } | LogError::Damaged { .. }))
        })
        .collect()
}
