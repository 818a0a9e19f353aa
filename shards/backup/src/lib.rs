//! The archive of backups: snapshots, and the pieces of log that lead from them onwards.
//!
//! An archive is one flat directory of files that never change. Each name says all that is needed
//! to put them in order, so there is no index to keep in step, and a listing of a remote store
//! serves as well as one of a disk. docs/formats.md gives the bytes.

mod archive;
mod archiver;
mod catalogue;
mod harvest;
mod marks;
mod name;
mod piece;
pub mod restore;
mod retention;
#[cfg(test)]
mod tests;
mod timeline;

use std::path::PathBuf;

pub use archive::{Archive, verify_snapshot};
pub use archiver::Archiver;
pub use catalogue::{Catalogue, Line};
pub use harvest::Harvester;
pub use marks::{Doubt, Mark, MarkKind, Marks};
pub use name::{Kind, Piece, Point, Snapshot};
pub use piece::{Record, load_piece, read_piece};
pub use retention::Retention;
use shardkeep_aof::{LogError, WriteTicket};
use shardkeep_disk::DiskError;

/// The version of the names and of the pieces.
pub const FORMAT_VERSION: u64 = 1;

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// The server's own log cannot be read.
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("{} is damaged: {cause}", path.display())]
    Damaged { path: PathBuf, cause: &'static str },
    /// What was to be archived is good, so another try may work.
    #[error("the disk of {} does not give back what was written to it", path.display())]
    BadCopy { path: PathBuf },
    #[error(
        "{name} has format version {version}, and this release reads up to {FORMAT_VERSION}: \
         use a newer shardkeep"
    )]
    NewerFormat { name: String, version: u64 },
    #[error("the log cannot be read beyond ticket {after}: BGREWRITEAOF replaces it")]
    UnreadableLog { after: WriteTicket },
}

pub type Result<T, E = BackupError> = std::result::Result<T, E>;
