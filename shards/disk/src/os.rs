//! The real file system.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Disk, DiskError, File, Result};

#[derive(Debug, Clone, Copy)]
pub struct OsDisk;

struct OsFile {
    file: fs::File,
    path: PathBuf,
}

fn describe<T>(action: &'static str, path: &Path, result: io::Result<T>) -> Result<T> {
    result.map_err(|source| DiskError::new(action, path, source))
}

fn open(action: &'static str, path: &Path, options: &OpenOptions) -> Result<Arc<dyn File>> {
    let file = describe(action, path, options.open(path))?;
    Ok(Arc::new(OsFile { file, path: path.to_owned() }))
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.source.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Disk for OsDisk {
    fn create(&self, path: &Path) -> Result<Arc<dyn File>> {
        unless_missing(describe("create", path, fs::remove_file(path)))?;
        open("create", path, OpenOptions::new().read(true).write(true).create_new(true))
    }

    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>> {
        unless_missing(open("open", path, OpenOptions::new().read(true)))
    }

    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>> {
        open("open", path, OpenOptions::new().read(true).write(true))
    }

    fn link(&self, from: &Path, to: &Path) -> Result<()> {
        describe("link", to, fs::hard_link(from, to))
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        describe("rename a file to", to, fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> Result<()> {
        let result = match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir_all(path),
            other => other,
        };
        unless_missing(describe("remove", path, result)).map(drop)
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        describe("create", path, fs::create_dir_all(path))
    }

    fn list(&self, dir: &Path) -> Result<Vec<String>> {
        let names = fs::read_dir(dir).and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        });
        let mut names: Vec<_> = unless_missing(describe("list", dir, names))?.unwrap_or_default();
        names.sort();
        Ok(names)
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        describe("sync", dir, fs::File::open(dir).and_then(|dir| dir.sync_all()))
    }
}

impl File for OsFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(describe("inspect", &self.path, self.file.metadata())?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        describe("read", &self.path, self.file.read_exact_at(buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize> {
        loop {
            match self.file.write_at(bytes, offset) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                other => return describe("write", &self.path, other),
            }
        }
    }

    fn truncate(&self, size: u64) -> Result<()> {
        describe("truncate", &self.path, self.file.set_len(size))
    }

    fn sync(&self) -> Result<()> {
        describe("sync", &self.path, self.file.sync_data())
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        let (fd, flags) = (self.file.as_raw_fd(), libc::SYNC_FILE_RANGE_WRITE);
        // SAFETY: the call takes no pointers, and `fd` is open. It is only a hint: without a wait
        // flag it consumes no write error, so the final sync still reports any.
        unsafe { libc::sync_file_range(fd, offset as i64, len as i64, flags) };
    }

    fn identity(&self) -> Option<(u64, u64)> {
        self.file.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}
