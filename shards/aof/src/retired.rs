//! Keeps a log that a new base has replaced, until the backups have read it.

use std::path::Path;

use shardkeep_disk::DiskError;

use crate::{Generation, LogDir, Manifest, ShardId};

const LABEL: &str = "retired";
const UNFINISHED: &str = "retiring";
const DISCARDED: &str = "discarded";
/// Older ones are deleted, so that backups that are stuck cannot fill the disk.
const MOST_RETIRED: usize = 4;

impl LogDir {
    /// Moves the files of `old` that precede generation `next` into a log of their own. The manifest
    /// must no longer name them.
    pub fn retire(&self, old: &Manifest, next: Generation) -> Result<(), DiskError> {
        self.retire_with(old, next, |from, to| self.disk().rename(from, to))
    }

    /// As [`Self::retire`], but by hard links. So it can come before the new manifest, and no crash
    /// leaves the files in neither log.
    pub fn retire_ahead(&self, old: &Manifest, next: Generation) -> Result<(), DiskError> {
        self.retire_with(old, next, |from, to| self.disk().link(from, to))
    }

    /// Deletes the retired logs that leave no room for another, and returns how many there were.
    pub fn make_room_to_retire(&self) -> Result<usize, DiskError> {
        let logs = self.retired()?;
        let excess = logs.len().saturating_sub(MOST_RETIRED - 1);
        logs[..excess].iter().try_for_each(Self::discard).map(|()| excess)
    }

    fn retire_with(
        &self,
        old: &Manifest,
        next: Generation,
        transfer: impl Fn(&Path, &Path) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        self.disk().remove(&self.path().join(UNFINISHED))?;
        let aside = self.at(self.create_subdir(UNFINISHED)?);
        let mut manifest = old.clone();
        manifest.generations.retain(|entry| entry.generation < next);
        let base = manifest.base.generation;
        transfer(&self.base_path(base), &aside.base_path(base))?;
        for entry in &manifest.generations {
            for shard in ShardId::all(entry.shards) {
                let [from, to] = [self, &aside].map(|it| it.segment_path(entry.generation, shard));
                transfer(&from, &to)?;
            }
        }
        aside.write_manifest(&manifest)?;
        let name = self.unused_name(LABEL, old.clock_ms)?;
        self.disk().rename(aside.path(), &self.path().join(name))?;
        self.disk().sync_dir(self.path())
    }

    /// Oldest first.
    pub fn retired(&self) -> Result<Vec<Self>, DiskError> {
        let is_retired = |name: &String| {
            let stamp = name.strip_prefix(LABEL).and_then(|rest| rest.strip_prefix('-'));
            stamp.is_some_and(|stamp| stamp.parse::<i64>().is_ok())
        };
        let names = self.disk().list(self.path())?.into_iter().filter(is_retired);
        let logs = names.map(|name| self.at(self.path().join(name)));
        // Servers with other file names may share the directory.
        Ok(logs.filter(|log| !matches!(self.disk().open(&log.manifest_path()), Ok(None))).collect())
    }

    /// Deletes a retired log. It is renamed first, so that a crash leaves no half of it.
    pub fn discard(&self) -> Result<(), DiskError> {
        let doomed = self.path().with_file_name(DISCARDED);
        self.disk().remove(&doomed)?;
        self.disk().rename(self.path(), &doomed)?;
        self.disk().remove(&doomed)
    }
}
