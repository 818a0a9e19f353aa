//! Loads a log: its base, then each generation with one job for each segment.
//!
//! A frame names only its own shard's keys, so a generation is replayed on as many shards as wrote
//! it, with no merge. The data is spread anew where the count changes.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{
    BodyReader, Damage, FrameHeader, Kept, LogDir, LogError, SegmentReader, Survey,
};
use shardkeep_commands::{Db, Lookahead, Settings, Shard};

use super::{DumpOptions, LoadError, Loader, Progress, empty_shards};
use crate::workers::map;

impl Loader<'_> {
    /// Loads the good part of a log that was surveyed.
    pub fn load_log(&mut self, dir: &LogDir, survey: &Survey) -> Result<(), LoadError> {
        let mut generations = survey.kept.iter().filter(|kept| kept.last > kept.after).peekable();
        if let Some(first) = generations.peek() {
            self.shards = empty_shards(first.entry.shards);
        }
        let base = survey.manifest.base;
        let file = dir.open(dir.base_path(base.generation))?;
        let options =
            DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data: false };
        if self.load_dump(file.clone(), options)?.unwrap_or(0) != base.checksum
            || file.size()? != base.size
        {
            return Err(LogError::damaged(file.path(), 0, Damage::WrongBase).into());
        }
        for kept in generations {
            self.reshard(kept.entry.shards);
            let replay = Replay { dir, kept, settings: &self.settings, progress: self.progress };
            map(self.workers, &mut self.shards, |shard| replay.run(shard))
                .into_iter()
                .collect::<Result<(), _>>()?;
        }
        Ok(())
    }
}

struct Replay<'a> {
    dir: &'a LogDir,
    kept: &'a Kept,
    settings: &'a Settings,
    progress: &'a Progress,
}

enum Failure {
    Damage(Damage),
    Database(u32),
    Command(String),
}

impl From<Damage> for Failure {
    fn from(damage: Damage) -> Self {
        Self::Damage(damage)
    }
}

impl Replay<'_> {
    fn run(&self, shard: &mut Shard) -> Result<(), LoadError> {
        let mut segment = SegmentReader::open(self.dir, &self.kept.entry, shard.id)?;
        let (mut bodies, mut scratch) = (BodyReader::default(), Vec::new());
        while segment.offset() < self.kept.ends[shard.id.index()] {
            let offset = segment.offset();
            let result = match segment.frame() {
                Some(frame) => self.replay_frame(shard, &mut bodies, frame, &mut scratch),
                None => Err(segment.damage().unwrap_or(Damage::FrameCutShort).into()),
            };
            result.map_err(|failure| match (failure, segment.path().to_owned()) {
                (Failure::Damage(damage), path) => {
                    LogError::Damaged { path, offset, damage }.into()
                }
                (Failure::Database(db), path) => {
                    LoadError::TooFewDatabases { path, offset, db: db.into() }
                }
                (Failure::Command(cause), path) => LoadError::Replay { path, offset, cause },
            })?;
            drop(shard.keyspace.take_garbage());
            segment.advance()?;
            self.progress.loaded_bytes.fetch_add(segment.offset() - offset, Relaxed);
        }
        Ok(())
    }

    fn replay_frame(
        &self,
        shard: &mut Shard,
        bodies: &mut BodyReader,
        (header, body): (FrameHeader, &[u8]),
        scratch: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let shard_count = self.kept.entry.shards;
        let mut db =
            Db::new(std::slice::from_mut(shard), shard_count, self.settings, header.time_ms)
                .replaying();
        // Nearly every command has a key first, and a wrong guess only wastes a prefetch.
        let (mut lookahead, mut added, mut begun) = (Lookahead::default(), 0, 0);
        bodies.for_each(body, |effect| {
            added += 1;
            lookahead.add(&db, added, effect.origin.db, effect.args.get(1).into_iter());
            Ok::<_, Damage>(())
        })?;
        bodies.for_each(body, |effect| {
            begun += 1;
            lookahead.begin(&db, begun);
            if effect.origin.db >= self.settings.databases {
                return Err(Failure::Database(effect.origin.db));
            }
            db.replay(effect.origin.db, effect.args, scratch)
                .map_err(|error| Failure::Command(error.to_string()))
        })
    }
}
