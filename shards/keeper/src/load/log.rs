//! Loads a log: its base, and then each generation, with its segments side by side.
//!
//! A generation is replayed on as many shards as wrote it, with no merge. The data is spread anew where
//! the count or the placement changes.

use shardkeep_aof::{Damage, LogDir, LogError, Survey};

use super::lane::{Lane, Replay};
use super::{DumpOptions, LoadError, Loader, empty_shards, relay};

impl Loader<'_> {
    /// Loads the good part of a log that was surveyed.
    pub fn load_log(&mut self, dir: &LogDir, survey: &Survey) -> Result<(), LoadError> {
        let mut generations = survey.kept.iter().filter(|kept| kept.last > kept.after).peekable();
        if let Some(first) = generations.peek() {
            (self.shards, self.placement) = (empty_shards(first.entry.shards), first.placement);
        }
        let base = survey.manifest.base;
        let file = dir.open(dir.base_path(base.generation))?;
        let options =
            DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data: false };
        if self.load_dump(dir.disk().in_bulk(file.clone()), options)?.unwrap_or(0) != base.checksum
            || file.size()? != base.size
        {
            return Err(LogError::damaged(file.path(), 0, Damage::WrongBase).into());
        }
        for kept in generations {
            self.reshard(kept.entry.shards, kept.placement);
            let replay = Replay { dir, kept, settings: &self.settings, progress: self.progress };
            let lanes = self.shards.drain(..).map(|shard| Lane::open(&replay, shard));
            self.shards = relay::run(self.workers, lanes.collect::<Result<_, _>>()?)?;
        }
        Ok(())
    }
}
