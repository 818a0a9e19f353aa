//! What can go wrong while a log is opened or changed.

use std::path::{Path, PathBuf};

use shardkeep_disk::DiskError;

use crate::FORMAT_VERSION;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("{} is damaged at offset {offset}: {damage}", path.display())]
    Damaged { path: PathBuf, offset: u64, damage: Damage },
    #[error("{} is missing, but the other files of the log need it", path.display())]
    Missing { path: PathBuf },
    #[error(
        "{} has format version {version}, and this release reads up to {FORMAT_VERSION}: \
         use a newer shardkeep",
        path.display()
    )]
    NewerFormat { path: PathBuf, version: u64 },
}

impl LogError {
    pub fn damaged(path: &Path, offset: u64, damage: Damage) -> Self {
        Self::Damaged { path: path.to_owned(), offset, damage }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("this is not a line of a manifest")]
    ManifestLine,
    #[error("the manifest's checksum does not match")]
    ManifestChecksum,
    #[error("the segment does not start with the header that the manifest calls for")]
    SegmentHeader,
    #[error("no frame starts here")]
    FrameHeader,
    #[error("the frame is cut short")]
    FrameCutShort,
    #[error("the frame's checksum does not match")]
    FrameChecksum,
    #[error("the frame holds something that is no command")]
    FrameBody,
    #[error("the segment ends here, and frames that had been synced are missing from the log")]
    SyncedFramesMissing,
    #[error("this is not the base that the manifest describes")]
    WrongBase,
    #[error("the log changed while it was being read")]
    ChangedMeanwhile,
    #[error("this is no command, or no transaction of commands")]
    NoCommand,
    #[error("the command or transaction is cut short")]
    CommandCutShort,
    #[error("the transaction has no EXEC")]
    TransactionOpen,
}
