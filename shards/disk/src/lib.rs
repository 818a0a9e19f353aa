//! The narrow file-system interface that all stored data goes through, so that a simulator can
//! stand in for the disk.
//!
//! Every call blocks. Nothing is durable until it is synced: a file's bytes by [`File::sync`], and
//! its name by [`Disk::sync_dir`].

mod os;
mod window;

use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use os::OsDisk;
pub use window::Window;

/// A failed file operation, with what was tried and on which path.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {source}", path.display())]
pub struct DiskError {
    pub action: &'static str,
    pub path: PathBuf,
    pub source: io::Error,
}

impl DiskError {
    pub fn new(action: &'static str, path: &Path, source: io::Error) -> Self {
        Self { action, path: path.to_owned(), source }
    }
}

pub type Result<T, E = DiskError> = std::result::Result<T, E>;

pub trait File: Send + Sync {
    /// The path that the file was opened under.
    fn path(&self) -> &Path;
    fn size(&self) -> Result<u64>;
    /// Fills `buffer`, and fails if the file ends first.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()>;
    /// May write less than all of `bytes`.
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize>;
    fn truncate(&self, size: u64) -> Result<()>;
    fn sync(&self) -> Result<()>;
    /// Starts writing a range out, so that a later sync has little left to do.
    fn start_writeback(&self, _offset: u64, _len: u64) {}
    /// For I/O that does not block the caller. A simulated file has none.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// The same for all handles and names of one file, and for no other while this one is open.
    /// `None` if the disk cannot tell.
    fn identity(&self) -> Option<(u64, u64)> {
        None
    }

    /// Where the file ends without the run of `filler` at its end, but not before `start`.
    fn end_without(&self, filler: u8, start: u64) -> Result<u64> {
        let (mut end, mut buffer) = (self.size()?, [0; 4096]);
        while end > start {
            let block = &mut buffer[..(end - start).min(4096) as usize];
            end -= block.len() as u64;
            self.read_at(block, end)?;
            if let Some(last) = block.iter().rposition(|byte| *byte != filler) {
                return Ok(end + last as u64 + 1);
            }
        }
        Ok(end)
    }

    fn write_all_at(&self, mut bytes: &[u8], mut offset: u64) -> Result<()> {
        while !bytes.is_empty() {
            let written = self.write_at(bytes, offset)?;
            if written == 0 {
                return Err(DiskError::new("write", self.path(), io::ErrorKind::WriteZero.into()));
            }
            bytes = &bytes[written..];
            offset += written as u64;
        }
        Ok(())
    }
}

pub trait Disk: Send + Sync {
    /// Makes a new, empty file. One of the same name is unlinked, so its other links keep their
    /// bytes.
    fn create(&self, path: &Path) -> Result<Arc<dyn File>>;
    /// Opens for reading. `None` if there is no such file.
    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>>;
    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> Result<()>;
    /// Removes a file, or a directory with all in it. A missing one is no error.
    fn remove(&self, path: &Path) -> Result<()>;
    /// An existing directory is no error.
    fn create_dir(&self, path: &Path) -> Result<()>;
    /// The names in a directory, sorted. A missing directory has none.
    fn list(&self, dir: &Path) -> Result<Vec<String>>;
    fn sync_dir(&self, dir: &Path) -> Result<()>;

    /// `file`, for writing or reading much of it in order, and only once. A write may then fail
    /// as late as in the next sync, and is in the file only after that.
    fn in_bulk(&self, file: Arc<dyn File>) -> Arc<dyn File> {
        file
    }

    /// Gives a file a second name, where the disk can.
    fn link(&self, _from: &Path, to: &Path) -> Result<()> {
        Err(DiskError::new("link", to, io::ErrorKind::Unsupported.into()))
    }

    /// Makes the name of `path` durable.
    fn sync_parent(&self, path: &Path) -> Result<()> {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        self.sync_dir(parent.unwrap_or(Path::new(".")))
    }

    /// Durably gives the finished `file` the name `path`, replacing what had it.
    fn publish(&self, file: &dyn File, path: &Path) -> Result<()> {
        file.sync()?;
        self.rename(file.path(), path)?;
        self.sync_parent(path)
    }

    /// After a crash `path` holds either its old bytes or all of `bytes`.
    fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let file = self.create(&temporary_path(path))?;
        file.write_all_at(bytes, 0)?;
        self.publish(&*file, path)
    }

    fn read(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.open(path)? else { return Ok(None) };
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(&mut bytes, 0)?;
        Ok(Some(bytes))
    }
}

/// Where `path` is built before it is published. The name is fixed, so crashes leave one at most.
pub fn temporary_path(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".tmp");
    name.into()
}
