//! The files of one log: their names, and the durable steps that change the set.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shardkeep_disk::{Disk, DiskError, File};

use crate::manifest::{encode_superseded, version_of};
use crate::{
    Generation, GenerationEntry, History, LogError, Manifest, Segment, SegmentId, ShardId,
    StoredManifest,
};

/// `appenddirname` and `appendfilename`, on a disk.
#[derive(Clone)]
pub struct LogDir {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    prefix: String,
}

impl LogDir {
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf, prefix: &str) -> Self {
        Self { disk, path, prefix: prefix.to_owned() }
    }

    /// A log of the same name in another directory.
    pub(crate) fn at(&self, path: PathBuf) -> Self {
        Self { path, ..self.clone() }
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path.join(self.manifest_name())
    }

    pub(crate) fn manifest_name(&self) -> String {
        format!("{}.manifest", self.prefix)
    }

    pub fn base_path(&self, generation: Generation) -> PathBuf {
        self.path.join(format!("{}.{generation}.base.rdb", self.prefix))
    }

    pub fn segment_path(&self, generation: Generation, shard: ShardId) -> PathBuf {
        self.path.join(format!("{}.{generation}.{shard}.log", self.prefix))
    }

    /// Opens a file that the manifest names.
    pub fn open(&self, path: PathBuf) -> Result<Arc<dyn File>, LogError> {
        self.disk.open(&path)?.ok_or(LogError::Missing { path })
    }

    /// `None` if there is no log here. Segments without their manifest are an error.
    pub fn read_manifest(&self) -> Result<Option<StoredManifest>, LogError> {
        let path = self.manifest_path();
        match self.disk.read(&path)? {
            Some(bytes) => StoredManifest::parse(&path, &bytes).map(Some),
            None if self.data_files()?.is_empty() => Ok(None),
            None => Err(LogError::Missing { path }),
        }
    }

    /// The version that the manifest names, if it is one of ours.
    pub fn format_version(&self) -> Result<Option<u64>, DiskError> {
        Ok(self.disk.read(&self.manifest_path())?.and_then(|bytes| version_of(&bytes)))
    }

    pub fn write_manifest(&self, manifest: &Manifest) -> Result<(), DiskError> {
        self.disk.replace(&self.manifest_path(), manifest.encode().as_bytes())
    }

    /// Durably makes the empty segments of a generation, for a manifest to name afterwards.
    pub fn create_segments(&self, entry: &GenerationEntry) -> Result<Vec<Segment>, DiskError> {
        let GenerationEntry { generation, history, shards, .. } = *entry;
        let create = |shard| {
            let id = SegmentId { history, generation, shard };
            let header = id.header_line();
            let file = self.disk.create(&self.segment_path(generation, shard))?;
            file.write_all_at(header.as_bytes(), 0)?;
            file.sync()?;
            Ok(Segment { id, file, size: header.len() as u64 })
        };
        let segments = ShardId::all(shards).map(create).collect::<Result<_, DiskError>>()?;
        self.disk.sync_dir(&self.path)?;
        Ok(segments)
    }

    /// Removes the bases and segments that `manifest`, which is durable, does not name.
    pub fn remove_unlisted(&self, manifest: &Manifest) -> Result<(), DiskError> {
        // The files of a log that this one has replaced have names like ours.
        self.finish_takeover(manifest)?;
        self.finish_displacement(manifest)?;
        for name in self.disk.list(&self.path)? {
            let history = name.strip_prefix(&self.off_mark_prefix());
            if history.is_some_and(|history| history != manifest.history.to_string()) {
                self.disk.remove(&self.path.join(name))?;
            }
        }
        for (name, generation) in self.data_files()? {
            let listed = if name.ends_with(".log") {
                // An attempt that failed may have had this generation, with more shards.
                let entry = manifest.generations.iter().find(|it| it.generation == generation);
                let shard = name.rsplit('.').nth(1).and_then(|it| it.parse::<usize>().ok());
                entry.zip(shard).is_some_and(|(entry, shard)| shard < entry.shards)
            } else {
                name.ends_with(".rdb") && generation == manifest.base.generation
            };
            if !listed {
                self.remove_data_file(&name)?;
            }
        }
        Ok(())
    }

    /// Removes the base and segments of a generation that no manifest names.
    pub fn remove_generation(&self, generation: Generation) -> Result<(), DiskError> {
        let mut files = self.data_files()?.into_iter().filter(|(_, it)| *it == generation);
        files.try_for_each(|(name, _)| self.remove_data_file(&name))
    }

    /// A directory of such a name is not ours, so it stays.
    fn remove_data_file(&self, name: &str) -> Result<(), DiskError> {
        let path = self.path.join(name);
        match self.disk.open(&path).and_then(|it| it.map_or(Ok(()), |it| it.read_at(&mut [0], 0))) {
            Err(error) if error.source.kind() == ErrorKind::IsADirectory => Ok(()),
            _ => self.disk.remove(&path),
        }
    }

    /// Durably notes that a server has run without the log of `history`, whose end is therefore
    /// not the present. The file is empty, so that a full disk can still take it.
    pub fn mark_off(&self, history: History) -> Result<(), DiskError> {
        if !self.is_marked_off(history)? {
            self.disk.create(&self.off_mark_path(history))?;
        }
        self.disk.sync_dir(&self.path)
    }

    pub fn is_marked_off(&self, history: History) -> Result<bool, DiskError> {
        Ok(self.disk.open(&self.off_mark_path(history))?.is_some())
    }

    fn off_mark_prefix(&self) -> String {
        format!("{}.off-", self.prefix)
    }

    fn off_mark_path(&self, history: History) -> PathBuf {
        self.path.join(format!("{}{history}", self.off_mark_prefix()))
    }

    /// Gives up the log at once, and returns the first generation of a new one and where the old
    /// one went. To keep it until a new one is durable, see [`Self::begin_displacement`].
    ///
    /// The manifest is marked first, so a crash cannot revive the old log. Calling this again
    /// finishes the move.
    pub fn supersede(&self, now_ms: i64) -> Result<(Generation, Option<PathBuf>), DiskError> {
        self.disk.create_dir(&self.path)?;
        self.disk.sync_parent(&self.path)?;
        let manifest_path = self.manifest_path();
        let old_bytes = self.disk.read(&manifest_path)?;
        let old = old_bytes.as_ref().map(|bytes| StoredManifest::parse(&manifest_path, bytes));
        let (next, aside) = if let Some(Ok(StoredManifest::Superseded { next, aside })) = old {
            (next, aside)
        } else {
            let next = self.unused_generation()?;
            let aside = self.unused_name("displaced", now_ms)?;
            if let Some(bytes) = &old_bytes {
                let copy = self.create_subdir(&aside)?.join(self.manifest_name());
                self.disk.replace(&copy, bytes)?;
            }
            (next, aside)
        };
        // Written even if it says so already: an earlier attempt may have failed to sync it.
        self.disk.replace(&manifest_path, encode_superseded(next, &aside).as_bytes())?;

        let aside_path = self.path.join(&aside);
        for (name, generation) in self.data_files()? {
            if generation < next {
                self.create_subdir(&aside)?;
                self.disk.rename(&self.path.join(&name), &aside_path.join(&name))?;
            } else {
                self.disk.remove(&self.path.join(name))?;
            }
        }
        let displaced = !self.disk.list(&aside_path)?.is_empty();
        if displaced {
            self.disk.sync_dir(&aside_path)?;
        }
        self.disk.sync_dir(&self.path)?;
        Ok((next, displaced.then_some(aside_path)))
    }

    /// A free name for a subdirectory. Names with one label sort by age.
    pub(crate) fn unused_name(&self, label: &str, now_ms: i64) -> Result<String, DiskError> {
        let stamp =
            |name: &String| name.strip_prefix(label)?.strip_prefix('-')?.parse::<i64>().ok();
        let newest = self.disk.list(&self.path)?.iter().filter_map(stamp).max().unwrap_or(0);
        Ok(format!("{label}-{:013}", now_ms.max(newest.saturating_add(1))))
    }

    pub(crate) fn create_subdir(&self, name: &str) -> Result<PathBuf, DiskError> {
        let path = self.path.join(name);
        self.disk.create_dir(&path)?;
        self.disk.sync_dir(&self.path)?;
        Ok(path)
    }

    /// The bases and segments here, finished or not, and Redis's files of the same prefix.
    pub(crate) fn data_files(&self) -> Result<Vec<(String, Generation)>, DiskError> {
        let generation_of = |name: &str| {
            let rest = name.strip_prefix(&self.prefix)?.strip_prefix('.')?;
            let (generation, kind) = rest.split_once('.')?;
            let is_segment = kind.strip_suffix(".log").is_some_and(|n| n.parse::<u16>().is_ok());
            let is_data =
                is_segment || matches!(kind, "base.rdb" | "base.rdb.tmp" | "base.aof" | "incr.aof");
            generation.parse::<u32>().ok().filter(|_| is_data).map(|n| Generation(n.into()))
        };
        let names = self.disk.list(&self.path)?.into_iter();
        Ok(names.filter_map(|name| generation_of(&name).map(|number| (name, number))).collect())
    }
}
