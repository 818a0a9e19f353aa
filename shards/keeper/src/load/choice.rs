//! Which of a log and the dump beside it holds the data.
//!
//! | The dump                                                       | Its standing |
//! |----------------------------------------------------------------|--------------|
//! | is missing, blank, another server's, or older than the log     | behind       |
//! | was saved with the log's last write                            | level        |
//! | has all that the log has, and was saved later                  | ahead        |
//! | is not blank, beside a log that is                             | ahead        |
//! | is from another log or none, and later than this log's end       | apart        |
//! | was saved after the log ended, from data that lacked some of it | apart       |

use std::cmp::Ordering;
use std::path::{Path, PathBuf};

use shardkeep_aof::{
    DumpHeader, History, LogDir, LogError, Manifest, Relation, StoredManifest, WriteTicket,
};
use shardkeep_disk::Disk;
use shardkeep_rdb::Checksum;

pub enum StoredLog {
    Own(Manifest),
    /// The files of another server's AOF.
    Foreign(Vec<PathBuf>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Behind,
    Level,
    Ahead,
    /// Each may have writes that the other lacks.
    Apart,
}

/// `None` if there is no such file. One that cannot be read says nothing about itself.
pub fn dump_header(disk: &dyn Disk, path: &Path) -> Option<DumpHeader> {
    let file = disk.open(path).transpose()?;
    Some(file.and_then(|file| DumpHeader::read(&*file)).ok().flatten().unwrap_or_default())
}

impl StoredLog {
    pub fn find(dir: &LogDir) -> Result<Option<Self>, LogError> {
        let single_file = dir.single_file_path();
        Ok(match dir.read_manifest()? {
            Some(StoredManifest::Live(manifest)) => Some(Self::Own(manifest)),
            Some(StoredManifest::Foreign) => Some(Self::Foreign(dir.foreign_files()?)),
            Some(StoredManifest::Superseded { .. }) => None,
            None => dir.disk().open(&single_file)?.map(|_| Self::Foreign(vec![single_file])),
        })
    }

    /// What an operator would move to take it away.
    pub fn path(&self, dir: &LogDir) -> PathBuf {
        match self {
            Self::Foreign(paths) if *paths == [dir.single_file_path()] => dir.single_file_path(),
            _ => dir.path().to_owned(),
        }
    }

    /// It changes when a server goes on with the log.
    pub(crate) fn id(&self, dir: &LogDir) -> History {
        let paths = match self {
            Self::Own(manifest) => return manifest.history,
            Self::Foreign(paths) => paths,
        };
        let mut checksum = Checksum::new();
        for path in paths {
            let size = dir.disk().open(path).ok().flatten().and_then(|file| file.size().ok());
            checksum.update(path.file_name().unwrap_or_default().as_encoded_bytes());
            checksum.update(&size.unwrap_or(0).to_le_bytes());
        }
        History(checksum.value())
    }

    /// When it began without data, if nothing has been written since.
    pub fn blank_since_ms(&self, dir: &LogDir) -> Option<i64> {
        let Self::Own(manifest) = self else { return None };
        let start = dir.empty_start(manifest).ok()??;
        (!start.has_writes).then_some(start.time_ms)
    }

    /// `read_end` reads the log for its last ticket and time, and gives `None` if it is damaged.
    pub fn standing_of(
        &self,
        dir: &LogDir,
        dump_path: &Path,
        now_ms: i64,
        read_end: impl FnOnce(&Manifest) -> Option<(WriteTicket, i64)>,
    ) -> Standing {
        let Some(dump) = dump_header(dir.disk(), dump_path).filter(|it| !it.is_blank()) else {
            return Standing::Behind;
        };
        if !dump.is_empty && self.blank_since_ms(dir).is_some() {
            return Standing::Ahead;
        }
        let (saved_ms, relation) = dump.provenance.map(|it| (it.time_ms, it.relation)).unzip();
        let manifest = match (&relation, self) {
            (Some(Relation::After(ids)), _) if ids.contains(&self.id(dir)) => {
                return Standing::Ahead;
            }
            (Some(Relation::Apart(id)), _) if *id == self.id(dir) => return Standing::Apart,
            (Some(Relation::None), _) | (_, Self::Foreign(_)) => return Standing::Behind,
            (_, Self::Own(manifest)) => manifest,
        };
        let end = || {
            if manifest.clean {
                Some((manifest.synced, manifest.clock_ms))
            } else {
                read_end(manifest)
            }
        };
        let is_apart = match relation {
            Some(Relation::At(id, ticket)) if id == manifest.history => {
                let last = if ticket >= manifest.synced { end() } else { None };
                return match last.map(|(last, _)| last.cmp(&ticket)) {
                    Some(Ordering::Less) => Standing::Ahead,
                    Some(Ordering::Equal) => Standing::Level,
                    _ => Standing::Behind,
                };
            }
            Some(Relation::At(id, ticket))
                if manifest.parent.is_some_and(|it| it.0 == id && it.1 >= ticket) =>
            {
                false
            }
            // Nothing ties the two together, so only their times can tell.
            Some(_) => {
                let saved_ms = saved_ms.filter(|ms| (manifest.clock_ms + 1..=now_ms).contains(ms));
                saved_ms.is_some_and(|saved_ms| end().is_some_and(|(_, end_ms)| saved_ms > end_ms))
            }
            // A restore or an earlier release made it, perhaps while this log was on and idle.
            None => {
                dump.is_from_shardkeep && manifest.clean && dump.made_ms > Some(manifest.clock_ms)
            }
        };
        if is_apart { Standing::Apart } else { Standing::Behind }
    }
}
