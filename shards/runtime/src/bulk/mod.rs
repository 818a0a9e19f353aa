//! Dumps and bases pass the page cache by. A container is charged for that cache, and a sync of the
//! log may have to wait for all that is dirty in it.
//!
//! Beside io_uring they are written and read with direct I/O. Otherwise, and where a file system
//! refuses that, they go through the cache and are dropped from it a little later.

mod direct;
mod file;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use direct::DirectIo;
use file::BulkFile;
use shardkeep_disk::{Disk, File, OsDisk, Result};

/// Direct I/O comes in blocks of this size and alignment, which suits any device and page size.
const BLOCK_BYTES: usize = 512 << 10;

/// The real file system, with [`Disk::in_bulk`].
#[derive(Clone)]
pub struct BulkDisk {
    direct: Option<DirectIo>,
}

impl BulkDisk {
    pub fn buffered() -> Self {
        Self { direct: None }
    }

    /// It starts a thread, which needs io_uring.
    pub fn direct() -> Self {
        let direct = DirectIo::start();
        let explain = |error: &_| tracing::info!("Using buffered I/O for all dumps: {error}");
        Self { direct: direct.inspect_err(explain).ok() }
    }
}

impl Disk for BulkDisk {
    fn in_bulk(&self, file: Arc<dyn File>) -> Arc<dyn File> {
        Arc::new(BulkFile::new(file, self.direct.as_ref()))
    }

    fn create(&self, path: &Path) -> Result<Arc<dyn File>> {
        OsDisk.create(path)
    }

    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>> {
        OsDisk.open(path)
    }

    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>> {
        OsDisk.open_writable(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        OsDisk.rename(from, to)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        OsDisk.remove(path)
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        OsDisk.create_dir(path)
    }

    fn list(&self, dir: &Path) -> Result<Vec<String>> {
        OsDisk.list(dir)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        OsDisk.sync_dir(dir)
    }

    fn link(&self, from: &Path, to: &Path) -> Result<()> {
        OsDisk.link(from, to)
    }
}
