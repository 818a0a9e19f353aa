//! Makes a new log beside an old one, which is given up only once the new one is durable.
//!
//! | Step                                                               | A start after it loads |
//! |--------------------------------------------------------------------|------------------------|
//! | the old manifest is copied into `<name>.displacing-<n>/`           | the old log            |
//! | the new base and segments are made, as generation `n` or later     | the old log            |
//! | the new manifest replaces the old one                              | the new log            |
//! | the old files follow the copy, and it is renamed `displaced-<ms>`  | the new log            |

use std::path::PathBuf;

use shardkeep_disk::{DiskError, temporary_path};

use crate::{Generation, LogDir, Manifest, StoredManifest};

impl LogDir {
    /// Makes ready for a new log, whatever is here, and returns its first generation.
    pub fn begin_displacement(&self) -> Result<Generation, DiskError> {
        let disk = self.disk();
        disk.create_dir(self.path())?;
        disk.sync_parent(self.path())?;
        // The last attempt may have ended with a manifest that was not synced.
        disk.sync_dir(self.path())?;
        let bytes = disk.read(&self.manifest_path())?;
        let old = match bytes.as_ref().map(|it| StoredManifest::parse(&self.manifest_path(), it)) {
            Some(Ok(StoredManifest::Live(manifest))) => Some(manifest),
            _ => None,
        };
        self.settle_displacement(old.as_ref())?;
        let next = self.unused_generation()?;
        let next = old.map_or(next, |old| next.max(old.next_generation()));
        let pending = self.create_subdir(&format!("{}{next}", self.pending_prefix()))?;
        if let Some(bytes) = bytes {
            disk.replace(&pending.join(self.manifest_name()), &bytes)?;
        }
        Ok(next)
    }

    /// Moves the old log aside, if that is still to do, and returns where to. `manifest` must be
    /// durable. If it is the old log's own, the displacement is called off.
    pub fn finish_displacement(&self, manifest: &Manifest) -> Result<Option<PathBuf>, DiskError> {
        self.settle_displacement(Some(manifest))
    }

    fn pending_prefix(&self) -> String {
        format!("{}.displacing-", self.prefix())
    }

    fn settle_displacement(&self, live: Option<&Manifest>) -> Result<Option<PathBuf>, DiskError> {
        let (disk, mut displaced) = (self.disk(), None);
        for name in disk.list(self.path())? {
            let number = name.strip_prefix(&self.pending_prefix()).and_then(|it| it.parse().ok());
            let Some(next) = number.map(Generation) else { continue };
            let pending = self.path().join(name);
            if live.is_some_and(|manifest| manifest.base.generation >= next) {
                for (name, _) in self.data_files()?.iter().filter(|(_, it)| *it < next) {
                    disk.rename(&self.path().join(name), &pending.join(name))?;
                }
                disk.sync_dir(&pending)?;
            }
            let copy = PathBuf::from(self.manifest_name());
            let is_copy = |name: &String| *name == copy || *name == temporary_path(&copy);
            if disk.list(&pending)?.iter().all(is_copy) {
                disk.remove(&pending)?;
            } else {
                let name = self.unused_name("displaced", live.map_or(0, |it| it.clock_ms))?;
                disk.rename(&pending, displaced.insert(self.path().join(name)))?;
            }
            disk.sync_dir(self.path())?;
        }
        Ok(displaced)
    }
}
