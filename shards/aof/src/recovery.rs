//! Decides how much of a log is good, and closes it at that point.
//!
//! The good part is every ticket up to the first that is missing or lacks a part. What follows is:
//!
//! | Found                                                         | It is           | So        |
//! |---------------------------------------------------------------|-----------------|-----------|
//! | the manifest or any frame says that a later ticket was synced | damage          | refuse    |
//! | otherwise, bytes that are no valid frame                      | a torn tail     | set aside |
//! | otherwise, whole frames                                       | unacknowledged  | set aside |

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;

use shardkeep_disk::{DiskError, File};

use crate::digest::skip;
use crate::{
    Damage, GenerationEntry, GenerationReader, History, LogDir, LogError, Manifest, Placement,
    SegmentDigest, SegmentReader, ShardId, WriteTicket,
};

/// Older tails are deleted, so that a crash loop cannot fill the disk.
const KEPT_TAIL_DIRS: usize = 8;
const TAIL_DIR_LABEL: &str = "torn";
const COPY_BLOCK_BYTES: u64 = 1 << 20;

/// The good part of one generation.
#[derive(Debug, Clone)]
pub struct Kept {
    pub entry: GenerationEntry,
    pub placement: Placement,
    /// It holds the tickets after `after`, up to `last`.
    pub after: WriteTicket,
    pub last: WriteTicket,
    /// Where the good frames end in each shard's segment.
    pub ends: Vec<u64>,
    /// Where the frames start that nothing says were synced.
    unsynced_starts: Vec<u64>,
}

/// Bytes at the end of a segment that follow the good part.
#[derive(Debug, Clone)]
pub struct Tail {
    pub path: PathBuf,
    pub offset: u64,
    pub len: u64,
    /// The first place in it that is no valid frame.
    pub torn: Option<(u64, Damage)>,
}

/// What a read-only pass over a log found.
#[derive(Debug)]
pub struct Survey {
    pub manifest: Manifest,
    pub kept: Vec<Kept>,
    pub tails: Vec<Tail>,
    /// The last good ticket.
    pub last: WriteTicket,
    /// The newest ticket that anything says was synced.
    pub synced: WriteTicket,
    /// The last clock reading in the good part.
    pub clock_ms: i64,
    /// The segments that had no more frames where the good part ends.
    ended: Vec<(PathBuf, u64)>,
}

/// Verifies every frame. It changes nothing, and leaves the verdict to [`Survey::check`].
pub fn survey(dir: &LogDir, manifest: Manifest) -> Result<Survey, LogError> {
    survey_in_parallel(dir, manifest, |_, _| Ok(Vec::new()))
}

/// [`survey`] for a caller that has threads. `digest` gives that of each of a generation's segments, or
/// none. It also gets the ticket that the generation follows.
pub fn survey_in_parallel(
    dir: &LogDir,
    manifest: Manifest,
    digest: impl Fn(&GenerationEntry, WriteTicket) -> Result<Vec<SegmentDigest>, LogError>,
) -> Result<Survey, LogError> {
    let mut survey = Survey {
        kept: Vec::new(),
        tails: Vec::new(),
        last: manifest.base.ticket,
        synced: manifest.synced,
        clock_ms: manifest.clock_ms,
        ended: Vec::new(),
        manifest,
    };
    for entry in survey.manifest.generations.clone() {
        let after = survey.last;
        let (skipped, offsets) = skip(&entry, after, survey.synced, &digest(&entry, after)?);
        let mut reader = GenerationReader::skim(dir, &entry, skipped, &offsets)?;
        let first = reader.frames().next();
        let placement = first.map(|(segment, ..)| segment.placement()).unwrap_or_default();
        let mut unsynced = VecDeque::new();
        while let Some(header) = reader.ticket() {
            survey.synced = survey.synced.max(header.synced);
            unsynced.extend(
                reader
                    .frames()
                    .map(|(segment, ..)| (header.ticket, segment.shard(), segment.offset())),
            );
            while unsynced.pop_front_if(|(ticket, ..)| *ticket <= survey.synced).is_some() {}
            survey.last = header.ticket;
            if header.ticket > survey.manifest.synced {
                survey.clock_ms = header.time_ms;
            }
            reader.advance()?;
        }
        let segments = reader.into_segments();
        let ends: Vec<_> = segments.iter().map(SegmentReader::offset).collect();
        let mut unsynced_starts = ends.clone();
        unsynced
            .iter()
            .rev()
            .for_each(|(_, shard, offset)| unsynced_starts[shard.index()] = *offset);
        survey.kept.push(Kept {
            entry,
            placement,
            after,
            last: survey.last,
            ends,
            unsynced_starts,
        });
        if survey.last > after {
            survey.ended.clear();
        }
        if entry.last != Some(survey.last) {
            segments.into_iter().try_for_each(|segment| survey.examine_tail(segment))?;
        }
    }
    Ok(survey)
}

/// [`survey`] for a log that a server may be writing, whose moving end can look torn or cut short.
pub fn survey_live(dir: &LogDir, manifest: &Manifest) -> Result<Survey, LogError> {
    let first = survey(dir, manifest.clone())?;
    if first.check().is_ok() && first.torn_frame().is_none() {
        return Ok(first);
    }
    Ok(first.confirmed_by(survey(dir, manifest.clone())?))
}

impl Survey {
    /// If a `later` survey got further, this one's faults were only a write under way.
    pub fn confirmed_by(self, later: Self) -> Self {
        if later.last > self.last {
            Self { tails: Vec::new(), synced: self.last, ..self }
        } else {
            later
        }
    }

