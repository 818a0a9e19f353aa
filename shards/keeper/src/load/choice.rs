//! Which of a log and the dump beside it holds the data.
//!
//! | The dump                                                       | Its standing |
//! |----------------------------------------------------------------|--------------|
//! | is missing, blank, another server's, or older than the log     | behind       |
//! | was saved with the log's last write                            | level        |
//! | has all that the log has, and was saved later                  | ahead        |
//! | is not blank, beside a log that is                             | ahead        |
//! | was saved after the log ended, from data that lacked some of it | apart       |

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

    /// `last_ticket` reads the log to its end, and gives `None` if it is damaged.
    pub fn standing_of(
        &self,
        dir: &LogDir,
        dump_path: &Path,
        last_ticket: impl FnOnce(&Manifest) -> Option<WriteTicket>,
    ) -> Standing {
        let Some(dump) = dump_header(dir.disk(), dump_path).filter(|it| !it.is_blank()) else {
            return Standing::Behind;
        };
        if !dump.is_empty && self.blank_since_ms(dir).is_some() {
            return Standing::Ahead;
        }
        match (dump.provenance.map(|it| it.relation), self) {
            (Some(Relation::After(ids)), _) if ids.contains(&self.id(dir)) => Standing::Ahead,
            (Some(Relation::Apart(id)), _) if id == self.id(dir) => Standing::Apart,
            (Some(Relation::At(id, ticket)), Self::Own(manifest))
                if id == manifest.history && ticket >= manifest.synced =>
            {
                match if manifest.clean { Some(manifest.synced) } else { last_ticket(manifest) } {
                    Some(last) if last < ticket => Standing::Ahead,
                    Some(last) if last == ticket => Standing::Level,
                    _ => Standing::Behind,
                }
            }
            // A restore or an earlier release made it, so only its time can tell.
            (None, Self::Own(manifest))
                if dump.is_from_shardkeep
                    && manifest.clean
                    && dump.made_ms > Some(manifest.clock_ms) =>
            {
                Standing::Apart
            }
            _ => Standing::Behind,
        }
    }
}
