//! Puts a standard AOF, which has only a base, in the place of whatever log is there.
//!
//! | Step                                                 | A start after it loads |
//! |------------------------------------------------------|------------------------|
//! | the caller makes the base, under an unused generation | the old log            |
//! | the old manifest is copied into `exported-<ms>/`     | the old log            |
//! | a manifest of Redis's kind replaces it               | the new base           |
//! | the old files follow the copy                        | the new base           |

use std::path::PathBuf;

use shardkeep_disk::DiskError;

use crate::{Generation, LogDir};

impl LogDir {
    /// One that is later than that of any file here.
    pub fn unused_generation(&self) -> Result<Generation, DiskError> {
        let newest = self.data_files()?.into_iter().map(|(_, generation)| generation).max();
        Ok(newest.unwrap_or_default().next())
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
        if let Some(manifest) = disk.read(&self.manifest_path())? {
            let path = aside.insert(self.create_subdir(&self.unused_name("exported", now_ms)?)?);
            disk.replace(&path.join(self.manifest_name()), &manifest)?;
        }
        let base = self.base_path(generation);
        let name = base.file_name().unwrap_or_default().as_encoded_bytes().escape_ascii();
        let manifest = format!("file \"{name}\" seq {generation} type b\n");
        disk.replace(&self.manifest_path(), manifest.as_bytes())?;

        let Some(aside) = aside else { return Ok(None) };
        for (name, _) in self.data_files()?.iter().filter(|(_, it)| *it < generation) {
            disk.rename(&self.path().join(name), &aside.join(name))?;
        }
        disk.sync_dir(&aside)?;
        disk.sync_dir(self.path())?;
        Ok(Some(aside))
    }
}