    fn examine_tail(&mut self, mut segment: SegmentReader) -> Result<(), DiskError> {
        let (path, offset) = (segment.path().to_owned(), segment.offset());
        if offset == segment.size() {
            self.ended.push((path, offset));
            return Ok(());
        }
        let mut tail = Tail { path, offset, len: segment.size() - offset, torn: None };
        while segment.offset() < segment.size() {
            if let Some((header, _)) = segment.frame() {
                self.synced = self.synced.max(header.synced);
            }
            tail.torn = tail.torn.or(segment.damage().map(|damage| (segment.offset(), damage)));
            segment.advance()?;
        }
        self.tails.push(tail);
        Ok(())
    }

    /// Fails if stopping at the last good ticket would drop data that had been synced.
    pub fn check(&self) -> Result<(), LogError> {
        if self.synced <= self.last {
            return Ok(());
        }
        let torn_at_once = self.tails.iter().find_map(|tail| {
            let (offset, damage) = tail.torn.filter(|(offset, _)| *offset == tail.offset)?;
            Some(LogError::damaged(&tail.path, offset, damage))
        });
        // Of the segments that just end, the shortest is the likeliest to have been cut.
        let shortest = self.ended.iter().min_by_key(|(_, offset)| *offset).cloned();
        let first_tail = self.tails.first().map(|tail| (tail.path.clone(), tail.offset));
        let (path, offset) = shortest.or(first_tail).unwrap_or_default();
        Err(torn_at_once.unwrap_or(LogError::damaged(&path, offset, Damage::SyncedFramesMissing)))
    }

    /// The first torn frame, as an error.
    pub fn torn_frame(&self) -> Option<LogError> {
        self.tails.iter().find_map(|tail| {
            tail.torn.map(|(offset, damage)| LogError::damaged(&tail.path, offset, damage))
        })
    }

    /// The size of the base and the good frames.
    pub fn kept_bytes(&self) -> u64 {
        let kept = self.kept.iter().filter(|kept| kept.last > kept.after);
        self.manifest.base.size + kept.flat_map(|kept| &kept.ends).sum::<u64>()
    }

    /// Durably copies the tails into a new directory, and returns it.
    pub fn set_tails_aside(&self, dir: &LogDir, now_ms: i64) -> Result<Option<PathBuf>, LogError> {
        if self.tails.is_empty() {
            return Ok(None);
        }
        let disk = dir.disk();
        let mut older = disk.list(dir.path())?;
        older.retain(|name| name.starts_with(&format!("{TAIL_DIR_LABEL}-")));
        for name in older.iter().rev().skip(KEPT_TAIL_DIRS - 1) {
            disk.remove(&dir.path().join(name))?;
        }
        let aside = dir.create_subdir(&dir.unused_name(TAIL_DIR_LABEL, now_ms)?)?;
        for tail in &self.tails {
            let name = tail.path.file_name().unwrap_or_default().to_string_lossy();
            let from = dir.open(tail.path.clone())?;
            let to = disk.create(&aside.join(format!("{name}.from-{}", tail.offset)))?;
            copy_and_sync(&*from, tail.offset..tail.offset + tail.len, &*to, 0)?;
        }
        disk.sync_dir(&aside)?;
        Ok(Some(aside))
    }

    /// Syncs the good part, and returns the manifest that closes the log after it.
    ///
    /// After `kill -9` its end may be only in the page cache, and after a failed sync not even dirty
    /// there, so it is written again. Unless the stop was clean, later tickets may have been seen by
    /// someone, so they continue under `new_history`.
    pub fn close(&self, dir: &LogDir, new_history: History) -> Result<Manifest, LogError> {
        let mut manifest = self.manifest.clone();
        manifest.generations.clear();
        for kept in self.kept.iter().filter(|kept| kept.last > kept.after) {
            for shard in ShardId::all(kept.entry.shards) {
                let range = kept.unsynced_starts[shard.index()]..kept.ends[shard.index()];
                if !range.is_empty() {
                    let file = dir
                        .disk()
                        .open_writable(&dir.segment_path(kept.entry.generation, shard))?;
                    copy_and_sync(&*file, range.clone(), &*file, range.start)?;
                }
            }
            manifest.generations.push(GenerationEntry { last: Some(kept.last), ..kept.entry });
        }
        if !manifest.clean || manifest.synced != self.last {
            manifest.parent = Some((manifest.history, self.last));
            manifest.history = new_history;
        }
        Ok(Manifest { synced: self.last, clock_ms: self.clock_ms, ..manifest })
    }

    /// Frees the tails and the reserved space, once the manifest from [`Self::close`] is durable.
    pub fn trim(&self, dir: &LogDir) -> Result<(), DiskError> {
        // Closed generations too, since the start that closed one may have ended before this.
        for kept in &self.kept {
            for (shard, end) in ShardId::all(kept.entry.shards).zip(&kept.ends) {
                let path = dir.segment_path(kept.entry.generation, shard);
                dir.disk().open_writable(&path)?.truncate(*end)?;
            }
        }
        Ok(())
    }
}

pub(crate) fn copy_and_sync(
    from: &dyn File,
    range: Range<u64>,
    to: &dyn File,
    offset: u64,
) -> Result<(), DiskError> {
    for start in range.clone().step_by(COPY_BLOCK_BYTES as usize) {
        let mut block = vec![0; COPY_BLOCK_BYTES.min(range.end - start) as usize];
        from.read_at(&mut block, start)?;
        to.write_all_at(&block, offset + (start - range.start))?;
    }
    to.sync()
}
