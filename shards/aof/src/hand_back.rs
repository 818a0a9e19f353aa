//! Puts a standard AOF, which has only a base, in the place of whatever log is there.
//!
//! | Step                                                  | A start after it loads |
//! |-------------------------------------------------------|------------------------|
//! | a directory without a manifest gets one               | the old data           |
//! | the caller makes the base, under an unused generation | the old data           |
//! | the old manifest is copied into `exported-<ms>/`      | the old data           |
//! | a manifest of Redis's kind replaces it                | the new base           |
//! | the old files follow the copy                         | the new base           |

use std::path::PathBuf;

use shardkeep_disk::DiskError;

use crate::foreign::manifest_of_base;
use crate::{Generation, LogDir, StoredManifest};

impl LogDir {
    /// One that is later than that of any file here.
    pub(crate) fn unused_generation(&self) -> Result<Generation, DiskError> {
        let newest = self.data_files()?.into_iter().map(|(_, generation)| generation).max();
        Ok(newest.unwrap_or_default().next())
    }

    /// Returns the generation of the new base. Without a manifest, that file would look like the
    /// remains of a log.
    pub fn begin_hand_back(&self, now_ms: i64) -> Result<Generation, DiskError> {
        let (disk, path) = (self.disk(), self.manifest_path());
        match (disk.open(&path)?, disk.open(&self.single_file_path())?) {
            (Some(_), _) => {}
            (None, Some(_)) => {
                disk.replace(&path, &manifest_of_base(self.prefix().as_bytes(), 1))?
            }
            (None, None) => _ = self.supersede(now_ms)?,
        }
        self.unused_generation()
    }

    /// The base of `generation` must be synced. Returns where the old log went, if there was one.
    pub fn hand_back(
        &self,
        generation: Generation,
        now_ms: i64,
    ) -> Result<Option<PathBuf>, DiskError> {
        let disk = self.disk();
        disk.sync_dir(self.path())?;
        disk.sync_parent(self.path())?;
        let mut aside = None;
        let has_no_log =
            matches!(self.read_manifest(), Ok(Some(StoredManifest::Superseded { .. })));
        if let Some(manifest) = disk.read(&self.manifest_path())?.filter(|_| !has_no_log) {
            let path = aside.insert(self.create_subdir(&self.unused_name("exported", now_ms)?)?);
            disk.replace(&path.join(self.manifest_name()), &manifest)?;
        }
        let base = self.base_path(generation);
        let name = base.file_name().unwrap_or_default().as_encoded_bytes();
        disk.replace(&self.manifest_path(), &manifest_of_base(name, generation.0))?;

        let Some(aside) = aside else { return Ok(None) };
        for (name, _) in self.data_files()?.iter().filter(|(_, it)| *it < generation) {
            disk.rename(&self.path().join(name), &aside.join(name))?;
        }
        disk.sync_dir(&aside)?;
        disk.sync_dir(self.path())?;
        Ok(Some(aside))
    }
}
